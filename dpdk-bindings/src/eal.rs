//! DPDK's Environment Abstraction Layer: started once, and never torn down.

use std::ffi::{CStr, c_char, c_int};
use std::marker::PhantomData;
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use crate::error::{Error, c_string, check, last_errno};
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
        // SAFETY: the EAL runs.
        if unsafe { ffi::rte_thread_register() } != 0 {
            // SAFETY: it reads a variable of this thread.
            let errno = unsafe { ffi::tl_errno() };
            return Err(Error::new("register a worker with DPDK", errno));
        }
        Ok(Lcore(PhantomData))
    }

    /// Runs the drivers' timers that are due. The thread that starts ports should call it several
    /// times a second: ENA's driver notices a dead device only in such a timer.
    pub fn run_timers(self) {
        let _control = control_lock();
        // SAFETY: the EAL runs, and the lock keeps the timers' devices open.
        unsafe { ffi::tl_run_timers() }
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
    // Later calls need no lock, which a device's restart may hold for seconds.
    static VERSION: LazyLock<String> = LazyLock::new(|| {
        let _control = control_lock();
        // SAFETY: rte_version needs no EAL and returns a static string.
        unsafe { CStr::from_ptr(ffi::rte_version()) }.to_string_lossy().into_owned()
    });
    VERSION.clone()
}

/// Where the EAL looks for its drivers, such as `librte_net_ice.so.23`. It needs no EAL.
pub fn driver_directory() -> PathBuf {
    // SAFETY: it returns a string literal.
    unsafe { CStr::from_ptr(ffi::tl_driver_directory()) }.to_string_lossy().into_owned().into()
}

/// Whether DPDK was built to read firmware files that end in `.xz`, and from some releases on `.zst`. It
/// needs no EAL.
pub fn reads_compressed_firmware() -> bool {
    // SAFETY: it returns a constant.
    unsafe { ffi::tl_reads_compressed_firmware() }
}

/// Whether this process is refused the system calls for NUMA memory policy, as it is in a Docker
/// container without `CAP_SYS_NICE`. DPDK then fails to take any huge page. It needs no EAL.
pub fn numa_is_forbidden() -> bool {
    let none = std::ptr::null_mut::<libc::c_void>();
    // SAFETY: with null pointers and no flags, get_mempolicy reads and writes nothing.
    let status =
        unsafe { libc::syscall(libc::SYS_get_mempolicy, none, none, 0_usize, none, 0_usize) };
    status < 0 && last_errno() == libc::EPERM
}

/// The processor's time-stamp counter. It needs no EAL.
pub fn tsc() -> u64 {
    // SAFETY: it only reads a register.
    unsafe { ffi::tl_tsc() }
}
