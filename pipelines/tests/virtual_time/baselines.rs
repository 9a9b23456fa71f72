//! The single-queue AQMs.

use pipelines::{Aqm, Ecn, Nanos, PortConfig};

use crate::harness::*;

fn port(aqm: Aqm, ecn: bool) -> PortConfig {
    let mut port = shaped(100 * MBIT);
    port.queue.aqm = aqm;
    port.queue.ecn = ecn;
    port
}

#[test]
fn pi2_holds_one_queue_at_the_target_and_marks_both_ects_as_it_drops_not_ect() {
    let flows =
        [flow(Ecn::Ect1, 15 * MBIT), flow(Ecn::Ect0, 15 * MBIT), flow(Ecn::NotEct, 80 * MBIT)];
    let mut link = Link::new(port(Aqm::Pi2, true));
    let result = measure(&mut link, &flows, secs(5), secs(15));
    for ect in &result[..2] {
        assert_near("marking", ect.marking(), 0.125, 0.1);
        assert_near("delay", ect.mean_ms(), 15.0, 0.03);
        assert_eq!(ect.loss(), 0.0);
    }
    assert!(link.out.is_sorted_by_key(|(_, packet)| packet.born) && link.stats().l.arrived == 0);
}

#[test]
fn without_ecn_they_drop_where_they_would_mark() {
    for aqm in [Aqm::Pi2, Aqm::Codel] {
        for ecn in [true, false] {
            let mut link = Link::new(port(aqm, ecn));
            let result = measure(
                &mut link,
                &[flow(Ecn::Ect1, 51 * MBIT), flow(Ecn::Ect0, 51 * MBIT)],
                Nanos::ZERO,
                secs(2),
            );
            assert_eq!(
                (link.stats().c.ecn_marked > 0, result[0].loss() + result[1].loss() > 0.0),
                (ecn, !ecn)
            );
        }
    }
}

/// When CoDel marked, in ms, given bursts of so many 100 µs packets at such times.
fn codel_marks(port: PortConfig, bursts: &[(u64, usize)]) -> Vec<f64> {
    let mut link = Link::new(port);
    for &(at, count) in bursts.iter() {
        link.send(ms(at), vec![Probe::new(Ecn::Ect0, 1226, 0, ms(at)); count]);
    }
    link.drain();
    link.out
        .iter()
        .filter(|(_, packet)| packet.ecn() == Ecn::Ce)
        .map(|(left, _)| left.as_secs_f64() * 1e3)
        .collect()
}

#[test]
fn codel_follows_the_control_law_of_rfc_8289() {
    let schedule = |first: f64, interval: f64, counts: std::ops::Range<u32>| {
        let later = counts.scan(first, move |at, count| {
            Some(*at).map(|_| *at += interval / f64::from(count).sqrt()).map(|()| *at)
        });
        [first].into_iter().chain(later)
    };
    let close = |got: Vec<f64>, expected: Vec<f64>| {
        assert!(
            got.len() == expected.len()
                && got.iter().zip(&expected).all(|(got, at)| (-0.01..0.11).contains(&(got - at))),
            "{got:?} {expected:?}"
        );
    };
    let mut port = port(Aqm::Codel, true);
    port.queue.limit = pipelines::Limit::Time(secs(1));
    assert_eq!(codel_marks(port.clone(), &[(0, 1040)]), []);
    // Five marks, so a second episode soon after starts at count 4, and a late one at 1.
    let expected = schedule(105.0, 100.0, 1..5)
        .chain(schedule(1105.0, 100.0, 4..6))
        .chain(schedule(9105.0, 100.0, 1..2));
    close(codel_marks(port.clone(), &[(0, 4000), (1000, 2100), (9000, 2100)]), expected.collect());
    port.queue.target = Some(ms(2));
    port.queue.interval = ms(20);
    close(codel_marks(port, &[(0, 600)]), schedule(22.0, 20.0, 1..3).collect());
}
