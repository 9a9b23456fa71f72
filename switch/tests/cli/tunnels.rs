//! Subscribers inside tunnels, and the traffic that no subscriber has.

use serde_json::json;

use crate::captures::{has_tshark, tshark};
use crate::frames::*;
use crate::running::*;
use crate::subscribers::TABLE;
use crate::support::*;

const LIST: &str =
    "Circuit ID,IPv4,IPv6,Download Max,Upload Max\nalder,192.0.2.10,2001:db8:0:100::/56,10,10\n";
const INNER: &str = "lookup = 'inner'\nframing = 'ip'\n";

fn isp(keys: &str) -> Dir {
    let dir = Dir::new(format!("{WIRE}rate = '1gbit'\n{TABLE}{keys}"));
    dir.write("s.csv", LIST);
    dir
}

/// The packet `inner` in each kind of tunnel, whose own header has the codepoint `ecn`.
fn tunnels(inner: &[u8], ecn: u8) -> Vec<(&'static str, Vec<u8>)> {
    let over =
        |dst: &[u8], protocol, parts: &[&[u8]]| ethernet(&ip(dst, ecn, protocol, &parts.concat()));
    let v4 = |protocol, parts: &[&[u8]]| over(&CARRIER_V4, protocol, parts);
    let in_udp = |src, dst, parts: &[&[u8]]| v4(17, &[&udp(src, dst, &parts.concat())]);
    let frame = &ethernet(inner);
    let kind = ethertype(inner);
    let ppp = if kind == 0x0800 { 0x21 } else { 0x57 };
    let len = inner.len() as u16;
    let label = &words(&[0x0006, 0x4140]);
    let segments = |next: u8| [&[next, 2, 4, 0, 0, 0, 0, 0][..], &CARRIER_V6].concat();
    let mut gre = [&words(&[0xa000, kind, 0, 0, 0, 9]), inner].concat();
    let sum = checksum(&gre);
    gre[4..6].copy_from_slice(&sum);
    vec![
        ("l2tp", in_udp(1701, 1701, &[&words(&[0x0002, 1, 2, 0xff03, ppp]), inner])),
        (
            "l2tp, all options",
            in_udp(
                1701,
                50_000,
                &[&words(&[0x4a02, len + 17, 1, 2, 0, 0, 2, 0]), &[ppp as u8], inner],
            ),
        ),
        ("l2tpv3", v4(115, &[&words(&[0, 9, 0x1234, 0x5678]), frame])),
        ("l2tpv3 in udp", in_udp(1701, 1701, &[&words(&[0x0003, 0, 0, 9]), frame])),
        (
            "gtp-u",
            in_udp(
                2152,
                2152,
                &[&words(&[0x34ff, len + 8, 0, 9, 0, 0x0085, 0x0100, 0x0100]), inner],
            ),
        ),
        ("gre", v4(47, &[&gre])),
        ("gretap", v4(47, &[&words(&[0, 0x6558]), frame])),
        ("pptp", v4(47, &[&words(&[0x3081, 0x880b, len + 1, 9, 0, 1, 0, 1]), &[ppp as u8], inner])),
        ("eoip", v4(47, &[&words(&[0x2001, 0x6400, len + 14, 0x0900]), frame])),
        ("vxlan", v4(17, &[&vxlan(inner)])),
        ("vxlan over ipv6", over(&CARRIER_V6, 17, &[&vxlan(inner)])),
        (
            "geneve",
            in_udp(50_000, 6081, &[&words(&[0x0100, 0x6558, 0, 0x100, 0x0102, 0x0300]), frame]),
        ),
        ("geneve of ip", in_udp(50_000, 6081, &[&words(&[0, kind, 0, 0x100]), inner])),
        ("srv6", over(&CARRIER_V6, 43, &[&segments(if kind == 0x0800 { 4 } else { 41 }), inner])),
        ("srv6 of ethernet", over(&CARRIER_V6, 43, &[&segments(143), frame])),
        ("pseudowire", ethernet_of(0x8847, &[label, &[0; 4][..], frame].concat())),
        ("pseudowire without a control word", ethernet_of(0x8847, &[&label[..], frame].concat())),
        ("pseudowire in udp", in_udp(50_000, 6635, &[label, &[0; 4], frame])),
        ("gre in vxlan", v4(17, &[&vxlan(&ip(&CARRIER_V6, ecn, 47, &gre))])),
    ]
}

/// Ten of `frame` at once for each kind, a second after those of the kind before.
fn bursts(kinds: &[(&str, Vec<u8>)]) -> Vec<Record> {
    let burst = |(second, (_, frame)): (u64, &(&str, Vec<u8>))| {
        vec![
            Record {
                time: EPOCH + second * 1_000_000_000,
                wire_len: frame.len() as u32,
                bytes: frame.clone()
            };
            10
        ]
    };
    (0..).zip(kinds).flat_map(burst).collect()
}

#[test]
fn a_subscriber_in_any_tunnel_is_held_to_the_plan_and_marked_where_the_receiver_sees_it() {
    if !has_tshark() {
        return;
    }
    for (dst, outer_ecn) in
        [(&SUBSCRIBER_V4[..], 0), (&SUBSCRIBER_V4, 1), (&SUBSCRIBER_V6, 0), (&SUBSCRIBER_V6, 1)]
    {
        let kinds = tunnels(&datagram(dst, 1, 1250), outer_ecn);
        let dir = isp(INNER);
        let out = dir.replay(&bursts(&kinds));
        assert_eq!(out.len(), 10 * kinds.len());
        // The last of each has waited for 9 ms. Its tunnels' headers are marked only if they were ECT.
        let marked = tunnels(&datagram(dst, 3, 1250), outer_ecn * 3);
        for (packets, (name, expected)) in out.chunks(10).zip(marked) {
            // At 10 Mbit/s each takes 1 ms, and L may borrow two.
            let time = packets[9].time - packets[5].time;
            assert!(time.abs_diff(4_000_000) < 40_000, "{name}: {time}");
            assert!(packets[9].bytes == expected, "{name}, outer ECN {outer_ecn}");
        }
        let flags =
            "-o udp.check_checksum:TRUE -o ip.check_checksum:TRUE -T fields -e frame.number -Y";
        let wrong = "udp.checksum.status==0||ip.checksum.status==0||gre.checksum.status==0";
        assert_eq!(tshark(&dir.path("out.pcap"), &format!("{flags} {wrong}")), "");
        assert_eq!(dir.json("s.json")["subscribers"]["unlisted"]["download"]["packets"], 0);

        // Most are then handed over to the subscriber's worker.
        dir.run("replay c.toml --in a=in.pcap --out b=out.pcap --workers 4").succeeds();
        let lasts = |out: &[Record]| {
            out.chunks(10).map(|packets| packets[9].bytes.clone()).collect::<Vec<_>>()
        };
        assert!(lasts(&parse_pcap(&dir.read("out.pcap"))) == lasts(&out));
    }
}

#[test]
fn what_cannot_carry_a_mark_to_the_receiver_is_dropped_instead() {
    let not_ect_inside = ip(&CARRIER_V4, 1, 17, &vxlan(&datagram(&SUBSCRIBER_V4, 0, 1250)));
    let authentication = words(&[0x0404, 0, 0, 9, 0, 1, 0, 0, 0, 0, 0, 0]);
    let authenticated =
        ip(&CARRIER_V6, 1, 51, &[authentication, datagram(&SUBSCRIBER_V4, 1, 1250)].concat());
    for packet in [not_ect_inside, authenticated] {
        let dir = isp(INNER);
        let frame = ethernet(&packet);
        let out = dir.replay(&spaced(900_000, vec![frame.clone(); 3000]));
        assert!(out.iter().all(|record| record.bytes == frame));
        assert!(
            dir.json("s.json")["ports"]["b"]["queues"]["c"]["non_ecn_dropped"].as_u64() > Some(200)
        );
    }
}

#[test]
fn a_subscriber_cannot_leave_its_plan_by_a_tunnel_of_its_own() {
    let dir = isp(INNER);
    dir.write("s.csv", format!("{LIST}birch,192.0.2.11,,1000,1000\n"));
    let packet = ip(&SUBSCRIBER_V4, 0, 17, &vxlan(&datagram(&[192, 0, 2, 11], 0, 100)));
    dir.replay(&spaced(0, [ethernet(&packet)]));
    assert!(dir.run("trace c.toml --in a=in.pcap").succeeds().stdout.contains("subscriber alder"));
}

#[test]
fn by_default_a_tunnel_is_unlisted_and_counted() {
    let kinds = tunnels(&datagram(&SUBSCRIBER_V4, 1, 1250), 1);
    let records = bursts(&kinds);
    let dir = isp("");
    assert_eq!(dir.replay(&records).len(), records.len());
    let unlisted = dir.json("s.json")["subscribers"]["unlisted"]["download"].take();
    let bytes: u32 = records.iter().map(|record| record.wire_len).sum();
    assert_eq!([&unlisted["packets"], &unlisted["bytes"], &unlisted["not_ip"]], [190, bytes, 20]);
    let busiest: Vec<_> = unlisted["busiest"]
        .as_array()
        .unwrap()
        .iter()
        .map(|seen| json!([seen["address"], seen["packets"]]))
        .collect();
    assert_eq!(busiest, [json!(["203.0.113.2", 140]), json!(["2001:db8:ffff::2", 30])]);
}

#[test]
fn the_busiest_unlisted_addresses_are_found_among_a_scan_of_many() {
    // Five hosts have 2% of the packets each, and start after the table has filled.
    let dst = |n: u32| match n % 50 {
        host @ 0..5 if n > 20_000 => [198, 51, 100, host as u8],
        _ => (0x0a00_0000 + n).to_be_bytes(),
    };
    let dir = isp("");
    dir.replay(&spaced(2000, (0..120_000).map(|n| ethernet(&datagram(&dst(n), 0, 100)))));
    let busiest = dir.json("s.json")["subscribers"]["unlisted"]["download"]["busiest"].take();
    for seen in &busiest.as_array().unwrap()[..5] {
        assert!(seen["address"].as_str().unwrap().starts_with("198.51.100."), "{busiest}");
        assert!((1990..=2000).contains(&seen["packets"].as_u64().unwrap()), "{seen}");
    }
}

#[test]
fn a_running_switch_names_unlisted_addresses_until_a_reload_finds_their_subscriber() {
    let dir = isp("");
    let packet = ip(&CARRIER_V4, 0, 17, &vxlan(&datagram(&[192, 0, 2, 77], 0, 1000)));
    dir.write("in.pcap", pcap(1, &spaced(0, [ethernet(&packet)])));
    let wire = WIRE.replace("net_null0,no-rx=1", "net_pcap0,rx_pcap=in.pcap,infinite_rx=1");
    let config = format!("{wire}rate = '20mbit'\n{TABLE}");
    dir.write("c.toml", &config);
    let switch = Running::start(&dir, "--metrics 127.0.0.1:0");
    let shows = |address: &str| dir.run("show unlisted").succeeds().stdout.contains(address);
    eventually(|| shows("download  203.0.113.2").then_some(()));
    assert!(switch.metrics().contains("twolane_unlisted_packets_total{direction=\"upload\"} 0\n"));
    assert!(!switch.metrics().contains("twolane_unlisted_bytes_total{direction=\"download\"} 0\n"));

    dir.write("c.toml", format!("{config}{INNER}"));
    dir.run("reload").succeeds();
    eventually(|| shows("192.0.2.77").then_some(()));
    dir.write("s.csv", format!("{LIST}birch,192.0.2.77,,5,5\n"));
    dir.run("reload").succeeds();
    assert!(!shows("192.0.2.77"));
    eventually(|| {
        (switch.json("show subscriber birch --json")["download"]["limited_by"]["kind"] == "plan")
            .then_some(())
    });
    assert_accounted(&switch.stop());
}

#[test]
fn a_port_that_would_not_count_a_tunnels_headers_is_refused() {
    Dir::new(format!("{WIRE}framing = 'ip'\n{TABLE}{INNER}"))
        .run("check c.toml")
        .fails(2, &["subscribers.lookup", "overhead of -14"]);
}

#[test]
fn flows_are_told_apart_inside_l2tp_and_geneve_without_inner_lookup() {
    let in_each = |src_port: u16, len: usize| {
        let inner = ip(&SUBSCRIBER_V4, 1, 17, &udp(src_port, 9, &vec![0; len]));
        let mut kinds = tunnels(&inner, 1);
        kinds.retain(|(name, _)| name.starts_with("l2tp") || name.starts_with("geneve"));
        kinds
    };
    for ((name, bulk), (_, light)) in in_each(1, 1200).into_iter().zip(in_each(2, 100)) {
        let frames = (0..3000).map(|n| if n % 50 == 0 { light.clone() } else { bulk.clone() });
        let packets = spaced(500_000, frames);
        for queue in ["aqm = 'fq-codel'", "qprot = true"] {
            let out = Dir::new(format!("{WIRE}rate = '10mbit'\nqueue.{queue}")).replay(&packets);
            let times: Vec<u64> = out
                .iter()
                .filter(|packet| packet.bytes.len() == light.len())
                .map(|packet| packet.time - EPOCH)
                .collect();
            assert_eq!(times.len(), 60, "{name}, {queue}");
            let longest = (0..).zip(times).map(|(n, time)| time - n * 25_000_000).max().unwrap();
            assert!(longest < 6_000_000, "{name}, {queue}: {longest}");
        }
    }
}
