//! The frames that `perf` replays.

use pipelines::{AddressHash, Ecn};

use crate::util::frames::{self, IMIX, OVERHEAD};
use crate::util::random::scramble;

/// Each has one frame for each of its UDP flows, in shuffled order.
#[derive(Clone, Copy)]
pub(super) enum Traffic {
    /// So many flows of 64-byte frames. Each ECN codepoint has a quarter of them, so half go to L.
    Flows(u32),
    Imix,
    Ipv6,
    /// Half are Not-ECT, and half ECT(0).
    Classic,
}

impl Traffic {
    fn flows(self) -> Vec<u16> {
        let count = if let Self::Flows(count) = self { count as usize } else { 512 };
        let mut flows: Vec<u16> = (0..=u16::MAX).take(count).collect();
        flows.sort_by_key(|&flow| scramble(flow.into()));
        flows
    }

    fn ecn(self, flow: u16) -> Ecn {
        match self {
            Self::Classic => [Ecn::NotEct, Ecn::Ect0][usize::from(flow % 2)],
            _ => Ecn::from_bits(flow as u8),
        }
    }

    fn frame(self, flow: u16) -> Vec<u8> {
        let (from, to) = frames::flow(flow);
        let ecn = self.ecn(flow) as u8;
        match self {
            Self::Flows(_) | Self::Classic => frames::udp(from, to, ecn, 60),
            Self::Imix => frames::udp(from, to, ecn, IMIX[usize::from(flow / 4) % IMIX.len()] - 4),
            Self::Ipv6 => frames::udp6(from, to, ecn),
        }
    }

    /// The frames that a NIC with so many `queues` would put in `queue`, if it hashed on their
    /// destinations.
    pub(super) fn frames(self, queue: usize, queues: usize) -> Vec<Vec<u8>> {
        let bucket = |flow: u16| AddressHash::bucket(frames::flow(flow).1.ip().to_owned().into());
        let flows = self.flows().into_iter().filter(|&flow| bucket(flow) % queues == queue);
        flows.map(|flow| self.frame(flow)).collect()
    }

    /// The mean that a frame takes on a link.
    pub(super) fn bits_per_frame(self) -> f64 {
        let frames = self.frames(0, 1);
        let bytes: usize = frames.iter().map(|frame| frame.len() + OVERHEAD as usize).sum();
        8.0 * bytes as f64 / frames.len() as f64
    }

    /// The share of the frames that go to C.
    pub(super) fn classic_share(self) -> f64 {
        let flows = self.flows();
        let is_classic = |flow: &&u16| matches!(self.ecn(**flow), Ecn::NotEct | Ecn::Ect0);
        flows.iter().filter(is_classic).count() as f64 / flows.len() as f64
    }
}
