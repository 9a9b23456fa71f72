//! What `perf` measures, and on which frames.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::rules;
use crate::frames;

pub(super) struct Case {
    pub(super) name: &'static str,
    /// What follows the egress port's name, device and rate in the config. `None` is testpmd.
    pub(super) config: Option<fn() -> String>,
}

/// All are compared with the first two.
pub(super) const CASES: &[Case] = &[
    Case { name: "testpmd", config: None },
    Case { name: "twolane", config: Some(String::new) },
    Case { name: "1 rule", config: Some(|| rules::table(1)) },
    Case { name: "1,000 rules", config: Some(|| rules::table(1_000)) },
    Case { name: "10,000 rules", config: Some(|| rules::table(10_000)) },
];

/// One 64-byte frame for each of 512 UDP flows. Each ECN codepoint has a quarter of them,
/// shuffled, so half go to L in no simple pattern.
pub(super) fn traffic() -> Vec<Vec<u8>> {
    let mut flows: Vec<u16> = (0..512).collect();
    flows.sort_by_key(|&flow| scramble(flow.into()));
    let frame = |flow: u16| {
        // 198.18.0.0/15 is set aside for benchmarks (RFC 2544).
        let [high, low] = flow.to_be_bytes();
        let from = SocketAddrV4::new(Ipv4Addr::new(198, 18, high, low), 10_000 + flow);
        let to = SocketAddrV4::new(Ipv4Addr::new(198, 19, high, low), 5_000 + flow % 16);
        frames::udp(from, to, flow as u8 & 3, 60)
    };
    flows.into_iter().map(frame).collect()
}

/// A fixed, random-looking function.
pub(super) fn scramble(value: u64) -> u64 {
    let mixed = (value + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 31).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}
