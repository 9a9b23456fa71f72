//! Where control sockets are: making one that only its owner can open, and finding it again.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{FlockOperation, Mode, fchmod, flock};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::geteuid;

use crate::util::error::Error;

/// A bound socket, whose file goes when it is dropped.
pub(crate) struct Listener {
    pub(crate) socket: UnixListener,
    pub(crate) path: PathBuf,
    inode: u64,
}

/// In order of preference. `RUNTIME_DIRECTORY` is what systemd gives a service.
fn directories() -> Vec<PathBuf> {
    let named_by =
        |variable| std::env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from);
    if let Some(directory) = named_by("RUNTIME_DIRECTORY") {
        return vec![directory];
    }
    let mut directories = vec![PathBuf::from("/run/twolane")];
    if let Some(directory) = named_by("XDG_RUNTIME_DIR") {
        directories.push(directory.join("twolane"));
    }
    directories.push(format!("/tmp/twolane-{}", geteuid().as_raw()).into());
    directories
}

/// In a directory that others can write to, a socket might be anyone's.
fn is_trusted(directory: &Path) -> bool {
    const WRITABLE_BY_OTHERS: u32 = 0o022;
    let Ok(metadata) = fs::symlink_metadata(directory) else { return false };
    let is_ours_or_roots = metadata.uid() == geteuid().as_raw() || metadata.uid() == 0;
    // Root also looks into the directory that systemd gives a service's own user.
    let is_a_services = geteuid().is_root() && directory.starts_with("/run");
    metadata.is_dir()
        && metadata.mode() & WRITABLE_BY_OTHERS == 0
        && (is_ours_or_roots || is_a_services)
}

fn unix_socket(flags: SocketFlags) -> io::Result<std::os::fd::OwnedFd> {
    Ok(net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC | flags,
        None,
    )?)
}

/// Only a refusal proves that nobody listens. A switch that is stopped or busy still has its socket.
fn is_stale(path: &Path) -> bool {
    let (Ok(socket), Ok(address)) = (unix_socket(SocketFlags::NONBLOCK), SocketAddrUnix::new(path))
    else {
        return false;
    };
    net::connect(socket, &address).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

fn sockets_in(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let sockets = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_socket()));
    sockets
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|end| end == "sock"))
        .collect()
}

/// Between its `bind` and its `listen` a new socket looks stale, so switches take turns.
/// The turn lasts while the result is held. After a second's wait, it goes ahead without one.
fn take_turn(directory: &Path) -> Option<File> {
    let directory = if directory.as_os_str().is_empty() { Path::new(".") } else { directory };
    let directory = File::open(directory).ok()?;
    for _ in 0..100 {
        if flock(&directory, FlockOperation::NonBlockingLockExclusive).is_ok() {
            return Some(directory);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    None
}

impl Listener {
    pub(crate) fn at(path: &Path) -> Result<Self, Error> {
        let say = |message: &str| format!("--control {}: {message}", path.display());
        let _turn = path.parent().and_then(take_turn);
        match fs::symlink_metadata(path) {
            Ok(file) if !file.file_type().is_socket() => {
                return Err(Error::Input(say("it exists and is no socket; choose another path")));
            }
            Ok(_) if !is_stale(path) => {
                return Err(Error::Runtime(say(
                    "it is in use; stop the switch that has it, or choose another path",
                )));
            }
            // If this fails, so does the next step.
            Ok(_) => {
                let _ = fs::remove_file(path);
            }
            Err(_) => {}
        }
        Self::bind(path).map_err(|error| {
            Error::Input(say(&format!(
                "{error}; choose a path of under 108 bytes in a directory that you may write to"
            )))
        })
    }

    /// A switch can forward without one, so a failure is only logged.
    pub(crate) fn in_runtime_directory() -> Option<Self> {
        for directory in directories() {
            if let Some(listener) = Self::in_directory(&directory) {
                return Some(listener);
            }
        }
        tracing::warn!("there is no directory for a control socket; name one with --control");
        None
    }

    fn in_directory(directory: &Path) -> Option<Self> {
        // It may be there already.
        let _ = DirBuilder::new().mode(0o700).create(directory);
        if !is_trusted(directory) {
            return None;
        }
        let _turn = take_turn(directory);
        for path in sockets_in(directory) {
            if is_stale(&path) {
                let _ = fs::remove_file(path);
            }
        }
        // Processes in different PID namespaces can have the same id.
        let mut paths =
            (std::process::id()..).take(16).map(|id| directory.join(format!("{id}.sock")));
        paths.find_map(|path| Self::bind(&path).ok())
    }

    fn bind(path: &Path) -> io::Result<Self> {
        let socket = unix_socket(SocketFlags::empty())?;
        // Linux gives the file the socket's mode, so it is never open to others.
        fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
        net::bind(&socket, &SocketAddrUnix::new(path)?)?;
        net::listen(&socket, 128)?;
        Ok(Self { socket: socket.into(), path: path.to_owned(), inode: fs::metadata(path)?.ino() })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            // One that is left behind is replaced the next time.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// The socket of the one switch that runs.
pub(crate) fn find() -> Result<PathBuf, Error> {
    let directories = directories();
    let mut live: Vec<PathBuf> = directories
        .iter()
        .filter(|directory| is_trusted(directory))
        .flat_map(|directory| sockets_in(directory))
        .filter(|path| !is_stale(path))
        .collect();
    live.sort();
    let list = |paths: &[PathBuf]| {
        paths.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ")
    };
    match &live[..] {
        [only] => Ok(only.clone()),
        [] => Err(Error::Runtime(format!(
            "no switch has a socket in {}; start one, run this as the user who did, or give --control",
            list(&directories)
        ))),
        _ => Err(Error::Input(format!(
            "several switches run; choose one with --control: {}",
            list(&live)
        ))),
    }
}
