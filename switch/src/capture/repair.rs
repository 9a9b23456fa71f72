//! Makes the frame that was on the wire of one that a capturing tool has mislabelled, cut or wrapped.

use super::Captured;
use super::link::{ETHERNET_HEADER, IPV4, IPV6, be16};

const VLAN_TAGS: [u16; 2] = [0x8100, 0x88a8];
const ETHERTYPE: usize = 12;
const TCP: u8 = 6;
const UDP: u8 = 17;
const GRE: u8 = 47;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Repair {
    WiFi,
    StrayTag,
    Mirrored,
    LostLength,
}

impl Repair {
    /// It follows a number of packets.
    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::WiFi => {
                "were 802.11 frames in a file that declares Ethernet, as Windows writes it, and were read as such"
            }
            Self::StrayTag => {
                "had half a VLAN tag before their IP header, as some versions of libpcap write it, which was removed"
            }
            Self::Mirrored => {
                "had been mirrored by ERSPAN or TZSP, and were replayed without those headers"
            }
            Self::LostLength => {
                "were cut short in a file that has lost their length, so they count at that of their IP header"
            }
        }
    }
}

/// Tells `on_repair` of each that it makes. A mirror is a tunnel, and so is opened only if it `looks_inside` those.
pub(super) fn repair(frame: &mut Captured, looks_inside: bool, mut on_repair: impl FnMut(Repair)) {
    let bytes = &mut frame.bytes;
    if let Some((header, len)) = header_for_wifi(bytes) {
        bytes.splice(..len, header);
        on_repair(Repair::WiFi);
    }
    if has_stray_tag(bytes) == Some(true) {
        bytes.drain(ETHERTYPE..ETHERTYPE + 4);
        on_repair(Repair::StrayTag);
    }
    if looks_inside && let Some(start) = mirrored_frame(bytes) {
        bytes.drain(..start);
        on_repair(Repair::Mirrored);
    }
    if frame.missing == 0
        && let Some(ip) = IpHeader::of(bytes).filter(|ip| ip.end > bytes.len() && ip.is_sound)
    {
        frame.missing = (ip.end - bytes.len()) as u32;
        on_repair(Repair::LostLength);
    }
}

/// Whether a packet of this `ethertype` can start with this byte.
fn can_start(ethertype: u16, first: u8) -> bool {
    matches!((ethertype, first), (IPV4, 0x45..=0x4f) | (IPV6, 0x60..=0x6f))
}

/// The Ethernet addresses for an 802.11 data frame that holds IP, and the length of what they replace.
fn header_for_wifi(bytes: &[u8]) -> Option<(Vec<u8>, usize)> {
    const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];
    let [kind, flags] = *bytes.first_chunk()?;
    if kind & 0x0f != 0x08 || can_start(be16(bytes, ETHERTYPE)?, *bytes.get(ETHERNET_HEADER)?) {
        return None;
    }
    // By its flags To DS and From DS, where it has its destination and its source, and where its addresses end.
    let (destination, source, mut len) =
        [(4, 10, 24), (16, 10, 24), (4, 16, 24), (16, 24, 30)][usize::from(flags & 3)];
    let [has_qos, has_ht_control] = [kind, flags].map(|byte| byte & 0x80 != 0);
    if has_qos {
        len += if has_ht_control { 6 } else { 2 };
    }
    let packet = bytes.get(len..)?.strip_prefix(&SNAP)?;
    let addresses = [&bytes[destination..destination + 6], &bytes[source..source + 6]].concat();
    can_start(be16(packet, 0)?, *packet.get(2)?).then_some((addresses, len + SNAP.len()))
}

/// Whether its EtherType is followed by a tag's control information, and then comes again.
fn has_stray_tag(bytes: &[u8]) -> Option<bool> {
    let ethertype = be16(bytes, ETHERTYPE)?;
    let [first, _, high, low, later] = *bytes.get(ETHERNET_HEADER..)?.first_chunk()?;
    Some(
        !can_start(ethertype, first)
            && u16::from_be_bytes([high, low]) == ethertype
            && can_start(ethertype, later),
    )
}

/// Its offsets are in the frame.
struct IpHeader {
    protocol: u8,
    payload: usize,
    end: usize,
    is_fragment: bool,
    /// Whether it has a right checksum, or for IPv6 a usual protocol.
    is_sound: bool,
}

impl IpHeader {
    fn of(frame: &[u8]) -> Option<Self> {
        let mut type_at = ETHERTYPE;
        while VLAN_TAGS.contains(&be16(frame, type_at)?) {
            type_at += 4;
        }
        let (ethertype, start) = (be16(frame, type_at)?, type_at + 2);
        let first = *frame.get(start).filter(|&&first| can_start(ethertype, first))?;
        if ethertype == IPV6 {
            let (protocol, payload) = (*frame.get(start + 6)?, start + 40);
            let end = payload + usize::from(be16(frame, start + 4)?);
            let is_sound = payload <= frame.len() && [TCP, UDP].contains(&protocol);
            return Some(Self { protocol, payload, end, is_fragment: false, is_sound });
        }
        let payload = start + 4 * usize::from(first & 0x0f);
        let header = frame.get(start..payload)?;
        let sum: u32 = header.chunks(2).filter_map(|word| be16(word, 0)).map(u32::from).sum();
        Some(Self {
            protocol: header[9],
            payload,
            end: start + usize::from(be16(header, 2)?),
            is_fragment: be16(header, 6)? & 0x3fff != 0,
            is_sound: sum.is_multiple_of(0xffff),
        })
    }
}

/// Where the frame starts that ERSPAN or TZSP carries.
fn mirrored_frame(frame: &[u8]) -> Option<usize> {
    const TZSP_PORT: u16 = 37_008;
    const UDP_HEADER: usize = 8;
    let ip = IpHeader::of(frame).filter(|ip| !ip.is_fragment)?;
    let payload = frame.get(ip.payload..)?;
    let headers = match ip.protocol {
        GRE => erspan_len(payload)?,
        UDP if be16(payload, 2)? == TZSP_PORT => UDP_HEADER + tzsp_len(payload.get(UDP_HEADER..)?)?,
        _ => return None,
    };
    Some(ip.payload + headers).filter(|start| start + ETHERNET_HEADER <= frame.len())
}

/// With its GRE header.
fn erspan_len(gre: &[u8]) -> Option<usize> {
    const TYPE_1_OR_2: u16 = 0x88be;
    const TYPE_3: u16 = 0x22eb;
    const HAS_SEQUENCE: u16 = 0x1000;
    /// A checksum, a key and a sequence number.
    const OPTIONAL_WORDS: u16 = 0xb000;
    let flags = be16(gre, 0)?;
    let len = 4 + 4 * (flags & OPTIONAL_WORDS).count_ones() as usize;
    match be16(gre, 2)? {
        TYPE_1_OR_2 if flags & HAS_SEQUENCE == 0 => Some(len),
        TYPE_1_OR_2 => Some(len + 8),
        // Its last bit tells of a further header.
        TYPE_3 => Some(len + 12 + 8 * usize::from(gre.get(len + 11)? & 1)),
        _ => None,
    }
}

fn tzsp_len(tzsp: &[u8]) -> Option<usize> {
    const PADDING: u8 = 0;
    const END: u8 = 1;
    // Version 1, a packet that was received or sent, and Ethernet.
    let [1, 0 | 1, 0, 1] = *tzsp.first_chunk()? else { return None };
    let mut len = 4;
    loop {
        len += match *tzsp.get(len)? {
            END => return Some(len + 1),
            PADDING => 1,
            _ => 2 + usize::from(*tzsp.get(len + 1)?),
        };
    }
}
