//! A case through our own data plane, in virtual time.

use anyhow::Result;
use pipelines::{Aqm, DataPlane, Ecn, Nanos, Packet, PlaneConfig, PortConfig};
use twolane::config::{OwnSettings, QueueFlags};

use super::cases::{Arrival, Case};
use super::figures::{self, Departure, Figures};
use crate::util::frames::{self, HEADERS, TOS};

const INGRESS: usize = 0;
const BOTTLENECK: usize = 1;

#[derive(Clone)]
struct Frame {
    head: [u8; HEADERS],
    len: u16,
    /// Its place among the case's arrivals.
    index: usize,
}

impl Packet for Frame {
    fn bytes(&self) -> &[u8] {
        &self.head
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.head
    }

    fn wire_len(&self) -> u32 {
        self.len.into()
    }

    fn duplicate(&self) -> Option<Self> {
        Some(self.clone())
    }
}

/// Runs `case` on a port that is set up by the same `tc` options as Linux is.
pub fn through_twolane(case: &Case) -> Result<Vec<Figures>> {
    through_queue(
        case,
        &QueueFlags { tc: Some(format!("dualpi2 {}", case.options)), ..QueueFlags::default() },
    )
}

pub fn through_flow_queues(case: &Case) -> Result<Vec<Figures>> {
    through_queue(case, &QueueFlags { aqm: Some(Aqm::FqCodel.into()), ..QueueFlags::default() })
}

fn through_queue(case: &Case, queue: &QueueFlags) -> Result<Vec<Figures>> {
    let mut port = PortConfig::default();
    port.rate = Some(case.rate);
    port.overhead = 0;
    queue.apply(&mut port, &[], OwnSettings::default())?;
    let arrivals = case.arrivals();
    Ok(figures::of_each_source(case, &arrivals, &through_port(port, &arrivals)?))
}

/// The packets that leave `port`, in their order.
pub(super) fn through_port(port: PortConfig, arrivals: &[Arrival]) -> Result<Vec<Departure>> {
    let mut plane = DataPlane::new(&PlaneConfig::new(vec![PortConfig::default(), port]))?;
    let mut departures = Vec::new();
    let mut transmit_until = |plane: &mut DataPlane<Frame>, end: Nanos| {
        while let Some(now) = plane.next_deadline(BOTTLENECK).filter(|&due| due <= end) {
            plane.transmit(BOTTLENECK, now, 1, |frame| {
                let delay = now - arrivals[frame.index].at;
                let ecn = Ecn::from_bits(frame.head[TOS]);
                departures.push(Departure { index: frame.index, delay, ecn });
            });
        }
    };
    for (index, arrival) in arrivals.iter().enumerate() {
        transmit_until(&mut plane, arrival.at);
        let head = frames::bare_udp_headers(
            arrival.ecn as u8,
            arrival.len - HEADERS as u16,
            arrival.flow_number(),
        );
        plane.receive(INGRESS, arrival.at, [Frame { head, len: arrival.len, index }]);
    }
    transmit_until(&mut plane, Nanos::MAX);
    Ok(departures)
}
