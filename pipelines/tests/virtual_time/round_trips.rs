//! The passive measurement of TCP, on a path whose true round trips are known.

use std::collections::BTreeMap;

use pipelines::{
    Class, DataPlane, Nanos, PlaneConfig, PortConfig, SegmentCounts, TcpEvent, TcpFinding,
    TcpFindings, TcpWatch,
};

use crate::frames::*;
use crate::harness::*;

const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const MSS: u32 = 1000;
/// Sequence numbers wrap in each test.
const FIRST: u32 = u32::MAX - 100 * MSS;

#[derive(Default, Clone, Copy)]
struct Header {
    client_port: u16,
    sequence: u32,
    acknowledged: u32,
    flags: u8,
    timestamps: Option<[u32; 2]>,
    data_len: u32,
}

/// The server is behind port 0, and the client behind port 1. `ip` is from the server.
fn frame(ip: &Ip, port: usize, header: Header) -> Vec<u8> {
    let (mut ip, mut ports) = (ip.clone(), [443, header.client_port]);
    if port == 1 {
        std::mem::swap(&mut ip.src, &mut ip.dst);
        ports.reverse();
    }
    let options = header.timestamps.map_or(Vec::new(), |both| {
        [&[1, 1, 8, 10], both.map(u32::to_be_bytes).as_flattened()].concat()
    });
    let segment = [
        ports.map(u16::to_be_bytes).as_flattened(),
        [header.sequence, header.acknowledged].map(u32::to_be_bytes).as_flattened(),
        &[(5 + options.len() as u8 / 4) << 4, header.flags, 255, 255, 0, 0, 0, 0],
        &options,
        &vec![0; header.data_len as usize],
    ]
    .concat();
    ip.frame(&[], 6, &segment)
}

fn data(n: u32) -> Header {
    let sequence = FIRST.wrapping_add(n * MSS);
    Header { sequence, flags: ACK, data_len: MSS, ..Header::default() }
}

fn ack_of(n: u32) -> Header {
    Header { acknowledged: data(n + 1).sequence, flags: ACK, ..Header::default() }
}

/// With two workers, each receives on one port and sends on it.
struct Watched {
    planes: Vec<DataPlane<Vec<u8>>>,
    found: Vec<TcpFinding>,
    counts: SegmentCounts,
}

impl Watched {
    fn new(workers: usize, to_client: PortConfig) -> Self {
        let config = PlaneConfig::new(vec![PortConfig::default(), to_client]);
        let mut planes = DataPlane::for_workers(&config, workers, &[0, workers - 1]).unwrap();
        for (plane, watch) in planes.iter_mut().zip(TcpWatch::for_workers(workers, 9332)) {
            plane.swap_tcp_watch(&mut Some(watch));
        }
        Self { planes, found: Vec::new(), counts: SegmentCounts::default() }
    }

    fn worker(&mut self, port: usize) -> &mut DataPlane<Vec<u8>> {
        let index = port.min(self.planes.len() - 1);
        &mut self.planes[index]
    }

    fn transmit(&mut self, port: usize, now: Nanos, send: impl FnMut(Vec<u8>)) {
        self.worker(port).poll_handoff(port, now);
        self.worker(port).transmit(port, now, 64, send);
    }

    /// An IPv4 segment arrives at `port`, and leaves at once.
    fn pass(&mut self, now: Nanos, port: usize, header: Header) {
        self.worker(port).receive(port, now, [frame(&Ip::v4(0), port, header)]);
        self.transmit(1 - port, now, drop);
    }

    fn collect(&mut self) {
        let mut findings = TcpFindings::default();
        for plane in &mut self.planes {
            assert!(plane.take_tcp_findings(&mut findings));
            self.found.extend(findings.list());
            self.counts.add(&findings.counts(0));
        }
    }

    /// Those beyond `port`, sorted.
    fn round_trips(&mut self, port: usize) -> Vec<Nanos> {
        self.collect();
        let time = |finding: &TcpFinding| match finding.event {
            TcpEvent::RoundTrip { time, .. } if finding.port == port => Some(time),
            _ => None,
        };
        let mut times: Vec<Nanos> = self.found.iter().filter_map(time).collect();
        times.sort();
        times
    }

    fn rounded_ms(&mut self, port: usize) -> Vec<u64> {
        self.round_trips(port).iter().map(|time| (time.0 + 500_000) / 1_000_000).collect()
    }
}

/// A download of three seconds, with a segment each 200 µs. The server is 30 ms away, and the client 7 ms.
/// The client acknowledges each `stretch` segments.
fn download(watched: &mut Watched, ip: &Ip, has_timestamps: bool, stretch: u32) {
    let (mut to_server, mut to_client) = (BTreeMap::new(), BTreeMap::new());
    let (mut sent, mut received, mut echo) = (0, 0, 0);
    let clock = |now: Nanos| (now.0 / 1_000_000) as u32;
    for now in (0..60_000).map(|tick| us(50 * tick)) {
        echo = to_server.remove(&now).unwrap_or(echo);
        if now.0.is_multiple_of(200_000) {
            let timestamps = has_timestamps.then_some([clock(now), echo]);
            watched.worker(0).receive(0, now, [frame(ip, 0, Header { timestamps, ..data(sent) })]);
            sent += 1;
        }
        if let Some(n) = to_client.remove(&now) {
            let timestamps = has_timestamps.then_some([clock(now), 0]);
            watched.worker(1).receive(1, now, [frame(ip, 1, Header { timestamps, ..ack_of(n) })]);
            watched.transmit(0, now, drop);
            to_server.insert(now + ms(30), clock(now));
        }
        watched.transmit(1, now, |_| {
            if received % stretch == 0 {
                to_client.insert(now + ms(7), received);
            }
            received += 1;
        });
    }
}

#[test]
fn each_side_has_its_own_round_trip_whatever_our_queue_the_acks_and_the_workers() {
    for (workers, ip, has_timestamps, stretch) in [
        (1, Ip::v4(0), true, 1),
        (2, Ip::v6(1), true, 2),
        (2, Ip::v4(1), false, 2),
        (1, Ip::v6(0), false, 7),
    ] {
        // The queue grows throughout, to about 250 ms, and loses nothing.
        let mut port = shaped(40 * MBIT);
        port.queue.aqm = pipelines::Aqm::Fifo;
        port.queue.limit = pipelines::Limit::Time(secs(1));
        let mut watched = Watched::new(workers, port);
        download(&mut watched, &ip, has_timestamps, stretch);
        assert!(watched.worker(1).queued(1) > 500);

        let to_client = watched.round_trips(1);
        assert!(to_client.len() >= 4, "{stretch}: {to_client:?}");
        assert!(to_client.iter().all(|time| time.0.abs_diff(ms(7).0) < 2000), "{to_client:?}");
        // Without timestamps, a side that sends no data of its own cannot be timed.
        let to_server = watched.round_trips(0);
        assert_eq!(to_server.len() > 50, has_timestamps);
        assert!(to_server.iter().all(|time| (us(29_998)..us(30_202)).contains(time)));
        assert_eq!(watched.counts.retransmitted, [0, 0]);
    }
}

#[test]
fn a_round_trip_is_of_the_queue_that_its_segment_left_by() {
    for (ecn, queue) in [(1, Class::L), (2, Class::C)] {
        let mut watched = Watched::new(1, shaped(100 * MBIT));
        download(&mut watched, &Ip::v4(ecn), false, 2);
        assert!(watched.round_trips(1).len() > 100);
        assert!(watched.found.iter().all(|finding| finding.queue == queue));
    }
}

#[test]
fn a_handshake_times_both_sides_without_timestamps() {
    let mut watched = Watched::new(2, PortConfig::default());
    let header = |flags, sequence, acknowledged| Header {
        flags,
        sequence,
        acknowledged,
        ..Header::default()
    };
    watched.pass(ms(100), 1, header(SYN, 5, 0));
    watched.pass(ms(130), 0, header(SYN | ACK, 90, 6));
    watched.pass(ms(137), 1, header(ACK, 6, 91));
    assert_eq!([0, 1].map(|port| watched.rounded_ms(port)), [[30], [7]]);
}

#[test]
fn a_segment_that_is_sent_again_is_counted_and_never_timed_nor_is_one_that_waited_for_it() {
    let mut watched = Watched::new(1, PortConfig::default());
    for (at, n) in [(100, 0), (101, 1), (102, 2), (300, 0)] {
        watched.pass(ms(at), 0, data(n));
    }
    for n in 0..3 {
        watched.pass(ms(307), 1, ack_of(n));
    }
    watched.pass(ms(400), 0, data(3));
    watched.pass(ms(407), 1, ack_of(3));
    assert_eq!(watched.rounded_ms(1), [7]);
    assert_eq!((watched.counts.followed, watched.counts.retransmitted), (5, [0, 1]));
}

#[test]
fn neither_a_segment_that_was_overtaken_nor_a_keep_alive_is_a_retransmission() {
    let mut watched = Watched::new(1, PortConfig::default());
    let keep_alive = Header { sequence: data(5).sequence.wrapping_sub(1), data_len: 1, ..data(0) };
    // The fourth was lost before the switch, and comes a round trip late.
    for (at, header) in
        [(100, data(0)), (101, data(2)), (102, data(1)), (103, data(4)), (133, data(3))]
    {
        watched.pass(ms(at), 0, header);
    }
    watched.pass(secs(2), 0, keep_alive);
    watched.collect();
    assert_eq!(watched.counts.retransmitted, [0, 1]);
}

#[test]
fn a_syn_flood_takes_no_memory_displaces_no_busy_flow_and_keeps_no_new_one_out() {
    const FLOWS: u16 = 100;
    let mut watched = Watched::new(1, PortConfig::default());
    let mut syn = frame(&Ip::v4(0), 0, Header { flags: SYN, ..Header::default() });
    let mut source = 0_u32;
    // Four times as many as the table holds come in ten rounds. Half the flows start in the seventh.
    for round in 0..10 {
        let now = ms(100 + 200 * u64::from(round));
        let flows = 0..if round < 6 { FLOWS / 2 } else { FLOWS };
        for client_port in flows.clone() {
            watched.pass(now, 0, Header { client_port, ..data(round) });
        }
        for _ in 0..3300 {
            let burst = [(); 32].map(|()| {
                source += 1;
                syn[26..30].copy_from_slice(&source.to_be_bytes());
                syn.clone()
            });
            let counted = allocation_counter::measure(|| {
                watched.worker(0).receive(0, now, burst);
                watched.transmit(1, now, drop);
            });
            assert_eq!(counted.count_total, 0);
        }
        for client_port in flows {
            watched.pass(now + ms(7), 1, Header { client_port, ..ack_of(round) });
        }
    }
    assert_eq!(watched.rounded_ms(1), vec![7; 6 * 50 + 4 * 100]);
    assert!(watched.counts.unfollowed > 500_000);
}
