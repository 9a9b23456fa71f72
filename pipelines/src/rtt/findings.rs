//! What one worker has found of TCP since it was last asked.

use crate::base::{Class, Nanos, PortSet};

/// A round trip or a retransmission.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct TcpFinding {
    /// The port that received the answer to a timed segment, or the retransmission.
    pub port: usize,
    /// The slot of the connection's subscriber.
    pub subscriber: Option<usize>,
    /// The queue that the timed segment left by, or else the last timed segment of the same sender.
    pub queue: Class,
    /// What was found.
    pub event: TcpEvent,
}

impl TcpFinding {
    /// From its fields.
    pub fn new(port: usize, subscriber: Option<usize>, queue: Class, event: TcpEvent) -> Self {
        Self { port, subscriber, queue, event }
    }
}

/// What a [`TcpFinding`] is of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum TcpEvent {
    /// From the port out to a host and back.
    RoundTrip {
        /// To about a microsecond.
        time: Nanos,
        /// Tells that host from others.
        host: u64,
        /// Whether the host had no cause to delay its answer: it is a handshake's, or more data was under way.
        is_prompt: bool,
    },
    /// A segment whose data has been sent before.
    Retransmission,
}

/// The segments that one port has received, among those with data, a SYN or a FIN.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct SegmentCounts {
    /// Those of the connections that are followed.
    pub followed: u64,
    /// The others, for which the table had no room.
    pub unfollowed: u64,
    /// By [`Class`], the retransmissions among the first.
    pub retransmitted: [u64; 2],
}

impl SegmentCounts {
    /// Adds the counts of `other`.
    pub fn add(&mut self, other: &Self) {
        self.followed += other.followed;
        self.unfollowed += other.unfollowed;
        self.retransmitted[0] += other.retransmitted[0];
        self.retransmitted[1] += other.retransmitted[1];
    }
}

/// It is exchanged for a worker's by [`DataPlane::take_tcp_findings`](crate::DataPlane::take_tcp_findings).
#[derive(Debug)]
pub struct TcpFindings {
    /// It never grows beyond its capacity.
    list: Vec<TcpFinding>,
    /// Those of them that are round trips.
    round_trips: usize,
    pub(super) ports: Box<[SegmentCounts; PortSet::CAPACITY]>,
}

impl Default for TcpFindings {
    fn default() -> Self {
        let filler = TcpFinding::new(usize::MAX, None, Class::C, TcpEvent::Retransmission);
        // Its pages are mapped now, and not when a worker first writes to them.
        let mut list = vec![filler; 2 * Self::MAX_OF_EACH_KIND];
        list.clear();
        Self {
            list,
            round_trips: 0,
            ports: Box::new([SegmentCounts::default(); PortSet::CAPACITY]),
        }
    }
}

impl TcpFindings {
    /// It lists so many round trips, and so many retransmissions. The ports' counts have all of the latter.
    pub const MAX_OF_EACH_KIND: usize = 16_384;

    /// In the order in which they were found.
    pub fn list(&self) -> &[TcpFinding] {
        &self.list
    }

    /// Those of `port`.
    pub fn counts(&self, port: usize) -> SegmentCounts {
        self.ports.get(port).copied().unwrap_or_default()
    }

    pub(super) fn round_trips(&self) -> usize {
        self.round_trips
    }

    pub(super) fn push(&mut self, finding: TcpFinding) {
        let is_round_trip = finding.event != TcpEvent::Retransmission;
        let of_kind =
            if is_round_trip { self.round_trips } else { self.list.len() - self.round_trips };
        if of_kind < Self::MAX_OF_EACH_KIND {
            self.list.push(finding);
            self.round_trips += usize::from(is_round_trip);
        }
    }

    pub(super) fn clear(&mut self) {
        self.list.clear();
        self.round_trips = 0;
        self.ports.fill(SegmentCounts::default());
    }
}
