//! Finds rules that can never match. It may miss one, but it never accuses a rule wrongly.

use super::spans::{ANY_IPV4, ANY_IPV6, Point, Spans, Split};
use super::{Classifier, Field, Rule, Table, Value};
use crate::base::ConfigError;
use crate::wire::PROTOCOLS_WITH_PORTS;
use crate::wire::layout::{ethertype, protocol};

/// How many pieces of a rule are examined before it is given the benefit of the doubt.
const MAX_PIECES: usize = 64;

/// A rule's conditions.
pub(super) type Conditions = Vec<(Field, Spans)>;

/// Some packets, as a set of values for each field.
#[derive(Clone)]
struct Region(Vec<Spans>);

impl Region {
    fn everything(ports: usize) -> Self {
        Self(Field::ALL.iter().map(|&field| Spans::all(field, ports)).collect())
    }

    fn values(&self, field: Field) -> &Spans {
        &self.0[field as usize]
    }

    fn with(&self, field: Field, values: Spans) -> Self {
        let mut region = self.clone();
        region.0[field as usize] = values;
        region
    }

    /// The part of it that meets `conditions`.
    fn narrowed_to(&self, conditions: &Conditions) -> Self {
        let mut region = self.clone();
        for (field, values) in conditions {
            region.0[*field as usize] = self.values(*field).split(values).shared;
        }
        region
    }

    /// The packet with the lowest value in each field, unless the region is empty.
    fn corner(&self) -> Option<Vec<Point>> {
        self.0.iter().map(Spans::first).collect()
    }

    fn allows(&self, field: Field, value: Value) -> bool {
        self.values(field).meets(&[value])
    }

    fn allows_any(&self, field: Field, numbers: &[u16]) -> bool {
        numbers.iter().any(|&number| self.allows(field, Value::exactly(number.into())))
    }

    /// Whether all its packets have at least one of `fields`.
    fn needs(&self, fields: &[Field]) -> bool {
        fields.iter().any(|&field| !self.allows(field, Value::Absent))
    }

    /// Whether its packets may have two addresses within `prefix`.
    fn allows_addresses(&self, prefix: Value) -> bool {
        self.allows(Field::SrcIp, prefix) && self.allows(Field::DstIp, prefix)
    }

    /// Whether its packets may be of the IP version that has these addresses and this EtherType.
    fn allows_ip(&self, addresses: Value, kind: u16) -> bool {
        let carriers =
            [kind, ethertype::PPPOE_SESSION, ethertype::MPLS_UNICAST, ethertype::MPLS_MULTICAST];
        self.allows_addresses(addresses) && self.allows_any(Field::EtherType, &carriers)
    }
}

pub(super) fn dead_rules(table: &Table, classifier: &Classifier, ports: usize) -> Vec<ConfigError> {
    let everything = Region::everything(ports);
    let conditions: Vec<Conditions> = table.rules.iter().map(conditions_of).collect();
    let mut warnings = Vec::new();
    for (index, rule) in table.rules.iter().enumerate() {
        let region = everything.narrowed_to(&conditions[index]);
        let why = if let Some(why) = contradiction(&region) {
            why.to_owned()
        } else if let Some(earlier) = shadowing_rules(index, region, &conditions, classifier) {
            let names: Vec<String> =
                earlier.iter().map(|&rule| format!("{:?}", table.rules[rule].name)).collect();
            format!("all its packets match {} first; move it up, or remove it", names.join(" or "))
        } else {
            continue;
        };
        let message = format!("rule {:?} can never match: {why}", rule.name);
        warnings.push(ConfigError::new("match", message).in_rule(index));
    }
    warnings
}

/// Why no packet can meet the `conditions` of one rule, if so.
pub(super) fn contradiction_in(conditions: &Conditions, ports: usize) -> Option<&'static str> {
    contradiction(&Region::everything(ports).narrowed_to(conditions))
}

pub(super) fn conditions_of(rule: &Rule) -> Conditions {
    rule.conditions.iter().map(|(field, values)| (*field, Spans::of(values))).collect()
}

/// Why no packet has these fields, if so.
fn contradiction(region: &Region) -> Option<&'static str> {
    if region.0.iter().any(Spans::is_empty) {
        return Some("a field has an empty list of values; add one, or remove the field");
    }
    let needs_ports = region.needs(&[Field::SrcPort, Field::DstPort]);
    if needs_ports && !region.allows_any(Field::Protocol, &PROTOCOLS_WITH_PORTS.map(u16::from)) {
        return Some("its protocol has no ports; remove the port, or match tcp, udp or sctp");
    }
    let needs_icmp = region.needs(&[Field::IcmpType]);
    let icmps = [protocol::ICMP, protocol::ICMPV6].map(u16::from);
    if needs_icmp && (needs_ports || !region.allows_any(Field::Protocol, &icmps)) {
        return Some("only icmp and icmpv6 have a type, and they have no ports; remove a field");
    }
    let allows_pppoe = region.allows_any(Field::EtherType, &[ethertype::PPPOE_SESSION]);
    if region.needs(&[Field::PppProtocol]) && !allows_pppoe {
        return Some("only pppoe has a PPP protocol; remove one of the two fields");
    }
    if region.needs(&[Field::VlanPriority]) && !region.allows(Field::Vlan, Value::Range(0, 4095)) {
        return Some("an untagged frame has no priority; remove one of the two fields");
    }
    let tags = Spans::of(&ethertype::VLAN_TAGS.map(|tag| Value::exactly(tag.into())));
    if region.values(Field::EtherType).split(&tags).rest.is_empty() {
        return Some("`ethertype` is the type after the VLAN tags; match `vlan` instead");
    }

    let ip_fields =
        [Field::SrcIp, Field::DstIp, Field::Dscp, Field::Ecn, Field::Protocol, Field::Ttl];
    if !needs_ports && !needs_icmp && !region.needs(&ip_fields) {
        return None;
    }
    if !region.allows_addresses(ANY_IPV4) && !region.allows_addresses(ANY_IPV6) {
        return Some("its source and destination are of different IP versions; make them alike");
    }
    if !region.allows_ip(ANY_IPV4, ethertype::IPV4) && !region.allows_ip(ANY_IPV6, ethertype::IPV6)
    {
        return Some(
            "its EtherType does not carry the IP fields that it tests; remove one or the other",
        );
    }
    None
}

/// The earlier rules that between them take all of `region`, the packets of the rule numbered `index`.
///
/// It classifies one corner of the region, cuts away the rule that took it, and goes on with
/// what is left. A corner that reaches the rule itself shows that the rule is live.
fn shadowing_rules(
    index: usize,
    region: Region,
    conditions: &[Conditions],
    classifier: &Classifier,
) -> Option<Vec<usize>> {
    let mut pieces = vec![region];
    let mut earlier = Vec::new();
    for _ in 0..MAX_PIECES {
        let Some(mut piece) = pieces.pop() else {
            earlier.sort_unstable();
            earlier.dedup();
            return Some(earlier);
        };
        let taker = classifier.classify_point(&piece.corner()?) as usize;
        if taker >= index {
            return None;
        }
        earlier.push(taker);
        for (field, values) in &conditions[taker] {
            let Split { shared, rest } = piece.values(*field).split(values);
            if !rest.is_empty() {
                pieces.push(piece.with(*field, rest));
            }
            piece.0[*field as usize] = shared;
        }
    }
    None
}
