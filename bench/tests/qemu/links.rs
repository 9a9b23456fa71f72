//! `propagate_link` on PCI ports.
//!
//! QEMU has no far end that could lose its carrier, so the judge is its own trace of each PHY's control
//! register. A PHY that is powered down gives no carrier.

use std::time::{Duration, Instant};

use twolane_bench::util::process;
use twolane_bench::util::process::PATIENCE;

use crate::cable::*;
use crate::guest::*;

/// A port's name, and the start of the trace's lines for writes to its PHY's register 0.
type Phy = (&'static str, &'static str);
const E1000E: Phy = ("a", "e1000e_core_mdic_write MDIC WRITE: PHY[0][0] = 0x");
const IGB: Phy = ("b", "igb_core_mdic_write MDIC WRITE: PHY[0] = 0x");
const POWER_DOWN: u16 = 1 << 11;

/// Whether the PHY was on, after each write that changed that.
fn power_history(guest: &Guest, (_, prefix): Phy) -> Vec<bool> {
    let trace = guest.trace();
    let values =
        trace.lines().filter_map(|line| u16::from_str_radix(line.split_once(prefix)?.1, 16).ok());
    let mut history: Vec<bool> = values.map(|value| value & POWER_DOWN == 0).collect();
    history.dedup();
    history
}

fn is_on(guest: &Guest, phy: Phy) -> bool {
    power_history(guest, phy).pop().unwrap()
}

#[track_caller]
fn await_power(guest: &Guest, phy: Phy, on: bool) {
    let start = Instant::now();
    while is_on(guest, phy) != on {
        assert!(start.elapsed() < PATIENCE, "the PHY of {} is not {on}", phy.0);
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_cut_powers_the_other_phy_down_within_half_a_second_and_so_does_a_stop() {
    emulated(|| {
        // The e1000e is held by a stop, and the igb by a call for its link.
        let a = Cable::udp("a");
        let b = Cable::udp("b");
        let nics = nic(1, "e1000e", "a", &a) + &nic(2, "igb", "b", &b);
        let mut guest = Guest::with_nics(&format!("{nics} -trace *_core_mdic_write"), &[1, 2]);
        guest.start(&wire("propagate_link = true", "", ""));

        for (cut, other) in [(E1000E, IGB), (IGB, E1000E)] {
            let mut times = Vec::new();
            for _ in 0..3 {
                let start = Instant::now();
                guest.set_link(cut.0, false);
                await_power(&guest, other, false);
                times.push(start.elapsed());
                assert_eq!(guest.nic(other.0)["held_down"], true);
                assert!(is_on(&guest, cut));

                guest.set_link(cut.0, true);
                await_power(&guest, other, true);
                let is_whole = || {
                    let ports = guest.json("twolane show ports --json");
                    Ok((ports["a"]["link_up"] == true && ports["b"]["link_up"] == true)
                        .then_some(()))
                };
                process::poll(PATIENCE, is_whole).unwrap().unwrap();
                // Neither goes down again, and by then both are trusted.
                let histories = [E1000E, IGB].map(|phy| power_history(&guest, phy));
                std::thread::sleep(Duration::from_secs(3));
                assert_eq!([E1000E, IGB].map(|phy| power_history(&guest, phy)), histories);
                assert_crosses(&a, &b, &frame(1, 1, 1514));
            }
            times.sort();
            println!("after a cut of {}, the other PHY was off in {times:?}", cut.0);
            assert!(times[1] < Duration::from_millis(500), "{times:?}");
        }
        assert_eq!(guest.journal().matches("link down").count(), 2 * 6);

        guest.stop();
        assert!(!is_on(&guest, E1000E) && !is_on(&guest, IGB));
        // The service is active only once its links are up, so the first frame crosses.
        guest.set_link("b", false);
        guest.sh("systemctl start --no-block twolane");
        await_power(&guest, IGB, true);
        std::thread::sleep(Duration::from_secs(3));
        assert_eq!(guest.try_sh("systemctl is-active twolane").1.trim(), "activating");
        guest.set_link("b", true);
        guest.sh("systemctl start twolane");
        assert!(is_on(&guest, E1000E) && is_on(&guest, IGB));
        assert_crosses(&a, &b, &frame(1, 1, 1514));
    });
}
