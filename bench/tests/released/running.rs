//! What a running switch answers: to its own commands, to control requests and to Prometheus.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::{Value, json};
use twolane_bench::runners::lab::Switch;
use twolane_bench::util::http;
use twolane_bench::util::process::{self, PATIENCE};

use crate::compare::{lost, same_type};
use crate::release::Release;

/// The name of each saved output, and its command.
const COMMANDS: [(&str, &str); 11] = [
    ("stats", "stats"),
    ("show-ports", "show ports"),
    ("show-tables", "show tables"),
    ("show-macs", "show macs"),
    ("show-flows", "show flows"),
    ("show-config", "show config"),
    ("show-subscribers", "show subscribers"),
    ("show-subscriber", "show subscriber 100.64.0.1"),
    ("show-unlisted", "show unlisted"),
    ("show-tree", "show tree"),
    ("show-nic", "show nic b"),
];

/// A release is recorded with those of them that it grants.
fn requests() -> Vec<Value> {
    let show = |what: &str| json!({ "command": "show", "what": what });
    let topics = ["ports", "tables", "macs", "flows", "config", "subscribers", "unlisted", "tree"];
    let mut requests = Vec::from(topics.map(show));
    requests.extend([
        json!({ "command": "show", "what": "subscriber", "id": "1001" }),
        json!({ "command": "show", "what": "nic", "port": "b" }),
        json!({ "command": "show", "what": "tree", "node": "Tower A" }),
        json!({ "command": "stats", "histograms": true }),
        json!({ "command": "watch" }),
        json!({ "command": "events" }),
        json!({ "command": "capture", "port": "b" }),
        json!({ "command": "set", "port": "b", "values": { "rate": "11mbit" } }),
        json!({ "command": "set", "node": "Tower A", "values": { "download": "9mbit" } }),
        json!({ "command": "set", "subscriber": "1001", "values": { "download": "50mbit" } }),
        json!({ "command": "reload" }),
        json!({ "command": "rule", "op": "batch", "changes": [
            { "op": "add", "table": "t", "name": "brief", "match": {}, "action": "drop" },
            { "op": "del", "table": "t", "name": "brief" },
        ] }),
        json!({ "command": "rule", "op": "add", "table": "t", "name": "dns",
                "match": { "dst_port": 53 }, "action": { "queue": "l" }, "for": "1h" }),
        json!({ "command": "rule", "op": "list" }),
        json!({ "command": "rule", "op": "del", "table": "t", "name": "dns" }),
    ]);
    requests
}

fn start(release: &Release) -> Switch {
    let folder = release.folder.display();
    let config = release
        .read("running.toml")
        .replace("configs/", &format!("{folder}/configs/"))
        .replace("traffic.pcap", &format!("{folder}/traffic.pcap"));
    let switch = Switch::with_flags(&[], &config, &["--metrics=127.0.0.1:0"]).unwrap();
    if release.is_recording {
        std::thread::sleep(Duration::from_secs(3));
    }
    switch
}

/// Waits until `missing` finds nothing, since rankings and reports take an interval or two to appear.
#[track_caller]
fn await_none_missing(what: &str, mut missing: impl FnMut() -> Vec<String>) {
    let mut last = Vec::new();
    let found = process::poll(PATIENCE, || {
        last = missing();
        Ok(last.is_empty().then_some(()))
    });
    found.unwrap();
    assert!(last.is_empty(), "{what} has lost {last:?}");
}

#[test]
fn its_commands_still_print_every_key() {
    for release in Release::all() {
        let switch = start(&release);
        for (name, command) in COMMANDS {
            let line = format!("twolane {command} --control={}", switch.control_socket().display());
            let had_command = match release.is_recording {
                true => release.run(&line).status.success(),
                false => release.saved(name).is_some(),
            };
            if had_command {
                await_none_missing(name, || release.lost(name, &release.json(&line), same_type));
            }
        }
    }
}

/// The first line of the answer.
fn ask(switch: &Switch, request: &Value) -> Value {
    let mut socket = UnixStream::connect(switch.control_socket()).unwrap();
    writeln!(socket, "{request}").unwrap();
    let mut line = String::new();
    BufReader::new(socket).read_line(&mut line).unwrap();
    serde_json::from_str(&line).unwrap()
}

#[test]
fn every_control_request_is_still_granted_with_every_key() {
    for release in Release::all() {
        let switch = start(&release);
        release.record("requests.jsonl", || {
            let exchanges = requests().into_iter().map(|request| (ask(&switch, &request), request));
            let granted = exchanges.filter(|(reply, _)| reply["ok"] == true);
            granted
                .map(|(reply, request)| release.relative(&format!("{}\n", json!([request, reply]))))
                .collect()
        });
        for line in release.read("requests.jsonl").lines() {
            let [request, reply]: [Value; 2] = serde_json::from_str(line).unwrap();
            await_none_missing(&request.to_string(), || {
                lost(&reply, Some(&ask(&switch, &request)), same_type)
            });
        }
    }
}

/// Each metric's line of type, and for each series its name and the names of its labels.
fn metrics(switch: &Switch) -> (String, BTreeSet<String>) {
    let page = http::get(&switch.metrics_address().unwrap(), "/metrics").unwrap();
    let mut kinds = BTreeSet::new();
    for line in page.lines() {
        if line.starts_with("# TYPE") {
            kinds.insert(line.to_owned());
        } else if line.starts_with("twolane_") {
            let outside_quotes: String = line.split('"').step_by(2).collect();
            kinds.insert(outside_quotes.split(' ').next().unwrap().to_owned());
        }
    }
    (page, kinds)
}

#[test]
fn every_metric_is_still_served() {
    for release in Release::all() {
        let switch = start(&release);
        release.record("metrics.txt", || {
            metrics(&switch).1.into_iter().map(|kind| kind + "\n").collect()
        });
        await_none_missing("/metrics", || {
            let (page, kinds) = metrics(&switch);
            let is_served =
                |kind: &str| kinds.contains(kind) || page.contains(&format!("\n{kind}"));
            let saved = release.read("metrics.txt");
            saved.lines().filter(|kind| !is_served(kind)).map(String::from).collect()
        });
    }
}
