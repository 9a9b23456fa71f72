//! The keys of a LAG, and its members in `replay`.

use serde_json::json;

use crate::support::*;

const MEMBERS: &str = "downstream = ['lan0', 'lan1']\nupstream = ['wan0', 'wan1']";

/// `top` comes first. The subscriber 30.31.32.33, to which each `record` goes, has 10 Mbit/s.
fn lag(top: &str, members: &str) -> Dir {
    let mut config = format!("{top}\n");
    for (n, name) in ["wan0", "lan0", "wan1", "lan1"].into_iter().enumerate() {
        config += &format!("[[port]]\nname = '{name}'\ndevice = 'net_null{n}'\nrate = '1gbit'\n");
    }
    let dir = Dir::new(format!("{config}[subscribers]\nfile = 's.csv'\n{members}\n"));
    dir.write("s.csv", "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n1,30.31.32.33,10,10\n");
    dir
}

#[test]
fn what_cannot_be_a_lag_is_refused_with_its_place_and_remedy() {
    for (top, members, phrases) in [
        ("", "downstream = ['lan0', 'lan1']\nupstream = 'wan0'", ["c.toml:21", "name both ports"]),
        (
            "",
            "downstream = ['lan0', 'lan1']\nupstream = ['wan1', 'wan0']",
            ["c.toml:21", "one order"],
        ),
        ("", "downstream = ['lan0', 'lan0']\nupstream = ['wan0', 'wan0']", ["c.toml:20", "twice"]),
        (
            "",
            "downstream = ['lan0', 'lan2']\nupstream = ['wan0', 'wan1']",
            ["c.toml:20", "no port"],
        ),
        ("", "downstream = []\nupstream = []", ["c.toml:20", "up to 8"]),
        ("forwarding = 'bridge'", MEMBERS, ["c.toml:20", "forwarding = \"wire\""]),
    ] {
        lag(top, members).run("check c.toml").fails(2, &phrases);
    }
}

#[test]
fn check_warns_of_what_a_lag_needs_and_prints_a_config_that_means_the_same() {
    let warnings = lag("", MEMBERS).run("check c.toml").succeeds().stderr;
    assert!(
        warnings.contains("`propagate_link = true`") && warnings.contains("`control_lane = true`")
    );

    let dir = lag("propagate_link = true\ncontrol_lane = true", MEMBERS);
    let checked = dir.run("check c.toml").succeeds();
    assert!(!checked.stderr.contains("LAG"), "{}", checked.stderr);
    assert!(checked.stdout.contains("downstream = [\"lan0\", \"lan1\"]"), "{}", checked.stdout);
    dir.write("c.toml", &checked.stdout);
    let again = dir.run("check c.toml").succeeds();
    assert!(
        !again.stderr.contains("LAG") && again.stdout.contains("upstream = [\"wan0\", \"wan1\"]")
    );
}

#[test]
fn replay_holds_both_members_to_one_plan_and_counts_a_subscriber_and_a_stranger_once() {
    let dir = lag("", MEMBERS);
    // Each counts as 1,250 bytes, which is a millisecond of the plan.
    let mut burst: Vec<Record> = (0..10).map(|n| record(EPOCH, 0, 1226, n)).collect();
    let mut to_stranger = record(EPOCH, 0, 100, 10);
    to_stranger.bytes[33] = 34;
    burst.push(to_stranger);
    dir.write("in.pcap", pcap(1, &burst));
    for workers in [1, 3] {
        dir.run(&format!(
            "replay c.toml --in wan0=in.pcap wan1=in.pcap --out lan0=0.pcap lan1=1.pcap --stats s.json --workers {workers}"
        ))
        .succeeds();
        let [one, other] = ["0.pcap", "1.pcap"].map(|name| parse_pcap(&dir.read(name)));
        assert_eq!([one.len(), other.len()], [11, 11]);
        let mut times: Vec<u64> = one.iter().chain(&other).map(|record| record.time).collect();
        times.sort_unstable();
        // The timers have a grain of 2 µs.
        assert!((times[21] - times[11]).abs_diff(10_000_000) < 2048, "{times:?}");

        let stats = dir.json("s.json");
        assert_accounted(&stats);
        let subscribers = &stats["subscribers"];
        let download = &subscribers["download"];
        let bits = download["busiest"][0]["bits_per_second"].as_f64().unwrap()
            * stats["elapsed_s"].as_f64().unwrap();
        assert_eq!(json!([download["active"], (bits / 8.0).round()]), json!([1, 20.0 * 1226.0]));
        let strangers = &subscribers["unlisted"]["download"];
        assert_eq!(
            json!([strangers["packets"], strangers["busiest"][0]["packets"]]),
            json!([2, 2])
        );
    }
}
