//! The files in `state`. A kill or a power cut leaves the old contents or the new, and each file names its format.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;

/// Only our user may read what is made, since it names customers.
pub(crate) fn make_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// Makes the `folder` if it is missing.
pub(crate) fn replace(folder: &Path, name: &str, contents: &[u8]) -> io::Result<()> {
    make_folder(folder)?;
    let path = folder.join(name);
    if std::fs::read(&path).is_ok_and(|old| old == contents) {
        return Ok(());
    }
    // During a restart, two processes may be here at once.
    let open_folder = File::open(folder)?;
    open_folder.lock()?;

    let draft = folder.join(format!("{name}.new"));
    if let Err(error) = write_to_disk(&draft, contents) {
        // On a full disk, it would keep what little room there is.
        let _ = std::fs::remove_file(&draft);
        return Err(error);
    }
    std::fs::rename(&draft, &path)?;
    open_folder.sync_all()
}

fn write_to_disk(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    file.write_all(contents)?;
    file.sync_all()
}

/// Adds a `line` to a file that is there. A kill or a power cut may leave a part of it.
pub(crate) fn append(folder: &Path, name: &str, line: &[u8]) -> io::Result<()> {
    let mut file = OpenOptions::new().append(true).open(folder.join(name))?;
    let len = file.metadata()?.len();
    let written = file.write_all(line).and_then(|()| file.sync_data());
    if written.is_err() {
        let _ = file.set_len(len);
    }
    written
}

/// The JSON object that `bytes` start with, which must have this `format`, and what follows it.
pub(crate) fn first_value<T: DeserializeOwned>(
    bytes: &[u8],
    format: u32,
) -> Result<(T, &[u8]), String> {
    #[derive(Deserialize)]
    struct Header {
        format: u32,
    }

    let damaged = |error: serde_json::Error| format!("it is damaged: {error}");
    let mut values = serde_json::Deserializer::from_slice(bytes).into_iter::<Header>();
    let found = values.next().ok_or("it is damaged: it is empty")?.map_err(damaged)?.format;
    if found != format {
        return Err(format!("it has format {found}, and this version reads format {format}"));
    }
    let (first, rest) = bytes.split_at(values.byte_offset());
    Ok((serde_json::from_slice(first).map_err(damaged)?, rest))
}
