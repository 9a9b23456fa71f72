//! A quick look at a packet's protocol and ports, which shows that it can match no rule of some tables.
//!
//! A burst in which no packet may match passes those tables by. With the control lane's, that saves
//! 109 instructions a packet.

use super::{Action, Field, Rule, Table, Value};
use crate::base::Packet;
use crate::wire::layout::{ethernet, ethertype, ipv4, ppp, udp};
use crate::wire::{PacketMeta, Transport, plain_ipv4};

const PORTS_OFFSET: usize = ethernet::LEN + ipv4::LEN;
const PORT_WORDS: usize = (1 << u16::BITS) / 64;
/// The parser finds IP behind these alone.
const IP_ETHERTYPES: &[u16] = &[
    ethertype::IPV4,
    ethertype::IPV6,
    ethertype::PPPOE_SESSION,
    ethertype::MPLS_UNICAST,
    ethertype::MPLS_MULTICAST,
];
const IP_PPP_PROTOCOLS: &[u16] = &[ppp::IPV4 as u16, ppp::IPV6 as u16];

/// An IP packet may match only if it has one of these protocols, or one of these ports at either end. Any
/// other frame may match.
#[derive(Debug)]
pub(in crate::ingress) struct Prefilter {
    protocols: [bool; 256],
    /// A bit for each.
    ports: [u64; PORT_WORDS],
}

/// The numbers that `rule` accepts in `field`, as ranges. `None` if it matches a packet without any of them.
fn ranges(rule: &Rule, field: Field) -> Option<Vec<(u64, u64)>> {
    let (_, values) = rule.conditions.iter().find(|(own, _)| *own == field)?;
    let range = |value: &Value| match *value {
        Value::Range(low, high) => Some((low, high)),
        _ => None,
    };
    values.iter().map(range).collect()
}

/// Whether `rule` needs a number in `field`, and accepts none of `numbers`.
fn excludes(rule: &Rule, field: Field, numbers: &[u16]) -> bool {
    let has_any = |&(low, high): &(u64, u64)| {
        numbers.iter().any(|&number| (low..=high).contains(&number.into()))
    };
    ranges(rule, field).is_some_and(|ranges| !ranges.iter().any(has_any))
}

impl Prefilter {
    /// `None` unless each of the `tables` is [seldom hit](Table::is_seldom_hit), does nothing by default,
    /// and has only rules that such a look can rule out.
    pub(in crate::ingress) fn new(tables: &[Table]) -> Option<Self> {
        let mut prefilter = Self { protocols: [false; 256], ports: [0; PORT_WORDS] };
        for table in tables {
            if !table.is_seldom_hit || table.default != Action::default() {
                return None;
            }
            for rule in &table.rules {
                prefilter.add(rule)?;
            }
        }
        Some(prefilter)
    }

    fn add(&mut self, rule: &Rule) -> Option<()> {
        if excludes(rule, Field::EtherType, IP_ETHERTYPES)
            || excludes(rule, Field::PppProtocol, IP_PPP_PROTOCOLS)
        {
            return Some(());
        }
        if let Some(ranges) = ranges(rule, Field::DstPort).or(ranges(rule, Field::SrcPort)) {
            for port in ranges.into_iter().flat_map(|(low, high)| low..=high) {
                *self.ports.get_mut(port as usize / 64)? |= 1 << (port % 64);
            }
            return Some(());
        }
        for (low, high) in ranges(rule, Field::Protocol)? {
            self.protocols.get_mut(low as usize..=high as usize)?.fill(true);
        }
        Some(())
    }

    #[inline(always)]
    fn has_port(&self, port: u16) -> bool {
        self.ports[usize::from(port) / 64] & 1 << (port % 64) != 0
    }

    /// Fills in `metas`, and returns true, if none of the `packets` may match.
    #[inline(never)]
    pub(in crate::ingress) fn clears(
        &self,
        packets: &[impl Packet],
        metas: &mut [PacketMeta],
    ) -> bool {
        for (packet, meta) in packets.iter().zip(metas) {
            let frame = packet.bytes();
            let may_match = match plain_ipv4::<{ PORTS_OFFSET + udp::PORTS_LEN }>(frame) {
                // Where these bytes are no ports, they can only raise a false alarm.
                Some(head @ &[.., source_high, source_low, destination_high, destination_low]) => {
                    *meta = PacketMeta::of_plain_ipv4(head, packet.wire_len());
                    self.protocols[usize::from(head[ethernet::LEN + ipv4::PROTOCOL])]
                        || self.has_port(u16::from_be_bytes([source_high, source_low]))
                        || self.has_port(u16::from_be_bytes([destination_high, destination_low]))
                }
                None => {
                    *meta = PacketMeta::of_any(frame, packet.wire_len());
                    self.may_match(frame, *meta)
                }
            };
            if may_match {
                return false;
            }
        }
        true
    }

    #[inline(never)]
    fn may_match(&self, frame: &[u8], meta: PacketMeta) -> bool {
        let Some(ip) = meta.ip_header(frame) else { return true };
        let payload = ip.payload();
        let has_port = match payload.transport() {
            Transport::Ports(source, destination) => {
                self.has_port(source) || self.has_port(destination)
            }
            _ => false,
        };
        has_port || self.protocols[usize::from(payload.protocol)]
    }
}
