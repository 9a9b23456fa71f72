//! Both sides of the subscribers on one NIC.

use std::time::{Duration, Instant};

use serde_json::json;
use twolane_bench::util::frames::{self, DOT1Q, tagged};

use crate::cable::*;
use crate::guest::*;

const TRUNK: &str = "dpdk.cores = [0, 1]
    [[port]]\nname = 'wan'\ndevice = '01:00.0'\nvlan = 10\nqueue.limit_packets = 1000
    [[port]]\nname = 'lan'\ndevice = '01:00.0'\nvlan = 20\nqueue.limit_packets = 1000
    [subscribers]\nfile = 'list.csv'\ndownstream = 'lan'\nupstream = 'wan'\nbuffers = 2000";

/// Keeps a queue standing in both directions for 5 s. Returns the kbit/s that come back in each.
fn download_and_upload(cable: &Cable) -> [f64; 2] {
    let [server, home] = ["198.51.100.1:9", "192.0.2.1:9"].map(|end| end.parse().unwrap());
    let down = tagged(&frames::udp(server, home, 0, 1226), DOT1Q, 10);
    let up = tagged(&frames::udp(home, server, 0, 1226), DOT1Q, 20);
    let mut counts = [0, 0];
    std::thread::scope(|scope| {
        let start = Instant::now();
        scope.spawn(move || {
            while start.elapsed() < Duration::from_secs(7) {
                cable.send(&down);
                cable.send(&up);
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        while let Some(frame) = cable.receive_within(Duration::from_secs(1)) {
            if (1..6).contains(&start.elapsed().as_secs()) {
                counts[usize::from(frame[15] == 10)] += 1;
            }
        }
    });
    // Each frame counts as 10 kbit.
    counts.map(|count| f64::from(count) * 10.0 / 5.0)
}

#[test]
fn one_igb_carries_both_sides_with_their_plans_on_two_workers_and_again_after_a_link_flap() {
    emulated(|| {
        let cable = Cable::udp("a");
        let mut guest = Guest::with_nics(&nic(1, "igb", "a", &cable), &[1]);
        let list = "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n1,192.0.2.1,0.5,0.25\n";
        guest.write("/etc/twolane/list.csv", list);
        guest.start(TRUNK);
        let ports = guest.json("twolane show ports --json");
        assert_eq!(
            json!([ports["lan"]["vlan"], ports["lan"]["rate_bps"]]),
            json!([20, 999_800_000])
        );

        for (is_up, state) in [(false, "down"), (true, "up")] {
            guest.set_link("a", is_up);
            for port in ["wan", "lan"] {
                guest.await_log(&format!("{port:?}: link {state}"), 1);
            }
        }
        let inner = tagged(&frame(7, 0, 1514), DOT1Q, 7);
        for (from, to) in [(10, 20), (20, 10)] {
            cable.send(&tagged(&inner, DOT1Q, 0x6000 | from));
            assert!(cable.receive() == tagged(&inner, DOT1Q, 0x6000 | to));
        }

        let got = download_and_upload(&cable);
        println!("{got:?}");
        let is_near = |(got, plan): (f64, f64)| (got / plan - 1.0).abs() < 0.05;
        assert!(got.into_iter().zip([500.0, 250.0]).all(is_near), "{got:?}");
        assert_eq!(guest.nic("lan")["port"], "lan");
        guest.stop();
    });
}
