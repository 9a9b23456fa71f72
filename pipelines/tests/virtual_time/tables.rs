//! Compiled tables against a naive scan, and what actions do.

use std::net::IpAddr;

use pipelines::{
    Action, Class, DataPlane, DropReason, Field, Forwarding, Headers, Nanos, PlaneConfig,
    PortConfig, Rule, Table, Transport, Value, VlanTag,
};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use crate::frames::*;

pub fn action(set: impl FnOnce(&mut Action)) -> Action {
    let mut action = Action::default();
    set(&mut action);
    action
}

pub fn rule(conditions: &[(Field, &[Value])], action: Action) -> Rule {
    let mut rule = Rule::default();
    rule.conditions = conditions.iter().map(|&(field, values)| (field, values.into())).collect();
    rule.action = action;
    rule
}

pub fn table(rules: Vec<Rule>) -> Table {
    let mut table = Table::default();
    table.rules = rules;
    table
}

pub fn wires(ports: usize, tables: Vec<Table>) -> DataPlane<Vec<u8>> {
    let mut config = PlaneConfig::new(vec![PortConfig::default(); ports]);
    config.forwarding = Forwarding::Wire;
    config.tables = tables;
    DataPlane::new(&config).unwrap()
}

/// What each port sends when `port` receives `frames`.
pub fn cross(
    plane: &mut DataPlane<Vec<u8>>,
    port: usize,
    now: Nanos,
    frames: &[Vec<u8>],
) -> Vec<Vec<Vec<u8>>> {
    plane.receive(port, now, frames.to_vec());
    let mut sent = vec![Vec::new(); plane.ports()];
    for (port, sent) in sent.iter_mut().enumerate() {
        plane.transmit(port, now, usize::MAX, |frame| sent.push(frame));
    }
    sent
}

/// Whether a rule matches, by its definition.
pub fn matches(rule: &Rule, port: usize, frame: &Vec<u8>) -> bool {
    let headers = Headers::parse(frame);
    let ip = headers.ip;
    let tag = headers.tags.first();
    let ports = ip.and_then(|ip| {
        if let Transport::Ports(src, dst) = ip.transport { Some([src, dst]) } else { None }
    });
    let mac = |side: usize| {
        headers.macs.map(|macs| macs[side].iter().fold(0, |all, &byte| all << 8 | u64::from(byte)))
    };
    rule.conditions.iter().all(|(field, values)| {
        let address = ip.and_then(|ip| match field {
            Field::SrcIp => Some(ip.src),
            Field::DstIp => Some(ip.dst),
            _ => None,
        });
        let number: Option<u64> = match field {
            Field::InPort => Some(port as u64),
            Field::EtherType => headers.ethertype.map(Into::into),
            Field::Vlan => tag.map(|tag| tag.id.into()),
            Field::VlanPriority => tag.map(|tag| tag.priority.into()),
            Field::Dscp => ip.map(|ip| ip.dscp.into()),
            Field::Ecn => ip.map(|ip| ip.ecn as u64),
            Field::Protocol => ip.map(|ip| ip.protocol.into()),
            Field::SrcPort => ports.map(|ports| ports[0].into()),
            Field::DstPort => ports.map(|ports| ports[1].into()),
            Field::SrcMac => mac(1),
            Field::DstMac => mac(0),
            Field::IcmpType => match ip.map(|ip| ip.transport) {
                Some(Transport::Icmp(kind, _)) => Some(kind.into()),
                _ => None,
            },
            Field::Ttl => {
                ip.map(|ip| frame[ip.offset + if ip.src.is_ipv4() { 8 } else { 7 }].into())
            }
            Field::PppProtocol if headers.ethertype == Some(0x8864) => {
                ppp_protocol(frame, &headers)
            }
            _ => None,
        };
        values.iter().any(|&value| match (value, address) {
            (Value::Range(low, high), _) => {
                number.is_some_and(|number| (low..=high).contains(&number))
            }
            (Value::Prefix(IpAddr::V4(net), len), Some(IpAddr::V4(own))) => {
                (net.to_bits() ^ own.to_bits()).leading_zeros() >= len.into()
            }
            (Value::Prefix(IpAddr::V6(net), len), Some(IpAddr::V6(own))) => {
                (net.to_bits() ^ own.to_bits()).leading_zeros() >= len.into()
            }
            (Value::Absent, None) => number.is_none(),
            _ => false,
        })
    })
}

/// The two bytes after PPPoE's header.
fn ppp_protocol(frame: &[u8], headers: &Headers) -> Option<u64> {
    let bytes = frame.get(20 + 4 * headers.tags.len()..)?.first_chunk()?;
    Some(u16::from_be_bytes(*bytes).into())
}

/// Rules and packets draw on the same few values, at the edges of each field, so that they meet.
fn number(field: Field) -> impl Strategy<Value = u64> {
    let top = field.largest().unwrap();
    prop::sample::select(match field {
        Field::InPort => vec![0, 1],
        Field::EtherType => vec![0x0800, 0x0806, 0x86dd, 0x8864],
        Field::Protocol => vec![1, 6, 17, 255],
        Field::PppProtocol => vec![0x21, 0x57, 0xc021],
        Field::Ttl => vec![0, 63, 64, 255],
        _ => vec![0, 1, 2, top / 2, top / 2 + 1, top - 1, top],
    })
}

fn address(is_v4: bool) -> impl Strategy<Value = IpAddr> {
    prop::array::uniform4(prop::sample::select(&[0_u8, 255, 128][..])).prop_map(
        move |[a, b, c, d]| match is_v4 {
            true => IpAddr::from([a, b, c, d]),
            false => IpAddr::from([a, a, a, a, b, b, b, b, c, c, c, c, d, d, d, d]),
        },
    )
}

fn value(field: Field) -> BoxedStrategy<Value> {
    let prefix = |is_v4, lens: &'static [u8]| {
        (address(is_v4), prop::sample::select(lens))
            .prop_map(|(address, len)| Value::Prefix(address, len))
    };
    match field {
        Field::SrcIp | Field::DstIp => prop_oneof![
            prefix(true, &[0, 9, 16, 17, 24, 25, 31, 32, 32]),
            prefix(false, &[0, 33, 64, 65, 127, 128, 128])
        ]
        .boxed(),
        Field::SrcMac | Field::DstMac | Field::InPort => {
            number(field).prop_map(Value::exactly).boxed()
        }
        _ => prop_oneof![
            12 => number(field).prop_map(Value::exactly),
            2 => (number(field), number(field)).prop_map(|(a, b)| Value::Range(a.min(b), a.max(b))),
            1 => Just(Value::Absent),
        ]
        .boxed(),
    }
}

pub fn any_rule(fields: std::ops::Range<usize>) -> impl Strategy<Value = Rule> {
    let condition = |field| (Just(field), prop::collection::vec(value(field), 1..3));
    let conditions = prop::sample::subsequence(Field::ALL, fields)
        .prop_flat_map(move |fields| fields.into_iter().map(condition).collect::<Vec<_>>());
    conditions.prop_map(|conditions| {
        let mut rule = Rule::default();
        rule.conditions = conditions;
        rule
    })
}

pub fn any_frame() -> impl Strategy<Value = Vec<u8>> {
    let addresses = any::<bool>().prop_flat_map(|is_v4| (address(is_v4), address(is_v4)));
    let link = (
        number(Field::SrcMac),
        number(Field::DstMac),
        prop::option::of((number(Field::Vlan), number(Field::VlanPriority))),
    );
    let upper =
        [Field::Dscp, Field::Ecn, Field::Protocol, Field::SrcPort, Field::DstPort].map(number);
    (link, addresses, upper, 0..20).prop_map(
        |((from, to, tag), (src, dst), [dscp, ecn, protocol, sport, dport], kind)| {
            let ip = Ip { src, dst, ..Ip::v4((dscp << 2 | ecn) as u8) };
            let packet = ip.packet(protocol as u8, &udp(sport as u16, dport as u16, &[]));
            let tags: Vec<_> = tag
                .map(|(id, priority)| (0x8100, (priority << 13 | id) as u16))
                .into_iter()
                .collect();
            match kind {
                0 => vec![0; 13],
                1 => pppoe(&tags, &packet),
                2 => ethernet_between(from, to, &tags, 0x0806, &packet),
                _ => ethernet_between(from, to, &tags, ip.ethertype(), &packet),
            }
        },
    )
}

#[test]
fn compiled_tables_agree_with_a_naive_scan_and_no_rule_called_dead_is_hit() {
    let mut runner = TestRunner::new(crate::seeded(1));
    let mut hits = 0;
    let mut misses = 0;
    let mut dead_rules = 0;
    let mut late_hits = 0;
    // From tables of a few simple rules to one with more blocks than a summary word has bits.
    for (tables, rules, fields) in
        [(150, 4, 0..3), (60, 30, 1..4), (15, 300, 2..3), (10, 500, 3..7), (1, 4_500, 6..10)]
    {
        for _ in 0..tables {
            let table = table(
                prop::collection::vec(any_rule(fields.clone()), rules)
                    .new_tree(&mut runner)
                    .unwrap()
                    .current(),
            );
            let frames =
                prop::collection::vec(any_frame(), 200).new_tree(&mut runner).unwrap().current();
            let mut single = wires(2, vec![table.clone()]);
            let mut bursts = wires(2, vec![table.clone()]);
            let dead: Vec<usize> =
                table.check(2).unwrap().iter().map(|warning| warning.rule.unwrap()).collect();
            for (port, frame) in
                (0..2).flat_map(|port| frames.iter().map(move |frame| (port, frame)))
            {
                let headers = Headers::parse(frame);
                let expected =
                    table.rules.iter().position(|rule| matches(rule, port, frame)).unwrap_or(rules);
                assert_eq!(
                    single.trace(port, Nanos::ZERO, frame.clone()).rules,
                    [expected],
                    "{headers:?}"
                );
                assert!(!dead.contains(&expected), "{:?}", table.rules[expected]);
                *(if expected < rules { &mut hits } else { &mut misses }) += 1;
                late_hits += usize::from((4_096..rules).contains(&expected));
            }
            for port in 0..2 {
                bursts.receive(port, Nanos::ZERO, frames.clone());
            }
            assert_eq!(bursts.table_stats(), single.table_stats());
            dead_rules += dead.len();
        }
    }
    assert!(
        hits > 20_000 && misses > 5_000 && dead_rules > 1_000 && late_hits > 0,
        "{hits} {misses} {dead_rules} {late_hits}"
    );
}

#[test]
fn the_hint_that_a_table_is_seldom_hit_changes_no_result() {
    let mut runner = TestRunner::new(crate::seeded(1));
    let frames = prop::collection::vec(any_frame(), 300).new_tree(&mut runner).unwrap().current();
    let others = prop::collection::vec(crate::parser::ip_packet(), 100);
    let others = others.new_tree(&mut runner).unwrap().current().into_iter().flat_map(|ip| {
        let kind = if ip[0] >> 4 == 4 { IPV4 } else { IPV6 };
        [ethernet(&[], kind, &ip), mpls(&[], 2, &ip)]
    });
    let frames: Vec<_> = frames.into_iter().chain(others).collect();
    let mut hits = 0;
    for _ in 0..600 {
        let rules = prop::collection::vec(any_rule(1..4), 1..3);
        let plain = table(rules.new_tree(&mut runner).unwrap().current());
        let mut hinted = plain.clone();
        hinted.is_seldom_hit = true;
        let [plain, hinted] = [plain, hinted].map(|table| {
            let mut plane = wires(2, vec![table]);
            for burst in frames.chunks(2) {
                plane.receive(0, Nanos::ZERO, burst.to_vec());
            }
            (plane.table_stats().remove(0), plane.stats()[0].rx_ecn)
        });
        hits += plain.0.hits.iter().sum::<u64>();
        assert_eq!(plain, hinted);
    }
    assert!(hits > 10_000, "{hits}");
}

#[test]
fn later_tables_see_earlier_edits_and_replace_earlier_choices() {
    let first = rule(
        &[(Field::DstPort, &[Value::exactly(53)])],
        action(|a| (a.set_dscp, a.queue, a.forward) = (Some(45), Some(Class::C), Some(2))),
    );
    let second =
        rule(&[(Field::Dscp, &[Value::exactly(45)])], action(|a| a.queue = Some(Class::L)));
    let mut plane = wires(4, vec![table(vec![first]), table(vec![second])]);
    let to = |port, class| Ip::v4(class).frame(&[], 17, &udp(9, port, &[]));
    let sent = cross(&mut plane, 0, Nanos::ZERO, &[to(53, 2), to(54, 2)]);
    assert_eq!(sent, [vec![], vec![to(54, 2)], vec![to(53, 45 << 2 | 2)], vec![]]);
    assert_eq!((plane.stats()[2].l.forwarded, plane.stats()[1].c.forwarded), (1, 1));
    assert!(plane.table_stats().iter().all(|table| table.hits == [1] && table.misses == 1));
}

#[test]
fn a_dropped_packet_is_still_mirrored_but_reaches_no_later_table() {
    let mut deny =
        table(vec![rule(&[(Field::Protocol, &[Value::exactly(17)])], Action::default())]);
    deny.default = action(|a| (a.drop, a.mirror) = (true, vec![2]));
    let mut plane = wires(3, vec![deny, table(vec![])]);
    let [udp, tcp] = [17, 6].map(|protocol| Ip::v6(0).frame(&[], protocol, &[0; 20]));
    assert_eq!(
        cross(&mut plane, 0, Nanos::ZERO, &[udp.clone(), tcp.clone()]),
        [vec![], vec![udp.clone()], vec![tcp]]
    );
    let port = plane.stats().remove(0);
    assert_eq!(
        (port.rx_packets, port.copies, port.drops[DropReason::Rule], plane.table_stats()[1].misses),
        (2, 1, 1, 1)
    );

    // The mirror port is on no wire.
    assert!(cross(&mut plane, 2, Nanos::ZERO, &[udp]).concat().is_empty());
    assert_eq!(plane.stats()[2].drops[DropReason::Filtered], 1);
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn edits_give_the_frame_that_would_have_been_built_so_and_keep_ecn(
        tags in crate::parser::tags(), class: u8, is_v4: bool, pop: bool,
        push in prop::option::of((0..4095_u16, 0..8_u8)), dscp in prop::option::of(0..64_u8),
    ) {
        let frame = |tags: &[(u16, u16)], class| if is_v4 { Ip::v4(class) } else { Ip::v6(class) }.frame(tags, 17, &udp(1, 2, b"data"));
        let tag = push.map(|(id, priority)| {
            let mut tag = VlanTag::new(id);
            tag.tpid = 0x88a8;
tag.priority = priority;
            tag
        });
        let mut plane = wires(2, vec![table(vec![rule(&[], action(|a| (a.pop_vlan, a.push_vlan, a.set_dscp) = (pop, tag, dscp)))])]);

        let pushed = push.map(|(id, priority)| (0x88a8, u16::from(priority) << 13 | id));
        let expected_tags: Vec<_> = pushed.into_iter().chain(tags.iter().copied().skip(pop.into())).collect();
        let expected = frame(&expected_tags, dscp.map_or(class, |dscp| dscp << 2 | class & 3));
        prop_assert_eq!(cross(&mut plane, 0, Nanos::ZERO, &[frame(&tags, class)]).remove(1), [expected]);
        let runts: Vec<_> = (0..20).map(|len| frame(&tags, class)[..len].to_vec()).collect();
        prop_assert_eq!(cross(&mut plane, 0, Nanos::ZERO, &runts)[1].len(), 20);
    }
}

#[test]
fn a_header_that_differs_in_one_bit_never_gets_a_remembered_result() {
    let payload = udp(1000, 2000, &[0; 12]);
    let frames = [
        Ip::v4(0xb9).frame(&[], 17, &payload),
        Ip::v4(0xb9).frame(&[(0x8100, 0x2005)], 17, &payload),
        Ip::v6(0xb9).frame(&[], 17, &payload),
        Ip::v4(0xb9).frame(&[], 1, &payload),
        pppoe(&[], &Ip::v4(0xb9).packet(17, &payload)),
    ];
    let address = |text: &str| {
        Value::Prefix(text.parse().unwrap(), if text.contains(':') { 128 } else { 32 })
    };
    let numbers = [0, 0x0800, 5, 1, 46, 1, 17, 1000, 2000, 1, 2].map(|n| vec![Value::exactly(n)]);
    let addresses = [["192.0.2.1", "2001:db8::1"], ["192.0.2.2", "2001:db8::2"]]
        .map(|pair| pair.map(address).to_vec());
    let further = [3, 0x21, 64].map(|n| vec![Value::exactly(n)]);
    let values = [&numbers[..], &addresses, &further].concat();
    assert_eq!(values.len(), Field::ALL.len(), "each field needs a value here");
    for (&field, values) in Field::ALL.iter().zip(values) {
        // Further fields make the table costly enough to get a cache.
        let unmatched = [Field::SrcMac, Field::DstMac]
            .map(|field| rule(&[(field, &[Value::exactly(0x7777)])], action(|_| ())));
        let table = table([&[rule(&[(field, &values)], action(|_| ()))], &unmatched[..]].concat());
        let mut plane = wires(2, vec![table.clone()]);
        let mut outcomes = [0; 2];
        for frame in &frames {
            for (port, bit) in (0..frame.len() * 8).flat_map(|bit| [(0, bit), (1, bit)]) {
                let mut near = frame.clone();
                near[bit / 8] ^= 1 << (bit % 8);
                let expected = matches(&table.rules[0], port, &near);
                plane.trace(0, Nanos::ZERO, frame.clone());
                assert_eq!(
                    plane.trace(port, Nanos::ZERO, near).rules == [0],
                    expected,
                    "{field:?}, bit {bit}"
                );
                outcomes[usize::from(expected)] += 1;
            }
        }
        assert!(outcomes.iter().all(|&count| count > 0), "{field:?}: {outcomes:?}");
    }
}

/// Rules of three fields, each with values of its own.
fn distinct_rules(count: u32) -> Table {
    let distinct = |n: u32| {
        let host = [Value::Prefix(IpAddr::V4(n.into()), 32)];
        let port = [Value::exactly(n.into())];
        let conditions =
            [(Field::SrcIp, &host[..]), (Field::DstIp, &host[..]), (Field::DstPort, &port[..])];
        rule(&conditions, Action::default())
    };
    table((0..count).map(distinct).collect())
}

#[test]
fn a_table_that_is_too_large_is_refused_before_it_is_built() {
    // Each field has a row for each rule, with a bit for each rule: 3n²/8 bytes, or 572 MiB and up.
    for count in [40_000, 65_000] {
        let table = distinct_rules(count);
        let memory = allocation_counter::measure(|| {
            assert!(table.check(2).unwrap_err().message.contains("over 512 MiB"));
        });
        assert!(memory.bytes_max < 64 << 20, "{count}: {}", memory.bytes_max);
    }
}

#[test]
fn building_a_table_takes_little_more_than_the_table() {
    let table = distinct_rules(10_000);
    let memory = allocation_counter::measure(|| drop(wires(2, vec![table])));
    let ports = allocation_counter::measure(|| drop(wires(2, Vec::new())));
    let bits = 3 * 10_000 * 10_000;
    assert!(memory.bytes_max - ports.bytes_max < bits / 8 * 3 / 2, "{}", memory.bytes_max);
}
