//! `twolane restart`: starts this program anew with `--replace`, and leaves systemd's service to it.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fd::OwnedFd;
use rustix::io::retry_on_intr;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::{ControlPlane, notify};
use crate::config::Config;
use crate::datapath::host;
use crate::util::error::Error;
use crate::util::sync::lock;

const REPLACE: &str = "--replace";

/// How this process was started, and the one that is to take its place.
pub(crate) struct Successor {
    /// It is read at the start, because an upgrade then unlinks the file that runs.
    program: PathBuf,
    args: Vec<OsString>,
    /// Those that the process had before its threads moved apart.
    cpus: Vec<usize>,
    /// While a restart is under way.
    process: Mutex<Option<Pid>>,
}

/// Starts `program` through a shell that ends at once, so that systemd adopts it. If a service's main process
/// was not its child when it was named, systemd does not wait for it to stop, but kills it.
fn spawn_orphan(program: &Path, args: &[OsString]) -> io::Result<Pid> {
    let (mut ours, shells) = UnixStream::pair()?;
    Command::new("/bin/sh")
        .args(["-c", r#""$@" </dev/null & echo $! >&0"#, "sh"])
        .arg(program)
        .args(args)
        .stdin(OwnedFd::from(shells))
        .status()?;
    let mut id = String::new();
    ours.read_to_string(&mut id)?;
    let id = id.trim().parse().ok().and_then(Pid::from_raw);
    id.ok_or_else(|| io::Error::other("/bin/sh did not start it"))
}

impl Successor {
    /// `None` unless a service manager follows this process, since nobody else would wait for the next.
    pub(crate) fn of_service() -> Option<Self> {
        if !notify::has_manager() {
            return None;
        }
        let mut args: Vec<OsString> = std::env::args_os().skip(1).collect();
        if !args.iter().any(|arg| arg == REPLACE) {
            args.push(REPLACE.into());
        }
        let program = std::env::current_exe().ok()?;
        Some(Self { program, args, cpus: host::allowed_cpus().ok()?, process: Mutex::new(None) })
    }

    fn start(&self) -> Result<Pid, Error> {
        let mut process = lock(&self.process);
        if process.is_some() {
            return Err(Error::Runtime("a restart is under way; wait for it".into()));
        }
        dpdk_bindings::close_descriptors_on_exec();
        // A child has the CPUs of the thread that starts it.
        let spawn = || {
            host::move_to(&self.cpus)?;
            spawn_orphan(&self.program, &self.args)
        };
        let spawned = std::thread::scope(|scope| scope.spawn(spawn).join());
        let spawned = spawned.map_err(|_| Error::Runtime("the restart failed".into()))?;
        let id = spawned.map_err(|error| Error::cannot("start the new process", error))?;
        *process = Some(id);
        Ok(id)
    }

    /// If the process of this `id` takes over, this one ends first.
    fn await_failure(&self, id: Pid) -> Error {
        // It cannot be opened if it has ended already.
        if let Ok(process) = pidfd_open(id, PidfdFlags::empty()) {
            let _ = retry_on_intr(|| poll(&mut [PollFd::new(&process, PollFlags::IN)], None));
        }
        *lock(&self.process) = None;
        let message = "the new process has failed, and the old one runs on; see the log for why";
        Error::Runtime(message.into())
    }

    /// This process is about to stop. If that is the next one's doing, the service goes on as that.
    pub(crate) fn hand_over(&self) {
        if let Some(id) = *lock(&self.process) {
            notify::main_process(id);
        }
    }
}

impl ControlPlane {
    /// It returns only if the restart has failed.
    pub(crate) fn restart(&self) -> Error {
        let Some(successor) = self.successor.get() else {
            let message = "this switch is no service of systemd's with a `--control` of its own; \
                           start the next one with `twolane run --replace`";
            return Error::Input(message.into());
        };
        let failure = match successor.start() {
            Ok(id) => successor.await_failure(id),
            Err(error) => return error,
        };
        // The new process has said why only in the log, and most often it is the config.
        let config_fault = self.config().path.as_deref().and_then(|path| Config::load(path).err());
        config_fault.unwrap_or(failure)
    }
}
