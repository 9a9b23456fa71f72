//! Curvy RED and the two schedulers, with expected values from RFC 9332 Appendix B and §4.2.2.

use pipelines::{Aqm, Ecn, Nanos, PortConfig, Scheduler};

use crate::harness::*;

fn port(aqm: Aqm, scheduler: Scheduler) -> PortConfig {
    let mut port = shaped(100 * MBIT);
    port.queue.aqm = aqm;
    port.queue.scheduler = Some(scheduler);
    port
}

#[test]
fn it_settles_on_its_curve_and_keeps_the_square_law() {
    for (curviness, range, classic) in
        [(1, 500, 71), (1, 500, 74), (1, 100, 80), (2, 200, 74), (3, 100, 74)]
    {
        let mut port = port(Aqm::CurvyRed, Scheduler::Wrr);
        port.queue.curviness = curviness;
        port.queue.curve_range = ms(range);
        let flows = [flow(Ecn::Ect1, 30 * MBIT), flow(Ecn::NotEct, classic * MBIT)];
        let result = measure(&mut Link::new(port), &flows, secs(15), secs(20));
        let excess = 1.0 - 70.0 / classic as f64;
        assert_near("loss", result[1].loss(), excess, 0.05);
        assert_near(
            "delay",
            result[1].mean_ms(),
            5.0 + range as f64 * excess.powf(0.5 / f64::from(curviness)),
            0.03,
        );
        assert_near("p_C", result[1].loss(), (result[0].marking() / 2.0).powi(2), 0.05);
        assert!(result[0].quantile(0.99) < ms(1) && result[0].loss() == 0.0);
    }
}

#[test]
fn it_stops_marking_l_once_c_has_emptied() {
    for pause in [0, 5_000] {
        let mut link = Link::new(port(Aqm::CurvyRed, Scheduler::TsFifo));
        link.play(traffic(&[flow(Ecn::NotEct, 110 * MBIT)], Nanos::ZERO, secs(3)));
        assert!(link.stats().base_probability.as_f64() > 0.2);
        // Bursts that are under the ramp, but long enough for the base AQM to judge them.
        let starts = (0..1000).map(|n| ms(3_000 + pause + 4 * n));
        for now in starts {
            link.send(now, vec![Probe::new(Ecn::Ect1, 1226, 1, now); 6]);
        }
        link.drain();
        let c_empty = link.out.iter().rfind(|(_, packet)| packet.flow == 0).unwrap().0;
        let marks = |after: Nanos| {
            link.out
                .iter()
                .filter(|(_, packet)| packet.born > after && packet.ecn() == Ecn::Ce)
                .count()
        };
        assert_eq!((marks(Nanos::ZERO) > 0, marks(c_empty + ms(100))), (pause == 0, 0));
    }
}

#[test]
fn a_flood_of_any_codepoint_reaches_overload_under_either_scheduler() {
    for (&scheduler, ecn) in
        Scheduler::ALL.iter().flat_map(|scheduler| Ecn::ALL.map(|ecn| (scheduler, ecn)))
    {
        let mut port = port(Aqm::CurvyRed, scheduler);
        let mut link = Link::new(port.clone());
        measure(&mut link, &[flow(ecn, 120 * MBIT)], Nanos::ZERO, secs(6));
        let drops = link.stats().drops;
        assert!(drops[pipelines::DropReason::Aqm] > drops.total() * 95 / 100, "{ecn:?}: {drops:?}");

        port.queue.curve_range = ms(100);
        let result = measure(&mut Link::new(port), &[flow(ecn, 150 * MBIT)], secs(2), secs(4));
        assert_near("delay", result[0].mean_ms(), 5.0 + 100.0 / 3.0_f64.sqrt(), 0.02);
    }
}

#[test]
fn the_average_moves_by_its_gain_with_each_classic_packet() {
    for smoothing in [0, 2, 5] {
        let mut port = PortConfig::default();
        port.queue.aqm = Aqm::CurvyRed;
        port.queue.smoothing = smoothing;
        port.queue.min_th = Nanos::ZERO;
        let mut link = Link::new(port);
        link.plane.receive(0, Nanos::ZERO, vec![Probe::new(Ecn::Ect0, 100, 0, Nanos::ZERO); 20]);
        link.plane.transmit(1, ms(100), 10, drop);
        let expected = 0.2 * (1.0 - (1.0 - 0.5_f64.powi(smoothing as i32)).powi(10));
        assert_near("p'", link.stats().base_probability.as_f64(), expected, 1e-6);
    }
}

#[test]
fn wrr_gives_classic_its_share_under_an_l_flood() {
    for aqm in [Aqm::DualPi2, Aqm::CurvyRed] {
        // Without drop on saturation, only the scheduler stands between the two floods.
        let mut port = port(aqm, Scheduler::Wrr);
        port.queue.on_saturation = pipelines::Saturation::Delay;
        port.queue.separate_buffers = true;
        let result = measure(
            &mut Link::new(port),
            &[flow(Ecn::Ect1, 200 * MBIT), flow(Ecn::Ect0, 50 * MBIT)],
            secs(1),
            secs(8),
        );
        assert_near("share", 50.0 * (1.0 - result[1].loss()), 10.0, 0.06);
    }
}

#[test]
fn ts_fifo_bounds_classics_extra_wait_by_its_shift() {
    for (aqm, shift) in [(Aqm::DualPi2, 10), (Aqm::CurvyRed, 10), (Aqm::CurvyRed, 50)] {
        let mut port = port(aqm, Scheduler::TsFifo);
        port.queue.time_shift = ms(shift);
        let mut link = Link::new(port);
        measure(
            &mut link,
            &[flow(Ecn::Ect1, 130 * MBIT), flow(Ecn::Ect0, 10 * MBIT)],
            Nanos::ZERO,
            secs(3),
        );
        // No L packet overtakes a Classic one that came over a shift before it, but some come close.
        let mut newest_l = Nanos::ZERO;
        let mut overtaken_by = Nanos::ZERO;
        for (_, packet) in &link.out {
            match packet.flow {
                0 => newest_l = packet.born,
                _ => overtaken_by = overtaken_by.max(newest_l - packet.born),
            }
        }
        assert!((ms(shift) - us(200)..=ms(shift)).contains(&overtaken_by), "{overtaken_by}");
    }
}

#[test]
fn every_pair_gives_l_priority_and_leaves_the_link_no_gap() {
    for (aqm, &scheduler) in Scheduler::ALL
        .iter()
        .flat_map(|scheduler| [(Aqm::DualPi2, scheduler), (Aqm::CurvyRed, scheduler)])
    {
        let mut link = Link::new(port(aqm, scheduler));
        let result = measure(
            &mut link,
            &[flow(Ecn::Ect1, 20 * MBIT), flow(Ecn::NotEct, 80_400_000)],
            secs(2),
            secs(6),
        );
        assert!(result[0].quantile(0.99) < us(300) && result[1].mean_ms() > 5.0);
        let sent = link.out.iter().filter(|(left, _)| (secs(2)..secs(6)).contains(left)).count();
        assert_near("rate", sent as f64 * 1538.0 * 8.0 / 4.0, 100e6, 0.0001);
    }
}
