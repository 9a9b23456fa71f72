//! A connection to a switch's control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::api::{Reply, Request, Topic};
use crate::server::socket;
use crate::util::error::Error;
use crate::util::text::{json_line, printable};

/// Long enough for the largest tables to be compiled.
const TIMEOUT: Duration = Duration::from_secs(60);

/// A connection to a switch.
pub struct Client {
    reader: BufReader<UnixStream>,
    path: PathBuf,
}

fn failure(path: &Path, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => "run this as the user who started the switch",
        ErrorKind::WouldBlock => "the switch does not answer; check that it is not suspended",
        _ => "check that a switch runs with this control socket",
    };
    Error::Runtime(format!("{}: {error}; {remedy}", path.display()))
}

#[expect(clippy::missing_errors_doc, reason = "each fails if the switch is gone, or refuses")]
impl Client {
    /// Without a path, to the one switch that runs.
    pub fn connect(path: Option<&Path>) -> Result<Self, Error> {
        let path = match path {
            Some(path) => path.to_owned(),
            None => socket::find()?,
        };
        let stream = UnixStream::connect(&path).map_err(|error| failure(&path, &error))?;
        stream.set_read_timeout(Some(TIMEOUT)).map_err(|error| failure(&path, &error))?;
        Ok(Self { reader: BufReader::with_capacity(1 << 16, stream), path })
    }

    /// Sends a request, and returns its result. `T` is the type that the request names, or
    /// [`Value`] for the result just as it came.
    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T, Error> {
        // If the switch has refused it and hung up, its reply says why.
        let _ = self.reader.get_mut().write_all(json_line(request).as_bytes());
        self.next_item()?.ok_or_else(|| failure(&self.path, &ErrorKind::UnexpectedEof.into()))
    }

    /// Starts the stream of [`Request::Watch`], [`Request::Events`], [`Request::Capture`] or [`Request::Record`].
    pub fn subscribe(&mut self, request: &Request) -> Result<(), Error> {
        self.ask::<()>(request)?;
        self.reader.get_ref().set_read_timeout(None).map_err(|error| failure(&self.path, &error))
    }

    /// Returns once the switch's next process answers at the same socket.
    pub(super) fn restart(mut self) -> Result<(), Error> {
        let _ = self.reader.get_mut().write_all(json_line(&Request::Restart).as_bytes());
        self.next_item::<()>()?;
        let give_up = Instant::now() + TIMEOUT;
        loop {
            let request = Request::Show(Topic::Ports);
            let answer =
                Self::connect(Some(&self.path)).and_then(|mut new| new.ask::<Value>(&request));
            if answer.is_ok() {
                return Ok(());
            }
            if Instant::now() > give_up {
                let message =
                    "the old process has ended, and the new one does not answer; see the log";
                return Err(Error::Runtime(message.into()));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub(crate) fn stream(&self) -> &UnixStream {
        self.reader.get_ref()
    }

    /// The connection itself, for a stream that is not in lines.
    pub(super) fn into_reader(self) -> BufReader<UnixStream> {
        self.reader
    }

    /// The next result, or `None` once the switch has stopped.
    pub fn next_item<T: DeserializeOwned>(&mut self) -> Result<Option<T>, Error> {
        let mut line = String::new();
        let len = self.reader.read_line(&mut line).map_err(|error| failure(&self.path, &error))?;
        if len == 0 {
            return Ok(None);
        }
        let reply: Reply<Value> =
            serde_json::from_str(&line).map_err(|error| failure(&self.path, &error.into()))?;
        match reply {
            Reply::Success { result, .. } => read_result(result).map(Some),
            Reply::Failure { error, code, .. } => {
                let lines: Vec<String> = error.lines().map(printable).collect();
                Err(Error::with_exit_code(code, lines.join("\n")))
            }
        }
    }
}

/// A key that is missing or of another type is an error, and never a zero.
pub(super) fn read_result<T: DeserializeOwned>(result: Value) -> Result<T, Error> {
    serde_json::from_value(result).map_err(|error| {
        let error = printable(&error.to_string());
        Error::Runtime(format!("cannot read the reply: {error}; use the switch's own version"))
    })
}
