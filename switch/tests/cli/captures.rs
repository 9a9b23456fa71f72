//! Public captures, from the directory that `TWOLANE_CAPTURES` names, with tshark as the judge.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;

/// The captures, or `None` after reporting a skip.
pub fn captures() -> Option<Vec<PathBuf>> {
    let Some(directory) = std::env::var_os("TWOLANE_CAPTURES") else {
        // They are not part of the project, so even CI may be without them.
        report_skip("TWOLANE_CAPTURES is not set");
        return None;
    };
    if Command::new("tshark").arg("--version").output().is_err() {
        skip("tshark is not installed");
        return None;
    }
    let files = std::fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path().canonicalize().unwrap());
    let files: Vec<_> = files
        .filter(|path| path.extension().is_some_and(|end| end == "pcap" || end == "pcapng"))
        .collect();
    assert!(!files.is_empty());
    Some(files)
}

pub fn tshark(file: &Path, args: &str) -> String {
    let output =
        Command::new("tshark").arg("-nr").arg(file).args(args.split(' ')).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn every_capture_crosses_an_idle_switch_byte_for_byte() {
    for file in captures().unwrap_or_default() {
        let dir = Dir::new(WIRE);
        dir.write("in", std::fs::read(&file).unwrap());
        dir.run("replay c.toml --in a=in --out b=out --stats s.json").succeeds();
        let digest = "-o frame.generate_md5_hash:TRUE -T fields -e frame.len -e frame.md5_hash";
        assert_eq!(tshark(&dir.path("out"), digest), tshark(&file, digest), "{file:?}");
        if file.ends_with("tcp-prague-5mbit.pcap") {
            let queues = &dir.json("s.json")["ports"]["b"]["queues"];
            assert_eq!(
                (&queues["l"]["forwarded"], &queues["c"]["forwarded"]),
                (&3821.into(), &179.into())
            );
        }
    }
}
