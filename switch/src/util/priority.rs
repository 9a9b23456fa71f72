//! A higher priority for a thread that must keep time beside other work.
//!
//! It is a nice value, and not a real-time policy. The scheduler then still runs every other task on
//! the same CPU, so a thread that never sleeps cannot hang the host.

use std::process::Child;

use rustix::process::{Pid, Resource, getpriority_process, getrlimit, setpriority_process};

const HIGHEST: i32 = -20;

/// Gives this thread, and all that it starts, the lowest nice value that it may have.
/// A value other than 0 was chosen by the user, and is kept.
pub fn raise_priority() {
    // On Linux this means the calling thread alone.
    raise(None);
}

/// Does the same for a program that has just been started.
pub fn raise_priority_of(program: &Child) {
    raise(Some(Pid::from_child(program)));
}

fn raise(thread: Option<Pid>) {
    if getpriority_process(thread) != Ok(0) || setpriority_process(thread, HIGHEST).is_ok() {
        return;
    }
    // Without CAP_SYS_NICE, a limit of n allows a nice value of 20 − n.
    let limit = getrlimit(Resource::Nice).current.unwrap_or(0).min(40) as i32;
    if limit > 20 {
        // If even this is refused, the thread runs at the usual priority.
        let _ = setpriority_process(thread, 20 - limit);
    }
}
