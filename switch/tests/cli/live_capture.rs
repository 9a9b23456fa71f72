//! `twolane capture`: its limits and filters, and how it ends. The live tests compare it with the counters.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::captures::tshark;
use crate::frames::*;
use crate::running::*;
use crate::support::*;

/// Port `a` receives a subscriber's packet and another's in turn, for ever.
fn two_flows() -> Dir {
    let wire = WIRE.replace("net_null0,no-rx=1", "net_pcap0,rx_pcap=in.pcap,infinite_rx=1");
    let dir = Dir::new(format!(
        "{wire}rate = '10mbit'\n[subscribers]\nfile = 's.csv'\ndownstream = 'b'\nupstream = 'a'\n"
    ));
    dir.write("s.csv", "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n7,192.0.2.10,5,5\n");
    let packets = [datagram(&SUBSCRIBER_V4, 1, 286), datagram(&CARRIER_V4, 0, 186)];
    dir.write("in.pcap", pcap(1, &spaced(1000, packets.map(|packet| ethernet(&packet)))));
    dir
}

/// A capture of port `b` that has begun, and writes to `file` or else to a pipe.
struct Capturing {
    child: Background,
    log: BufReader<std::process::ChildStderr>,
}

impl Capturing {
    fn start(dir: &Dir, file: &str) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_twolane"));
        command
            .args(["capture", "b", "-w", file])
            .current_dir(dir.path(""))
            .env("RUNTIME_DIRECTORY", dir.path("run"));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap());
        let mut line = String::new();
        log.read_line(&mut line).unwrap();
        assert!(line.contains("capturing on port"), "{line}");
        Self { child: Background(child), log }
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child.0), signal).unwrap();
    }

    /// The exit code, and the rest of the log.
    fn finish(mut self) -> (Option<i32>, String) {
        let status = eventually(|| self.child.0.try_wait().unwrap());
        let mut log = String::new();
        self.log.read_to_string(&mut log).unwrap();
        (status.code(), log)
    }
}

fn number_before(text: &str, words: &str) -> u64 {
    text.split_once(words)
        .unwrap_or_else(|| panic!("{text}"))
        .0
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

#[test]
fn a_capture_keeps_to_its_filter_subscriber_direction_snap_length_and_count() {
    let dir = two_flows();
    let _switch = Running::start(&dir, "");
    let fields = "-T fields -e ip.dst -e frame.len -e frame.cap_len -e frame.packet_flags_direction -e frame.interface_name";
    let out = "0x00000002\tb";
    for (args, kinds) in [
        (
            "b",
            vec![format!("192.0.2.10\t300\t300\t{out}"), format!("203.0.113.2\t200\t200\t{out}")],
        ),
        ("b --subscriber 7 -s 60", vec![format!("192.0.2.10\t300\t60\t{out}")]),
        ("b udp and ip[1] & 3 == 0", vec![format!("203.0.113.2\t200\t200\t{out}")]),
        (
            "a -Q in --subscriber 192.0.2.10 greater 250",
            vec!["192.0.2.10\t300\t300\t0x00000001\ta".into()],
        ),
    ] {
        let ran = dir.run(&format!("capture {args} -w f --count 200")).succeeds();
        assert!(ran.stderr.contains(" 200 packets captured"), "{}", ran.stderr);
        let lines = tshark(&dir.path("f"), fields);
        assert_eq!(lines.lines().count(), 200);
        assert_eq!(
            BTreeSet::from_iter(lines.lines().map(String::from)),
            BTreeSet::from_iter(kinds),
            "{args}"
        );
    }
    dir.run("capture a -w f --duration 100ms").succeeds();
    assert_eq!(tshark(&dir.path("f"), fields), "");
}

#[test]
fn a_wrong_capture_is_refused_and_leaves_an_earlier_file_alone() {
    let dir = two_flows();
    let switch = Running::start(&dir, "");
    dir.write("f", "earlier");
    dir.run("capture bb -w f").fails(2, &["there is no port \"bb\"", "did you mean `b`"]);
    dir.run("capture b -w f --subscriber 8").fails(2, &["there is no subscriber \"8\""]);
    dir.run("capture b -w f udp port").fails(2, &["filter \"udp port\"", "pcap-filter"]);
    dir.run("capture b -w f ip6 protochain 6").fails(2, &["do without `protochain`"]);
    dir.run("capture b -w f not outbound").fails(2, &["filter \"not outbound\""]);
    dir.run("capture b -w no/f").fails(2, &["no/f: cannot write it"]);
    dir.run("capture b -w /dev/full -c 9000").fails(1, &["/dev/full: cannot write it"]);
    assert_eq!(dir.read("f"), b"earlier");

    let mut line = switch.connect();
    for (keys, error) in [
        (r#""filter": [[5, 0, 0, 4294967295], [6, 0, 0, 1]]"#, "loops or jumps out"),
        (r#""filter": [[2, 0, 0, 16], [6, 0, 0, 1]]"#, "instruction 0 is not classic BPF"),
        (r#""filter": "udp""#, "filter: write it like"),
        (r#""count": -1"#, "count: write it like"),
        (r#""duration": "soon""#, "duration: "),
        (r#""snaplen": 1"#, "did you mean `snap_len`"),
    ] {
        let reply = line.ask(format!(r#"{{"command": "capture", "port": "b", {keys}}}"#));
        assert!(reply["error"].as_str().unwrap().contains(error), "{reply}");
    }
}

#[test]
fn a_reader_that_stalls_loses_captured_packets_which_are_counted_while_forwarding_goes_on() {
    let config = |default: &str| flooded("'b'", &format!("[[table]]\nname = 't'\n{default}"));
    let dir = Dir::new(config("default = 'drop'"));
    let switch = Running::start(&dir, "");
    let port = || switch.json("stats --json")["ports"]["b"].clone();
    let count = |port: &Value, path: &str| port.pointer(path).unwrap().as_u64().unwrap();
    let mut capture = Capturing::start(&dir, "-");

    // Nobody reads the pipe, while far more comes than all the buffers on the way can hold.
    dir.write("c.toml", config(""));
    dir.run("reload").succeeds();
    let sent =
        eventually(|| Some(port()).filter(|port| count(port, "/queues/c/arrived") > 500_000));
    eventually(|| {
        (count(&port(), "/tx_packets") > count(&sent, "/tx_packets") + 100).then_some(())
    });
    dir.write("c.toml", config("default = 'drop'"));
    dir.run("reload").succeeds();
    let last = eventually(|| Some(port()).filter(|port| port["queued"] == 0));

    capture.signal(Signal::INT);
    let mut pcapng = Vec::new();
    capture.child.0.stdout.take().unwrap().read_to_end(&mut pcapng).unwrap();
    let (code, log) = capture.finish();
    let captured = number_before(&log, " packets captured");
    let lost = number_before(&log, " more were left out");
    assert_eq!((code, captured + lost), (Some(0), count(&last, "/queues/c/arrived")), "{log}");
    dir.write("f", pcapng);
    assert_eq!(tshark(&dir.path("f"), "-T fields -e frame.len").lines().count() as u64, captured);
    // Wireshark shows isb_ifdrop, whose code is 5.
    let option = [&5_u16.to_ne_bytes()[..], &8_u16.to_ne_bytes(), &lost.to_ne_bytes()].concat();
    assert!(dir.read("f").windows(option.len()).any(|bytes| bytes == option));
}

#[test]
fn a_capture_ends_with_its_client_its_reader_or_the_switch() {
    let dir = Dir::new(WIRE);
    let switch = Running::start(&dir, "");
    let [killed, mut unread, of_stop, also_of_stop] =
        ["f", "-", "g", "h"].map(|file| Capturing::start(&dir, file));
    let another = || dir.run("capture b -w /dev/null --duration 1ms");
    another().fails(1, &["4 captures already"]);

    let mut ended_at_once = switch.connect();
    ended_at_once.ask("{\"command\": \"capture\", \"port\": \"a\"}\n");
    ended_at_once.0.read_to_end(&mut Vec::new()).unwrap();

    // No packet flows, so neither end shows in a write.
    killed.signal(Signal::KILL);
    eventually(|| (another().code == Some(0)).then_some(()));
    drop(unread.child.0.stdout.take());
    assert_eq!(unread.finish().0, Some(0));

    switch.stop();
    for capture in [of_stop, also_of_stop] {
        let (code, log) = capture.finish();
        assert!(code == Some(0) && log.contains(" 0 packets captured"), "{log}");
    }
    assert_eq!(tshark(&dir.path("g"), "-V"), "");

    let switch = Running::start(&dir, "");
    let capture = Capturing::start(&dir, "f");
    switch.signal(Signal::KILL);
    let (code, log) = capture.finish();
    assert!(code == Some(1) && log.contains("the switch went away"), "{log}");
}
