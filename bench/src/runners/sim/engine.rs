//! The event loop. A packet goes from its sender straight to the bottleneck, or by way of a bursty
//! link; the whole base RTT lies between there and the sender, after any link beyond.

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use anyhow::Result;
use pipelines::{
    DelayHistogram, Ecn, Nanos, Packet, PlaneConfig, PortConfig, PortStats, Rate, RatePlan,
    Subscriber, SubscriberConfig, SubscriberTable,
};
use twolane::VirtualWorkers;

use super::autorate::{Follower, Path};
use super::beyond::Fifo;
use super::event_queue::EventQueue;
use super::frame::{ConnectionId, Frame, Route};
use crate::results::beyond::{BeyondResult, DelayFigures, PathSample};
use crate::results::flows::Reading;
use crate::runners::source::{Connection, Source};
use crate::scenario::Scenario;
use crate::scenario::flow::Kind;
use crate::scenario::subscribers::{self, BOTTLENECK, INGRESS};
use crate::transport::{Ack, AckCounters, Datagram};
use crate::util::figures::ratio;
use crate::util::frames::TOS;
use crate::util::random::Random;

/// Hosts take up to this long over a packet, which keeps flows from locking in phase.
const JITTER: f64 = 50_000.0;
/// Flows that start together are spread over this time.
const STAGGER: f64 = 10_000_000.0;
/// While a `web` flow has this many transfers under way, it starts no more.
const MAX_TRANSFERS: usize = 10_000;

/// A connection, with its receiver and its way back.
struct Open {
    route: Route,
    flow: usize,
    /// While its frames are TCP, the number of the next.
    sequence: Option<u32>,
    connection: Connection,
    receiver: AckCounters,
    /// The earliest wake-up that is in the event queue.
    wake: Nanos,
    /// On their way back, in order. Only the first is in the event queue, which keeps that short.
    acks: VecDeque<ReturningAck>,
}

struct ReturningAck {
    at: Nanos,
    ack: Ack,
    /// If the switch sees it, its number and what it answers.
    as_tcp: Option<(u32, Datagram)>,
}

/// `None` if the connection has been closed.
fn find(connections: &mut [Option<Open>], id: ConnectionId) -> Option<&mut Open> {
    connections[id.slot as usize].as_mut().filter(|open| open.route.id == id)
}

#[derive(Clone, Copy)]
enum Event {
    Wake(ConnectionId),
    Ack(ConnectionId),
    Transfer(usize),
    Burst,
    Change(usize),
    Autorate,
}

pub(super) struct Engine<'a> {
    scenario: &'a Scenario,
    config: PlaneConfig,
    pub(super) workers: VirtualWorkers<Frame>,
    events: EventQueue<Event>,
    sources: Vec<Source>,
    connections: Vec<Option<Open>>,
    free_slots: Vec<u32>,
    opened: u32,
    held: Vec<Frame>,
    now: Nanos,
    rtt: Nanos,
    burst: Nanos,
    nanos_per_bit: f64,
    /// What a steady link could have sent up to the last change of rate, and when that was.
    past_capacity_bits: f64,
    rate_changed_at: Nanos,
    /// By a connection's serial, from 1, the index of its flow.
    pub(super) flows_by_serial: Option<Vec<u32>>,
    random: Random,
    pub(super) packets: u64,
    beyond: Option<Fifo<Frame>>,
    /// With a link beyond, what both queues have added to the packets of `udp` flows.
    udp_delays: DelayHistogram,
    follower: Option<Follower>,
    /// The bottleneck's rate without `autorate`, and the times that this has moved it.
    configured_rate: Rate,
    moves: u64,
}

/// Gives the bottleneck its settings. Their rate is the port's, or that of a subscriber who has every address.
fn set_bottleneck(config: &mut PlaneConfig, scenario: &Scenario, port: &PortConfig) -> Result<()> {
    config.ports[BOTTLENECK] = port.clone();
    if let (Some(_), Some(rate)) = (scenario.port_rate, port.rate) {
        config.ports[BOTTLENECK].rate = scenario.port_rate;
        let plan = RatePlan::new(None, rate);
        let only =
            Subscriber::new("sim".into(), vec![(Ipv4Addr::UNSPECIFIED.into(), 0)], plan, plan);
        config.subscribers =
            Some(SubscriberConfig::new(SubscriberTable::new(vec![only])?, BOTTLENECK, INGRESS));
    }
    Ok(())
}

impl<'a> Engine<'a> {
    /// If it `names_flows`, it remembers the flow of every connection.
    pub(super) fn new(scenario: &'a Scenario, names_flows: bool) -> Result<Self> {
        let mut unused = PortConfig::default();
        unused.queue.limit_packets = Some(1);
        let mut config = PlaneConfig::new(vec![unused, scenario.port.clone()]);
        config.seed = scenario.seed;
        config.subscribers.clone_from(&scenario.subscribers);
        set_bottleneck(&mut config, scenario, &scenario.port)?;
        config.stages.clone_from(&scenario.stages);
        let shared = vec![true, !scenario.ever_varies() && scenario.port.check_shareable().is_ok()];
        let mut engine = Self {
            scenario,
            workers: VirtualWorkers::sharing(&config, scenario.workers, shared)?,
            config,
            events: EventQueue::new(),
            sources: Vec::new(),
            connections: Vec::new(),
            free_slots: Vec::new(),
            opened: 0,
            held: Vec::new(),
            now: Nanos::ZERO,
            rtt: scenario.rtt,
            burst: scenario.burst,
            nanos_per_bit: 1e9 / scenario.rate.bits_per_second() as f64,
            past_capacity_bits: 0.0,
            rate_changed_at: Nanos::ZERO,
            flows_by_serial: names_flows.then(Vec::new),
            random: Random::new(scenario.seed),
            packets: 0,
            beyond: scenario.beyond.map(Fifo::new),
            udp_delays: DelayHistogram::default(),
            follower: None,
            configured_rate: scenario.port.rate.unwrap_or(scenario.rate),
            moves: 0,
        };
        if let Some(autorate) = scenario.autorate {
            engine.follower = Some(Follower::new(autorate, &mut engine.workers));
            engine.events.push(Nanos::ZERO, Event::Autorate);
        }
        for (index, flow) in scenario.flows.iter().enumerate() {
            let source = Source::new(flow, Some(scenario.rate), scenario.seed << 16 | index as u64);
            if flow.kind == Kind::Web {
                engine.events.push(source.next_transfer(), Event::Transfer(index));
            } else {
                let start = flow.start + Nanos((engine.random.fraction() * STAGGER) as u64);
                if let Some(connection) = source.lasting(start) {
                    engine.open(index, connection);
                }
            }
            engine.sources.push(source);
        }
        for (index, change) in scenario.changes.iter().enumerate() {
            engine.events.push(change.at, Event::Change(index));
        }
        Ok(engine)
    }

    fn open(&mut self, flow: usize, connection: Connection) {
        let slot = self.free_slots.pop().unwrap_or(self.connections.len() as u32);
        if slot as usize == self.connections.len() {
            self.connections.push(None);
        }
        let in_turn = self.opened as usize % self.scenario.workers;
        let worker = self.scenario.flows[flow].worker.unwrap_or(in_turn);
        self.opened = self.opened.wrapping_add(1);
        let id = ConnectionId { slot, serial: self.opened };
        if let Some(flows) = &mut self.flows_by_serial {
            flows.push(flow as u32);
        }
        let wake = connection.sender.next_wake();
        self.events.push(wake, Event::Wake(id));
        let settings = &self.scenario.flows[flow];
        let is_tcp = matches!(self.follower, Some(Follower::Twolane { .. }))
            && !matches!(settings.kind, Kind::Udp | Kind::Media);
        // Round trips are judged by host, so without a list each flow needs its own.
        let host = if is_tcp && self.scenario.subscribers.is_none() { flow } else { settings.slot };
        self.connections[slot as usize] = Some(Open {
            route: Route { id, worker, destination: subscribers::address(host) },
            flow,
            sequence: is_tcp.then_some(1),
            connection,
            receiver: AckCounters::default(),
            wake,
            acks: VecDeque::new(),
        });
    }

    pub(super) fn run_until(&mut self, end: Nanos) -> Result<()> {
        loop {
            crate::util::process::check_interrupt()?;
            let event = self.events.next_time();
            let (departure, worker) =
                self.workers.next_deadline(BOTTLENECK).unwrap_or((Nanos::MAX, 0));
            let from_beyond = self.beyond.as_ref().map_or(Nanos::MAX, Fifo::next_departure);
            let next = event.min(departure).min(from_beyond);
            if next > end {
                self.now = end;
                return Ok(());
            }
            self.now = self.now.max(next);
            if from_beyond == next {
                if let Some(frame) = self.beyond.as_mut().and_then(Fifo::pop) {
                    self.deliver(&frame);
                }
                continue;
            }
            if departure == next {
                if let Some(frame) = self.workers.transmit(worker, BOTTLENECK, self.now) {
                    self.pass_on(frame);
                }
                continue;
            }
            match self.events.pop() {
                Some(Event::Wake(id)) => self.on_wake(id),
                Some(Event::Ack(id)) => self.on_ack(id),
                Some(Event::Transfer(flow)) => self.start_transfer(flow),
                Some(Event::Burst) => self.release_burst(),
                Some(Event::Change(index)) => self.change(index)?,
                Some(Event::Autorate) => self.follow_link()?,
                None => {}
            }
        }
    }

    /// A `frame` has left the switch.
    fn pass_on(&mut self, frame: Frame) {
        let Some(fifo) = &mut self.beyond else { return self.deliver(&frame) };
        let flow = find(&mut self.connections, frame.connection).map(|open| open.flow);
        let only = self.scenario.beyond.and_then(|beyond| beyond.slot);
        if only.is_none() || only == flow.map(|flow| self.scenario.flows[flow].slot) {
            fifo.push(self.now, frame);
        } else {
            self.deliver(&frame);
        }
    }

    fn follow_link(&mut self) -> Result<()> {
        let Some(follower) = &mut self.follower else { return Ok(()) };
        self.events.push(self.now + follower.tick_length(), Event::Autorate);
        let path = Path {
            now: self.now,
            plane: &self.config,
            configured: self.configured_rate,
            bits: self.workers.stats()[BOTTLENECK].link_bits,
            base_rtt: self.rtt,
            delay_beyond: self.beyond.as_ref().map_or(Nanos::ZERO, |fifo| fifo.delay(self.now)),
        };
        let rate = Some(follower.tick(&path, &mut self.workers));
        if std::mem::replace(&mut self.config.ports[BOTTLENECK].rate, rate) == rate {
            return Ok(());
        }
        self.moves += 1;
        self.workers.apply(self.now, &self.config).map_err(anyhow::Error::msg)
    }

    /// `None` without a link beyond.
    pub(super) fn path_sample(&self) -> Option<PathSample> {
        let fifo = self.beyond.as_ref()?;
        Some(PathSample {
            time_s: self.now.as_secs_f64(),
            rate_bps: self.config.ports[BOTTLENECK]
                .rate
                .unwrap_or(self.configured_rate)
                .bits_per_second(),
            beyond_bps: fifo.rate.bits_per_second(),
            delay_us: fifo.delay(self.now).as_micros_f64(),
        })
    }

    /// What the link beyond has had since the last call, if there is one.
    pub(super) fn take_beyond(&mut self, series: Vec<PathSample>) -> Option<BeyondResult> {
        let counts = self.beyond.as_mut()?.take_counts(self.now);
        Some(BeyondResult {
            utilization: ratio(counts.sent_bits, counts.capacity_bits).min(1.0),
            dropped: counts.dropped,
            delay_us: DelayFigures::of(&counts.delays),
            udp_added_delay_us: DelayFigures::of(&std::mem::take(&mut self.udp_delays)),
            moves: std::mem::take(&mut self.moves),
            series,
        })
    }

    fn release_burst(&mut self) {
        for frame in self.held.drain(..) {
            self.workers.receive(frame.worker, INGRESS, self.now, frame);
        }
    }

    fn deliver(&mut self, frame: &Frame) {
        let id = frame.connection;
        let Some(open) = find(&mut self.connections, id) else { return };
        let ack = open.receiver.on_data(
            frame.datagram.seq,
            Ecn::from_bits(frame.bytes()[TOS]),
            Some(frame.datagram.ecn),
        );
        if self.beyond.is_some() && self.scenario.flows[open.flow].kind == Kind::Udp {
            self.udp_delays.record(self.now - frame.sent_at, 1);
        }
        let rtt = match self.scenario.flows[open.flow].rtt {
            // A reroute moves every flow's RTT by as much.
            Some(flow_rtt) => (flow_rtt + self.rtt - self.scenario.rtt).max(Nanos::from_micros(10)),
            None => self.rtt,
        };
        let bits = f64::from(frame.wire_len() + self.scenario.port.overhead) * 8.0;
        let jitter = self.random.fraction() * JITTER.min(rtt.0 as f64 / 20.0);
        // The link's own delay is behind it.
        let rest_of_rtt = rtt - self.config.ports[BOTTLENECK].delay;
        let at = self.now + rest_of_rtt + Nanos((bits * self.nanos_per_bit + jitter) as u64);
        // Neither jitter nor a shorter path reorders a flow's acknowledgements.
        if open.acks.is_empty() {
            self.events.push(at, Event::Ack(id));
        }
        let as_tcp = frame.end_of_sequence.map(|number| (number, frame.datagram));
        open.acks.push_back(ReturningAck { at, ack, as_tcp });
    }

    fn on_ack(&mut self, id: ConnectionId) {
        let Some(open) = find(&mut self.connections, id) else { return };
        let Some(ReturningAck { ack, as_tcp, .. }) = open.acks.pop_front() else { return };
        if let Some((number, datagram)) = as_tcp {
            // Nothing is sent from the port that it is bound for.
            let frame = Frame::ack(&open.route, number, datagram, self.now);
            self.workers.receive(frame.worker, BOTTLENECK, self.now, frame);
        }
        open.connection.sender.on_ack(self.now, ack);
        if let Some(next) = open.acks.front() {
            self.events.push(next.at.max(self.now), Event::Ack(id));
        }
        self.send(id);
    }

    fn on_wake(&mut self, id: ConnectionId) {
        let Some(open) = find(&mut self.connections, id) else { return };
        // A wake-up stays in the event queue when an earlier one replaces it.
        if open.wake == self.now {
            open.wake = Nanos::MAX;
            self.send(id);
        }
    }

    /// Sends what a connection has due, and then closes it or sets its next wake-up.
    fn send(&mut self, id: ConnectionId) {
        let now = self.now;
        let Some(open) = find(&mut self.connections, id) else { return };
        while let Some(datagram) = open.connection.sender.poll(now) {
            let ecn = if self.scenario.bleach { Ecn::NotEct } else { datagram.ecn };
            let class = self.scenario.flows[open.flow].dscp << 2 | ecn as u8;
            let frame = Frame::new(&open.route, class, datagram, open.sequence, now);
            open.sequence = frame.end_of_sequence;
            self.packets += 1;
            if self.burst == Nanos::ZERO && self.held.is_empty() {
                self.workers.receive(frame.worker, INGRESS, now, frame);
                continue;
            }
            if self.held.is_empty() {
                self.events.push(Nanos(now.0 - now.0 % self.burst.0) + self.burst, Event::Burst);
            }
            self.held.push(frame);
        }

        match self.sources[open.flow].after_sending(&mut open.connection, now) {
            None => {
                self.connections[id.slot as usize] = None;
                self.free_slots.push(id.slot);
            }
            Some(wake) if wake < open.wake => {
                open.wake = wake.max(now + Nanos(1));
                self.events.push(open.wake, Event::Wake(id));
            }
            Some(_) => {}
        }
    }

    fn start_transfer(&mut self, flow: usize) {
        let source = &mut self.sources[flow];
        let connection = source.start_transfer(self.now, source.open_transfers() < MAX_TRANSFERS);
        self.events.push(source.next_transfer(), Event::Transfer(flow));
        if let Some(connection) = connection {
            self.open(flow, connection);
        }
    }

    fn change(&mut self, index: usize) -> Result<()> {
        let change = &self.scenario.changes[index];
        self.rtt = change.rtt.unwrap_or(self.rtt);
        self.burst = change.burst.unwrap_or(self.burst);
        if let (Some((node, rate)), Some(listed)) = (change.node, &mut self.config.subscribers) {
            subscribers::set_node_rate(listed, node, rate)?;
        }
        if let (Some(rate), Some(fifo)) = (change.beyond, &mut self.beyond) {
            fifo.set_rate(self.now, rate);
        }
        if let Some(port) = &change.port {
            self.past_capacity_bits = self.steady_capacity_bits();
            self.rate_changed_at = self.now;
            set_bottleneck(&mut self.config, self.scenario, port)?;
            let rate = port.rate.or(port.nominal_rate()).unwrap_or(self.scenario.rate);
            self.nanos_per_bit = 1e9 / rate.bits_per_second() as f64;
            self.configured_rate = rate;
        }
        if change.node.is_none() && change.port.is_none() {
            return Ok(());
        }
        self.workers.apply(self.now, &self.config).map_err(anyhow::Error::msg)
    }

    fn steady_capacity_bits(&self) -> f64 {
        self.past_capacity_bits + (self.now - self.rate_changed_at).0 as f64 / self.nanos_per_bit
    }

    /// All that the bottleneck could have sent so far.
    pub(super) fn capacity_bits(&mut self) -> f64 {
        if !self.scenario.ever_varies() {
            return self.steady_capacity_bits();
        }
        self.workers.tick(self.now);
        self.stats().capacity_bits as f64
    }

    pub(super) fn stats(&self) -> PortStats {
        self.workers.stats().remove(BOTTLENECK)
    }

    pub(super) fn reading(&self, flow: usize) -> Reading {
        let of_flow = self.connections.iter().flatten().filter(|open| open.flow == flow);
        self.sources[flow].reading(of_flow.map(|open| &open.connection))
    }

    pub(super) fn forget_transfers(&mut self) {
        for source in &mut self.sources {
            source.times = None;
        }
    }

    pub(super) fn transfers(&self, flow: usize) -> Option<&DelayHistogram> {
        self.sources[flow].times.as_ref()
    }
}
