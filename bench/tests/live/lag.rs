//! The switch in the two members of a LAG. Hosts 0 and 2 stand for one router, and 1 and 3 for the other.

use std::time::Duration;

use serde_json::{Value, json};
use tempfile::NamedTempFile;
use twolane_bench::runners::lab::{Lab, Switch};
use twolane_bench::util::frames;
use twolane_bench::util::process::{self, PATIENCE};

use crate::support::*;

/// With two `workers`, each has one member.
fn lag(lab: &Lab, driver: &str, workers: usize) -> (Switch, NamedTempFile) {
    let list = tempfile::Builder::new().suffix(".csv").tempfile().unwrap();
    let rows = "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n1,198.51.100.1,10,3\n";
    std::fs::write(&list, rows).unwrap();
    let cpus = twolane::allowed_cpus().unwrap();
    let cores = &cpus[..workers.min(cpus.len())];
    let mut config =
        format!("propagate_link = true\n[dpdk]\nbusy_poll = false\ncores = {cores:?}\n");
    for (n, name) in ["wan0", "lan0", "wan1", "lan1"].into_iter().enumerate() {
        config += &format!(
            "[[port]]\nname = '{name}'\ndevice = 'sw{n}'\ndriver = '{driver}'\nrate = '100mbit'\ncatch_up = '20ms'\n"
        );
    }
    config += &format!(
        "[subscribers]\nfile = {:?}\ndownstream = ['lan0', 'lan1']\nupstream = ['wan0', 'wan1']",
        list.path()
    );
    (Switch::with_config(&lab.switch.prefix().unwrap(), &config).unwrap(), list)
}

fn has_carrier(lab: &Lab, host: usize) -> bool {
    lab.hosts[host].run("ip link show eth0").unwrap().contains("LOWER_UP")
}

fn download() -> Vec<u8> {
    frames::udp("203.0.113.1:9".parse().unwrap(), "198.51.100.1:9".parse().unwrap(), 0, 1500)
}

/// LACP, LLDP and micro-BFD (RFC 7130), each to its own group address and with the number of its `member`.
fn link_protocols(member: u8) -> [Vec<u8>; 3] {
    let to_group = |last: u8, ethertype: [u8; 2]| {
        [&[0x01, 0x80, 0xc2, 0, 0, last, 2, 0, 0, 0, 0, member][..], &ethertype, &[1; 110]].concat()
    };
    let mut bfd = frames::udp(
        "192.0.2.1:49152".parse().unwrap(),
        "192.0.2.2:6784".parse().unwrap(),
        0xc0,
        66,
    );
    bfd[..12].copy_from_slice(&[0x01, 0x00, 0x5e, 0x90, 0x00, 0x01, 2, 0, 0, 0, 0, member]);
    [to_group(0x02, [0x88, 0x09]), to_group(0x0e, [0x88, 0xcc]), bfd]
}

#[test]
fn link_protocols_cross_their_own_member_unchanged_and_a_cut_takes_only_that_one_down() {
    on_each_driver(4, |lab, driver| {
        let (mut switch, _list) = lag(lab, driver, 1);
        let cross = |hosts: &[usize]| {
            let captures = hosts.iter().map(|&n| Capture::start(&lab.hosts[n])).collect::<Vec<_>>();
            for &n in hosts {
                let sent = [&link_protocols(n as u8)[..], &[frame(0, 99)]].concat();
                inject(&lab.hosts[n], "eth0", Duration::from_millis(5), &sent);
            }
            for (&n, capture) in hosts.iter().zip(captures) {
                assert!(capture.until(&frame(0, 99)) == link_protocols(n as u8 ^ 1), "at host {n}");
            }
        };
        cross(&[0, 1, 2, 3]);

        lab.hosts[0].run("ip link set eth0 down").unwrap();
        process::poll(PATIENCE, || Ok((!has_carrier(lab, 1)).then_some(()))).unwrap().unwrap();
        assert!(has_carrier(lab, 2) && has_carrier(lab, 3));
        cross(&[2, 3]);
        switch.stop().unwrap();
    });
}

#[test]
fn a_member_whose_device_is_missing_at_the_start_stays_down_and_the_other_works() {
    in_a_lab(4, |lab| {
        lab.switch.run("ip link delete sw1").unwrap();
        let (mut switch, _list) = lag(lab, "af_packet", 1);
        switch.process.await_output("there is no device sw1").unwrap();
        let is_held = || Ok((!has_carrier(lab, 0)).then_some(()));
        process::poll(PATIENCE, is_held).unwrap().unwrap();
        let capture = Capture::start(&lab.hosts[3]);
        inject(&lab.hosts[2], "eth0", Duration::from_millis(5), &[download(), frame(0, 99)]);
        assert!(capture.until(&frame(0, 99)) == [download()]);
        for command in ["reload", "show nic lan0"] {
            let socket = switch.control_socket();
            lab.switch.run(&format!("twolane {command} --control {}", socket.display())).unwrap();
        }
        let stats = switch.stop_for_json().unwrap();
        let lan0 = &stats["ports"]["lan0"];
        assert_eq!(json!([lan0["driver"], lan0["link_up"]]), json!(["absent", false]));
    });
}

#[test]
fn a_subscriber_with_floods_on_both_members_gets_one_plan_on_one_worker_and_on_two() {
    for workers in [1, 2] {
        on_steady_cpus(4, |lab| {
            let (mut switch, _list) = lag(lab, "af_packet", workers);
            let socket = switch.control_socket();
            let ask = |what: &str| -> Value {
                let command = format!("twolane {what} --json --control {}", socket.display());
                serde_json::from_str(&lab.switch.run(&command).unwrap()).unwrap()
            };
            let captures = [1, 3].map(|n| Capture::start(&lab.hosts[n]));
            std::thread::scope(|scope| {
                for host in [&lab.hosts[0], &lab.hosts[2]] {
                    let flood = vec![download(); 2000];
                    scope.spawn(move || inject(host, "eth0", Duration::from_micros(1500), &flood));
                }
                std::thread::sleep(Duration::from_millis(1500));
                let shown = ask("show subscriber 1");
                assert_eq!(shown["download"]["limited_by"]["kind"], "plan", "{shown}");
                lab.switch.run(&format!("twolane reload --control {}", socket.display())).unwrap();
            });
            let timed = captures.each_ref().map(Capture::timed);
            let start = timed[0][0].0 + Duration::from_millis(700);
            let window = start..start + Duration::from_secs(2);
            let [one, other] = timed.map(|frames| {
                frames.iter().filter(|(at, _)| window.contains(at)).count() as f64 * 1524.0 * 8e-6
                    / 2.0
            });
            println!("{workers} workers: {one} and {other} Mbit/s");
            assert!((one + other - 10.0).abs() < 0.2 && one.min(other) > 4.0, "{one} and {other}");

            process::sleep(Duration::from_millis(500)).unwrap();
            let forwarded =
                ask("show subscriber 1")["download"]["queues"]["c"]["forwarded"].clone();
            let stats = switch.stop_for_json().unwrap();
            let sent = count(&stats, "lan0/tx_packets") + count(&stats, "lan1/tx_packets");
            assert_eq!(forwarded, json!(sent));
        });
    }
}
