//! The reasons for which a packet is dropped. Every drop is counted under one of them.

/// Why a packet was dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DropReason {
    /// The AQM dropped it, as a congestion signal.
    Aqm,
    /// The queue's buffer was full.
    BufferFull,
    /// It was too long for the port.
    Oversize,
    /// The driver refused it for good.
    TxError,
    /// It was still queued when the data plane stopped.
    Shutdown,
    /// A rule dropped it.
    Rule,
    /// It had nowhere to go: a bridge knows its destination to be on the port that it came from,
    /// it is meant for one link only, or its port is on no wire.
    Filtered,
    /// It was too short for a bridge to read its addresses.
    Runt,
    /// There was no buffer for a copy, or no room in one for a tag.
    NoBuffer,
    /// The ring to the worker that owns its egress port was full.
    RingFull,
    /// Its port had no link or was being restarted, and the driver did not take it or the port is in a LAG.
    LinkDown,
    /// The emulated link lost it at random.
    LinkLoss,
    /// The emulated link lost it in a burst.
    LinkBurstLoss,
    /// The emulated link's delay line was at netem's `limit`.
    LinkLimit,
    /// A meter gave it a colour whose action is to drop.
    Meter,
    /// A [`Stage`](crate::Stage) dropped it.
    Stage,
    /// It came on a trunk without the tag of any of its ports.
    UnknownVlan,
    /// Its subscriber is suspended.
    Suspended,
    /// It is of no subscriber, and such traffic is [dropped](crate::UnlistedPolicy::Drop).
    Unlisted,
}

impl DropReason {
    /// Every reason.
    pub const ALL: &[Self] = &[
        Self::Aqm,
        Self::BufferFull,
        Self::Oversize,
        Self::TxError,
        Self::Shutdown,
        Self::Rule,
        Self::Filtered,
        Self::Runt,
        Self::NoBuffer,
        Self::RingFull,
        Self::LinkDown,
        Self::LinkLoss,
        Self::LinkBurstLoss,
        Self::LinkLimit,
        Self::Meter,
        Self::Stage,
        Self::UnknownVlan,
        Self::Suspended,
        Self::Unlisted,
    ];

    /// The reason's name in statistics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Aqm => "aqm",
            Self::BufferFull => "buffer_full",
            Self::Oversize => "oversize",
            Self::TxError => "tx_error",
            Self::Shutdown => "shutdown",
            Self::Rule => "rule",
            Self::Filtered => "filtered",
            Self::Runt => "runt",
            Self::NoBuffer => "no_buffer",
            Self::RingFull => "ring_full",
            Self::LinkDown => "link_down",
            Self::LinkLoss => "link_loss",
            Self::LinkBurstLoss => "link_burst_loss",
            Self::LinkLimit => "link_limit",
            Self::Meter => "meter",
            Self::Stage => "stage",
            Self::UnknownVlan => "unknown_vlan",
            Self::Suspended => "suspended",
            Self::Unlisted => "unlisted",
        }
    }
}
