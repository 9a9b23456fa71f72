//! A packet's way in: the tables in order, then the wire or the bridge, then its copies.

use crate::bridge::{Bridge, Destination};
use crate::hash::Hasher;
use crate::queue::Ticket;
use crate::tables::{BURST, Classifier, Depth, Key, Scratch, edit};
use crate::{
    Action, Class, ConfigError, DropReason, Drops, Forwarding, Nanos, Packet, PlaneConfig,
    TableStats,
};

/// Hears what the ingress does to a packet, for [`trace`](crate::DataPlane::trace).
pub(crate) trait Observer {
    /// `rule` is the table's number of rules if none matched.
    fn on_rule(&mut self, _table: usize, _rule: usize) {}
    fn on_output(&mut self, _port: usize, _path: Path) {}
    fn on_drop(&mut self, _reason: DropReason) {}
}

impl Observer for () {}

/// How a packet came to an egress port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Path {
    /// The port is the other end of its wire.
    Wire,
    /// The bridge has learned its destination.
    Bridge,
    /// The bridge floods it.
    Flood,
    /// A rule forwards it.
    Rule,
    /// A rule mirrors it.
    Mirror,
}

impl Path {
    /// Its name, in lower case.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Wire => "wire",
            Self::Bridge => "bridge",
            Self::Flood => "flood",
            Self::Rule => "rule",
            Self::Mirror => "mirror",
        }
    }
}

/// What actions have decided for a packet. A later choice of queue or port replaces an earlier one.
#[derive(Debug, Default, Clone, Copy)]
struct Fate {
    /// A bit for each port.
    mirrors: u64,
    queue: Option<Class>,
    forward: Option<u8>,
    dropped: Option<DropReason>,
    edits: bool,
}

impl Fate {
    fn of(action: &Action) -> Self {
        Self {
            mirrors: action.mirror.iter().fold(0, |ports, port| ports | 1 << port),
            queue: action.queue,
            forward: action.forward.map(|port| port as u8),
            dropped: action.drop.then_some(DropReason::Rule),
            edits: action.pop_vlan || action.push_vlan.is_some() || action.set_dscp.is_some(),
        }
    }

    #[inline(always)]
    fn then(self, next: Self) -> Self {
        Self {
            mirrors: self.mirrors | next.mirrors,
            queue: next.queue.or(self.queue),
            forward: next.forward.or(self.forward),
            ..next
        }
    }
}

/// A compiled table. Its lists have an item for each rule, and a last one for the default.
#[derive(Debug)]
struct Stage {
    classifier: Classifier,
    actions: Vec<Action>,
    /// Each action in brief, and its hits.
    effects: Vec<(Fate, u64)>,
}

/// What became of one port's received packets before they reached a queue.
#[derive(Debug, Default, Clone)]
pub(crate) struct Arrivals {
    pub(crate) received: u64,
    pub(crate) copies: u64,
    pub(crate) drops: Drops,
}

#[derive(Debug)]
pub(crate) struct Ingress {
    stages: Vec<Stage>,
    depth: Depth,
    bridge: Option<Bridge>,
    pub(crate) arrivals: Vec<Arrivals>,
    keys: [Key; BURST],
    fates: [Fate; BURST],
    scratch: Scratch,
}

impl Ingress {
    pub(crate) fn new(config: &PlaneConfig) -> Result<Self, ConfigError> {
        let mut stages = Vec::new();
        for table in &config.tables {
            stages.push(Stage {
                classifier: table.compile(config.ports.len())?,
                actions: table.actions().cloned().collect(),
                effects: table.actions().map(|action| (Fate::of(action), 0)).collect(),
            });
        }
        let is_bridge = config.forwarding == Forwarding::Bridge;
        Ok(Self {
            depth: stages.iter().map(|stage| stage.classifier.depth()).max().unwrap_or(Depth::Link),
            stages,
            bridge: is_bridge.then(|| Bridge::new(&config.bridge, Hasher::new(config.seed))),
            arrivals: vec![Arrivals::default(); config.ports.len()],
            keys: [Key::default(); BURST],
            fates: [Fate::default(); BURST],
            scratch: Scratch::default(),
        })
    }

    /// Whether every packet simply goes to the other end of its wire.
    #[inline(always)]
    pub(crate) fn is_plain_wire(&self) -> bool {
        self.stages.is_empty() && self.bridge.is_none()
    }

    /// Empties `burst`, which has at most `BURST` packets, into each egress port's list in `out`.
    #[inline(always)]
    pub(crate) fn process<P: Packet>(
        &mut self,
        now: Nanos,
        port: u8,
        burst: &mut Vec<P>,
        out: &mut [Vec<(P, Ticket)>],
        observer: &mut impl Observer,
    ) {
        for (packet, key) in burst.iter().zip(&mut self.keys) {
            key.read(packet, port, self.depth);
        }
        self.fates = [Fate::default(); BURST];
        (0..self.stages.len()).for_each(|table| self.apply(table, port, burst, observer));

        let Some(arrivals) = self.arrivals.get_mut(usize::from(port)) else { return };
        arrivals.received += burst.len() as u64;
        let others = (u64::MAX >> (64 - out.len())) & !(1 << port);
        let wire = match port ^ 1 {
            peer if usize::from(peer) < out.len() => Ok((peer, Path::Wire)),
            _ => Err(DropReason::Filtered),
        };
        for ((packet, key), fate) in burst.drain(..).zip(&self.keys).zip(&self.fates) {
            let ticket = Ticket { outer: key.outer, queue: fate.queue };
            let mut copy_to = |ports: u64, path: Path| {
                if ports != 0 {
                    copy(&packet, ticket, ports, path, out, arrivals, observer);
                }
            };
            copy_to(fate.mirrors, Path::Mirror);
            let way = match (fate.dropped, fate.forward, &mut self.bridge) {
                (Some(reason), ..) => Err(reason),
                (_, Some(chosen), bridge) => {
                    // The bridge still learns the source.
                    bridge.iter_mut().for_each(|bridge| _ = bridge.forward(now, port, &packet));
                    Ok((chosen, Path::Rule))
                }
                (_, _, None) => wire,
                (_, _, Some(bridge)) => match bridge.forward(now, port, &packet) {
                    Destination::Port(learned) => Ok((learned, Path::Bridge)),
                    Destination::Nowhere(reason) => Err(reason),
                    Destination::Flood => {
                        let last = others.ilog2() as u8;
                        copy_to(others & !(1 << last), Path::Flood);
                        Ok((last, Path::Flood))
                    }
                },
            };
            match way {
                Ok((egress, path)) => {
                    observer.on_output(egress.into(), path);
                    out[usize::from(egress)].push((packet, ticket));
                }
                Err(reason) => {
                    observer.on_drop(reason);
                    arrivals.drops[reason] += 1;
                }
            }
        }
    }

    /// Applies one table. The next one sees each packet as this one left it.
    #[inline(always)]
    fn apply(
        &mut self,
        table: usize,
        port: u8,
        burst: &mut [impl Packet],
        observer: &mut impl Observer,
    ) {
        let stage = &mut self.stages[table];
        stage.classifier.classify(&self.keys[..burst.len().min(BURST)], &mut self.scratch);
        let packets =
            burst.iter_mut().zip(&mut self.keys).zip(&mut self.fates).zip(&self.scratch.rules);
        for (((packet, key), fate), &rule) in
            packets.filter(|((_, fate), _)| fate.dropped.is_none())
        {
            let (effect, hits) = &mut stage.effects[rule as usize];
            *hits += 1;
            *fate = fate.then(*effect);
            observer.on_rule(table, rule as usize);
            if effect.edits {
                if !edit(&stage.actions[rule as usize], packet) {
                    (fate.dropped, fate.mirrors) = (Some(DropReason::NoBuffer), 0);
                }
                key.read(packet, port, self.depth);
            }
        }
    }

    pub(crate) fn table_stats(&self) -> Vec<TableStats> {
        let stats = |stage: &Stage| {
            let mut hits: Vec<u64> = stage.effects.iter().map(|&(_, hits)| hits).collect();
            TableStats { misses: hits.pop().unwrap_or(0), hits }
        };
        self.stages.iter().map(stats).collect()
    }

    pub(crate) fn stations(&self, now: Nanos) -> Option<u64> {
        self.bridge.as_ref().map(|bridge| bridge.stations(now))
    }
}

/// Gives each of `ports` a copy in a buffer of its own, so that marking one leaves the others alone.
#[inline(never)]
fn copy<P: Packet>(
    packet: &P,
    ticket: Ticket,
    ports: u64,
    path: Path,
    out: &mut [Vec<(P, Ticket)>],
    arrivals: &mut Arrivals,
    observer: &mut impl Observer,
) {
    for (port, list) in out.iter_mut().enumerate().filter(|(port, _)| ports & 1 << port != 0) {
        arrivals.copies += 1;
        match packet.duplicate() {
            Some(copy) => {
                observer.on_output(port, path);
                list.push((copy, ticket));
            }
            None => arrivals.drops[DropReason::NoBuffer] += 1,
        }
    }
}
