//! A connection to a switch's control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};

use crate::render::summary::plain;
use crate::server::control;
use crate::util::error::Error;
use crate::util::text::printable;

/// Long enough for the largest tables to be compiled.
const PATIENCE: Duration = Duration::from_secs(60);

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
        let path = path.map_or_else(control::find, |path| Ok(path.to_owned()))?;
        let stream = UnixStream::connect(&path)
            .and_then(|stream| stream.set_read_timeout(Some(PATIENCE)).map(|()| stream));
        Ok(Self { reader: BufReader::new(stream.map_err(|error| failure(&path, &error))?), path })
    }

    /// Sends a request, and returns its result.
    pub fn ask(&mut self, request: &Value) -> Result<Value, Error> {
        // If the switch has refused it and hung up, its reply says why.
        let _ = self.reader.get_mut().write_all(format!("{request}\n").as_bytes());
        self.next_item()?.ok_or_else(|| failure(&self.path, &ErrorKind::UnexpectedEof.into()))
    }

    /// Starts the stream of `watch` or `events`.
    pub fn subscribe(&mut self, command: &str) -> Result<(), Error> {
        self.ask(&json!({ "command": command }))?;
        self.reader.get_ref().set_read_timeout(None).map_err(|error| failure(&self.path, &error))
    }

    /// The next result, or `None` once the switch has stopped.
    pub fn next_item(&mut self) -> Result<Option<Value>, Error> {
        let mut line = String::new();
        if self.reader.read_line(&mut line).map_err(|error| failure(&self.path, &error))? == 0 {
            return Ok(None);
        }
        let mut reply: Value =
            serde_json::from_str(&line).map_err(|error| failure(&self.path, &error.into()))?;
        let error = plain(&reply["error"]).lines().map(printable).collect::<Vec<_>>().join("\n");
        match reply.get_mut("result").map(Value::take) {
            Some(result) => Ok(Some(result)),
            None if reply["code"] == 2 => Err(Error::Input(error)),
            None => Err(Error::Runtime(error)),
        }
    }
}
