//! Learning, ageing and flooding.

use pipelines::{DataPlane, DropReason, Nanos, PlaneConfig, PortConfig};

use crate::frames::*;
use crate::harness::*;
use crate::tables::{action, cross, rule, table};

const BROADCAST: u64 = 0xffff_ffff_ffff;

fn bridge(ports: usize, tune: impl FnOnce(&mut PlaneConfig)) -> DataPlane<Vec<u8>> {
    let mut config = PlaneConfig::new(vec![PortConfig::default(); ports]);
    tune(&mut config);
    DataPlane::new(&config).unwrap()
}

/// The ports that send a frame from `src` to `dst` which `port` receives.
fn exits(
    plane: &mut DataPlane<Vec<u8>>,
    now: Nanos,
    port: usize,
    vlan: Option<u16>,
    src: u64,
    dst: u64,
) -> Vec<usize> {
    let tags: Vec<_> = vlan.map(|id| (0x8100, id)).into_iter().collect();
    let frame = [ethernet_between(src, dst, &tags, 0x88b5, &[7; 46])];
    let sent = cross(plane, port, now, &frame);
    assert!(sent.iter().all(|sent| sent.is_empty() || *sent == frame));
    (0..sent.len()).filter(|&port| !sent[port].is_empty()).collect()
}

#[test]
fn a_station_is_flooded_to_until_it_is_heard_and_followed_when_it_moves() {
    let mut plane = bridge(4, |_| ());
    let mut send = |port, src, dst| exits(&mut plane, Nanos::ZERO, port, None, src, dst);
    assert_eq!(send(0, 1, 2), [1, 2, 3]);
    assert_eq!(send(3, 2, 1), [0]);
    assert_eq!(send(0, 1, 2), [3]);
    assert_eq!(send(2, 2, BROADCAST), [0, 1, 3]);
    assert_eq!(send(0, 1, 2), [2]);
    assert_eq!(send(0, 3, 1), []);

    let stats = plane.stats();
    let sum = |count: fn(&pipelines::PortStats) -> u64| stats.iter().map(count).sum::<u64>();
    assert_eq!((sum(|p| p.rx_packets), sum(|p| p.copies), sum(|p| p.tx_packets)), (6, 4, 9));
    assert_eq!((stats[0].drops[DropReason::Filtered], plane.stations(Nanos::ZERO)), (1, Some(3)));
}

#[test]
fn the_largest_bridge_floods_to_every_other_port() {
    let mut plane = bridge(64, |_| ());
    assert_eq!(exits(&mut plane, Nanos::ZERO, 63, None, 1, 2), Vec::from_iter(0..63));
    assert_eq!(exits(&mut plane, Nanos::ZERO, 0, None, 3, 2), Vec::from_iter(1..64));
}

#[test]
fn each_vlan_learns_for_itself_whatever_the_priority() {
    let mut plane = bridge(3, |_| ());
    let mut send = |port, vlan, src, dst| exits(&mut plane, Nanos::ZERO, port, vlan, src, dst);
    send(1, Some(10), 2, BROADCAST);
    send(2, Some(20), 2, BROADCAST);
    assert_eq!(
        [Some(10), Some(0xa000 | 20), None].map(|vlan| send(0, vlan, 1, 2)),
        [vec![1], vec![2], vec![1, 2]]
    );
}

#[test]
fn a_silent_station_is_forgotten_after_300_seconds() {
    let mut plane = bridge(3, |_| ());
    exits(&mut plane, secs(0), 1, None, 2, 9);
    exits(&mut plane, secs(100), 1, None, 2, 9);
    assert_eq!(exits(&mut plane, secs(399), 0, None, 1, 2), [1]);
    assert_eq!(exits(&mut plane, secs(400), 0, None, 1, 2), [1, 2]);
}

#[test]
fn a_flood_of_addresses_fills_the_table_but_pushes_no_station_out() {
    let mut plane = bridge(3, |config| config.bridge.size = 1024);
    for station in 1..=512 {
        let _ = exits(&mut plane, secs(0), 1, None, station, 1);
    }
    for n in 1..50_000 {
        let _ = exits(&mut plane, secs(1), 2, None, n << 16, 1);
    }
    assert_eq!(plane.stations(secs(1)), Some(1024));
    assert!((1..=512).all(|station| exits(&mut plane, secs(2), 0, None, 0, station) == [1]));

    // Once they have aged out there is room again.
    exits(&mut plane, secs(400), 2, None, 777, 1);
    assert_eq!(exits(&mut plane, secs(400), 0, None, 0, 777), [2]);
}

#[test]
fn group_sources_are_not_learned_and_link_local_frames_and_runts_stay_out() {
    let mut plane = bridge(3, |_| ());
    let mut send = |src, dst| exits(&mut plane, Nanos::ZERO, 0, None, src, dst);
    assert_eq!(
        [0x00, 0x02, 0x0e, 0x10].map(|last| send(BROADCAST, 0x0180_c200_0000 | last).len()),
        [2, 0, 0, 2]
    );
    assert!(cross(&mut plane, 0, Nanos::ZERO, &[vec![2; 13]]).concat().is_empty());
    assert_eq!(
        (plane.stations(Nanos::ZERO), plane.stats()[0].drops[DropReason::Runt]),
        (Some(0), 1)
    );
}

#[test]
fn marking_one_copy_of_a_flooded_or_mirrored_packet_leaves_the_others_alone() {
    let frames = |class| vec![Ip::v4(class).frame(&[], 17, &udp(1, 2, &[])); 5];
    for (marker, mirrors) in [(1, false), (2, false), (1, true), (2, true)] {
        let mut plane = bridge(3, |config| {
            let queue = &mut config.ports[marker].queue;
            queue.ramp_min = Nanos::ZERO;
            queue.ramp_range = Nanos::ZERO;
            if mirrors {
                config.tables = vec![table(vec![rule(
                    &[],
                    action(|a| (a.forward, a.mirror) = (Some(1), vec![2])),
                )])];
            }
        });
        let sent = cross(&mut plane, 0, Nanos::ZERO, &frames(1));
        assert_eq!(sent[marker][1..], frames(3)[1..]);
        assert_eq!(sent[3 - marker], frames(1));
    }
}

#[test]
fn a_copy_that_gets_no_buffer_is_a_counted_drop() {
    // A `Probe` cannot be duplicated.
    let mut link = Link::with(&PlaneConfig::new(vec![PortConfig::default(); 3]));
    link.send(Nanos::ZERO, [Probe::new(pipelines::Ecn::Ect1, 100, 0, Nanos::ZERO)]);
    let stats = link.plane.stats();
    assert_eq!((stats[0].copies, stats[0].drops[DropReason::NoBuffer], stats[2].queued), (1, 1, 1));
}
