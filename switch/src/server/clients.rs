//! Serves each client of the control socket on a thread of its own, so that none can hold up another.

use std::io::{self, BufRead, Read};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use crate::util::sync::lock;

/// Beyond this, a new client displaces the oldest of those with the lowest [`ClientState`].
const MAX_CLIENTS: usize = 64;
/// How long a write may wait for a client to read.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

/// What a client has done so far.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ClientState {
    Connected,
    Answered,
    Streaming,
}

pub(super) struct Client {
    pub(super) stream: UnixStream,
    state: Mutex<ClientState>,
}

impl Client {
    pub(super) fn set_state(&self, state: ClientState) {
        *lock(&self.state) = state;
    }
}

/// Starts a thread that accepts clients for as long as the process runs.
pub(super) fn spawn(
    listener: UnixListener,
    serve: impl Fn(&Client) -> io::Result<()> + Clone + Send + 'static,
) -> io::Result<()> {
    let new_thread = || thread::Builder::new().name("control".into());
    new_thread().spawn::<_, ()>(move || {
        // The oldest is first. Each client's thread owns it.
        let mut clients: Vec<Weak<Client>> = Vec::new();
        loop {
            let Ok((stream, _)) = listener.accept() else {
                // Out of descriptors, most likely. That passes.
                thread::sleep(Duration::from_millis(50));
                continue;
            };
            clients.retain(|client| client.strong_count() > 0);
            if clients.len() >= MAX_CLIENTS {
                displace_one(&mut clients);
            }
            let client = Arc::new(Client { stream, state: Mutex::new(ClientState::Connected) });
            clients.push(Arc::downgrade(&client));
            let serve = serve.clone();
            // A client's troubles are its own, and without a thread it is only turned away.
            let _ = new_thread().spawn(move || serve(&client));
        }
    })?;
    Ok(())
}

fn displace_one(clients: &mut Vec<Weak<Client>>) {
    let state = |&index: &usize| clients[index].upgrade().map(|client| *lock(&client.state));
    let Some(index) = (0..clients.len()).min_by_key(state) else { return };
    if let Some(client) = clients.remove(index).upgrade() {
        // This ends its thread. It fails only if the client has gone already.
        let _ = client.stream.shutdown(Shutdown::Both);
    }
}

pub(super) enum Line {
    Whole(Vec<u8>),
    /// With its start.
    TooLong(Vec<u8>),
    End,
}

/// Reads one line of at most `max` bytes.
pub(super) fn read_line(reader: &mut impl BufRead, max: usize) -> io::Result<Line> {
    let mut line = Vec::new();
    Ok(match reader.take(max as u64 + 1).read_until(b'\n', &mut line)? {
        0 => Line::End,
        len if len > max => Line::TooLong(line),
        _ => Line::Whole(line),
    })
}
