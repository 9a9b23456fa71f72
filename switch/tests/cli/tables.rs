//! Tables in the config, through `check`, `replay` and `trace`.

use serde_json::{Value, json};

use crate::support::*;

/// A UDP frame from 192.0.2.`host` to port `dst_port`.
fn udp(class: u8, host: u8, dst_port: u16) -> Record {
    let mut record = record(EPOCH, class, 60, 0x0200_0000);
    record.bytes[16..38].copy_from_slice(&[
        0, 46, 0, 0, 0, 0, 64, 17, 0, 0, 192, 0, 2, host, 198, 51, 100, 1, 0, 9, 0, 0,
    ]);
    record.bytes[36..38].copy_from_slice(&dst_port.to_be_bytes());
    record
}

fn example(name: &str) -> Dir {
    Dir::new(
        std::fs::read(format!("{}/../examples/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap(),
    )
}

/// Each packet's outputs, as `port queue`.
fn outputs(dir: &Dir, port: &str, records: &[Record]) -> Vec<String> {
    dir.write("in.pcap", pcap(1, records));
    let trace = dir.run(&format!("trace c.toml --in {port}=in.pcap --json")).succeeds().stdout;
    let show = |output: &Value| {
        format!("{} {}", output["port"].as_str().unwrap(), output["queue"].as_str().unwrap())
    };
    let packets = trace.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    packets
        .map(|packet| {
            packet["outputs"].as_array().unwrap().iter().map(show).collect::<Vec<_>>().join(", ")
        })
        .collect()
}

/// The first rule's `match` is on line 12.
fn with_rules(rules: &[&str]) -> Dir {
    let rules: String = rules.iter().map(|rule| format!("[[table.rule]]\n{rule}\n")).collect();
    Dir::new(format!("{WIRE}\n[[table]]\nname = \"t\"\n{rules}"))
}

#[test]
fn the_examples_do_what_they_say() {
    let packets = [
        udp(45 << 2, 1, 9),
        udp(46 << 2, 1, 9),
        udp(0, 1, 53),
        udp(1, 1, 9),
        udp(0, 1, 9),
        udp(1, 70, 9),
    ];
    assert_eq!(
        outputs(&example("low-latency"), "lan", &packets),
        ["wan l", "wan l", "wan l", "wan l", "wan c", "wan l"]
    );
    assert_eq!(
        outputs(&example("exclude-customer"), "lan", &packets[3..]),
        ["wan l", "wan c", "wan c"]
    );
    assert_eq!(outputs(&example("bridge"), "uplink", &packets[3..4]), ["office l, lab l"]);
}

#[test]
fn trace_explains_a_packet() {
    let dir = with_rules(&[
        "name = \"dns\\u001b\"\nmatch = { dst_port = 53 }\naction = { queue = \"l\", set_dscp = \"nqb\" }",
        "match = { src_ip = \"192.0.2.0/30\" }\naction = \"drop\"",
    ]);
    dir.write("in.pcap", pcap(1, &[udp(2, 1, 53), udp(0, 1, 54)]));
    let text = dir.run("trace c.toml --in a=in.pcap").succeeds().stdout;
    let expected = r#"packet 1 on a at 0.000000 s, 60 bytes
  ethernet 06:07:08:09:0a:0b > 02:00:00:00:04:05, ethertype ipv4
  ip       192.0.2.1 > 198.51.100.1, dscp be, ecn ect0, protocol udp, src_port 9, dst_port 53
  table    t: rule dns\u{1b} { queue = "l", set_dscp = "nqb" }
  out      b, queue L (wire)

packet 2 "#;
    assert!(text.starts_with(expected), "{text}");
    assert!(text.ends_with("  table    t: rule #2 { drop = true }\n  dropped  rule\n\n"), "{text}");
}

#[test]
fn rules_count_their_hits_and_a_pushed_tag_counts_on_the_wire() {
    let dir = with_rules(&[
        "name = \"tag\"\nmatch.dst_port = \"50-59\"\naction = { push_vlan = 9, mirror = \"a\" }",
        "match.ecn = \"ce\"\naction = \"drop\"",
    ]);
    let cut = Record { wire_len: 1000, ..udp(0, 1, 53) };
    let out = dir.replay(&[cut, udp(3, 1, 9), udp(3, 1, 9), udp(0, 1, 9)]);
    assert_eq!(
        out.iter().map(|record| (record.wire_len, record.bytes.len())).collect::<Vec<_>>(),
        [(1004, 64), (60, 60)]
    );
    let stats = dir.json("s.json");
    assert_eq!(
        stats["tables"]["t"],
        json!({ "misses": 1, "rules": { "tag": { "hits": 1 }, "#2": { "hits": 2 } } })
    );
    assert_accounted(&stats);
}

#[test]
fn a_wrong_rule_is_refused_with_its_line_and_remedy() {
    let cases = [
        (
            "match = { dscp = 1 }\naction = { forward = \"c\" }",
            "c.toml:13: table.rule.action.forward",
            "a, b",
        ),
        (
            "match = { in_port = [\"a\", \"B\"] }\naction = {}",
            "c.toml:12: table.rule.match.in_port",
            "did you mean `b`?",
        ),
        (
            "match = { dst_prot = 1 }\naction = {}",
            "c.toml:12: table.rule.match.dst_prot",
            "did you mean `dst_port`?",
        ),
        ("match = { dscp = 64 }\naction = {}", "c.toml:12", "0 to 63"),
        ("match = { dscp = \"nbq\" }\naction = {}", "c.toml:12", "nqb"),
        ("match = { dst_port = \"9-1\" }\naction = {}", "c.toml:12", "\"1-9\""),
        ("match = { src_ip = \"10.0.0.0/33\" }\naction = {}", "c.toml:12", "192.0.2.0/24"),
        ("match = { src_mac = \"02:00\" }\naction = {}", "c.toml:12", "MAC address"),
        (
            "action = { set_ecn = \"ect1\" }",
            "c.toml:12: table.rule.action.set_ecn",
            "no action can alter ECN",
        ),
        ("action = { drop = true, forward = \"a\" }", "c.toml:11", "keep one"),
        ("action = { push_vlan = 4095 }", "c.toml:12", "0 to 4094"),
        ("action = { push_vlan = { id = 1, tpid = 0x0800 } }", "c.toml:11", "0x88a8"),
        ("match = { dscp = 1 }", "c.toml:11: table.rule.action", "missing"),
        (
            "name = \"x\"\naction = {}\n[[table.rule]]\nname = \"x\"\naction = {}",
            "c.toml:15",
            "another name",
        ),
    ];
    for (rule, place, remedy) in cases {
        with_rules(&[rule]).run("check c.toml").fails(2, &[place, remedy]);
    }
    let third = "[[port]]\nname = \"c\"\ndevice = \"c\"\n";
    Dir::new(format!("forwarding = \"wire\"\n{WIRE}{third}"))
        .run("check c.toml")
        .fails(2, &["c.toml:1: forwarding", "in pairs"]);
    Dir::new(format!("bridge.size = 1\n{WIRE}{third}"))
        .run("check c.toml")
        .fails(2, &["c.toml:1: bridge.size", "from 4"]);
}

#[test]
fn a_rule_that_can_never_match_gets_a_warning_and_one_that_can_gets_none() {
    let cases: [(&[&str], _); 13] = [
        (&["dscp = []"], "empty list"),
        (&["protocol = \"icmp\", dst_port = 53"], "has no ports"),
        (&["ethertype = \"arp\", dscp = 1"], "EtherType"),
        (&["ethertype = \"ipv4\", dst_ip = \"::1\""], "EtherType"),
        (&["src_ip = \"10.0.0.1\", dst_ip = \"::1\""], "different IP versions"),
        (&["vlan = \"none\", vlan_priority = 1"], "untagged"),
        (&["ethertype = 0x8100"], "after the VLAN tags"),
        (&["", "dscp = 1"], "\"#1\" first"),
        (&["src_ip = \"10.0.0.0/8\"", "src_ip = \"10.1.0.0/16\", dst_port = 53"], "\"#1\" first"),
        (&["in_port = \"a\", dscp = 1", "in_port = \"b\"", "dscp = 1"], "\"#1\" or \"#2\" first"),
        (&["src_ip = \"10.1.0.0/16\"", "src_ip = \"10.0.0.0/8\""], ""),
        (&["dst_port = \"1-9\"", "dst_port = \"11-20\"", "dst_port = \"1-20\""], ""),
        (&["ethertype = \"pppoe\", protocol = [\"icmp\", \"udp\"], dst_port = 53"], ""),
    ];
    for (matches, reason) in cases {
        let rules: Vec<String> =
            matches.iter().map(|fields| format!("match = {{ {fields} }}\naction = {{}}")).collect();
        let log = with_rules(&rules.iter().map(String::as_str).collect::<Vec<_>>())
            .run("check c.toml")
            .succeeds()
            .stderr;
        let place = format!(
            "c.toml:{}: table.rule: rule \"#{}\" can never match",
            8 + 3 * rules.len(),
            rules.len()
        );
        assert!(
            if reason.is_empty() {
                log.is_empty()
            } else {
                log.contains(&place) && log.contains(reason)
            },
            "{matches:?}: {log}"
        );
    }
    let log = with_rules(&["match.src_ip = \"10.1.2.3/8\"\naction = {}"])
        .run("check c.toml")
        .succeeds()
        .stderr;
    assert!(log.contains("c.toml:12") && log.contains("all of 10.0.0.0/8"), "{log}");
}
