//! Which worker polls each receive queue, and which owns each egress queue.

use pipelines::Forwarding;

use super::Config;
use super::device::Device;
use super::document::{SourceLocation, Value};
use crate::util::error::Error;

const MAX_WORKERS: usize = 64;

/// One port's workers, by their place in `cores`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Placement {
    /// One for each receive queue.
    pub(crate) rx: Vec<usize>,
    pub(crate) tx: usize,
    /// Those that transmit: `tx`, and then any that share the port's subscribers.
    pub(crate) tx_workers: Vec<usize>,
}

impl Placement {
    /// A device may have more receive queues than were asked for, so the workers take them in turn.
    pub(crate) fn rx_worker(&self, queue: usize) -> usize {
        self.rx[queue % self.rx.len()]
    }
}

pub(super) fn core(value: &Value<'_>) -> Result<(usize, SourceLocation), Error> {
    Ok((value.integer(0..=1023)? as usize, value.place()))
}

pub(super) fn cores(value: &Value<'_>) -> Result<Vec<(usize, SourceLocation)>, Error> {
    let list = value.list();
    if !(1..=MAX_WORKERS).contains(&list.len()) {
        return Err(value.error(format!("list 1 to {MAX_WORKERS} CPUs, like [2, 3]")));
    }
    let cores: Vec<_> = list.iter().map(core).collect::<Result<_, _>>()?;
    for (index, (core, place)) in cores.iter().enumerate() {
        if cores[..index].iter().any(|(other, _)| other == core) {
            return Err(place.error(format!("CPU {core} is listed twice; keep one")));
        }
    }
    Ok(cores)
}

pub(super) fn no_worker(core: usize, place: &SourceLocation) -> Error {
    place.error(format!("CPU {core} has no worker; add it to `cores` under [dpdk]"))
}

/// Refuses a CPU that has no worker, and warns of a worker that has no work.
pub(super) fn check(config: &mut Config) -> Result<(), Error> {
    let cores = config.cores();
    for port in &config.ports {
        if let Some((core, place)) =
            port.rx_cores.iter().chain(&port.tx_core).find(|(core, _)| !cores.contains(core))
        {
            return Err(no_worker(*core, place));
        }
        if let (Device::Interface(..), [_, (_, place), ..]) = (&port.device, &port.rx_cores[..]) {
            return Err(place.error("a kernel interface is read through one queue; list one CPU"));
        }
    }
    let placement = config.placement();
    for (worker, (core, place)) in config.dpdk.cores.iter().enumerate() {
        let serves =
            |port: &Placement| port.tx_workers.contains(&worker) || port.rx.contains(&worker);
        if !placement.iter().any(serves) {
            let message = format!(
                "the worker on CPU {core} has no queue; remove it, or name it in a port's `rx_cores`"
            );
            config.warnings.push(place.say(message));
        }
    }
    Ok(())
}

impl Config {
    /// The CPUs that the config names.
    pub(crate) fn cores(&self) -> Vec<usize> {
        self.dpdk.cores.iter().map(|&(core, _)| core).collect()
    }

    pub(crate) fn workers(&self) -> usize {
        self.dpdk.cores.len().max(1)
    }

    /// The port that most of `port`'s packets leave by, if that is known.
    pub(crate) fn peer(&self, port: usize) -> Option<usize> {
        let has_pairs = self.plane.forwarding == Forwarding::Wire || self.ports.len() == 2;
        let peer = port ^ 1;
        (has_pairs && peer < self.ports.len()).then_some(peer)
    }

    /// By port.
    pub(crate) fn placement(&self) -> Vec<Placement> {
        let of_port = |port: usize| {
            let tx = self.owner(port);
            Placement { rx: self.rx_workers(port), tx, tx_workers: self.plane.tx_workers(port, tx) }
        };
        (0..self.ports.len()).map(of_port).collect()
    }

    /// By port, the worker that has its egress queue.
    pub(crate) fn owners(&self) -> Vec<usize> {
        (0..self.ports.len()).map(|port| self.owner(port)).collect()
    }

    /// By default one worker has both directions of a wire, while there are no more workers than
    /// pairs. Otherwise the ports are dealt out in turn.
    fn owner(&self, port: usize) -> usize {
        if let Some((core, _)) = self.ports[port].tx_core {
            return self.worker_on(core);
        }
        let is_by_pairs = self.peer(0).is_some() && 2 * self.workers() <= self.ports.len();
        if is_by_pairs { port / 2 % self.workers() } else { port % self.workers() }
    }

    /// By default a port is read by the worker that its packets leave by. Workers beyond the number
    /// of ports are dealt out to the NICs, for further receive queues.
    fn rx_workers(&self, port: usize) -> Vec<usize> {
        let named = &self.ports[port].rx_cores;
        if !named.is_empty() {
            return named.iter().map(|&(core, _)| self.worker_on(core)).collect();
        }
        let first = self.owner(self.peer(port).unwrap_or(port));
        let mut workers = vec![first];
        let nics =
            (0..self.ports.len()).filter(|&port| matches!(self.ports[port].device, Device::Pci(_)));
        for (spare, nic) in (self.ports.len()..self.workers()).zip(nics.cycle()) {
            if nic == port && spare != first {
                workers.push(spare);
            }
        }
        workers
    }

    /// `check` refuses a CPU that has no worker.
    fn worker_on(&self, core: usize) -> usize {
        self.dpdk.cores.iter().position(|&(listed, _)| listed == core).unwrap_or(0)
    }

    /// Whether packets cross from one worker to another even if no rule redirects them.
    pub(crate) fn hands_over(&self) -> bool {
        let placement = self.placement();
        let crosses = |port: usize| match self.peer(port) {
            Some(peer) => {
                placement[port].rx.len() > 1 || placement[port].rx != placement[peer].tx_workers
            }
            None => true,
        };
        self.workers() > 1 && (0..self.ports.len()).any(crosses)
    }
}
