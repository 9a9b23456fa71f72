//! The three plug-ins in each command that takes them.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Output, Stdio};

use serde_json::Value;

const SWITCH: &str = env!("CARGO_BIN_EXE_my-twolane");
const BENCH: &str = env!("CARGO_BIN_EXE_my-twolane-bench");

fn run(program: &str, dir: &Path, args: &str) -> Output {
    Command::new(program).args(args.split(' ')).current_dir(dir).output().unwrap()
}

fn text(program: &str, dir: &Path, args: &str) -> String {
    let output = run(program, dir, args);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn bench(args: &str) -> Value {
    serde_json::from_str(&text(BENCH, &std::env::temp_dir(), &format!("{args} --json"))).unwrap()
}

#[track_caller]
fn figure(result: &Value, path: &str) -> f64 {
    result.pointer(path).and_then(Value::as_f64).unwrap_or_else(|| panic!("no {path} in {result}"))
}

/// A folder whose `c.toml` joins the two `devices`, with PIE at 10 Mbit/s and the stage.
fn configured(devices: [&str; 2]) -> tempfile::TempDir {
    let [a, b] = devices;
    let dir = tempfile::tempdir().unwrap();
    let config = format!(
        "[[port]]\nname = 'a'\ndevice = '{a}'\n[[port]]\nname = 'b'\ndevice = '{b}'\nrate = '10mbit'\n\
         queue = {{ aqm = 'pie', target = '20ms' }}\n[[stage]]\nname = 'sizes'\nlongest_short = '100B'\n"
    );
    std::fs::write(dir.path().join("c.toml"), config).unwrap();
    dir
}

fn stats_in(dir: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(dir.join("s.json")).unwrap()).unwrap()
}

#[test]
fn pie_holds_its_target_and_fills_the_link() {
    // Ten flows hold drop_prob at 0.01. There the RFC's auto-tuning steps down four times as far as up.
    for (rate, flows, target, tolerance) in [
        ("40mbit", "reno,count=10", 15.0, 0.15),
        ("40mbit", "reno,count=20", 15.0, 0.05),
        ("100mbit", "cubic,count=20,ecn=true", 5.0, 0.05),
        ("10mbit", "udp,rate=15mbit", 30.0, 0.05),
    ] {
        let result = bench(&format!(
            "sim --rate {rate} --rtt 20ms --aqm pie --queue target={target}ms --flow {flows} --duration 60s --warm-up 20s"
        ));
        let delay = figure(&result, "/queues/c/delay_us/mean") / 1e3;
        println!("{rate}, {flows}: {delay:.1} ms for a target of {target}");
        assert!((delay / target - 1.0).abs() < tolerance, "{flows}: {delay}");
        assert!(figure(&result, "/utilization") > 0.97 && result["aqm"] == "pie", "{result}");
    }
}

#[test]
fn the_control_and_the_stage_run_in_sim_and_are_in_its_report() {
    let args = "sim --rate 40mbit --rtt 20ms --flow scalable,cut=0.5 --flow cubic --stage sizes --duration 30s";
    let result = bench(args);
    let share = figure(&result, "/flows/0/goodput_mbps") / figure(&result, "/flows/1/goodput_mbps");
    assert!((0.5..2.0).contains(&share), "{share}");
    assert!(
        figure(&result, "/queues/l/delay_us/mean") < 1e3
            && figure(&result, "/stages/sizes/long") > 50_000.0
    );

    let dir = tempfile::tempdir().unwrap();
    text(BENCH, dir.path(), &format!("{args} --report report.html"));
    let page = std::fs::read_to_string(dir.path().join("report.html")).unwrap();
    assert!(page.contains("scalable") && page.contains("sizes"));
}

#[test]
fn grid_compares_them_with_what_is_built_in() {
    let args = "grid --aqm dualpi2,pie --rate 12mbit --rtt 10ms --flow scalable --stage sizes --duration 10s --no-testbed";
    let tables = text(BENCH, &std::env::temp_dir(), args);
    assert!(tables.contains("\npie") && tables.contains("scalable"), "{tables}");
}

#[test]
fn replay_takes_them_from_a_config_and_from_what_check_prints_of_it() {
    let dir = configured(["a", "b"]);
    // For 10 s, each millisecond has a frame of 1,514 bytes and one of 60.
    let mut pcap = [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    for n in 0..20_000_u32 {
        let len = if n % 2 == 0 { 1514 } else { 60 };
        pcap.extend([n / 2000, n % 2000 * 500, 14, len].map(u32::to_le_bytes).concat());
        pcap.extend([2; 14]);
    }
    std::fs::write(dir.path().join("in.pcap"), pcap).unwrap();
    for _ in 0..2 {
        text(SWITCH, dir.path(), "replay c.toml --in a=in.pcap --stats s.json");
        let stats = stats_in(dir.path());
        assert_eq!(
            stats["stages"]["sizes"],
            serde_json::json!({ "short": 10_000, "long": 10_000 })
        );
        assert!(
            (17e3..23e3).contains(&figure(&stats, "/ports/b/queues/c/delay_us/p50")),
            "{stats:#}"
        );
        assert!(figure(&stats, "/ports/b/drops/aqm") > 3000.0);
        std::fs::write(dir.path().join("c.toml"), text(SWITCH, dir.path(), "check c.toml"))
            .unwrap();
    }
}

#[test]
fn load_sends_by_the_control_through_a_running_switch_that_has_the_other_two() {
    let sockets = tempfile::tempdir().unwrap();
    let device = |n, role| {
        let folder = sockets.path().display();
        format!("net_memif{n},role={role},socket={folder}/{n},socket-abstract=no,rsize=12")
    };
    let dir = configured([&device(0, "server"), &device(1, "server")]);
    let mut switch = Command::new(SWITCH)
        .args("run c.toml --duration 7s --no-control --stats s.json".split(' '))
        .current_dir(dir.path())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut log = BufReader::new(switch.stderr.take().unwrap()).lines();
    let _ready = log.find(|line| line.as_ref().unwrap().contains(" ready: "));
    let args = format!(
        "load {} {} --cores 0 --flow scalable,rtt=10ms --duration 3s --json",
        device(0, "client"),
        device(1, "client")
    );
    let load = run(BENCH, dir.path(), &args);
    assert!(switch.wait().unwrap().success() && load.status.success(), "{load:?}");
    let result: Value = serde_json::from_slice(&load.stdout).unwrap();
    assert!(figure(&result, "/groups/0/goodput_mbps") > 5.0, "{result}");
    let stats = stats_in(dir.path());
    assert!(figure(&stats, "/ports/b/queues/c/ecn_marked") > 0.0, "{stats:#}");
    assert!(
        figure(&stats, "/stages/sizes/long") > 1000.0
            && figure(&stats, "/stages/sizes/short") > 100.0
    );
}

#[test]
fn a_wrong_key_is_refused_with_its_place_and_remedy() {
    for (args, phrases) in [
        ("sim --aqm pie --queue tupdate=0ms", ["tupdate", "try 15ms"]),
        ("sim --aqm pie --queue max_brust=1s", ["max_brust", "did you mean `max_burst`?"]),
        ("sim --flow scalable,cut=nan", ["cut", "not a number"]),
        ("sim --flow cubic,cut=1", ["cut", "no such option"]),
        ("sim --stage size", ["--stage", "did you mean `sizes`?"]),
    ] {
        let output = run(BENCH, &std::env::temp_dir(), args);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{message}");
        assert!(phrases.iter().all(|phrase| message.contains(phrase)), "{message}");
    }
}
