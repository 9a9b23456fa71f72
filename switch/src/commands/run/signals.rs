//! SIGINT and SIGTERM stop the switch, and SIGHUP reloads its config.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use pipelines::Nanos;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub(crate) enum Signal {
    Stop,
    Reload,
}

/// For each kind, a socket that becomes readable when it comes.
pub(crate) struct Signals([UnixStream; 2]);

impl Signals {
    pub(crate) fn catch() -> io::Result<Self> {
        let socket = |signals: &[i32]| {
            let (reader, writer) = UnixStream::pair()?;
            for &signal in signals {
                signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
            }
            reader.set_nonblocking(true).map(|()| reader)
        };
        Ok(Self([socket(&[SIGINT, SIGTERM])?, socket(&[SIGHUP])?]))
    }

    /// Waits for at most `time`.
    pub(crate) fn wait(&self, time: Nanos) -> Option<Signal> {
        let mut fds = self.0.each_ref().map(|socket| PollFd::new(socket, PollFlags::IN));
        // An interrupted sleep is only a shorter one.
        let _ = poll(&mut fds, Timespec::try_from(Duration::from_nanos(time.0)).ok().as_ref());
        let has_come = |mut socket: &UnixStream| socket.read(&mut [0; 64]).is_ok();
        self.0
            .iter()
            .zip([Signal::Stop, Signal::Reload])
            .find(|(socket, _)| has_come(socket))
            .map(|(_, signal)| signal)
    }
}
