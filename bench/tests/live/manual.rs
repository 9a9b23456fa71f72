//! The newcomers' paths through the manual, by the pages' own commands.

use std::time::Duration;

use twolane_bench::runners::lab::Lab;
use twolane_bench::util::process;

use crate::support::*;

/// `twolane run` goes into the background, as if in another terminal, and returns once it is ready.
const PRELUDE: &str = r#"
set -e
mount -t tmpfs none /run
twolane() {
    [ "$1" = run ] || { command twolane "$@"; return; }
    command twolane "$@" --duration 60s >/run/log 2>&1 &
    until grep -q ready /run/log; do kill -0 $!; sleep 0.1; done
}
"#;

/// Runs the page's first `count` blocks, after these `changes` to them, and returns what they print.
fn follow(lab: &Lab, page: &str, count: usize, changes: &[(&str, &str)]) -> String {
    let blocks = page.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let mut commands: String = blocks.take(count).collect();
    for (old, new) in changes {
        assert!(commands.contains(old), "{old}");
        commands = commands.replace(old, new);
    }
    let programs = process::find("twolane").unwrap().parent().unwrap().to_owned();
    let script = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&script, format!("PATH={programs:?}:$PATH:/usr/sbin{PRELUDE}{commands}"))
        .unwrap();
    // All that the shell starts ends with it, and so do its namespaces.
    let shell = "unshare --net --pid --kill-child --mount-proc bash";
    let mut shell = lab.switch.start(&format!("{shell} {}", script.path().display())).unwrap();
    shell.finish(Duration::from_secs(60)).unwrap()
}

#[test]
fn the_path_of_a_reader_with_two_nics_ends_in_an_l4s_verdict() {
    on_steady_cpus(2, |lab| {
        let page = include_str!("../../../docs/how-to/getting-started.md");
        let output = follow(lab, page, 3, &[("--duration 30s", "--duration 6s")]);
        assert!(output.contains("Verdict: L4S"), "{output}");
    });
}

#[test]
fn the_path_of_a_reader_with_a_device_loads_the_stand_in() {
    on_steady_cpus(2, |lab| {
        let page = include_str!("../../../docs/how-to/load.md");
        let changes = [("100mbit &", "100mbit"), ("--rtt 20ms", "--rtt 20ms --duration 4s --json")];
        let result = serde_json::from_str(&follow(lab, page, 2, &changes)).unwrap();
        assert!(figure(&result, "/groups/0/marked") > 0.0, "{result}");
        assert!(figure(&result, "/groups/0/delay_us/p50") < 1000.0, "{result}");
    });
}
