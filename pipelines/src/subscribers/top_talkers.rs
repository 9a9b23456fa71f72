//! The scan that tells what each subscriber has sent and who stood out.

use super::Direction;
use super::overloads::MONITORS;
use crate::base::{Class, Nanos, PortId, PortSet, Slot};
use crate::stats::OverloadReport;

/// The subscribers that each ranking keeps.
const RANKS: usize = 10;

/// What one subscriber sent between two scans.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Its slot in the subscriber table.
    pub slot: usize,
    /// Without the port's overhead.
    pub bytes: u64,
    /// Those of them that went through L.
    pub l_bytes: u64,
    /// The packets that it forwarded.
    pub packets: u64,
    /// The packets that were turned into CE.
    pub marked: u32,
    /// The packets that were dropped.
    pub dropped: u32,
    /// Their bytes, without the port's overhead.
    pub dropped_bytes: u64,
    /// Whether any of its packets were waiting at the second scan.
    pub is_backlogged: bool,
    /// Over both queues. If it could send nothing, the age of its oldest packet, or zero if it has none.
    pub mean_delay: Nanos,
    /// By [`Class`](crate::Class), for a queue that forwarded anything.
    pub mean_delays: [Option<Nanos>; 2],
    /// Likewise, from the bins of [`delay_quantile`](crate::SubscriberCounts::delay_quantile). Beyond 25,600 packets it may be
    /// a higher percentile: that of the highest bin with 256 of them. On a LAG, it is the highest of any member.
    pub p99_delays: [Option<Nanos>; 2],
    /// Those of its packets that went through L.
    l_packets: u64,
    ports: PortSet,
}

impl Usage {
    /// It is not all zeros, which could be had without mapping a page.
    const FILLER: Self = Self {
        slot: usize::MAX,
        bytes: 0,
        l_bytes: 0,
        packets: 0,
        marked: 0,
        dropped: 0,
        dropped_bytes: 0,
        is_backlogged: false,
        mean_delay: Nanos::ZERO,
        mean_delays: [None; 2],
        p99_delays: [None; 2],
        l_packets: 0,
        ports: PortSet::EMPTY,
    };

    /// The bytes that it forwarded or dropped.
    pub fn offered_bytes(&self) -> u64 {
        self.bytes + self.dropped_bytes
    }

    /// Whether any of its packets were for `port`.
    pub fn uses_port(&self, port: usize) -> bool {
        self.ports.contains(port)
    }

    /// What one subscriber has sent on two members of a LAG together.
    fn joined(&self, other: &Self) -> Self {
        let both = [self, other];
        let mean_of_class = |class: Class| {
            weighted_mean(both.map(|usage| {
                (usage.mean_delays[class as usize].unwrap_or_default(), usage.packets_in(class))
            }))
        };
        let mean_delay = weighted_mean(both.map(|usage| (usage.mean_delay, usage.packets)));
        Self {
            slot: self.slot,
            bytes: self.bytes + other.bytes,
            l_bytes: self.l_bytes + other.l_bytes,
            packets: self.packets + other.packets,
            marked: self.marked.saturating_add(other.marked),
            dropped: self.dropped.saturating_add(other.dropped),
            dropped_bytes: self.dropped_bytes + other.dropped_bytes,
            is_backlogged: self.is_backlogged || other.is_backlogged,
            mean_delay: mean_delay.unwrap_or(self.mean_delay.max(other.mean_delay)),
            mean_delays: Class::ALL.map(mean_of_class),
            p99_delays: [0, 1].map(|class| self.p99_delays[class].max(other.p99_delays[class])),
            l_packets: self.l_packets + other.l_packets,
            ports: self.ports.union(other.ports),
        }
    }

    /// The packets that it forwarded through one queue.
    pub fn packets_in(&self, class: Class) -> u64 {
        if class == Class::L { self.l_packets } else { self.packets - self.l_packets }
    }
}

/// Of two mean delays, each with its packets. `None` if there were none.
fn weighted_mean(means: [(Nanos, u64); 2]) -> Option<Nanos> {
    let sum: u128 =
        means.iter().map(|&(mean, packets)| u128::from(mean.0) * u128::from(packets)).sum();
    let packets: u64 = means.iter().map(|&(_, packets)| packets).sum();
    Some(Nanos(sum.checked_div(packets.into())? as u64))
}

/// A report of one subscriber's overload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubscriberOverload {
    /// The port of its queue, which on a LAG is one of the members.
    pub port: usize,
    /// Its slot in the subscriber table.
    pub slot: usize,
    /// What has happened.
    pub report: OverloadReport,
}

/// The subscribers that stood out in one direction.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Ranking {
    active: u64,
    active_in_l: u64,
    busiest: [Option<Usage>; RANKS],
    most_delayed: [Option<Usage>; RANKS],
    most_dropped: [Option<Usage>; RANKS],
    most_offered: [Option<Usage>; RANKS],
    overloads: [Option<SubscriberOverload>; MONITORS],
    overloads_left_out: u64,
}

impl Ranking {
    /// The subscribers that had any packet.
    pub fn active(&self) -> u64 {
        self.active
    }

    /// Those of them that sent any through L.
    pub fn active_in_l(&self) -> u64 {
        self.active_in_l
    }

    /// The ten that sent the most bytes, in falling order.
    pub fn busiest(&self) -> impl Iterator<Item = &Usage> {
        self.busiest.iter().flatten()
    }

    /// The ten with the longest mean delay, likewise.
    pub fn most_delayed(&self) -> impl Iterator<Item = &Usage> {
        self.most_delayed.iter().flatten()
    }

    /// The ten that dropped the most packets, among those that dropped any.
    pub fn most_dropped(&self) -> impl Iterator<Item = &Usage> {
        self.most_dropped.iter().flatten()
    }

    /// The ten with the most [offered bytes](Usage::offered_bytes).
    pub fn most_offered(&self) -> impl Iterator<Item = &Usage> {
        self.most_offered.iter().flatten()
    }

    /// Up to 32 reports of overload that [`tick`](crate::DataPlane::tick) has made since the last scan,
    /// each with its subscriber's slot.
    pub fn overloads(&self) -> impl Iterator<Item = (usize, OverloadReport)> {
        self.overloads_with_ports().map(|overload| (overload.slot, overload.report))
    }

    /// The same, each with its port too.
    pub fn overloads_with_ports(&self) -> impl Iterator<Item = &SubscriberOverload> {
        self.overloads.iter().flatten()
    }

    /// The episodes since the last scan that no report will cover, because there were too many at once.
    pub fn overloads_left_out(&self) -> u64 {
        self.overloads_left_out
    }

    fn add(&mut self, port: PortId, slot: Slot, activity: &Activity) -> Option<Usage> {
        let Activity { l, c, p99_delays, signals, dropped_bytes, oldest_wait } = *activity;
        self.active += 1;
        self.active_in_l += u64::from(l.packets > 0);
        let both = Totals {
            bytes: l.bytes + c.bytes,
            packets: l.packets + c.packets,
            delay: l.delay + c.delay,
        };
        let only_dropped = (signals.dropped > 0).then_some(Nanos::ZERO);
        let mean_delay = both.mean_delay().or(oldest_wait).or(only_dropped)?;
        let usage = Usage {
            slot: slot.0 as usize,
            bytes: both.bytes,
            l_bytes: l.bytes,
            packets: both.packets,
            marked: signals.marked,
            dropped: signals.dropped,
            dropped_bytes,
            is_backlogged: oldest_wait.is_some(),
            mean_delay,
            mean_delays: [l.mean_delay(), c.mean_delay()],
            p99_delays,
            l_packets: l.packets,
            ports: PortSet::of(port),
        };
        self.rank(usage);
        Some(usage)
    }

    fn rank(&mut self, usage: Usage) {
        if usage.packets > 0 || usage.is_backlogged {
            insert_by(&mut self.busiest, usage, |usage| usage.bytes);
            insert_by(&mut self.most_delayed, usage, |usage| usage.mean_delay.0);
        }
        if usage.dropped > 0 {
            insert_by(&mut self.most_dropped, usage, |usage| usage.dropped.into());
        }
        insert_by(&mut self.most_offered, usage, Usage::offered_bytes);
    }

    /// Leaves each subscriber once among the `usages`, and ranks those afresh.
    fn join_members(&mut self, usages: &mut Vec<Usage>) {
        let listed = usages.len();
        usages.sort_unstable_by_key(|usage| usage.slot);
        usages.dedup_by(|next, kept| {
            let is_same_subscriber = next.slot == kept.slot;
            if is_same_subscriber {
                self.active -= 1;
                self.active_in_l -= u64::from(next.l_packets > 0 && kept.l_packets > 0);
                *kept = kept.joined(next);
            }
            is_same_subscriber
        });
        if usages.len() == listed {
            return;
        }
        self.busiest = Default::default();
        self.most_delayed = Default::default();
        self.most_dropped = Default::default();
        self.most_offered = Default::default();
        for &usage in usages.iter() {
            self.rank(usage);
        }
    }
}

/// Puts `usage` in its place in a list that falls by `key`, unless that is beyond the end.
fn insert_by(list: &mut [Option<Usage>; RANKS], usage: Usage, key: impl Fn(&Usage) -> u64) {
    let stays_ahead = |other: &Option<Usage>| other.is_some_and(|other| key(&other) >= key(&usage));
    if stays_ahead(&list[RANKS - 1]) {
        return;
    }
    let place = list.partition_point(stays_ahead);
    list[place..].rotate_right(1);
    list[place] = Some(usage);
}

/// Gathers the rankings from [`DataPlane::scan_top_talkers`](crate::DataPlane::scan_top_talkers),
/// over any number of workers.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct TopTalkers {
    rankings: [Ranking; 2],
    /// By [`Direction`]. They never grow beyond their capacity.
    usages: [Vec<Usage>; 2],
}

impl TopTalkers {
    /// Empties it for another scan, which is also to list the [`usages`](Self::usages) of up to so
    /// many `subscribers`. The memory for that is found here, so that the scan need not allocate.
    pub fn prepare(&mut self, subscribers: usize) {
        self.rankings = Default::default();
        for usages in &mut self.usages {
            usages.clear();
            if usages.capacity() < subscribers {
                *usages = Vec::with_capacity(subscribers);
                // Its pages are mapped now, and not when a worker first writes to them.
                usages.resize(subscribers, Usage::FILLER);
                usages.clear();
            }
        }
    }

    /// Each subscriber that sent, dropped or held a packet, in no order, if it was [prepared](Self::prepare) for that.
    pub fn usages(&self, direction: Direction) -> &[Usage] {
        &self.usages[direction as usize]
    }

    /// Ends a scan of a LAG, in which each member has ranked the subscribers by itself. It must have been
    /// [prepared](Self::prepare) for every subscriber on every member. This is not for the packet path.
    pub fn join_members(&mut self) {
        for (ranking, usages) in self.rankings.iter_mut().zip(&mut self.usages) {
            ranking.join_members(usages);
        }
    }

    /// That of one direction.
    pub fn ranking(&self, direction: Direction) -> &Ranking {
        &self.rankings[direction as usize]
    }

    pub(super) fn add(
        &mut self,
        direction: Direction,
        port: PortId,
        slot: Slot,
        activity: &Activity,
    ) {
        let usage = self.rankings[direction as usize].add(port, slot, activity);
        let usages = &mut self.usages[direction as usize];
        if usages.len() < usages.capacity() {
            usages.extend(usage);
        }
    }

    pub(super) fn add_overload(&mut self, direction: Direction, overload: SubscriberOverload) {
        match self.rankings[direction as usize].overloads.iter_mut().find(|place| place.is_none()) {
            Some(place) => *place = Some(overload),
            None => self.leave_out_overloads(direction, overload.report.episodes),
        }
    }

    pub(super) fn leave_out_overloads(&mut self, direction: Direction, episodes: u64) {
        self.rankings[direction as usize].overloads_left_out += episodes;
    }
}

/// What one subscriber has done since it was last scanned.
#[derive(Debug, Clone, Copy)]
pub(super) struct Activity {
    pub(super) l: Totals,
    pub(super) c: Totals,
    pub(super) p99_delays: [Option<Nanos>; 2],
    pub(super) signals: Signals,
    pub(super) dropped_bytes: u64,
    /// The age of its oldest packet.
    pub(super) oldest_wait: Option<Nanos>,
}

impl Activity {
    /// Whether it has neither forwarded nor dropped anything.
    pub(super) fn is_none(&self) -> bool {
        self.l.packets == 0 && self.c.packets == 0 && self.signals.dropped == 0
    }
}

/// The marks and the drops of both queues. They wrap, so that they fit beside a queue's other totals.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Signals {
    pub(super) marked: u32,
    pub(super) dropped: u32,
}

impl Signals {
    pub(super) fn since(self, earlier: Self) -> Self {
        Self {
            marked: self.marked.wrapping_sub(earlier.marked),
            dropped: self.dropped.wrapping_sub(earlier.dropped),
        }
    }
}

/// The sums over the packets that a queue has forwarded.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Totals {
    pub(super) bytes: u64,
    pub(super) packets: u64,
    pub(super) delay: Nanos,
}

impl Totals {
    #[inline(always)]
    pub(super) fn add(&mut self, frame_len: u32, delay: Nanos) {
        self.bytes += u64::from(frame_len);
        self.packets += 1;
        self.delay.0 = self.delay.0.wrapping_add(delay.0);
    }

    pub(super) fn since(self, earlier: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_sub(earlier.bytes),
            packets: self.packets.wrapping_sub(earlier.packets),
            delay: Nanos(self.delay.0.wrapping_sub(earlier.delay.0)),
        }
    }

    fn mean_delay(self) -> Option<Nanos> {
        self.delay.0.checked_div(self.packets).map(Nanos)
    }
}
