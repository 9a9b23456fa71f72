//! `[history]` and `show --since`, and the stream against InfluxDB itself.

use std::net::TcpListener;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::frames::*;
use crate::metrics::{http, tool};
use crate::running::*;
use crate::support::*;

/// It has all that the line protocol or a terminal could take for more than text.
const ODD: &str = "a b,c=d\\\"\u{1b}é";

/// Subscriber `c1` is flooded, and is held to the 4 Mbit/s of its node. `c2` is idle.
fn flooded_isp(history: &str) -> Dir {
    let dir = Dir::new(format!(
        "state = 'kept'\nstats.interval = '200ms'\n[history]\nstep = '1s'\n{history}\n\
         [[port]]\nname = 'a'\ndevice = 'net_pcap0,rx_pcap=in.pcap,infinite_rx=1'\n\
         [[port]]\nname = 'b'\ndevice = 'net_null1,no-rx=1'\ncatch_up = '100ms'\n\
         [subscribers]\nfile = 's.csv'\nnetwork = 'n.json'\ndownstream = 'b'\nupstream = 'a'\n"
    ));
    let odd = ODD.replace('"', "\"\"");
    dir.write(
        "s.csv",
        format!(
            "Circuit ID,Circuit Name,Parent Node,IPv4,Download Max Mbps,Upload Max Mbps\n\
             c1,\"{odd}\",AP,10.0.0.1,10,1\nc2,,AP,10.0.0.2,10,1\n"
        ),
    );
    dir.write("n.json", r#"{"AP": {"downloadBandwidthMbps": 4, "uploadBandwidthMbps": 4}}"#);
    dir.write("in.pcap", pcap(1, &spaced(1000, [ethernet(&datagram(&[10, 0, 0, 1], 0, 1000))])));
    dir
}

fn points(switch: &Running, subject: &str) -> Vec<Value> {
    let history = switch.json(&format!("show {subject} --since 1h --json"));
    history["points"].as_array().unwrap().clone()
}

fn await_points(switch: &Running, count: usize) -> Vec<Value> {
    eventually(|| Some(points(switch, "subscriber c1")).filter(|points| points.len() >= count))
}

#[track_caller]
fn assert_forwards(switch: &Running) {
    let sent = || switch.json("stats --json")["ports"]["b"]["tx_packets"].as_u64().unwrap();
    let before = sent();
    eventually(|| (sent() > before + 100).then_some(()));
}

#[test]
fn a_subscribers_past_adds_up_to_its_counters_names_its_limit_and_outlasts_a_restart() {
    let dir = flooded_isp("");
    let switch = Running::start(&dir, "");
    let whole = await_points(&switch, 4)[2]["download"].take();
    assert_eq!(whole["limited_by"], json!({ "kind": "node", "name": "AP" }), "{whole}");
    assert!((whole["bits_per_second"].as_f64().unwrap() / 4e6 - 1.0).abs() < 0.2, "{whole}");
    assert!(whole["dropped"].as_u64() > Some(0) && whole["mean_delay_us"]["c"].is_f64());
    let drawn = dir.run("show subscriber 10.0.0.1 --since 10min").succeeds().stdout;
    assert!(drawn.contains('█') && drawn.contains("download limited by"), "{drawn}");
    dir.run("show subscriber c9 --since 1h").fails(2, &["c9"]);
    dir.run("show subscriber c1 --since soon").fails(2, &["soon"]);
    let sent = switch.stop()["ports"]["b"]["tx_packets"].as_u64().unwrap();

    // Nothing comes now, and `c1` has left the list.
    let config = String::from_utf8(dir.read("c.toml")).unwrap();
    dir.write(
        "c.toml",
        config.replace("net_pcap0,rx_pcap=in.pcap,infinite_rx=1", "net_null0,no-rx=1"),
    );
    dir.write("s.csv", "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\nc2,10.0.0.2,10,1\n");
    let switch = Running::start(&dir, "");
    for (subject, direction) in
        [("subscriber c1", "download"), ("tree AP", "download"), ("ports b", "out")]
    {
        let forwarded = |point: &Value| point[direction]["forwarded"]["c"].as_u64().unwrap();
        let sum: u64 = points(&switch, subject).iter().map(forwarded).sum();
        // The last sample interval, of 100 packets, was cut short. Stored counts are rounded.
        assert!((sent - 200..=sent + sent / 500).contains(&sum), "{subject}: {sum} of {sent}");
    }
}

#[test]
fn a_damaged_file_or_one_out_of_reach_costs_history_and_no_forwarding() {
    let dir = flooded_isp("");
    std::fs::create_dir_all(dir.path("kept/history.sqlite")).unwrap();
    let switch = Running::start(&dir, "");
    eventually(|| switch.log().contains("cannot keep the history").then_some(()));
    assert_forwards(&switch);

    std::fs::remove_dir(dir.path("kept/history.sqlite")).unwrap();
    dir.write("kept/history.sqlite", "not a database ".repeat(1000));
    eventually(|| switch.log().contains("the history is kept again").then_some(()));
    assert!(
        switch.log().contains("is damaged") && dir.path("kept/history.sqlite.damaged").exists()
    );
    await_points(&switch, 2);
    assert_forwards(&switch);
}

#[test]
fn influxdb_takes_the_stream_once_it_is_up_and_any_name_stays_one_value() {
    let Some(mut influxd) = tool("influxd") else { return };
    let [address, backup] = [(); 2]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|listener| listener.local_addr().unwrap().to_string());
    let dir = flooded_isp(&format!("keep = false\nexport = 'http://{address}/write?db=isp'"));
    let switch = Running::start(&dir, "");
    eventually(|| switch.log().contains("cannot export the history").then_some(()));
    dir.run("show ports b --since 1h").fails(2, &["keeps no history"]);

    dir.write(
        "influx.toml",
        format!(
            "reporting-enabled = false\nreporting-disabled = true\nbind-address = '{backup}'\n[meta]\ndir = 'meta'\n\
             [data]\ndir = 'data'\nwal-dir = 'wal'\n[monitor]\nstore-enabled = false\n[http]\nbind-address = '{address}'\n"
        ),
    );
    influxd.args(["-config", "influx.toml"]).current_dir(dir.path(""));
    let _server = Background(influxd.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    let ask = |query: &str| {
        let query: String = query.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let (_, body) = http(&address, &format!("POST /query?db=isp&q={query}"))?;
        Some(
            serde_json::from_str::<Value>(&body).ok()?["results"][0]["series"][0]["values"].clone(),
        )
    };
    eventually(|| ask("CREATE DATABASE isp"));
    let row = |query: &str| eventually(|| Some(ask(query)?[2].clone()).filter(Value::is_array));

    let subscriber =
        row("SELECT bits_per_second, limited_by, id, \"name\", node FROM twolane_subscriber");
    assert!((subscriber[1].as_f64().unwrap() / 4e6 - 1.0).abs() < 0.2, "{subscriber}");
    assert_eq!(subscriber.as_array().unwrap()[2..], ["node AP", "c1", "a b,c=d%5C%22%1Bé", "AP"]);
    assert!(row("SELECT dropped FROM twolane_node WHERE node = 'AP'")[1].as_f64() > Some(0.0));
    assert!(row("SELECT c_forwarded FROM twolane_port WHERE port = 'b'")[1].as_f64() > Some(0.0));
    assert!(!dir.path("kept/history.sqlite").exists());
}

#[test]
fn the_new_keys_are_printed_as_they_were_read_and_no_set_may_spoil_a_floor() {
    let dir = flooded_isp("size = '5MB'\nexport = 'http://127.0.0.1:1/write'");
    let config = String::from_utf8(dir.read("c.toml")).unwrap();
    let floors = "mode = 'observe'\nunlisted = '3mbit'\n[[node]]\nname = 'AP'\nautorate = { min = '1mbit', rise = '9ms' }";
    dir.write("c.toml", config + floors);
    let printed = dir.run("check c.toml").succeeds().stdout;
    for value in ["\"observe\"", "\"3mbit\"", "\"1mbit\"", "\"9ms\"", "127.0.0.1:1/write"] {
        assert!(printed.contains(value), "{value} in {printed}");
    }
    dir.write("c.toml", &printed);
    assert_eq!(dir.run("check c.toml").succeeds().stdout, printed);

    let dir = Dir::new(format!("{WIRE}rate = '1gbit'\nautorate.min = '5mbit'"));
    let _switch = Running::start(&dir, "");
    dir.run("set b limit=10ms limit_packets=4").fails(2, &["at its floor"]);
}

#[test]
fn a_wrong_key_of_history_or_autorate_is_named_with_its_remedy() {
    let port = |keys: &str| format!("{WIRE}{keys}");
    for (config, phrases) in [
        (port("[history]\nstep = '7s'"), ["c.toml:9", "15 minutes"]),
        (port("[history]\nsize = '1kB'"), ["c.toml:9", "at least"]),
        (port("[history]\nexport = 'https://127.0.0.1/write'"), ["c.toml:9", "Telegraf"]),
        (port("[history]\nexport = 'http://u:p@127.0.0.1/'"), ["c.toml:9", "token_file"]),
        (
            port("[history]\nexport = 'http://127.0.0.1/'\ntoken_file = 't'"),
            ["c.toml:10", "cannot read"],
        ),
        (port("autorate = { min = '1mbit' }"), ["c.toml:8", "no `rate`"]),
        (port("rate = '1mbit'\nautorate = { min = '2mbit' }"), ["c.toml:9", "lower it"]),
        (port("rate = '9mbit'\nautorate = { rise = '5ms' }"), ["c.toml:9", "needs a floor"]),
        (port("[[node]]\nname = 'AP'\nautorate = { min = '1mbit' }"), ["c.toml:8", "no tree"]),
    ] {
        Dir::new(config).run("check c.toml").fails(2, &phrases);
    }
}
