//! Replaces a file so that a kill or a power cut leaves the old contents or the new, and never a part.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

/// Makes the `folder` if it is missing. Only our user may read what is made, since it names customers.
pub(crate) fn replace(folder: &Path, name: &str, contents: &[u8]) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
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
