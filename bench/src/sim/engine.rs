//! The event loop. A packet goes from its sender straight to the bottleneck, or by way of a bursty
//! link; the whole base RTT lies between there and the sender.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::net::Ipv4Addr;

use anyhow::Result;
use pipelines::{
    DataPlane, DelayHistogram, Ecn, Nanos, Packet, PlaneConfig, PortConfig, PortStats, Rate,
    RatePlan, Subscriber, SubscriberConfig, SubscriberTable, Update,
};

use super::Scenario;
use crate::flow::Kind;
use crate::outcome::Reading;
use crate::random::Random;
use crate::transport::{Ack, AckCounters, Datagram, HEADERS, Sender};
use crate::web::Web;

/// Hosts take up to this long over a packet, which keeps flows from locking in phase.
const JITTER: f64 = 50_000.0;
/// Flows that start together are spread over this time.
const STAGGER: f64 = 10_000_000.0;
/// While a `web` flow has this many transfers under way, it starts no more.
const MAX_TRANSFERS: usize = 10_000;

/// The headers of an IPv4 UDP frame, and what its payload would tell the receiver.
struct Frame {
    head: [u8; HEADERS as usize],
    connection: Id,
    datagram: Datagram,
}

impl Packet for Frame {
    fn bytes(&self) -> &[u8] {
        &self.head
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.head
    }

    fn wire_len(&self) -> u32 {
        HEADERS + u32::from(self.datagram.size)
    }
}

/// A connection's slot, and its number among all that there have been.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Id(u32, u32);

struct Connection {
    id: Id,
    flow: usize,
    sender: Sender,
    receiver: AckCounters,
    started: Nanos,
    /// The earliest wake-up that is on the agenda.
    wake: Nanos,
    /// On their way back, in order. Only the first is on the agenda, which keeps that short.
    acks: VecDeque<(Nanos, Ack)>,
}

#[derive(Clone, Copy)]
enum Event {
    Wake(Id),
    Ack(Id),
    Transfer(usize),
    Burst,
    Change(usize),
}

/// Events by time. The heap holds only keys, which keeps it fast.
#[derive(Default)]
struct EventQueue {
    heap: BinaryHeap<Reverse<(Nanos, u32)>>,
    events: Vec<Event>,
    free: Vec<u32>,
}

impl EventQueue {
    fn push(&mut self, at: Nanos, event: Event) {
        let slot = self.free.pop().unwrap_or(self.events.len() as u32);
        match self.events.get_mut(slot as usize) {
            Some(place) => *place = event,
            None => self.events.push(event),
        }
        self.heap.push(Reverse((at, slot)));
    }

    fn next_time(&self) -> Nanos {
        self.heap.peek().map_or(Nanos::MAX, |Reverse((at, _))| *at)
    }

    fn pop(&mut self) -> Option<Event> {
        let Reverse((_, slot)) = self.heap.pop()?;
        self.free.push(slot);
        Some(self.events[slot as usize])
    }
}

/// A flow's transfers, if it is `web`, and what those that have ended counted.
#[derive(Default)]
struct Source {
    web: Option<Web>,
    open: usize,
    ended: Reading,
    times: Option<DelayHistogram>,
}

pub(super) struct Engine<'a> {
    scenario: &'a Scenario,
    config: PlaneConfig,
    plane: DataPlane<Frame>,
    agenda: EventQueue,
    sources: Vec<Source>,
    connections: Vec<Option<Connection>>,
    free_slots: Vec<u32>,
    opened: u32,
    held: Vec<Frame>,
    now: Nanos,
    rtt: Nanos,
    burst: Nanos,
    nanos_per_bit: f64,
    /// What the link could have sent up to the last change of rate, and when that was.
    capacity: (f64, Nanos),
    random: Random,
    pub(super) packets: u64,
}

/// Sets the bottleneck's rate, which is the port's, or that of a subscriber who has every address.
fn set_rate(config: &mut PlaneConfig, scenario: &Scenario, rate: Rate) -> Result<()> {
    config.ports[1].rate = scenario.port_rate.or(Some(rate));
    if scenario.port_rate.is_some() {
        let plan = RatePlan::new(None, rate);
        let only =
            Subscriber::new("sim".into(), vec![(Ipv4Addr::UNSPECIFIED.into(), 0)], plan, plan);
        config.subscribers = Some(SubscriberConfig::new(SubscriberTable::new(vec![only])?, 1, 0));
    }
    Ok(())
}

impl<'a> Engine<'a> {
    pub(super) fn new(scenario: &'a Scenario) -> Result<Self> {
        let mut unused = PortConfig::default();
        unused.queue.limit_packets = Some(1);
        let mut config = PlaneConfig::new(vec![unused, scenario.port.clone()]);
        config.seed = scenario.seed;
        set_rate(&mut config, scenario, scenario.rate)?;
        let mut engine = Self {
            scenario,
            plane: DataPlane::new(&config)?,
            config,
            agenda: EventQueue::default(),
            sources: scenario.flows.iter().map(|_| Source::default()).collect(),
            connections: Vec::new(),
            free_slots: Vec::new(),
            opened: 0,
            held: Vec::new(),
            now: Nanos::ZERO,
            rtt: scenario.rtt,
            burst: scenario.burst,
            nanos_per_bit: 1e9 / scenario.rate.bits_per_second() as f64,
            capacity: (0.0, Nanos::ZERO),
            random: Random::new(scenario.seed),
            packets: 0,
        };
        for (index, flow) in scenario.flows.iter().enumerate() {
            if flow.kind == Kind::Web {
                engine.sources[index].web =
                    Some(Web::new(flow, scenario.rate, scenario.seed << 16 | index as u64));
                engine.agenda.push(flow.start, Event::Transfer(index));
            } else {
                let start = flow.start + Nanos((engine.random.fraction() * STAGGER) as u64);
                engine.open(index, Sender::new(flow, start, None));
            }
        }
        scenario
            .changes
            .iter()
            .enumerate()
            .for_each(|(index, change)| engine.agenda.push(change.at, Event::Change(index)));
        Ok(engine)
    }

    fn open(&mut self, flow: usize, sender: Sender) {
        let slot = self.free_slots.pop().unwrap_or(self.connections.len() as u32);
        self.connections.resize_with(self.connections.len().max(slot as usize + 1), || None);
        self.opened = self.opened.wrapping_add(1);
        let (id, wake) = (Id(slot, self.opened), sender.next_wake());
        self.agenda.push(wake, Event::Wake(id));
        self.connections[slot as usize] = Some(Connection {
            id,
            flow,
            sender,
            receiver: AckCounters::default(),
            started: self.now,
            wake,
            acks: VecDeque::new(),
        });
    }

    pub(super) fn run_until(&mut self, end: Nanos) -> Result<()> {
        loop {
            crate::process::check_interrupt()?;
            let (event, departure) =
                (self.agenda.next_time(), self.plane.next_deadline(1).unwrap_or(Nanos::MAX));
            if event.min(departure) > end {
                self.now = end;
                return Ok(());
            }
            self.now = self.now.max(event.min(departure));
            if departure <= event {
                let mut sent = None;
                self.plane.transmit(1, self.now, 1, |frame| sent = Some(frame));
                sent.into_iter().for_each(|frame| self.deliver(&frame));
                continue;
            }
            match self.agenda.pop() {
                Some(Event::Wake(id)) => self.serve(id, false),
                Some(Event::Ack(id)) => self.serve(id, true),
                Some(Event::Transfer(flow)) => self.start_transfer(flow),
                Some(Event::Burst) => self.plane.receive(0, self.now, self.held.drain(..)),
                Some(Event::Change(index)) => self.change(index)?,
                None => {}
            }
        }
    }

    fn deliver(&mut self, frame: &Frame) {
        let id = frame.connection;
        let Some(connection) = self.connections[id.0 as usize].as_mut().filter(|own| own.id == id)
        else {
            return;
        };
        let ack = connection.receiver.on_data(
            frame.datagram.seq,
            Ecn::from_bits(frame.head[15]),
            Some(frame.datagram.ecn),
        );
        let own = self.scenario.flows[connection.flow].rtt;
        let rtt =
            own.map_or(self.rtt, |own| (own + self.rtt - self.scenario.rtt).max(Nanos(10_000)));
        let sending =
            f64::from(frame.wire_len() + self.scenario.port.overhead) * 8.0 * self.nanos_per_bit;
        // Neither jitter nor a shorter path reorders a flow.
        let at = self.now
            + rtt
            + Nanos((sending + self.random.fraction() * JITTER.min(rtt.0 as f64 / 20.0)) as u64);
        if connection.acks.is_empty() {
            self.agenda.push(at, Event::Ack(id));
        }
        connection.acks.push_back((at, ack));
    }

    /// Lets a sender act, on an acknowledgement or on a wake-up.
    fn serve(&mut self, id: Id, has_ack: bool) {
        let (now, slot) = (self.now, &mut self.connections[id.0 as usize]);
        let Some(connection) = slot.as_mut().filter(|own| own.id == id) else { return };
        match has_ack.then(|| connection.acks.pop_front()).flatten() {
            Some((_, ack)) => {
                connection.sender.on_ack(now, ack);
                if let Some(&(next, _)) = connection.acks.front() {
                    self.agenda.push(next.max(now), Event::Ack(id));
                }
            }
            None if connection.wake == now => connection.wake = Nanos::MAX,
            None => return,
        }
        while let Some(datagram) = connection.sender.poll(now) {
            let mut head = [0; HEADERS as usize];
            let ecn = if self.scenario.bleach { Ecn::NotEct } else { datagram.ecn };
            head[12..16].copy_from_slice(&[0x08, 0x00, 0x45, ecn as u8]);
            head[16..18].copy_from_slice(&(datagram.size + 28).to_be_bytes());
            head[23] = 17;
            head[34..38].copy_from_slice(&id.1.to_be_bytes());
            let frame = Frame { head, connection: id, datagram };
            self.packets += 1;
            if self.burst == Nanos::ZERO && self.held.is_empty() {
                self.plane.receive(0, now, [frame]);
                continue;
            }
            if self.held.is_empty() {
                self.agenda.push(Nanos(now.0 - now.0 % self.burst.0) + self.burst, Event::Burst);
            }
            self.held.push(frame);
        }

        let (source, wake) = (&mut self.sources[connection.flow], connection.sender.next_wake());
        if source.web.is_some() && connection.sender.is_done() {
            source.ended.add(&connection.sender);
            source.times.get_or_insert_default().record(now - connection.started, 1);
            (source.open, *slot) = (source.open - 1, None);
            self.free_slots.push(id.0);
        } else if wake < connection.wake {
            connection.wake = wake.max(now + Nanos(1));
            self.agenda.push(connection.wake, Event::Wake(id));
        }
    }

    fn start_transfer(&mut self, flow: usize) {
        let source = &mut self.sources[flow];
        let Some(web) = &mut source.web else { return };
        let packets = web.start();
        self.agenda.push(web.next_start, Event::Transfer(flow));
        if source.open < MAX_TRANSFERS {
            source.open += 1;
            let sender = Sender::new(&web.transfer, self.now, Some(packets));
            self.open(flow, sender);
        }
    }

    fn change(&mut self, index: usize) -> Result<()> {
        let change = &self.scenario.changes[index];
        (self.rtt, self.burst) =
            (change.rtt.unwrap_or(self.rtt), change.burst.unwrap_or(self.burst));
        if let Some(rate) = change.rate {
            let mut config = self.config.clone();
            set_rate(&mut config, self.scenario, rate)?;
            self.plane.try_apply(self.now, &mut Update::new(&self.config, &config)?)?;
            self.capacity = (self.capacity_bits(), self.now);
            (self.config, self.nanos_per_bit) = (config, 1e9 / rate.bits_per_second() as f64);
        }
        Ok(())
    }

    pub(super) fn capacity_bits(&self) -> f64 {
        self.capacity.0 + (self.now - self.capacity.1).0 as f64 / self.nanos_per_bit
    }

    pub(super) fn stats(&self) -> PortStats {
        self.plane.stats().remove(1)
    }

    pub(super) fn reading(&self, flow: usize) -> Reading {
        let (source, own) =
            (&self.sources[flow], self.connections.iter().flatten().filter(|own| own.flow == flow));
        let mut reading = source.ended;
        own.take(source.open.max(1)).for_each(|connection| reading.add(&connection.sender));
        Reading { score: reading.score.filter(|_| source.web.is_none()), ..reading }
    }

    pub(super) fn forget_transfers(&mut self) {
        self.sources.iter_mut().for_each(|source| source.times = None);
    }

    pub(super) fn transfers(&self, flow: usize) -> Option<&DelayHistogram> {
        self.sources[flow].times.as_ref()
    }
}
