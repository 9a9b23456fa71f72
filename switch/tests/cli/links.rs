//! `[port.link]` as a user writes it, and changes it on a running switch.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::frames::*;
use crate::running::*;
use crate::support::*;

fn with_link(keys: &str) -> Dir {
    Dir::new(format!("{WIRE}[port.link]\n{keys}\n"))
}

fn shown(dir: &Dir) -> Value {
    let check: Value =
        serde_json::from_str(&dir.run("check c.toml --json").succeeds().stdout).unwrap();
    check["ports"]["b"].clone()
}

/// So many frames of 1,476 bytes, which are 1,500 on the wire, so many ns apart.
fn stream(gap: u64, count: usize) -> Vec<Record> {
    spaced(gap, vec![ethernet(&datagram(&[192, 0, 2, 1], 0, 1462)); count])
}

/// When each of a burst leaves through `trace`, in microseconds.
fn departures(trace: impl AsRef<[u8]>) -> Vec<u64> {
    let dir = with_link("trace = 't'\n[port.queue]\naqm = 'fifo'");
    dir.write("t", trace);
    dir.replay(&stream(0, 30)).iter().map(|record| (record.time - EPOCH) / 1000).collect()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn a_mahimahi_trace_reads_alike_however_it_was_saved() {
    let clean = departures("1\n1\n4\n10\n");
    assert_eq!(clean[..6], [1000, 1000, 4000, 10_000, 11_000, 11_000]);
    let texts =
        ["\u{feff}1\r\n1\r\n4\r\n10", "time_ms\n1\n\n 1\n4\n10\n\n", "1;\n1;\n;\n4;\n10;\n"];
    let files = texts
        .map(Vec::from)
        .into_iter()
        .chain([gzip("1\n1\n4\n10\n"), utf16("1\r\n1\r\n4\r\n10\r\n")]);
    for file in files {
        assert_eq!(departures(&file), clean, "{:?}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn a_trace_of_rates_reads_alike_however_it_was_saved() {
    let clean = departures("time_ms,rate_mbps\n0,12\n5,0\n20,1.5\n");
    assert_eq!((clean[1], clean[29] - clean[28]), (1000, 8000));
    assert!(!clean.iter().any(|micros| (5001..20_000).contains(micros)));
    for text in [
        "\u{feff}Time (s);Rate (Mbit/s)\r\n0;12\r\n0,005;0\r\n;\r\n0,02;1,5",
        "0ms,12mbit\n5ms,0\n20ms,1500kbit\n",
        "\"rate_kbps\",\"time_us\"\n12000,0\n0,5000\n1500,20000\n",
        "Drive test\ntime_ms\trate_bps\trtt_ms\n0\t1.2e7\t30\n5\t0\t31\n20\t1500000\t29\n",
    ] {
        assert_eq!(departures(text), clean, "{text}");
        assert_eq!(departures(gzip(text)), clean, "{text}");
    }
}

#[test]
fn a_bad_trace_is_refused_with_its_line() {
    let too_long = "1\n".repeat(pipelines::RateTrace::MAX_POINTS + 1);
    let dir = with_link("trace = 't'");
    for (trace, phrases) in [
        ("1\n5\n\n4\n", ["t:4:", "goes back in time"]),
        ("time_s,rate_mbps\n0,5\n2,5\n1,5\n", ["t:4:", "goes back in time"]),
        ("", ["t:1:", "no times"]),
        ("0,12\n5,3\n", ["t:1:", "has no unit"]),
        ("time_ms,rate_mbps\n0,\n500,\n", ["t:2:", "needs a time and a rate"]),
        ("time_s,rate_mbps\nNaN,50\n5,20\n", ["t:2:", "a rate but no time"]),
        ("n/a,50mbit\n5s,20mbit\n", ["t:1:", "a rate but no time"]),
        ("1\n2.5\n", ["t:2:", "whole number of milliseconds"]),
        ("time_s,up_mbps,down_mbps\n0,1,2\n", ["t:1:", "keep one"]),
        (&too_long, ["lines; shorten it", "t:4"]),
    ] {
        dir.write("t", trace);
        dir.run("check c.toml").fails(2, &phrases);
    }
}

#[test]
fn a_bad_key_is_refused_with_its_place_and_remedy() {
    for (keys, remedy) in [
        ("loss = 1", "write \"1%\" or \"100%\""),
        ("loss_burst = 3", "it needs a `loss`"),
        ("profile = 'wify'", "wifi"),
        ("pause = { every = '1s', for = '2s' }\nrate = '1mbit'", "below the period"),
        ("trace = 'nowhere'", "nowhere"),
    ] {
        with_link(keys).run("check c.toml").fails(2, &["c.toml:9", remedy]);
    }
}

#[test]
fn docsis_gives_the_queue_its_defaults_and_own_keys_win() {
    let port = shown(&with_link("profile = 'docsis'\nslot = '1ms'\n[port.queue]\ntarget = '12ms'"));
    let seen =
        ["/rate_bps", "/link/slot_us", "/queue/target_us", "/queue/qprot", "/queue/slot_aware"]
            .map(|path| port.pointer(path).cloned().unwrap_or_default());
    assert_eq!(
        seen,
        [json!(100_000_000), json!(1000.0), json!(12_000.0), json!(true), json!(true)]
    );
}

#[test]
fn netem_in_a_script_does_what_the_key_does() {
    let line = "delay 20ms 5ms loss 10% duplicate 5%";
    let as_key = with_link(&format!("netem = '{line}'"));
    let script = format!(
        "tc qdisc add dev b root handle 1: netem {line}\ntc qdisc add dev b parent 1: dualpi2"
    );
    let in_script = Dir::new(format!("{WIRE}[port.queue]\ntc = '''{script}'''\n"));
    let out = as_key.replay(&stream(1_000_000, 2000));
    assert!((1800..1980).contains(&out.len()), "{}", out.len());
    assert!(out == in_script.replay(&stream(1_000_000, 2000)));
    assert_accounted(&as_key.json("s.json"));
}

#[test]
fn replay_follows_events_and_records_them() {
    let events =
        "[[event]]\nat = '1s'\nrate = 0\n[[event]]\nat = '1.1s'\nrate = '6mbit'\ndelay = '30ms'";
    let dir = Dir::new(format!("{WIRE}rate = '24mbit'\n{events}\n"));
    dir.write("in.pcap", pcap(1, &stream(4_000_000, 500)));
    dir.run("replay c.toml --in a=in.pcap --out b=out.pcap --record r.json --csv r.csv").succeeds();
    let out = parse_pcap(&dir.read("out.pcap"));
    assert!(!out.iter().any(|record| (1001..1130).contains(&((record.time - EPOCH) / 1_000_000))));

    let record = dir.json("r.json");
    let intervals = &record["intervals"];
    let rates = [5, 10, 15].map(|n| intervals[n]["link_rate_bps"].as_f64().unwrap().round());
    assert_eq!(rates, [24e6, 0.0, 6e6]);
    assert!(intervals[10]["changes"][0].as_str().unwrap().contains("rate=0"), "{}", intervals[10]);
    assert_eq!(intervals[5]["flows"][0]["forwarded"], 25);
    assert_eq!(record["flows"][0]["forwarded"], out.len());
    let rows = String::from_utf8(dir.read("r.csv")).unwrap();
    assert_eq!(rows.lines().count(), 1 + intervals.as_array().unwrap().len());
}

#[test]
fn a_running_switch_names_its_impairments_and_takes_new_ones() {
    let dir = Dir::new(flooded("\"b\"", "[port.link]\nloss = '2%'\n"));
    let switch = Running::start(&dir, "");
    assert!(switch.log().contains("loss"), "{}", switch.log());
    let port = || switch.json("stats --json")["ports"]["b"].take();
    eventually(|| (port()["drops"]["link_loss"].as_u64() > Some(0)).then_some(()));

    dir.run("set b loss=10% loss_burst=4 delay=20ms jitter=2ms slot=4ms").succeeds();
    eventually(|| (port()["drops"]["link_burst_loss"].as_u64() > Some(0)).then_some(()));

    dir.run("set b rate=0").succeeds();
    let sent = || port()["tx_packets"].as_u64().unwrap();
    let stopped_at = eventually(|| {
        let before = sent();
        std::thread::sleep(std::time::Duration::from_millis(200));
        (sent() == before).then_some(before)
    });
    dir.run("reload").succeeds();
    eventually(|| (sent() > stopped_at + 100).then_some(()));
    assert_accounted(&switch.stop());
}

#[test]
fn a_link_flag_wins_over_the_config_and_outlives_a_reload() {
    let dir = Dir::new(flooded("\"b\"", "delay = '5ms'\n"));
    let switch = Running::start(&dir, "--link lte");
    dir.run("reload").succeeds();
    let ports = switch.json("show config --json")["ports"].take();
    let seen = [&ports["b"]["rate_bps"], &ports["b"]["delay_us"], &ports["a"]["delay_us"]];
    assert_eq!(seen, [&json!(50_000_000), &json!(20_000.0), &json!(20_000.0)]);
    Dir::new(WIRE).run("run c.toml --link wifi").fails(2, &["--link", "has a `rate`"]);
}

#[test]
fn record_writes_a_running_ports_flows_with_its_events() {
    let events = "[[event]]\nat = '3s'\nport = 'b'\nrate = '5mbit'\n";
    let dir = Dir::new(flooded("\"b\"", events));
    let switch = Running::start(&dir, "");
    let record = switch.json("record b --duration 4s --json --csv r.csv --report r.html");
    let intervals = record["intervals"].as_array().unwrap();
    assert!(intervals[0]["time_unix_s"].as_f64().unwrap() > 1.7e9);
    assert!(
        intervals.iter().any(|interval| interval["changes"].to_string().contains("rate=5mbit"))
    );
    let last_rate = intervals[intervals.len() - 2]["link_rate_bps"].as_f64().unwrap();
    assert!((last_rate / 5e6 - 1.0).abs() < 0.01, "{last_rate}");
    let forwarded = |flow: &Value| flow["forwarded"].as_u64().unwrap_or(0);
    let sum: u64 = intervals.iter().map(|interval| forwarded(&interval["flows"][0])).sum();
    assert!(sum > 1000 && sum == forwarded(&record["flows"][0]));
    assert!(dir.read("r.csv").starts_with(b"time_s,time_unix_s,"));
    assert!(String::from_utf8(dir.read("r.html")).unwrap().contains("<svg"));
    dir.run("record c").fails(2, &["\"c\""]);
}
