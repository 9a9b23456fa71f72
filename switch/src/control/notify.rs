//! Messages to systemd, as `Type=notify` expects them.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::process::Pid;

/// As long as systemd gives a service to start.
const RESTART_LIMIT: Duration = Duration::from_secs(90);

/// The switch forwards.
pub(crate) fn ready(is_successor: bool) {
    // This ends the longer limit of a restart.
    let limit = watchdog_limit().map(|limit| format!("\nWATCHDOG_USEC={}", limit.as_micros()));
    let limit = if is_successor { limit.unwrap_or_default() } else { String::new() };
    if let Err(error) = send(&format!("READY=1{limit}")) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}

/// The switch is still alive. If this is lost, the next will do.
pub(crate) fn alive() {
    let _ = send("WATCHDOG=1");
}

pub(crate) fn has_manager() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

/// The service goes on as the process of this `id`.
pub(crate) fn main_process(id: Pid) {
    let mut message = format!("MAINPID={}", id.as_raw_nonzero());
    // It cannot feed the watchdog while it waits for the devices and their links.
    if watchdog_limit().is_some() {
        message += &format!("\nWATCHDOG_USEC={}", RESTART_LIMIT.as_micros());
    }
    if let Err(error) = send(&message) {
        tracing::warn!("cannot name the new process to the service manager: {error}");
    }
}

/// The unit's `WatchdogSec`, if it has one.
pub(crate) fn watchdog_limit() -> Option<Duration> {
    std::env::var("WATCHDOG_USEC").ok()?.parse().ok().map(Duration::from_micros)
}

fn send(message: &str) -> std::io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(&name)?,
    };
    UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address).map(drop)
}
