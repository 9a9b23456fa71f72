//! A port's classes (RFC 9331 §5.4.1.3), which only its owner has.
//!
//! The default class is the port's usual [`Leaves`], and those keep the clock of the port's rate. Each
//! other class is a queue that takes time from that clock, whenever the [`ClassPicker`] gives it a turn.
//! While the others are empty and the default has no maximum, the port runs as if it had no classes.

mod class;
mod config;
mod dequeue;
mod on_trunk;

use std::mem::swap;

use self::class::ClassQueue;
pub use self::config::{ClassConfig, ClassRates};
use super::leaves::Leaves;
use super::trunk::TrunkShare;
use super::update::EgressConfig;
use crate::base::{Class, ClassId, DropReason, Hasher, LinkCondition, Nanos, Packet};
use crate::leaf::Entry;
use crate::sched::ClassPicker;
use crate::stats::{ClassStats, PortCounters};

/// Where workers share the port, a class may start so long before its rate is free. That is more than
/// any other worker's lead and burst, so none of them gets in first.
const SHARED_LEAD: Nanos = Nanos::from_micros(50);
/// The most classes that are still draining after their removal.
const MAX_RETIRED: usize = 2 * ClassConfig::MAX_PER_PORT;

#[derive(Debug)]
pub(super) struct Classes<P> {
    /// By [`ClassId`].
    queues: Vec<ClassQueue<P>>,
    /// Those that a change of config has removed. They take the default's turns until they are empty, so
    /// that no flow which has moved there is reordered.
    retired: Vec<ClassQueue<P>>,
    /// The default class comes after the `queues` here, and in `turn_packets`.
    picker: ClassPicker,
    /// The packets that fill a turn, going by the size of those in the last.
    turn_packets: Vec<usize>,
    has_default_maximum: bool,
    lead: Nanos,
    full_frame: u64,
    /// The packets in the `queues` and the `retired`.
    len: usize,
}

impl<P: Packet> Classes<P> {
    pub(super) fn new(config: &EgressConfig<'_>, hasher: Hasher) -> Self {
        let port = config.port;
        let mut link = port.link_params();
        // The port's catch-up counts alike, whether it is set or follows from its rate.
        link.catch_up = Some(link.catch_up());
        let queue = |class| ClassQueue::new(class, (port, &link), config.overload_hold, hasher);
        let all_rates = port.classes.iter().map(|class| class.rates).chain([port.default_class]);
        let members: Vec<_> = all_rates.map(|rates| rates.for_scheduler(&link)).collect();
        Self {
            queues: port.classes.iter().map(queue).collect(),
            retired: Vec::with_capacity(MAX_RETIRED),
            picker: ClassPicker::new(&members, &link),
            turn_packets: vec![1; members.len()],
            has_default_maximum: port.default_class.has_maximum(),
            lead: if config.is_shared { SHARED_LEAD } else { Nanos::ZERO },
            full_frame: link.full_frame(),
            len: 0,
        }
    }

    /// Goes on from `old`, and leaves there what is no longer needed. A class keeps its packets, its
    /// controller and its counters if it keeps its name.
    pub(super) fn take_over(&mut self, old: &mut Self, counters: &mut PortCounters, now: Nanos) {
        for new in &mut self.queues {
            if let Some(kept) = old.queues.iter_mut().find(|old| old.name == new.name) {
                kept.reconfigure(now, new);
                swap(kept, new);
            }
        }
        for list in [&mut old.retired, &mut old.queues] {
            for removed in list.extract_if(.., |class| class.leaves.len() > 0) {
                if self.retired.len() < MAX_RETIRED {
                    self.retired.push(removed);
                } else {
                    counters.drops[DropReason::Shutdown] += removed.leaves.len() as u64;
                }
            }
        }
        self.count_packets();
    }

    fn count_packets(&mut self) {
        self.len = self.queues.iter().chain(&self.retired).map(|class| class.leaves.len()).sum();
    }

    /// The packets of all classes but the default.
    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Whether the default class must wait for its turns.
    #[inline(always)]
    pub(super) fn is_contended(&self) -> bool {
        self.len > 0 || self.has_default_maximum
    }

    pub(super) fn has(&self, class: ClassId) -> bool {
        class.index() < self.queues.len()
    }

    /// Queues or drops one packet in a class that it [has](Self::has), and tells which queue it joined.
    pub(super) fn enqueue(
        &mut self,
        class: ClassId,
        counters: &mut PortCounters,
        now: Nanos,
        entry: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        let outcome = self.queues[class.index()].enqueue(counters, now, entry, packet);
        self.len += usize::from(outcome.is_ok());
        outcome
    }

    pub(super) fn tick(&mut self, now: Nanos) {
        for class in &mut self.queues {
            class.tick(now);
        }
    }

    fn follow_link(&mut self, link: LinkCondition) {
        for class in &mut self.queues {
            class.leaves.follow_link(link);
        }
    }

    fn clear(&mut self) {
        for class in self.queues.iter_mut().chain(&mut self.retired) {
            class.clear();
        }
        self.len = 0;
    }

    pub(super) fn stats(&self) -> Vec<ClassStats> {
        self.queues.iter().map(ClassQueue::stats).collect()
    }

    /// Moves the counts into `stats`, which need not be allocated if it is long enough.
    pub(super) fn take_stats(&mut self, stats: &mut Vec<ClassStats>) {
        if stats.len() < self.queues.len() {
            stats.resize_with(self.queues.len(), ClassStats::default);
        }
        for (class, stats) in self.queues.iter_mut().zip(stats) {
            class.take_stats(stats);
        }
    }
}

/// All that one worker queues for a port.
#[derive(Debug)]
pub(super) struct Queues<P> {
    /// Those of the default class.
    pub(super) leaves: Leaves<P>,
    /// `None` on other workers than the owner, and on a port that has never had any.
    pub(super) classes: Option<Box<Classes<P>>>,
    /// `None` for a port that has a device of its own.
    pub(super) trunk: Option<Box<TrunkShare>>,
}

impl<P: Packet> Queues<P> {
    /// The classes, if the default must wait for its turns among them.
    #[inline(always)]
    pub(super) fn contended(&self) -> Option<&Classes<P>> {
        self.classes.as_deref().filter(|classes| classes.is_contended())
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.leaves.len() + self.classes.as_ref().map_or(0, |classes| classes.len())
    }

    /// Has their AQMs go by what the link does now.
    pub(super) fn follow_link(&mut self, link: LinkCondition) {
        self.leaves.follow_link(link);
        if let Some(classes) = &mut self.classes {
            classes.follow_link(link);
        }
    }

    /// Drops all packets, and reports any overload that the hold time has kept back.
    pub(super) fn clear(&mut self, counters: &mut PortCounters) {
        self.leaves.clear(counters);
        if let Some(classes) = &mut self.classes {
            classes.clear();
        }
    }
}
