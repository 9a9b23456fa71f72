//! The control socket: one JSON object in each line, in both directions.

use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::{Value, json};

use super::clients as serve;
use super::clients::{Client, ClientState, Line};
use super::requests::Answer;
pub(crate) use super::socket::{Listener, find};
use crate::control::{ControlPlane, Notification};
use crate::util::error::Error;

const MAX_REQUEST: usize = 64 << 10;

impl Listener {
    /// Each stream holds a copy of `streams` until it has written its last line.
    pub(crate) fn serve(
        &self,
        control_plane: Arc<ControlPlane>,
        streams: &Arc<()>,
    ) -> io::Result<()> {
        let (listener, streams) = (self.socket.try_clone()?, Arc::downgrade(streams));
        serve::spawn(
            "control",
            move || Ok(listener.accept()?.0),
            move |client| talk(client, &control_plane, || streams.upgrade()),
        )
    }
}

fn write(mut stream: &UnixStream, result: Result<Value, Error>) -> io::Result<()> {
    let reply = match result {
        Ok(result) => json!({ "ok": true, "result": result }),
        Err(error) => json!({ "ok": false, "error": error.to_string(), "code": error.exit_code() }),
    };
    stream.write_all(format!("{reply}\n").as_bytes())
}

fn has_left(stream: &UnixStream) -> bool {
    let mut fds = [PollFd::new(stream, PollFlags::empty())];
    poll(&mut fds, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

fn talk<T>(
    client: &Client<UnixStream>,
    control_plane: &ControlPlane,
    hold: impl Fn() -> T,
) -> io::Result<()> {
    let stream = &client.stream;
    stream.set_write_timeout(Some(serve::PATIENCE))?;
    let mut reader = BufReader::new(stream);
    let intervals = loop {
        match serve::read_line(&mut reader, MAX_REQUEST)? {
            Line::End => return Ok(()),
            Line::TooLong => {
                return write(
                    stream,
                    Err(Error::Input(format!("a request may have {MAX_REQUEST} bytes; send less"))),
                );
            }
            Line::Whole(line) if line.trim_ascii().is_empty() => {}
            Line::Whole(line) => match super::requests::answer(control_plane, &line) {
                Ok(Answer::Stream { intervals }) => break intervals,
                Ok(Answer::Once(result)) => {
                    client.reach(ClientState::Answered);
                    write(stream, Ok(result))?;
                }
                Err(error) => write(stream, Err(error))?,
            },
        }
    };
    let (_held, subscription) = (hold(), control_plane.subscribe(intervals));
    client.reach(ClientState::Streaming);
    write(stream, Ok(Value::Null))?;
    loop {
        match subscription.news.recv_timeout(Duration::from_secs(1)) {
            Ok(Notification::Interval(interval)) => write(stream, Ok(interval.json.clone()))?,
            Ok(Notification::Event(event)) => write(stream, Ok(event))?,
            Err(RecvTimeoutError::Timeout) if !has_left(stream) => {}
            Err(RecvTimeoutError::Disconnected) if !control_plane.has_stopped() => {
                return write(
                    stream,
                    Err(Error::Runtime("this client fell too far behind; read faster".into())),
                );
            }
            Err(_) => return Ok(()),
        }
    }
}
