//! Two ports on one veth, whose other end stands for the router.

use std::time::Duration;

use serde_json::Value;
use twolane_bench::runners::lab::{Lab, Switch};
use twolane_bench::util::frames::{self, DOT1AD, DOT1Q, tagged};

use crate::support::*;

fn trunk(lab: &Lab, keys: &str, rest: &str) -> Switch {
    let config = format!(
        "[[port]]\nname = 'wan'\ndevice = 'sw0'\nvlan = 10\n{keys}\n\
         [[port]]\nname = 'lan'\ndevice = 'sw0'\nvlan = 20\n{rest}"
    );
    Switch::with_config(&lab.switch.prefix().unwrap(), &config).unwrap()
}

#[test]
fn a_frame_changes_its_outer_vlan_and_nothing_else_and_other_vlans_are_counted() {
    on_each_driver(2, |lab, driver| {
        lab.hosts[0].run("ip link set eth0 mtu 1508").unwrap();
        lab.switch.run("ip link set sw0 mtu 1508").unwrap();
        let keys = format!("driver = '{driver}'\nmtu = 1500");
        let mut switch = trunk(lab, &keys, "vlan_protocol = '802.1ad'");
        let inner = [frame(0, 60), frame(0, 1514), tagged(&frame(0, 1514), DOT1Q, 0x2007)];
        // Each has priority 5 and DEI.
        let on_wan = inner.each_ref().map(|frame| tagged(frame, DOT1Q, 0xb000 | 10));
        let on_lan = inner.each_ref().map(|frame| tagged(frame, DOT1AD, 0xb000 | 20));
        let strangers = [frame(0, 60), tagged(&inner[0], DOT1Q, 20), tagged(&inner[0], DOT1Q, 11)];
        let last = [tagged(&frame(0, 99), DOT1Q, 10)];

        let capture = Capture::start(&lab.hosts[0]);
        let gap = Duration::from_millis(20);
        inject(&lab.hosts[0], "eth0", gap, &[&on_wan[..], &strangers, &on_lan, &last].concat());
        let mut received = capture.until(&tagged(&frame(0, 99), DOT1AD, 20));
        received.sort_by_key(|frame| (frame[12], frame.len()));
        assert!(received == [on_wan, on_lan].concat(), "{} frames", received.len());

        let stats = switch.stop_for_json().unwrap();
        let counts = ["wan/tx_packets", "lan/tx_packets", "wan/drops/unknown_vlan"];
        assert_eq!(counts.map(|path| count(&stats, path)), [3, 4, 3]);
        assert_eq!(stats["ports"]["lan"]["driver"], driver);
    });
}

/// The Mbit/s that come back in each direction, of 12 in each for 3 s, once the queues stand.
fn download_and_upload(lab: &Lab, midway: impl FnOnce() + Send) -> [f64; 2] {
    let [server, home] = ["198.51.100.1:9", "192.0.2.1:9"].map(|end| end.parse().unwrap());
    let down = tagged(&frames::udp(server, home, 0, 1500), DOT1Q, 10);
    let up = tagged(&frames::udp(home, server, 0, 1500), DOT1Q, 20);
    let both: Vec<_> = [down, up].into_iter().cycle().take(6000).collect();
    let capture = Capture::start(&lab.hosts[0]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(Duration::from_secs(2));
            midway();
        });
        inject(&lab.hosts[0], "eth0", Duration::from_micros(500), &both);
    });
    let timed = capture.timed();
    let start = timed[0].0 + Duration::from_millis(700);
    let window = start..start + Duration::from_secs(2);
    [20, 10].map(|vlan| {
        let is_meant =
            |(at, frame): &&(Duration, Vec<u8>)| window.contains(at) && frame[15] == vlan;
        timed.iter().filter(is_meant).count() as f64 * 1524.0 * 8e-6 / 2.0
    })
}

#[test]
fn a_trunk_holds_plans_in_both_directions_and_its_rate_bounds_them_together() {
    on_steady_cpus(2, |lab| {
        let list = tempfile::Builder::new().suffix(".csv").tempfile().unwrap();
        let rows = "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n1,192.0.2.1,10,3\n";
        std::fs::write(&list, rows).unwrap();
        let table = format!(
            "[subscribers]\nfile = {:?}\ndownstream = 'lan'\nupstream = 'wan'",
            list.path()
        );
        for (rate, expected, limit) in
            [("100mbit", [10.0, 3.0], "plan"), ("9mbit", [6.0, 3.0], "port")]
        {
            let mut switch = trunk(lab, &format!("trunk_rate = '{rate}'"), &table);
            let show = format!(
                "twolane show subscriber 1 --json --control {}",
                switch.control_socket().display()
            );
            let got = download_and_upload(lab, || {
                let shown: Value = serde_json::from_str(&lab.switch.run(&show).unwrap()).unwrap();
                assert_eq!(shown["download"]["limited_by"]["kind"], limit, "{shown}");
            });
            println!("{rate}: {got:?}");
            let is_near = |n: usize| (got[n] / expected[n] - 1.0_f64).abs() < 0.03;
            assert!(is_near(0) && is_near(1), "{got:?}");
            assert!(count(&switch.stop_for_json().unwrap(), "lan/drops/aqm") > 0);
        }
    });
}
