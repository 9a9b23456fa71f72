//! What must hold for any mix of floods and light flows, under any options and plans.

use pipelines::{Aqm, DropReason};
use proptest::prelude::*;
use proptest::sample::select;

use super::*;

/// The flows of a [`Flooded`] mix, in order.
const LIGHT_L: usize = 0;
const LIGHT_C: usize = 1;
const FIRST_FLOOD: usize = 2;

/// Where a queue's rate comes from.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Bottleneck {
    Port,
    /// A subscriber's plan, on a port with room.
    Plan,
    /// A subscriber's share of a full port, on a plan of 100 times as much.
    Share,
}

/// One queue with equal floods, and a light flow for each of L and C.
#[derive(Debug, Clone)]
struct Flooded {
    bottleneck: Bottleneck,
    rate: u64,
    /// All of the floods together, as a percentage of `rate`.
    load: u64,
    floods: u32,
    ecn: Ecn,
    len: u32,
    pattern: Pattern,
    is_steered: bool,
    aqm: Aqm,
    qprot: bool,
    separate_buffers: bool,
    drop_enqueue: bool,
    seed: u64,
}

fn patterns() -> impl Strategy<Value = Pattern> {
    select(&[Pattern::Periodic(1), Pattern::Periodic(1), Pattern::Periodic(8), Pattern::Random][..])
}

prop_compose! {
    fn flooded()(
        bottleneck in select(&[Bottleneck::Port, Bottleneck::Plan, Bottleneck::Share][..]),
        rate in select(&[2 * MBIT, 5 * MBIT, 10 * MBIT][..]),
        load in select(&[105_u64, 110, 125, 150, 200][..]),
        floods in select(&[1_u32, 2, 4, 10][..]),
        ecn in select(&[Ecn::NotEct, Ecn::NotEct, Ecn::Ect0, Ecn::Ect1, Ecn::Ect1][..]),
        len in select(&[226_u32, 726, 1514][..]),
        pattern in patterns(),
        is_steered: bool,
        aqm in select(&[Aqm::DualPi2, Aqm::DualPi2, Aqm::DualPi2, Aqm::CurvyRed, Aqm::Pi2][..]),
        qprot: bool,
        separate_buffers: bool,
        drop_enqueue in prop::bool::weighted(0.25),
        seed: u64,
    ) -> Flooded {
        Flooded {
            bottleneck, rate, load, floods, ecn, len, pattern, is_steered, aqm, qprot,
            separate_buffers, drop_enqueue, seed,
        }
    }
}

impl Flooded {
    fn mix(&self) -> Mix {
        let each = self.rate * self.load / 100 / u64::from(self.floods);
        let flood = Source {
            pattern: self.pattern,
            is_steered: self.is_steered,
            ..periodic(self.ecn, each, self.len)
        };
        let mut sources = vec![light(Ecn::Ect1, 40_000), light(Ecn::NotEct, 40_000)];
        sources.extend(equals(flood, self.floods, 1.0));

        let crowd = periodic(Ecn::NotEct, self.rate * 11 / 10, 1514);
        let mut mix = match self.bottleneck {
            Bottleneck::Port => Mix::on_port(self.rate, sources),
            Bottleneck::Plan => {
                Mix::on_port(100 * self.rate, sources).among((0, self.rate), 0, crowd)
            }
            Bottleneck::Share => {
                Mix::on_port(4 * self.rate, sources).among((0, 100 * self.rate), 3, crowd)
            }
        };
        mix.queue.aqm = self.aqm;
        mix.queue.qprot = self.qprot;
        mix.queue.separate_buffers = self.separate_buffers;
        mix.queue.drop_enqueue = self.drop_enqueue;
        mix.seed = self.seed;
        mix
    }

    /// The longest that queue protection lets L grow, by RFC 9957 §4.2.1.
    fn protected_delay(&self) -> Nanos {
        let frame_time = 1538.0 * 8e9 / self.rate as f64;
        let critical_delay = (2.0 * frame_time).max(800e3) + 400e3;
        // A flow below the aging rate has only its last packet's score. If that is under the
        // critical 4 ms, it takes so many times the critical delay to be sanctioned.
        let score = f64::from(self.len + 24) * 1e9 / 524_288.0;
        let sanctioned_at = critical_delay * (4e6 / score).max(1.0);
        // L has 90% of the link. One frame crosses the threshold, one is C's, and one is on the wire.
        Nanos((sanctioned_at / 0.9 + 3.0 * frame_time) as u64)
    }
}

/// How far two flows' losses may differ: 3 points, and four standard deviations of the smaller sample.
fn margin(smaller: &Outcome) -> f64 {
    0.03 + 2.0 / (smaller.offered as f64).sqrt()
}

fn config(cases: u32) -> ProptestConfig {
    ProptestConfig { max_shrink_iters: 0, ..crate::seeded(cases) }
}

proptest! {
    #![proptest_config(config(60))]

    /// The tail of a full buffer is dropped by arrival time, which is fair to no one. So these two
    /// hold while the AQM keeps the buffer from filling.
    #[test]
    fn equal_floods_lose_alike(case in flooded()) {
        let (outcomes, stats) = case.mix().run(secs(6), secs(20));
        prop_assume!(stats.drops[DropReason::BufferFull] == 0);
        let floods = &outcomes[FIRST_FLOOD..][..case.floods as usize];
        let losses: Vec<f64> = floods.iter().map(Outcome::loss).collect();
        let mean = losses.iter().sum::<f64>() / losses.len() as f64;
        let is_near_mean = |loss: &f64| (loss - mean).abs() < margin(&floods[0]);
        prop_assert!(losses.iter().all(is_near_mean), "{losses:.3?}");
    }

    #[test]
    fn a_light_flow_loses_little_more_than_the_floods(case in flooded()) {
        let (outcomes, stats) = case.mix().run(secs(6), secs(20));
        prop_assume!(stats.drops[DropReason::BufferFull] == 0);
        let floods = &outcomes[FIRST_FLOOD..][..case.floods as usize];
        let flood_loss = floods.iter().map(Outcome::loss).sum::<f64>() / floods.len() as f64;
        // ECN-capable floods are not dropped until Not-ECT loses p_Cmax (RFC 9332 §4.2.3.1).
        let not_ect_loss = if case.ecn == Ecn::NotEct { flood_loss } else { flood_loss.max(0.25) };
        for (light, bound) in [(&outcomes[LIGHT_L], flood_loss), (&outcomes[LIGHT_C], not_ect_loss)] {
            prop_assert!(light.loss() < bound + margin(light), "{} beside {flood_loss}", light.loss());
        }
    }

    #[test]
    fn a_protected_light_l_flow_stays_fast(case in flooded()) {
        let aqm = if case.aqm.is_dual() { case.aqm } else { Aqm::DualPi2 };
        let case = Flooded { qprot: true, aqm, ..case };
        let (outcomes, _) = case.mix().run(secs(2), secs(10));
        let p99 = outcomes[LIGHT_L].quantile(0.99);
        prop_assert!(p99 < case.protected_delay(), "{p99}, beyond {}", case.protected_delay());
    }

    #[test]
    fn with_separate_buffers_a_classic_flood_never_fills_ls(case in flooded(), buffers in 1024..2048_u32) {
        let aqm = if case.aqm.is_dual() { case.aqm } else { Aqm::DualPi2 };
        let case = Flooded { separate_buffers: true, ecn: Ecn::NotEct, len: 60, is_steered: false, aqm, ..case };
        let (_, stats) = Mix { buffers: Some(buffers), ..case.mix() }.run(Nanos::ZERO, secs(2));
        prop_assert_eq!(stats.l.presented, stats.l.arrived);
    }
}

proptest! {
    #![proptest_config(config(12))]

    #[test]
    fn a_light_subscriber_stays_fast_in_any_crowd(
        others in 200..1500_u16,
        load in 110..250_u64,
        ecn in select(&[Ecn::Ect1, Ecn::Ect1, Ecn::NotEct][..]),
        pattern in patterns(),
        has_minimum: bool,
        qprot: bool,
    ) {
        let rate = 500 * MBIT;
        let crowd = Source { pattern, ..periodic(ecn, rate * load / 100 / u64::from(others), 1514) };
        let minimum = if has_minimum { 100_000 } else { 0 };
        let mut mix = Mix::on_port(rate, vec![light(Ecn::Ect1, 150_000)]).among((minimum, 50 * MBIT), others, crowd);
        mix.queue.qprot = qprot;
        let p99 = mix.run(secs(1), ms(2500)).0[0].quantile(0.99);
        prop_assert!(p99 < ms(2), "{p99}");
    }
}
