//! `tc` scripts against what the guest's Linux makes of them, as its `tc` prints that.

use serde_json::{Value, json};

use crate::guest::*;

/// Each line lacks its `tc` and its device. The device has two transmit queues.
/// Each netem names its `limit`, since a script's has none by default.
const SCRIPTS: &[&str] = &[
    "qdisc add root netem delay 30ms loss 1% corrupt 2% rate 8mbit
     qdisc change root netem limit 900 delay 15ms",
    "qdisc add root netem limit 500 delay 20ms 2ms loss gemodel 1% 25% duplicate 1% rate 8mbit 4",
    "qdisc add root handle 1: hfsc default 6
     class add parent 1: classid 1:6 hfsc ls rate 9mbit ul rate 75mbit
     qdisc add parent 1:6 fq_codel limit 999",
    "qdisc add root handle 1: htb default 1
     class add parent 1: classid 1:1 htb rate 10gbit
     class add parent 1: classid 1:50 htb rate 4mbit
     qdisc add parent 1:50 netem limit 900 delay 25ms
     filter add parent 1: protocol ip u32 match ip dst 0.0.0.0/0 flowid 1:50",
    "qdisc add root handle 1: htb default 1
     class add parent 1: classid 1:1 htb rate 9mbit
     class add parent 1: classid 1:50 htb rate 4mbit
     qdisc add parent 1:50 fq_codel
     filter add parent 1: matchall classid 1:50",
    "qdisc add root handle 100: mq
     qdisc add parent 100:1 cake bandwidth 400mbit dual-dsthost rtt 30ms overhead 18
     qdisc add parent 100:2 cake bandwidth 400mbit dual-dsthost rtt 30ms overhead 18",
    "qdisc add root handle 1: stab overhead 40 linklayer atm htb default 8
     class add parent 1: classid 1:8 htb rate 50mbit
     qdisc add parent 1:8 bfifo limit 256000",
];

impl Guest {
    /// What matters of the port that `tc` gives, or the refusal.
    fn port_of(&mut self, tc: &str) -> Value {
        let ports = "[[port]]\nname = 'a'\ndevice = 'v1'\n[[port]]\nname = 'b'\ndevice = 'v0'";
        self.write("/tmp/tc.toml", &format!("{ports}\nqueue.tc = '''\n{tc}\n'''\n"));
        let (code, output) =
            self.try_sh("twolane check /tmp/tc.toml --json 2>/tmp/log || ! cat /tmp/log");
        if code != 0 {
            return output.into();
        }
        let port = &serde_json::from_str::<Value>(&output).unwrap()["ports"]["b"];
        let queue = ["aqm", "limit_bytes", "limit_packets", "hosts"].map(|key| &port["queue"][key]);
        let link = ["rate_bps", "delay_us", "framing", "overhead", "link"].map(|key| &port[key]);
        // The kernel keeps it in units of 1,024 ns.
        let interval_ms =
            port["queue"]["interval_us"].as_f64().map(|micros| (micros / 1e3).round());
        json!([queue, interval_ms, link])
    }
}

#[test]
fn a_script_reads_as_what_linux_prints_after_it_as_text_and_as_json() {
    emulated(|| {
        let mut guest = Guest::boot("", "");
        guest.sh("ip link add v0 numtxqueues 2 type veth peer name v1");
        let mut differences = String::new();
        for lines in SCRIPTS {
            let command = |line: &str| {
                let words: Vec<&str> = line.split_whitespace().collect();
                format!("tc {} dev v0 {}\n", words[..2].join(" "), words[2..].join(" "))
            };
            let script: String = lines.lines().map(command).collect();
            guest.sh(&script);
            let expected = guest.port_of(&script);
            // This `tc` has no JSON for classes.
            for flag in ["", "-j"] {
                let printed = guest.sh(&format!(
                    "tc -d {flag} qdisc show dev v0; tc class show dev v0; tc {flag} filter show dev v0"
                ));
                let read = guest.port_of(&printed);
                if read != expected || read.is_string() {
                    differences += &format!("{script}{expected}\n{printed}{read}\n\n");
                }
            }
            guest.sh("tc qdisc del dev v0 root");
        }
        assert!(differences.is_empty(), "{differences}");
    });
}
