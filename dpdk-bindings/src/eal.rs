//! DPDK's Environment Abstraction Layer: started once, and never torn down.

use std::ffi::{CStr, c_char, c_int};
use std::marker::PhantomData;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::error::{Error, c_string, check};
use crate::ffi;

/// Proof that the EAL runs.
#[derive(Debug, Clone, Copy)]
pub struct Eal(());

impl Eal {
    /// Starts the EAL with `args`, which leave out the program's name.
    /// The calling thread becomes the main lcore and takes that lcore's CPU set.
    ///
    /// # Errors
    /// If DPDK refuses the arguments or the host, or the EAL was already started.
    pub fn init(args: &[String]) -> Result<Self, Error> {
        let mut argv: Vec<*mut c_char> = vec![c_string("twolane")?.into_raw()];
        for arg in args {
            argv.push(c_string(arg)?.into_raw());
        }
        let argc = c_int::try_from(argv.len()).unwrap_or(c_int::MAX);
        argv.push(std::ptr::null_mut());
        // SAFETY: argv holds argc strings and a null. The EAL may keep pointers into both,
        // so they are leaked. It refuses a second call by itself.
        check(unsafe { ffi::tl_eal_init(argc, argv.leak().as_mut_ptr()) }, "start DPDK")?;
        Ok(Self(()))
    }

    /// Gives the calling thread an lcore, and with it a cache in every pool.
    ///
    /// # Errors
    /// If all lcores are taken.
    pub fn register_thread(self) -> Result<Lcore, Error> {
        // SAFETY: the EAL runs, and neither call takes an argument.
        match unsafe { (ffi::rte_thread_register(), ffi::tl_errno()) } {
            (0, _) => Ok(Lcore(PhantomData)),
            (_, errno) => Err(Error::new("register a worker with DPDK", errno)),
        }
    }
}

/// A thread's registration with the EAL, which ends when this is dropped.
#[derive(Debug)]
pub struct Lcore(PhantomData<*const ()>);

impl Drop for Lcore {
    fn drop(&mut self) {
        // SAFETY: `Lcore` is not `Send`, so this is the thread that registered.
        unsafe { ffi::rte_thread_unregister() }
    }
}

/// DPDK's control calls are not thread-safe, so each runs under this lock.
/// It guards the list of the port ids that have an owner.
pub(crate) fn control_lock() -> MutexGuard<'static, Vec<u16>> {
    static OWNED_PORTS: Mutex<Vec<u16>> = Mutex::new(Vec::new());
    OWNED_PORTS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The linked DPDK's name and version, such as `DPDK 22.11.11`.
pub fn version() -> String {
    let _control = control_lock();
    // SAFETY: rte_version needs no EAL and returns a static string.
    unsafe { CStr::from_ptr(ffi::rte_version()) }.to_string_lossy().into_owned()
}

/// The processor's time-stamp counter. It needs no EAL.
pub fn tsc() -> u64 {
    // SAFETY: it only reads a register.
    unsafe { ffi::tl_tsc() }
}
