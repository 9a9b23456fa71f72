//! The control lane, on kernel interfaces.

use std::time::Duration;

use twolane_bench::runners::lab::{Lab, Switch};
use twolane_bench::util::frames;

use crate::support::*;

const BFD_PACKETS: usize = 300;

/// A neighbour's BFD packet. The switch does not read its IP checksum.
fn bfd() -> Vec<u8> {
    let [from, to] = ["192.0.2.1:49152", "192.0.2.2:3784"].map(|end| end.parse().unwrap());
    let mut frame = frames::udp(from, to, 0, 66);
    frame[22] = 255;
    frame
}

#[test]
fn under_floods_of_four_times_the_rate_bfd_and_arp_all_cross_at_once() {
    on_steady_cpus(2, |lab| {
        let port = |n| {
            format!(
                "[[port]]\nname = 'sw{n}'\ndevice = 'sw{n}'\ndriver = 'af_packet'\nrate = '20mbit'\n"
            )
        };
        let config = format!("control_lane = true\n{}{}", port(0), port(1));
        let mut switch = Switch::with_config(&lab.switch.prefix().unwrap(), &config).unwrap();
        lab.hosts[0].run(&format!("ping -c 1 {}", Lab::ipv4(1))).unwrap();
        // Each codepoint floods for a second, at 80 Mbit/s.
        let flood: Vec<_> = (0..4).flat_map(|ecn| vec![frame(ecn, 1226); 8000]).collect();
        std::thread::scope(|scope| {
            scope.spawn(|| inject(&lab.hosts[0], "eth0", Duration::from_micros(125), &flood));
            inject(&lab.hosts[0], "eth0", Duration::from_millis(12), &vec![bfd(); BFD_PACKETS]);
        });

        let stats = switch.stop_for_json().unwrap();
        let green =
            |meter: &str| figure(&stats, &format!("/meters/control_lane.{meter}/green/packets"));
        assert!(green("bfd-neighbour") == BFD_PACKETS as f64 && green("arp") >= 2.0, "{stats:#}");
        let lane = |key: &str| figure(&stats, &format!("/ports/sw1/classes/control/queues/{key}"));
        assert!(lane("l/forwarded") == BFD_PACKETS as f64 && lane("c/forwarded") >= 1.0);
        assert!(lane("l/delay_us/p50") < 1000.0, "{stats:#}");
        let lost = count(&stats, "sw1/drops/aqm") + count(&stats, "sw1/drops/buffer_full");
        assert!(lost > 20_000, "{stats:#}");
        println!("p50 {} us, p99 {} us", lane("l/delay_us/p50"), lane("l/delay_us/p99"));
    });
}
