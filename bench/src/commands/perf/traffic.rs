//! The frames that `perf` replays.

use pipelines::{AddressHash, Ecn};

use crate::util::frames::{self, IMIX, OVERHEAD, TcpFields};
use crate::util::random::scramble;

/// The subscribers of a congested case, and the flows that go to them.
pub(super) const SUBSCRIBERS: u32 = 4096;

/// The frames of a [`Traffic::Tcp`] flow, which it sends again and again.
const SEGMENTS: usize = 16;

/// Flows in shuffled order. Each is UDP and has one frame, unless it says otherwise.
#[derive(Clone, Copy)]
pub(super) enum Traffic {
    /// So many flows of 64-byte frames. Each ECN codepoint has a quarter of them, so half go to L.
    Flows(u32),
    Imix,
    Ipv6,
    /// Half are Not-ECT, and half ECT(0).
    Classic,
    /// A flow of 1,514-byte frames for each subscriber.
    FullFramesEach,
    /// A flow for each subscriber, with every frame of IMIX. With one size to a flow, equal plans would
    /// be far too slow for some flows and never filled by the rest.
    ImixEach,
    /// The subscribers have TCP connections in pairs, with 64-byte frames. Each end sends a SYN and then data, and
    /// acknowledges the other's.
    Tcp,
}

impl Traffic {
    fn flows(self) -> Vec<u16> {
        let count = match self {
            Self::Flows(count) => count as usize,
            Self::FullFramesEach | Self::ImixEach | Self::Tcp => SUBSCRIBERS as usize,
            Self::Imix | Self::Ipv6 | Self::Classic => 512,
        };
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

    fn frames_per_flow(self) -> usize {
        match self {
            Self::ImixEach => IMIX.len(),
            Self::Tcp => SEGMENTS,
            _ => 1,
        }
    }

    /// The frames beyond each flow's first. The device that replays them holds a buffer for each.
    pub(super) fn further_frames(self) -> usize {
        self.flows().len() * (self.frames_per_flow() - 1)
    }

    /// A port's rate that this traffic does not fill, at any number of packets that a case sends.
    pub(super) fn ample_rate(self) -> f64 {
        if let Self::FullFramesEach | Self::ImixEach = self { 800e9 } else { 100e9 }
    }

    fn frame(self, flow: u16, round: usize) -> Vec<u8> {
        let (from, to) = frames::flow(flow);
        let ecn = self.ecn(flow) as u8;
        match self {
            Self::Flows(_) | Self::Classic => frames::udp(from, to, ecn, 60),
            Self::Imix | Self::ImixEach => {
                frames::udp(from, to, ecn, IMIX[(usize::from(flow / 4) + round) % IMIX.len()] - 4)
            }
            Self::FullFramesEach => frames::udp(from, to, ecn, 1514),
            Self::Ipv6 => frames::udp6(from, to, ecn),
            Self::Tcp => {
                const DATA: u32 = 6;
                let mut frame = frames::udp(frames::flow(flow ^ 1).1, to, ecn, 60);
                let end_before = 1 + DATA * (round as u32).saturating_sub(1);
                let is_syn = round == 0;
                let sequence = if is_syn { 0 } else { end_before };
                let data_len = if is_syn { 0 } else { DATA as u16 };
                frames::make_tcp(
                    &mut frame,
                    TcpFields { sequence, acknowledged: end_before, is_syn, data_len },
                );
                frame
            }
        }
    }

    /// The frames that a NIC with so many `queues` would put in `queue`, if it hashed on their
    /// destinations.
    pub(super) fn frames(self, queue: usize, queues: usize) -> Vec<Vec<u8>> {
        let bucket = |flow: u16| AddressHash::bucket(frames::flow(flow).1.ip().to_owned().into());
        let mut flows = self.flows();
        flows.retain(|&flow| bucket(flow) % queues == queue);
        let round = |round| flows.iter().map(move |&flow| self.frame(flow, round));
        (0..self.frames_per_flow()).flat_map(round).collect()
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
