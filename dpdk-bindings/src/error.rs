//! The one error type: what was being done, and the system's reason.

use std::ffi::{CStr, CString, c_int};
use std::io;

use crate::ffi;

/// A call into DPDK or the kernel failed.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {reason}")]
pub struct Error {
    action: String,
    reason: String,
    errno: c_int,
}

impl Error {
    /// The kind of the system's error, for choosing a remedy.
    pub fn kind(&self) -> io::ErrorKind {
        io::Error::from_raw_os_error(self.errno).kind()
    }

    pub(crate) fn new(action: impl Into<String>, errno: c_int) -> Self {
        // SAFETY: rte_strerror takes any number and returns a string in thread-local storage.
        let reason = unsafe { CStr::from_ptr(ffi::rte_strerror(errno)) };
        Self { action: action.into(), reason: reason.to_string_lossy().into_owned(), errno }
    }
}

/// Turns DPDK's "0 or a negative errno" into a result.
pub(crate) fn check(status: c_int, action: &str) -> Result<(), Error> {
    if status < 0 { Err(Error::new(action, status.saturating_neg())) } else { Ok(()) }
}

/// Turns libc's "-1 and errno" into a result.
pub(crate) fn check_os(status: c_int, action: &str) -> Result<c_int, Error> {
    if status < 0 { Err(Error::new(action, last_errno())) } else { Ok(status) }
}

pub(crate) fn last_errno() -> c_int {
    io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO)
}

pub(crate) fn c_string(text: &str) -> Result<CString, Error> {
    CString::new(text).map_err(|_| Error::new(format!("pass {text:?} to DPDK"), libc::EINVAL))
}
