//! The real `twolane run`, as a child process.

use std::fs;

use anyhow::Result;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::process::{PATIENCE, Process};

pub struct Switch {
    pub process: Process,
    files: TempDir,
}

impl Switch {
    /// Starts `twolane run` with `args` through `prefix`, and waits until it forwards.
    pub fn start(prefix: &[String], args: &[&str]) -> Result<Self> {
        Self::launch(prefix, tempfile::tempdir()?, args)
    }

    /// The same, with a config file that holds `config`.
    pub fn with_config(prefix: &[String], config: &str) -> Result<Self> {
        let files = tempfile::tempdir()?;
        let path = files.path().join("twolane.toml");
        fs::write(&path, config)?;
        Self::launch(prefix, files, &[&path.to_string_lossy()])
    }

    fn launch(prefix: &[String], files: TempDir, args: &[&str]) -> Result<Self> {
        let stats = format!("--stats={}", files.path().join("stats.json").display());
        let mut process = Process::start(prefix, "twolane", &[&["run", &stats], args].concat())?;
        process.await_output(" ready: ")?;
        Ok(Self { process, files })
    }

    /// Stops it with SIGTERM, and returns its statistics.
    pub fn stop(&mut self) -> Result<Value> {
        self.stop_with(Signal::TERM)
    }

    pub fn stop_with(&mut self, signal: Signal) -> Result<Value> {
        self.process.signal(signal)?;
        self.process.finish(PATIENCE)?;
        Ok(serde_json::from_slice(&fs::read(self.files.path().join("stats.json"))?)?)
    }
}
