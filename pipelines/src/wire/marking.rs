//! The ECN field (RFC 3168 §5), and the one change that an AQM may make to it.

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

/// Turns ECT into CE in the IP header at the start of `ip`. Returns whether that changed anything.
#[inline]
pub(crate) fn mark(ip: &mut [u8]) -> bool {
    let Some(header) = ip.first_chunk_mut() else { return false };
    let class = traffic_class(header);
    let markable = matches!(Ecn::from_bits(class), Ecn::Ect0 | Ecn::Ect1);
    if markable {
        set_traffic_class(header, class | Ecn::Ce as u8);
    }
    markable
}

/// The start of an IP header: as far as the end of IPv4's checksum.
pub(crate) type IpStart = [u8; 12];

#[inline(always)]
pub(crate) fn traffic_class(header: &IpStart) -> u8 {
    let word = u16::from_be_bytes([header[0], header[1]]);
    if word >> 12 == 4 { word as u8 } else { (word >> 4) as u8 }
}

/// The IPv4 checksum is updated, not recomputed, so a wrong one stays wrong.
#[inline(always)]
pub(crate) fn set_traffic_class(header: &mut IpStart, class: u8) {
    let old = u16::from_be_bytes([header[0], header[1]]);
    if old >> 12 != 4 {
        let new = old & 0xf00f | u16::from(class) << 4;
        [header[0], header[1]] = new.to_be_bytes();
        return;
    }
    // RFC 1624, equation 3: HC' = ~(~HC + ~m + m').
    let new = old & 0xff00 | u16::from(class);
    let checksum = u16::from_be_bytes([header[10], header[11]]);
    let sum = u32::from(!checksum) + u32::from(!old) + u32::from(new);
    let sum = (sum & 0xffff) + (sum >> 16);
    header[1] = class;
    [header[10], header[11]] = (!((sum + (sum >> 16)) as u16)).to_be_bytes();
}
