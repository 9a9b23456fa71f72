//! Classes in the config and in `tc` scripts.

use serde_json::{Value, json};

use crate::frames::*;
use crate::running::*;
use crate::support::*;

/// Rules that send UDP port n to the nth of the `classes`.
fn rules(classes: &[&str]) -> String {
    let rule =
        |(n, class)| format!("[[table.rule]]\nmatch.dst_port = {n}\naction.class = '{class}'\n");
    "[[table]]\nname = 't'\n".to_owned() + &classes.iter().enumerate().map(rule).collect::<String>()
}

/// The Mbit/s that the UDP ports 0, 1 and 2 get, of the 12 that each is sent. It checks that the config
/// which `check` prints gives the same.
fn mbits(dir: &Dir) -> [f64; 3] {
    let frame = |n: u16| ethernet(&ip(&SUBSCRIBER_V4, 0, 17, &udp(9, n % 3, &[0; 958])));
    let packets = spaced(222_222, (0..9000).map(frame));
    let out = dir.replay(&packets);
    assert_accounted(&dir.json("s.json"));
    dir.write("c.toml", dir.run("check c.toml").succeeds().stdout);
    assert!(dir.replay(&packets) == out);
    let second = EPOCH + 900_000_000..EPOCH + 1_900_000_000;
    [0, 1, 2].map(|port| {
        let is_meant = |packet: &&Record| second.contains(&packet.time) && packet.bytes[37] == port;
        (out.iter().filter(is_meant).count() as f64 * 0.08).round() / 10.0
    })
}

fn script(lines: &str, classes: &[&str]) -> Dir {
    Dir::new(format!("{WIRE}[port.queue]\ntc = \"\"\"\n{lines}\"\"\"\n{}", rules(classes)))
}

#[test]
fn a_rule_chooses_the_class_and_the_statistics_and_trace_name_it() {
    let dir = Dir::new(format!(
        "{WIRE}rate = '10mbit'\noverhead = 0\n\
         [[port.class]]\nname = 'voice'\npriority = 1\nrate = '2mbit'\nqueue.aqm = 'fifo'\n\
         [[port.class]]\nname = 'bulk'\n\
         [[port.class]]\nname = 'default'\nweight = 3\n{}",
        rules(&["voice", "bulk"])
    ));
    assert_eq!(mbits(&dir), [2.0, 2.0, 6.0]);
    let port = &dir.json("s.json")["ports"]["b"];
    let forwarded = |part: &Value| part["queues"]["c"]["forwarded"].as_u64().unwrap();
    let parts = [port, &port["classes"]["voice"], &port["classes"]["bulk"]];
    assert_eq!(port["tx_packets"], parts.map(forwarded).iter().sum::<u64>());
    let trace = dir.run("trace c.toml --in a=in.pcap").succeeds().stdout;
    assert!(trace.contains("class voice"), "{}", &trace[..1000]);
}

#[test]
fn htb_classes_get_their_rates_and_borrow_by_prio_up_to_their_ceil() {
    let dir = script(
        "tc qdisc add dev eth1 root handle 1: htb default 30\n\
         tc class add dev eth1 parent 1: classid 1:1 htb rate 10mbit\n\
         tc class add dev eth1 parent 1:1 classid 1:10 htb rate 1mbit ceil 3mbit prio 0\n\
         tc class add dev eth1 parent 1:1 classid 1:20 htb rate 2mbit ceil 10mbit prio 2\n\
         tc class add dev eth1 parent 1:1 classid 1:30 htb rate 3mbit ceil 10mbit prio 1\n\
         tc qdisc add dev eth1 parent 1:20 fq_codel\n\
         tc qdisc add dev eth1 parent 1:30 dualpi2\n",
        &["1:10", "1:20"],
    );
    assert_eq!(mbits(&dir), [3.0, 2.0, 5.0]);
    let config: Value =
        serde_json::from_str(&dir.run("check c.toml --json").succeeds().stdout).unwrap();
    let aqm = |class: &str| &config["ports"]["b"]["classes"][class]["queue"]["aqm"];
    assert_eq!([aqm("1:10"), aqm("1:20")], [&json!("fifo"), &json!("fq-codel")]);
}

#[test]
fn htb_classes_without_a_parent_add_up_once_a_rule_names_one() {
    let lines = "tc qdisc add dev eth1 root handle 1: htb default 2\n\
                 tc class add dev eth1 parent 1: classid 1:1 htb rate 2mbit ceil 9mbit\n\
                 tc class add dev eth1 parent 1: classid 1:2 htb rate 6mbit\n\
                 tc qdisc add dev eth1 parent 1:2 fq_codel\n";
    assert_eq!(mbits(&script(lines, &["1:1"])), [2.0, 3.0, 3.0]);
    let unused = script(lines, &[]);
    unused.run("check c.toml").fails(0, &["no rule names its classes 1:1"]);
    assert_eq!(mbits(&unused), [2.0, 2.0, 2.0]);
}

#[test]
fn the_bands_of_prio_are_strict_priorities() {
    let dir = script(
        "tc qdisc add dev eth1 root handle 1: tbf rate 20mbit burst 3000 latency 50ms\n\
         tc qdisc add dev eth1 parent 1:1 handle 2: prio\n\
         tc qdisc add dev eth1 parent 2:2 dualpi2\n",
        &["2:1", "2:3"],
    );
    assert_eq!(mbits(&dir), [12.0, 0.0, 8.0]);
}

#[test]
fn classes_that_cannot_be_read_are_named() {
    let top = "tc qdisc add dev eth1 root handle 1: htb default 2\n\
               tc class add dev eth1 parent 1: classid 1:1 htb rate 9mbit\n\
               tc class add dev eth1 parent 1:1 classid 1:2 htb rate 6mbit\n\
               tc class add dev eth1 parent 1:1 classid 1:3 htb rate 3mbit\n\
               tc qdisc add dev eth1 parent 1:2 dualpi2\n";
    for (more, phrase) in [
        ("tc qdisc add dev eth1 parent 1:3 sfq\n", "class 1:3 is not read: its `sfq`"),
        ("tc class add dev eth1 parent 1:3 classid 1:4 htb rate 1mbit\n", "is one of a tree"),
    ] {
        script(&format!("{top}{more}"), &[]).run("check c.toml").fails(0, &[phrase]);
        script(&format!("{top}{more}"), &["1:3"]).run("check c.toml").fails(2, &["1:3"]);
    }
}

#[test]
fn a_wrong_class_is_refused_with_its_line_and_remedy() {
    let many: String = (0..33).map(|n| format!("[[port.class]]\nname = 'c{n}'\n")).collect();
    for (keys, place, remedy) in [
        ("priority = 101", "c.toml:10: port.class.priority", "100"),
        ("weight = 0", "c.toml:10: port.class.weight", "1 to 1000"),
        ("rate = '1mbit'\nmin_rate = '2mbit'", "c.toml:11: port.class.min_rate", "lower it"),
        ("queue.aqm = 'fifi'", "c.toml:10: port.class.queue.aqm", "did you mean `fifo`?"),
        ("[[port.class]]\nname = 'x'", "c.toml:11: port.class.name", "already taken"),
        ("[[port.class]]\nname = 'default'\nqueue.k = 1", "c.toml:12", "[port.queue]"),
        (&many, "c.toml", "32 classes"),
        (&rules(&["y"]), "c.toml:14: table.rule.action.class", "x"),
    ] {
        let dir = Dir::new(format!("{WIRE}[[port.class]]\nname = 'x'\n{keys}"));
        dir.run("check c.toml").fails(2, &[place, remedy]);
    }
}

#[test]
fn a_running_switch_shows_a_class_in_its_histogram_log_its_flows_and_its_metrics() {
    let class = "[[port.class]]\nname = 'x y'\n[[table]]\nname = 't'\ndefault.class = 'x y'\n";
    let dir = Dir::new(flooded("'b'", class));
    let switch = Running::start(&dir, "--hdr-log log --metrics 127.0.0.1:0");
    eventually(|| {
        String::from_utf8(dir.read("log")).unwrap().contains("Tag=b.x%20y.c,").then_some(())
    });
    assert_eq!(switch.json("show flows --json")["b"]["classes"]["x y"]["sanctioned"], 0);
    assert!(
        switch.metrics().contains("twolane_class_forwarded_packets_total{port=\"b\",class=\"x y\"")
    );
}
