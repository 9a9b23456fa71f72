//! Indexes, each with a type of its own so that one cannot be passed for another.
//!
//! The public API takes plain numbers, which are checked and converted on the way in.

/// A port, by its place in the config. There are at most 64.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct PortId(pub(crate) u8);

impl PortId {
    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        usize::from(self.0)
    }

    /// The other end of its wire: ports 0 and 1 are a pair, then 2 and 3, and so on.
    #[inline(always)]
    pub(crate) fn wire_peer(self) -> Self {
        Self(self.0 ^ 1)
    }
}

/// A set of ports, with a bit for each.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) struct PortSet(u64);

impl PortSet {
    pub(crate) const CAPACITY: usize = u64::BITS as usize;
    pub(crate) const EMPTY: Self = Self(0);

    pub(crate) fn of(port: PortId) -> Self {
        Self(1 << port.0)
    }

    /// The first `count` ports, where `count` is from 1 to 64.
    #[inline(always)]
    pub(crate) fn first(count: usize) -> Self {
        Self(u64::MAX >> (64 - count))
    }

    #[inline(always)]
    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub(crate) fn contains(self, port: usize) -> bool {
        port < 64 && self.0 & (1 << port) != 0
    }

    #[inline(always)]
    pub(crate) fn insert(&mut self, port: PortId) {
        self.0 |= 1 << port.0;
    }

    #[inline(always)]
    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline(always)]
    pub(crate) fn without(self, port: PortId) -> Self {
        Self(self.0 & !(1 << port.0))
    }

    /// The port with the highest index.
    #[inline(always)]
    pub(crate) fn last(self) -> Option<PortId> {
        self.0.checked_ilog2().map(|index| PortId(index as u8))
    }

    /// Removes the port with the lowest index, and returns it.
    #[inline(always)]
    pub(crate) fn pop_first(&mut self) -> Option<PortId> {
        if self.is_empty() {
            return None;
        }
        let port = PortId(self.0.trailing_zeros() as u8);
        *self = self.without(port);
        Some(port)
    }
}

/// A subscriber's place in the subscriber table, from 1 on. It stays the same across reloads.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slot(pub(crate) u32);

impl Slot {
    /// Stands for the traffic that belongs to no subscriber.
    pub(crate) const UNLISTED: Self = Self(0);

    /// The number by which the public API knows the subscriber, or `None` for unlisted traffic.
    pub(crate) fn number(self) -> Option<usize> {
        (self != Self::UNLISTED).then_some(self.0 as usize)
    }
}

/// One of the workers that queue for a port, by its place among them.
///
/// A *shard* is the part of the port's queues that one such worker has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ShardId(pub(crate) u32);

impl ShardId {
    /// The port's owner, which has the port's own queue.
    pub(crate) const OWNER: Self = Self(0);

    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// A class other than the default, by its place among those of its port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ClassId(pub(crate) u8);

impl ClassId {
    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A leaf, by its place among those of one shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LeafId(pub(crate) u32);

impl LeafId {
    /// The port's own queue, which takes the traffic of no subscriber.
    pub(crate) const UNLISTED: Self = Self(0);

    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}
