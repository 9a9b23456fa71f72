//! The work that a host's stack leaves to a NIC: checksums, and segmentation of TCP and UDP.
//!
//! A virtual interface has no NIC, so its frames arrive with that work undone. They must become
//! the packets of a real wire before a queue counts, times and marks them.

use super::flow::innermost;
use super::ip::{Family, Ip, TCP, UDP};
use super::link::{Link, PPPOE};
use super::{be16, be32};

const GRE: u8 = 47;
const TCP_CHECKSUM: usize = 16;
const UDP_CHECKSUM: usize = 6;
const FIN: u8 = 0x01;
const PSH: u8 = 0x08;
const CWR: u8 = 0x80;

/// What is still to be done to a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Offload {
    /// The offsets of the transport header and, within it, of an unfinished checksum.
    checksum: Option<(usize, usize)>,
    /// The protocol, and the payload of each packet but the last.
    segments: Option<(u8, usize)>,
    /// The sender means CWR as in RFC 3168: once. Otherwise it is a bit of AccECN's counter.
    has_one_cwr: bool,
}

/// An IP header's place in a frame.
#[derive(Clone, Copy)]
struct Layer {
    at: usize,
    family: Family,
    /// Where what it carries starts.
    payload: usize,
    protocol: u8,
}

impl Layer {
    /// `ip` lies in `frame`. A fragment is no layer, since its checksum covers other frames too.
    fn of(frame: &[u8], ip: Ip<'_>) -> Option<Self> {
        let payload =
            Some(ip.payload()).filter(|own| own.fragment.is_none() && !own.bytes.is_empty())?;
        let offset = |part: &[u8]| part.as_ptr().addr() - frame.as_ptr().addr();
        let (at, family, protocol) = (offset(ip.bytes), ip.family, payload.protocol);
        Some(Self { at, family, payload: offset(payload.bytes), protocol })
    }

    /// The header that ends at `transport`, inside a tunnel of any kind.
    fn before(frame: &[u8], transport: usize) -> Option<Self> {
        (20..=60).step_by(4).find_map(|len| {
            let ip = Ip::guess(frame.get(transport.checked_sub(len)?..)?)?;
            Self::of(frame, ip)
                .filter(|own| own.payload == transport && ip.total_len() == ip.bytes.len())
        })
    }

    /// The sum of the pseudo-header of a transport packet of `len` bytes.
    fn pseudo_header(self, frame: &[u8], len: usize) -> Option<u16> {
        let addresses = if self.family == Family::V4 { 12..20 } else { 8..40 };
        Some(sum(u64::from(self.protocol) + len as u64, frame.get(self.at..)?.get(addresses)?))
    }

    /// Makes it the header of segment number `index`, which ends where `packet` does.
    fn fit(self, packet: &mut [u8], index: usize) -> Option<()> {
        let ip = packet.get_mut(self.at..)?;
        let len = u16::try_from(ip.len()).ok()?;
        if self.family == Family::V6 {
            return put(ip, 4, len.checked_sub(40)?);
        }
        put(ip, 2, len)?;
        put(ip, 4, be16(ip, 4)?.wrapping_add(index as u16))?;
        put(ip, 10, 0)?;
        put(ip, 10, !sum(0, ip.get(..self.payload - self.at)?))
    }

    /// The same for the UDP or GRE header of a tunnel. A checksum that is absent stays so.
    fn fit_tunnel(self, packet: &mut [u8]) -> Option<()> {
        let len = packet.len().checked_sub(self.payload)?;
        let pseudo_header = self.pseudo_header(packet, len)?;
        let tunnel = &mut packet[self.payload..];
        match self.protocol {
            UDP if be16(tunnel, UDP_CHECKSUM)? == 0 => put(tunnel, 4, len as u16),
            UDP => put(tunnel, 4, len as u16).and(seal(tunnel, UDP_CHECKSUM, pseudo_header)),
            GRE if tunnel.first()? & 0x80 != 0 => seal(tunnel, 4, 0),
            _ => Some(()),
        }
    }
}

impl Offload {
    /// From the `virtio_net_hdr` that a packet socket or a tap gives with a frame, in this machine's
    /// byte order.
    pub fn from_virtio(header: [u8; 10]) -> Self {
        const NEEDS_CHECKSUM: u8 = 1;
        const ECN: u8 = 0x80;
        let word = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
        let protocol = match header[1] & !ECN {
            1 | 4 => Some(TCP),
            5 => Some(UDP),
            _ => None,
        };
        Self {
            checksum: (header[0] & NEEDS_CHECKSUM != 0).then(|| (word(6), word(8))),
            segments: protocol.map(|protocol| (protocol, word(4))),
            has_one_cwr: header[1] & ECN != 0,
        }
    }

    /// Writes the packet number `index` of those that `frame` stands for, and returns its length.
    /// Returns `None` if there are no more, if `out` is too short, or if the frame is not as described.
    pub fn write_packet(&self, frame: &[u8], index: usize, out: &mut [u8]) -> Option<usize> {
        if let Some((protocol, size)) = self.segments {
            return self.write_segment(frame, protocol, size, index, out);
        }
        let packet = out.get_mut(..frame.len()).filter(|_| index == 0)?;
        packet.copy_from_slice(frame);
        // SCTP's checksum, at another offset, is a CRC.
        if let Some((start, field @ (TCP_CHECKSUM | UDP_CHECKSUM))) = self.checksum {
            let transport = packet.get_mut(start..)?;
            seal(transport, field, be16(transport, field)?)?;
        }
        Some(frame.len())
    }

    fn write_segment(
        &self,
        frame: &[u8],
        protocol: u8,
        size: usize,
        index: usize,
        out: &mut [u8],
    ) -> Option<usize> {
        let link = Link::parse(frame, frame.len());
        let outer = Layer::of(frame, link.ip(frame)?)?;
        let start = self.checksum.map_or(outer.payload, |(start, _)| start);
        let inner = if start == outer.payload { outer } else { Layer::before(frame, start)? };
        let (header, field) = match protocol {
            TCP => (usize::from(frame.get(start + 12)? >> 4).max(5) * 4, TCP_CHECKSUM),
            _ => (8, UDP_CHECKSUM),
        };
        let (headers, payload) = frame.split_at_checked(start + header)?;
        let sent = index.checked_mul(size).filter(|_| size > 0 && inner.protocol == protocol)?;
        let rest = payload.get(sent..).filter(|rest| !rest.is_empty())?;
        let part = &rest[..size.min(rest.len())];
        let packet = out.get_mut(..headers.len() + part.len())?;
        packet[..headers.len()].copy_from_slice(headers);
        packet[headers.len()..].copy_from_slice(part);

        let len = header + part.len();
        let pseudo_header = match self.checksum {
            // Options may route it, and only the sender's own sum has the final destination.
            Some(_) if start - inner.at > if inner.family == Family::V4 { 20 } else { 40 } => {
                let whole = !((header + payload.len()) as u16);
                sum(u64::from(whole) + len as u64, frame.get(start + field..start + field + 2)?)
            }
            _ => inner.pseudo_header(frame, len)?,
        };
        let transport = &mut packet[start..];
        if protocol == TCP {
            let sequence = be32(transport, 4)?.wrapping_add(sent as u32);
            transport[4..8].copy_from_slice(&sequence.to_be_bytes());
            transport[13] &= if part.len() < rest.len() { !(FIN | PSH) } else { u8::MAX };
            transport[13] &= if index > 0 && self.has_one_cwr { !CWR } else { u8::MAX };
        } else {
            put(transport, 4, u16::try_from(len).ok()?)?;
        }
        seal(transport, field, pseudo_header)?;
        inner.fit(packet, index)?;
        if inner.at != outer.at {
            outer.fit(packet, index)?;
            outer.fit_tunnel(packet)?;
        }
        if link.ethertype == Some(PPPOE) {
            let session = 14 + 4 * usize::from(link.tags);
            put(packet, session + 4, (packet.len() - session - 6) as u16)?;
        }
        Some(packet.len())
    }
}

/// Finishes a TCP or UDP checksum where no [`Offload`] comes with the frame, and returns whether it
/// did. An unfinished one holds just the sum of the pseudo-header, so one that is merely wrong stays
/// wrong, but for a chance of 1 in 65,535.
pub fn finish_checksum(frame: &mut [u8]) -> bool {
    let unfinished = |ip: Ip<'_>| {
        let (layer, len) = (Layer::of(frame, ip)?, ip.payload().bytes.len());
        let field = match layer.protocol {
            TCP => TCP_CHECKSUM,
            UDP => UDP_CHECKSUM,
            _ => return None,
        };
        let pseudo_header = layer.pseudo_header(frame, len)?;
        (be16(ip.payload().bytes, field)? == pseudo_header).then_some((
            layer.payload,
            len,
            field,
            pseudo_header,
        ))
    };
    // A tunnel's own checksum already allows for the inner one as it will be.
    let outer = Link::parse(frame, frame.len()).ip(frame);
    let found = outer.and_then(|ip| unfinished(ip).or_else(|| unfinished(innermost(ip, |_| ()).0)));
    found
        .and_then(|(start, len, field, sum)| seal(frame.get_mut(start..start + len)?, field, sum))
        .is_some()
}

/// Sets the checksum at `field` of `transport`.
fn seal(transport: &mut [u8], field: usize, pseudo_header: u16) -> Option<()> {
    put(transport, field, 0)?;
    let checksum = !sum(pseudo_header.into(), transport);
    // RFC 768: to UDP, zero means that there is none.
    put(transport, field, if checksum == 0 && field == UDP_CHECKSUM { u16::MAX } else { checksum })
}

/// The one's complement sum of RFC 1071.
fn sum(start: u64, bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let total = words
        .iter()
        .chain([&last])
        .fold(start, |sum, &word| sum + u64::from(u32::from_be_bytes(word)));
    total.checked_sub(1).map_or(0, |total| (total % 0xffff) as u16 + 1)
}

fn put(bytes: &mut [u8], at: usize, value: u16) -> Option<()> {
    bytes.get_mut(at..)?.first_chunk_mut().map(|field| *field = value.to_be_bytes())
}
