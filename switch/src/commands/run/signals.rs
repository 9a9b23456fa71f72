//! SIGINT and SIGTERM stop the switch, and SIGHUP reloads its config.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use pipelines::Nanos;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub(super) enum Signal {
    Stop,
    Reload,
}

/// For each kind, a socket that becomes readable when it comes.
pub(super) struct Signals {
    stop: UnixStream,
    reload: UnixStream,
}

impl Signals {
    pub(super) fn catch() -> io::Result<Self> {
        Ok(Self { stop: socket_for(&[SIGINT, SIGTERM])?, reload: socket_for(&[SIGHUP])? })
    }

    /// Waits for at most `time`.
    pub(super) fn wait(&self, time: Nanos) -> Option<Signal> {
        let mut fds = [&self.stop, &self.reload].map(|socket| PollFd::new(socket, PollFlags::IN));
        let timeout = Timespec::try_from(Duration::from_nanos(time.0)).ok();
        // An interrupted sleep is only a shorter one.
        let _ = poll(&mut fds, timeout.as_ref());
        if take_signal(&self.stop) {
            return Some(Signal::Stop);
        }
        if take_signal(&self.reload) {
            return Some(Signal::Reload);
        }
        None
    }
}

fn socket_for(signals: &[i32]) -> io::Result<UnixStream> {
    let (reader, writer) = UnixStream::pair()?;
    for &signal in signals {
        signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
    }
    reader.set_nonblocking(true)?;
    Ok(reader)
}

/// Empties `socket`, and returns whether a signal had come.
fn take_signal(mut socket: &UnixStream) -> bool {
    socket.read(&mut [0; 64]).is_ok()
}
