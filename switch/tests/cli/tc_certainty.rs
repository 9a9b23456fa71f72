//! What `tc` prints is read completely, and a script only where its outcome is certain.

use std::process::Command;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};

use crate::support::*;
use crate::tc_scripts::{HTB, assert_reads, config};

const REMEDY: &str = "give what `tc -d qdisc show dev DEV`";

/// The port's settings and the warnings, or the refusal.
fn read(script: &str) -> Result<(Value, String), String> {
    let ran = config("", script).run("check c.toml --json");
    match ran.code {
        Some(0) => Ok((
            serde_json::from_str::<Value>(&ran.stdout).unwrap()["ports"]["lan"].take(),
            ran.stderr,
        )),
        code => {
            assert_eq!(code, Some(2), "{script}\n{}", ran.stderr);
            Err(ran.stderr)
        }
    }
}

#[test]
fn a_script_whose_outcome_depends_on_the_shell_is_refused_with_its_line_and_the_remedy() {
    let cake = |rate: &str| format!("tc qdisc replace dev eth1 root cake bandwidth {rate}");
    let [plain, of_r, faster] = ["5mbit", "$R", "9mbit"].map(cake);
    for (script, line) in [
        (format!("L=20000\n{}", HTB.replace("20mbit", "$((L*9/10))kbit")), 3),
        (HTB.replace("20mbit", "$1"), 2),
        (HTB.replace("20mbit", "20mbit $CEIL"), 2),
        (HTB.replace("dualpi2 target 5ms", "$LEAF"), 3),
        (format!("n=1\n((n++))\n{}", cake("${n}00mbit")), 3),
        (format!("R=5mbit\n[ -z $R ] && R=20mbit\n{of_r}"), 3),
        (format!("R=5mbit\n. /etc/default/shaper\n{of_r}"), 3),
        (format!("R=5mbit\nstart() {{ {of_r}; }}\nR=9mbit\nstart"), 2),
        (format!("{plain} || tc qdisc replace dev eth1 root fq_codel\n"), 1),
        (format!("case \"$1\" in\nslow|s) {plain} ;;\nfast) {faster} ;;\nesac"), 3),
        (format!("{plain}\n[ -e /slow ] && exit\n{faster}"), 3),
        (format!("{plain}\ncat <<EOF\n{faster}\nEOF"), 3),
        (format!("{plain}\n{}", faster.replace("eth1", "$2")), 2),
        (format!("{plain}\nlog=$({faster})"), 2),
        (format!("{plain}\ntc -batch /etc/more"), 2),
        (format!("{plain}\n{faster}").replace("replace", "add"), 2),
        (format!("ExecStart=/bin/sh -c 'if ip link show eth1; then {plain}; fi'\n"), 1),
    ] {
        config("", &script).run("check c.toml").fails(2, &[&format!("tc: line {line}: "), REMEDY]);
    }
    assert_reads(
        "rate = '7mbit'",
        &HTB.replace("20mbit", "$1"),
        json!({ "rate_bps": 7_000_000 }),
        &["passed over"],
    );
    config("", "config queue 'uplink'\n\toption qdisc 'cake'\n")
        .run("check c.toml")
        .fails(2, &["UCI", "tc -d qdisc"]);
}

#[test]
fn an_init_script_with_one_way_to_set_the_port_up_is_read_and_its_other_lines_get_one_warning() {
    let guarded = HTB.replace("eth1", "\"$NIC\"").replace('\n', " || { echo failed; exit 1; }\n");
    let script = format!(
        "NIC=\"\"\nwhile getopts i: o; do NIC=\"$OPTARG\"; done\nstop() {{ tc qdisc del dev $NIC root; }}\n\
         function start {{\n{}{guarded}\n}}\ncase $1 in start) start;; *) stop;; esac",
        "logger step\n".repeat(60)
    );
    assert_reads(
        "",
        &script,
        json!({ "rate_bps": 20_000_000, "target_us": 5e3 }),
        &["line 4: nothing is run", "lines 2, 5, 6 and 61 more: what is no `tc qdisc`"],
    );
}

#[test]
fn a_script_gives_what_linux_makes_of_it() {
    let add = |lines: &[&str]| {
        let command = |line: &&str| line.replacen(' ', " add dev eth1 ", 1);
        lines.iter().map(|line| format!("tc {}\n", command(line))).collect::<String>()
    };
    let of_queue = |n: u32| {
        add(&[
            &format!("qdisc parent 100:{n} handle {n}: htb default 5"),
            &format!("class parent {n}: classid {n}:5 htb rate 400mbit"),
            &format!("qdisc parent {n}:5 fq_codel"),
        ])
    };
    let htb = |default: u32, leaf: &str| {
        add(&[
            &format!("qdisc root handle 1: htb default {default}"),
            "class parent 1: classid 1:8 htb rate 50mbit",
            leaf,
        ])
    };
    let netem = add(&["qdisc root netem delay 30ms loss 1% rate 8mbit"]);
    for (script, expected, warning) in [
        (netem + "tc qdisc change dev eth1 root netem delay 15ms", json!([8, 15e3, "dualpi2"]), "takes the place"),
        (
            add(&["qdisc root handle 1: hfsc default 6", "class parent 1: classid 1:6 hfsc ls rate 9mbit ul rate 75mbit", "qdisc parent 1:6 fq_codel"]),
            json!([75, 0.0, "fq-codel"]),
            "",
        ),
        (
            htb(8, "class parent 1: classid 1:50 htb rate 4mbit")
                + &add(&["qdisc parent 1:50 netem delay 25ms", "filter parent 1: protocol ip u32 match ip dst 0.0.0.0/0 flowid 1:50"]),
            json!([4, 25e3, "dualpi2"]),
            "",
        ),
        (add(&["qdisc root handle 100: mq"]) + &of_queue(1) + &of_queue(2), json!([800, 0.0, "fq-codel"]), "their sum"),
        (htb(8, "qdisc parent 1:8 bfifo limit 250000"), json!([50, 0.0, "fifo"]), ""),
        (htb(7, "qdisc parent 1:8 dualpi2"), json!([50, 0.0, "dualpi2"]), "Linux bypasses"),
        (
            "qdisc cake_mq 8: root bandwidth 800Mbit\nqdisc cake 0: parent 8:2 bandwidth 800Mbit\nqdisc cake 0: parent 8:1 bandwidth 800Mbit".into(),
            json!([800, 0.0, "fq-codel"]),
            "",
        ),
        (
            "qdisc htb 1: root default 0x3\nqdisc dualpi2 30: parent 1:3 [Unknown qdisc, optlen=104]\nclass htb 1:3 root rate 35Mbit".into(),
            json!([35, 0.0, "dualpi2"]),
            "they are unknown",
        ),
    ] {
        let (port, warnings) = read(&script).unwrap();
        let mbps = port["rate_bps"].as_u64().unwrap() / 1_000_000;
        assert_eq!(json!([mbps, port["delay_us"], port["queue"]["aqm"]]), expected, "{script}");
        assert!(warnings.contains(warning), "{script}\n{warnings}");
    }
    let fifo = htb(8, "qdisc parent 1:8 bfifo limit 250000");
    assert_reads("", &fifo, json!({ "limit_bytes": 250_000 }), &[]);
    assert_reads("queue.aqm = 'dualpi2'", &fifo, json!({ "aqm": "dualpi2" }), &["gets dualpi2"]);
}

#[test]
fn json_reads_as_the_text_does() {
    let qdisc = |kind: &str, options: Value| {
        let stab = json!({ "overhead": 10, "mtu": 2047 });
        json!([{ "kind": kind, "handle": "1:", "dev": "eth1", "root": true, "options": options, "stab": stab, "bytes": 7 }])
    };
    let class = json!([{ "class": "htb", "handle": "1:3", "root": true, "leaf": "0x30", "rate": 4_375_000, "ceil": 4_375_000 }]);
    for (printed, text) in [
        (
            qdisc("cake", json!({ "overhead": 18, "bandwidth": 3_750_000, "flowmode": "dual-dsthost", "nat": false,
                "ack-filter": "disabled", "rtt": 30_000, "raw": false, "atm": "ptm", "fwmark": "0" })).to_string(),
            "cake bandwidth 30Mbit dual-dsthost rtt 30ms ptm overhead 18",
        ),
        (
            qdisc("fq_codel", json!({ "limit": 99, "target": 4000, "ce_threshold": 1000, "ce_threshold_selector": 1,
                "ce_threshold_mask": 3, "memory_limit": 4_194_304, "ecn": true })).to_string(),
            "fq_codel limit 99p target 4ms ce_threshold 1ms ce_threshold_selector 0x1/0x3 memory_limit 4Mb ecn",
        ),
        (
            format!("{:#}", qdisc("dualpi2", json!({ "memory-limit": 300_000, "alpha": 0.25, "step-thresh-pkts": 3, "coupling": 3,
                "drop-overload": "overflow", "drop-early": "drop-enqueue", "c-protection": 20, "ecn-mask": "any-ect", "split-gso": null }))),
            "dualpi2 memlimit 300000B alpha 0.25 step_thresh 3p coupling_factor 3 overflow drop_enqueue classic_protection 20% any_ect",
        ),
        (
            qdisc("netem", json!({ "limit": 500, "delay": { "delay": 0.015, "jitter": 0.002, "correlation": 0 },
                "loss-random": { "loss": 0.01, "correlation": 0 }, "ecn": false, "gap": 0,
                "rate": { "rate": 1_000_000, "packetoverhead": 0, "cellsize": 0, "celloverhead": 0 } })).to_string(),
            "netem limit 500 delay 15ms 2ms loss 1% rate 8Mbit",
        ),
        (
            format!("$ tc -j qdisc\n{}\n$ tc -j class show dev eth1\n{class}", qdisc("htb", json!({ "default": "0x3" }))),
            "htb default 0x3\nclass htb 1:3 root rate 35Mbit",
        ),
    ] {
        let (kind, options) = text.split_once(' ').unwrap();
        let (first, rest) = options.split_once('\n').unwrap_or((options, ""));
        let text = format!("qdisc {kind} 1: root {first} stab overhead 10\n{rest}");
        assert_eq!(read(&printed).unwrap().0, read(&text).unwrap().0, "{text}");
    }
    let of_old_tc = r#"[{"kind":"dualpi2","handle":"1:","root":true,"options":{[Unknown qdisc, optlen=104] }}]"#;
    assert_reads("", of_old_tc, json!({ "aqm": "dualpi2" }), &["they are unknown"]);
    let whole = format!("{:#}", qdisc("cake", json!({ "bandwidth": 1000 })));
    config("", &whole[..60]).run("check c.toml").fails(2, &["cut short"]);
    config("", &whole.replace("eth1", "a;b"))
        .run("check c.toml")
        .fails(2, &["nothing that `tc` prints"]);
}

#[test]
fn a_printed_filter_makes_its_class_the_default_only_if_it_tests_nothing() {
    let classes = "qdisc htb 1: root default 0x8\nclass htb 1:8 root rate 50Mbit\nclass htb 1:50 root rate 4Mbit";
    let matching =
        |mask: &str| format!(r#""match":{{"value":"0","mask":"{mask}","offmask":"","off":16}}"#);
    let filter = |chain: u32, more: &str| {
        format!(
            r#"[{{"parent":"1:","protocol":"ip","pref":9,"kind":"u32","chain":{chain}}},{{"parent":"1:","protocol":"ip","pref":9,"kind":"u32","chain":{chain},"options":{{"fh":"800::800","order":2048,"key_ht":"800","bkt":"0","flowid":"1:50","not_in_hw":true,{more}}}}}]"#
        )
    };
    let text = |chain: u32| {
        format!(
            "filter parent 1: protocol ip pref 9 u32 chain {chain} fh 800::800 order 2048 key ht 800 bkt 0 *flowid 1:50\n  match 00000000/00000000 at 16"
        )
    };
    let [all, some] = ["0", "ffff"].map(matching);
    for (filter, mbps) in [
        (filter(0, &all), 4),
        (filter(0, &format!("{all},{all}")), 4),
        (filter(0, &format!("{some},{all}")), 50),
        (filter(0, &format!("{all},{some}")), 50),
        (filter(0, &format!(r#"{all},"actions":[{{"kind":"gact"}}]"#)), 50),
        (filter(7, &all), 50),
        (text(0), 4),
        (text(7), 50),
    ] {
        let (port, _) = read(&format!("{classes}\n{filter}")).unwrap();
        assert_eq!(port["rate_bps"], mbps * 1_000_000, "{filter}");
    }
}

/// Commands and assignments, each by itself or within one of the shell's constructs, around a whole set-up.
fn scripts() -> impl Strategy<Value = String> {
    const STEPS: &[&str] = &[
        "R=3",
        "R=7",
        "export R=11",
        "R=$((R+1))",
        "let R++",
        "R=${R:-9}",
        "S=$R",
        "S=${R}5",
        "R=",
        "R=4 true",
        "R=6 S=$R",
        "read R <<<8",
        "R+=0",
        "T=2ms",
        "unset T",
        "R=$(echo 13)",
        "R=`echo 14`",
        "logger R",
        "exit",
        "tc class change dev eth1 parent 1: classid 1:1 htb rate ${R}mbit",
        "tc class change dev eth1 parent 1: classid 1:1 htb rate ${S:-17}mbit",
        "tc class replace dev eth1 parent 1: classid 1:1 htb rate 33mbit",
        "tc qdisc change dev eth1 parent 1:1 dualpi2 target ${T:-8ms}",
        "tc qdisc replace dev eth1 parent 1:1 fq_codel",
        "tc qdisc del dev eth1 parent 1:1",
        "echo tc qdisc replace dev eth1 root cake",
    ];
    const AROUND: &[&str] = &[
        "@",
        "@",
        "@",
        "@",
        "@",
        "@",
        "@",
        "@",
        "@ # or not",
        "{ @; }",
        "(@)",
        "( @ )",
        "true && @",
        "false && @",
        "true || @",
        "false || @",
        "[ -n \"$T\" ] &&\n@",
        "if true; then @; fi",
        "if false\nthen\n@\nfi",
        "if false; then :; else @; fi",
        "for i in 1 2; do @; done",
        "while false; do @; done",
        "f() { @; }",
        "g()\n{\n@\n}\ng",
        "case x in y) @;; esac",
        "case x in\nx|y)\n@\n;;\nesac",
        "@ | cat",
        "cat >/dev/null <<'EOF'\n@\nEOF",
        ": '\n@\n'",
    ];
    let line = (select(STEPS), select(AROUND)).prop_map(|(step, around)| around.replace('@', step));
    let lines =
        |count| prop::collection::vec(line.clone(), count).prop_map(|lines| lines.join("\n"));
    let set_up = HTB.replace("20mbit", "${R}mbit");
    (lines(0..3), lines(0..4))
        .prop_map(move |(before, after)| format!("R=5\n{before}\n{set_up}\n{after}\n"))
}

/// `TWOLANE_SCRIPTS` asks for more of them.
#[test]
fn a_random_script_reads_as_what_a_real_shell_runs_of_it_or_is_refused() {
    let count = std::env::var("TWOLANE_SCRIPTS").map_or(150, |count| count.parse().unwrap());
    let (mut runner, dir) = (TestRunner::deterministic(), Dir::new(""));
    let mut compared = 0;
    for _ in 0..count {
        let script = scripts().new_tree(&mut runner).unwrap().current();
        let Ok((port, _)) = read(&script) else { continue };
        dir.write("log", "");
        let stand_in = format!("tc() {{ echo \"tc $*\" >>log; }}; logger() {{ :; }}\n{script}");
        Command::new("bash")
            .args(["-c", &stand_in])
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .current_dir(dir.path(""))
            .output()
            .unwrap();
        let log = String::from_utf8(dir.read("log")).unwrap();
        // One that ends before it sets anything up is read as if it had gone on.
        if !log.is_empty() || !script.contains("exit") {
            assert_eq!(Ok(port), read(&log).map(|(port, _)| port), "{script}\n{log}");
            compared += 1;
        }
    }
    println!("{compared} of {count} were read");
    assert!(compared > count / 4);
}
