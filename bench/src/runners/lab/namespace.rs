//! One network namespace, and commands inside it.

use std::io::Write;
use std::process::ChildStdin;

use anyhow::{Context, Result};

use crate::util::process::{PATIENCE, Process, find, poll};

pub struct Namespace {
    /// A `cat` that waits for more input, unless this is our own namespace.
    holder: Option<(Process, ChildStdin)>,
    /// Without root, all of a lab's namespaces belong to one user namespace.
    rootless: bool,
}

impl Namespace {
    /// As root, or else inside a new user namespace.
    pub fn new() -> Result<Self> {
        Self::hold(&[], false).or_else(|_| Self::hold(&[], true)).context(
            "cannot create a network namespace; run as root, or allow unprivileged user namespaces",
        )
    }

    /// The one that we are in.
    pub fn current() -> Self {
        Self { holder: None, rootless: false }
    }

    /// Another namespace with the same owner, so that a veth can join the two.
    pub fn sibling(&self) -> Result<Self> {
        Self::hold(&self.prefix()?, self.rootless)
    }

    fn hold(prefix: &[String], rootless: bool) -> Result<Self> {
        let flags = if rootless && prefix.is_empty() { "-Urn" } else { "-n" };
        let mut holder = Process::start(prefix, "unshare", &[flags, "cat"])?;
        let mut input = holder.take_stdin()?;
        // If `unshare` has already failed, the wait below reports why.
        let _ = input.write_all(b"inside\n");
        holder.await_output("inside")?;
        Ok(Self { holder: Some((holder, input)), rootless })
    }

    /// The id of a process in this namespace.
    pub fn id(&self) -> u32 {
        self.holder.as_ref().map_or_else(std::process::id, |(holder, _)| holder.id())
    }

    /// The command that executes its further arguments in this namespace.
    pub fn prefix(&self) -> Result<Vec<String>> {
        if self.holder.is_none() {
            return Ok(Vec::new());
        }
        let mut prefix = vec![
            find("nsenter")?.display().to_string(),
            format!("--target={}", self.id()),
            "--net".into(),
        ];
        if self.rootless {
            prefix.extend(["--user".into(), "--preserve-credentials".into()]);
        }
        Ok(prefix)
    }

    /// Starts `command`, whose words are split at spaces. No shell is involved.
    pub fn start(&self, command: &str) -> Result<Process> {
        let words: Vec<&str> = command.split_whitespace().collect();
        let (program, args) = words.split_first().context("empty command")?;
        Process::start(&self.prefix()?, program, args)
    }

    /// Waits until a TCP or UDP socket listens on `port`.
    pub fn await_listener(&self, port: u16) -> Result<()> {
        let listens =
            || Ok((!self.run(&format!("ss -Hlntu sport = {port}"))?.is_empty()).then_some(()));
        poll(PATIENCE, listens)?.with_context(|| format!("nothing listens on port {port}"))
    }

    /// Runs `command` to its successful end, and returns its output.
    pub fn run(&self, command: &str) -> Result<String> {
        self.start(command)?.finish(PATIENCE).with_context(|| format!("`{command}`"))
    }
}
