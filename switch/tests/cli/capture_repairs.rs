//! Captures that the tools of the field have mislabelled, cut or wrapped.

use crate::frames::*;
use crate::support::*;

const SUBSCRIBERS: &str = "[subscribers]\nfile = 's.csv'\ndownstream = 'b'\nupstream = 'a'\n";

/// The frames that leave for 100 like `frame`, and the log.
fn replay(keys: &str, link_type: u32, frame: &[u8]) -> (Vec<Record>, String) {
    let dir = Dir::new(format!("{WIRE}{SUBSCRIBERS}{keys}"));
    dir.write(
        "s.csv",
        "Circuit ID,IPv4,IPv6,Download Max Mbps,Upload Max Mbps\n1,10.0.0.2,2001:db8::/32,10,2\n",
    );
    dir.write("in", pcap(link_type, &spaced(1_200_000, vec![frame.to_vec(); 100])));
    let log = dir.run("replay c.toml --in a=in --out b=out").succeeds().stderr;
    (parse_pcap(&dir.read("out")), log)
}

fn packets() -> [Vec<u8>; 2] {
    let v6: std::net::Ipv6Addr = "2001:db8::2".parse().unwrap();
    [datagram(&[10, 0, 0, 2], 1, 1400), datagram(&v6.octets(), 1, 1400)]
}

#[test]
fn a_frame_whose_length_is_lost_counts_at_that_of_its_ip_header() {
    for packet in packets() {
        let (out, log) = replay("", 1, &ethernet(&packet)[..128]);
        assert!(out.len() == 100 && out.iter().all(|record| record.wire_len == 1414));
        assert!(log.contains("100 packets were cut short"), "{log}");
    }
    let mut damaged = ethernet(&packets()[0])[..128].to_vec();
    damaged[16] ^= 1;
    assert_eq!(replay("", 1, &damaged).0[0].wire_len, 128);
}

#[test]
fn frames_that_do_not_fit_their_link_type_give_their_packets() {
    for packet in packets() {
        let typed = [words(&[ethertype(&packet)]), packet.clone()].concat();
        let wifi = |control: [u8; 2], len: usize| {
            [&control[..], &vec![2; len - 2], &[0xaa, 0xaa, 3, 0, 0, 0], &typed].concat()
        };
        let cooked =
            [&typed[..2], &words(&[0, 0, 2, 1, 6, 0x0200, 0, 0xb2, 0, 24]), &typed].concat();
        for (link_type, frame, cause) in [
            (1, wifi([0x88, 2], 26), "802.11"),
            (1, wifi([0x08, 1], 24), "802.11"),
            (1, wifi([0x88, 0x83], 36), "802.11"),
            (276, cooked, "VLAN tag"),
        ] {
            let (out, log) = replay("", link_type, &frame);
            assert!(out[0].bytes[12..] == typed && log.contains(cause), "{log}");
        }
    }
}

#[test]
fn a_mirrored_frame_is_unwrapped_only_where_tunnels_are_looked_into() {
    let frame = ethernet(&packets()[0]);
    let gre = |header: &[u16]| ip(&[192, 0, 2, 2], 0, 47, &[words(header), frame.clone()].concat());
    let tzsp = [&[1, 0, 0, 1, 0, 10, 1, 77, 1], &frame[..]].concat();
    for outer in [
        gre(&[0, 0x88be]),
        gre(&[0x1000, 0x88be, 0, 0, 0x1000, 1, 0, 0]),
        gre(&[0x1000, 0x22eb, 0, 0, 0x2000, 1, 0, 0, 0, 1, 0, 0, 0, 0]),
        ip(&[192, 0, 2, 2], 0, 17, &udp(40_000, 37_008, &tzsp)),
    ] {
        let outer = ethernet(&outer);
        assert_eq!(replay("lookup = 'inner'", 1, &outer).0[0].bytes, frame);
        assert_eq!(replay("", 1, &outer).0[0].bytes, outer);
    }
}
