//! One DualQ on several workers, beside the same queue on one.

mod one_queue;
mod stalls;

use std::collections::VecDeque;

use pipelines::{
    Aqm, Class, DataPlane, DelayHistogram, Ecn, Nanos, PlaneConfig, PortConfig, PortStats, Update,
};

use crate::harness::*;

const GBIT: u64 = 1000 * MBIT;
/// The nanoseconds that a worker's round usually takes.
const ROUND: u64 = 2000;

/// Which worker receives each flow.
#[derive(Debug, Clone, Copy)]
enum Spread {
    Even,
    /// The first worker has nine flows in ten, and the others share the rest.
    NineTenthsOnOne,
}

impl Spread {
    fn worker(self, flow: usize, workers: usize) -> usize {
        match self {
            Self::NineTenthsOnOne if workers > 1 && flow % 10 == 9 => 1 + flow / 10 % (workers - 1),
            Self::NineTenthsOnOne => 0,
            Self::Even => flow % workers,
        }
    }
}

struct Worker {
    plane: DataPlane<Probe>,
    rx_ring: VecDeque<Probe>,
    /// Its round takes so many nanoseconds, and it acts only at the start of one.
    round: u64,
    next_round: Nanos,
    stall: Option<(Nanos, Nanos)>,
    /// By [`Class`], from a packet's birth until it left.
    delays: [DelayHistogram; 2],
}

/// Polling workers that share port 1. All is judged by what comes out of it.
struct Switch {
    config: PlaneConfig,
    workers: Vec<Worker>,
    spread: Spread,
    now: Nanos,
    measured_from: Nanos,
    /// Since then, by flow: the bytes sent with their overhead, the packets sent, and those marked.
    flows: Vec<[u64; 3]>,
    last_born: Vec<Nanos>,
    /// Whether a flow may move from one queue to the other.
    may_reorder: bool,
}

impl Switch {
    fn new(mut port: PortConfig, workers: usize, spread: Spread) -> Self {
        port.helpers = (1..workers).collect();
        let mut unused = PortConfig::default();
        unused.queue.limit_packets = Some(1);
        let config = PlaneConfig::new(vec![unused, port]);
        let worker = |plane| Worker {
            plane,
            rx_ring: VecDeque::new(),
            round: ROUND,
            next_round: Nanos::MAX,
            stall: None,
            delays: Default::default(),
        };
        let planes = DataPlane::for_workers(&config, workers, &[0, 0]).unwrap();
        Self {
            may_reorder: config.ports[1].queue.qprot,
            config,
            workers: planes.into_iter().map(worker).collect(),
            spread,
            now: Nanos::ZERO,
            measured_from: Nanos::ZERO,
            flows: Vec::new(),
            last_born: Vec::new(),
        }
    }

    /// The start of the first round of worker `index` from `time` on. Workers are out of step.
    fn round_from(&self, index: usize, time: Nanos) -> Nanos {
        let time = match self.workers[index].stall {
            Some((from, until)) if (from..until).contains(&time) => until,
            _ => time,
        };
        let phase = ROUND * index as u64 / self.workers.len() as u64;
        Nanos(time.0.saturating_sub(phase).next_multiple_of(self.workers[index].round) + phase)
    }

    fn round(&mut self, index: usize) {
        let now = self.now;
        let worker = &mut self.workers[index];
        if let Some((from, until)) = worker.stall.take_if(|(_, until)| *until <= now) {
            worker.plane.on_stall(now, until - from);
        }
        let burst = worker.rx_ring.len().min(32);
        worker.plane.receive(0, now, worker.rx_ring.drain(..burst));
        worker.plane.transmit(1, now, 64, |packet| {
            let flow = usize::from(packet.flow);
            assert!(
                self.may_reorder || packet.born >= self.last_born[flow],
                "flow {flow} is reordered"
            );
            self.last_born[flow] = packet.born;
            let class = if packet.ecn() == Ecn::NotEct { Class::C } else { Class::L };
            worker.delays[class as usize].record(now - packet.born, 1);
            let [bytes, packets, marked] = &mut self.flows[flow];
            *bytes += u64::from(packet.len + 24);
            *packets += 1;
            *marked += u64::from(packet.ecn() == Ecn::Ce);
        });
        let due = if worker.rx_ring.is_empty() { worker.plane.next_deadline(1) } else { Some(now) };
        let next = due.map(|due| self.round_from(index, due.max(now + Nanos(1))));
        self.workers[index].next_round = next.unwrap_or(Nanos::MAX);
    }

    fn run_until(&mut self, end: Nanos) {
        loop {
            let rounds = self.workers.iter().map(|worker| worker.next_round).zip(0..);
            let Some((due, index)) = rounds.min().filter(|&(due, _)| due < end) else { return };
            self.now = due;
            self.round(index);
        }
    }

    /// Goes on with `flows` up to `end`. Their codepoints are Not-ECT or ECT(1).
    fn play(&mut self, flows: &[Flow], end: Nanos) {
        self.flows.resize(flows.len(), [0; 3]);
        self.last_born.resize(flows.len(), Nanos::ZERO);
        while self.now < end {
            let until = end.min(self.now + ms(2));
            let mut quiet_until = Nanos::ZERO;
            for packet in traffic(flows, self.now, until) {
                if packet.born > quiet_until {
                    self.run_until(packet.born);
                    quiet_until =
                        self.workers.iter().map(|worker| worker.next_round).min().unwrap();
                }
                let index = self.spread.worker(packet.flow.into(), self.workers.len());
                let round = self.round_from(index, packet.born);
                quiet_until = quiet_until.min(round);
                let worker = &mut self.workers[index];
                worker.next_round = worker.next_round.min(round);
                worker.rx_ring.push_back(packet);
            }
            self.run_until(until);
            self.now = until;
        }
    }

    /// Plays `flows` up to `end`, and forgets what came out before `from`.
    fn measure(&mut self, flows: &[Flow], from: Nanos, end: Nanos) {
        self.play(flows, from);
        self.measured_from = from;
        self.flows.clear();
        for worker in &mut self.workers {
            worker.delays = Default::default();
        }
        self.play(flows, end);
    }

    fn change(&mut self, change: impl FnOnce(&mut PortConfig)) {
        let mut new = self.config.clone();
        change(&mut new.ports[1]);
        let updates = Update::for_workers(&self.config, &new, self.workers.len(), &[0, 0]).unwrap();
        for (index, mut update) in updates.into_iter().enumerate() {
            self.workers[index].plane.try_apply(self.now, &mut update).unwrap();
            self.workers[index].next_round = self.round_from(index, self.now);
        }
        self.config = new;
    }

    /// In bits a second, of the flows that are `counted`.
    fn rate_of(&self, counted: impl Fn(usize) -> bool) -> f64 {
        let flows = self.flows.iter().enumerate().filter(|(flow, _)| counted(*flow));
        let bytes: u64 = flows.map(|(_, [bytes, ..])| bytes).sum();
        8.0 * bytes as f64 / (self.now - self.measured_from).as_secs_f64()
    }

    fn rate(&self) -> f64 {
        self.rate_of(|_| true)
    }

    /// Over the workers from `first` on.
    fn delays(&self, class: Class, first: usize) -> DelayHistogram {
        let mut sum = DelayHistogram::default();
        for worker in &self.workers[first..] {
            sum.add(&worker.delays[class as usize]);
        }
        sum
    }

    /// The data planes' own counts. What is not a count is the owner's.
    fn stats(&mut self) -> PortStats {
        let mut sum = PortStats::default();
        let mut queued = 0;
        for worker in self.workers.iter_mut().rev() {
            worker.plane.tick(self.now);
            sum.add(&worker.plane.stats()[1]);
            queued += sum.queued;
        }
        sum.queued = queued;
        sum
    }
}

/// 160 flows of ECT(1) and then 160 of Not-ECT, which offer so many percent of `rate`.
fn mix(rate: u64, l_percent: u64, c_percent: u64) -> Vec<Flow> {
    let flows = |ecn, percent| vec![flow(ecn, rate * percent / 100 / 160); 160];
    [flows(Ecn::Ect1, l_percent), flows(Ecn::NotEct, c_percent)].concat()
}

fn mean_ms(delays: &DelayHistogram) -> f64 {
    delays.mean().as_micros_f64() / 1e3
}
