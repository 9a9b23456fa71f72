//! A DualQ's two queues, and the ECN codepoints (RFC 3168 §5) that choose between them.

/// One of a DualQ's two queues.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Class {
    /// The low-latency queue.
    L = 0,
    /// The Classic queue.
    C = 1,
}

impl Class {
    /// Both queues.
    pub const ALL: [Self; 2] = [Self::L, Self::C];

    /// `l` or `c`, as in configs and statistics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::L => "l",
            Self::C => "c",
        }
    }

    #[inline(always)]
    pub(crate) fn other(self) -> Self {
        match self {
            Self::L => Self::C,
            Self::C => Self::L,
        }
    }
}

/// An ECN codepoint.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Ecn {
    /// Not ECN-capable. Frames that are not IP count as this.
    #[default]
    NotEct = 0,
    /// ECN-capable, with a Scalable congestion control: the L4S identifier.
    Ect1 = 1,
    /// ECN-capable, with a Classic congestion control.
    Ect0 = 2,
    /// Congestion Experienced.
    Ce = 3,
}

impl Ecn {
    /// Every codepoint, in the order of its bits.
    pub const ALL: [Self; 4] = [Self::NotEct, Self::Ect1, Self::Ect0, Self::Ce];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::NotEct => "not-ect",
            Self::Ect1 => "ect1",
            Self::Ect0 => "ect0",
            Self::Ce => "ce",
        }
    }

    /// From the two lowest bits of a traffic class.
    #[inline(always)]
    pub const fn from_bits(bits: u8) -> Self {
        match bits & 3 {
            0 => Self::NotEct,
            1 => Self::Ect1,
            2 => Self::Ect0,
            _ => Self::Ce,
        }
    }
}
