//! The integer code against RFC 9332's pseudocode, written plainly in floating point
//! with a real timer, at the default settings.
//!
//! Which packet gets a signal is left to chance, so the model is told what became of each. It checks
//! that the signals of each kind never stray from the sum of its own likelihoods.

use std::collections::{HashMap, VecDeque};

use pipelines::{Ecn, Nanos};

use crate::harness::*;

const MTU: f64 = 1500.0;
const TUPDATE: f64 = 0.015;

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Forwarded,
    Marked,
    Dropped,
}

struct Waiting {
    fate: Fate,
    arrival: f64,
    bytes: f64,
    ecn: Ecn,
    applies_ramp: bool,
}

#[derive(Default)]
struct Model {
    rate: f64,
    lq: VecDeque<Waiting>,
    cq: VecDeque<Waiting>,
    bytes: f64,
    p: f64,
    prevq: f64,
    updates: u32,
    link_free: f64,
    credit: f64,
    /// For each kind of signal, the sum of the likelihoods less the signals.
    owed: [f64; 3],
    /// For L and for C: forwarded, marked, dropped, and the sum of the delays.
    totals: [[f64; 4]; 2],
}

impl Model {
    fn enqueue(&mut self, now: f64, bytes: f64, ecn: Ecn, fate: Fate) {
        if self.bytes == 0.0 {
            self.link_free = self.link_free.max(now);
            self.credit = -0.8 * MTU;
        }
        if self.bytes + MTU > self.rate * 0.25 / 8.0 {
            return;
        }
        let queue = if ecn as u8 % 2 == 1 { &mut self.lq } else { &mut self.cq };
        queue.push_back(Waiting {
            fate,
            arrival: now,
            bytes,
            ecn,
            applies_ramp: !queue.is_empty(),
        });
        self.bytes += bytes;
    }

    fn update(&mut self, now: f64) {
        let age = |queue: &VecDeque<Waiting>| queue.front().map_or(0.0, |head| now - head.arrival);
        // A queue of under three full frames counts as below the target.
        let curq = age(&self.lq).max(age(&self.cq)).min(0.015 * self.bytes / (3.0 * 1538.0));
        self.p = (self.p + 0.15 * (curq - 0.015) + 3.0 * (curq - self.prevq)).clamp(0.0, 1.0);
        self.prevq = curq;
    }

    fn recur(&mut self, counter: usize, likelihood: f64, is_signalled: bool) -> bool {
        self.owed[counter] += likelihood.min(1.0) - f64::from(is_signalled);
        assert!(self.owed[counter].abs() < 1.01, "{:?}", self.owed);
        is_signalled
    }

    fn dequeue(&mut self, now: f64) {
        let contended = !self.lq.is_empty() && !self.cq.is_empty();
        let from_l = if contended { self.credit <= 0.0 } else { !self.lq.is_empty() };
        let packet = if from_l { self.lq.pop_front() } else { self.cq.pop_front() }.unwrap();
        self.bytes -= packet.bytes;
        let sojourn = now - packet.arrival;
        let p = if self.bytes < 2.0 * MTU { 0.0 } else { self.p };
        let p_cl = 2.0 * p;
        let p_c = p * p;

        let (mark, drop) = if from_l {
            let ramp = ((sojourn - 800e-6) / 400e-6).clamp(0.0, 1.0);
            let native = if packet.applies_ramp { ramp } else { 0.0 };
            let drop = p_cl >= 1.0 && self.recur(0, p_c, packet.fate == Fate::Dropped);
            (!drop && self.recur(1, native.max(p_cl), packet.fate == Fate::Marked), drop)
        } else {
            let signal = self.recur(2, p_c, packet.fate != Fate::Forwarded);
            let drop = signal && (packet.ecn == Ecn::NotEct || p_c >= 0.25);
            (signal && !drop, drop)
        };

        let totals = &mut self.totals[usize::from(!from_l)];
        if drop {
            totals[2] += 1.0;
            return;
        }
        totals[0] += 1.0;
        totals[1] += f64::from(u8::from(mark));
        totals[3] += sojourn;
        self.link_free += packet.bytes * 8.0 / self.rate;
        if contended {
            self.credit += packet.bytes * if from_l { 0.1 } else { -0.9 };
        }
    }

    fn run_until(&mut self, end: f64) {
        loop {
            let timer = f64::from(self.updates) * TUPDATE;
            let departure = if self.bytes > 0.0 { self.link_free } else { f64::INFINITY };
            if timer.min(departure) > end {
                return;
            } else if timer <= departure {
                self.update(timer);
                self.updates += 1;
            } else {
                self.dequeue(departure);
            }
        }
    }
}

/// Returns the largest p', and the largest difference in it, over the run.
fn compare(rate: u64, flows: &[Flow], end: Nanos, tolerance: f64) -> (f64, f64) {
    let mut link = Link::new(shaped(rate));
    let packets = traffic(flows, Nanos::ZERO, end);
    let mut probabilities = Vec::new();
    for (n, packet) in packets.iter().enumerate() {
        link.send(packet.born, [packet.clone()]);
        probabilities.push((n % 101 == 0).then(|| link.stats().base_probability.as_f64()));
    }
    link.drain();
    let fate =
        |packet: &Probe| if packet.ecn() == Ecn::Ce { Fate::Marked } else { Fate::Forwarded };
    let fates: HashMap<_, _> =
        link.out.iter().map(|(_, packet)| ((packet.flow, packet.born), fate(packet))).collect();

    let mut model = Model { rate: rate as f64, ..Model::default() };
    let mut peak = 0.0_f64;
    let mut worst = 0.0_f64;
    for (packet, probability) in packets.iter().zip(probabilities) {
        let now = packet.born.as_secs_f64();
        let fate = fates.get(&(packet.flow, packet.born)).copied().unwrap_or(Fate::Dropped);
        model.run_until(now);
        model.enqueue(now, f64::from(packet.len + 24), packet.ecn(), fate);
        if let Some(probability) = probability {
            peak = peak.max(model.p);
            worst = worst.max((probability - model.p).abs());
        }
    }
    model.run_until(end.as_secs_f64() + 1.0);

    let stats = link.stats();
    for (queue, [forwarded, marked, dropped, delay]) in
        [&stats.l, &stats.c].into_iter().zip(model.totals)
    {
        assert_near("forwarded", queue.forwarded as f64, forwarded, tolerance);
        assert_near("marked", queue.ecn_marked as f64, marked, tolerance);
        assert_near(
            "dropped",
            (queue.ecn_dropped + queue.non_ecn_dropped) as f64,
            dropped,
            tolerance,
        );
        assert_near(
            "delay",
            queue.delay.mean().as_secs_f64(),
            delay / forwarded.max(1.0),
            tolerance,
        );
    }
    (peak, worst)
}

#[test]
fn marking_alone_follows_the_model_to_a_millionth() {
    // Surges that stay short of overload, with idle gaps that the controller must catch up on.
    let surge =
        |ecn, rate, at| Flow { start: ms(at), stop: ms(at + 400), ..flow(ecn, rate * MBIT) };
    let flows = [0, 700, 1900, 9000].map(|at| [surge(Ecn::Ect1, 61, at), surge(Ecn::Ect0, 44, at)]);
    let (peak, worst) = compare(100 * MBIT, flows.as_flattened(), secs(10), 0.001);
    assert!(peak > 0.1 && worst < 1e-6, "peak {peak}, difference {worst}");
}

#[test]
fn drop_and_overload_follow_the_model() {
    for rate in [4 * MBIT, 100 * MBIT] {
        let flows = [
            flow(Ecn::Ect1, rate * 4 / 10),
            Flow { len: 700, ..flow(Ecn::NotEct, rate * 5 / 10) },
            Flow { start: secs(1), ..flow(Ecn::Ect0, rate * 2 / 10) },
            Flow { start: secs(5), stop: secs(10), ..flow(Ecn::Ect1, rate) },
        ];
        let (peak, worst) = compare(rate, &flows, secs(15), 0.01);
        assert!(peak > 0.7 && worst < 0.01, "at {rate}: peak {peak}, difference {worst}");
    }
}
