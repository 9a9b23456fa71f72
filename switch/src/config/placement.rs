//! Which worker polls each receive queue, and which have each egress queue.

use pipelines::Forwarding;

use super::Config;
use super::device::{Device, Driver};
use super::document::{SourceLocation, Table, Value};
use crate::util::error::Error;

const MAX_WORKERS: usize = 64;

/// One port's workers, by their place in `cores`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Placement {
    /// One for each receive queue.
    pub(crate) rx: Vec<usize>,
    pub(crate) tx: usize,
    /// Those that transmit: `tx`, and then any that share the port's queue or its subscribers.
    pub(crate) tx_workers: Vec<usize>,
}

impl Placement {
    /// A device may have more receive queues than were asked for, so the workers take them in turn.
    pub(crate) fn rx_worker(&self, queue: usize) -> usize {
        self.rx[queue % self.rx.len()]
    }
}

/// One device's ports and workers.
#[derive(Debug, Clone)]
pub(crate) struct DevicePlacement {
    /// There are several only on a trunk. The device is known by the first.
    pub(crate) ports: Vec<usize>,
    /// Its `tx_workers` are those of all these ports, and each has one transmit queue.
    pub(crate) workers: Placement,
}

fn core(value: &Value<'_>) -> Result<(usize, SourceLocation), Error> {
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

/// A port's `tx_cores`, with its `tx_core` first.
pub(super) fn tx_cores(port: &Table<'_>) -> Result<Vec<(usize, SourceLocation)>, Error> {
    let mut all = port.read("tx_cores", cores)?.unwrap_or_default();
    let Some((owner, place)) = port.read("tx_core", core)? else { return Ok(all) };
    if all.is_empty() {
        return Ok(vec![(owner, place)]);
    }
    let Some(position) = all.iter().position(|&(core, _)| core == owner) else {
        return Err(place.error(format!("CPU {owner} is not in `tx_cores`; remove `tx_core`")));
    };
    all[..=position].rotate_right(1);
    Ok(all)
}

/// Gives each port the helpers that its `tx_cores` name. Refuses a CPU that has no worker.
pub(super) fn share_named_queues(config: &mut Config) -> Result<(), Error> {
    let cores = config.cores();
    for (index, port) in config.ports.iter().enumerate() {
        let mut named = port.rx_cores.iter().chain(&port.tx_cores);
        if let Some((core, place)) = named.find(|(core, _)| !cores.contains(core)) {
            return Err(no_worker(*core, place));
        }
        if let (Device::Interface(_, Driver::AfXdp), [_, (_, place), ..]) =
            (&port.device, &port.tx_cores[..])
        {
            return Err(
                place.error("with AF_XDP only one worker can send; use the driver af_packet")
            );
        }
        let helpers = port.tx_cores.iter().skip(1).map(|&(core, _)| config.worker_on(core));
        config.plane.ports[index].helpers = helpers.collect();
    }
    Ok(())
}

/// With more workers than ports, a NIC's queue spans all that receive packets for it, unless the
/// config says otherwise. The workers of a port with subscribers share those instead. A port that needs one worker has one.
pub(super) fn share_default_queues(config: &mut Config) -> Result<(), Error> {
    for (index, port) in config.ports.iter().enumerate() {
        if config.needs_one_worker(index)?.is_some() || config.workers() <= config.ports.len() {
            continue;
        }
        let is_nic = matches!(port.device, Device::Pci(_));
        if is_nic && port.tx_cores.is_empty() && !config.has_subscribers(index) {
            let mut helpers = config.feeding_workers(index);
            helpers.retain(|&worker| worker != config.owner(index));
            config.plane.ports[index].helpers = helpers;
        }
    }
    Ok(())
}

/// Refuses a placement that cannot work, and warns of a worker that has no work.
pub(super) fn check(config: &mut Config) -> Result<(), Error> {
    for port in &config.ports {
        if let (Device::Interface(..), [_, (_, place), ..]) = (&port.device, &port.rx_cores[..]) {
            return Err(place.error("a kernel interface is read through one queue; list one CPU"));
        }
    }
    let placement = config.placement();
    for (index, port) in config.ports.iter().enumerate() {
        if placement[index].tx_workers.len() > 1
            && let Some(reason) = config.needs_one_worker(index)?
        {
            let place = port.tx_cores.get(1).map_or(&port.device_place, |(_, place)| place);
            return Err(place.error(reason.message));
        }
    }
    for device in config.devices() {
        let port = &config.ports[device.ports[0]];
        let is_xdp = matches!(port.device, Device::Interface(_, Driver::AfXdp));
        if is_xdp && device.workers.tx_workers.len() > 1 {
            return Err(port.device_place.error(
                "with AF_XDP only one worker can send; give the trunk's ports one `tx_core`, or use the driver af_packet",
            ));
        }
    }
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
    let unfed: Vec<String> =
        (0..config.ports.len()).filter_map(|port| unfed_worker(config, port)).collect();
    config.warnings.extend(unfed);
    Ok(())
}

/// A warning, if one of a port's `tx_cores` would get none of its packets.
fn unfed_worker(config: &Config, port: usize) -> Option<String> {
    let named = &config.ports[port].tx_cores;
    if named.len() < 2 || config.has_subscribers(port) {
        return None;
    }
    let feeders = config.feeding_workers(port);
    let (core, place) =
        named.iter().find(|(core, _)| !feeders.contains(&config.worker_on(*core)))?;
    Some(place.say(format!(
        "CPU {core} receives no packets for this port, and a packet stays with the worker that \
         received it; add the CPU to the `rx_cores` of the port that the packets come from"
    )))
}

fn without_repeats(workers: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut list = Vec::new();
    for worker in workers {
        if !list.contains(&worker) {
            list.push(worker);
        }
    }
    list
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

    /// In the order of their first ports.
    pub(crate) fn devices(&self) -> Vec<DevicePlacement> {
        let placement = self.placement();
        let of_device = |ports: Vec<usize>| {
            let mut workers = placement[ports[0]].clone();
            let all = ports.iter().flat_map(|&port| placement[port].tx_workers.iter().copied());
            workers.tx_workers = without_repeats(all);
            DevicePlacement { ports, workers }
        };
        self.ports_by_device().into_iter().map(of_device).collect()
    }

    /// By port, the worker that has its egress queue.
    pub(crate) fn owners(&self) -> Vec<usize> {
        (0..self.ports.len()).map(|port| self.owner(port)).collect()
    }

    /// By default one worker has both directions of a wire, while there are no more workers than
    /// pairs. Otherwise the ports are dealt out in turn.
    fn owner(&self, port: usize) -> usize {
        if let Some(&(core, _)) = self.ports[port].tx_cores.first() {
            return self.worker_on(core);
        }
        let is_by_pairs = self.peer(0).is_some() && 2 * self.workers() <= self.ports.len();
        if is_by_pairs { port / 2 % self.workers() } else { port % self.workers() }
    }

    pub(crate) fn has_subscribers(&self, port: usize) -> bool {
        self.plane.subscribers.as_ref().is_some_and(|all| all.direction(port).is_some())
    }

    /// The workers that receive packets for `port`, if no rule redirects any.
    fn feeding_workers(&self, port: usize) -> Vec<usize> {
        let feeds = |&other: &usize| self.peer(port).map_or(other != port, |peer| other == peer);
        let mut workers: Vec<usize> =
            (0..self.ports.len()).filter(feeds).flat_map(|other| self.rx_workers(other)).collect();
        workers.sort_unstable();
        workers.dedup();
        workers
    }

    /// The workers that read the device of `port`. A NIC is read by those of all its ports.
    fn rx_workers(&self, port: usize) -> Vec<usize> {
        let mut ports = self.ports_beside(port);
        if !matches!(self.ports[port].device, Device::Pci(_)) {
            ports.truncate(1);
        }
        without_repeats(ports.into_iter().flat_map(|port| self.own_rx_workers(port)))
    }

    /// By default a port is read by the workers that its packets leave by. Workers beyond the number
    /// of ports are dealt out to the NICs, for further receive queues.
    fn own_rx_workers(&self, port: usize) -> Vec<usize> {
        let named = &self.ports[port].rx_cores;
        if !named.is_empty() {
            return named.iter().map(|&(core, _)| self.worker_on(core)).collect();
        }
        let egress = self.peer(port).unwrap_or(port);
        let tx_cores = &self.ports[egress].tx_cores;
        if tx_cores.len() > 1 && matches!(self.ports[port].device, Device::Pci(_)) {
            return tx_cores.iter().map(|&(core, _)| self.worker_on(core)).collect();
        }
        let first = self.owner(egress);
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

    /// `share_named_queues` refuses a CPU that has no worker.
    fn worker_on(&self, core: usize) -> usize {
        self.dpdk.cores.iter().position(|&(listed, _)| listed == core).unwrap_or(0)
    }

    /// Whether workers share a port, or hand packets over even if no rule redirects any.
    pub(crate) fn workers_cooperate(&self) -> bool {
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
