//! Several workers: their placement, and the real switch with hand-overs.

use serde_json::{Value, json};

use crate::running::*;
use crate::support::*;

fn config(cores: &str, devices: &[&str]) -> String {
    let ports: String = devices
        .iter()
        .enumerate()
        .map(|(n, rest)| format!("[[port]]\nname = \"p{n}\"\ndevice = {rest}\n"))
        .collect();
    format!("forwarding = \"wire\"\ndpdk.cores = {cores}\n{ports}")
}

#[test]
fn check_prints_a_placement_that_keeps_a_wires_packets_with_one_worker_while_it_can() {
    let nics = ["'01:00.0'", "'01:00.1'", "'02:00.0'", "'02:00.1'"];
    for (cores, ports, expected) in [
        ("[4]", 2, json!([[[4], 4], [[4], 4]])),
        ("[4, 5]", 2, json!([[[5], 4], [[4], 5]])),
        ("[4, 5]", 4, json!([[[4], 4], [[4], 4], [[5], 5], [[5], 5]])),
        ("[4, 5, 6, 7]", 2, json!([[[5, 6], 4], [[4, 7], 5]])),
    ] {
        let ran = Dir::new(config(cores, &nics[..ports])).run("check c.toml --json").succeeds();
        let checked: Value = serde_json::from_str(&ran.stdout).unwrap();
        let placed = checked["ports"]
            .as_object()
            .unwrap()
            .values()
            .map(|port| json!([port["rx_cores"], port["tx_core"]]));
        assert_eq!((Value::from_iter(placed), ran.stderr.as_str()), (expected, ""));
    }
}

#[test]
fn a_placement_that_cannot_work_is_refused_and_an_idle_worker_gets_a_warning() {
    let check = |cores, first| Dir::new(config(cores, &[first, "'eth1'"])).run("check c.toml");
    check("[1, 1]", "'eth0'").fails(2, &["c.toml:2: dpdk.cores", "twice"]);
    check("[1]", "'eth0'\ntx_core = 2").fails(2, &["c.toml:6: port.tx_core", "add it to `cores`"]);
    check("[1, 2]", "'eth0'\nrx_cores = [1, 2]")
        .fails(2, &["c.toml:6: port.rx_cores", "one queue"]);
    check("[1, 2, 3]", "'eth0'").fails(0, &["CPU 3 has no queue"]);
}

#[test]
fn floods_between_two_workers_survive_changes_and_stops_with_every_buffer_accounted_for() {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    let cpus: Vec<usize> =
        (0..rustix::thread::CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).take(2).collect();
    if cpus.len() < 2 {
        return skip("it needs two CPUs");
    }
    let ports = [
        format!("'net_null0'\nrx_cores = {cpus:?}"),
        format!("'net_null1'\nrx_cores = {cpus:?}\nrate = '1gbit'"),
    ];
    let dir =
        Dir::new(config(&format!("{cpus:?}"), &[&ports[0], &ports[1]]) + "[[table]]\nname = 't'");
    for _ in 0..3 {
        let switch = Running::start(&dir, "");
        for change in ["rate=2gbit", "aqm=codel"] {
            let _ = dir.run(&format!("set p1 {change}")).succeeds();
        }
        let stats = switch.stop();
        assert_accounted(&stats);
        let both = |key: &str| ["p0", "p1"].map(|port| stats["ports"][port][key].as_u64().unwrap());
        assert!(
            both("handed_over").into_iter().all(|count| count > 0) && both("queued") == [0, 0],
            "{stats:#}"
        );
        assert_eq!(
            (&stats["pool"]["free"], &stats["tables"]["t"]["misses"]),
            (&stats["pool"]["size"], &json!(both("rx_packets").iter().sum::<u64>()))
        );
    }
}

#[test]
fn doctor_fails_on_a_nic_that_is_not_there() {
    let ran = Dir::new(WIRE.replace("net_null1,no-rx=1", "00ff:ff:1f.7")).run("doctor c.toml");
    ran.fails(1, &["failed"]);
    assert!(ran.stdout.contains("lspci"));
    Dir::new("").run("doctor").succeeds();
}
