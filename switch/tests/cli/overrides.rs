//! `set --keep`, `set --for`, `unset` and `show overrides`.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::last_good::{TREE, isp, list, mbps};
use crate::running::*;

const STATE: &str = "state = 'kept'";

/// The Mbit/s of port `b`, of the node `AP` and of the subscriber `c1`.
fn rates(switch: &Running) -> Value {
    let of_port = switch.json("show ports --json")["b"]["rate_bps"].as_u64();
    let of_node = switch.json("show tree AP --json")["nodes"][0]["download"]["max_bps"].as_u64();
    json!([of_port.map(|bits| bits / 1_000_000), of_node.unwrap() / 1_000_000, mbps(switch, "c1")])
}

#[test]
fn overrides_outlast_a_reload_and_a_kill_and_unset_brings_back_what_the_files_have_by_then() {
    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    for change in [
        "b rate=70mbit Queue.Target=9ms --keep",
        "--node AP download=250mbit --for 2h",
        "--subscriber 10.0.0.1 download=5mbit --keep",
    ] {
        assert_eq!(dir.run(&format!("set {change}")).succeeds().stderr, "");
    }
    dir.write("s.csv", list(0..30, 25));
    dir.write("n.json", TREE.replace("500", "600"));
    let warnings = dir.run("reload").succeeds().stderr;
    for warning in [
        "for node \"AP\", download goes from 500mbit to 600mbit, but an override holds it at 250mbit",
        "for subscriber \"c1\", download goes from 20mbit to 25mbit, but an override holds it at 5mbit",
    ] {
        assert!(warnings.contains(warning), "{warnings}");
    }
    assert_eq!(rates(&switch), json!([70, 250, 5]));
    switch.signal(Signal::KILL);
    drop(switch);

    let switch = Running::start(&dir, "");
    assert_eq!(rates(&switch), json!([70, 250, 5]));
    let shown = switch.json("show overrides --json");
    let row = |one: &Value| {
        json!([one["key"], one["value"], one["instead_of"], one["expires_in_s"].is_null()])
    };
    assert_eq!(
        shown.as_array().unwrap().iter().map(row).collect::<Value>(),
        json!([
            ["rate", "70mbit", "unshaped", true],
            ["target", "9ms", "15ms", true],
            ["download", "250mbit", "600mbit", false],
            ["download", "5mbit", "25mbit", true]
        ])
    );
    assert_eq!(shown[3]["subscriber"], "c1");
    assert!((7000.0..7200.0).contains(&shown[2]["expires_in_s"].as_f64().unwrap()));

    dir.run("unset b rat").fails(2, &["no override of \"rat\"", "rate"]);
    for what in ["b rate", "--node AP", "--subscriber 10.0.0.1 download"] {
        dir.run(&format!("unset {what}")).succeeds();
    }
    assert_eq!(rates(&switch), json!([null, 600, 25]));
    dir.run("unset --node AP").fails(2, &["has no override"]);
    switch.stop();
    let switch = Running::start(&dir, "");
    assert_eq!(switch.json("show overrides --json").as_array().unwrap().len(), 1);
    assert!(dir.run("show overrides").succeeds().stdout.contains("target"));
}

#[test]
fn one_for_a_time_gives_way_to_the_kept_one_beneath_and_each_event_says_from_what_to_what() {
    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    let mut events = switch.connect();
    events.ask(r#"{"command": "events"}"#);
    for change in
        ["download=400mbit --keep", "download=300mbit --for 1h", "download=200mbit --for 300ms"]
    {
        dir.run(&format!("set --node AP {change}")).succeeds();
    }
    let seen = events.take(4).map(|line| json!([line["result"]["by"], line["result"]["values"]]));
    let expected =
        |by, from, to| json!([by, [{ "node": "AP", "key": "download", "from": from, "to": to }]]);
    assert_eq!(
        seen.collect::<Vec<_>>(),
        [
            expected("set", "500mbit", "400mbit"),
            expected("set", "400mbit", "300mbit"),
            expected("set", "300mbit", "200mbit"),
            expected("expiry", "200mbit", "400mbit")
        ]
    );

    // It also ends while no switch runs.
    dir.run("set --node AP download=100mbit --for 300ms").succeeds();
    switch.stop();
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert_eq!(rates(&Running::start(&dir, ""))[1], 400);
}

#[test]
fn a_plain_set_ends_an_override_and_the_reload_that_undoes_it_says_so_once() {
    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    dir.run("set --node AP download=400mbit --keep").succeeds();
    let warning = dir.run("set --node AP download=250mbit").succeeds().stderr;
    assert!(warning.contains("ends the override download=400mbit"), "{warning}");
    dir.run("set b target=5ms").succeeds();
    // The list catches up with this one.
    dir.run("set --subscriber c1 download=25mbit").succeeds();
    dir.write("s.csv", list(0..30, 25));
    assert_eq!(rates(&switch), json!([null, 250, 25]));
    for command in ["reload --dry-run", "reload"] {
        let warnings = dir.run(command).succeeds().stderr;
        assert!(
            warnings
                .contains("undoes a `set`: for node \"AP\", download goes from 250mbit to 500mbit")
        );
        assert!(
            warnings.contains("target goes from 5ms to 15ms") && !warnings.contains("c1"),
            "{warnings}"
        );
    }
    assert_eq!(dir.run("reload").succeeds().stderr, "");
}

#[test]
fn an_override_whose_subject_has_gone_holds_up_nothing_and_counts_again_when_that_returns() {
    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    for id in ["c1", "c2"] {
        dir.run(&format!("set --subscriber {id} download=5mbit --keep")).succeeds();
    }
    dir.write("s.csv", list(3..30, 20));
    assert!(dir.run("reload").succeeds().stderr.contains("subscriber \"c1\" has any effect"));
    switch.stop();
    let switch = Running::start(&dir, "");
    assert_eq!(switch.json("show overrides --json")[0]["no_effect"], "the list lacks it");
    dir.run("unset --subscriber c2").succeeds();
    dir.write("s.csv", list(0..30, 20));
    dir.run("reload").succeeds();
    assert_eq!([mbps(&switch, "c1"), mbps(&switch, "c2")], [5, 20]);
}

#[test]
fn what_is_wrong_or_cannot_be_saved_is_refused_and_changes_nothing() {
    let dir = isp("", "");
    let switch = Running::start(&dir, "");
    dir.run("set b rate=1mbit --keep").fails(2, &["state = "]);
    assert!(dir.run("set b delay=1ms --for 1h").succeeds().stderr.contains("a restart will end"));
    switch.stop();

    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    for (change, phrase) in [
        ("b rate=fast --keep", "rate"),
        ("b mtu=9000 --keep", "restart"),
        ("--node AP speed=1mbit --for 1h", "speed"),
        ("--node Tower download=1mbit --keep", "no node"),
        ("--subscriber c1 download=none --keep", "needs a maximum"),
        ("b rate=1mbit --for 0s", "above zero"),
    ] {
        dir.run(&format!("set {change}")).fails(2, &[phrase]);
    }
    std::fs::create_dir(dir.path("kept/overrides.json.new")).unwrap();
    dir.run("set b rate=1mbit --keep").fails(1, &["cannot save"]);
    assert_eq!(switch.json("show overrides --json"), json!([]));
    assert_eq!(rates(&switch), json!([null, 500, 20]));

    std::fs::remove_dir(dir.path("kept/overrides.json.new")).unwrap();
    dir.run("set b rate=2mbit --keep").succeeds();
    std::fs::remove_file(dir.path("kept/overrides.json")).unwrap();
    std::fs::create_dir(dir.path("kept/overrides.json.new")).unwrap();
    assert!(dir.run("set b rate=1mbit").succeeds().stderr.contains("cannot save"));
    assert_eq!(rates(&switch)[0], 1);
}

#[test]
fn a_start_sizes_its_buffers_by_the_files_so_an_override_can_neither_shrink_nor_swell_them() {
    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    let pool = switch.json("stats --json")["pool"]["size"].take();
    for change in ["b rate=10gbit delay=10s", "a limit_packets=100"] {
        dir.run(&format!("set {change} --keep")).succeeds();
    }
    switch.stop();
    let switch = Running::start(&dir, "");
    assert_eq!(switch.json("stats --json")["pool"]["size"], pool);
    assert_eq!(rates(&switch)[0], 10_000);
    assert_eq!(dir.run("unset a").succeeds().stderr.matches("\"a\"").count(), 0);
}

#[test]
fn a_set_that_an_override_hides_and_an_override_that_a_change_spoils_each_get_a_warning() {
    let dir = isp(STATE, "");
    let _switch = Running::start(&dir, "");
    dir.run("set b rate=50mbit profile=wifi --keep").succeeds();
    let warning = dir.run("set b loss=7%").succeeds().stderr;
    assert!(warning.contains("loss: an override of another key holds it"), "{warning}");

    dir.write("t.csv", "time_ms,rate_bps\n0,1000000\n100,2000000\n");
    dir.run("set a trace=t.csv --keep").succeeds();
    std::fs::remove_file(dir.path("t.csv")).unwrap();
    for expected in [true, false] {
        let warning = dir.run("set --node AP download=5mbit").succeeds().stderr;
        assert_eq!(warning.contains("no override of port \"a\""), expected, "{warning}");
    }
}

#[test]
fn format_1_is_read_and_a_damaged_file_is_put_aside() {
    let dir = isp(STATE, "");
    std::fs::create_dir(dir.path("kept")).unwrap();
    let saved = r#"{"format": 1, "overrides": [
        {"port": "b", "key": "rate", "value": "70mbit", "since_unix_s": 1e9, "until_unix_s": null},
        {"node": "AP", "key": "download", "value": "1mbit", "since_unix_s": 1e9, "until_unix_s": 1.1e9},
        {"port": "a", "key": "target", "value": "soon", "since_unix_s": 1e9, "until_unix_s": null},
        {"subscriber": "c1", "key": "download", "value": "5mbit", "since_unix_s": 1e9, "until_unix_s": 9e9}]}"#;
    dir.write("kept/overrides.json", saved);
    let switch = Running::start(&dir, "");
    assert_eq!(rates(&switch), json!([70, 500, 5]));
    assert!(switch.log().contains("port \"a\" has any effect"));
    switch.stop();

    dir.write("kept/overrides.json", &saved[..100]);
    let switch = Running::start(&dir, "");
    assert!(switch.log().contains("no override is in effect"));
    assert_eq!(dir.read("kept/overrides.json.unread"), &saved.as_bytes()[..100]);
}
