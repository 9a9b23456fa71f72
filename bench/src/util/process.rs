//! Child processes that cannot outlive us, and waits that end on Ctrl-C.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tempfile::TempDir;

/// How long a program may take to start or to stop.
pub const PATIENCE: Duration = Duration::from_secs(30);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub(crate) fn catch_interrupts() -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

pub(crate) fn is_interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

pub(crate) fn check_interrupt() -> Result<()> {
    ensure!(!is_interrupted(), "interrupted");
    Ok(())
}

/// Asks `ready` until it has an answer, or gives `None` after `limit`.
pub fn poll<T>(limit: Duration, mut ready: impl FnMut() -> Result<Option<T>>) -> Result<Option<T>> {
    let start = Instant::now();
    loop {
        check_interrupt()?;
        let answer = ready()?;
        if answer.is_some() || start.elapsed() >= limit {
            return Ok(answer);
        }
        let pause = start.elapsed() / 8;
        std::thread::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}

pub fn sleep(time: Duration) -> Result<()> {
    poll(time, || Ok(None::<()>))?;
    Ok(())
}

/// Where `program` is. Users' `PATH` often lacks the system's own directories.
pub fn find(program: &str) -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut directories = Vec::new();
    if program.starts_with("twolane") {
        // Our own programs are taken from beside this one, or from above a test's `deps`.
        let this_program = std::env::current_exe()?;
        if let Some(path) = with_our_plugins(&this_program, program) {
            return Ok(path);
        }
        directories.extend(this_program.ancestors().skip(1).take(2).map(PathBuf::from));
    }
    directories.extend(std::env::split_paths(&path));
    directories.extend(["/usr/sbin".into(), "/sbin".into()]);
    let remedy = match program {
        "twolane" => "build it with `cargo build --release`".to_owned(),
        _ => format!("install it with `sudo apt-get install {}`", package(program)),
    };
    let found =
        directories.iter().map(|directory| directory.join(program)).find(|path| path.is_file());
    found.with_context(|| format!("{program} is missing; {remedy}"))
}

/// A build that has plug-ins is called `NAME-bench`, and its switch is the `NAME` beside it.
fn with_our_plugins(this_program: &Path, program: &str) -> Option<PathBuf> {
    let name = this_program.file_name()?.to_str()?.strip_suffix("-bench")?;
    let path = this_program.with_file_name(program.replacen("twolane", name, 1));
    path.is_file().then_some(path)
}

fn package(program: &str) -> &str {
    match program {
        "ip" | "ss" | "tc" => "iproute2",
        "nft" => "nftables",
        "ping" => "iputils-ping",
        "nsenter" | "setpriv" | "taskset" | "unshare" => "util-linux",
        "dpdk-testpmd" => "dpdk-dev",
        "qemu-system-x86_64" => "qemu-system-x86",
        other => other,
    }
}

/// A running program whose output goes to files. Dropping it kills the program.
pub struct Process {
    name: String,
    child: Child,
    output: TempDir,
}

impl Process {
    /// Starts `program` through `prefix`, a command such as `nsenter` that executes the rest.
    pub fn start(prefix: &[String], program: &str, args: &[impl AsRef<OsStr>]) -> Result<Self> {
        Self::with_input(prefix, program, args, Stdio::piped())
    }

    /// The same, with this standard `input` in place of a pipe.
    pub fn with_input(
        prefix: &[String],
        program: &str,
        args: &[impl AsRef<OsStr>],
        input: Stdio,
    ) -> Result<Self> {
        // The kernel ends the program if we are killed outright.
        let guard = [
            find("setpriv")?.into_os_string(),
            "--pdeathsig=TERM".into(),
            find(program)?.into_os_string(),
        ];
        let mut words = prefix.iter().map(Into::into).chain(guard);
        let output = tempfile::tempdir()?;
        let child = Command::new(words.next().unwrap_or_default())
            .args(words)
            .args(args)
            .env("LC_ALL", "C")
            .stdin(input)
            .stdout(fs::File::create(output.path().join("out"))?)
            .stderr(fs::File::create(output.path().join("err"))?)
            // Ctrl-C reaches only us, and we stop things in order.
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot start {program}"))?;
        Ok(Self { name: program.to_owned(), child, output })
    }

    /// For a program that carries traffic, and does not take a higher priority by itself.
    pub fn with_priority(self) -> Self {
        twolane::raise_priority_of(&self.child);
        self
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn take_stdin(&mut self) -> Result<ChildStdin> {
        self.child.stdin.take().context("standard input is already taken")
    }

    fn read(&self, stream: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(stream)).unwrap_or_default())
            .into_owned()
    }

    pub fn stdout(&self) -> String {
        self.read("out")
    }

    pub fn stderr(&self) -> String {
        self.read("err")
    }

    fn failure(&self, what: &str) -> String {
        format!("{} {what}:\n{}{}", self.name, self.stderr(), self.stdout()).trim_end().to_owned()
    }

    /// Waits until the program has printed `text`, on either stream.
    pub fn await_output(&mut self, text: &str) -> Result<()> {
        let seen = poll(PATIENCE, || {
            let ended = self.child.try_wait()?.is_some();
            let seen = self.stderr().contains(text) || self.stdout().contains(text);
            ensure!(seen || !ended, self.failure("ended early"));
            Ok(seen.then_some(()))
        })?;
        seen.with_context(|| self.failure(&format!("did not print {text:?}")))
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once it has been waited for, its id may be another's.
        if self.child.try_wait()?.is_none() {
            kill_process(Pid::from_child(&self.child), signal)?;
        }
        Ok(())
    }

    pub fn wait(&mut self, limit: Duration) -> Result<ExitStatus> {
        poll(limit, || Ok(self.child.try_wait()?))?.with_context(|| self.failure("did not end"))
    }

    /// Waits for a successful end, and returns the standard output.
    pub fn finish(&mut self, limit: Duration) -> Result<String> {
        let status = self.wait(limit)?;
        ensure!(status.success(), self.failure(&format!("failed ({status})")));
        Ok(self.stdout())
    }

    /// The most memory that it has had resident so far, in MB.
    pub fn peak_memory(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let kib = numbers_after(&status, "VmHWM:").next();
        kib.map(|kib| kib * 1024.0 / 1e6).with_context(|| self.failure("has ended"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has already ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The number that follows each `label` in a program's output.
pub fn numbers_after<'a>(text: &'a str, label: &'a str) -> impl Iterator<Item = f64> + 'a {
    text.split(label).skip(1).filter_map(|rest| rest.split_whitespace().next()?.parse().ok())
}
