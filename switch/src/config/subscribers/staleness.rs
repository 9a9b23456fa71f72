//! Finds the files of LibreQoS which show that the one we read is out of date.
//!
//! From 2.2 on, its integrations write `topology_import.json`, and its operator `lqos_overrides.json`. It
//! derives `shaping_inputs.json` and `network.effective.json` from those, or from the two older files.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::util::text::printable;

const CIRCUITS: &str = "shaping_inputs.json";
const TREE: &str = "network.effective.json";
const IMPORT: &str = "topology_import.json";
const OVERRIDES: &str = "lqos_overrides.json";
/// LibreQoS writes it whenever it derives its files, but those only if they have changed.
const STATUS: &str = "topology_runtime_status.json";
/// Where those may lie, from LibreQoS's own folder or from one of its state.
const FOLDERS: [&str; 8] = [
    ".",
    "state/shaping",
    "state/topology",
    "../state/shaping",
    "../state/topology",
    "../topology",
    "../..",
    "../../src",
];

fn modified(path: &Path) -> Option<SystemTime> {
    std::fs::metadata(path).and_then(|file| file.modified()).ok()
}

/// A file of this `name` beside `read`, which has changed since that one did.
fn newer(read: &Path, name: &str) -> Option<PathBuf> {
    let since = modified(read)?;
    let folder = read.parent()?;
    let mut paths = FOLDERS.iter().map(|place| folder.join(place).join(name));
    let path = paths.find(|path| modified(path).is_some_and(|time| time > since))?;
    Some(path.canonicalize().unwrap_or(path))
}

/// For the file at `read`, which is the list or else the tree.
pub(super) fn warning(read: &Path, is_list: bool) -> Option<String> {
    let (derived, key) = if is_list { (CIRCUITS, "file") } else { (TREE, "network") };
    let show = |path: &Path| printable(&path.to_string_lossy());
    if read.file_name()? == derived {
        // The two are derived together, so one warning does for both.
        if !is_list {
            return None;
        }
        let last_derived = newer(read, STATUS).unwrap_or_else(|| read.to_owned());
        let source = newer(&last_derived, IMPORT).or_else(|| newer(&last_derived, OVERRIDES))?;
        return Some(format!(
            "{}: {} is newer, so it may be stale; see that LibreQoS's scheduler runs, and reload after it",
            show(read),
            show(&source)
        ));
    }
    let other = [derived, IMPORT, OVERRIDES].into_iter().find_map(|name| newer(read, name))?;
    Some(format!(
        "{}: {} is newer, so it may be stale, or lack your overrides; set `{key}` to LibreQoS's {derived}",
        show(read),
        show(&other)
    ))
}
