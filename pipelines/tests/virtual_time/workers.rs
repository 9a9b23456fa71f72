//! Several workers: the hand-over between them, their shared bridge, and a path without allocation.

use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Barrier};

use pipelines::{
    Aqm, Class, DataPlane, DropReason, Ecn, Field, Nanos, Packet, PlaneConfig, PortConfig,
    PortStats, Update, Value,
};

use crate::frames::*;
use crate::harness::*;
use crate::tables::{action, rule, table};

fn pair(port: PortConfig) -> Vec<DataPlane<Probe>> {
    DataPlane::for_workers(&PlaneConfig::new(vec![PortConfig::default(), port]), 2, &[0, 1])
        .unwrap()
}

#[test]
fn time_in_the_ring_is_queuing_delay_and_l_does_not_wait_behind_c_there() {
    let mut planes = pair(PortConfig::default());
    for n in 0..100 {
        planes[0].receive(0, ms(1), [Probe::new(Ecn::NotEct, 100, n, ms(1))]);
    }
    planes[0].receive(0, ms(2), [Probe::new(Ecn::Ect1, 100, 999, ms(2))]);
    assert_eq!(planes[0].transmit(1, ms(3), 64, drop), 0);
    planes[1].poll_handoff(1, ms(5));
    planes[1].transmit(1, ms(5), 1, |packet| assert_eq!(packet.flow, 999));
    assert_eq!(planes[1].stats()[1].l.delay.max(), ms(3));
}

#[test]
fn an_owner_collects_as_many_packets_from_short_bursts_as_from_full_ones() {
    for burst in [1, 4, 32] {
        let mut planes = pair(PortConfig::default());
        let probes = || (0..burst).map(|n| Probe::new(Ecn::Ect1, 100, n, ms(1)));
        for _ in 0..100 {
            planes[0].receive(0, ms(1), probes());
        }
        assert_eq!(planes[1].poll_handoff(1, ms(1)), 64);
    }
}

#[test]
fn a_ring_holds_as_many_packets_from_short_bursts_as_from_full_ones() {
    for burst in [1, 4, 32] {
        let mut planes = pair(PortConfig::default());
        for _ in 0..PlaneConfig::IN_RINGS / burst {
            planes[0].receive(0, ms(1), vec![Probe::new(Ecn::Ect1, 100, 0, ms(1)); burst]);
        }
        assert_eq!(planes[0].stats()[1].handed_over, PlaneConfig::IN_RINGS as u64 / 2);
    }
}

#[test]
fn a_full_ring_is_a_counted_drop_and_spares_the_other() {
    let mut planes = pair(PortConfig::default());
    planes[0].receive(
        0,
        ms(1),
        (0..10_000).map(|n| Probe::new(Ecn::NotEct, 100, n, ms(1))).chain([Probe::new(
            Ecn::Ect1,
            100,
            0,
            ms(1),
        )]),
    );
    let held = PlaneConfig::IN_RINGS as u64 / 2 + 1;
    let sender = planes[0].stats().remove(1);
    planes[1].discard_all();
    assert_eq!(
        (
            sender.handed_over,
            sender.drops[DropReason::RingFull],
            planes[1].stats()[1].drops[DropReason::Shutdown]
        ),
        (held, 10_001 - held, held)
    );
}

/// A packet that counts how often it is freed.
struct Buffer(Probe, usize, Arc<Vec<AtomicU8>>);

impl Packet for Buffer {
    fn bytes(&self) -> &[u8] {
        self.0.bytes()
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.bytes_mut()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.2[self.1].fetch_add(1, Ordering::Relaxed);
    }
}

#[test]
fn under_stress_and_through_a_stop_no_buffer_is_lost_repeated_leaked_or_out_of_order() {
    const EACH: usize = 60_000;
    let mut seen = PortStats::default();
    for run in 0..12 {
        let frees = Arc::new((0..4 * EACH).map(|_| AtomicU8::new(0)).collect::<Vec<_>>());
        let mut config = PlaneConfig::new(vec![PortConfig::default(); 4]);
        config.forwarding = pipelines::Forwarding::Wire;
        let planes = DataPlane::for_workers(&config, 4, &[0, 1, 2, 3]).unwrap();
        let halted = Barrier::new(4);
        let start = std::time::Instant::now();
        let work = |worker: usize, mut plane: DataPlane<Buffer>| {
            let mut next = worker * EACH;
            let end = (worker + 1) * EACH;
            let mut last = [[None; 4]; 4];
            let mut sent = 0;
            while next < end {
                let now = Nanos(start.elapsed().as_nanos() as u64);
                let size = (1 + (next * 7 + run) % 45).min(end - next);
                let buffer = |id: usize| {
                    Buffer(
                        Probe::new(Ecn::from_bits(id as u8 % 3), 42, id as u16 % 3, now),
                        id,
                        frees.clone(),
                    )
                };
                // Every worker receives for every port, as with RSS.
                plane.receive((next + run) % 4, now, (next..next + size).map(buffer));
                next += size;
                for _ in 0..1 + run % 3 {
                    let _ = plane.poll_handoff(worker, now);
                }
                sent += plane.transmit(worker, now, 64, |packet| {
                    assert!(
                        last[packet.1 / EACH][usize::from(packet.0.ecn() as u8 & 1)]
                            .replace(packet.1)
                            < Some(packet.1)
                            || packet.0.ecn() == Ecn::Ce
                    )
                }) as u64;
                if (next + worker).is_multiple_of(5) {
                    std::thread::yield_now();
                }
            }
            halted.wait();
            plane.discard_all();
            assert_eq!(plane.stats()[worker].tx_packets, sent);
            (plane.stats(), plane)
        };
        let results: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> = planes
                .into_iter()
                .enumerate()
                .map(|(worker, plane)| scope.spawn(move || work(worker, plane)))
                .collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        // The data planes still exist, so this is the work of `discard_all`.
        assert!(frees.iter().all(|count| count.load(Ordering::Relaxed) == 1));
        for port in results.iter().flat_map(|(stats, _)| stats) {
            seen.add(port);
        }
        assert_eq!(
            (seen.tx_packets + seen.drops.total(), seen.handed_over),
            ((run as u64 + 1) * 4 * EACH as u64, seen.taken_over)
        );
    }
    assert!(
        seen.tx_packets > 0 && seen.handed_over > 0 && seen.drops[DropReason::Shutdown] > 0,
        "{:?}",
        seen.drops
    );
}

#[test]
fn what_one_worker_learns_another_knows() {
    let mut planes =
        DataPlane::for_workers(&PlaneConfig::new(vec![PortConfig::default(); 3]), 2, &[0, 1, 1])
            .unwrap();
    let frame = |src, dst| ethernet_between(src, dst, &[], IPV4, &[0; 46]);
    planes[0].receive(2, ms(1), [frame(2, 4)]);
    let outputs = planes[1].trace(0, ms(2), frame(4, 2)).outputs;
    assert_eq!(outputs.iter().map(|output| output.port).collect::<Vec<_>>(), [2]);
}

#[test]
fn the_packet_path_allocates_nothing_nor_do_updates_and_taking_statistics() {
    for (&aqm, workers) in Aqm::ALL.iter().flat_map(|aqm| [(aqm, 1), (aqm, 2)]) {
        let mut port = shaped(50 * MBIT);
        port.delay = ms(2);
        port.queue.aqm = aqm;
        port.queue.limit_packets = Some(500);
        port.queue.qprot = true;
        port.queue.protection.redirect = true;
        port.queue.flow_aware_ce = true;
        let mut config = PlaneConfig::new(vec![port; 2]);
        let prefix = [Value::Prefix([10, 0, 0, 0].into(), 8)];
        config.tables = vec![table(vec![
            rule(
                &[(Field::SrcPort, &[Value::exactly(1)])],
                action(|action| (action.queue, action.set_dscp) = (Some(Class::L), Some(45))),
            ),
            rule(
                &[(Field::SrcIp, &prefix), (Field::DstIp, &prefix)],
                action(|action| action.drop = true),
            ),
        ])];
        config.forwarding = pipelines::Forwarding::ALL[usize::from(aqm == Aqm::Pi2)];
        let mut planes = DataPlane::for_workers(&config, workers, &[0, workers - 1]).unwrap();
        let mut update =
            Update::for_worker(&config, &config, |port| port == 1 || workers == 1).unwrap();
        let mut stats = vec![PortStats::default(); 2];
        let mut hits = planes[0].table_stats();
        for item in &mut stats {
            item.prepare();
        }
        let packets = traffic(
            &[flow(Ecn::Ect1, 80 * MBIT), flow(Ecn::NotEct, MBIT), flow(Ecn::Ect0, 20 * MBIT)],
            Nanos::ZERO,
            secs(2),
        );

        let counted = allocation_counter::measure(|| {
            for burst in packets.chunks(5) {
                planes[0].receive(0, burst[0].born, burst.iter().cloned());
                planes[workers - 1].poll_handoff(1, burst[0].born);
                planes[workers - 1].transmit(1, burst[0].born, 64, drop);
            }
            planes[0].copy_table_stats(&mut hits);
            let owner = &mut planes[workers - 1];
            owner.try_apply(secs(2), &mut update).unwrap();
            owner.tick(secs(3));
            owner.take_stats(&mut stats);
        });
        assert_eq!(counted.count_total, 0, "{aqm:?}");
        assert!(stats[1].tx_packets > 1000 && stats[1].drops.total() > 1000 && hits[0].hits[0] > 0);
    }
}
