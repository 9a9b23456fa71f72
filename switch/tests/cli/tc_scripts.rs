//! Whole `tc` scripts, and pasted output of `tc`. The expected values follow from its manual pages.

use serde_json::{Value, json};

use crate::running::*;
use crate::support::*;

/// Port `lan` is the device eth1, and has these `keys`.
pub fn config(keys: &str, script: &str) -> Dir {
    let ports = "[[port]]\nname = 'wan'\ndevice = 'eth0'\n[[port]]\nname = 'lan'\ndevice = 'eth1'";
    Dir::new(format!("{ports}\n{keys}\nqueue.tc = '''\n{script}'''\n"))
}

/// Checks the port's `expected` settings, where those of its queue have no prefix, and that each
/// warning has the next of the `phrases`.
#[track_caller]
pub fn assert_reads(keys: &str, script: &str, expected: Value, phrases: &[&str]) {
    let ran = config(keys, script).run("check c.toml --json").succeeds();
    let port = serde_json::from_str::<Value>(&ran.stdout).unwrap()["ports"]["lan"].take();
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(port.get(key).unwrap_or(&port["queue"][key]), value, "{key} of {script}");
    }
    let warnings: Vec<&str> = ran.stderr.lines().collect();
    assert!(
        warnings.len() == phrases.len()
            && warnings.iter().zip(phrases).all(|(warning, phrase)| warning.contains(phrase)),
        "{script}\n{}",
        ran.stderr
    );
}

pub const HTB: &str = "tc qdisc add dev eth1 root handle 1: htb default 1
tc class add dev eth1 parent 1: classid 1:1 htb rate 20mbit
tc qdisc add dev eth1 parent 1:1 dualpi2 target 5ms";

#[test]
fn the_rate_delay_and_framing_of_a_script_are_applied() {
    assert_reads("", HTB, json!({ "rate_bps": 20_000_000, "overhead": 0, "target_us": 5e3 }), &[]);
    assert_reads(
        "",
        "tc qdisc add dev eth1 root stab mtu 2047 mpu 64 overhead 40 linklayer atm dualpi2",
        json!({ "overhead": 40, "mpu": 64, "framing": "raw atm" }),
        &[],
    );
    assert_reads(
        "",
        "tc qdisc add dev eth1 root handle 1: netem delay 10ms 2ms loss 1% rate 50mbit
         tc qdisc add dev eth1 parent 1:1 handle 2: tbf rate 1mbps burst 32k overhead 4
         tc qdisc add dev eth1 parent 2: handle 3: netem delay 500
         tc qdisc add dev eth1 parent 3:1 dualpi2",
        json!({ "rate_bps": 8_000_000, "delay_us": 10_500.0, "overhead": 4 }),
        &["line 2: tbf: Twolane lacks these, and passes them over: burst 32k"],
    );
    for (rate, bits) in [
        ("2000000", 2_000_000),
        ("2.5Mbit", 2_500_000),
        ("2mibit", 2_097_152),
        ("300KBps", 2_400_000),
        ("1e7", 10_000_000),
    ] {
        assert_reads(
            "",
            &format!("tbf rate {rate}"),
            json!({ "rate_bps": bits, "aqm": "dualpi2" }),
            &["gets dualpi2 with Linux's defaults"],
        );
    }
}

#[test]
fn frames_leave_at_the_scripts_rate_by_linuxs_count() {
    let dir = Dir::new(format!("{WIRE}queue.tc = '''\n{HTB}'''"));
    let out = dir.replay(&vec![record(EPOCH, 0, 1250, 0); 3]);
    assert!((out[2].time - out[0].time).abs_diff(1_000_000) <= 1);
}

#[test]
fn a_class_borrows_up_to_its_ceil_and_the_default_class_is_the_ports() {
    let script = |ceil: &str| {
        format!(
            "tc qdisc add dev eth1 root handle 1: htb default 0x20
             tc class add dev eth1 parent 1: classid 1:1 htb rate 30mbit ceil 90mbit
             tc class add dev eth1 parent 1:1 classid 1:10 htb rate 1mbit
             tc class add dev eth1 parent 1:1 classid :20 htb rate 10mbit {ceil}
             tc qdisc add dev eth1 parent 1:10 fq_codel target 1ms
             tc qdisc add dev eth1 parent 1:20 fq_codel target 9ms
             tc filter add dev eth1 parent 1: u32 match ip dport 22 0xffff flowid 1:10"
        )
    };
    for (ceil, mbps) in [("", 10), ("ceil 25mbit", 25), ("ceil 80mbit", 30)] {
        let expected = json!({ "rate_bps": mbps * 1_000_000, "target_us": 9e3 });
        assert_reads(
            "",
            &script(ceil),
            expected,
            &["line 7: a filter", "no rule names its classes 1:10"],
        );
    }
}

#[test]
fn the_ports_own_settings_win_with_a_warning() {
    let script = "tc qdisc add dev eth1 root handle 1: stab overhead 40 netem delay 5ms rate 20mbit\ntc qdisc add dev eth1 parent 1: dualpi2";
    assert_reads(
        "rate = '50mbit'\ndelay = '1ms'\noverhead = 8",
        script,
        json!({ "rate_bps": 50_000_000, "delay_us": 1e3, "overhead": 8 }),
        &[
            "the port's own, 1ms, wins",
            "own framing wins",
            "line 1: rate: the port's own, 50mbit, wins over 20mbit",
        ],
    );
    assert_reads(
        "rate = '50mbit'",
        HTB,
        json!({ "rate_bps": 50_000_000, "overhead": 24 }),
        &["wins"],
    );
}

#[test]
fn a_shell_script_reads_as_it_would_run() {
    let script = r#"#!/bin/sh
        TC=/sbin/tc; IF="eth1"
        export RATE=${RATE:-20} AQM="dualpi2 target 5ms"   # don't raise it
        $TC qdisc del dev $IF root 2>/dev/null || true
        # tc qdisc add dev eth1 root dualpi2 target 99ms
        sudo $TC q a dev "$IF" root handle 1: htb default 1 && \
          ip netns exec lab tc qdisc add dev eth0 root netem delay 50ms > /dev/null 2>&1
        tc class add dev ${IF} parent 1: classid 1:1 \ 
            htb rate ${RATE}Mbit
        tc qdisc add dev $IF parent 1:1 handle 10: $AQM
            limit 500
        tc qdisc change dev $IF handle 10: dualpi2 tupdate 4ms
        tc -s qdisc show dev $IF | grep -A2 dualpi2
        if [ "$1" = stop ]; then tc qdisc del dev $IF root; fi"#;
    assert_reads(
        "",
        script,
        json!({ "rate_bps": 20_000_000, "target_us": 5e3, "limit_packets": 500, "tupdate_us": 4e3, "delay_us": 0.0 }),
        &[
            "line 6: the lines of eth0 in lab are passed over",
            "line 14: nothing is added after this `del`",
            "lines 4, 14: what is no `tc qdisc`",
        ],
    );
    assert_reads(
        "",
        "# tc qdisc add dev eth1 root dualpi2 target 5ms\n",
        json!({ "target_us": 15e3 }),
        &["in a comment"],
    );
}

#[test]
fn pasted_output_gives_the_ports_own_device() {
    let shown = "$ tc -s -d qdisc show
qdisc noqueue 0: dev lo root refcnt 2
qdisc dualpi2 11: dev eth0 root limit 500p target 15ms
 Sent 1000 bytes 10 pkt (dropped 0, overlimits 0 requeues 0)
 backlog 0b 0p requeues 0
qdisc htb 1: dev eth1 root refcnt 2 default 0x3 direct_packets_stat 0 ver 3.17
 linklayer atm overhead 10 mtu 2047 tsize 512
qdisc dualpi2 3: dev eth1 parent 1:3 limit 300p target 5ms
 Sent 1000 bytes 10 pkt (dropped 0, overlimits 0 requeues 0)
prob 0.000000 delay_c 0us delay_l 0us
qdisc ingress ffff: dev eth1 parent ffff:fff1 ----------------
";
    let others = ["line 2: the lines of lo", "line 3: the lines of eth0"];
    let expected = json!({ "limit_packets": 300, "overhead": 10, "rate_bps": null });
    assert_reads(
        "",
        shown,
        expected,
        &[
            others[0],
            others[1],
            "line 8: its parent class is not there",
            "line 11: the qdisc `ingress`",
        ],
    );
    let classes =
        "root@lab:~# tc class show dev eth1\nclass htb 1:3 root leaf 3: rate 12Mbit ceil 12Mbit";
    assert_reads(
        "",
        &format!("{shown}{classes}"),
        json!({ "rate_bps": 12_000_000 }),
        &[others[0], others[1], "ingress"],
    );
    config("", &shown.replace("eth1", "eth2"))
        .run("check c.toml")
        .fails(2, &["lines for eth0 and for eth2", "keep the lines of one"]);

    let multi_queue = "qdisc mq 0: root\nqdisc dualpi2 0: parent :2 target 7ms\nqdisc dualpi2 0: parent :1 target 7ms";
    assert_reads("", multi_queue, json!({ "target_us": 7e3 }), &[]);
    config("", &multi_queue.replacen("7ms", "8ms", 1))
        .run("check c.toml")
        .fails(2, &["lines 2 and 3 are two queues"]);
}

#[test]
fn old_options_are_read_as_what_replaced_them() {
    assert_reads(
        "",
        "dc_dualq dc_ecn limit 40000",
        json!({ "any_ect": true, "limit_packets": 40_000 }),
        &[],
    );
    assert_reads(
        "",
        "l4s_dualq l4s_ecn k 3 l_thresh 4.0ms t_shift 30ms",
        json!({ "any_ect": false, "k": 3.0, "ramp_min_us": 4e3 }),
        &["t_shift: Linux no longer has it"],
    );
}

#[test]
fn fq_codel_and_cake_give_flow_queues_with_a_warning_for_each_option_that_we_lack() {
    assert_reads(
        "",
        "qdisc fq_codel 0: root refcnt 2 limit 1024p flows 1024 quantum 1514 target 4ms ce_threshold 2ms \
         ce_threshold_selector 0x1/0x3 interval 80ms memory_limit 4Mb ecn",
        json!({ "aqm": "fq-codel", "limit_packets": 1024, "limit_bytes": 4 << 20, "target_us": 4e3, "interval_us": 8e4, "ramp_min_us": 2e3, "ramp_range_us": 0.0, "any_ect": false }),
        &["flows: Twolane lacks it", "quantum: Twolane lacks it"],
    );
    assert_reads("", "fq_codel ce_threshold 1ms", json!({ "any_ect": true }), &[]);
    assert_reads(
        "",
        "tc qdisc replace dev eth1 root cake bandwidth 18Mbit diffserv4 dual-dsthost nat ingress pppoe-ptm ether-vlan oceanic",
        json!({ "aqm": "fq-codel", "rate_bps": 18_000_000, "hosts": "destination", "overhead": 20, "framing": "raw ptm", "interval_us": 3e5, "target_us": 15e3 }),
        &["diffserv4:", "nat:", "ingress:"],
    );
    // CAKE counts from the IP header, unless it is `raw`.
    let shown = "qdisc cake 8001: root refcnt 2 bandwidth 5Mbit besteffort flows nonat nowash no-ack-filter split-gso rtt 100ms";
    assert_reads("", &format!("{shown} raw overhead 0"), json!({ "overhead": 0 }), &[]);
    assert_reads(
        "",
        &format!("{shown} noatm overhead 18 mpu 64"),
        json!({ "overhead": 4, "mpu": 64 }),
        &[],
    );
}

#[test]
fn a_wrong_script_is_refused_with_its_line() {
    for (script, words) in [
        (HTB.replace("20mbit", "20mbt"), "tc: line 2: rate: \"20mbt\" is no rate"),
        (
            HTB.replace("target", "targt"),
            "tc: line 3: unknown option \"targt\"; did you mean `target`?",
        ),
        (HTB.replace("5ms", "$T"), "line 3: target: the script does not give ${t} a value"),
        ("cake bandwith 5mbit".into(), "did you mean `bandwidth`?"),
        ("stab overhead 5000 dualpi2".into(), "tc: overhead"),
        (format!("A=xx\n{}", "A=$A$A\n".repeat(60)), "a word 4096"),
        ("tc qdisc add dev eth1 root pie\n".repeat(1001), "there may be 1000"),
    ] {
        config("", &script).run("check c.toml").fails(2, &[words]);
    }
}

#[test]
fn set_takes_a_scripts_rate_unless_the_port_has_its_own() {
    let dir = Dir::new(format!("{WIRE}queue.tc = 'cake bandwidth 10mbit'"));
    let switch = Running::start(&dir, "");
    let set = |values: Value| {
        let reply = switch
            .connect()
            .ask(json!({ "command": "set", "port": "b", "values": values }).to_string());
        (
            switch.json("show ports --json")["b"]["rate_bps"].as_u64().unwrap() / 1_000_000,
            reply.to_string().contains("wins"),
        )
    };
    assert_eq!(set(json!({ "target": "6ms" })), (10, false));
    assert_eq!(set(json!({ "tc": "cake bandwidth 20mbit" })), (20, false));
    assert_eq!(set(json!({ "rate": "30mbit" })), (30, false));
    assert_eq!(set(json!({ "tc": "cake bandwidth 20mbit" })), (30, true));
}

#[test]
fn a_line_that_the_first_release_took_means_the_same() {
    for line in [
        "tc qdisc ... dualpi2 target 5ms",
        "tc qdisc show dev eth0 qdisc dualpi2 8001: root refcnt 2 target 5ms Sent 0 bytes 0 pkt",
        "tc qdisc add dev <iface> root dualpi2 target 5ms",
        "echo secret | sudo -S tc qdisc add dev eth0 root dualpi2 target 5ms",
        "root handle 1: dualpi2 \\ target\n5MS",
        "add_aqm eth0 dualpi2 target 5ms",
    ] {
        let printed = config("", line).run("check c.toml").succeeds().stdout;
        assert!(printed.contains("target = \"5ms\""), "{line}");
    }
}

#[test]
fn nothing_around_a_scripts_commands_changes_them_in_silence() {
    let expected = json!({ "rate_bps": 20_000_000, "target_us": 5e3 });
    assert_reads(
        "",
        &format!("{HTB}\n./run_test.sh dualpi2"),
        expected.clone(),
        &["line 4: what is no `tc qdisc`"],
    );
    let with_rate = HTB.replace("20mbit", "$R");
    assert_reads(
        "",
        &format!("B=20\nR=${{R:-\"${{B}}mbit\"}}\nR=${{R:-9}}\n{with_rate}"),
        expected.clone(),
        &[],
    );
    let elsewhere = format!(
        "{}\ntc class add dev eth1 parent 1: classid 1:2 htb rate 9mbit",
        HTB.replace("default 1", "default 2")
    );
    assert_reads(
        "",
        &elsewhere,
        expected,
        &["line 3: it is not beneath HTB's default class", "no rule names its classes 1:2"],
    );

    let shown = "qdisc fq_codel 1: root limit 1001p";
    assert_reads(
        "",
        &format!("{shown}\n overhead 4\n{shown}\n Sent 0 bytes 0 pkt\n backlog 0b"),
        json!({ "overhead": 4, "ecn": false }),
        &[],
    );
    assert_reads(
        "",
        &format!("{shown}\n Sent 0 bytes 0 pkt\ndualpi2"),
        json!({ "aqm": "dualpi2" }),
        &["takes the place of line 1"],
    );
}

#[test]
fn cakes_keywords_add_up_as_in_tc() {
    for (keywords, overhead, mpu, framing) in [
        ("ether-vlan pppoe-ptm", 20, 0, "raw ptm"),
        ("ptm ethernet via-ethernet", 24, 84, "raw ptm"),
        ("mpu 68 atm", 0, 68, "raw atm"),
        ("ether-vlan", -10, 0, "raw"),
        ("ether-vlan conservative memlimit 32mbit", 34, 0, "raw atm"),
    ] {
        assert_reads(
            "",
            &format!("cake {keywords}"),
            json!({ "overhead": overhead, "mpu": mpu, "framing": framing }),
            &[],
        );
    }
    assert_reads("", "cake interplanetary", json!({ "interval_us": 2e6 }), &["2s at most"]);
}
