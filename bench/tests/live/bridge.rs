//! Three hosts on a learning bridge.

use std::time::Duration;

use serde_json::Value;
use twolane::api::Request;
use twolane_bench::runners::lab::Lab;
use twolane_bench::runners::lab::Switch;
use twolane_bench::util::frames::from_station;

use crate::support::*;

fn bridge(lab: &Lab, driver: &str, more: &str) -> Switch {
    let port =
        |n| format!("[[port]]\nname = \"sw{n}\"\ndevice = \"sw{n}\"\ndriver = \"{driver}\"\n");
    Switch::with_config(
        &lab.switch.prefix().unwrap(),
        &((0..3).map(port).collect::<String>() + more),
    )
    .unwrap()
}

#[test]
fn three_hosts_reach_each_other_over_ipv4_and_ipv6_and_unicast_is_not_flooded() {
    on_each_driver(3, |lab, driver| {
        let mut switch = bridge(lab, driver, "");
        lab.add_ipv6().unwrap();
        for (from, to) in [(0, 1), (1, 2), (2, 0)] {
            for address in [Lab::ipv4(to), Lab::ipv6(to)] {
                lab.hosts[from].run(&format!("ping -c 1 {address}")).unwrap();
            }
        }
        lab.hosts[0].run(&format!("ping -c 200 -i 0.002 {}", Lab::ipv4(1))).unwrap();
        let stats = switch.stop_for_json().unwrap();
        assert_eq!(stats["bridge"]["stations"], 3);
        assert!(
            count(&stats, "sw1/tx_packets") > 200 && count(&stats, "sw2/tx_packets") < 50,
            "{stats:#}"
        );
    });
}

#[test]
fn a_flood_of_source_addresses_takes_no_more_memory_and_cuts_no_host_off() {
    on_each_driver(3, |lab, driver| {
        let mut switch = bridge(lab, driver, "[bridge]\nsize = 1024");
        let ping = || lab.hosts[1].run(&format!("ping -c 1 {}", Lab::ipv4(2))).unwrap();
        let flood = |stations: std::ops::Range<u32>| {
            let frames: Vec<_> =
                stations.map(|station| from_station(frame(0, 60), station)).collect();
            inject(&lab.hosts[0], "eth0", Duration::from_micros(10), &frames);
            switch.process.peak_memory().unwrap()
        };
        ping();
        // The statistics take their memory in the first intervals.
        let mut intervals = switch.client().unwrap();
        intervals.subscribe(&Request::Watch).unwrap();
        let _ = flood(0..20_000);
        for _ in 0..3 {
            intervals.next_item::<Value>().unwrap();
        }
        drop(intervals);
        let before = flood(0..20_000);
        let after = flood(20_000..220_000);
        ping();
        let stats = switch.stop_for_json().unwrap();
        assert!(
            count(&stats, "sw0/rx_packets") > 100_000 && stats["bridge"]["stations"] == 1024,
            "{stats:#}"
        );
        assert!(after - before < 0.5, "from {before} MB to {after} MB");
        assert!(driver == "af_xdp" || stats["pool"]["free"] == stats["pool"]["size"]);
    });
}

#[test]
fn rules_tag_and_mirror_live_frames_and_the_switchs_own_host_is_not_learned() {
    let rules =
        "[[table]]\nname = \"t\"\ndefault = { push_vlan = 7, forward = \"sw1\", mirror = \"sw2\" }";
    on_each_driver(3, |lab, driver| {
        let mut switch = bridge(lab, driver, rules);
        let captures = [1, 2].map(|n| Capture::start(&lab.hosts[n]));
        inject(&lab.switch, "sw0", Duration::ZERO, &[from_station(frame(0, 60), 5)]);
        inject(&lab.hosts[0], "eth0", Duration::from_millis(1), &[frame(0, 1514), frame(0, 99)]);
        let tagged = |len| [&frame(0, len)[..12], &[0x81, 0, 0, 7], &frame(0, len)[12..]].concat();
        for capture in captures {
            assert_eq!(capture.until(&tagged(99)), [tagged(1514)]);
        }
        assert_eq!(switch.stop_for_json().unwrap()["bridge"]["stations"], 1);
    });
}
