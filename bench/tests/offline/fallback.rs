//! The detector's integers against the paper's formulas in floating point.

use pipelines::Nanos;
use twolane_bench::scenario::flow::Variant;
use twolane_bench::transport::fallback::CarryLog;
use twolane_bench::transport::fallback::Detector;
use twolane_bench::transport::fallback::Smoother;

const ROUND: Nanos = Nanos::from_millis(20);

#[test]
fn a_steady_500_gives_9_in_96_6_percent_of_rounds_and_any_mean_is_exact() {
    let logs = |value| {
        let mut log = CarryLog::default();
        (0..100_000).map(move |_| log.of(value))
    };
    assert!((96_568..=96_588).contains(&logs(500).filter(|&log| log == 9).count()));
    for value in [1, 3, 750, 2048, 1_000_003] {
        assert!((logs(value).sum::<i64>() as f64 / 1e5 - (value as f64).log2()).abs() < 1e-4);
    }
}

#[test]
fn the_gain_is_the_power_of_two_nearest_to_twice_ssthresh_to_the_three_halves() {
    for ssthresh in 2..4096 {
        assert!(
            (f64::from(Smoother::gain_shift(ssthresh))
                - (2.0 * f64::from(ssthresh).powf(1.5)).log2())
            .abs()
                <= 0.5
        );
    }
}

/// An RTT in µs that climbs from `base` by `swing` and falls back, every 100 samples.
fn wave(n: u64, base: u64, swing: u64) -> u64 {
    base + swing * (n % 100).abs_diff(50) / 50
}

#[test]
fn the_score_follows_the_formula_in_floating_point() {
    for (swing, limited) in [(3_500, 0.0), (3_900, 0.5), (4_400, 1.0), (4_200, 0.0)] {
        let mut detector = Detector::default();
        let mut mean = 20_000.0;
        let mut deviation = 1.0;
        let mut score = -8.0;
        for n in 50..25_000 {
            let rtt = wave(n, 20_000, swing);
            // A threshold of 64 packets gives a gain of 1/1,024.
            detector.on_rtt(Nanos::ZERO, Nanos::from_micros(rtt), 64);
            deviation += ((rtt as f64 - mean).abs() - deviation) / 2048.0;
            mean += (rtt as f64 - mean) / 1024.0;
            if n >= 20_000 && n % 100 == 0 {
                detector.on_mark();
                detector.on_round(Nanos((limited * ROUND.0 as f64) as u64), ROUND);
                let change = 0.5 * (deviation / 750.0).log2()
                    + 0.5 * ((mean - 20_000.0) / 2000.0).max(1.0).log2()
                    - 0.25 * limited;
                score = (score + change).clamp(-8.0, 8.0);
            }
        }
        assert!(
            score > -7.0 && (detector.score() - score).abs() < 1.0,
            "{swing}: {} and {score}",
            detector.score()
        );
    }
}

/// A detector whose RTTs are plainly Classic, after a mark and so many rounds.
fn suspicious(rounds: usize) -> Detector {
    suspicious_of(Variant::Twolane, rounds)
}

fn suspicious_of(variant: Variant, rounds: usize) -> Detector {
    let mut detector = Detector::new(variant);
    for n in 0..20_000 {
        detector.on_rtt(Nanos::ZERO, Nanos::from_micros(wave(n, 20_000, 6_000)), 64);
    }
    for _ in 0..10 {
        detector.on_round(Nanos::ZERO, ROUND);
    }
    assert_eq!(detector.score(), -8.0, "it sleeps until a mark");
    detector.on_mark();
    assert_eq!(detector.score(), -8.0 + 0.5_f64.powi(20));
    for _ in 0..rounds {
        detector.on_round(Nanos::ZERO, ROUND);
    }
    detector
}

#[test]
fn idling_halves_only_a_classic_score() {
    let mut classic = suspicious(100);
    let mut l4s = suspicious(2);
    let before = l4s.score();
    for detector in [&mut classic, &mut l4s] {
        detector.on_idle(4);
    }
    assert_eq!((classic.score(), classic.classic(), l4s.score()), (0.5, 0.5, before));
}

/// Runs so many rounds, and returns those in which a triplet was sent.
fn probe(detector: &mut Detector, rounds: u32, is_l4s: bool) -> Vec<u32> {
    let mut probed = Vec::new();
    for round in 0..rounds {
        detector.on_mark();
        detector.on_round(Nanos::ZERO, ROUND);
        let before = detector.score();
        if detector.take_triplet() {
            assert!(!detector.take_triplet());
            probed.push(round);
            if is_l4s {
                detector.on_overtaken();
                assert_eq!(detector.score(), (before - 2.0).max(-8.0));
            }
        }
        assert!(!is_l4s || detector.classic() == 0.0);
    }
    probed
}

#[test]
fn four_triplets_go_out_one_a_round_and_no_more_if_none_is_overtaken() {
    let mut detector = suspicious(0);
    let probed = probe(&mut detector, 100, false);
    assert_eq!(probed, Vec::from_iter(probed[0]..probed[0] + 4));
    assert_eq!(detector.score(), 8.0);
}

#[test]
fn probing_backs_off_while_it_finds_two_queues_and_still_notices_when_they_become_one() {
    let mut detector = suspicious(0);
    probe(&mut detector, 1000, true);
    // Two triplets in every 256 rounds or so.
    let triplets = probe(&mut detector, 2600, true).len();
    assert!((18..=22).contains(&triplets), "{triplets}");
    probe(&mut detector, 300, false);
    assert_eq!(detector.classic(), 1.0);
}

#[test]
fn variation_of_under_a_packets_time_is_no_sign_of_a_classic_queue() {
    // The RTT swings by 6 ms, so its mean deviation is 1.5 ms, and its mean depth 3 ms.
    for (packet_time_us, score) in [(600, 8.0), (3000, -8.0)] {
        let mut detector = suspicious(0);
        detector.on_packet_time(Nanos::from_micros(packet_time_us));
        for _ in 0..100 {
            detector.on_round(Nanos::ZERO, ROUND);
        }
        assert_eq!(detector.score(), score);
    }
}

#[test]
fn a_packet_time_that_holds_the_score_down_is_measured_again() {
    let mut detector = suspicious(5);
    assert!(detector.take_pair() && !detector.take_pair());
    detector.on_packet_time(Nanos::from_millis(12));
    let mut rounds = 0;
    while !detector.take_pair() {
        detector.on_round(Nanos::ZERO, ROUND);
        rounds += 1;
        assert!(rounds <= 256);
    }
    assert_eq!((rounds, detector.score()), (256, -8.0));
}

#[test]
fn a_reroute_shows_neither_as_deviation_nor_as_depth() {
    for (before, after) in [(20_000, 40_000), (40_000, 20_000)] {
        let mut smoother = Smoother::default();
        for n in 0..40_000 {
            smoother.update(Nanos::ZERO, wave(n, if n < 20_000 { before } else { after }, 400), 64);
            (n % 64 == 0).then(|| smoother.on_round());
            assert!(
                n < 10_000 || (smoother.deviation() < 200 && smoother.depth() < 450),
                "at {n}: {smoother:?}"
            );
        }
    }
}

#[test]
fn the_papers_detector_sends_no_pairs_never_backs_off_and_keeps_its_minimum_through_a_reroute() {
    let mut detector = suspicious_of(Variant::Paper, 5);
    assert!(!detector.take_pair());
    detector.on_packet_time(Nanos::from_millis(3));
    probe(&mut detector, 100, false);
    assert_eq!(detector.score(), 8.0);

    let triplets = probe(&mut suspicious_of(Variant::Paper, 0), 2600, true).len();
    assert!(triplets > 200, "{triplets}");

    let mut smoother = Smoother::new(Variant::Paper);
    for n in 0..40_000 {
        smoother.update(Nanos::ZERO, wave(n, if n < 20_000 { 20_000 } else { 40_000 }, 400), 64);
        if n % 64 == 0 {
            smoother.on_round();
        }
    }
    assert!(smoother.depth() > 19_000, "{smoother:?}");
}

#[test]
fn one_option_of_a_flow_chooses_the_papers_detector() {
    // On a slow link, only ours allows for the packet or two that even L holds.
    let run = |flow: &str| {
        crate::json(&format!("sim --rate 2mbit --flow {flow} --flow cubic --duration 60s"))
    };
    let [ours, papers] = ["prague", "prague,detector=paper"].map(run);
    assert_eq!(ours["flows"][0]["verdict"], "L4S");
    assert_ne!(ours["flows"][0]["sent_packets"], papers["flows"][0]["sent_packets"]);
}
