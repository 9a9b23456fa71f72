//! Any frame parses, is classified as its parsed fields say, and leaves a marking queue unchanged
//! but for its ECN field and the IPv4 checksum.

#![no_main]

use std::cell::RefCell;

use pipelines::{
    Class, DataPlane, Ecn, Field, Headers, Nanos, PlaneConfig, PortConfig, Rule, Table, Transport,
    Value,
};

/// Rule 0 takes the lower half of the ports to L. The others only make the table use every index.
fn plane() -> DataPlane<Vec<u8>> {
    let rule = |conditions: Vec<(Field, Value)>| {
        let mut rule = Rule::default();
        rule.conditions =
            conditions.into_iter().map(|(field, value)| (field, vec![value])).collect();
        rule.action.queue = Some(Class::L);
        rule
    };
    let mut table = Table::default();
    table.rules = vec![
        rule(vec![(Field::DstPort, Value::Range(0, 0x7fff))]),
        rule(vec![(Field::SrcIp, Value::Prefix([10, 1, 2, 0].into(), 25))]),
        rule(vec![(Field::DstIp, Value::Prefix([0x20; 16].into(), 9))]),
        rule(vec![(Field::SrcMac, Value::exactly(1)), (Field::Vlan, Value::Range(1, 99))]),
    ];
    let mut port = PortConfig::default();
    port.queue.ramp_min = Nanos::ZERO;
    port.queue.ramp_range = Nanos::ZERO;
    port.queue.flow_aware_ce = true;
    let mut config = PlaneConfig::new(vec![port; 2]);
    config.tables = vec![table];
    DataPlane::new(&config).expect("a valid config")
}

thread_local!(static PLANE: RefCell<DataPlane<Vec<u8>>> = RefCell::new(plane()));

libfuzzer_sys::fuzz_target!(
    |bytes: &[u8]| PLANE.with_borrow_mut(|plane| check(plane, bytes.to_vec()))
);

fn check(plane: &mut DataPlane<Vec<u8>>, frame: Vec<u8>) {
    let ip = Headers::parse(&frame).ip;
    let is_low = ip.is_some_and(|ip| matches!(ip.transport, Transport::Ports(_, ..0x8000)));
    assert_eq!(plane.trace(0, Nanos::ZERO, frame.clone()).rules == [0], is_low);
    plane.receive(0, Nanos::ZERO, [frame.clone()]);
    plane.transmit(1, Nanos::ZERO, 2, |mut sent| {
        if let Some(ip) = ip.filter(|ip| ip.ecn != Ecn::NotEct) {
            let (ecn_bits, checksum) = if ip.src.is_ipv4() { (0x03, 10..12) } else { (0x30, 0..0) };
            sent[ip.offset + 1] &= frame[ip.offset + 1] | !ecn_bits;
            for at in checksum {
                sent[ip.offset + at] = frame[ip.offset + at];
            }
        }
        assert_eq!(sent, frame);
    });
}
