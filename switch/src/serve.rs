//! Serves each client of a socket on a thread of its own, so that none can hold up another.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// Beyond this, a new client displaces the oldest, and one that follows a stream only as a last resort.
const MAX_CLIENTS: usize = 64;
/// How long a write may wait for a client to read.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Client<S> {
    pub(crate) stream: S,
    pub(crate) is_streaming: AtomicBool,
}

/// Accepts clients for as long as the process runs.
pub(crate) fn spawn<S: AsFd + Send + Sync + 'static>(
    name: &'static str,
    accept: impl Fn() -> io::Result<S> + Send + 'static,
    serve: impl Fn(&Client<S>) -> io::Result<()> + Clone + Send + 'static,
) -> io::Result<()> {
    let thread = move || std::thread::Builder::new().name(name.into());
    let mut clients: VecDeque<Weak<Client<S>>> = VecDeque::new();
    let listen = move || loop {
        let Ok(stream) = accept() else {
            // Out of descriptors, most likely. That passes.
            std::thread::sleep(Duration::from_millis(50));
            continue;
        };
        clients.retain(|client| client.strong_count() > 0);
        if clients.len() >= MAX_CLIENTS {
            let is_idle = |client: &Weak<Client<S>>| {
                client.upgrade().is_none_or(|client| !client.is_streaming.load(Ordering::Relaxed))
            };
            let oldest = clients
                .remove(clients.iter().position(is_idle).unwrap_or(0))
                .and_then(|client| client.upgrade());
            oldest.into_iter().for_each(|client| {
                _ = rustix::net::shutdown(&client.stream, rustix::net::Shutdown::Both)
            });
        }
        let (client, serve) =
            (Arc::new(Client { stream, is_streaming: AtomicBool::new(false) }), serve.clone());
        clients.push_back(Arc::downgrade(&client));
        // A client's troubles are its own, and without a thread it is only turned away.
        let _ = thread().spawn(move || serve(&client));
    };
    thread().spawn::<_, ()>(listen).map(drop)
}

pub(crate) enum Line {
    Whole(Vec<u8>),
    TooLong,
    End,
}

/// Reads one line of at most `max` bytes.
pub(crate) fn read_line(reader: &mut impl BufRead, max: usize) -> io::Result<Line> {
    let mut line = Vec::new();
    Ok(match reader.take(max as u64 + 1).read_until(b'\n', &mut line)? {
        0 => Line::End,
        len if len > max => Line::TooLong,
        _ => Line::Whole(line),
    })
}
