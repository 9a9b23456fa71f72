//! The senders and the simulator, in virtual time and on loopback.

#![allow(clippy::unwrap_used, clippy::panic)]

mod autorate;
mod blast;
mod commands;
mod conform;
mod controls;
mod fallback;
mod lag;
mod links;
mod linux;
mod load;
mod loopback;
mod manual;
mod simulation;

use std::process::Command;

use serde_json::Value;

/// Runs `twolane-bench` with `args`, which are split at spaces; `+` stands for a space within one.
/// Returns the exit code and both outputs.
fn bench(args: &str) -> (i32, String, String) {
    let words = args.split_whitespace().map(|word| word.replace('+', " "));
    let output = Command::new(env!("CARGO_BIN_EXE_twolane-bench")).args(words).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[track_caller]
fn json(args: &str) -> Value {
    let (code, stdout, stderr) = bench(&format!("{args} --json"));
    assert_eq!(code, 0, "{stderr}");
    serde_json::from_str(&stdout).unwrap()
}

#[track_caller]
fn figure(result: &Value, path: &str) -> f64 {
    result.pointer(path).and_then(Value::as_f64).unwrap_or_else(|| panic!("no {path} in {result}"))
}

fn scenario(text: impl AsRef<[u8]>) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}
