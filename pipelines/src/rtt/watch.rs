//! What a worker does with each TCP segment that it receives.
//!
//! Data is timed by its sequence number, with or without timestamps. Only an ACK of just that number counts, since a
//! later one would add the time until the next segment came. A receiver may answer only every second segment, or
//! the last of a burst, so a second probe takes the next segment or the next with PSH. A side that only
//! acknowledges is timed by the echo of its timestamps (RFC 7323).

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::findings::{TcpEvent, TcpFinding, TcpFindings};
use super::probe::{Mark, Probe, ProbeCell, Stage, Stamp};
use super::table::{Connection, ConnectionTable, Key};
use crate::base::{BURST, Class, Hasher, Nanos, Packet, PortId, Slot};
use crate::wire::layout::tcp;
use crate::wire::{PacketMeta, Segment};

/// The time between a sender's probes, in units of about a millisecond. It grows while the findings would not fit.
const PROBE_UNIT_BITS: u32 = 20;
const MIN_PROBE_GAP: u16 = 8;
const MAX_PROBE_GAP: u16 = 4096;
/// A probe that has had no answer for so long is given up.
const MAX_ROUND_TRIP: Nanos = Nanos::from_secs(5);
/// A segment that fills a gap so soon has only been overtaken. Wireshark long took the same time.
const MAX_REORDERING: Nanos = Nanos::from_millis(3);
/// No window is so large, so a segment that is further behind shows that the highest was a stray one.
const MAX_WINDOW: u32 = 1 << 28;
/// A sender's data counts on only one port, in case it passes the switch twice. It may move after this silence.
const MIN_SILENCE_TO_MOVE: Nanos = Nanos::from_secs(1);

/// Whether `number` comes before `other`, as sequence numbers and timestamps wrap.
#[inline(always)]
fn is_before(number: u32, other: u32) -> bool {
    number.wrapping_sub(other).cast_signed() < 0
}

/// One worker's part in the passive measurement of TCP. See [`DataPlane::swap_tcp_watch`](crate::DataPlane::swap_tcp_watch).
#[derive(Debug)]
pub struct TcpWatch {
    table: Arc<ConnectionTable>,
    findings: TcpFindings,
    probe_gap: u16,
}

impl TcpWatch {
    /// One for each of so many `workers`, which share a table of 262,144 connections. `seed` is the key of its
    /// hash, which a live switch should draw at random.
    pub fn for_workers(workers: usize, seed: u64) -> Vec<Self> {
        let table = Arc::new(ConnectionTable::new(Hasher::new(seed)));
        let watch = |_| Self {
            table: Arc::clone(&table),
            findings: TcpFindings::default(),
            probe_gap: MIN_PROBE_GAP,
        };
        (0..workers).map(watch).collect()
    }

    pub(crate) fn table(&self) -> &Arc<ConnectionTable> {
        &self.table
    }

    /// Exchanges its findings for `taken`, which it empties.
    pub(crate) fn take_findings(&mut self, taken: &mut TcpFindings) {
        taken.clear();
        std::mem::swap(&mut self.findings, taken);
        let most = TcpFindings::MAX_OF_EACH_KIND;
        if taken.round_trips() > most / 2 {
            self.probe_gap = (2 * self.probe_gap).min(MAX_PROBE_GAP);
        } else if taken.round_trips() < most / 8 {
            self.probe_gap = (self.probe_gap / 2).max(MIN_PROBE_GAP);
        }
    }

    /// Reads a `burst` that `port` has received, and flags the `metas` of its probes. `slot_of` finds a frame's subscriber.
    ///
    /// It passes in two stages. The first prefetches for the second, so that the cache misses overlap.
    #[inline(never)]
    pub(crate) fn on_receive<P: Packet>(
        &mut self,
        (now, port): (Nanos, PortId),
        burst: &[P],
        metas: &mut [PacketMeta],
        slot_of: &dyn Fn(&[u8], PacketMeta) -> Slot,
    ) {
        let Self { table, findings, probe_gap } = self;
        let mut segments = [None; BURST];
        for ((packet, &meta), found) in burst.iter().zip(&*metas).zip(&mut segments) {
            if let Some(segment) = Segment::of_frame(packet.bytes(), meta, table.hasher) {
                let key = table.key(&segment);
                P::prefetch_state(table.at(key));
                *found = Some((segment, key));
            }
        }

        let tick = (now.0 >> PROBE_UNIT_BITS) as u16;
        let mut reader =
            Reader { table, findings, port, now: Stamp::of(now), tick, probe_gap: *probe_gap };
        for ((packet, meta), found) in burst.iter().zip(metas).zip(&segments) {
            let Some((segment, key)) = found else { continue };
            let Some(connection) = table.follow(*key, segment, reader.now) else {
                reader.findings.ports[port.index()].unfollowed += u64::from(segment.len() > 0);
                continue;
            };
            let subscriber = &|| slot_of(packet.bytes(), *meta);
            if reader.read(&Arrival { segment, key: *key, connection, subscriber }) {
                *meta = meta.timed();
            }
        }
    }
}

/// A segment of a connection that is followed.
struct Arrival<'a> {
    segment: &'a Segment<'a>,
    key: Key,
    connection: &'a Connection,
    subscriber: &'a dyn Fn() -> Slot,
}

/// What the segments of one burst have in common.
struct Reader<'a> {
    table: &'a ConnectionTable,
    findings: &'a mut TcpFindings,
    port: PortId,
    now: Stamp,
    /// The same time in the unit of `probe_gap`.
    tick: u16,
    probe_gap: u16,
}

impl Reader<'_> {
    /// Returns whether the segment is to be timed.
    #[inline(always)]
    fn read(&mut self, arrival: &Arrival<'_>) -> bool {
        let Arrival { segment, key, connection, .. } = *arrival;
        if let Some(acknowledged) = segment.acknowledgement() {
            for cell in &connection.probes[key.receiver()] {
                let Some(probe) = cell.get() else { continue };
                match probe.mark {
                    Mark::Sequence(end) if is_before(acknowledged, end) => {}
                    Mark::Sequence(end) => {
                        self.on_acknowledged(arrival, cell, probe, acknowledged == end)
                    }
                    Mark::Timestamp(_)
                        if segment.data_len == 0 || probe.stage == Stage::Waiting => {}
                    Mark::Timestamp(value) => self.on_data_after_ack(arrival, cell, probe, value),
                }
            }
        }
        if segment.len() == 0 {
            return self.is_due(arrival) && self.time_ack(arrival);
        }

        let sender = &connection.senders[key.sender()];
        let is_next = sender.next_sequence.load(Relaxed) == segment.sequence()
            && sender.port.load(Relaxed) == self.port.0 + 1;
        if !is_next && !self.is_new_after_all(arrival) {
            return false;
        }
        self.findings.ports[self.port.index()].followed += 1;
        sender.next_sequence.store(segment.end(), Relaxed);
        sender.last_data.store(self.now.0, Relaxed);
        self.time_data(arrival)
    }

    /// An ACK has reached the number of a `probe`. It `is_exact` if it goes no further.
    #[inline(never)]
    fn on_acknowledged(
        &mut self,
        arrival: &Arrival<'_>,
        cell: &ProbeCell,
        probe: Probe,
        is_exact: bool,
    ) {
        if !cell.replace(probe, None) || !is_exact {
            return;
        }
        let timed = &arrival.connection.senders[arrival.key.receiver()];
        let has_sent_more = probe.mark != Mark::Sequence(timed.next_sequence.load(Relaxed));
        self.report_round_trip(arrival, probe, has_sent_more || arrival.segment.has_any(tcp::SYN));
    }

    /// Data has come while an ACK with the timestamp `value` is being timed.
    #[inline(never)]
    fn on_data_after_ack(
        &mut self,
        arrival: &Arrival<'_>,
        cell: &ProbeCell,
        probe: Probe,
        value: u32,
    ) {
        let Some(timestamps) = arrival.segment.timestamps() else { return };
        if is_before(timestamps.echo, value) || !cell.replace(probe, None) {
            return;
        }
        // After a pause, the sender may have waited for its application, and not for that ACK.
        let sender = &arrival.connection.senders[arrival.key.sender()];
        let pause = self.now.since(Stamp(sender.last_data.load(Relaxed)));
        if timestamps.echo == value && pause + pause < self.now.since(probe.time) {
            self.report_round_trip(arrival, probe, true);
        }
    }

    fn report_round_trip(&mut self, arrival: &Arrival<'_>, probe: Probe, is_prompt: bool) {
        let time = self.now.since(probe.time);
        if probe.stage == Stage::Sent && time < MAX_ROUND_TRIP {
            let queue = arrival.connection.senders[arrival.key.receiver()].queue();
            let host = arrival.segment.hosts[0];
            self.report(arrival, queue, TcpEvent::RoundTrip { time, host, is_prompt });
        }
    }

    fn report(&mut self, arrival: &Arrival<'_>, queue: Class, event: TcpEvent) {
        let subscriber = (arrival.subscriber)().number();
        self.findings.push(TcpFinding::new(self.port.index(), subscriber, queue, event));
    }

    /// For a segment that does not start where the highest one ended. It counts one that is not new.
    #[inline(never)]
    fn is_new_after_all(&mut self, arrival: &Arrival<'_>) -> bool {
        let Arrival { segment, key, connection, .. } = *arrival;
        let sender = &connection.senders[key.sender()];
        let highest = sender.next_sequence.load(Relaxed);
        let known_port = sender.port.load(Relaxed);
        if known_port != self.port.0 + 1 {
            let silence = self.now.since(Stamp(sender.last_data.load(Relaxed)));
            if known_port != 0 && silence < MIN_SILENCE_TO_MOVE {
                return false;
            }
            sender.port.store(self.port.0 + 1, Relaxed);
        }
        // A SYN with another number opens another connection between the same ports.
        let starts_afresh =
            known_port == 0 || (segment.has_any(tcp::SYN) && segment.end() != highest);
        let gap = self.table.gap(key);
        if starts_afresh {
            self.end_probes(arrival);
            sender.next_probe.store(self.tick, Relaxed);
            return true;
        }
        if !is_before(segment.sequence(), highest) {
            gap.start.store(highest, Relaxed);
            gap.seen.store(self.now.0, Relaxed);
            return true;
        }
        if highest.wrapping_sub(segment.sequence()) > MAX_WINDOW {
            return true;
        }

        // Karn's rule. The ACKs of later segments have waited for this one too.
        self.end_probes(arrival);
        if is_before(highest, segment.end()) {
            sender.next_sequence.store(segment.end(), Relaxed);
        }
        let is_keep_alive = segment.data_len == 1 && segment.end() == highest;
        let is_overtaken = self.now.since(Stamp(gap.seen.load(Relaxed))) < MAX_REORDERING
            && !is_before(segment.sequence(), gap.start.load(Relaxed));
        let counts = &mut self.findings.ports[self.port.index()];
        counts.followed += 1;
        if !is_keep_alive && !is_overtaken {
            counts.retransmitted[sender.queue() as usize] += 1;
            self.report(arrival, sender.queue(), TcpEvent::Retransmission);
        }
        false
    }

    fn end_probes(&self, arrival: &Arrival<'_>) {
        for cell in &arrival.connection.probes[arrival.key.sender()] {
            cell.set(None);
        }
    }

    /// Whether the sender's last probe was long enough ago.
    #[inline(always)]
    fn is_due(&self, arrival: &Arrival<'_>) -> bool {
        let next = arrival.connection.senders[arrival.key.sender()].next_probe.load(Relaxed);
        !(1..=self.probe_gap).contains(&next.wrapping_sub(self.tick))
    }

    /// The probe in `cell`, unless it is to be given up.
    #[inline(always)]
    fn pending(&self, cell: &ProbeCell) -> Option<Probe> {
        cell.get().filter(|probe| self.now.since(probe.time) < MAX_ROUND_TRIP)
    }

    fn start_probe(&self, arrival: &Arrival<'_>, cell: &ProbeCell, mark: Mark) {
        cell.set(Some(Probe { mark, stage: Stage::Queued, time: self.now }));
        let sender = &arrival.connection.senders[arrival.key.sender()];
        sender.next_probe.store(self.tick.wrapping_add(self.probe_gap), Relaxed);
    }

    /// Makes a probe of new data, if one is due. Returns whether it did.
    #[inline(always)]
    fn time_data(&self, arrival: &Arrival<'_>) -> bool {
        let segment = arrival.segment;
        let [first, second] = &arrival.connection.probes[arrival.key.sender()];
        let cell = match self.pending(first).map(|probe| probe.mark) {
            Some(Mark::Sequence(end)) => {
                let wants_push = end.count_ones() % 2 == 0;
                let is_wanted =
                    if wants_push { segment.has_any(tcp::PSH) } else { segment.sequence() == end };
                if !is_wanted || self.pending(second).is_some() {
                    return false;
                }
                second
            }
            _ if self.is_due(arrival) => first,
            _ => return false,
        };
        self.start_probe(arrival, cell, Mark::Sequence(segment.end()));
        true
    }

    /// The same for a bare ACK, whose probe is due.
    #[inline(never)]
    fn time_ack(&self, arrival: &Arrival<'_>) -> bool {
        let [cell, _] = &arrival.connection.probes[arrival.key.sender()];
        let pending = self.pending(cell);
        if pending.is_some_and(|probe| probe.stage != Stage::Waiting) {
            return false;
        }
        let Some(timestamps) = arrival.segment.timestamps() else { return false };
        let mark = Mark::Timestamp(timestamps.value);
        match pending {
            None => cell.set(Some(Probe { mark, stage: Stage::Waiting, time: self.now })),
            Some(waiting) if waiting.mark != mark => {
                self.start_probe(arrival, cell, mark);
                return true;
            }
            Some(_) => {}
        }
        false
    }
}
