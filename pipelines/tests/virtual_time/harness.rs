//! Test packets, traffic sources, and a link that jumps from one deadline to the next.

use pipelines::{DataPlane, Ecn, Nanos, Packet, PlaneConfig, PortConfig, PortStats, Rate};

pub const MBIT: u64 = 1_000_000;

pub fn ms(millis: u64) -> Nanos {
    Nanos::from_millis(millis)
}

pub fn us(micros: u64) -> Nanos {
    Nanos::from_micros(micros)
}

pub fn secs(seconds: u64) -> Nanos {
    Nanos::from_secs(seconds)
}

pub fn shaped(bits_per_second: u64) -> PortConfig {
    let mut port = PortConfig::default();
    port.rate = Rate::from_bits_per_second(bits_per_second);
    port
}

/// The headers of an IPv4 UDP frame, with the length that the whole frame would have.
#[derive(Debug, Clone, PartialEq)]
pub struct Probe {
    pub head: [u8; 42],
    pub len: u32,
    pub flow: u16,
    pub born: Nanos,
}

impl Probe {
    pub fn new(ecn: Ecn, len: u32, flow: u16, born: Nanos) -> Self {
        let mut head = [0; 42];
        head[12..18].copy_from_slice(&[0x08, 0x00, 0x45, ecn as u8, 0x05, 0xdc]);
        head[23] = 17;
        head[34..36].copy_from_slice(&flow.to_be_bytes());
        Self { head, len, flow, born }
    }

    pub fn ecn(&self) -> Ecn {
        Ecn::from_bits(self.head[15])
    }
}

impl Packet for Probe {
    fn bytes(&self) -> &[u8] {
        &self.head
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.head
    }

    fn wire_len(&self) -> u32 {
        self.len
    }
}

/// An unresponsive flow. Its rate counts 24 bytes of overhead, as a port's does.
#[derive(Debug, Clone, Copy)]
pub struct Flow {
    pub ecn: Ecn,
    pub bits_per_second: u64,
    pub len: u32,
    pub start: Nanos,
    pub stop: Nanos,
}

pub fn flow(ecn: Ecn, bits_per_second: u64) -> Flow {
    Flow { ecn, bits_per_second, len: 1514, start: Nanos::ZERO, stop: Nanos::MAX }
}

/// A fixed number from 0 to 1 for packet `n` of a flow.
pub fn random_fraction(n: u64, flow: u64) -> f64 {
    let mixed = (n ^ flow << 40).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (mixed >> 48) as f64 / 65_536.0
}

/// The flows' packets from `from` up to `to`, in order. Each is placed at a seeded random point
/// of its own interval, so that flows do not lock in phase with each other or with the AQM.
pub fn traffic(flows: &[Flow], from: Nanos, to: Nanos) -> Vec<Probe> {
    let mut packets = Vec::new();
    for (id, flow) in flows.iter().enumerate() {
        let gap = f64::from(flow.len + 24) * 8e9 / flow.bits_per_second as f64;
        let first = ((from - flow.start).0 as f64 / gap) as u64;
        let times = (first..)
            .map(|n| flow.start + Nanos(((n as f64 + random_fraction(n, id as u64)) * gap) as u64));
        let times = times.skip_while(|&at| at < from).take_while(|&at| at < to.min(flow.stop));
        packets.extend(times.map(|at| Probe::new(flow.ecn, flow.len, id as u16, at)));
    }
    packets.sort_by_key(|packet| packet.born);
    packets
}

/// Packets go in at port 0 and come out of port 1.
pub struct Link<P = Probe> {
    pub plane: DataPlane<P>,
    pub out: Vec<(Nanos, P)>,
}

impl<P: Packet> Link<P> {
    pub fn new(port: PortConfig) -> Self {
        Self::with(&PlaneConfig::new(vec![PortConfig::default(), port]))
    }

    pub fn with(config: &PlaneConfig) -> Self {
        Self { plane: DataPlane::new(config).unwrap(), out: Vec::new() }
    }

    pub fn run_until(&mut self, end: Nanos) {
        while let Some(now) = self.plane.next_deadline(1).filter(|&due| due <= end) {
            self.plane.transmit(1, now, 64, |packet| self.out.push((now, packet)));
        }
    }

    pub fn drain(&mut self) {
        self.run_until(Nanos::MAX);
    }

    pub fn send(&mut self, now: Nanos, burst: impl IntoIterator<Item = P>) {
        self.run_until(now);
        self.plane.receive(0, now, burst);
    }

    pub fn stats(&self) -> PortStats {
        self.plane.stats().remove(1)
    }
}

impl Link {
    pub fn play(&mut self, packets: Vec<Probe>) {
        for packet in packets {
            self.send(packet.born, [packet]);
        }
    }
}

/// What happened to one flow's packets.
#[derive(Debug, Default)]
pub struct Outcome {
    pub offered: usize,
    pub marked: usize,
    /// Sorted.
    pub delays: Vec<Nanos>,
}

impl Outcome {
    pub fn loss(&self) -> f64 {
        1.0 - self.delays.len() as f64 / self.offered as f64
    }

    pub fn marking(&self) -> f64 {
        self.marked as f64 / self.delays.len() as f64
    }

    pub fn mean_ms(&self) -> f64 {
        let sum: u64 = self.delays.iter().map(|delay| delay.0).sum();
        sum as f64 / 1e6 / self.delays.len() as f64
    }

    pub fn quantile(&self, quantile: f64) -> Nanos {
        self.delays[((self.delays.len() as f64 * quantile).ceil() as usize).max(1) - 1]
    }
}

/// Runs `flows` until `end`, and judges the packets that arrived after `warm_up`
/// by what comes out, not by the data plane's own counters.
pub fn measure(link: &mut Link, flows: &[Flow], warm_up: Nanos, end: Nanos) -> Vec<Outcome> {
    measure_packets(link, traffic(flows, Nanos::ZERO, end), flows.len(), warm_up)
}

/// The same for the `packets` of so many `flows`, which are in order.
pub fn measure_packets(
    link: &mut Link,
    packets: Vec<Probe>,
    flows: usize,
    warm_up: Nanos,
) -> Vec<Outcome> {
    let mut outcomes: Vec<Outcome> = (0..flows).map(|_| Outcome::default()).collect();
    for packet in packets.iter().filter(|packet| packet.born >= warm_up) {
        outcomes[usize::from(packet.flow)].offered += 1;
    }
    link.play(packets);
    link.drain();
    for (left, packet) in link.out.iter().filter(|(_, packet)| packet.born >= warm_up) {
        let outcome = &mut outcomes[usize::from(packet.flow)];
        outcome.marked += usize::from(packet.ecn() == Ecn::Ce);
        outcome.delays.push(*left - packet.born);
    }
    for outcome in outcomes.iter_mut() {
        outcome.delays.sort();
    }
    outcomes
}

#[track_caller]
pub fn assert_near(what: &str, got: f64, expected: f64, relative: f64) {
    assert!(
        (got - expected).abs() <= relative * expected.abs(),
        "{what}: {got}, expected {expected}"
    );
}
