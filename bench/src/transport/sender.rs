//! A paced sender. `now` goes in; packets and the next time to wake come out.

use std::sync::Arc;

use pipelines::{Ecn, Nanos};

use super::congestion::{CongestionControl, Cubic, Custom, INITIAL_WINDOW, Prague, Window};
use super::fallback::Detector;
use super::media::Media;
use super::pacer::Pacer;
use super::sent_packets::{Role, Sent, SentPackets};
use super::{Ack, HEADERS};
use crate::plugins::Feedback;
use crate::scenario::flow::{Flow, Kind, Variant};
use crate::util::frames::OVERHEAD;

/// The payload of a full-size packet.
const FULL_SIZE: u16 = 1448;
/// The payload of a triplet's last two packets: too long for middleboxes to take them for ACKs.
const TRACER: u16 = 98;
/// The RTT that the first window is paced for.
const FIRST_RTT: Nanos = Nanos::from_millis(25);
/// How long a transfer that is done waits for the acknowledgements that it lacks.
const LINGER: Nanos = Nanos::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Datagram {
    pub seq: u32,
    pub ecn: Ecn,
    pub size: u16,
}

/// Why a sender has given up ECN.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Bleached,
    NoAccurateFeedback,
}

#[derive(Debug, Default, Clone, Copy)]
pub struct Totals {
    pub sent: u64,
    pub delivered: u64,
    pub delivered_bytes: u64,
    pub marked: u64,
    pub lost: u64,
    pub triplets: u64,
    pub overtaken: u64,
    /// Over the packets that were acknowledged themselves.
    pub rtt_sum: Nanos,
    pub rtt_count: u64,
}

#[derive(Debug)]
pub struct Sender {
    flow: Arc<Flow>,
    /// The flow's, until it gives ECN up.
    ecn: Ecn,
    pub control: CongestionControl,
    pub detector: Option<Detector>,
    /// If there is one, it decides what is sent and when, in place of `control` and `pacer`.
    media: Option<Box<Media>>,
    pub fault: Option<Fault>,
    pub totals: Totals,
    /// The packets that are still to be sent, if the transfer has an end.
    unsent: Option<u64>,
    flight: SentPackets,
    newest: Option<Ack>,
    /// Packets that the receiver has counted, but whose own acknowledgement has not come.
    unclaimed: i64,
    /// The packets of a triplet that are still to be sent.
    triplet: u8,
    /// Whether the next packet goes at once, as the second of a pair.
    is_pair_open: bool,
    /// The number, the time of sending and the RTT of the last full-size packet that was acknowledged.
    last_acked: Option<(u32, Nanos, Nanos)>,
    pacer: Pacer,
    /// The last sign of life, or the start of a flight.
    last_heard: Nanos,
    backoff: u32,
    round_start: Nanos,
    was_self_limited: bool,
}

impl Sender {
    /// It sends `packets`, or for as long as the flow lasts.
    pub fn new(flow: &Flow, now: Nanos, packets: Option<u64>) -> Self {
        Self::sharing(Arc::new(flow.clone()), now, packets)
    }

    /// The same, without a copy of `flow`.
    pub fn sharing(flow: Arc<Flow>, now: Nanos, packets: Option<u64>) -> Self {
        let on_wire = |size: u16| f64::from(u32::from(size) + HEADERS + OVERHEAD);
        let control = match flow.control {
            Kind::Prague => {
                CongestionControl::Prague(Prague::new(on_wire(FULL_SIZE) / on_wire(flow.size)))
            }
            Kind::Dctcp => CongestionControl::Prague(Prague::dctcp()),
            Kind::Reno => CongestionControl::Reno(Window::default()),
            Kind::Cubic | Kind::Web => CongestionControl::Cubic(Cubic::default()),
            Kind::Udp | Kind::Media => CongestionControl::None,
            Kind::Custom(_) => flow.plugin.as_ref().map_or(CongestionControl::None, |plugin| {
                CongestionControl::Custom(Custom::new(plugin.make()))
            }),
        };
        Self {
            ecn: flow.ecn,
            control,
            detector: (flow.control == Kind::Prague && flow.ecn == Ecn::Ect1)
                .then(|| Detector::new(flow.detector)),
            media: (flow.kind == Kind::Media).then(|| Box::new(Media::new(&flow, now))),
            fault: None,
            totals: Totals::default(),
            unsent: packets,
            flight: SentPackets::default(),
            newest: None,
            unclaimed: 0,
            triplet: 0,
            is_pair_open: false,
            last_acked: None,
            pacer: Pacer::new(&flow, now),
            last_heard: now,
            backoff: 0,
            round_start: now,
            was_self_limited: false,
            flow,
        }
    }

    /// Starts to load what it keeps outside itself.
    pub fn prefetch(&self) {
        self.flight.prefetch();
    }

    pub fn sent_at(&self, seq: u32) -> Option<Nanos> {
        self.flight.get(seq).or_else(|| self.flight.get_lost(seq)).map(|packet| packet.at)
    }

    /// That of any video frame which the last acknowledgement has completed.
    pub fn take_frame_delay(&mut self) -> Option<Nanos> {
        self.media.as_mut()?.frame_delay.take()
    }

    pub fn is_done(&self) -> bool {
        (self.unsent == Some(0) || self.pacer.next_supplied == Nanos::MAX)
            && self.flight.outstanding == 0
    }

    /// When a transfer that was done at `done_at` may close. A packet that it gave up and sent again
    /// may be only late, as one that queue protection has moved to C is, and must not count as lost.
    pub fn closes_at(&self, done_at: Nanos) -> Nanos {
        if self.totals.lost == 0 { done_at } else { done_at + LINGER }
    }

    fn timeout_at(&self) -> Nanos {
        if self.flight.is_empty() {
            Nanos::MAX
        } else {
            self.last_heard + Nanos(self.flight.timeout().0 << self.backoff)
        }
    }

    fn send_at(&self) -> Nanos {
        if let Some(media) = &self.media {
            return media.next_wake(self.flight.outstanding);
        }
        // Below one packet, pacing alone sets the rate.
        let is_open = self
            .control
            .window()
            .is_none_or(|window| f64::from(self.flight.outstanding) < window.cwnd + self.slack());
        if is_open && self.unsent != Some(0) && !self.flight.is_full() {
            self.pacer.next_send()
        } else {
            Nanos::MAX
        }
    }

    /// A flow that is paced at just its window must not also be held up by it at every ACK's jitter.
    fn slack(&self) -> f64 {
        if self.control.pacing_gain() > 1.0 { 0.0 } else { 1.0 }
    }

    /// When [`poll`](Self::poll) next has work.
    pub fn next_wake(&self) -> Nanos {
        self.send_at().min(self.timeout_at()).min(self.flight.expiry().unwrap_or(Nanos::MAX))
    }

    /// The next packet to send at `now`. Call it until there is none.
    pub fn poll(&mut self, now: Nanos) -> Option<Datagram> {
        if self.triplet > 0 {
            self.triplet -= 1;
            let (role, ecn) =
                if self.triplet == 1 { (Role::Tracer, Ecn::Ect0) } else { (Role::Rear, Ecn::Ect1) };
            return Some(self.send(now, role, ecn, TRACER));
        }
        if std::mem::take(&mut self.is_pair_open) && self.unsent != Some(0) {
            self.take_packet(now);
            return Some(self.send(now, Role::Data, self.ecn, self.flow.size));
        }
        let has_timed_out = now >= self.timeout_at();
        self.settle(now, has_timed_out);
        if has_timed_out {
            self.control.on_silence(1.0);
            self.backoff = (self.backoff + 1).min(4);
        }
        if now < self.send_at() {
            return None;
        }
        if self.flight.outstanding == 0 {
            self.on_restart(now);
        }
        if let Some(media) = &mut self.media {
            let size =
                media.poll(&self.flow, now, self.flight.outstanding, self.flight.next_seq())?;
            return Some(self.send(now, Role::Data, self.ecn, size));
        }
        self.take_packet(now);

        // A triplet takes the place of one packet, on the wire as in the window.
        let front = self
            .flow
            .size
            .checked_sub(2 * (TRACER + (HEADERS + OVERHEAD) as u16))
            .filter(|&front| front >= TRACER);
        let may_probe = self.flow.probe && self.newest.is_some_and(|ack| ack.knows_codepoints);
        if may_probe && self.detector.as_mut().is_some_and(Detector::take_triplet) {
            self.triplet = 2;
            self.totals.triplets += 1;
            return Some(self.send(now, Role::Data, Ecn::Ect1, front.unwrap_or(self.flow.size)));
        }
        let has_another = self.unsent != Some(0) && self.pacer.next_supplied <= now;
        self.is_pair_open = has_another && self.detector.as_mut().is_some_and(Detector::take_pair);
        Some(self.send(now, Role::Data, self.ecn, self.flow.size))
    }

    fn on_restart(&mut self, now: Nanos) {
        let timeouts =
            (self.pacer.next_supplied.min(now) - self.last_heard).0 / self.flight.timeout().0;
        if timeouts > 0 {
            self.control.on_silence(INITIAL_WINDOW);
            if let Some(detector) = &mut self.detector {
                detector.on_idle(timeouts);
            }
        }
        self.last_heard = now;
    }

    /// Takes one packet from the application, and sets the time of the next.
    fn take_packet(&mut self, now: Nanos) {
        let srtt = self.flight.srtt.unwrap_or(FIRST_RTT).0 as f64;
        let gap = match self.control.window() {
            Some(window) => Nanos((srtt / (window.cwnd * self.control.pacing_gain())) as u64),
            None => Nanos::ZERO,
        };
        self.pacer.on_send(&self.flow, now, gap);
        self.unsent = self.unsent.map(|unsent| unsent - 1);
    }

    fn send(&mut self, now: Nanos, role: Role, ecn: Ecn, size: u16) -> Datagram {
        self.totals.sent += u64::from(role == Role::Data);
        let seq = self.flight.push(Sent {
            at: now,
            size,
            role,
            is_full_size: size == self.flow.size,
            is_acked: false,
        });
        Datagram { seq, ecn, size }
    }

    /// Gives up the packets that are missing.
    fn settle(&mut self, now: Nanos, all: bool) {
        while let Some(packet) = self.flight.pop_missing(now, all) {
            if packet.role != Role::Data {
                continue;
            }
            // If only its acknowledgement was lost, a later one has counted it.
            if self.unclaimed > 0 {
                self.unclaimed -= 1;
                self.totals.delivered += 1;
                self.totals.delivered_bytes += u64::from(packet.size);
            } else {
                self.totals.lost += 1;
                self.unsent = self.unsent.map(|unsent| unsent + 1);
                self.flight.remember_lost(packet);
                self.control.on_loss(now, packet.at);
                if let Some(media) = &mut self.media {
                    media.on_loss();
                }
            }
        }
    }

    /// A packet that was given up has been acknowledged, so it was only reordered.
    fn on_late_arrival(&mut self, seq: u32) {
        self.flight.on_late_arrival();
        let Some(packet) = self.flight.take_lost(seq) else { return };
        self.totals.lost -= 1;
        self.totals.delivered += 1;
        self.totals.delivered_bytes += u64::from(packet.size);
        self.unsent = self.unsent.map(|unsent| unsent.saturating_sub(1));
        self.control.on_late_arrival(packet.at);
    }

    /// The packets and the marks that `ack` adds to those of earlier ones.
    fn newly_acked(&mut self, ack: Ack) -> (u32, u32) {
        // A receiver that outlives its senders may start with counts from earlier runs.
        let before = self.newest.unwrap_or(Ack {
            received: ack.received.wrapping_sub(1),
            marked: if ack.received == 1 { 0 } else { ack.marked },
            ..ack
        });
        let received = ack.received.wrapping_sub(before.received);
        let marked = ack.marked.wrapping_sub(before.marked);
        if received.cast_signed() < 0 {
            return (0, 0);
        }
        self.newest = Some(ack);
        let is_stuck = received == 0 && ack.seq != before.seq;
        if marked > received || is_stuck || received > 1 << 20 {
            self.give_up_ecn(Fault::NoAccurateFeedback);
            return (1, 0);
        }
        if ack.is_mangled && (ack.knows_codepoints || self.ecn == Ecn::Ect1) {
            self.give_up_ecn(Fault::Bleached);
        }
        (received, marked)
    }

    /// RFC 9331 §4.2 and §4.3, item 1: without ECN that can be trusted, a Classic control takes over.
    fn give_up_ecn(&mut self, fault: Fault) {
        if self.ecn == Ecn::NotEct {
            return;
        }
        self.fault = Some(fault);
        self.ecn = Ecn::NotEct;
        self.detector = None;
        if let CongestionControl::Prague(prague) = &self.control {
            let mut cubic = Cubic::default();
            cubic.window = prague.window;
            self.control = CongestionControl::Cubic(cubic);
        }
    }

    pub fn on_ack(&mut self, now: Nanos, ack: Ack) {
        if self.flight.is_future(ack.seq) {
            return;
        }
        let (delivered, marked) = self.newly_acked(ack);
        self.totals.marked += u64::from(marked);
        let follows_missing_tracer = self
            .flight
            .get(ack.seq.wrapping_sub(1))
            .is_some_and(|before| before.role == Role::Tracer && !before.is_acked);
        let acked = self.flight.acknowledge(now, ack.seq, ack.held);
        self.unclaimed += i64::from(delivered) - i64::from(acked.is_some() || delivered > 0);
        self.last_heard = now;
        self.backoff = 0;
        let Some((packet, rtt)) = acked else {
            if delivered > 0 {
                self.on_late_arrival(ack.seq);
            }
            return;
        };
        if packet.role == Role::Data {
            self.totals.delivered += 1;
            self.totals.delivered_bytes += u64::from(packet.size);
            self.totals.rtt_sum += rtt;
            self.totals.rtt_count += 1;
        }
        // Had only the tracer's acknowledgement been lost, this one would count two packets.
        let passed_tracer = follows_missing_tracer && delivered == 1;
        // Behind a standing L queue, a scheduler lets the tracer pass the triplet's first packet instead.
        let was_passed = self
            .flight
            .get(ack.seq.wrapping_add(1))
            .is_some_and(|next| next.role == Role::Tracer && next.is_acked);
        let is_overtaking = passed_tracer || was_passed && self.flow.detector != Variant::Paper;
        self.totals.overtaken += u64::from(is_overtaking);
        self.measure_pair(ack.seq, &packet, rtt);
        let classic = self.detect(now, &packet, rtt, marked, is_overtaking);
        let feedback = Feedback {
            now,
            delivered,
            marked,
            sent_at: packet.at,
            rtt,
            srtt: self.flight.srtt.unwrap_or(rtt),
            is_self_limited: self.was_self_limited,
            is_probe: packet.role != Role::Data,
        };
        self.control.on_ack(&feedback, if self.flow.fallback { classic } else { 0.0 });
        if let Some(media) = &mut self.media {
            media.on_ack(ack.seq, packet.size, &feedback);
        }
        self.settle(now, false);
    }

    /// Of two packets that were sent together, the second takes longer by its time at the bottleneck.
    fn measure_pair(&mut self, seq: u32, packet: &Sent, rtt: Nanos) {
        let Some(detector) = &mut self.detector else { return };
        if !packet.is_full_size {
            return;
        }
        if let Some((last_seq, last_sent_at, last_rtt)) = self.last_acked
            && last_seq.wrapping_add(1) == seq
            && last_sent_at == packet.at
        {
            detector.on_packet_time(rtt - last_rtt);
        }
        self.last_acked = Some((seq, packet.at, rtt));
    }

    /// Keeps the rounds, and returns how Classic the path seems.
    fn detect(
        &mut self,
        now: Nanos,
        packet: &Sent,
        rtt: Nanos,
        marked: u32,
        is_overtaking: bool,
    ) -> f64 {
        let mut round = None;
        if packet.at > self.round_start {
            let limited = std::mem::take(&mut self.pacer.self_limited);
            let length = now - self.round_start;
            self.round_start = now;
            self.was_self_limited = limited + limited > length;
            round = Some((limited, length));
        }
        let (Some(detector), Some(window)) = (&mut self.detector, self.control.window()) else {
            return 0.0;
        };
        // A shorter packet crosses a slow link sooner, which would read as a change in the queue.
        if packet.is_full_size {
            detector.on_rtt(now, rtt, window.ssthresh.min(window.cwnd) as u32);
        }
        if marked > 0 {
            detector.on_mark();
        }
        if is_overtaking {
            detector.on_overtaken();
        }
        if let Some((limited, length)) = round {
            detector.on_round(limited, length);
        }
        detector.classic()
    }
}
