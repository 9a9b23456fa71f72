//! Devices opened as the switch opens its own, for the project's generator and its peers.

use std::os::unix::net::UnixDatagram;

use dpdk_bindings::{Eal, Lcore, Mempool, Port, RxQueue, TxQueue};
use pipelines::PortConfig;

use super::ports::PortQueues;
use super::{claim, host, ports, setup};
use crate::config::Config;
use crate::config::device::{Device, Driver};
use crate::config::document::SourceLocation;
use crate::util::error::Error;

/// What [`Devices::open`] is to open.
pub struct DeviceRequest<'a> {
    /// Each as a config's `device`.
    pub specs: &'a [&'a str],
    /// They are dealt to the devices in turn, and each gets a pair of queues. Every device has at least one.
    pub cpus: &'a [usize],
    /// The flag that named them.
    pub cpus_flag: &'a str,
    /// The MTU.
    pub mtu: u32,
    /// For each pair of queues, beyond what the driver takes.
    pub buffers: u32,
    /// As under `[dpdk]`.
    pub eal_args: &'a [&'a str],
    /// Whether a NIC that can is to note when each frame arrives.
    pub wants_timestamps: bool,
}

impl<'a> DeviceRequest<'a> {
    /// With no timestamps, and no arguments for the EAL.
    pub fn new(specs: &'a [&'a str], cpus: &'a [usize], mtu: u32, buffers: u32) -> Self {
        Self {
            specs,
            cpus,
            cpus_flag: "--cores",
            mtu,
            buffers,
            eal_args: &[],
            wants_timestamps: false,
        }
    }

    fn queue_pairs_of(&self, device: usize) -> usize {
        self.cpus.len().saturating_sub(device).div_ceil(self.specs.len()).max(1)
    }

    fn config(&self) -> Result<Config, Error> {
        let mut settings = PortConfig::default();
        settings.mtu = self.mtu;
        settings.queue.limit_packets = Some(self.buffers * self.queue_pairs_of(0) as u32);
        let mut config = Config::wire(self.specs, Driver::Auto, &settings, true);
        for (index, port) in config.ports.iter_mut().enumerate() {
            port.sets_mtu = true;
            if matches!(port.device, Device::Interface(..)) && self.queue_pairs_of(index) > 1 {
                let message = "a kernel interface is read through one queue; give it one core";
                return Err(port.device_place.error(message));
            }
        }
        for &cpu in self.cpus {
            config.dpdk.cores.push((cpu, SourceLocation(self.cpus_flag.into())));
        }
        config.dpdk.eal_args = self.eal_args.iter().map(|&arg| arg.into()).collect();
        config.check_devices()?;
        Ok(config)
    }
}

/// Open devices. The thread that opened them has become the worker on the first CPU.
pub struct Devices {
    /// Each device's first pair of queues, then each one's second, and so on.
    pub queues: Vec<(RxQueue, TxQueue)>,
    /// The workers' CPUs.
    pub cpus: Vec<usize>,
    /// The buffers.
    pub pool: Mempool,
    /// The EAL.
    pub eal: Eal,
    opened: ports::Opened,
    _held: (Lcore, Vec<UnixDatagram>),
}

impl Devices {
    /// # Errors
    /// As for `twolane run`, and if a device cannot give each of its cores a pair of queues.
    pub fn open(request: &DeviceRequest<'_>) -> Result<Self, Error> {
        crate::util::log::to_stderr(tracing::Level::WARN);
        let config = request.config()?;
        let cpus = host::cpus(&config)?;
        let mut setups = setup::for_ports(&config)?;
        for (index, setup) in setups.iter_mut().enumerate() {
            setup.set_queue_pairs(request.queue_pairs_of(index) as u16);
            setup.wants_timestamps = request.wants_timestamps;
        }
        let claims = claim::claim(&setups)?;
        let mut opened = ports::open(&config, &cpus, &mut setups)?;
        for (index, (setup, queues)) in setups.iter().zip(&opened.queues).enumerate() {
            let wanted = request.queue_pairs_of(index);
            let count = queues.rx.len();
            if count != wanted {
                return Err(setup.port.device_place.failure(format!(
                    "it has {count} receive queues for {wanted} cores; give it {count} of {}",
                    request.cpus_flag
                )));
            }
        }
        let queues = deal(std::mem::take(&mut opened.queues));
        let held = (host::become_worker(opened.eal, cpus.workers[0])?, claims);
        let pool = opened.pools.on(None);
        Ok(Self { queues, cpus: cpus.workers, pool, eal: opened.eal, opened, _held: held })
    }

    /// Makes this thread a further worker on `cpu`, for as long as it holds the result.
    ///
    /// # Errors
    /// If it may not run there.
    pub fn add_worker(eal: Eal, cpu: usize) -> Result<Lcore, Error> {
        host::become_worker(eal, cpu)
    }

    /// Whether every device that tells has a link.
    pub fn have_links(&self) -> bool {
        self.opened.ports.iter().all(|(opening, port)| {
            opening.driver == "af_packet" || port.as_ref().and_then(Port::link_speed).is_some()
        })
    }

    /// The frames that the devices had no room to receive.
    pub fn missed(&self) -> u64 {
        self.opened.ports.iter().flat_map(|(_, port)| port).map(|port| port.stats().rx_missed).sum()
    }
}

/// Takes a pair of queues from each device in turn, until none has any.
fn deal(mut devices: Vec<PortQueues>) -> Vec<(RxQueue, TxQueue)> {
    let most = devices.iter().map(|device| device.rx.len()).max().unwrap_or(0);
    let mut pairs = Vec::new();
    for queue in 0..most {
        for device in &mut devices {
            let rx = device.rx.get_mut(queue).and_then(Option::take);
            let tx = device.tx.get_mut(queue).and_then(Option::take);
            pairs.extend(rx.zip(tx));
        }
    }
    pairs
}
