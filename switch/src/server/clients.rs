//! Serves each client of a socket on a thread of its own, so that none can hold up another.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// Beyond this, a new client displaces the oldest of those with the least [`ClientState`].
const MAX_CLIENTS: usize = 64;
/// How long a write may wait for a client to read.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// What a client has done so far. One that has done nothing stands below both.
#[derive(Clone, Copy)]
pub(crate) enum ClientState {
    Answered = 1,
    Streaming,
}

pub(crate) struct Client<S> {
    pub(crate) stream: S,
    standing: AtomicU8,
}

impl<S> Client<S> {
    pub(crate) fn reach(&self, standing: ClientState) {
        self.standing.store(standing as u8, Ordering::Relaxed);
    }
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
            let standing = |&index: &usize| {
                clients[index].upgrade().map(|client| client.standing.load(Ordering::Relaxed))
            };
            let oldest = clients
                .remove((0..clients.len()).min_by_key(standing).unwrap_or(0))
                .and_then(|client| client.upgrade());
            oldest.into_iter().for_each(|client| {
                _ = rustix::net::shutdown(&client.stream, rustix::net::Shutdown::Both)
            });
        }
        let (client, serve) =
            (Arc::new(Client { stream, standing: AtomicU8::new(0) }), serve.clone());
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
