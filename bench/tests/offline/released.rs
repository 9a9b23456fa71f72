//! What the first release accepted and printed, against today's programs. See compat/README.md.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use twolane::api::{self, ByName};
use twolane_bench::runners::lab::Switch;
use twolane_bench::util::process::{self, PATIENCE, Process};

use crate::*;

const RELEASE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../compat/7480db3");

fn read(name: &str) -> String {
    std::fs::read_to_string(format!("{RELEASE}/{name}")).unwrap()
}

fn saved(name: &str) -> Value {
    serde_json::from_str(&read(&format!("json/{name}.json"))).unwrap()
}

/// Runs a program in the release's folder, with `args` split at spaces.
fn run(program: &str, args: &str) -> std::process::Output {
    let mut command = Command::new(process::find(program).unwrap());
    command.args(args.split(' ')).current_dir(RELEASE).output().unwrap()
}

#[track_caller]
fn twolane_json(args: &str) -> Value {
    let output = run("twolane", args);
    assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
    // `check` prints absolute paths. The saved ones are from the release's folder.
    let folder = format!("{}/", Path::new(RELEASE).canonicalize().unwrap().display());
    serde_json::from_str(&String::from_utf8(output.stdout).unwrap().replace(&folder, "")).unwrap()
}

fn same_type(old: &Value, new: &Value) -> bool {
    old.is_null()
        || (std::mem::discriminant(old) == std::mem::discriminant(new)
            && old.is_f64() == new.is_f64())
}

/// The paths in `old` at which `new` has nothing, or nothing `alike`. Of a list whose length varies,
/// as many items count as both have, and at least one.
fn lost(old: &Value, new: Option<&Value>, alike: fn(&Value, &Value) -> bool) -> Vec<String> {
    let under = |key: &str, old, new| -> Vec<String> {
        lost(old, new, alike).iter().map(|path| format!("/{key}{path}")).collect()
    };
    match (old, new) {
        (Value::Object(old), Some(Value::Object(new))) => {
            old.iter().flat_map(|(key, old)| under(key, old, new.get(key))).collect()
        }
        (Value::Array(old), Some(Value::Array(new))) => {
            let items = old.iter().enumerate().take(new.len().max(1));
            items.flat_map(|(n, old)| under(&n.to_string(), old, new.get(n))).collect()
        }
        (_, Some(new)) if alike(old, new) => Vec::new(),
        _ => vec![String::new()],
    }
}

#[track_caller]
fn assert_none_lost(old: &Value, new: &Value, alike: fn(&Value, &Value) -> bool) {
    assert_eq!(lost(old, Some(new), alike), Vec::<String>::new(), "in {new:#}");
}

#[test]
fn the_comparison_finds_a_key_that_is_gone_and_a_type_that_has_changed() {
    let old = serde_json::json!({ "a": [{ "b": 1, "c": 1, "d": null }], "e": [1], "f": "x" });
    let new = serde_json::json!({ "a": [{ "b": 1.0 }], "e": [], "f": "y", "g": 1 });
    assert_eq!(lost(&old, Some(&new), same_type), ["/a/0/b", "/a/0/c", "/a/0/d", "/e/0"]);
}

#[test]
fn every_command_and_flag_is_still_accepted() {
    for line in read("flags.txt").lines() {
        let words: Vec<&str> = line.split(' ').collect();
        let [program, command, flags @ ..] = &words[..] else { panic!("{line}") };
        assert!(run(program, &format!("{command} --help")).status.success(), "{line}");
        // The help ends the program before it does anything, but after an unknown flag is refused.
        let is_known = |flag: &str| {
            let output = run(program, &format!("{command} {flag} --help"));
            !String::from_utf8_lossy(&output.stderr).contains("unexpected argument")
        };
        assert!(!is_known("--no-such-flag"), "{line}");
        for flag in flags {
            assert!(is_known(flag), "{program} {command} {flag}");
        }
    }
}

#[test]
fn the_example_configs_mean_what_they_did() {
    for name in ["bridge", "exclude-customer", "isp", "low-latency", "wire"] {
        let resolved = twolane_json(&format!("check configs/{name}.toml --json"));
        assert_none_lost(&saved(&format!("check-{name}")), &resolved, Value::eq);
    }
}

#[test]
fn the_example_scenarios_still_run() {
    for name in ["bursty-link", "changing-path"] {
        let output = run("twolane-bench", &format!("sim scenarios/{name}.toml --json"));
        let result: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(figure(&result, "/packets") > 0.0, "{name}");
    }
}

#[test]
fn saved_statistics_replies_and_events_are_read_whole() {
    fn read_and_write<T: DeserializeOwned + Serialize>(name: &str) {
        let typed: T = serde_json::from_value(saved(name)).unwrap();
        assert_none_lost(&saved(name), &serde_json::to_value(typed).unwrap(), Value::eq);
    }
    read_and_write::<api::Stats>("stats");
    read_and_write::<api::Stats>("replay");
    read_and_write::<Vec<api::Event>>("events");
    read_and_write::<ByName<api::PortInfo>>("show-ports");
    read_and_write::<ByName<api::Table>>("show-tables");
    read_and_write::<ByName<api::Flows>>("show-flows");
    read_and_write::<api::Stations>("show-macs");
    read_and_write::<api::Subscriber>("show-subscriber");
    read_and_write::<api::TopTalkers>("show-subscribers");
}

#[test]
fn statistics_that_lack_a_number_are_refused_and_not_read_as_zero() {
    let mut stats = saved("stats");
    stats["ports"]["b"]["queues"]["l"].as_object_mut().unwrap().remove("forwarded").unwrap();
    let error = serde_json::from_value::<api::Stats>(stats).unwrap_err();
    assert!(error.to_string().contains("forwarded"), "{error}");
}

#[test]
fn replay_sim_grid_and_send_still_print_every_key() {
    let files = tempfile::tempdir().unwrap();
    let stats = files.path().join("stats.json");
    let args = format!("replay running.toml --in a=traffic.pcap --stats {}", stats.display());
    assert!(run("twolane", &args).status.success());
    let replay = serde_json::from_slice(&std::fs::read(stats).unwrap()).unwrap();
    assert_none_lost(&saved("replay"), &replay, same_type);

    let sim = json("sim --duration 5s --flow prague --flow web");
    assert_none_lost(&saved("sim"), &sim, same_type);
    let grid = json("grid --duration 1s --rate 4mbit --rtt 10ms --aqm dualpi2,pi2 --no-testbed");
    assert_none_lost(&saved("grid"), &grid, same_type);

    let (_receiver, port): (Process, u16) = loopback::receiver();
    let send = json(&format!("send 127.0.0.1:{port} --duration 1s --flow prague,rate=1mbit"));
    assert_none_lost(&saved("send"), &send, same_type);
}

/// Waits until `missing` finds nothing, since rankings and reports take an interval or two to appear.
#[track_caller]
fn await_none_missing(mut missing: impl FnMut() -> Vec<String>) {
    let mut last = Vec::new();
    process::poll(PATIENCE, || {
        last = missing();
        Ok(last.is_empty().then_some(()))
    })
    .unwrap();
    assert_eq!(last, Vec::<String>::new());
}

#[test]
fn a_running_switch_still_gives_every_key_and_every_metric() {
    let release = Path::new(RELEASE).canonicalize().unwrap();
    let config = read("running.toml")
        .replace("configs/", &format!("{}/configs/", release.display()))
        .replace("traffic.pcap", &format!("{}/traffic.pcap", release.display()));
    let mut switch = Switch::with_flags(&[], &config, &["--metrics=127.0.0.1:0"]).unwrap();
    let control = switch.control_socket();

    let commands = [
        "stats",
        "show ports",
        "show tables",
        "show macs",
        "show flows",
        "show config",
        "show subscribers",
        "show subscriber",
    ];
    for command in commands {
        let id = if command == "show subscriber" { " 100.64.0.1" } else { "" };
        let args = format!("{command}{id} --json --control={}", control.display());
        let old = saved(&command.replace(' ', "-"));
        await_none_missing(|| lost(&old, Some(&twolane_json(&args)), same_type));
    }

    await_none_missing(|| {
        let mut stream = TcpStream::connect(switch.metrics_address().unwrap()).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut page = String::new();
        stream.read_to_string(&mut page).unwrap();
        let is_served = |start: &str| page.lines().any(|line| line.starts_with(start));
        read("metrics.txt").lines().filter(|start| !is_served(start)).map(String::from).collect()
    });
    switch.stop().unwrap();
}
