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
    match cores
        .iter()
        .enumerate()
        .find(|(at, (core, _))| cores[..*at].iter().any(|(other, _)| other == core))
    {
        Some((_, (core, place))) => {
            Err(place.error(format!("CPU {core} is listed twice; keep one")))
        }
        None => Ok(cores),
    }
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
        if !placement.iter().any(|own| own.tx_workers.contains(&worker) || own.rx.contains(&worker))
        {
            config.warnings.push(place.say(format!("the worker on CPU {core} has no queue; remove it, or name it in a port's `rx_cores`")));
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
        Some(port ^ 1).filter(|&peer| {
            peer < self.ports.len()
                && (self.plane.forwarding == Forwarding::Wire || self.ports.len() == 2)
        })
    }

    /// By default a wire's packets stay with one worker: it has both directions while there are no
    /// more workers than pairs, and else one. Workers beyond the number of ports get further
    /// receive queues of the NICs.
    pub(crate) fn placement(&self) -> Vec<Placement> {
        let (cores, workers, ports) = (self.cores(), self.workers(), self.ports.len());
        let worker = |(core, _): &(usize, SourceLocation)| {
            cores.iter().position(|own| own == core).unwrap_or(0)
        };
        let is_by_pairs = self.peer(0).is_some() && 2 * workers <= ports;
        let tx = |port: usize| {
            self.ports[port]
                .tx_core
                .as_ref()
                .map_or(if is_by_pairs { port / 2 } else { port } % workers, worker)
        };
        let nics: Vec<usize> =
            (0..ports).filter(|&port| matches!(self.ports[port].device, Device::Pci(_))).collect();
        let place = |port: usize| {
            let spare = (ports..workers)
                .zip(nics.iter().cycle())
                .filter(|&(_, &nic)| nic == port)
                .map(|(worker, _)| worker);
            let first = tx(self.peer(port).unwrap_or(port));
            let rx = match &self.ports[port].rx_cores[..] {
                [] => [first].into_iter().chain(spare.filter(|&worker| worker != first)).collect(),
                named => named.iter().map(worker).collect(),
            };
            Placement { rx, tx: tx(port), tx_workers: self.plane.tx_workers(port, tx(port)) }
        };
        (0..ports).map(place).collect()
    }

    /// Whether packets cross from one worker to another even if no rule redirects them.
    pub(crate) fn hands_over(&self) -> bool {
        let placement = self.placement();
        let crosses = |(port, own): (usize, &Placement)| {
            self.peer(port)
                .is_none_or(|peer| own.rx != placement[peer].tx_workers || own.rx.len() > 1)
        };
        self.workers() > 1 && placement.iter().enumerate().any(crosses)
    }
}
