//! Sustained traffic through kernel interfaces.

use std::time::Duration;

use pipelines::{Aqm, Nanos, Rate};
use twolane_bench::commands::demo;
use twolane_bench::runners::lab::{Lab, Ping};

use crate::support::*;

#[test]
fn cubic_fills_the_link_while_only_classic_pings_wait() {
    timed_on_each_driver(2, |lab, driver| {
        let rate = Rate::from_bits_per_second(100_000_000).unwrap();
        let options = demo::Options {
            rate,
            rtt: Nanos::from_millis(20),
            seconds: 6,
            flows: 4,
            prague: 0,
            driver: driver.into(),
        };
        let trial = demo::trial(lab, &options, Aqm::DualPi2, |_| ()).unwrap();
        assert!(trial.cubic_median_mbps >= 90.0, "{trial:?}");
        assert!((20.0..21.0).contains(&trial.idle_ping), "{trial:?}");
        assert!(trial.ect1_ping - trial.idle_ping < 1.0, "{trial:?}");
        assert!((12.0..18.0).contains(&(trial.not_ect_ping - trial.idle_ping)), "{trial:?}");
    });
}

#[test]
fn ect1_at_12_mbit_into_10_queues_in_the_dualq_whether_the_shaper_or_the_driver_is_slow() {
    timed_on_each_driver(2, |lab, driver| {
        // AF_XDP bypasses the qdisc that plays the slow driver.
        let flags = if driver == "af_xdp" { "--rate 10mbit" } else { "" };
        if flags.is_empty() {
            lab.switch
                .run("tc qdisc add dev sw1 root tbf rate 10mbit burst 3000 limit 10000000")
                .unwrap();
        }
        let mut switch = wire(lab, driver, flags);
        inject(&lab.hosts[0], "eth0", Duration::from_millis(1), &vec![frame(1, 1500); 4000]);
        let stats = switch.stop_for_json().unwrap();
        let queue = &stats["ports"]["sw1"]["queues"]["l"];
        assert!(
            count(&stats, "sw1/queues/l/ecn_marked") > count(&stats, "sw1/tx_packets") * 8 / 10,
            "{queue}"
        );
        assert!((10e3..60e3).contains(&queue["delay_us"]["p50"].as_f64().unwrap()), "{queue}");
        assert_eq!(count(&stats, "sw1/drops/tx_error"), 0);
    });
}

#[test]
fn fragments_cross_as_fragments() {
    on_each_driver(2, |lab, driver| {
        let mut switch = wire(lab, driver, "");
        assert_eq!(
            Ping::start(&lab.hosts[0], &Lab::ipv4(1), 0, Duration::ZERO)
                .unwrap()
                .finish()
                .unwrap()
                .len(),
            1
        );
        lab.hosts[0].run(&format!("ping -c 1 -s 8000 {}", Lab::ipv4(1))).unwrap();
        assert!(count(&switch.stop_for_json().unwrap(), "sw1/tx_packets") >= 8);
    });
}
