//! Thin wrappers over the socket calls that the rest of the crate makes.

use std::ffi::c_int;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use crate::error::{Error, check_os};

pub(crate) fn open(domain: c_int, kind: c_int, action: &str) -> Result<OwnedFd, Error> {
    // SAFETY: socket takes no pointers.
    let fd = check_os(unsafe { libc::socket(domain, kind | libc::SOCK_CLOEXEC, 0) }, action)?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

pub(crate) fn set_option<T>(
    fd: &OwnedFd,
    level: c_int,
    name: c_int,
    value: T,
) -> Result<(), Error> {
    let at = (&raw const value).cast();
    let size = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel reads `size` bytes at `at`, which is `value`.
    let status = unsafe { libc::setsockopt(fd.as_raw_fd(), level, name, at, size) };
    check_os(status, "set up the packet socket")?;
    Ok(())
}

/// A type of which any bits are a value.
pub(crate) trait Word: Copy + Default {}
impl Word for u32 {}
impl Word for u64 {}

/// Reads an option that consists of `N` words.
pub(crate) fn option<W: Word, const N: usize>(
    fd: RawFd,
    level: c_int,
    name: c_int,
) -> Option<[W; N]> {
    let mut words = [W::default(); N];
    let mut size = size_of_val(&words) as libc::socklen_t;
    // SAFETY: the kernel writes at most `size` bytes, and any bits are a valid `Word`.
    let status = unsafe { libc::getsockopt(fd, level, name, words.as_mut_ptr().cast(), &mut size) };
    (status == 0).then_some(words)
}

/// The process's AF_XDP sockets. DPDK does not tell which one a port uses,
/// but it is the one that starting the port adds to this list.
pub(crate) fn xdp_sockets() -> Vec<RawFd> {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter(|&fd| option(fd, libc::SOL_SOCKET, libc::SO_DOMAIN) == Some([libc::AF_XDP as u32]))
        .collect()
}
