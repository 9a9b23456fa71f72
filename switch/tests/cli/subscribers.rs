//! `ShapedDevices.csv` as people save it, and subscribers in `replay`, `trace` and a running switch.

use std::io::{Read, Write};

use serde_json::{Value, json};

use crate::running::*;
use crate::support::*;

pub const TABLE: &str = "[subscribers]\nfile = \"s.csv\"\ndownstream = \"b\"\nupstream = \"a\"\n";
const SHORT: &str = "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n";
/// LibreQoS's header, with columns that its older files lack.
const LONG: &str = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,Parent Node ID,Anchor Node ID,MAC,\
                    IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment,sqm\n";
const ROWS: &str = "7,Café #1,1,Router,AP,,,,\"192.0.2.1, 192.0.2.77/26\",2001:db8::/56,2.5,0.25,1000,20,,\n\
                    8,,2,,,,,,192.0.2.0/24,,,0,1.544,1,,\n\
                    7,Café #1,3,Till,AP,,,,192.0.2.1,2001:db8:1::1,,,,,,\n";

fn with_list(list: impl AsRef<[u8]>) -> Dir {
    let dir = Dir::new(format!("{WIRE}{TABLE}"));
    dir.write("s.csv", list);
    dir
}

fn checked(list: impl AsRef<[u8]>) -> Value {
    serde_json::from_str(&with_list(list).run("check c.toml --json").succeeds().stdout).unwrap()
}

#[test]
fn a_list_reads_the_same_however_it_was_saved() {
    let plan = |min, max| json!({ "min_bps": min, "max_bps": max });
    let expected = json!([
        {
            "id": "7", "name": "Café #1", "addresses": ["192.0.2.1/32", "192.0.2.64/26", "2001:db8::/56", "2001:db8:1::1/128"],
            "download": plan(2_500_000, 1_000_000_000), "upload": plan(250_000, 20_000_000),
        },
        { "id": "8", "name": "", "addresses": ["192.0.2.0/24"], "download": plan(0, 1_544_000), "upload": plan(0, 1_000_000) },
    ]);
    let clean = format!("{LONG}{ROWS}");
    let german = clean
        .replace(',', ";")
        .replace("1; 192", "1, 192")
        .replace(";2.5;0.25;1000", ";2,5;0,25;1.000,00")
        .replace("1.544", "1,544");
    let texts = [
        format!("\u{feff}{}", clean.replace('\n', "\r\n")),
        format!("sep=;\nKunden, Mai;;;\n;;;\n{german};;;;\n"),
        clean.replace(',', "\t").replace("1.544", "1.5440 Mbps"),
        format!(
            "# a note, \"unclosed\n\n{LONG}\"# quoted, by a spreadsheet\",,\n#9,,,,,,,,10.0.0.1,,1,1,1,1\n{ROWS}{LONG}# the end"
        ),
        format!("#{}{ROWS}", LONG.to_uppercase().replace(' ', "_")),
        clean.replace(",20,,", ",20 # raised,a comment, with, commas"),
        clean.replace(",20,,", ",20,\"see ticket\n#4411, at\n12 Main St, Apt 4, Town, IL\","),
        clean.replace("1, 192", "1 # router\n192"),
        clean.replace('\n', ",\n").replace(",20,,", ",20,12,"),
        // Rows that lack their last cells, and rows from before two columns were added.
        clean.replace(",,\n", "\n"),
        clean.replace("AP,,,,\"", "AP,,\"").replace("8,,2,,,,,,", "8,,2,,,,"),
    ];
    let utf16 = format!("\u{feff}{german}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1 = german.chars().map(|letter| letter as u8).collect();
    for bytes in
        texts.map(String::into_bytes).into_iter().chain([clean.clone().into(), utf16, latin1])
    {
        let mut list = checked(&bytes)["subscribers"]["list"].take();
        for subscriber in list.as_array_mut().unwrap() {
            let keys = subscriber.as_object_mut().unwrap();
            assert_eq!(keys.remove("suspended").unwrap(), false);
            // A row that lacks cells in its middle does not tell which of the rest are its devices'.
            let lacks_cells = String::from_utf8_lossy(&bytes).contains("8,,2,,,,192");
            let devices = keys.remove("devices").unwrap_or_default();
            assert!(devices.as_array().is_some_and(|devices| !devices.is_empty()) || lacks_cells);
        }
        assert_eq!(list, expected, "{}", String::from_utf8_lossy(&bytes));
    }
    assert_eq!(checked(&clean)["warnings"], json!([]));
    let with_own_column = checked(clean.replacen("Comment", "Notes", 1))["warnings"].to_string();
    assert!(with_own_column.contains("passed over: Notes\""), "{with_own_column}");
}

#[test]
fn all_faults_come_at_once_each_with_its_row_and_column() {
    let rows = [
        "1,10.0.0.0/24,10,10",
        "",
        "# a comment",
        "2,10.0.0.256,fast,0",
        "3,10.0.0.9/24,10,10",
        ",10.0.1.1,10,10",
        "4,10.0.1.2,\"1,000\",10",
        "5,10.0.1.3,2,5,10",
        "6,10.0.1.4",
        "7,#REF!,10,10",
        "#N/A,10.0.1.5,10,10",
        "8,\"10.0.1.6,10,10",
        "9,10.0.1.7,10,10",
    ];
    with_list(format!("{SHORT}{}", rows.join("\r\n"))).run("check c.toml").fails(2, &[
        "s.csv has 11 faults",
        "row 5, column 2 (IPv4): \"10.0.0.256\" is no address",
        "row 5, column 3 (Download Max Mbps): \"fast\" is no rate",
        "row 5, column 4 (Upload Max Mbps): a maximum must be above zero",
        "row 6, column 2 (IPv4): row 2 gives 10.0.0.0/24 to another subscriber",
        "row 8, column 3 (Download Max Mbps): the `,` in \"1,000\" could mark decimals or thousands",
        "row 9: it has 5 cells, and the header 4",
        "row 10, column 3",
        "row 11, column 2 (IPv4): #REF! is a spreadsheet's error",
        "row 12, column 1 (Circuit ID): #N/A is a spreadsheet's error",
        "row 13: a quote opens here",
    ]);
}

#[test]
fn what_cannot_be_read_in_just_one_way_is_refused() {
    let cases = [
        ("", "it has no header"),
        ("Circuit ID,IPv4,Download Max,Upload Max\n1.23457E+11,10.0.0.1,1,1", "has rounded it"),
        (
            "Circuit ID;IPv4;Download Max;Upload Max\n#WERT!;10.0.0.1;1;1",
            "#WERT! is a spreadsheet's error",
        ),
        ("Circuit ID,IPv4,Download Max Mbps\n", "row 1: the header lacks Upload Max Mbps"),
        ("Circuit ID,IPv4,ipv4\n", "columns 2 and 3 are both IPv4"),
        ("Circuit ID;IPv4;Download Max;Upload Max\n1;10.0.0.1;1.000;1", "write 1000 or 1.0000"),
        (
            "Circuit ID,IPv4,VLAN,Download Max,Upload Max,Tower\n1,10.0.0.1,5,50,20",
            "can be read in two ways",
        ),
    ];
    for (list, message) in cases {
        with_list(list).run("check c.toml").fails(2, &[message]);
    }
    Dir::new(format!("{WIRE}{TABLE}"))
        .run("check c.toml")
        .fails(2, &["c.toml:9", "s.csv: cannot read it"]);
    let same = Dir::new(format!("{WIRE}{}", TABLE.replace("\"a\"", "\"b\"")));
    same.run("check c.toml").fails(2, &["upstream", "name the other one"]);
    with_list(SHORT).run("run c.toml --stats s.csv").fails(2, &["s.csv"]);
}

#[test]
fn what_may_have_been_meant_otherwise_gets_a_warning() {
    let cases = [
        (
            "Circuit ID,IPv4 Address,IPv6,Download Max,Upload Max\n1,10.0.0.1,::1,1,1",
            "\"IPv4 Address\" is not read",
        ),
        (
            "Circuit ID,IPv4,Download Max,Upload Max,Comment\n1,10.0.0.1,2,5,1",
            "row 2: its last cell is a number",
        ),
        (
            "Circuit ID,IPv4,Download Max,Upload Max\n\"#1\",10.0.0.1,1,1",
            "row 2: it starts with `#`",
        ),
        (
            "Circuit ID,IPv4,Download Max,Upload Max\n1,10.0.0.1,1,1\n1,10.0.0.2,#N/A,",
            "row 3, column 3",
        ),
        (
            "Circuit ID,IPv4,Download Max,Upload Max\n1,10.0.0.1,1,1\n1,10.0.0.2,2,1",
            "other rates in row 2",
        ),
        (
            "Circuit ID,IPv4,Download Max,Upload Max\nTotal,,1,1",
            "row 2: this subscriber has no address",
        ),
    ];
    for (list, warning) in cases {
        let logged = with_list(list).run("check c.toml").succeeds().stderr;
        assert!(logged.contains(warning), "{logged}");
    }
}

#[test]
fn a_list_beyond_the_limit_is_refused() {
    let rows: String = (0..=500_000).map(|n| format!("{n},,1,1\n")).collect();
    with_list(format!("{SHORT}{rows}"))
        .run("check c.toml")
        .fails(2, &["row 500002: there may be 500000 subscribers"]);
}

/// A thousand frames to each of 10.0.0.1 to 10.0.0.3, in turn.
pub fn frames() -> Vec<Record> {
    let frame = |n: u32| {
        let mut frame = record(EPOCH + u64::from(n) * 100_000, 0, 1226, n);
        frame.bytes[30..34].copy_from_slice(&[10, 0, 0, 1 + (n % 3) as u8]);
        frame
    };
    (0..3000).map(frame).collect()
}

#[test]
fn replay_shapes_each_subscriber_and_trace_names_it() {
    let dir = with_list(format!("{SHORT}slow,10.0.0.1,5,1\nfast,10.0.0.2,20,1\n"));
    let out = dir.replay(&frames());
    // With its overhead, a frame has 10,000 bits.
    for (host, gap) in [(1, 2_000_000), (2, 500_000), (3, 300_000)] {
        let times: Vec<u64> =
            out.iter().filter(|own| own.bytes[33] == host).map(|own| own.time).collect();
        assert!((times[100] - times[0]).abs_diff(100 * gap) < 3_000, "{host}");
    }
    let stats = dir.json("s.json");
    assert_accounted(&stats);
    let first = |ranking: &str| stats["subscribers"]["download"][ranking][0]["id"].clone();
    assert_eq!([first("busiest"), first("most_delayed")], ["fast", "slow"]);
    let trace = dir.run("trace c.toml --in a=in.pcap").succeeds().stdout;
    assert!(trace.contains("b, subscriber slow, queue C") && trace.contains("b, queue C"));
}

#[test]
fn a_running_switch_shows_its_subscribers_and_takes_a_new_list() {
    let dir = with_list(format!("{SHORT}\"a\"\"\x1b\",10.0.0.1,5,1\ngone,10.0.0.2,20,1\n"));
    dir.write("in.pcap", pcap(1, &frames()[..3]));
    let wire = WIRE.replace("net_null0,no-rx=1", "net_pcap0,rx_pcap=in.pcap,infinite_rx=1");
    dir.write("c.toml", format!("stats.interval = \"200ms\"\n{wire}rate = \"100mbit\"\n{TABLE}"));
    let switch = Running::start(&dir, "--metrics 127.0.0.1:0");
    let forwarded = |id: &str| {
        switch.json(&format!("show subscriber {id} --json"))["download"]["queues"]["c"]["forwarded"]
            .as_u64()
            .unwrap()
    };
    let busiest = |id: &str| {
        eventually(|| {
            (switch.json("show subscribers --json")["download"]["busiest"][0]["id"] == id)
                .then_some(())
        })
    };
    busiest("gone");
    let before = forwarded("10.0.0.1");
    let shown = dir.run("show subscriber 10.0.0.1").succeeds().stdout;
    assert!(before > 0 && shown.contains("5mbit") && !shown.contains('\x1b'), "{shown}");

    dir.write("s.csv", format!("{SHORT}1,nowhere,1,1\n2,,0,1\n"));
    dir.run("reload").fails(2, &["has 2 faults:\n", "row 3, column 3"]);
    dir.write("s.csv", format!("{SHORT}new,10.0.0.3,30,1\n\"a\"\"\x1b\",10.0.0.1,8,1\n"));
    dir.run("reload").succeeds();
    busiest("new");
    assert!(forwarded("10.0.0.1") > before);
    dir.run("show subscriber gone").fails(2, &["there is no subscriber \"gone\""]);

    let address =
        switch.log().split_once("http://").unwrap().1.split_once('/').unwrap().0.to_owned();
    let mut stream = std::net::TcpStream::connect(address).unwrap();
    let mut page = String::new();
    stream
        .write_all(b"GET /metrics HTTP/1.0\r\n\r\n")
        .and_then(|()| stream.read_to_string(&mut page))
        .unwrap();
    assert!(
        page.contains("twolane_subscribers 2\n")
            && page.contains("top_bytes_per_second{direction=\"download\",rank=\"2\"}")
    );
    assert!(!page.contains("new\""));

    dir.write("c.toml", format!("{wire}rate = \"100mbit\""));
    dir.run("reload").fails(2, &["[subscribers]", "restart"]);
    let stats = switch.stop();
    assert_accounted(&stats);
    assert_eq!(stats["pool"]["free"], stats["pool"]["size"]);
}
