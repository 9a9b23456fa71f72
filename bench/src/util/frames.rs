//! Frames and capture files for benchmarks and tests.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};
use std::time::Duration;

use anyhow::Result;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use smoltcp::wire::{
    EthernetAddress, EthernetFrame, EthernetProtocol, IpProtocol, Ipv4Packet, Ipv6Packet,
    TcpPacket, TcpSeqNumber, UdpPacket,
};

/// The bytes that a frame takes on the wire beyond its own: FCS, preamble and gap.
pub(crate) const OVERHEAD: u32 = 24;

/// The length of each header, and where an untagged IPv4 frame has the fields that are read or set alone.
const ETHERNET: usize = 14;
const IPV4: usize = 20;
const IPV6: usize = 40;
const UDP: usize = 8;
const TCP: usize = 20;
pub(crate) const HEADERS: usize = ETHERNET + IPV4 + UDP;
pub(crate) const TCP_HEADERS: usize = ETHERNET + IPV4 + TCP;
pub(crate) const TOS: usize = ETHERNET + 1;

/// Frame sizes with their FCS: seven of 64 bytes, four of 594 and one of 1,518.
pub(crate) const IMIX: [u16; 12] = [64, 594, 64, 64, 594, 64, 1518, 64, 594, 64, 594, 64];

/// The two ends of a flow, in the range that RFC 2544 sets aside for benchmarks.
pub(crate) fn flow(number: u16) -> (SocketAddrV4, SocketAddrV4) {
    let [high, low] = number.to_be_bytes();
    let end = |net, port| SocketAddrV4::new(Ipv4Addr::new(198, net, high, low), port);
    (end(18, 10_000 + number % 50_000), end(19, 5_000 + number % 16))
}

/// An IPv4 UDP frame of `len` bytes, at least 42, with `class` as its DSCP and ECN byte.
pub fn udp(from: SocketAddrV4, to: SocketAddrV4, class: u8, len: u16) -> Vec<u8> {
    let len = len.max(HEADERS as u16);
    let mut bytes: Vec<u8> =
        (0..len).map(|at| if usize::from(at) < HEADERS { 0 } else { at as u8 }).collect();
    let mut ethernet = EthernetFrame::new_unchecked(&mut bytes);
    ethernet.set_dst_addr(EthernetAddress([2, 0, 0, 0, 0, 2]));
    ethernet.set_src_addr(EthernetAddress([2, 0, 0, 0, 0, 1]));
    ethernet.set_ethertype(EthernetProtocol::Ipv4);

    let mut ip = Ipv4Packet::new_unchecked(ethernet.payload_mut());
    ip.set_version(4);
    ip.set_header_len(IPV4 as u8);
    ip.set_dscp(class >> 2);
    ip.set_ecn(class & 3);
    ip.set_total_len(len - ETHERNET as u16);
    ip.set_hop_limit(64);
    ip.set_next_header(IpProtocol::Udp);
    ip.set_src_addr(*from.ip());
    ip.set_dst_addr(*to.ip());
    ip.fill_checksum();

    let mut udp = UdpPacket::new_unchecked(ip.payload_mut());
    udp.set_src_port(from.port());
    udp.set_dst_port(to.port());
    udp.set_len(len - (ETHERNET + IPV4) as u16);
    udp.fill_checksum(&(*from.ip()).into(), &(*to.ip()).into());
    bytes
}

/// The headers of an IPv4 UDP frame with only the fields that a queue reads. `flow` fills its two ports.
pub(crate) fn bare_udp_headers(class: u8, payload: u16, flow: u32) -> [u8; HEADERS] {
    let mut bytes = [0; HEADERS];
    EthernetFrame::new_unchecked(&mut bytes).set_ethertype(EthernetProtocol::Ipv4);
    bytes[TOS] = class;
    let mut ip = Ipv4Packet::new_unchecked(&mut bytes[ETHERNET..]);
    ip.set_version(4);
    ip.set_header_len(IPV4 as u8);
    ip.set_total_len(payload + (IPV4 + UDP) as u16);
    ip.set_next_header(IpProtocol::Udp);
    let mut udp = UdpPacket::new_unchecked(&mut bytes[ETHERNET + IPV4..]);
    udp.set_src_port((flow >> 16) as u16);
    udp.set_dst_port(flow as u16);
    bytes
}

pub(crate) struct TcpFields {
    pub(crate) sequence: u32,
    pub(crate) acknowledged: u32,
    pub(crate) is_syn: bool,
    pub(crate) data_len: u16,
}

/// Turns an untagged IPv4 UDP `frame` of at least [`TCP_HEADERS`] into TCP between the same ports. It leaves the
/// checksums as they are.
pub(crate) fn make_tcp(frame: &mut [u8], fields: TcpFields) {
    let mut ip = Ipv4Packet::new_unchecked(&mut frame[ETHERNET..]);
    ip.set_next_header(IpProtocol::Tcp);
    ip.set_total_len((IPV4 + TCP) as u16 + fields.data_len);
    let mut tcp = TcpPacket::new_unchecked(&mut frame[ETHERNET + IPV4..]);
    tcp.set_seq_number(TcpSeqNumber(fields.sequence.cast_signed()));
    tcp.set_ack_number(TcpSeqNumber(fields.acknowledged.cast_signed()));
    tcp.set_header_len(TCP as u8);
    tcp.clear_flags();
    tcp.set_ack(true);
    tcp.set_syn(fields.is_syn);
}

/// For the `headers` of an untagged IPv4 frame. It leaves the checksums as they are.
pub(crate) fn set_destination(headers: &mut [u8], address: Ipv4Addr) {
    Ipv4Packet::new_unchecked(&mut headers[ETHERNET..]).set_dst_addr(address);
}

/// Likewise.
pub(crate) fn set_source(headers: &mut [u8], address: Ipv4Addr) {
    Ipv4Packet::new_unchecked(&mut headers[ETHERNET..]).set_src_addr(address);
}

/// The MTU that a frame of `len` bytes needs.
pub(crate) fn mtu_for(len: u16) -> u32 {
    u32::from(len) - ETHERNET as u32
}

/// The shortest IPv6 UDP frame, between the addresses that these have in the range for benchmarks.
pub fn udp6(from: SocketAddrV4, to: SocketAddrV4, class: u8) -> Vec<u8> {
    let address =
        |v4: SocketAddrV4| Ipv6Addr::from_bits(0x2001_0002 << 96 | u128::from(v4.ip().to_bits()));
    let short = udp(from, to, class, HEADERS as u16);
    let mut bytes = [&short[..ETHERNET], &[0; IPV6], &short[ETHERNET + IPV4..]].concat();
    EthernetFrame::new_unchecked(&mut bytes).set_ethertype(EthernetProtocol::Ipv6);
    let mut ip = Ipv6Packet::new_unchecked(&mut bytes[ETHERNET..]);
    ip.set_version(6);
    ip.set_traffic_class(class);
    ip.set_payload_len(UDP as u16);
    ip.set_next_header(IpProtocol::Udp);
    ip.set_hop_limit(64);
    ip.set_src_addr(address(from));
    ip.set_dst_addr(address(to));
    UdpPacket::new_unchecked(ip.payload_mut())
        .fill_checksum(&address(from).into(), &address(to).into());
    bytes
}

/// `frame` with a source MAC address made from `station`.
pub fn from_station(mut frame: Vec<u8>, station: u32) -> Vec<u8> {
    let [a, b, c, d] = station.to_be_bytes();
    EthernetFrame::new_unchecked(&mut frame).set_src_addr(EthernetAddress([2, 1, a, b, c, d]));
    frame
}

/// Writes `frames` as pcap, `gap` apart.
pub fn write_pcap(
    to: impl Write,
    gap: Duration,
    frames: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<()> {
    let mut pcap = PcapWriter::new(std::io::BufWriter::new(to))?;
    for (n, frame) in (0..).zip(frames) {
        let frame = frame.as_ref();
        pcap.write_packet(&PcapPacket::new(gap * n, frame.len() as u32, frame)?)?;
    }
    Ok(pcap.flush()?)
}

/// The types of the tags of 802.1Q and 802.1ad.
pub const DOT1Q: u16 = 0x8100;
pub const DOT1AD: u16 = 0x88a8;

/// `frame` with a further outer tag.
pub fn tagged(frame: &[u8], tag_type: u16, tci: u16) -> Vec<u8> {
    let (addresses, rest) = frame.split_at(frame.len().min(12));
    [addresses, &tag_type.to_be_bytes(), &tci.to_be_bytes(), rest].concat()
}
