//! Any number of workers on one virtual clock, for `replay`, `trace` and the simulator.
//!
//! All of them share every port. They take no time over a packet, and nor does a hand-over.

use pipelines::{
    ConfigError, DataPlane, Nanos, Packet, PlaneConfig, PortStats, TableStats, Update,
};

use crate::stats::aggregator::{add_hits, highest_scores};

/// The data planes of several workers.
pub struct VirtualWorkers<P> {
    /// By worker. The first owns every port.
    pub planes: Vec<DataPlane<P>>,
    config: PlaneConfig,
}

/// `config` with every port shared by so many `workers`, whatever workers it names.
fn shared_by(config: &PlaneConfig, workers: usize) -> PlaneConfig {
    let mut config = config.clone();
    for port in &mut config.ports {
        port.helpers = (1..workers).collect();
    }
    if let Some(subscribers) = &mut config.subscribers {
        subscribers.helpers = [Vec::new(), Vec::new()];
    }
    config
}

impl<P: Packet> VirtualWorkers<P> {
    /// # Errors
    /// The first setting that cannot work.
    pub fn new(config: &PlaneConfig, workers: usize) -> Result<Self, ConfigError> {
        let config = shared_by(config, workers);
        let planes = DataPlane::for_workers(&config, workers, &vec![0; config.ports.len()])?;
        Ok(Self { planes, config })
    }

    /// Has `worker` receive a packet from `port`.
    #[inline]
    pub fn receive(&mut self, worker: usize, port: usize, now: Nanos, packet: P) {
        self.planes[worker].receive(port, now, [packet]);
        // Only a subscriber's packet can be for another worker.
        if self.planes.len() > 1
            && let Some(subscribers) = &self.config.subscribers
        {
            for plane in &mut self.planes {
                for port in subscribers.ports {
                    plane.poll_handoff(port, now);
                }
            }
        }
    }

    /// When a worker next has work on `port`, and which worker that is.
    #[inline]
    pub fn next_deadline(&self, port: usize) -> Option<(Nanos, usize)> {
        let of_worker =
            |(worker, plane): (usize, &DataPlane<P>)| Some((plane.next_deadline(port)?, worker));
        self.planes.iter().enumerate().filter_map(of_worker).min()
    }

    /// The packet that `worker` sends on `port` at `now`, if it sends one.
    #[inline]
    pub fn transmit(&mut self, worker: usize, port: usize, now: Nanos) -> Option<P> {
        let mut sent = None;
        self.planes[worker].transmit(port, now, 1, |packet| sent = Some(packet));
        sent
    }

    /// Changes every worker's settings at `now`.
    ///
    /// # Errors
    /// A setting that cannot work, or cannot change.
    pub fn apply(&mut self, now: Nanos, config: &PlaneConfig) -> Result<(), String> {
        let workers = self.planes.len();
        let config = shared_by(config, workers);
        let updates =
            Update::for_workers(&self.config, &config, workers, &vec![0; config.ports.len()]);
        for (plane, mut update) in
            self.planes.iter_mut().zip(updates.map_err(|error| error.to_string())?)
        {
            plane.try_apply(now, &mut update).map_err(|error| error.to_string())?;
        }
        self.config = config;
        Ok(())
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

    /// Each table's hits over all workers.
    pub fn table_stats(&self) -> Vec<TableStats> {
        let mut sums = self.planes[0].table_stats();
        for plane in &self.planes[1..] {
            add_hits(&mut sums, &plane.table_stats());
        }
        sums
    }
}
