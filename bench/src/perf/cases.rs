//! What `perf` measures, and on which frames.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::rules;
use crate::frames;
use crate::random::scramble;

pub(super) struct Case {
    pub(super) name: &'static str,
    /// What follows the egress port's name, device and rate in the config. `None` is testpmd.
    pub(super) config: Option<fn() -> String>,
    pub(super) flows: u16,
    /// Whether its metrics are fetched ten times a second.
    pub(super) is_scraped: bool,
}

const fn twolane(name: &'static str, config: fn() -> String) -> Case {
    Case { name, config: Some(config), flows: 512, is_scraped: false }
}

fn queue(keys: &str) -> String {
    format!("[port.queue]\n{}\n", keys.replace(", ", "\n"))
}

/// Too many for a table's cache.
const MANY: u16 = 40_000;

/// All are compared with the first two.
pub(super) const CASES: &[Case] = &[
    Case { name: "testpmd", config: None, flows: 512, is_scraped: false },
    twolane("twolane", String::new),
    Case { is_scraped: true, ..twolane("scraped 10 times a second", String::new) },
    twolane("1 rule", || rules::table(1)),
    twolane("1,000 rules", || rules::table(1_000)),
    twolane("10,000 rules", || rules::table(10_000)),
    Case { flows: MANY, ..twolane("40,000 flows, no rules", String::new) },
    Case { flows: MANY, ..twolane("40,000 flows, 1,000 rules", || rules::table(1_000)) },
    twolane("dualpi2, ts-fifo", || queue("scheduler = 'ts-fifo'")),
    twolane("curvy-red, wrr", || queue("aqm = 'curvy-red', scheduler = 'wrr'")),
    twolane("curvy-red, ts-fifo", || queue("aqm = 'curvy-red'")),
    twolane("pi2", || queue("aqm = 'pi2'")),
    twolane("codel", || queue("aqm = 'codel'")),
    twolane("fifo", || queue("aqm = 'fifo'")),
    twolane("qprot", || queue("qprot = true")),
    // Protection passes by packets that find L below the ramp, so this one starts as low as it can.
    twolane("qprot, scoring all of L", || {
        "mtu = 68\n".to_owned() + &queue("qprot = true, ramp_min = 0, ramp_range = '1s'")
    }),
];

/// One 64-byte frame for each of `count` UDP flows. Each ECN codepoint has a quarter of them,
/// shuffled, so half go to L in no simple pattern.
pub(super) fn traffic(count: u16) -> Vec<Vec<u8>> {
    let mut flows: Vec<u16> = (0..count).collect();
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
