//! Meters: their keys, their actions, and one rate across workers. The command's tests set their colours
//! beside DPDK's.

use std::net::Ipv4Addr;
use std::sync::Barrier;

use pipelines::{
    Class, DataPlane, Ecn, Meter, MeterKey, MeterStats, MeterUnit, Nanos, PlaneConfig, PortConfig,
    Rate, RatePlan, Subscriber, SubscriberConfig, SubscriberTable, Update,
};

use crate::harness::*;
use crate::tables::{action, table};

/// Every packet passes the `meter`.
fn metered(meter: Meter, port: PortConfig) -> PlaneConfig {
    let mut config = PlaneConfig::new(vec![PortConfig::default(), port]);
    config.tables = vec![table(Vec::new())];
    config.tables[0].default = action(|action| action.meter = Some(meter.name.clone()));
    config.meters = vec![meter];
    config
}

/// Each key has 100 packets a second, and a burst of 10.
fn keyed(per: MeterKey, size: u32) -> PlaneConfig {
    let mut meter = Meter::new("m", MeterUnit::Packets, 100, 10);
    meter.per = Some(per);
    meter.size = size;
    metered(meter, PortConfig::default())
}

fn stats_of(plane: &DataPlane<Probe>) -> MeterStats {
    let mut meters = Vec::new();
    plane.copy_meter_stats(&mut meters);
    meters[0]
}

fn between(src: u32, dst: u32) -> Probe {
    let mut probe = Probe::new(Ecn::NotEct, 100, 0, Nanos::ZERO);
    probe.head[26..30].copy_from_slice(&src.to_be_bytes());
    probe.head[30..34].copy_from_slice(&dst.to_be_bytes());
    probe
}

/// How many of `count` copies of `probe` pass from port `from` at `now`.
fn passed(
    plane: &mut DataPlane<Probe>,
    from: usize,
    now: Nanos,
    probe: &Probe,
    count: usize,
) -> usize {
    plane.receive(from, now, vec![probe.clone(); count]);
    plane.transmit(1 - from, now, usize::MAX, drop)
}

#[test]
fn four_workers_with_uneven_loads_and_clocks_share_each_rate_to_within_a_hundredth() {
    // Threads race in each millisecond of ten seconds. Together they offer 115 Mbit/s.
    const PACKETS: [u64; 4] = [1, 2, 3, 12];
    for peak_rate in [None, Some(60 * MBIT)] {
        let mut meter = Meter::new("m", MeterUnit::Bits, 20 * MBIT, 20_000);
        meter.peak_rate = peak_rate;
        let config = metered(meter, PortConfig::default());
        let planes = DataPlane::for_workers(&config, 4, &[0, 0]).unwrap();
        let in_step = Barrier::new(4);
        let work = |worker: usize, mut plane: DataPlane<Probe>| {
            for step in 0..10_000 {
                for n in 0..PACKETS[worker] {
                    let len = 100 + (1400.0 * random_fraction(16 * step + n, worker as u64)) as u32;
                    let now = ms(step) + us(1000 * n / PACKETS[worker] + 7 * worker as u64);
                    plane.receive(0, now, [Probe::new(Ecn::NotEct, len, 0, now)]);
                }
                in_step.wait();
            }
            stats_of(&plane)
        };
        let mut total = MeterStats::default();
        std::thread::scope(|scope| {
            let spawn = |(worker, plane)| scope.spawn(move || work(worker, plane));
            for thread in planes.into_iter().enumerate().map(spawn).collect::<Vec<_>>() {
                total.add(&thread.join().unwrap());
            }
        });
        let [green, yellow, _] = total.bytes.map(|bytes| 8.0 * bytes as f64 / 10.0);
        assert_near("green", green, 20e6, 0.01);
        assert_near("green and yellow", green + yellow, peak_rate.map_or(20e6, |_| 60e6), 0.01);
        assert_eq!(total.packets.iter().sum::<u64>(), 180_000);
    }
}

#[test]
fn each_key_has_buckets_of_its_own() {
    // After a flood from 1 to 2: what passes from another source, to another destination, and the other way.
    for (per, expected) in [
        (MeterKey::SrcIp, [10, 0, 0]),
        (MeterKey::DstIp, [0, 10, 0]),
        (MeterKey::InPort, [0, 0, 10]),
    ] {
        let mut plane = DataPlane::new(&keyed(per, 64)).unwrap();
        assert_eq!(passed(&mut plane, 0, secs(1), &between(1, 2), 50), 10);
        let others = [(0, between(3, 2)), (0, between(1, 3)), (1, between(1, 2))];
        let got = others.map(|(port, probe)| passed(&mut plane, port, secs(1), &probe, 50));
        assert_eq!(got, expected, "{per:?}");
    }
}

#[test]
fn a_subscriber_has_one_bucket_for_all_its_addresses_in_each_direction() {
    let plan = RatePlan::new(None, Rate::from_bits_per_second(1000 * MBIT).unwrap());
    let subscriber = |id: &str, net: u32| {
        Subscriber::new(id.into(), vec![(Ipv4Addr::from_bits(net).into(), 24)], plan, plan)
    };
    let mut config = keyed(MeterKey::Subscriber, 64);
    let list = SubscriberTable::new(vec![subscriber("a", 0x100), subscriber("b", 0x200)]);
    config.subscribers = Some(SubscriberConfig::new(list.unwrap(), 1, 0));
    let mut plane = DataPlane::new(&config).unwrap();
    let mut green = |port, probe| {
        let before = stats_of(&plane).packets[0];
        passed(&mut plane, port, secs(1), &probe, 50);
        stats_of(&plane).packets[0] - before
    };
    assert_eq!([0x101, 0x102, 0x201].map(|dst| green(0, between(9, dst))), [10, 0, 10]);
    assert_eq!([0x101, 0x102, 9].map(|src| green(1, between(src, 9))), [10, 0, 10]);
}

#[test]
fn a_flood_of_made_up_addresses_takes_no_memory_and_gives_a_busy_key_nothing() {
    let mut plane = DataPlane::new(&keyed(MeterKey::SrcIp, 64)).unwrap();
    let mut busy = 0;
    let mut made_up = 0;
    let busy_packet = between(1, 2);
    let counted = allocation_counter::measure(|| {
        for step in 0..2000 {
            let now = ms(step);
            plane.receive(0, now, [busy_packet.clone()]);
            busy += plane.transmit(1, now, 64, drop);
            plane.receive(0, now, (0..60).map(|n| between(100 + 60 * step as u32 + n, 2)));
            made_up += plane.transmit(1, now, 64, drop);
        }
    });
    assert_eq!((busy, counted.count_total), (10 + 199, 0));
    // The table has 208 places, and each is free again after 10 ms.
    assert!(made_up <= 210 * 200 && stats_of(&plane).overflowed > 70_000, "{made_up}");
    assert_eq!(passed(&mut plane, 0, secs(3), &between(7, 2), 50), 10);
}

#[test]
fn as_many_keys_as_its_size_all_find_room() {
    let mut plane = DataPlane::new(&keyed(MeterKey::DstIp, 20_000)).unwrap();
    for dst in 0..20_000 {
        assert_eq!(passed(&mut plane, 0, secs(1), &between(1, dst), 11), 10);
    }
    assert_eq!(stats_of(&plane).overflowed, 0);
}

#[test]
fn a_change_keeps_the_counters_and_refills_only_a_bucket_whose_settings_change() {
    let old = metered(Meter::new("m", MeterUnit::Packets, 100, 10), PortConfig::default());
    let mut plane = DataPlane::new(&old).unwrap();
    let probe = between(1, 2);
    assert_eq!(passed(&mut plane, 0, secs(1), &probe, 50), 10);

    let mut same_buckets = old.clone();
    same_buckets.meters[0].actions[0].queue = Some(Class::L);
    plane.try_apply(secs(1), &mut Update::new(&old, &same_buckets).unwrap()).unwrap();
    assert_eq!(passed(&mut plane, 0, ms(1030), &probe, 50), 3);

    let mut larger = same_buckets.clone();
    larger.meters[0].burst = 20;
    plane.try_apply(ms(1030), &mut Update::new(&same_buckets, &larger).unwrap()).unwrap();
    assert_eq!(passed(&mut plane, 0, ms(1030), &probe, 50), 20);
    assert_eq!((stats_of(&plane).packets, plane.stats()[1].l.forwarded), ([33, 0, 117], 23));
}

#[test]
fn the_rate_holds_after_a_year_at_the_highest_rates() {
    let meter = Meter::new("m", MeterUnit::Bits, 400_000 * MBIT, 1000);
    let mut plane = DataPlane::new(&metered(meter, PortConfig::default())).unwrap();
    let year = secs(365 * 86_400);
    assert_eq!(passed(&mut plane, 0, year, &between(1, 2), 50), 10);
    // 50 bytes in a nanosecond.
    assert_eq!(passed(&mut plane, 0, year + Nanos(6), &between(1, 2), 50), 3);
}

/// RFC 9331 §5.4.1.1.
#[test]
fn only_so_much_of_an_unresponsive_flood_is_let_into_l() {
    let mut meter = Meter::new("m", MeterUnit::Bits, 5 * MBIT, 3100);
    meter.actions[0] = action(|action| action.queue = Some(Class::L));
    meter.actions[2] = action(|action| action.set_dscp = Some(1));
    let mut link = Link::with(&metered(meter, shaped(100 * MBIT)));
    link.play(traffic(&[flow(Ecn::NotEct, 105 * MBIT)], Nanos::ZERO, secs(10)));
    let stats = link.stats();
    assert_near("L's rate", 8.0 * 1514.0 * stats.l.arrived as f64 / 10.0, 5e6, 0.01);
    assert!(stats.l.delay.max() < us(500) && stats.c.delay.max() > ms(10));
    let remarked = link.out.iter().filter(|(_, packet)| packet.head[15] == 1 << 2).count();
    assert_eq!(remarked as u64, stats.c.forwarded);
}
