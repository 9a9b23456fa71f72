//! Reports of overload: RFC 9332 §2.5.2.3.

use pipelines::{Aqm, Ecn, Nanos, OverloadReport};

use crate::harness::*;

fn reports(link: &Link) -> Vec<OverloadReport> {
    link.stats().overload.reports().copied().collect()
}

/// Curvy RED without smoothing is in overload just while packets leave after 10 ms or more.
fn twitchy() -> Link {
    let mut port = shaped(100 * MBIT);
    let queue = &mut port.queue;
    queue.aqm = Aqm::CurvyRed;
    queue.smoothing = 0;
    queue.min_th = Nanos::ZERO;
    queue.curve_range = Nanos(19_999_000);
    queue.on_saturation = pipelines::Saturation::Delay;
    Link::new(port)
}

/// Packets leave every 100 µs, so the last 50 are 5 ms of overload.
fn flap(link: &mut Link, now: Nanos) {
    link.send(now, vec![Probe::new(Ecn::Ect0, 1226, 0, now); 151]);
    link.drain();
}

#[test]
fn a_hundred_flaps_within_the_hold_time_give_two_reports_with_the_whole_duration() {
    let mut link = twitchy();
    for n in 0..100 {
        flap(&mut link, ms(1000 + 50 * n));
        link.plane.tick(ms(1030 + 50 * n));
    }
    link.plane.tick(ms(11_014));
    assert_eq!(reports(&link).len(), 1);
    link.plane.tick(secs(60));
    let seen: Vec<_> = reports(&link)
        .iter()
        .map(|own| (own.start, own.duration, own.episodes, own.is_ongoing))
        .collect();
    assert_eq!(seen, [(ms(1010), ms(5), 1, false), (ms(1060), ms(495), 99, false)]);

    flap(&mut link, secs(100));
    link.plane.tick(ms(100_020));
    let total = link.stats().overload;
    assert_eq!(
        (reports(&link).len(), total.episodes, total.duration, total.is_active),
        (3, 101, ms(505), false)
    );
}

#[test]
fn a_stop_reports_what_was_held_back() {
    let mut link = twitchy();
    for n in 1..=3 {
        flap(&mut link, secs(n));
    }
    link.plane.tick(secs(4));
    link.plane.discard_all();
    assert_eq!(reports(&link).iter().map(|own| own.duration).collect::<Vec<_>>(), [ms(5), ms(10)]);
}

#[test]
fn a_lasting_overload_is_reported_as_it_goes_on_and_ends_when_p_falls_however_late_that_is_seen() {
    let run = |step: u64| {
        let mut link = Link::new(shaped(10 * MBIT));
        let mut seen = Nanos::ZERO;
        for n in 0..60_000 / step {
            let from = ms(n * step);
            let to = ms((n + 1) * step);
            link.play(traffic(&[Flow { stop: secs(25), ..flow(Ecn::Ect1, 20 * MBIT) }], from, to));
            link.run_until(to);
            link.plane.tick(to);
            if link.stats().base_probability.as_f64() >= 0.5 {
                seen += ms(step);
            }
        }
        (reports(&link), link.stats().overload.duration, seen)
    };
    // Every update of the controller is looked at here.
    let (reports, total, seen) = run(15);
    assert_eq!(
        (total, reports.iter().fold(Nanos::ZERO, |sum, own| sum + own.duration)),
        (seen, seen)
    );
    assert_eq!(reports.iter().map(|own| own.is_ongoing).collect::<Vec<_>>(), [true, true, false]);
    assert!(total > secs(25) && run(20_000).1 == total);
}
