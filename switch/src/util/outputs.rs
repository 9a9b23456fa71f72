//! Opens output files so that no input, and no other output, is overwritten.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::error::Error;
use super::text::json_pretty;

/// An open output. What the file held stays there until [`begin`](Self::begin).
#[derive(Debug)]
pub struct Output {
    pub(crate) path: PathBuf,
    file: File,
    /// Whether we made the file and have not begun it, so that it goes if we give up.
    is_placeholder: bool,
    /// Whether this is standard output or error by another name, which is added to, not emptied.
    is_stream: bool,
}

/// Links and other spellings of a path do not change this. `/dev/null` may be shared.
fn identity(metadata: io::Result<Metadata>) -> Option<(u64, u64)> {
    let metadata = metadata.ok().filter(|metadata| !metadata.file_type().is_char_device())?;
    Some((metadata.dev(), metadata.ino()))
}

/// A handle to `stream`, if it is the file with this identity.
fn as_stream(stream: BorrowedFd<'_>, file: Option<(u64, u64)>) -> Option<File> {
    let stream = File::from(stream.try_clone_to_owned().ok()?);
    (file.is_some() && file == identity(stream.metadata())).then_some(stream)
}

/// Opens all of `paths`, or leaves all as they were.
///
/// # Errors
/// A path that cannot be written, or that is also one of `inputs` or another of `paths`.
pub fn open(paths: &[&Path], inputs: &[&Path]) -> Result<Vec<Output>, Error> {
    let mut outputs: Vec<Output> = Vec::new();
    for &path in paths {
        let refuse = |why: &str| {
            Error::Input(format!("{}: {why}; choose another output path", path.display()))
        };
        let file_id = identity(fs::metadata(path));
        let is_same = |other: &Path| file_id.is_some() && file_id == identity(fs::metadata(other));
        if inputs.iter().any(|input| is_same(input)) {
            return Err(refuse("this output is also an input, which would be lost"));
        }
        if outputs.iter().any(|output| is_same(&output.path)) {
            return Err(refuse("two outputs would be written to this file"));
        }
        let is_placeholder = fs::symlink_metadata(path).is_err();
        let stream = as_stream(io::stdout().as_fd(), file_id)
            .or_else(|| as_stream(io::stderr().as_fd(), file_id));
        let is_stream = stream.is_some();
        let file = match stream {
            Some(stream) => stream,
            None => File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(path)
                .map_err(|error| refuse(&format!("cannot write it: {error}")))?,
        };
        outputs.push(Output { path: path.to_owned(), file, is_placeholder, is_stream });
    }
    Ok(outputs)
}

impl Output {
    /// Whether this is standard output by another name, which must then carry nothing else.
    pub(crate) fn is_stdout(&self) -> bool {
        as_stream(io::stdout().as_fd(), identity(self.file.metadata())).is_some()
    }

    /// Empties the file, and hands it over for writing.
    ///
    /// # Errors
    /// If it cannot be emptied.
    pub fn begin(mut self) -> Result<File, Error> {
        self.is_placeholder = false;
        let begin = || {
            if !self.is_stream && self.file.metadata()?.is_file() {
                self.file.set_len(0)?;
            }
            self.file.try_clone()
        };
        begin().map_err(|error| write_failed(&self.path, &error))
    }

    pub(crate) fn write_json(self, value: &impl Serialize) -> Result<(), Error> {
        let path = self.path.clone();
        let written = self.begin()?.write_all(json_pretty(value).as_bytes());
        written.map_err(|error| write_failed(&path, &error))
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if self.is_placeholder {
            // An empty file left behind does no harm.
            let _ = fs::remove_file(&self.path);
        }
    }
}

pub(crate) fn write_failed(path: &Path, error: &dyn std::error::Error) -> Error {
    let cause = error.source().unwrap_or(error);
    Error::Runtime(format!("{}: cannot write it: {cause}", path.display()))
}
