//! The control socket: one JSON object in each line, in both directions.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;

use super::clients::{self, Client, ClientState, Line};
use super::requests::{self, Answer};
use super::socket::Listener;
use super::{capture, record};
use crate::api::{Reply, Request};
use crate::control::ControlPlane;
use crate::control::events::{Notification, Wanted};
use crate::util::error::Error;
use crate::util::text::json_line;

const MAX_REQUEST: usize = 64 << 10;
const MAX_BATCH: usize = 32 << 20;

/// Each stream holds a copy of `streams` until it has written its last line.
pub(crate) fn serve(
    listener: &Listener,
    control_plane: Arc<ControlPlane>,
    streams: &Arc<()>,
) -> io::Result<()> {
    let socket = listener.socket.try_clone()?;
    let streams = Arc::downgrade(streams);
    clients::spawn(socket, move |client| serve_client(client, &control_plane, &streams))
}

/// Answers requests, until the client leaves or asks for a stream.
fn serve_client(
    client: &Client,
    control_plane: &ControlPlane,
    streams: &Weak<()>,
) -> io::Result<()> {
    let mut stream = &client.stream;
    stream.set_write_timeout(Some(clients::TIMEOUT))?;
    let mut reader = BufReader::new(stream);
    loop {
        let line = match read_request(&mut reader)? {
            Line::Whole(line) if line.trim_ascii().is_empty() => continue,
            Line::Whole(line) => line,
            Line::TooLong(_) => {
                let message = format!(
                    "a request may have {MAX_REQUEST} bytes, and a batch of rules {} MiB; send less",
                    MAX_BATCH >> 20
                );
                return write_error(stream, Error::Input(message));
            }
            Line::End => return Ok(()),
        };
        match Request::parse(&line).and_then(|request| requests::answer(control_plane, &request)) {
            Ok(Answer::Line(reply)) => {
                client.set_state(ClientState::Answered);
                stream.write_all(reply.as_bytes())?;
            }
            Ok(Answer::Stream(wanted)) => {
                let _until_last_line = streams.upgrade();
                client.set_state(ClientState::Streaming);
                return write_stream(stream, control_plane, wanted);
            }
            Ok(Answer::Capture(mut started, request)) => {
                let _until_last_block = streams.upgrade();
                client.set_state(ClientState::Streaming);
                write_result(stream, ())?;
                // What ends a capture may have come together with its request.
                if !reader.buffer().is_empty() {
                    started.stop();
                }
                return capture::write(stream, started, &request);
            }
            Ok(Answer::Record(started, duration)) => {
                let _until_last_line = streams.upgrade();
                client.set_state(ClientState::Streaming);
                write_result(stream, ())?;
                return record::write(stream, *started, duration);
            }
            Err(error) => write_error(stream, error)?,
        }
    }
}

/// Only a line whose start names a batch may go on beyond the usual limit.
fn read_request(reader: &mut impl BufRead) -> io::Result<Line> {
    const BATCH_KEY: &[u8] = b"\"changes\"";
    let mut start = match clients::read_line(reader, MAX_REQUEST)? {
        Line::TooLong(start) if start.windows(BATCH_KEY.len()).any(|key| key == BATCH_KEY) => start,
        line => return Ok(line),
    };
    if !start.ends_with(b"\n") {
        match clients::read_line(reader, MAX_BATCH - start.len())? {
            Line::Whole(rest) => start.extend(rest),
            Line::End => {}
            too_long => return Ok(too_long),
        }
    }
    Ok(Line::Whole(start))
}

fn write_stream(
    stream: &UnixStream,
    control_plane: &ControlPlane,
    wanted: Wanted,
) -> io::Result<()> {
    let subscription = control_plane.subscribe(wanted);
    write_result(stream, ())?;
    loop {
        match subscription.notifications.recv_timeout(Duration::from_secs(1)) {
            Ok(Notification::Interval(interval)) => write_result(stream, &interval.report)?,
            Ok(Notification::Event(event)) => write_result(stream, event)?,
            Err(RecvTimeoutError::Timeout) if has_hung_up(stream) => return Ok(()),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) if control_plane.has_stopped() => return Ok(()),
            Err(RecvTimeoutError::Disconnected) => {
                let message = "this client fell too far behind; read faster";
                return write_error(stream, Error::Runtime(message.into()));
            }
        }
    }
}

pub(super) fn write_result(mut stream: &UnixStream, result: impl Serialize) -> io::Result<()> {
    stream.write_all(json_line(&Reply::from(Ok(result))).as_bytes())
}

fn write_error(mut stream: &UnixStream, error: Error) -> io::Result<()> {
    stream.write_all(json_line(&Reply::<()>::from(Err(error))).as_bytes())
}

fn has_hung_up(stream: &UnixStream) -> bool {
    let mut fds = [PollFd::new(stream, PollFlags::empty())];
    poll(&mut fds, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}
