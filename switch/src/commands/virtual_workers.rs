//! Any number of workers on one virtual clock, for `replay`, `trace` and the simulator.
//!
//! All of them share every port that can be shared. They take no time over a packet, and nor does a hand-over. Workers that are
//! due at the same time run in a random order, which the config's seed decides.

use pipelines::{
    ConfigError, DataPlane, Nanos, Packet, PlaneConfig, PortStats, StageStats, TcpFindings,
    TcpWatch, Update,
};

use crate::stats::aggregator::highest_scores;
use crate::stats::pipeline::PipelineCounts;

/// The data planes of several workers.
pub struct VirtualWorkers<P> {
    /// By worker. The first owns every port. With several, packets must go in and out by the methods here.
    pub planes: Vec<DataPlane<P>>,
    config: PlaneConfig,
    /// By port.
    shared: Vec<bool>,
    /// By port and then by worker. One worker needs none.
    ///
    /// Most turns of many workers send nothing, so they are kept and not asked of every worker each time.
    wakes: Vec<Vec<Wake>>,
    random: u64,
}

/// When a worker next has work on a port. They sort in the order in which the workers run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Wake {
    At { time: Nanos, tie_break: u32 },
    Never,
}

/// `config` with every port shared by so many `workers`, whatever workers it names. The first has
/// those that are not `shared` to itself.
fn shared_by(config: &PlaneConfig, workers: usize, shared: &[bool]) -> PlaneConfig {
    let mut config = config.clone();
    for (port, &is_shared) in config.ports.iter_mut().zip(shared) {
        port.helpers = if is_shared { (1..workers).collect() } else { Vec::new() };
    }
    if let Some(subscribers) = &mut config.subscribers {
        let mut wires = subscribers.wires();
        for wire in &mut wires {
            wire.helpers = [Vec::new(), Vec::new()];
        }
        subscribers.set_wires(wires);
    }
    config
}

impl<P: Packet> VirtualWorkers<P> {
    /// # Errors
    /// The first setting that cannot work.
    pub fn new(config: &PlaneConfig, workers: usize) -> Result<Self, ConfigError> {
        let shared = config.ports.iter().map(|port| port.check_shareable().is_ok()).collect();
        Self::sharing(config, workers, shared)
    }

    /// The same, given by port whether they share it. They must not if it will ever need one worker.
    ///
    /// # Errors
    /// As for [`new`](Self::new).
    pub fn sharing(
        config: &PlaneConfig,
        workers: usize,
        shared: Vec<bool>,
    ) -> Result<Self, ConfigError> {
        let config = shared_by(config, workers, &shared);
        let planes = DataPlane::for_workers(&config, workers, &vec![0; config.ports.len()])?;
        let wakes = vec![vec![Wake::Never; workers]; config.ports.len()];
        Ok(Self { planes, wakes, random: config.seed, config, shared })
    }

    /// Has them measure round trips from now on.
    pub fn watch_tcp(&mut self) {
        let watches = TcpWatch::for_workers(self.planes.len(), self.config.seed);
        for (plane, watch) in self.planes.iter_mut().zip(watches) {
            plane.swap_tcp_watch(&mut Some(watch));
        }
    }

    /// Shows `read` what each has found since the last call. `spare` is working space.
    pub fn take_tcp_findings(
        &mut self,
        spare: &mut TcpFindings,
        mut read: impl FnMut(&TcpFindings),
    ) {
        for plane in &mut self.planes {
            if plane.take_tcp_findings(spare) {
                read(spare);
            }
        }
    }

    /// Has `worker` receive a packet from `port`.
    #[inline]
    pub fn receive(&mut self, worker: usize, port: usize, now: Nanos, packet: P) {
        self.planes[worker].receive(port, now, [packet]);
        if self.planes.len() == 1 {
            return;
        }
        for port in 0..self.wakes.len() {
            self.set_wake(worker, port, now);
        }
        for port in 0..self.wakes.len() {
            // A shared port's packet is for another worker only if it is a subscriber's or a class's.
            let subscribers = self.config.subscribers.as_ref();
            let has_subscribers = subscribers.is_some_and(|all| all.direction(port).is_some());
            if self.shared[port] && !has_subscribers && !self.config.ports[port].has_classes() {
                continue;
            }
            for other in 0..self.planes.len() {
                if self.planes[other].poll_handoff(port, now) > 0 {
                    self.set_wake(other, port, now);
                }
            }
        }
    }

    /// When a worker next has work on `port`, and which worker that is.
    #[inline]
    pub fn next_deadline(&self, port: usize) -> Option<(Nanos, usize)> {
        if let [plane] = &self.planes[..] {
            return Some((plane.next_deadline(port)?, 0));
        }
        match self.wakes.get(port)?.iter().zip(0..).min()? {
            (&Wake::At { time, .. }, worker) => Some((time, worker)),
            (Wake::Never, _) => None,
        }
    }

    /// The packet that `worker` sends on `port` at `now`, if it sends one.
    #[inline]
    pub fn transmit(&mut self, worker: usize, port: usize, now: Nanos) -> Option<P> {
        let mut sent = None;
        self.planes[worker].transmit(port, now, 1, |packet| sent = Some(packet));
        if self.planes.len() > 1 {
            // A packet on the link can change every worker's place in the order.
            let changed = if sent.is_some() { 0..self.planes.len() } else { worker..worker + 1 };
            for worker in changed {
                self.set_wake(worker, port, now);
            }
        }
        sent
    }

    /// All that are overdue at `now` tie.
    fn set_wake(&mut self, worker: usize, port: usize, now: Nanos) {
        self.wakes[port][worker] = match self.planes[worker].next_deadline(port) {
            Some(due) => Wake::At { time: due.max(now), tie_break: self.next_random() },
            None => Wake::Never,
        };
    }

    /// Knuth's linear congruential generator, whose high bits are the good ones.
    fn next_random(&mut self) -> u32 {
        self.random = self
            .random
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        (self.random >> 32) as u32
    }

    /// Changes every worker's settings at `now`.
    ///
    /// # Errors
    /// A setting that cannot work, or cannot change.
    pub fn apply(&mut self, now: Nanos, config: &PlaneConfig) -> Result<(), String> {
        let workers = self.planes.len();
        let config = shared_by(config, workers, &self.shared);
        let updates =
            Update::for_workers(&self.config, &config, workers, &vec![0; config.ports.len()]);
        for (plane, mut update) in
            self.planes.iter_mut().zip(updates.map_err(|error| error.to_string())?)
        {
            plane.try_apply(now, &mut update).map_err(|error| error.to_string())?;
        }
        self.config = config;
        for port in 0..self.wakes.len() {
            for worker in 0..workers {
                self.set_wake(worker, port, now);
            }
        }
        Ok(())
    }

    /// Brings every worker's counts up to `now`.
    pub fn tick(&mut self, now: Nanos) {
        for plane in &mut self.planes {
            plane.tick(now);
        }
    }

    /// Each port's totals over all workers.
    pub fn stats(&self) -> Vec<PortStats> {
        if let [plane] = &self.planes[..] {
            return plane.stats();
        }
        let of_workers: Vec<Vec<PortStats>> = self.planes.iter().map(DataPlane::stats).collect();
        let of_port = |port: usize| {
            let parts = || of_workers.iter().map(|ports| &ports[port]);
            let mut total = PortStats::default();
            // The owner comes last, since a sum keeps the state of its last part.
            for part in parts().rev() {
                total.add(part);
            }
            total.queued = parts().map(|part| part.queued).sum();
            total.protection.flows = highest_scores(parts());
            total
        };
        (0..self.config.ports.len()).map(of_port).collect()
    }

    /// What each stage has counted over all workers.
    pub fn stage_stats(&self) -> Vec<StageStats> {
        self.pipeline_counts().stages
    }

    pub(crate) fn pipeline_counts(&self) -> PipelineCounts {
        let mut sums = PipelineCounts::of(&self.planes[0]);
        for plane in &self.planes[1..] {
            sums.add(&PipelineCounts::of(plane));
        }
        sums
    }
}
