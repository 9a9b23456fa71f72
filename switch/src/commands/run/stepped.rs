//! The workers of `twolane run` without its loop and its clock, for the project's benchmarks.

use std::path::Path;
use std::thread;

use pipelines::{DataPlane, Nanos, PortStats, TcpWatch};

use super::as_opened;
use crate::config::Config;
use crate::control::resources::PortResources;
use crate::datapath::worker::Worker;
use crate::datapath::{claim, host, ports, setup};
use crate::stats::sample::Sample;
use crate::util::error::Error;

/// A worker that makes each half of a round when it is told to.
pub struct SteppedWorker {
    /// Its place in the config's `cores`.
    pub index: usize,
    worker: Worker,
    ports: usize,
}

impl SteppedWorker {
    /// Opens the config at `path`, and passes each worker to `drive` on the worker's own CPU.
    /// A worker receives at most `burst` packets at a time.
    ///
    /// # Errors
    /// As for `twolane run`.
    pub fn drive_all<T: Send>(
        path: &Path,
        burst: usize,
        drive: impl Fn(&mut Self) -> T + Sync,
    ) -> Result<Vec<T>, Error> {
        let config = Config::load(path)?;
        config.check_devices()?;
        let cpus = host::cpus(&config)?;
        let mut setups = setup::for_ports(&config)?;
        let _claims = claim::claim(&setups)?;
        let mut opened = ports::open(&config, &cpus, &mut setups)?;
        let resources: Vec<PortResources> = setups.iter().map(PortResources::of).collect();
        let running = as_opened(&config, &setups, &opened.ports, &resources)?;
        let mut planes =
            DataPlane::for_workers(&running.plane, cpus.workers.len(), &config.owners())
                .map_err(|error| Error::Input(error.to_string()))?;
        if config.measures_rtt() {
            let watches = TcpWatch::for_workers(planes.len(), running.plane.seed);
            for (plane, watch) in planes.iter_mut().zip(watches) {
                plane.swap_tcp_watch(&mut Some(watch));
            }
        }
        let queues = std::mem::take(&mut opened.queues);
        let workers = Worker::all(planes, queues, &running, |_| false);

        let eal = opened.eal;
        let work = |index: usize, mut worker: Worker| {
            let _lcore = host::become_worker(eal, cpus.workers[index])?;
            worker.limit_rx_burst(burst);
            Ok(drive(&mut Self { index, worker, ports: config.ports.len() }))
        };
        thread::scope(|scope| {
            let start = |(index, worker)| scope.spawn(move || work(index, worker));
            let threads: Vec<_> = workers.into_iter().enumerate().map(start).collect();
            let failed = |_| Error::Runtime("a worker failed".into());
            threads.into_iter().map(|thread| thread.join().map_err(failed)?).collect()
        })
    }

    /// Takes a burst from each of its receive queues.
    #[inline(always)]
    pub fn receive(&mut self, now: Nanos) {
        self.worker.receive(now);
    }

    /// Sends what is due on each of its ports.
    #[inline(always)]
    pub fn transmit(&mut self, now: Nanos) {
        self.worker.transmit(now);
    }

    /// The packets that it holds for `port`.
    #[inline(always)]
    pub fn queued(&self, port: usize) -> usize {
        self.worker.plane().queued(port)
    }

    /// What it has counted for each port since it was last asked.
    pub fn take_stats(&mut self, now: Nanos) -> Vec<PortStats> {
        let ports = vec![PortStats::default(); self.ports];
        let mut sample = Sample { ports, ..Sample::default() };
        self.worker.sample(now, &mut sample);
        sample.ports
    }
}
