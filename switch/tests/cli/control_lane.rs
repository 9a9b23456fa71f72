//! `control_lane` under floods, in virtual time.

use pipelines::Nanos;

use crate::captures::{has_tshark, tshark};
use crate::frames::*;
use crate::subscribers::TABLE;
use crate::support::*;

const ROUTER: [u8; 4] = [203, 0, 113, 1];

fn with_ttl(mut packet: Vec<u8>, ttl: u8) -> Vec<u8> {
    let place = if packet[0] >> 4 == 4 { 8 } else { 7 };
    packet[place] = ttl;
    ethernet(&packet)
}

fn tcp(src: u16, dst: u16, payload: &[u8]) -> Vec<u8> {
    [&words(&[src, dst, 0, 1, 0, 1, 0x5018, 1000, 0, 0]), payload].concat()
}

fn bfd(ttl: u8, padding: usize) -> Vec<u8> {
    let mut control = words(&[0x20c0, 0x0318, 0, 1, 0, 2, 0, 5000, 0, 5000, 0, 0]);
    control.resize(24 + padding, 0);
    with_ttl(ip(&ROUTER, 0, 17, &udp(49_152, 3784, &control)), ttl)
}

/// A frame of each protocol, after the name that Wireshark has for it.
fn protocols() -> Vec<(&'static str, Vec<u8>)> {
    let keepalive = [&[0xff; 16][..], &[0, 19, 4]].concat();
    let ospf = words(&[
        0x0201, 44, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0xffff, 0xff00, 10, 0x0201, 0, 40, 0, 0, 0, 0,
    ]);
    let ldp = words(&[1, 22, 1, 1, 0, 0x0100, 12, 0, 1, 0x0400, 4, 15, 0]);
    let is_is = words(&[
        0x0180, 0xc200, 0x0014, 0x0011, 0x2233, 0x4466, 30, 0xfefe, 0x0383, 0x1b01, 0x000f, 0x0100,
        0x0001, 0, 0, 1, 30, 27, 0x4000, 0, 0, 0x0101,
    ]);
    let arp = words(&[1, 0x0800, 0x0604, 1, 0x0011, 0x2233, 0x4466, 1, 1, 0, 0, 0, 1, 2]);
    let solicitation = [&[135, 0, 0, 0, 0, 0, 0, 0][..], &CARRIER_V6].concat();
    let in_vlan = |frame: Vec<u8>| [&frame[..12], &[0x81, 0, 0, 7], &frame[12..]].concat();
    vec![
        ("bgp", with_ttl(ip(&ROUTER, 0, 6, &tcp(40_000, 179, &keepalive)), 255)),
        ("bgp", with_ttl(ip(&CARRIER_V6, 0, 6, &tcp(179, 40_000, &keepalive)), 1)),
        ("bfd", bfd(255, 0)),
        ("ospf", with_ttl(ip(&[224, 0, 0, 5], 0, 89, &ospf), 1)),
        ("ldp", with_ttl(ip(&[224, 0, 0, 2], 0, 17, &udp(646, 646, &ldp)), 1)),
        ("isis", is_is),
        ("lacp", ethernet_of(0x8809, &[&[1, 1, 1, 20][..], &[0; 106]].concat())),
        ("lldp", ethernet_of(0x88cc, &words(&[0x0202, 0x0761, 0x0402, 0x0762, 0x0602, 120, 0]))),
        ("arp", in_vlan(ethernet_of(0x0806, &arp))),
        ("icmpv6", with_ttl(ip(&CARRIER_V6, 0, 58, &solicitation), 255)),
        ("pppoed", ethernet_of(0x8863, &words(&[0x1109, 0, 4, 0x0101, 0]))),
        ("lcp", in_vlan(ethernet_of(0x8864, &words(&[0x1100, 1, 10, 0xc021, 0x0901, 8, 0, 1])))),
    ]
}

/// Port b has 40 Mbit/s. With `subscribers`, `SUBSCRIBER_V4` has a plan of all that.
fn config(lane: &str, subscribers: bool) -> Dir {
    let table = if subscribers { TABLE } else { "" };
    let dir = Dir::new(format!("{lane}\n{WIRE}rate = '40mbit'\n{table}"));
    dir.write("s.csv", "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n1,192.0.2.10,40,40\n");
    dir
}

/// For 1.5 s, sends `flood` at four times the port's rate, and each of the protocols every 20 ms. Returns
/// how many of theirs were lost, the longest that one waited, and the flood's bytes that came through.
fn under(dir: &Dir, flood: &[u8]) -> (usize, Nanos, usize) {
    let wire_len = flood.len() as u32;
    let gap = 50 * (u64::from(wire_len) + 24);
    let cut = |n| Record { time: EPOCH + n * gap, wire_len, bytes: flood[..80].to_vec() };
    let mut arrivals: Vec<Record> = (0..1_500_000_000 / gap).map(cut).collect();
    for round in 0..75 {
        for (n, (_, frame)) in (0..).zip(protocols()) {
            // Its time follows it, as a trailer.
            let time: u64 = EPOCH + 20_000_000 * round + 1_234_567 * n;
            let bytes = [&frame[..], &time.to_be_bytes()].concat();
            arrivals.push(Record { time, wire_len: bytes.len() as u32, bytes });
        }
    }
    arrivals.sort_by_key(|packet| packet.time);

    let (of_flood, own): (Vec<_>, Vec<_>) =
        dir.replay(&arrivals).into_iter().partition(|packet| packet.wire_len == wire_len);
    let wait =
        |packet: &Record| packet.time - u64::from_be_bytes(*packet.bytes.last_chunk().unwrap());
    let longest = Nanos(own.iter().map(wait).max().unwrap());
    (75 * protocols().len() - own.len(), longest, of_flood.len() * flood.len())
}

#[test]
fn wireshark_takes_the_frames_for_those_protocols_and_each_has_its_meter() {
    let (names, frames): (Vec<_>, Vec<_>) = protocols().into_iter().unzip();
    let dir = config("control_lane = true", false);
    dir.replay(&spaced(1_000_000, frames));
    let stats = dir.json("s.json");
    assert_eq!(stats["ports"]["b"]["classes"]["control"]["tx_packets"], names.len());
    let meters = stats["meters"].as_object().unwrap().values();
    assert_eq!(meters.filter(|meter| meter["green"]["packets"] == 1).count(), names.len());
    if has_tshark() {
        let layers = tshark(&dir.path("in.pcap"), "-T fields -e frame.protocols");
        for (name, layers) in names.iter().zip(layers.lines()) {
            assert!(layers.split(':').any(|layer| layer == *name), "{name}: {layers}");
        }
    }
}

#[test]
fn under_a_flood_of_any_codepoint_at_any_address_it_loses_nothing_and_waits_under_a_millisecond() {
    for (subscribers, dst) in [(false, CARRIER_V4), (true, CARRIER_V4), (true, SUBSCRIBER_V4)] {
        let dir = config("control_lane = true", subscribers);
        for ecn in 0..4 {
            let (lost, longest, flood_bytes) = under(&dir, &ethernet(&datagram(&dst, ecn, 1500)));
            assert!(
                lost == 0 && longest < Nanos::from_millis(1),
                "{dst:?} {ecn}: {lost} {longest:?}"
            );
            assert!(flood_bytes > 7_000_000, "{flood_bytes}");
        }
    }
    let (lost, ..) = under(&config("", true), &ethernet(&datagram(&CARRIER_V4, 0, 1500)));
    assert!(lost > 400, "without it, {lost} of 825 were lost");
}

#[test]
fn a_flood_that_is_dressed_as_one_protocol_gets_its_meters_rate_and_spares_a_neighbour_and_the_rest()
 {
    let bgp = with_ttl(ip(&ROUTER, 0, 6, &tcp(40_001, 179, &[0; 1400])), 60);
    // The floods of BFD have the very addresses and ports of the neighbour.
    let mut ect1 = bfd(254, 400);
    ect1[15] = 1;
    // The session of BGP that has a TTL of 1 cannot be told from that flood.
    for (flood, most_lost) in [(bfd(60, 1400), 0), (ect1, 0), (bgp, 75)] {
        for (lane, bytes_per_second) in [("true", 100_000.0), ("'2mbit'", 250_000.0)] {
            let dir = config(&format!("control_lane = {lane}"), true);
            let (lost, longest, flood_bytes) = under(&dir, &flood);
            assert!(lost <= most_lost && longest < Nanos::from_millis(1), "{lost} {longest:?}");
            let share = flood_bytes as f64 / (16_000.0 + 1.5 * bytes_per_second);
            assert!((0.95..=1.0).contains(&share), "{share}");
        }
    }
}

#[test]
fn check_prints_the_rules_that_it_stands_for_and_doctor_warns_without_it() {
    let dir = config("control_lane = true", false);
    let printed = dir.run("check c.toml").succeeds().stdout;
    for phrase in
        ["control_lane = true", "# name = \"control_lane.bfd-neighbour\"", "ttl = [\"255\"]", "75%"]
    {
        assert!(printed.contains(phrase), "no {phrase} in {printed}");
    }
    dir.write("c.toml", &printed);
    assert_eq!(dir.run("check c.toml").succeeds().stdout, printed);
    assert!(!dir.run("doctor c.toml").stdout.contains("control_lane"));
    assert!(config("", false).run("doctor c.toml").stdout.contains("set `control_lane = true`"));
}

#[test]
fn floods_of_every_protocol_leave_other_traffic_a_quarter_of_a_port_that_has_slowed_down() {
    let events = "[[event]]\nat = '1ms'\nport = 'b'\nrate = '4mbit'\n";
    let dir = Dir::new(format!("control_lane = true\n{WIRE}rate = '1gbit'\n{events}"));
    let bgp = with_ttl(ip(&ROUTER, 0, 6, &tcp(40_001, 179, &[0; 1400])), 60);
    let user = ethernet(&datagram(&SUBSCRIBER_V4, 0, 1212));
    let frames = [bgp, bfd(255, 1400), user.clone()].into_iter().cycle().take(6000);
    let out = dir.replay(&spaced(500_000, frames));
    let second = EPOCH + 1_000_000_000..EPOCH + 2_000_000_000;
    let sent = out.iter().filter(|packet| second.contains(&packet.time) && packet.bytes == user);
    assert!((98..=102).contains(&sent.count()));
}

#[test]
fn a_flood_of_ospf_from_afar_spares_hellos_and_a_vpn_that_a_nat_has_put_on_bfds_port_is_not_metered()
 {
    let dir = config("control_lane = true", false);
    let hello = with_ttl(ip(&[224, 0, 0, 5], 0, 89, &[0; 1300]), 1);
    let flood = with_ttl(ip(&ROUTER, 0, 89, &[0; 200]), 1);
    let vpn = |port| ethernet(&ip(&SUBSCRIBER_V4, 0, 17, &udp(port, 4784, &[0; 1000])));
    let frame = |n: usize| match n % 100 {
        0 => hello.clone(),
        1..20 => vpn([4500, 51_820][n % 2]),
        _ => flood.clone(),
    };
    let out = dir.replay(&spaced(300_000, (0..5000).map(frame)));
    let count = |like: &[u8]| out.iter().filter(|packet| packet.bytes.len() == like.len()).count();
    assert_eq!([count(&hello), count(&vpn(0))], [50, 950]);
    assert!(count(&flood) < 800);
}
