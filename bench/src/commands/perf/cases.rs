//! What `perf` measures.

use pipelines::Aqm;
use twolane::config::AqmName;

use super::rules;
use super::traffic::{SUBSCRIBERS, Traffic};

/// The packets that stand in a congested queue. They are far more than the caches hold.
pub(super) const BACKLOG: usize = 131_072;

#[derive(Clone, Copy)]
pub(super) enum Runner {
    Testpmd,
    /// With what follows the egress port's name, device and rate in the config.
    Twolane(fn() -> String),
    /// Its metrics are fetched ten times a second.
    Scraped,
    /// Its egress port is captured, with this filter.
    Captured(&'static str),
    /// The flows of its egress port are recorded.
    Recorded,
    /// `twolane run` on so many workers, shaped to a little less than they take in.
    Flooded(usize),
    /// `twolane run` under Prague and Cubic flows of full frames, which `load` sends from another CPU.
    ClosedLoop,
    /// It has a long table, to which rules are added one by one while it is measured.
    RulesAdded,
    /// Each has a pair of ports.
    TwoWorkers,
    /// One worker receives, and another queues and sends.
    HandOver,
    /// So many are listed, on plans far above their traffic. With `shared`, two workers each have half.
    Subscribers {
        listed: u32,
        shared: bool,
    },
    Stepped(Stepped),
    /// A bare ring of `BACKLOG` packets, with bursts of so many.
    Ring(usize),
    /// Without a number of `pipes`, it gets the one that suits it best.
    Sched {
        pipes: Option<u32>,
        is_congested: bool,
    },
}

/// The switch's workers, under the load that the module `stepped` describes.
#[derive(Clone, Copy)]
pub(super) struct Stepped {
    pub(super) bottleneck: Bottleneck,
    pub(super) workers: usize,
    /// The most packets that one poll receives.
    pub(super) burst: usize,
    pub(super) queue: Queue,
    /// What comes first in its config, and what comes last.
    pub(super) around: [&'static str; 2],
    /// Whether the port's link has a trace, jitter and loss.
    pub(super) has_link: bool,
    pub(super) cabling: Cabling,
}

/// How the switch is in the network.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cabling {
    Wire,
    /// Its two ports are VLANs of one device, which has the egress port's rate.
    Trunk,
    /// Two wires, each with half of that rate and half of the flows.
    Lag,
    /// The same with every flow on both, so that each subscriber has two queues standing.
    LagWithTwoQueues,
}

/// Each is to stand at 15 ms.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    DualPi2,
    FqCodel,
    Pi2,
    /// The first single-queue AQM that this program has registered, with its defaults.
    Plugin,
}

impl Queue {
    /// Its keys in a port's table, unless this program lacks it.
    pub(super) fn keys(self) -> Option<String> {
        Some(match self {
            Self::DualPi2 => String::new(),
            Self::FqCodel => "queue.aqm = 'fq-codel'\nqueue.target = '15ms'\n".into(),
            Self::Pi2 => "queue.aqm = 'pi2'\n".into(),
            Self::Plugin => {
                let plugin = AqmName::all().into_iter().find(|named| named.aqm == Aqm::Custom)?;
                format!("queue.aqm = {:?}\n", plugin.name)
            }
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bottleneck {
    /// No queue stands. With two workers, one hands every packet to the other.
    None,
    /// The port's own DualQ.
    Port,
    /// Each subscriber's plan.
    Plans,
    /// A port that its subscribers fill.
    FullPort,
    /// The nodes of a tree with three levels. Each level is the limit for a part of the subscribers.
    Nodes,
    /// Each subscriber's plan, beneath such a tree that has room.
    PlansInTree,
}

pub(super) struct Case {
    pub(super) name: &'static str,
    pub(super) runner: Runner,
    pub(super) traffic: Traffic,
    /// The case that it is compared with, beside the references.
    pub(super) peer: Option<&'static str>,
}

impl Case {
    pub(super) fn has_standing_queue(&self) -> bool {
        match self.runner {
            Runner::Stepped(stepped) => stepped.bottleneck != Bottleneck::None,
            Runner::Sched { is_congested, .. } => is_congested,
            Runner::Ring(_) | Runner::Flooded(_) | Runner::ClosedLoop => true,
            _ => false,
        }
    }

    /// The cases that it is compared with, beside its peer.
    pub(super) fn references(&self) -> [&'static str; 2] {
        if self.has_standing_queue() { [RING, CONGESTED] } else { [TESTPMD, TWOLANE] }
    }

    const fn on(self, traffic: Traffic) -> Self {
        Self { traffic, ..self }
    }

    const fn with_queue(mut self, queue: Queue) -> Self {
        if let Runner::Stepped(stepped) = &mut self.runner {
            stepped.queue = queue;
        }
        self
    }

    const fn between(mut self, first: &'static str, last: &'static str) -> Self {
        if let Runner::Stepped(stepped) = &mut self.runner {
            stepped.around = [first, last];
        }
        self
    }

    const fn with_link(mut self) -> Self {
        if let Runner::Stepped(stepped) = &mut self.runner {
            stepped.has_link = true;
        }
        self
    }

    const fn cabled(mut self, cabling: Cabling) -> Self {
        if let Runner::Stepped(stepped) = &mut self.runner {
            stepped.cabling = cabling;
        }
        self
    }

    const fn beside(self, peer: &'static str) -> Self {
        Self { peer: Some(peer), ..self }
    }
}

const fn case(name: &'static str, runner: Runner) -> Case {
    Case { name, runner, traffic: Traffic::Flows(512), peer: None }
}

const fn twolane(name: &'static str, config: fn() -> String) -> Case {
    case(name, Runner::Twolane(config))
}

const fn stepped(name: &'static str, bottleneck: Bottleneck, workers: usize, burst: usize) -> Case {
    case(
        name,
        Runner::Stepped(Stepped {
            bottleneck,
            workers,
            burst,
            queue: Queue::DualPi2,
            around: [""; 2],
            has_link: false,
            cabling: Cabling::Wire,
        }),
    )
}

const fn subscribers(name: &'static str, listed: u32, active: u32) -> Case {
    case(name, Runner::Subscribers { listed, shared: false }).on(Traffic::Flows(active))
}

/// One worker, with a queue standing for each subscriber.
const fn backlogged(name: &'static str, bottleneck: Bottleneck, traffic: Traffic) -> Case {
    stepped(name, bottleneck, 1, 32).on(traffic)
}

const fn sched(name: &'static str, pipes: Option<u32>, is_congested: bool) -> Case {
    case(name, Runner::Sched { pipes, is_congested })
}

fn queue(keys: &str) -> String {
    format!("[port.queue]\n{}\n", keys.replace(", ", "\n"))
}

pub(super) const TESTPMD: &str = "testpmd";
pub(super) const TWOLANE: &str = "twolane";
pub(super) const RING: &str = "ring";
const CONGESTED: &str = "congested";
const AT_LIMITS: &str = "4,096 subscribers at their limits";
const FULL_PORT: &str = "4,096 subscribers on a full port";
const FULL_NODES: &str = "4,096 subscribers beneath full nodes";
const TCP_AT_LIMITS: &str = "TCP, subscribers at their limits";
const TCP_FULL_NODES: &str = "TCP, subscribers beneath full nodes";
const RTT: &str = "stats.rtt = true\n";
const ALL_CLASSIC: &str = "congested, all Classic";
const CONGESTED_PIPES: &str = "4,096 congested pipes";
const FULL_FRAME_PIPES: &str = "1,514 bytes, congested pipes";
const IMIX_PIPES: &str = "IMIX, congested pipes";
const CONGESTED_PI2: &str = "congested pi2";
const BLOCK_LIST: &str = "a list of 50,000 rules";

const CONTROL_LANE: &str = "control_lane = true\n";
const METER: &str = "[[table]]\nname = 't'\ndefault.meter = 'm'\n\
                     [[meter]]\nname = 'm'\nrate = '1gbit'\nper = 'dst_ip'\n";
/// Half of the flows go to the second.
const TWO_CLASSES: &str = "[[port.class]]\nname = 'c'\nqueue.limit_packets = 262144\n\
                           [[table]]\nname = 't'\n\
                           [[table.rule]]\nmatch.dst_port = '5000-5007'\naction.class = 'c'\n";

/// Too many for a table's cache.
const MANY: Traffic = Traffic::Flows(40_000);
const SUBSCRIBED: Traffic = Traffic::Flows(SUBSCRIBERS);

pub(super) const CASES: &[Case] = &[
    case(TESTPMD, Runner::Testpmd),
    twolane(TWOLANE, String::new).beside("rte_sched"),
    sched("rte_sched", None, false),
    // With a queue standing.
    case(RING, Runner::Ring(32)),
    stepped(CONGESTED, Bottleneck::Port, 1, 32).beside("congested rte_sched"),
    stepped("congested, two workers", Bottleneck::Port, 2, 32),
    stepped("congested, with a trace, jitter and loss", Bottleneck::Port, 1, 32).with_link(),
    stepped(ALL_CLASSIC, Bottleneck::Port, 1, 32)
        .on(Traffic::Classic)
        .beside("congested rte_sched"),
    sched("congested rte_sched", None, true),
    case("IMIX ring", Runner::Ring(32)).on(Traffic::Imix),
    stepped("congested IMIX", Bottleneck::Port, 1, 32).on(Traffic::Imix).beside("IMIX ring"),
    case("ring, bursts of 4", Runner::Ring(4)),
    stepped("congested, bursts of 4", Bottleneck::Port, 1, 4).beside("ring, bursts of 4"),
    case("ring, bursts of 1", Runner::Ring(1)),
    stepped("congested, bursts of 1", Bottleneck::Port, 1, 1).beside("ring, bursts of 1"),
    case("flooded", Runner::Flooded(1)),
    case("flooded, two workers", Runner::Flooded(2)).beside("flooded"),
    case("closed loop", Runner::ClosedLoop),
    stepped(AT_LIMITS, Bottleneck::Plans, 1, 32).on(SUBSCRIBED).beside(CONGESTED_PIPES),
    stepped("4,096 subscribers at their limits, two workers", Bottleneck::Plans, 2, 32)
        .on(SUBSCRIBED)
        .beside(AT_LIMITS),
    stepped(FULL_PORT, Bottleneck::FullPort, 1, 32).on(SUBSCRIBED).beside(CONGESTED_PIPES),
    backlogged("subscribers at their limits, on a trunk", Bottleneck::Plans, SUBSCRIBED)
        .cabled(Cabling::Trunk)
        .beside(AT_LIMITS),
    backlogged("subscribers on a full trunk", Bottleneck::FullPort, SUBSCRIBED)
        .cabled(Cabling::Trunk)
        .beside(FULL_PORT),
    backlogged("subscribers at their limits, on a LAG of two", Bottleneck::Plans, SUBSCRIBED)
        .cabled(Cabling::Lag)
        .beside(AT_LIMITS),
    backlogged(
        "subscribers at their limits, each on both members of a LAG",
        Bottleneck::Plans,
        SUBSCRIBED,
    )
    .cabled(Cabling::LagWithTwoQueues)
    .beside(AT_LIMITS),
    backlogged("subscribers on a full LAG of two", Bottleneck::FullPort, SUBSCRIBED)
        .cabled(Cabling::Lag)
        .beside(FULL_PORT),
    backlogged("subscribers each on both members of a full LAG", Bottleneck::FullPort, SUBSCRIBED)
        .cabled(Cabling::LagWithTwoQueues)
        .beside(FULL_PORT),
    backlogged("subscribers beneath full nodes, on a LAG of two", Bottleneck::Nodes, SUBSCRIBED)
        .cabled(Cabling::Lag)
        .beside(FULL_NODES),
    sched(CONGESTED_PIPES, Some(4096), true).on(SUBSCRIBED),
    stepped(FULL_NODES, Bottleneck::Nodes, 1, 32).on(SUBSCRIBED).beside(FULL_PORT),
    stepped("4,096 subscribers beneath full nodes, two workers", Bottleneck::Nodes, 2, 32)
        .on(SUBSCRIBED)
        .beside(FULL_NODES),
    stepped("4,096 subscribers at their limits, beneath nodes", Bottleneck::PlansInTree, 1, 32)
        .on(SUBSCRIBED)
        .beside(AT_LIMITS),
    backlogged(
        "1,514 bytes, subscribers at their limits",
        Bottleneck::Plans,
        Traffic::FullFramesEach,
    )
    .beside(FULL_FRAME_PIPES),
    backlogged(
        "1,514 bytes, subscribers on a full port",
        Bottleneck::FullPort,
        Traffic::FullFramesEach,
    )
    .beside(FULL_FRAME_PIPES),
    backlogged(
        "1,514 bytes, subscribers beneath full nodes",
        Bottleneck::Nodes,
        Traffic::FullFramesEach,
    )
    .beside(FULL_FRAME_PIPES),
    sched(FULL_FRAME_PIPES, Some(SUBSCRIBERS), true).on(Traffic::FullFramesEach),
    backlogged("IMIX, subscribers at their limits", Bottleneck::Plans, Traffic::ImixEach)
        .beside(IMIX_PIPES),
    backlogged("IMIX, subscribers on a full port", Bottleneck::FullPort, Traffic::ImixEach)
        .beside(IMIX_PIPES),
    backlogged("IMIX, subscribers beneath full nodes", Bottleneck::Nodes, Traffic::ImixEach)
        .beside(IMIX_PIPES),
    sched(IMIX_PIPES, Some(SUBSCRIBERS), true).on(Traffic::ImixEach),
    stepped("flow queues", Bottleneck::Port, 1, 32).with_queue(Queue::FqCodel),
    stepped("flow queues, all Classic", Bottleneck::Port, 1, 32)
        .with_queue(Queue::FqCodel)
        .on(Traffic::Classic)
        .beside(ALL_CLASSIC),
    stepped("flow queues, two workers", Bottleneck::Port, 2, 32)
        .with_queue(Queue::FqCodel)
        .beside("flow queues"),
    stepped("flow queues of 4,096 subscribers at their limits", Bottleneck::Plans, 1, 32)
        .with_queue(Queue::FqCodel)
        .on(SUBSCRIBED)
        .beside(AT_LIMITS),
    stepped("congested, with a control lane", Bottleneck::Port, 1, 32).between(CONTROL_LANE, ""),
    backlogged("subscribers at their limits, with a control lane", Bottleneck::Plans, SUBSCRIBED)
        .between(CONTROL_LANE, "")
        .beside(AT_LIMITS),
    backlogged(TCP_AT_LIMITS, Bottleneck::Plans, Traffic::Tcp).beside(AT_LIMITS),
    backlogged(
        "TCP, subscribers at their limits, with round trips",
        Bottleneck::Plans,
        Traffic::Tcp,
    )
    .between(RTT, "")
    .beside(TCP_AT_LIMITS),
    backlogged(TCP_FULL_NODES, Bottleneck::Nodes, Traffic::Tcp).beside(FULL_NODES),
    backlogged(
        "TCP, subscribers beneath full nodes, with round trips",
        Bottleneck::Nodes,
        Traffic::Tcp,
    )
    .between(RTT, "")
    .beside(TCP_FULL_NODES),
    stepped("congested, with a meter for each address", Bottleneck::Port, 1, 32).between("", METER),
    stepped("congested, in two classes", Bottleneck::Port, 1, 32).between("", TWO_CLASSES),
    stepped(CONGESTED_PI2, Bottleneck::Port, 1, 32).with_queue(Queue::Pi2).on(Traffic::Classic),
    stepped("congested plug-in AQM", Bottleneck::Port, 1, 32)
        .with_queue(Queue::Plugin)
        .on(Traffic::Classic)
        .beside(CONGESTED_PI2),
    // With an empty queue.
    case("IMIX testpmd", Runner::Testpmd).on(Traffic::Imix),
    twolane("IMIX", String::new).on(Traffic::Imix).beside("IMIX testpmd"),
    twolane("IPv6", String::new).on(Traffic::Ipv6),
    case("two workers, two pairs", Runner::TwoWorkers),
    case("two workers, hand-over", Runner::HandOver),
    stepped("bursts of 4", Bottleneck::None, 1, 4),
    stepped("hand-over, bursts of 4", Bottleneck::None, 2, 4).beside("bursts of 4"),
    stepped("bursts of 1", Bottleneck::None, 1, 1),
    stepped("hand-over, bursts of 1", Bottleneck::None, 2, 1).beside("bursts of 1"),
    subscribers("4,096 subscribers", 4096, 4096).beside("4,096 pipes"),
    sched("4,096 pipes", Some(4096), false).on(SUBSCRIBED),
    case("1,514 bytes, subscribers", Runner::Subscribers { listed: SUBSCRIBERS, shared: false })
        .on(Traffic::FullFramesEach)
        .beside("1,514 bytes, pipes"),
    sched("1,514 bytes, pipes", Some(SUBSCRIBERS), false).on(Traffic::FullFramesEach),
    case("IMIX, subscribers", Runner::Subscribers { listed: SUBSCRIBERS, shared: false })
        .on(Traffic::ImixEach)
        .beside("IMIX, pipes"),
    sched("IMIX, pipes", Some(SUBSCRIBERS), false).on(Traffic::ImixEach),
    subscribers("65,536 subscribers", 65_536, 65_536).beside("65,536 pipes"),
    sched("65,536 pipes", Some(65_536), false).on(Traffic::Flows(65_536)),
    subscribers("4,096 of 100,000 subscribers", 100_000, 4096).beside("4,096 subscribers"),
    case("4,096 subscribers, two workers", Runner::Subscribers { listed: 4096, shared: true })
        .on(SUBSCRIBED)
        .beside("4,096 subscribers"),
    case("scraped 10 times a second", Runner::Scraped),
    twolane("stats.tcp", || "[stats]\ntcp = true\n".into()),
    case("captured, with a filter that takes nothing", Runner::Captured("udp port 1")),
    case("captured whole", Runner::Captured("")),
    twolane("1,000 flows", String::new).on(Traffic::Flows(1_000)),
    case("1,000 flows, recorded", Runner::Recorded).on(Traffic::Flows(1_000)).beside("1,000 flows"),
    twolane("1 rule", || rules::table(1)),
    twolane("1,000 rules", || rules::table(1_000)),
    twolane("10,000 rules", || rules::table(10_000)),
    twolane(BLOCK_LIST, rules::block_list),
    case("a list of 50,000 rules, while 10,000 are added", Runner::RulesAdded).beside(BLOCK_LIST),
    twolane("40,000 flows, no rules", String::new).on(MANY),
    twolane("40,000 flows, 1,000 rules", || rules::table(1_000))
        .on(MANY)
        .beside("40,000 flows, no rules"),
    twolane("dualpi2, ts-fifo", || queue("scheduler = 'ts-fifo'")),
    twolane("curvy-red, wrr", || queue("aqm = 'curvy-red', scheduler = 'wrr'")),
    twolane("curvy-red, ts-fifo", || queue("aqm = 'curvy-red'")),
    twolane("pi2", || queue("aqm = 'pi2'")),
    twolane("codel", || queue("aqm = 'codel'")),
    twolane("fq-codel", || queue("aqm = 'fq-codel'")),
    twolane("fifo", || queue("aqm = 'fifo'")),
    twolane("qprot", || queue("qprot = true")),
    // Protection passes by packets that find L below the ramp, so this one starts as low as it can.
    twolane("qprot, scoring all of L", || {
        "mtu = 68\n".to_owned() + &queue("qprot = true, ramp_min = 0, ramp_range = '1s'")
    }),
];
