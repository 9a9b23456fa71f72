//! The totals of a port, of its queues and of a table, as a caller reads them.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::{DelayHistogram, EcnCounts, OverloadStats, ProtectionStats, TcpCounts, UnlistedCounts};
use crate::base::{Class, DropReason, Nanos, Probability};

/// A packet count for each [`DropReason`].
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Drops([u64; DropReason::ALL.len()]);

impl Drops {
    /// The sum over all reasons.
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    pub(super) fn add(&mut self, other: &Self) {
        for &reason in DropReason::ALL {
            self[reason] += other[reason];
        }
    }

    fn since(&self, earlier: &Self) -> Self {
        let mut drops = Self::default();
        for &reason in DropReason::ALL {
            drops[reason] = self[reason].saturating_sub(earlier[reason]);
        }
        drops
    }
}

impl Index<DropReason> for Drops {
    type Output = u64;

    fn index(&self, reason: DropReason) -> &u64 {
        &self.0[reason as usize]
    }
}

impl IndexMut<DropReason> for Drops {
    fn index_mut(&mut self, reason: DropReason) -> &mut u64 {
        &mut self.0[reason as usize]
    }
}

/// One port's totals since the start.
#[derive(Debug, Default, Clone, PartialEq)]
#[non_exhaustive]
pub struct PortStats {
    /// Packets received on this port.
    pub rx_packets: u64,
    /// The IP packets among those.
    pub rx_ecn: EcnCounts,
    /// The TCP handshakes among them, if they are [counted](crate::PlaneConfig::counts_handshakes).
    pub tcp: TcpCounts,
    /// Further copies made of the received packets by flooding and mirroring, and of those sent by its link.
    pub copies: u64,
    /// Packets sent from this port.
    pub tx_packets: u64,
    /// The bits that its rate has been charged, by its framing.
    pub link_bits: u64,
    /// The bits that its rate, or its emulated link, had room for up to the last [tick](crate::DataPlane::tick).
    /// It stays zero on a port without a rate.
    pub capacity_bits: u64,
    /// Packets that now wait in this port's queue and delay line.
    pub queued: u64,
    /// Packets for this port that were put in its rings, by a worker that does not own it.
    pub handed_over: u64,
    /// Those that its owner has taken out. The rest are not part of `queued`.
    pub taken_over: u64,
    /// Packets dropped: on the way to this port, or on arrival before they had one.
    pub drops: Drops,
    /// The time in which a shaped link stood idle although packets were waiting, because they were
    /// not asked for. What the shaper then made up does not count.
    pub lost_link_time: Nanos,
    /// The L queue.
    pub l: QueueStats,
    /// The Classic queue.
    pub c: QueueStats,
    /// The base probability p', as of the last packet.
    pub base_probability: Probability,
    /// What queue protection has done; all zero without it.
    pub protection: ProtectionStats,
    /// On a port with subscribers, the traffic of none of them.
    pub unlisted: UnlistedCounts,
    /// Its overload, always since the start.
    pub overload: OverloadStats,
    /// Its classes other than the default. Their packets are part of `tx_packets`, `queued` and `drops`,
    /// but not of `l` and `c`.
    pub classes: Vec<ClassStats>,
}

/// The totals of one of a port's classes.
#[derive(Debug, Default, Clone, PartialEq)]
pub struct ClassStats {
    /// `None` for a place that no class has filled in.
    pub(crate) name: Option<Arc<str>>,
    /// What its queue has counted. All that only a whole port has is zero.
    pub totals: PortStats,
}

impl ClassStats {
    /// The name of the class, unless this is a place that none has filled in.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }
}

impl PortStats {
    /// What has been counted since `earlier`, an older copy of the same port's totals.
    /// What is not a count, such as `queued`, stays as it is here.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let class_since = |class: &ClassStats| {
            let before = earlier.classes.iter().find(|other| other.name == class.name);
            let totals = before
                .map_or_else(|| class.totals.clone(), |before| class.totals.since(&before.totals));
            ClassStats { name: class.name.clone(), totals }
        };
        Self {
            classes: self.classes.iter().map(class_since).collect(),
            rx_packets: self.rx_packets.saturating_sub(earlier.rx_packets),
            rx_ecn: self.rx_ecn.since(earlier.rx_ecn),
            tcp: self.tcp.since(earlier.tcp),
            copies: self.copies.saturating_sub(earlier.copies),
            tx_packets: self.tx_packets.saturating_sub(earlier.tx_packets),
            link_bits: self.link_bits.wrapping_sub(earlier.link_bits),
            capacity_bits: self.capacity_bits.wrapping_sub(earlier.capacity_bits),
            handed_over: self.handed_over.saturating_sub(earlier.handed_over),
            taken_over: self.taken_over.saturating_sub(earlier.taken_over),
            drops: self.drops.since(&earlier.drops),
            lost_link_time: self.lost_link_time - earlier.lost_link_time,
            l: self.l.since(&earlier.l),
            c: self.c.since(&earlier.c),
            protection: self.protection.since(&earlier.protection),
            unlisted: self.unlisted.since(earlier.unlisted),
            overload: self.overload.clone(),
            ..*self
        }
    }

    /// Adds the counts of `later`, and takes from it all that is not a count.
    pub fn add(&mut self, later: &Self) {
        self.rx_packets += later.rx_packets;
        self.rx_ecn.add(later.rx_ecn);
        self.tcp.add(later.tcp);
        self.copies += later.copies;
        self.handed_over += later.handed_over;
        self.taken_over += later.taken_over;
        self.tx_packets += later.tx_packets;
        self.link_bits = self.link_bits.wrapping_add(later.link_bits);
        self.capacity_bits = self.capacity_bits.wrapping_add(later.capacity_bits);
        self.drops.add(&later.drops);
        self.lost_link_time += later.lost_link_time;
        self.l.add(&later.l);
        self.c.add(&later.c);
        self.protection.add(&later.protection);
        self.unlisted.add(later.unlisted);
        self.queued = later.queued;
        self.base_probability = later.base_probability;
        self.overload = later.overload.clone();
        for class in later.classes.iter().filter(|class| class.name.is_some()) {
            match self.classes.iter_mut().find(|own| own.name == class.name) {
                Some(own) => own.totals.add(&class.totals),
                None => self.classes.push(class.clone()),
            }
        }
    }

    /// The totals of the class of this `name`, which is not the default.
    pub fn class(&self, name: &str) -> Option<&Self> {
        let class = self.classes.iter().find(|class| class.name.as_deref() == Some(name))?;
        Some(&class.totals)
    }

    /// Makes it ready for [`DataPlane::take_stats`](crate::DataPlane::take_stats), which then has
    /// neither to allocate nor to empty a histogram. `classes` must have a place for each of the port's.
    pub fn prepare(&mut self) {
        self.l.delay.clear();
        self.c.delay.clear();
        self.protection.prepare();
        for class in &mut self.classes {
            class.name = None;
            class.totals.prepare();
        }
    }

    /// One of the two queues.
    pub fn queue(&self, class: Class) -> &QueueStats {
        match class {
            Class::L => &self.l,
            Class::C => &self.c,
        }
    }
}

/// One table's totals.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableStats {
    /// The packets that each rule matched.
    pub hits: Vec<u64>,
    /// The packets that matched none, and got the default action.
    pub misses: u64,
}

/// One queue's totals, as RFC 9332 §2.5.2.2 defines them.
#[derive(Debug, Default, Clone, PartialEq)]
#[non_exhaustive]
pub struct QueueStats {
    /// Packets classified into this queue.
    pub arrived: u64,
    /// Of those, the packets that found room in the buffer and so came before the AQM.
    pub presented: u64,
    /// Of those, the packets that have left for the link.
    pub forwarded: u64,
    /// The bits of the forwarded frames, without the port's overhead.
    pub bits_forwarded: u64,
    /// Packets turned into CE here. One that arrived as CE does not count.
    pub ecn_marked: u64,
    /// ECN-capable packets that the AQM dropped.
    pub ecn_dropped: u64,
    /// Other packets that the AQM dropped.
    pub non_ecn_dropped: u64,
    /// The sojourn times of the forwarded packets.
    pub delay: DelayHistogram,
}

impl QueueStats {
    fn since(&self, earlier: &Self) -> Self {
        Self {
            arrived: self.arrived.wrapping_sub(earlier.arrived),
            presented: self.presented.wrapping_sub(earlier.presented),
            forwarded: self.forwarded.wrapping_sub(earlier.forwarded),
            bits_forwarded: self.bits_forwarded.wrapping_sub(earlier.bits_forwarded),
            ecn_marked: self.ecn_marked.wrapping_sub(earlier.ecn_marked),
            ecn_dropped: self.ecn_dropped.wrapping_sub(earlier.ecn_dropped),
            non_ecn_dropped: self.non_ecn_dropped.wrapping_sub(earlier.non_ecn_dropped),
            delay: self.delay.since(&earlier.delay),
        }
    }

    fn add(&mut self, later: &Self) {
        self.arrived += later.arrived;
        self.presented += later.presented;
        self.forwarded += later.forwarded;
        self.bits_forwarded = self.bits_forwarded.wrapping_add(later.bits_forwarded);
        self.ecn_marked += later.ecn_marked;
        self.ecn_dropped += later.ecn_dropped;
        self.non_ecn_dropped += later.non_ecn_dropped;
        self.delay.add(&later.delay);
    }

    /// The packets that it dropped, at its tail or by its AQM.
    pub fn dropped(&self) -> u64 {
        self.arrived - self.presented + self.ecn_dropped + self.non_ecn_dropped
    }
}
