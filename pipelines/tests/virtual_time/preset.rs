//! The preset `rfc9332` against Figures 2 to 8 of that RFC, copied line by line in floating point.
//!
//! The link asks for one packet at a time. The figures leave the scheduler open, so both have the
//! time-shifted FIFO of §4.2.2. The copy is told nothing of what the data plane does.

use std::collections::VecDeque;

use pipelines::{
    DataPlane, DropReason, Ecn, Limit, Nanos, PlaneConfig, PortConfig, PortStats, Scheduler,
};

use crate::harness::*;

const MTU: f64 = 1500.0;
const TSHIFT: f64 = 0.05;
/// A verdict may differ only where a `count` is so near to 1.
const ROUNDING: f64 = 1e-4;

#[derive(Debug, Clone, PartialEq)]
struct Pkt {
    id: (u16, Nanos),
    ecn: u8,
    bytes: f64,
    timestamp: f64,
}

#[derive(Default, Clone)]
struct Queue {
    pkts: VecDeque<Pkt>,
    count: f64,
}

impl Queue {
    fn byt(&self) -> f64 {
        self.pkts.iter().map(|pkt| pkt.bytes).sum()
    }

    fn time(&self, now: f64) -> f64 {
        self.pkts.front().map_or(0.0, |pkt| now - pkt.timestamp)
    }
}

/// Figure 4, lines 23 to 30.
fn recur(q: &mut Queue, likelihood: f64) -> bool {
    q.count += likelihood;
    if q.count > 1.0 {
        q.count -= 1.0;
        return true;
    }
    false
}

#[derive(Default, Clone)]
struct Figures {
    lq: Queue,
    cq: Queue,
    limit: f64,
    k: f64,
    target: f64,
    p_cmax: f64,
    tupdate: f64,
    alpha: f64,
    beta: f64,
    min_th: f64,
    range: f64,
    th_len: usize,
    p_lmax: f64,

    p: f64,
    p_cl: f64,
    p_c: f64,
    prevq: f64,
}

impl Figures {
    /// Figure 2.
    fn params_init(max_link_rate: f64, k: f64) -> Self {
        let target = 0.015_f64;
        let rtt_max = 0.1;
        let tupdate = target.min(rtt_max / 3.0);
        Self {
            limit: max_link_rate / 8.0 * 0.25,
            k,
            target,
            p_cmax: (1.0 / (k * k)).min(1.0),
            tupdate,
            alpha: 0.1 * tupdate / (rtt_max * rtt_max),
            beta: 0.3 / rtt_max,
            min_th: 800e-6,
            range: 400e-6,
            th_len: 1,
            p_lmax: 1.0,
            ..Self::default()
        }
    }

    /// Figure 3.
    fn enqueue(&mut self, pkt: Pkt) {
        if self.lq.byt() + self.cq.byt() + MTU > self.limit {
            return;
        }
        if pkt.ecn % 2 == 1 {
            self.lq.pkts.push_back(pkt);
        } else {
            self.cq.pkts.push_back(pkt);
        }
    }

    /// Figure 5.
    fn laqm(&self, qdelay: f64) -> f64 {
        let max_th = self.min_th + self.range;
        if qdelay >= max_th {
            1.0
        } else if qdelay > self.min_th {
            (qdelay - self.min_th) / self.range
        } else {
            0.0
        }
    }

    fn schedules_lq(&self, now: f64) -> bool {
        !self.lq.pkts.is_empty() && self.lq.time(now) + TSHIFT >= self.cq.time(now)
    }

    /// Figure 7.
    fn dequeue(&mut self, now: f64) -> Option<Pkt> {
        while self.lq.byt() + self.cq.byt() > 0.0 {
            let mut pkt;
            if self.schedules_lq(now) {
                // The text has these two include the departing packet.
                let len = self.lq.pkts.len();
                let time = self.lq.time(now);
                pkt = self.lq.pkts.pop_front().unwrap();
                if self.p_cl < self.p_lmax {
                    let native = if len > self.th_len { self.laqm(time) } else { 0.0 };
                    let p_l = native.max(self.p_cl);
                    if recur(&mut self.lq, p_l) {
                        pkt.ecn = 3;
                    }
                } else {
                    if recur(&mut self.lq, self.p_c) {
                        continue;
                    }
                    if recur(&mut self.lq, self.p_cl) {
                        pkt.ecn = 3;
                    }
                }
            } else {
                pkt = self.cq.pkts.pop_front().unwrap();
                if recur(&mut self.cq, self.p_c) {
                    if pkt.ecn == 0 || self.p_c >= self.p_cmax {
                        continue;
                    }
                    pkt.ecn = 3;
                }
            }
            return Some(pkt);
        }
        None
    }

    /// Figure 8. The text bounds p' to between 0 and 1.
    fn update(&mut self, now: f64) {
        let curq = self.cq.time(now).max(self.lq.time(now));
        self.p += self.alpha * (curq - self.target) + self.beta * (curq - self.prevq);
        self.p = self.p.clamp(0.0, 1.0);
        self.p_cl = self.p * self.k;
        self.p_c = self.p * self.p;
        self.prevq = curq;
    }
}

fn pkt(probe: &Probe) -> Pkt {
    Pkt {
        id: (probe.flow, probe.born),
        ecn: probe.ecn() as u8,
        bytes: probe.len.into(),
        timestamp: probe.born.as_secs_f64(),
    }
}

/// What became of a run.
struct Comparison {
    stats: PortStats,
    /// The departures that agreed only once a `count` was moved by [`ROUNDING`].
    rounded: u64,
    /// When the first came that did not agree even then.
    differs_at: Option<Nanos>,
}

/// Has `figures` dequeue. Returns whether that gives the `sent` packet and leaves so many `queued`, and if
/// so whether it took rounding.
fn follow(figures: &mut Figures, now: Nanos, sent: Option<&Pkt>, queued: usize) -> Option<bool> {
    let offsets = [0.0, ROUNDING, -ROUNDING];
    for (of_l, of_c) in offsets.into_iter().flat_map(|of_l| offsets.map(|of_c| (of_l, of_c))) {
        let mut trial = figures.clone();
        trial.lq.count += of_l;
        trial.cq.count += of_c;
        let own = trial.dequeue(now.as_secs_f64());
        if own.as_ref() == sent && trial.lq.pkts.len() + trial.cq.pkts.len() == queued {
            trial.lq.count -= of_l;
            trial.cq.count -= of_c;
            *figures = trial;
            return Some(of_l != 0.0 || of_c != 0.0);
        }
    }
    None
}

/// Plays `packets` into both, on a link of `rate`.
fn compare(rate: u64, k: f64, is_literal: bool, packets: Vec<Probe>) -> Comparison {
    let mut port = PortConfig::default();
    port.overhead = 0;
    port.queue.literal = is_literal;
    port.queue.k = k;
    port.queue.scheduler = Some(Scheduler::TsFifo);
    port.queue.limit = Limit::Bytes(rate / 8 / 4);
    let mut plane = DataPlane::new(&PlaneConfig::new(vec![PortConfig::default(), port])).unwrap();
    let mut figures = Figures::params_init(rate as f64, k);

    let mut link_free = Nanos::ZERO;
    let mut updates = 0;
    let mut rounded = 0;
    let mut update_until = |figures: &mut Figures, now: Nanos| {
        while f64::from(updates) * figures.tupdate <= now.as_secs_f64() {
            figures.update(f64::from(updates) * figures.tupdate);
            updates += 1;
        }
    };
    for packet in packets {
        while plane.queued(1) > 0 && link_free <= packet.born {
            let now = link_free;
            update_until(&mut figures, now);
            let mut sent = None;
            plane.transmit(1, now, 1, |probe: Probe| sent = Some(pkt(&probe)));
            let Some(is_rounded) = follow(&mut figures, now, sent.as_ref(), plane.queued(1)) else {
                return Comparison {
                    stats: plane.stats().remove(1),
                    rounded,
                    differs_at: Some(now),
                };
            };
            rounded += u64::from(is_rounded);
            link_free += Nanos(sent.map_or(0, |pkt| pkt.bytes as u64) * 8_000_000_000 / rate);
        }
        update_until(&mut figures, packet.born);
        figures.enqueue(pkt(&packet));
        link_free = link_free.max(packet.born);
        plane.receive(0, packet.born, [packet]);
    }
    Comparison { stats: plane.stats().remove(1), rounded, differs_at: None }
}

/// Twelve seeded flows that come and go over 30 s. They leave the link idle, fill it, and overload it.
fn seeded_traffic(rate: u64, seed: u64) -> Vec<Probe> {
    let flow = |n: u64| {
        let draw = |what: u64| random_fraction(16 * n + what + 1, seed);
        let start = Nanos((26e9 * draw(0)) as u64);
        let most = if n.is_multiple_of(5) { 2.5 } else { 0.9 };
        Flow {
            ecn: [Ecn::Ect1, Ecn::NotEct, Ecn::Ect0, Ecn::Ect1, Ecn::Ect0, Ecn::Ce][n as usize % 6],
            bits_per_second: (rate as f64 * most * (0.1 + 0.9 * draw(1))) as u64,
            len: 300 + (1200.0 * draw(2)) as u32,
            start,
            stop: start + Nanos((1e9 + 5e9 * draw(3)) as u64),
        }
    };
    traffic(&(0..12).map(flow).collect::<Vec<_>>(), Nanos::ZERO, secs(30))
}

#[test]
fn with_the_preset_every_verdict_is_that_of_the_rfcs_figures() {
    let mut total = PortStats::default();
    let mut rounded = 0;
    for (seed, (rate, k)) in (0..).zip([
        (MBIT / 2, 2.0),
        (2 * MBIT, 2.0),
        (2 * MBIT, 1.0),
        (8 * MBIT, 4.0),
        (12 * MBIT, 2.0),
        (20 * MBIT, 2.0),
    ]) {
        let run = compare(rate, k, true, seeded_traffic(rate, seed));
        assert_eq!(run.differs_at, None, "at {rate} bit/s, with k = {k}");
        total.add(&run.stats);
        rounded += run.rounded;
    }
    let PortStats { l, c, .. } = &total;
    assert!(rounded <= total.tx_packets / 5000, "{rounded} of {}", total.tx_packets);
    let outcomes = [
        l.ecn_marked,
        l.ecn_dropped,
        c.ecn_marked,
        c.ecn_dropped,
        c.non_ecn_dropped,
        total.drops[DropReason::BufferFull],
    ];
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
    println!("{rounded} of {} took rounding; {outcomes:?}", total.tx_packets);
}

#[test]
fn without_the_preset_the_same_comparison_fails() {
    assert!(compare(12 * MBIT, 2.0, false, seeded_traffic(12 * MBIT, 0)).differs_at.is_some());
}
