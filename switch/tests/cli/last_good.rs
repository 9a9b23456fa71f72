//! `state`, `max_removed`, and what `reload` says of a list.

use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::running::*;
use crate::support::*;

const HEADER: &str = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
    Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment,sqm\n";
pub const TREE: &str = r#"{"Site": {"downloadBandwidthMbps": 900, "uploadBandwidthMbps": 800,
    "children": {"AP": {"downloadBandwidthMbps": 500, "uploadBandwidthMbps": 0.5}}}}"#;

fn row(n: u32, mbps: u32) -> String {
    let [high, low] = [n / 256, n % 256];
    format!(
        "c{n},Zoë {n},d{n},,AP,,10.0.{high}.{low},2001:db8:{n:x}::/56,0.25,0.1,{mbps},2.5,,cake/\n"
    )
}

pub fn list(numbers: impl Iterator<Item = u32>, mbps: u32) -> String {
    numbers.fold(HEADER.into(), |text, n| text + &row(n, mbps))
}

fn config(top: &str, keys: &str) -> String {
    format!(
        "{top}\nport = [{{ name = 'a', device = 'net_null0,no-rx=1' }}, {{ name = 'b', device = 'net_null1,no-rx=1' }}]\n\
         [subscribers]\nfile = 's.csv'\nnetwork = 'n.json'\ndownstream = 'b'\nupstream = 'a'\nbuffers = 1024\n{keys}"
    )
}

/// It has 30 subscribers at 20 Mbit/s.
pub fn isp(top: &str, keys: &str) -> Dir {
    let dir = Dir::new(config(top, keys));
    dir.write("s.csv", list(0..30, 20));
    dir.write("n.json", TREE);
    dir
}

fn count(switch: &Running) -> Value {
    switch.json("stats --json")["subscribers"]["count"].take()
}

pub fn mbps(switch: &Running, id: &str) -> u32 {
    let shown = switch.json(&format!("show subscriber {id} --json"));
    (shown["download"]["max_bps"].as_u64().unwrap() / 1_000_000) as u32
}

/// Checks that the switch runs on just this `list`, which it leaves in the file, and on `TREE`.
#[track_caller]
fn assert_runs_on(switch: &Running, list: &str) {
    switch.dir.write("s.csv", list);
    switch.dir.write("n.json", TREE);
    let tried = switch.json("reload --dry-run --json");
    let none = |count| json!({ "count": count, "added": 0, "removed": 0, "changed": 0 });
    let expected = json!([none(list.lines().count() - 1), none(2)]);
    assert_eq!(json!([tried["subscribers"], tried["nodes"]]), expected, "{}", switch.log());
}

#[test]
fn reload_counts_what_differs_and_a_dry_run_says_the_same_and_changes_nothing() {
    let dir = isp("", "sqm = true");
    let switch = Running::start(&dir, "");
    assert!(!switch.log().contains("WARN"), "{}", switch.log());
    // The order of the rows, and the place of a node, are no change.
    dir.write("s.csv", list((3..32).rev(), 20) + &row(2, 21));
    dir.write(
        "n.json",
        TREE.replace("500", "400").replace(
            "{\"Site\"",
            "{\"New\": {\"downloadBandwidthMbps\": 1, \"uploadBandwidthMbps\": 1}, \"Site\"",
        ),
    );
    let expected = |dry_run| {
        json!({ "warnings": [], "dry_run": dry_run,
            "subscribers": { "count": 30, "added": 2, "removed": 2, "changed": 1 },
            "nodes": { "count": 3, "added": 1, "removed": 0, "changed": 1 } })
    };
    assert_eq!(switch.json("reload --dry-run --json"), expected(true));
    let said = dir.run("reload --dry-run").succeeds().stdout;
    assert!(
        said.contains("subscribers: 2 added, 2 removed, 1 changed")
            && said.contains("Nothing has changed")
    );
    assert_eq!(mbps(&switch, "c2"), 20);
    assert_eq!(switch.json("stats --json")["changes"], json!({ "applied": 0, "refused": 0 }));

    assert_eq!(switch.json("reload --json"), expected(false));
    assert_eq!(mbps(&switch, "c2"), 21);
    eventually(|| switch.log().contains("nodes: 1 added, 0 removed, 1 changed").then_some(()));
}

#[test]
fn a_list_that_removes_more_than_max_removed_is_refused_unless_forced() {
    let dir = isp("", "max_removed = '10%'");
    let switch = Running::start(&dir, "");
    dir.write("s.csv", list(0..26, 20));
    for command in ["reload", "reload --dry-run"] {
        dir.run(command).fails(2, &["s.csv", "removes 4 of 30", "10%", "--force"]);
    }
    switch.signal(Signal::HUP);
    eventually(|| (switch.log().matches("removes 4 of 30").count() == 2).then_some(()));
    dir.run("reload --dry-run --force").succeeds();
    assert_eq!(count(&switch), 30);

    dir.write("s.csv", list(0..27, 20));
    dir.run("reload").succeeds();
    dir.write("s.csv", list(0..1, 20));
    dir.run("reload --force").succeeds();
    assert_eq!(count(&switch), 1);
}

#[test]
fn bad_missing_or_cut_files_start_the_last_good_list_and_tree_loudly_until_a_reload() {
    let dir = isp("state = 'kept'", "max_removed = '10%'\nsqm = true");
    let first = Running::start(&dir, "");
    dir.write("s.csv", list(0..30, 25));
    dir.run("reload").succeeds();
    // This is no part of the list.
    dir.run("set --subscriber c1 download=1mbit").succeeds();
    first.stop();

    let whole = list(0..30, 25);
    for (list, tree, fault) in [
        (None, TREE, "cannot read it"),
        (Some(whole.replace("10.0.0.7,", "10.0.0.777,")), TREE, "10.0.0.777"),
        (Some(whole.clone()), &TREE[..40], "n.json"),
        (Some(list(0..3, 30)), TREE, "removes 27 of 30"),
        (Some(list(0..29, 30)), TREE, "may be cut short"),
    ] {
        let _ = std::fs::remove_file(dir.path("s.csv"));
        if let Some(list) = &list {
            dir.write("s.csv", list);
        }
        dir.write("n.json", tree);
        let switch = Running::start(&dir, "--metrics 127.0.0.1:0");
        assert!(switch.log().contains(fault) && switch.log().contains("last good list of 30"));
        assert!(dir.run("stats").succeeds().stdout.contains(fault));
        assert!(switch.metrics().contains("\ntwolane_subscriber_list_fallback 1\n"));

        assert_runs_on(&switch, &whole);
        dir.run("reload").succeeds();
        assert_eq!(switch.stop()["subscribers"]["fallback"], Value::Null);
    }
    dir.write("s.csv", "");
    dir.run("check c.toml").fails(2, &["s.csv"]);
}

#[test]
fn a_bad_row_keeps_its_last_good_plan_across_a_restart() {
    let dir = isp("state = 'kept'", "on_error = 'skip'");
    Running::start(&dir, "").stop();
    dir.write("s.csv", list(0..30, 25).replace(&row(5, 25), &row(5, 25).replace(",25,", ",fast,")));
    for _ in 0..2 {
        let switch = Running::start(&dir, "");
        assert_eq!([mbps(&switch, "c5"), mbps(&switch, "c6")], [20, 25]);
        switch.stop();
    }
    // That row does not pass for the last one.
    dir.write("s.csv", list(0..29, 25));
    assert_eq!(count(&Running::start(&dir, "")), 30);
}

#[test]
fn a_last_good_list_that_does_not_suit_the_config_stops_no_start_that_the_files_allow() {
    let dir = isp("state = 'kept'", "");
    dir.write("s.csv", list(0..29, 20) + &row(29, 400));
    Running::start(&dir, "").stop();
    // At 400 Mbit/s, the target's delay would not fit into this buffer.
    dir.write(
        "c.toml",
        config("state = 'kept'", "").replace("name = 'b'", "name = 'b', queue.limit = '300kB'"),
    );
    dir.run("check c.toml").fails(2, &["c29"]);
    dir.write("s.csv", list(0..29, 20));
    assert_eq!(count(&Running::start(&dir, "")), 29);
}

#[test]
fn a_damaged_or_unwritable_state_costs_no_forwarding_and_format_1_is_read() {
    let dir = isp("state = 'kept'", "");
    std::fs::create_dir(dir.path("kept")).unwrap();
    for (saved, warning) in [("{\"format\": 1, \"subs", "damaged"), ("{\"format\": 2}", "format 2")]
    {
        dir.write("kept/subscribers.json", saved);
        let switch = Running::start(&dir, "");
        assert!(switch.log().contains(warning), "{}", switch.log());
        assert_eq!(dir.json("kept/subscribers.json")["format"], 1);
    }

    std::fs::create_dir(dir.path("kept/subscribers.json.new")).unwrap();
    let switch = Running::start(&dir, "");
    dir.write("s.csv", list(0..30, 25));
    assert!(dir.run("reload").succeeds().stderr.contains("cannot save the list"));
    assert_eq!(mbps(&switch, "c1"), 25);
    switch.stop();

    dir.write("s.csv", "");
    dir.write(
        "kept/subscribers.json",
        r#"{"format": 1, "last_id": "x", "subscribers": [{"id": "x", "name": "", "parent": "N",
            "prefixes": [["10.0.0.0", 8]], "min": [null, 1000], "max": [7000000, 2000000],
            "queues": [{"aqm": "fq-codel", "hosts": "destination"}, null]}],
            "nodes": [{"name": "N", "parent": null, "min": [null, null], "max": [9000000, null], "is_virtual": false}]}"#,
    );
    assert_eq!(mbps(&Running::start(&dir, ""), "x"), 7);

    dir.write("c.toml", config("state = 's.csv'", ""));
    dir.run("check c.toml").fails(2, &["c.toml:1", "no folder"]);
}

/// Billing writes each list in place, a piece at a time, with plans one higher than the last. It then reloads,
/// an operator keeps a change, and a hook renames a subscriber.
/// `TWOLANE_KILLS` asks for more kills.
#[test]
fn a_start_after_a_kill_at_any_moment_has_one_whole_list_and_every_change_that_was_acknowledged() {
    const COUNT: u32 = 400;
    let kills = std::env::var("TWOLANE_KILLS").map_or(12, |count| count.parse().unwrap());
    let top = "state = 'kept'\nhistory.step = '1s'\nstats.interval = '10ms'";
    let dir = isp(top, "max_removed = '10%'\non_error = 'skip'");
    // An idle port would have no history to write.
    let config = String::from_utf8(dir.read("c.toml")).unwrap();
    dir.write("c.toml", config.replace("net_null1,no-rx=1", "net_null1"));
    dir.write("s.csv", list(0..COUNT, 20));
    let [acknowledged, written] = [20, 20].map(AtomicU32::new);
    let [kept, renamed] = [0, 0].map(AtomicU32::new);
    let mut stored = 0;
    let mut fallbacks = 0;
    for kill in 0..kills {
        let switch = Running::start(&dir, "");
        fallbacks += u64::from(switch.log().contains("last good list"));
        let plan = mbps(&switch, "c0");
        assert!((acknowledged.load(SeqCst)..=written.load(SeqCst)).contains(&plan), "kill {kill}");
        assert_runs_on(&switch, &list(0..COUNT, plan));
        let delay = switch.json("show config --json")["ports"]["b"]["delay_us"].as_f64().unwrap();
        assert!(delay >= kept.load(SeqCst).into(), "kill {kill}");
        let name = switch.json("show subscriber c1 --json")["name"].take();
        assert!(name.as_str().unwrap().parse().unwrap_or(0) >= renamed.load(SeqCst), "kill {kill}");
        let points =
            || switch.json("show ports a --since 1h --json")["points"].as_array().unwrap().len();
        if kill == 0 {
            eventually(|| (points() > 1).then_some(()));
        }
        // The step that was under way is lost with each kill.
        assert!(points() + 1 >= stored, "kill {kill}");
        stored = points();
        assert!(!switch.log().contains("history"), "{}", switch.log());

        let is_dead = AtomicBool::new(false);
        let mut line = switch.connect();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                loop {
                    let mbps = written.load(SeqCst) + 1;
                    let text = list(0..COUNT, mbps);
                    let mut file = std::fs::File::create(dir.path("s.csv")).unwrap();
                    // Some cuts fall between two rows, and some within one.
                    let rows: Vec<&str> = text.split_inclusive('\n').collect();
                    for piece in rows.chunks(20).map(<[_]>::concat) {
                        for half in piece.as_bytes().chunks(piece.len() - 30) {
                            if is_dead.load(SeqCst) {
                                return;
                            }
                            file.write_all(half).unwrap();
                            std::thread::sleep(Duration::from_micros(100));
                        }
                    }
                    written.store(mbps, SeqCst);
                    let values = json!({ "delay": format!("{mbps}us") });
                    let keep =
                        json!({ "command": "set", "port": "b", "values": values, "keep": true });
                    let rename = json!({ "command": "subscriber", "op": "change", "id": "c1", "values": { "name": mbps.to_string() } });
                    let reload = json!({ "command": "reload" });
                    for (request, done) in [(reload, &acknowledged), (keep, &kept), (rename, &renamed)] {
                        let _ = writeln!(line.0.get_mut(), "{request}");
                        let mut reply = String::new();
                        let _ = std::io::BufRead::read_line(&mut line.0, &mut reply);
                        if !reply.ends_with('\n') {
                            return;
                        }
                        assert!(reply.contains("\"ok\":true"), "{reply}");
                        done.store(mbps, SeqCst);
                    }
                }
            });
            std::thread::sleep(Duration::from_micros(kill * 61_803 % 100_000));
            switch.signal(Signal::KILL);
            is_dead.store(true, SeqCst);
        });
    }
    println!("{fallbacks} of {kills} starts were from the last good list");
    println!("{stored} periods of history");
    assert!(fallbacks > 0 && renamed.load(SeqCst) > 20 && stored > 1);
}
