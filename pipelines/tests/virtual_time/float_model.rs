//! The integer code against RFC 9332's pseudocode, written plainly in floating point
//! with a real timer, at the default settings.

use std::collections::VecDeque;

use pipelines::{Ecn, Nanos};

use crate::harness::*;

const MTU: f64 = 1500.0;
const TUPDATE: f64 = 0.015;

struct Waiting {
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
    counts: [f64; 3],
    /// For L and for C: forwarded, marked, dropped, and the sum of the delays.
    totals: [[f64; 4]; 2],
}

impl Model {
    fn enqueue(&mut self, now: f64, bytes: f64, ecn: Ecn) {
        if self.bytes == 0.0 {
            self.link_free = self.link_free.max(now);
            self.credit = -0.8 * MTU;
        }
        if self.bytes + MTU > self.rate * 0.25 / 8.0 {
            return;
        }
        let queue = if ecn as u8 % 2 == 1 { &mut self.lq } else { &mut self.cq };
        queue.push_back(Waiting { arrival: now, bytes, ecn, applies_ramp: !queue.is_empty() });
        self.bytes += bytes;
    }

    fn update(&mut self, now: f64) {
        let age = |queue: &VecDeque<Waiting>| queue.front().map_or(0.0, |head| now - head.arrival);
        let curq = age(&self.lq).max(age(&self.cq));
        self.p = (self.p + 0.15 * (curq - 0.015) + 3.0 * (curq - self.prevq)).clamp(0.0, 1.0);
        self.prevq = curq;
    }

    fn recur(&mut self, counter: usize, likelihood: f64) -> bool {
        self.counts[counter] += likelihood.min(1.0);
        let fires = self.counts[counter] >= 1.0;
        self.counts[counter] -= f64::from(u8::from(fires));
        fires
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
            let drop = p_cl >= 1.0 && self.recur(0, p_c);
            (!drop && self.recur(1, native.max(p_cl)), drop)
        } else {
            let signal = self.recur(2, p_c);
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
    let mut model = Model { rate: rate as f64, ..Model::default() };
    let mut peak = 0.0_f64;
    let mut worst = 0.0_f64;
    for (n, packet) in traffic(flows, Nanos::ZERO, end).into_iter().enumerate() {
        model.run_until(packet.born.as_secs_f64());
        model.enqueue(packet.born.as_secs_f64(), f64::from(packet.len + 24), packet.ecn());
        link.send(packet.born, [packet]);
        if n % 101 == 0 {
            peak = peak.max(model.p);
            worst = worst.max((link.stats().base_probability.as_f64() - model.p).abs());
        }
    }
    link.drain();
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
