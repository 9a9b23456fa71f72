//! What `perf` measures, and on which frames.

use super::rules;
use crate::util::frames;
use crate::util::frames::IMIX;
use crate::util::random::scramble;

#[derive(Clone, Copy)]
pub(super) enum Runner {
    Testpmd,
    /// With what follows the egress port's name, device and rate in the config.
    Twolane(fn() -> String),
    /// Its metrics are fetched ten times a second.
    Scraped,
    /// Shaped to less than it can take, so that a queue stands at the target.
    Congested,
    /// Each has a pair of ports.
    TwoWorkers,
    /// One worker receives, and another queues and sends.
    HandOver,
    /// So many are listed, on plans from this many Mbit/s. With `shared`, two workers each have half.
    Subscribers {
        listed: u32,
        mbps: f64,
        shared: bool,
    },
    /// With so many pipes.
    Pipes(u32),
    /// When congested, it holds the backlog that Twolane did.
    Sched {
        is_congested: bool,
    },
}

#[derive(Clone, Copy)]
pub(super) enum Traffic {
    /// So many flows of 64-byte frames.
    Flows(u32),
    Imix,
    Ipv6,
    AllEct1,
}

pub(super) struct Case {
    pub(super) name: &'static str,
    pub(super) runner: Runner,
    pub(super) traffic: Traffic,
    /// The case that it is compared with, beside the first two.
    pub(super) peer: Option<&'static str>,
}

const fn case(name: &'static str, runner: Runner) -> Case {
    Case { name, runner, traffic: Traffic::Flows(512), peer: None }
}

const fn twolane(name: &'static str, config: fn() -> String) -> Case {
    case(name, Runner::Twolane(config))
}

/// Their plans are far above their traffic, as the pipes of `rte_sched` are.
const fn subscribers(name: &'static str, listed: u32, active: u32, peer: &'static str) -> Case {
    let runner = Runner::Subscribers { listed, mbps: 1000.0, shared: false };
    Case { name, runner, traffic: Traffic::Flows(active), peer: Some(peer) }
}

const fn pipes(name: &'static str, count: u32) -> Case {
    Case { traffic: Traffic::Flows(count), ..case(name, Runner::Pipes(count)) }
}

fn queue(keys: &str) -> String {
    format!("[port.queue]\n{}\n", keys.replace(", ", "\n"))
}

/// Too many for a table's cache.
const MANY: Traffic = Traffic::Flows(40_000);

/// All are compared with the first two.
pub(super) const CASES: &[Case] = &[
    case("testpmd", Runner::Testpmd),
    Case { peer: Some("rte_sched"), ..twolane("twolane", String::new) },
    case("rte_sched", Runner::Sched { is_congested: false }),
    Case {
        traffic: Traffic::AllEct1,
        peer: Some("congested rte_sched"),
        ..case("congested", Runner::Congested)
    },
    Case {
        traffic: Traffic::AllEct1,
        ..case("congested rte_sched", Runner::Sched { is_congested: true })
    },
    Case { traffic: Traffic::Imix, ..case("IMIX testpmd", Runner::Testpmd) },
    Case { traffic: Traffic::Imix, peer: Some("IMIX testpmd"), ..twolane("IMIX", String::new) },
    Case { traffic: Traffic::Ipv6, ..twolane("IPv6", String::new) },
    case("two workers, two pairs", Runner::TwoWorkers),
    case("two workers, hand-over", Runner::HandOver),
    subscribers("4,096 subscribers", 4096, 4096, "4,096 pipes"),
    pipes("4,096 pipes", 4096),
    subscribers("65,536 subscribers", 65_536, 65_536, "65,536 pipes"),
    pipes("65,536 pipes", 65_536),
    subscribers("4,096 of 100,000 subscribers", 100_000, 4096, "4,096 subscribers"),
    Case {
        runner: Runner::Subscribers { listed: 4096, mbps: 0.5, shared: false },
        ..subscribers("4,096 subscribers at their limits", 4096, 4096, "4,096 subscribers")
    },
    Case {
        runner: Runner::Subscribers { listed: 4096, mbps: 1000.0, shared: true },
        ..subscribers("4,096 subscribers, two workers", 4096, 4096, "4,096 subscribers")
    },
    case("scraped 10 times a second", Runner::Scraped),
    twolane("1 rule", || rules::table(1)),
    twolane("1,000 rules", || rules::table(1_000)),
    twolane("10,000 rules", || rules::table(10_000)),
    Case { traffic: MANY, ..twolane("40,000 flows, no rules", String::new) },
    Case {
        traffic: MANY,
        peer: Some("40,000 flows, no rules"),
        ..twolane("40,000 flows, 1,000 rules", || rules::table(1_000))
    },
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

impl Traffic {
    /// One frame for each UDP flow. Each ECN codepoint has a quarter of them, shuffled, so half go
    /// to L in no simple pattern.
    pub(super) fn frames(self) -> Vec<Vec<u8>> {
        let mut flows: Vec<u16> = (0..=u16::MAX)
            .take(if let Self::Flows(count) = self { count as usize } else { 512 })
            .collect();
        flows.sort_by_key(|&flow| scramble(flow.into()));
        let frame = |flow: u16| {
            let (from, to) = frames::flow(flow);
            match self {
                Self::Flows(_) => frames::udp(from, to, flow as u8 & 3, 60),
                Self::AllEct1 => frames::udp(from, to, 1, 60),
                Self::Imix => frames::udp(
                    from,
                    to,
                    flow as u8 & 3,
                    IMIX[usize::from(flow / 4) % IMIX.len()] - 4,
                ),
                Self::Ipv6 => frames::udp6(from, to, flow as u8 & 3),
            }
        };
        flows.into_iter().map(frame).collect()
    }
}
