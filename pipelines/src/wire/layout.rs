//! Where each header keeps its fields, and the numbers that name protocols.
//!
//! A field's constant is its offset from the start of its own header. `LEN` is the length of the
//! header's fixed part.

/// The `N` bytes at `offset`, if they are all there.
#[inline(always)]
pub(crate) fn array<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

#[inline(always)]
pub(crate) fn be16(bytes: &[u8], offset: usize) -> Option<u16> {
    array(bytes, offset).map(u16::from_be_bytes)
}

#[inline(always)]
pub(crate) fn be32(bytes: &[u8], offset: usize) -> Option<u32> {
    array(bytes, offset).map(u32::from_be_bytes)
}

/// Returns `None` if the field is not all there.
#[inline(always)]
pub(crate) fn set_be16(bytes: &mut [u8], offset: usize, value: u16) -> Option<()> {
    *bytes.get_mut(offset..)?.first_chunk_mut()? = value.to_be_bytes();
    Some(())
}

pub(crate) fn set_be32(bytes: &mut [u8], offset: usize, value: u32) -> Option<()> {
    *bytes.get_mut(offset..)?.first_chunk_mut()? = value.to_be_bytes();
    Some(())
}

pub(crate) mod ethernet {
    pub(crate) const DESTINATION: usize = 0;
    pub(crate) const SOURCE: usize = 6;
    /// Any VLAN tags start here, and push the EtherType back.
    pub(crate) const ETHERTYPE: usize = 12;
    pub(crate) const LEN: usize = 14;
}

pub(crate) mod ethertype {
    pub(crate) const IPV4: u16 = 0x0800;
    pub(crate) const IPV6: u16 = 0x86dd;
    pub(crate) const PPPOE_SESSION: u16 = 0x8864;
    pub(crate) const MPLS_UNICAST: u16 = 0x8847;
    pub(crate) const MPLS_MULTICAST: u16 = 0x8848;
    /// Ethernet inside GRE.
    pub(crate) const TRANSPARENT_BRIDGING: u16 = 0x6558;
    /// PPP inside PPTP's GRE (RFC 2637).
    pub(crate) const PPP: u16 = 0x880b;
    /// Ethernet inside MikroTik's EoIP.
    pub(crate) const EOIP: u16 = 0x6400;
    pub(crate) const DOT1Q: u16 = 0x8100;
    /// 802.1Q, 802.1ad, and the type that was used for an outer tag before 802.1ad.
    pub(crate) const VLAN_TAGS: [u16; 3] = [DOT1Q, 0x88a8, 0x9100];
}

/// IEEE 802.1Q.
pub(crate) mod vlan {
    pub(crate) const TPID: usize = 0;
    /// The tag control information, which holds the priority and the ID.
    pub(crate) const TCI: usize = 2;
    pub(crate) const LEN: usize = 4;
    pub(crate) const PRIORITY_SHIFT: u32 = 13;
    pub(crate) const ID_MASK: u16 = 0x0fff;
}

/// RFC 2516 §4. PPP's protocol field follows it.
pub(crate) mod pppoe {
    pub(crate) const VERSION_AND_TYPE: usize = 0;
    pub(crate) const CODE: usize = 1;
    pub(crate) const LENGTH: usize = 4;
    pub(crate) const LEN: usize = 6;
    pub(crate) const VERSION_1_TYPE_1: u8 = 0x11;
    pub(crate) const CODE_SESSION_DATA: u8 = 0;
}

/// RFC 1661 §2 and RFC 1662 §3.1.
pub(crate) mod ppp {
    /// They may stand before the protocol, but not in PPPoE.
    pub(crate) const ADDRESS_AND_CONTROL: [u8; 2] = [0xff, 0x03];
    /// The low bytes of the protocol numbers. The high byte is zero, and may be left out.
    pub(crate) const IPV4: u8 = 0x21;
    pub(crate) const IPV6: u8 = 0x57;
}

/// RFC 3032 §2.1.
pub(crate) mod mpls {
    pub(crate) const LEN: usize = 4;
    pub(crate) const BOTTOM_OF_STACK: u32 = 0x100;
    /// RFC 7510.
    pub(crate) const UDP_PORT: u16 = 6635;
    /// A pseudowire may have a control word, which starts with four zero bits (RFC 4385).
    pub(crate) const CONTROL_WORD_LEN: usize = 4;
}

/// RFC 791.
pub(crate) mod ipv4 {
    pub(crate) const VERSION_AND_IHL: usize = 0;
    pub(crate) const TOS: usize = 1;
    pub(crate) const TOTAL_LENGTH: usize = 2;
    pub(crate) const IDENTIFICATION: usize = 4;
    pub(crate) const FLAGS_AND_OFFSET: usize = 6;
    pub(crate) const TTL: usize = 8;
    pub(crate) const PROTOCOL: usize = 9;
    pub(crate) const CHECKSUM: usize = 10;
    pub(crate) const SOURCE: usize = 12;
    pub(crate) const DESTINATION: usize = 16;
    pub(crate) const LEN: usize = 20;
    pub(crate) const MAX_LEN: usize = 60;
    /// The first byte of a header without options.
    pub(crate) const WITHOUT_OPTIONS: u8 = 0x45;
    pub(crate) const MORE_FRAGMENTS: u16 = 0x2000;
    pub(crate) const OFFSET_MASK: u16 = 0x1fff;
}

/// RFC 8200 §3.
pub(crate) mod ipv6 {
    pub(crate) const PAYLOAD_LENGTH: usize = 4;
    pub(crate) const NEXT_HEADER: usize = 6;
    pub(crate) const HOP_LIMIT: usize = 7;
    pub(crate) const SOURCE: usize = 8;
    pub(crate) const DESTINATION: usize = 24;
    pub(crate) const LEN: usize = 40;
    /// Where the traffic class lies in the header's first 16 bits.
    pub(crate) const TRAFFIC_CLASS_SHIFT: u32 = 4;
    pub(crate) const TRAFFIC_CLASS_MASK: u16 = 0x0ff0;
    /// The fragment header (§4.5), and the parts of its second 16 bits.
    pub(crate) const FRAGMENT_LEN: usize = 8;
    pub(crate) const OFFSET_MASK: u16 = 0xfff8;
    pub(crate) const MORE_FRAGMENTS: u16 = 1;
    /// A hop-by-hop header that holds just a jumbo payload option (RFC 2675), after its first byte.
    pub(crate) const JUMBO_START: [u8; 3] = [0, 0xc2, 4];
    pub(crate) const JUMBO_LEN: usize = 8;
}

/// IANA's protocol numbers.
pub(crate) mod protocol {
    pub(crate) const HOP_BY_HOP: u8 = 0;
    pub(crate) const ICMP: u8 = 1;
    pub(crate) const IPV4: u8 = 4;
    pub(crate) const TCP: u8 = 6;
    pub(crate) const UDP: u8 = 17;
    pub(crate) const DCCP: u8 = 33;
    pub(crate) const IPV6: u8 = 41;
    pub(crate) const ROUTING: u8 = 43;
    pub(crate) const FRAGMENT: u8 = 44;
    pub(crate) const GRE: u8 = 47;
    pub(crate) const ESP: u8 = 50;
    pub(crate) const AUTHENTICATION: u8 = 51;
    pub(crate) const ICMPV6: u8 = 58;
    pub(crate) const DESTINATION_OPTIONS: u8 = 60;
    pub(crate) const L2TP: u8 = 115;
    pub(crate) const SCTP: u8 = 132;
    pub(crate) const UDP_LITE: u8 = 136;
    pub(crate) const MPLS: u8 = 137;
    /// As SRv6 carries it (RFC 8986 §10.1).
    pub(crate) const ETHERNET: u8 = 143;
}

/// RFC 768. TCP, DCCP, SCTP and UDP-Lite have their ports in the same places.
pub(crate) mod udp {
    pub(crate) const SOURCE_PORT: usize = 0;
    pub(crate) const DESTINATION_PORT: usize = 2;
    pub(crate) const LENGTH: usize = 4;
    pub(crate) const CHECKSUM: usize = 6;
    pub(crate) const LEN: usize = 8;
    /// The length of both ports.
    pub(crate) const PORTS_LEN: usize = 4;
}

/// RFC 9293 §3.1.
pub(crate) mod tcp {
    pub(crate) const SEQUENCE: usize = 4;
    pub(crate) const ACKNOWLEDGEMENT: usize = 8;
    /// The header's length in words is in the high four bits.
    pub(crate) const DATA_OFFSET: usize = 12;
    pub(crate) const FLAGS: usize = 13;
    pub(crate) const CHECKSUM: usize = 16;
    pub(crate) const LEN: usize = 20;
    /// It is in the byte of the data offset (RFC 9768).
    pub(crate) const AE: u8 = 0x01;
    pub(crate) const FIN: u8 = 0x01;
    pub(crate) const SYN: u8 = 0x02;
    pub(crate) const RST: u8 = 0x04;
    pub(crate) const PSH: u8 = 0x08;
    pub(crate) const ACK: u8 = 0x10;
    pub(crate) const ECE: u8 = 0x40;
    pub(crate) const CWR: u8 = 0x80;
}

/// RFC 2784 and RFC 2890.
pub(crate) mod gre {
    pub(crate) const FLAGS: usize = 0;
    pub(crate) const PROTOCOL_TYPE: usize = 2;
    pub(crate) const CHECKSUM: usize = 4;
    pub(crate) const LEN: usize = 4;
    /// Each of these three adds a word to the header.
    pub(crate) const HAS_CHECKSUM: u16 = 0x8000;
    pub(crate) const HAS_KEY: u16 = 0x2000;
    pub(crate) const HAS_SEQUENCE: u16 = 0x1000;
    pub(crate) const HAS_ROUTING: u16 = 0x4000;
    pub(crate) const VERSION_MASK: u16 = 0x0007;
    /// In version 1, this adds a word too (RFC 2637 §4.1).
    pub(crate) const HAS_ACKNOWLEDGMENT: u16 = 0x0080;
}

/// RFC 7348 §5.
pub(crate) mod vxlan {
    pub(crate) const UDP_PORT: u16 = 4789;
    /// Linux's default, from before IANA gave the other.
    pub(crate) const LINUX_UDP_PORT: u16 = 8472;
    pub(crate) const FLAGS: usize = 0;
    pub(crate) const LEN: usize = 8;
    /// The I flag, which says that the network identifier is valid.
    pub(crate) const HAS_VNI: u8 = 0x08;
}

/// 3GPP TS 29.281 §5.
pub(crate) mod gtp_u {
    pub(crate) const UDP_PORT: u16 = 2152;
    pub(crate) const FLAGS: usize = 0;
    pub(crate) const MESSAGE_TYPE: usize = 1;
    pub(crate) const LEN: usize = 8;
    /// The high four bits of the flags: version 1, and GTP rather than GTP'.
    pub(crate) const VERSION_1: u8 = 0x3;
    pub(crate) const HAS_EXTENSIONS: u8 = 0x04;
    /// Any of these flags brings a word of optional fields.
    pub(crate) const HAS_OPTIONAL_WORD: u8 = 0x07;
    /// The type of a message that carries a user's packet.
    pub(crate) const G_PDU: u8 = 0xff;
}

/// RFC 8926 §3.4.
pub(crate) mod geneve {
    pub(crate) const UDP_PORT: u16 = 6081;
    /// Two bits of version, which is zero, and the options' length in words.
    pub(crate) const VERSION_AND_LENGTH: usize = 0;
    pub(crate) const FLAGS: usize = 1;
    pub(crate) const PROTOCOL_TYPE: usize = 2;
    pub(crate) const LEN: usize = 8;
    pub(crate) const LENGTH_MASK: u8 = 0x3f;
    pub(crate) const IS_CONTROL: u8 = 0x80;
}

/// Version 2 is RFC 2661 §3.1, and version 3 is RFC 3931 §4.1.
pub(crate) mod l2tp {
    pub(crate) const UDP_PORT: u16 = 1701;
    pub(crate) const FLAGS: usize = 0;
    pub(crate) const IS_CONTROL: u16 = 0x8000;
    pub(crate) const HAS_LENGTH: u16 = 0x4000;
    pub(crate) const HAS_SEQUENCE: u16 = 0x0800;
    pub(crate) const HAS_OFFSET: u16 = 0x0200;
    pub(crate) const VERSION_MASK: u16 = 0x000f;
    /// The flags, the tunnel's ID and the session's.
    pub(crate) const V2_LEN: usize = 6;
    /// Over UDP, so much comes before version 3's session ID.
    pub(crate) const V3_UDP_PREFIX: usize = 4;
    /// The session ID, and then perhaps a cookie of 4 or 8 bytes and a sublayer of 4.
    pub(crate) const V3_LENS: [usize; 4] = [4, 8, 12, 16];
}
