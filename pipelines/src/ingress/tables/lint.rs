//! Finds rules that can never match. It may miss one, but it never accuses a rule wrongly.

use super::classifier::Classifier;
use super::rule::{Field, Rule, Table, Value};
use super::spans::Spans;
use crate::plane::config::ConfigError;
use crate::wire::ip::WITH_PORTS;
use crate::wire::link::{IPV4, IPV6, MPLS, PPPOE, TAGS};

/// How many pieces of a rule are examined before it is given the benefit of the doubt.
const MAX_PIECES: usize = 64;

/// The packets that a rule accepts: a set of values for each field.
type Region = Vec<Spans>;

pub(crate) fn dead_rules(table: &Table, classifier: &Classifier, ports: usize) -> Vec<ConfigError> {
    let everything: Region = Field::ALL.iter().map(|&field| Spans::all(field, ports)).collect();
    let conditions = |rule: &Rule| {
        rule.conditions.iter().map(|(field, values)| (*field, Spans::of(values))).collect()
    };
    let conditions: Vec<Vec<(Field, Spans)>> = table.rules.iter().map(conditions).collect();

    let check = |(index, rule): (usize, &Rule)| {
        let mut region = everything.clone();
        for (field, spans) in &conditions[index] {
            region[*field as usize] = region[*field as usize].split(spans).0;
        }
        let why = contradiction(&region).map(str::to_owned).or_else(|| {
            let earlier = shadows(index, region, &conditions, classifier)?;
            let names: Vec<String> =
                earlier.iter().map(|&rule| format!("{:?}", table.rules[rule].name)).collect();
            Some(format!(
                "all its packets match {} first; move it up, or remove it",
                names.join(" or ")
            ))
        })?;
        Some(
            ConfigError::new("match", format!("rule {:?} can never match: {why}", rule.name))
                .in_rule(index),
        )
    };
    table.rules.iter().enumerate().filter_map(check).collect()
}

/// Why no packet has these fields, if so.
fn contradiction(region: &Region) -> Option<&'static str> {
    let may_be = |field: Field, values: &[Value]| region[field as usize].meets(values);
    let needs = |fields: &[Field]| fields.iter().any(|&field| !may_be(field, &[Value::Absent]));
    let may_be_any = |field: Field, numbers: &[u16]| {
        numbers.iter().any(|&number| may_be(field, &[Value::exactly(number.into())]))
    };
    if region.iter().any(|spans| spans.first().is_none()) {
        return Some("a field has an empty list of values; add one, or remove the field");
    }

    let needs_ports = needs(&[Field::SrcPort, Field::DstPort]);
    if needs_ports && !may_be_any(Field::Protocol, &WITH_PORTS.map(u16::from)) {
        return Some("its protocol has no ports; remove the port, or match tcp, udp or sctp");
    }
    if needs(&[Field::VlanPriority]) && !may_be(Field::Vlan, &[Value::Range(0, 4095)]) {
        return Some("an untagged frame has no priority; remove one of the two fields");
    }
    let types = &region[Field::EtherType as usize];
    if types.split(&Spans::of(&TAGS.map(|tag| Value::exactly(tag.into())))).1.first().is_none() {
        return Some("`ethertype` is the type after the VLAN tags; match `vlan` instead");
    }

    let addresses = [Field::SrcIp, Field::DstIp];
    let may_have = |any: Value| addresses.iter().all(|&field| may_be(field, &[any]));
    let families =
        [(IPV4, Value::Prefix([0_u8; 4].into(), 0)), (IPV6, Value::Prefix([0_u8; 16].into(), 0))];
    if !needs_ports && !needs(&addresses) && !needs(&[Field::Dscp, Field::Ecn, Field::Protocol]) {
        None
    } else if !families.iter().any(|&(_, any)| may_have(any)) {
        Some("its source and destination are of different IP versions; make them alike")
    } else {
        let is_carried = |&(own, any): &(u16, Value)| {
            may_have(any) && may_be_any(Field::EtherType, &[own, PPPOE, MPLS[0], MPLS[1]])
        };
        let advice =
            "its EtherType does not carry the IP fields that it tests; remove one or the other";
        (!families.iter().any(is_carried)).then_some(advice)
    }
}

/// The earlier rules that between them take all of `region`, the packets of rule `own`.
///
/// It classifies one corner of the region, cuts away the rule that took it, and goes on with
/// what is left. A corner that reaches `own` shows that the rule is live.
fn shadows(
    own: usize,
    region: Region,
    conditions: &[Vec<(Field, Spans)>],
    classifier: &Classifier,
) -> Option<Vec<usize>> {
    let (mut pieces, mut earlier) = (vec![region], Vec::new());
    for _ in 0..MAX_PIECES {
        let Some(mut piece) = pieces.pop() else {
            earlier.sort_unstable();
            earlier.dedup();
            return Some(earlier);
        };
        let corner: Vec<_> = piece.iter().map(Spans::first).collect::<Option<_>>()?;
        let taker =
            Some(classifier.classify_point(&corner) as usize).filter(|&taker| taker < own)?;
        earlier.push(taker);
        for (field, spans) in &conditions[taker] {
            let (shared, rest) = piece[*field as usize].split(spans);
            if rest.first().is_some() {
                piece[*field as usize] = rest;
                pieces.push(piece.clone());
            }
            piece[*field as usize] = shared;
        }
    }
    None
}
