//! Hosts and links as containers have them: offloads on, links that come late, abrupt restarts.

use std::io::Write;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;
use twolane_bench::runners::lab::Lab;
use twolane_bench::runners::lab::Switch;
use twolane_bench::runners::lab::{median_mbps, tcp_server};
use twolane_bench::util::process;
use twolane_bench::util::process::PATIENCE;

use crate::support::*;

fn noise(len: usize) -> tempfile::NamedTempFile {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let words =
        (0..len as u64 / 8).flat_map(|n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes());
    file.write_all(&words.collect::<Vec<_>>()).unwrap();
    file
}

/// Sends `len` bytes from host 1 to host 0 over TCP, and compares them.
fn transfer(lab: &Lab, to: &str, len: usize) {
    let sent = noise(len);
    let received = noise(0);
    let [from, into] = [&sent, &received].map(|file| file.path().display());
    let mut sink =
        lab.hosts[0].start(&format!("socat -u TCP6-LISTEN:7000,reuseaddr OPEN:{into}")).unwrap();
    lab.hosts[0].await_listener(7000).unwrap();
    lab.hosts[1].run(&format!("socat -u OPEN:{from} TCP:{to}:7000")).unwrap();
    sink.finish(PATIENCE).unwrap();
    assert!(std::fs::read(&sent).unwrap() == std::fs::read(&received).unwrap());
}

fn assert_nothing_was_too_long(stats: &Value) {
    for port in ["sw0", "sw1"] {
        assert_eq!(count(stats, &format!("{port}/drops/oversize")), 0, "{stats:#}");
    }
}

#[test]
fn with_default_offloads_tcp_fills_the_port_and_100_mb_arrive_intact() {
    timed_on_each_driver(2, |lab, driver| {
        lab.add_ipv6().unwrap();
        let features = lab.hosts[1].run("ethtool -k eth0").unwrap();
        assert!(
            features.contains("tcp-segmentation-offload: on")
                && features.contains("tx-checksumming: on")
        );
        let mut switch = wire(lab, driver, "--rate 100mbit --delay 2ms");
        let _server = tcp_server(&lab.hosts[0], 5201, 0.1).unwrap();
        let report = lab.hosts[1]
            .run(&format!(
                "iperf3 -c {} -C cubic -t 3 -O 1 --json --get-server-output",
                Lab::ipv4(0)
            ))
            .unwrap();
        let rate = median_mbps(&serde_json::from_str(&report).unwrap());
        assert!((90.0..100.0).contains(&rate), "{rate}");
        assert_nothing_was_too_long(&switch.stop_for_json().unwrap());

        let mut switch = wire(lab, driver, "--rate 600mbit");
        transfer(lab, &Lab::ipv4(0), 100_000_000);
        transfer(lab, &format!("[{}]", Lab::ipv6(0)), 10_000_000);
        assert_nothing_was_too_long(&switch.stop_for_json().unwrap());
        assert_eq!(lab.hosts[1].run("ethtool -k eth0").unwrap(), features);
    });
}

#[test]
fn udp_that_its_sender_left_to_be_segmented_arrives_as_datagrams() {
    on_each_driver(2, |lab, driver| {
        lab.add_ipv6().unwrap();
        let mut switch = wire(lab, driver, "");
        for to in [Lab::ipv4(0), format!("[{}]", Lab::ipv6(0))] {
            let sent = noise(8_000);
            let received = noise(0);
            let [from, into] = [&sent, &received].map(|file| file.path().display());
            let _sink =
                lab.hosts[0].start(&format!("socat -u UDP6-RECV:7000 OPEN:{into}")).unwrap();
            lab.hosts[0].await_listener(7000).unwrap();
            // SOL_UDP and UDP_SEGMENT.
            lab.hosts[1]
                .run(&format!("socat -u OPEN:{from} UDP:{to}:7000,setsockopt-int=17:103:1200"))
                .unwrap();
            let is_whole =
                || Ok((std::fs::read(&received)? == std::fs::read(&sent)?).then_some(()));
            process::poll(PATIENCE, is_whole).unwrap().unwrap();
        }
        assert!(count(&switch.stop_for_json().unwrap(), "sw0/tx_packets") >= 2 * 7);
    });
}

#[test]
fn a_wrong_checksum_stays_wrong() {
    on_each_driver(2, |lab, driver| {
        let _switch = wire(lab, driver, "");
        let capture = Capture::start(&lab.hosts[1]);
        let mut wrong = frame(0, 200);
        wrong[40] ^= 0x55;
        inject(&lab.hosts[0], "eth0", Duration::from_millis(1), &[wrong.clone(), frame(0, 99)]);
        assert_eq!(capture.until(&frame(0, 99)), [wrong]);
    });
}

#[test]
fn an_interface_that_would_hand_af_xdp_merged_frames_gets_af_packet_and_a_remedy() {
    on_each_driver(2, |lab, driver| {
        for command in [
            "add mac1 link sw1 type macvlan mode passthru",
            "set mac1 addrgenmode none",
            "set mac1 up",
        ] {
            lab.switch.run(&format!("ip link {command}")).unwrap();
        }
        let mut switch = Switch::start(&lab.switch.prefix().unwrap(), &["sw0", "mac1"]).unwrap();
        // Without the right to use AF_XDP, that is the reason which it gives.
        assert!(driver != "af_xdp" || switch.process.stderr().contains("ethtool -K IFACE tso off"));
        transfer(lab, &Lab::ipv4(0), 5_000_000);
        assert_eq!(switch.stop_for_json().unwrap()["ports"]["mac1"]["driver"], "af_packet");
    });
}

#[test]
fn ten_quick_restarts_all_forward_and_leave_no_xdp_program() {
    on_each_driver(2, |lab, driver| {
        for restart in 0..10 {
            let mut switch =
                wire(lab, if driver == "af_xdp" && restart % 2 == 0 { "auto" } else { driver }, "");
            lab.hosts[0].run("ping -c 1 -W 3 192.0.2.2").unwrap();
            if restart == 4 || restart == 7 {
                switch.process.signal(Signal::KILL).unwrap();
                switch.process.wait(PATIENCE).unwrap();
                continue;
            }
            let stats = switch.stop_for_json().unwrap();
            assert!(
                ["sw0", "sw1"].iter().all(|port| stats["ports"][port]["driver"] == driver),
                "{}",
                switch.process.stderr()
            );
            assert!(!lab.switch.run("ip link").unwrap().contains("xdp"));
        }
    });
}

#[test]
fn links_that_appear_late_with_an_mtu_of_9500_are_waited_for_and_carry_jumbo_frames() {
    on_each_driver(2, |lab, driver| {
        let flags = if driver == "af_xdp" { "--wait 20s" } else { "--wait" };
        let mut switch =
            lab.switch.start(&format!("twolane run {flags} eth1 eth2 --no-control")).unwrap();
        switch.await_output("waiting for eth1, eth2").unwrap();
        for n in 0..2 {
            lab.hosts[n].run("ip link set eth0 mtu 9500").unwrap();
            for change in [format!("sw{n} down"), format!("sw{n} name eth{} mtu 9500 up", n + 1)] {
                lab.switch.run(&format!("ip link set {change}")).unwrap();
            }
        }
        switch.await_output(" ready: ").unwrap();
        lab.hosts[0].run("ping -c 1 -w 5 -M do -s 9472 192.0.2.2").unwrap();
        transfer(lab, &Lab::ipv4(0), 5_000_000);

        let late = lab.switch.run("twolane run eth8 eth9 --wait=200ms --no-control").unwrap_err();
        assert!(format!("{late:#}").contains("there is no interface \"eth8\""));
    });
}
