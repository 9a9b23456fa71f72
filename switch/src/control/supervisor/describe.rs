//! Gathers what `twolane show nic` tells of a port.

use dpdk_bindings::{Interface, Port, QueueCount, QueueInfo};

use super::port::SupervisedPort;
use crate::api::{NicQueue, NicReport, NicRings};
use crate::datapath::interfaces;

impl SupervisedPort<'_> {
    pub(super) fn describe(&mut self) -> NicReport {
        self.read_counters();
        let state = self.state();
        let port = self.port.as_ref();
        let info = port.and_then(Port::info);
        let [rx_info, tx_info] = port.map(Port::queue_info).unwrap_or_default();
        let rx_counts = port.map(Port::rx_counts).unwrap_or_default();
        let tx_counts = port.map(Port::tx_counts).unwrap_or_default();
        let options = &self.opening.options;
        let mut report = NicReport {
            port: self.setup.port.name.clone(),
            device: self.setup.port.device.spec().to_owned(),
            kind: state.driver.to_owned(),
            driver: info.as_ref().map(|info| info.driver.clone()),
            firmware: info.and_then(|info| info.firmware),
            link_up: state.has_link,
            held_down: state.is_held_down,
            speed_mbps: state.speed,
            obeys_pause: port.and_then(Port::pause).map(|pause| pause.obeys),
            restarts: state.restarts,
            rx: self.direction(rx_info, options.rx_ring, queues(&self.rx_cpus, &rx_counts, false)),
            tx: self.direction(tx_info, options.tx_ring, queues(&self.tx_cpus, &tx_counts, true)),
            losses: state.losses,
            xstats: port.map(Port::xstats).unwrap_or_default().into_iter().collect(),
        };
        if let Some(interface) = self.setup.interface() {
            describe_interface(interface, &mut report);
        }
        report
    }

    fn direction(&self, info: QueueInfo, ring_asked_for: u16, queues: Vec<NicQueue>) -> NicRings {
        let mut burst_function = info.burst_mode;
        if burst_function.is_none() && !self.setup.family.has_vector_code {
            burst_function = Some("Scalar".into());
        }
        NicRings {
            ring: Some(info.descriptors.unwrap_or(ring_asked_for).into()),
            ring_confirmed: info.descriptors.is_some(),
            vector: burst_function.as_ref().map(|name| name.to_lowercase().contains("vector")),
            burst_function,
            queues,
        }
    }
}

fn queues(cpus: &[usize], counts: &[QueueCount], is_tx: bool) -> Vec<NicQueue> {
    let queue = |(&cpu, count): (&usize, &QueueCount)| NicQueue {
        cpu,
        packets: count.packets,
        times_full: is_tx.then_some(count.times_full),
    };
    cpus.iter().zip(counts).map(queue).collect()
}

/// For a kernel interface, the NIC that matters is the kernel's, not our socket on it.
fn describe_interface(at_start: &Interface, report: &mut NicReport) {
    let interface = Interface::find(&at_start.name).unwrap_or_else(|_| at_start.clone());
    report.driver = Some(interface.driver.clone()).filter(|driver| !driver.is_empty());
    if interfaces::is_nic(&interface) {
        report.obeys_pause = Some(interface.obeys_pause);
    }
    report.firmware = Some(interface.firmware.clone()).filter(|version| !version.is_empty());
    for (direction, ring) in
        [(&mut report.rx, interface.rx_ring), (&mut report.tx, interface.tx_ring)]
    {
        direction.ring = ring;
        direction.ring_confirmed = ring.is_some();
    }
    let counters = at_start.status().map(|status| status.counters).unwrap_or_default();
    report.xstats = counters.into_iter().map(|(name, count)| (name.to_owned(), count)).collect();
}
