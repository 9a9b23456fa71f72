//! What the commands say of devices: rings, `show nic`, `doctor` and the watchdog.

use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::json;

use crate::running::*;
use crate::support::*;

#[test]
fn a_ring_or_a_propagation_that_cannot_work_is_refused_with_its_line() {
    let check = |config: String| Dir::new(config).run("check c.toml");
    check(format!("{WIRE}rx_ring = 3000")).fails(2, &["c.toml:8: port.rx_ring", "2048 or 4096"]);
    check(format!("{WIRE}tx_ring = 65536")).fails(2, &["c.toml:8: port.tx_ring", "64 to 32768"]);
    check(WIRE.replace("net_null1,no-rx=1", "eth1") + "rx_ring = 512")
        .fails(2, &["ethtool -G eth1"]);
    check(format!("propagate_link = true\n{WIRE}[[port]]\nname = 'c'\ndevice = 'eth2'"))
        .fails(2, &["c.toml:1: propagate_link", "no pairs"]);
    let printed = check(format!("propagate_link = true\n{WIRE}rx_ring = 512")).succeeds().stdout;
    assert!(printed.contains("\npropagate_link = true") && printed.contains("\nrx_ring = 512"));
}

#[test]
fn show_nic_gives_the_driver_the_rings_and_what_each_queue_has_passed() {
    let config = WIRE.replace("net_null0,no-rx=1", "net_pcap0,rx_pcap=in.pcap") + "tx_ring = 256";
    let dir = Dir::new(&config);
    dir.write("in.pcap", pcap(1, &vec![record(0, 1, 100, 0); 7]));
    let switch = Running::start(&dir, "");
    let b = eventually(|| {
        Some(switch.json("show nic b --json")).filter(|b| b["tx"]["queues"][0]["packets"] == 7)
    });
    let a = switch.json("show nic a --json");
    assert_eq!(json!([a["driver"], a["rx"]["queues"][0]["packets"]]), json!(["net_pcap", 7]));
    assert_eq!(json!([b["tx"]["ring"], a["xstats"]["rx_good_bytes"]]), json!([256, 700]));
    let text = dir.run("show nic b").succeeds().stdout;
    assert!(text.contains("net_null") && text.contains("rings of at most 256"), "{text}");

    dir.run("show nic c").fails(2, &["a, b"]);
    dir.run("show nic").fails(2, &["PORT"]);
    for changed in [config.replace("256", "512"), format!("propagate_link = true\n{config}")] {
        dir.write("c.toml", changed);
        dir.run("reload").fails(2, &["restart"]);
    }
}

#[test]
fn doctor_passes_vdevs_without_opening_them_and_fails_one_that_has_no_driver() {
    let dir = Dir::new(WIRE.replace("net_null1,no-rx=1", "net_pcap0,tx_pcap=kept.pcap"));
    dir.write("kept.pcap", "kept");
    assert!(
        dir.run("doctor c.toml").succeeds().stdout.contains("a trial of the start went through")
    );
    assert_eq!(dir.read("kept.pcap"), b"kept");
    let ran = Dir::new(WIRE.replace("net_null1", "net_nosuch0")).run("doctor c.toml");
    ran.fails(1, &["failed"]);
    assert!(ran.stdout.contains("no driver is installed for net_nosuch0"));
}

#[test]
fn a_switch_whose_workers_answer_keeps_telling_the_watchdog() {
    let dir = Dir::new(WIRE);
    let manager = UnixDatagram::bind(dir.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_twolane"));
    command.arg("run").arg(dir.path("c.toml")).arg("--no-control").stderr(Stdio::null());
    command.env("NOTIFY_SOCKET", dir.path("notify")).env("WATCHDOG_USEC", "200000");
    let _switch = Background(command.spawn().unwrap());
    for expected in ["READY=1", "WATCHDOG=1", "WATCHDOG=1", "WATCHDOG=1"] {
        let mut message = [0; 64];
        let len = manager.recv(&mut message).unwrap();
        assert_eq!(&message[..len], expected.as_bytes());
    }
}
