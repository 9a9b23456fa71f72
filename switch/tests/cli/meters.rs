//! Meters in the config: their colours beside DPDK's, their statistics, and their faults.

use std::process::Command;

use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, TestRng};
use serde_json::{Value, json};

use crate::frames::*;
use crate::running::*;
use crate::support::*;

/// Every packet passes a meter with these `keys`, the first of which is on line 13.
fn metered(keys: &str) -> Dir {
    Dir::new(format!(
        "{WIRE}[[table]]\nname = 't'\ndefault = {{ meter = 'm' }}\n[[meter]]\nname = 'm'\n{keys}\n"
    ))
}

/// Spells of 50 packets of any size, which offer from an eighth to eight times so many bytes a second.
/// One spell in ten follows a silence.
fn spells(bytes_per_second: u64, seed: u8) -> Vec<Record> {
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
    let mean_gap = 800 * 1_000_000_000 / bytes_per_second;
    let mut time = EPOCH;
    let mut records = Vec::new();
    for spell in 0..100 {
        let gap = (mean_gap << random.random_range(0..7)) / 8;
        for _ in 0..50 {
            let wire_len = random.random_range(60..=1514);
            records.push(Record { wire_len, ..record(time, 0, 60, 0) });
            time += random.random_range(0..=2 * gap);
        }
        time += if spell % 10 == 9 { 200 * mean_gap } else { 0 };
    }
    records
}

#[test]
fn each_packet_gets_the_colour_that_dpdks_rte_meter_gives_it() {
    let tools = Dir::new("");
    let reference = tools.path("rte_meter").display().to_string();
    let shell = |command: String| {
        let output = Command::new("sh").args(["-c", &command]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    shell(format!(
        "cc -rdynamic $(pkg-config --cflags libdpdk) -o {reference} tests/cli/rte_meter.c -lrte_meter"
    ));

    // Our keys, its arguments, and the bytes a second around which the load varies.
    let cases = [
        ("rate = '8kbit'\nburst = '2000B'\nexcess_burst = '3000B'", "1000 2000 0 3000", 1000),
        ("rate = '10mbit'\nburst = '15000B'", "1250000 15000 0 0", 1_250_000),
        (
            "rate = '10mbit'\nburst = '1514B'\nexcess_burst = '50000B'",
            "1250000 1514 0 50000",
            1_250_000,
        ),
        (
            "rate = '40gbit'\nburst = '9000B'\nexcess_burst = '1000B'",
            "5000000000 9000 0 1000",
            5_000_000_000,
        ),
        (
            "rate = '2mbit'\nburst = '6000B'\npeak_rate = '5mbit'\npeak_burst = '3000B'",
            "250000 6000 625000 3000",
            400_000,
        ),
        (
            "rate = '1gbit'\nburst = '4000B'\npeak_rate = '2gbit'\npeak_burst = '20000B'",
            "125000000 4000 250000000 20000",
            200_000_000,
        ),
        ("rate = '500pps'\nburst = 5\nexcess_burst = 20", "500 5 0 20", 400_000),
        (
            "rate = '500pps'\nburst = 8\npeak_rate = '800pps'\npeak_burst = 3",
            "500 8 800 3",
            400_000,
        ),
    ];
    for (seed, (keys, arguments, load)) in (0..).zip(cases) {
        let dir = metered(keys);
        let records = spells(load, seed);
        dir.write("in.pcap", pcap(1, &records));
        let trace = dir.run("trace c.toml --in a=in.pcap --json").succeeds().stdout;
        let colour = |line: &str| {
            let packet: Value = serde_json::from_str(line).unwrap();
            packet["tables"][0]["colour"].as_str().unwrap().to_owned()
        };
        let ours: Vec<String> = trace.lines().map(colour).collect();

        let tokens = |record: &Record| if keys.contains("pps") { 1 } else { record.wire_len };
        let line = |record: &Record| format!("{} {}\n", record.time - EPOCH, tokens(record));
        dir.write("packets", records.iter().map(line).collect::<String>());
        let theirs = shell(format!("{reference} {arguments} < {}", dir.path("packets").display()));
        assert_eq!(ours.len(), theirs.lines().count());
        let first_difference =
            ours.iter().zip(theirs.lines()).position(|(ours, theirs)| ours != theirs);
        assert_eq!(first_difference, None, "{keys}");

        let count = |colour: &str| ours.iter().filter(|own| *own == colour).count();
        assert!(count("green") > 100 && count("red") > 100, "{keys}");
        assert_eq!(count("yellow") > 20, !arguments.ends_with(" 0 0"), "{keys}");
    }
}

#[test]
fn each_colour_has_its_action_and_its_counters_and_what_check_prints_means_the_same() {
    let dir = metered(
        "rate = '1pps'\nburst = 2\nexcess_burst = 3\nper = 'dst_ip'\n\
         green = { queue = 'l' }\nyellow = { set_dscp = 'le' }",
    );
    let packets = spaced(1000, vec![ethernet(&datagram(&SUBSCRIBER_V4, 2, 86)); 9]);
    for _ in 0..2 {
        let classes: Vec<u8> = dir.replay(&packets).iter().map(|packet| packet.bytes[15]).collect();
        assert_eq!(classes, [2, 2, 6, 6, 6]);
        let stats = dir.json("s.json");
        let counts = |packets: u64| json!({ "packets": packets, "bytes": 100 * packets });
        assert_eq!(
            stats["meters"]["m"],
            json!({ "green": counts(2), "yellow": counts(3), "red": counts(4), "overflowed": 0 })
        );
        assert_eq!(stats["ports"]["a"]["drops"]["meter"], 4);
        assert_eq!(stats["ports"]["b"]["queues"]["l"]["forwarded"], 2);
        assert_accounted(&stats);
        dir.write("c.toml", dir.run("check c.toml").succeeds().stdout);
    }
}

#[test]
fn a_running_switch_holds_a_meters_rate_and_counts_on_through_a_reload() {
    let meter = "[[table]]\nname = 't'\ndefault = { meter = 'a\"b' }\n[[meter]]\nname = 'a\"b'\nrate = '500pps'\n";
    let dir = Dir::new(flooded("'b'", meter));
    let switch = Running::start(&dir, "--metrics 127.0.0.1:0");
    let green = |stats: &Value| stats["meters"]["a\"b"]["green"]["packets"].as_u64().unwrap();
    let before =
        eventually(|| Some(green(&switch.json("stats --json"))).filter(|&count| count > 200));
    dir.run("reload").succeeds();
    assert!(green(&switch.json("stats --json")) >= before);
    assert!(
        switch.metrics().contains("twolane_meter_packets_total{meter=\"a\\\"b\",colour=\"red\"} ")
    );
    let stats = switch.stop();
    assert!(
        green(&stats) as f64 <= 11.0 + 500.0 * stats["elapsed_s"].as_f64().unwrap(),
        "{stats:#}"
    );
    assert_accounted(&stats);
}

#[test]
fn a_wrong_meter_is_refused_with_its_line_and_remedy() {
    for (keys, place, remedy) in [
        ("", "meter", "rate"),
        ("rate = '0mbit'", "c.toml:13: meter.rate", "let the rule drop"),
        ("rate = 'fast'", "c.toml:13: meter.rate", "500pps"),
        ("rate = '9pps'\nburst = '3kB'", "c.toml:14: meter.burst", "write it like 20"),
        ("rate = '9pps'\npeak_rate = '1mbit'", "c.toml:14: meter.peak_rate", "both in packets"),
        ("rate = '9pps'\npeak_rate = '8pps'", "c.toml:14: meter.peak_rate", "raise it"),
        ("rate = '9pps'\npeak_burst = 3", "c.toml:14: meter.peak_burst", "excess_burst"),
        ("rate = '9pps'\nper = 'source'", "c.toml:14: meter.per", "src_ip"),
        ("rate = '9pps'\nper = 'subscriber'", "c.toml", "subscribers"),
        ("rate = '9pps'\nper = 'src_ip'\nsize = 9000000", "c.toml:15: meter.size", "4194304"),
        (
            "rate = '9pps'\nred = { forward = 'a' }",
            "c.toml:14: meter.red",
            "put the rest in the rule",
        ),
        ("rate = '9pps'\nred = { class = 'x' }", "c.toml:14: meter.red.class", "class"),
        ("rate = '9pps'\n[[meter]]\nname = 'm'", "c.toml:15: meter.name", "already taken"),
    ] {
        metered(keys).run("check c.toml").fails(2, &[place, remedy]);
    }
    let warnings = metered("rate = '1mbit'\nburst = '1000B'\nyellow = 'drop'").run("check c.toml");
    warnings.fails(0, &["never green", "no packet can be yellow"]);
}
