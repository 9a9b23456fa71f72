//! A video call's sender: frames at intervals, a pacer that sends in bursts, and a bit rate that follows
//! marks and delay. It sends nothing twice.

mod scream;

use std::collections::VecDeque;

use pipelines::Nanos;

use self::scream::Scream;
use crate::plugins::Feedback;
use crate::scenario::flow::Flow;

const FRAME_INTERVAL: Nanos = Nanos(1_000_000_000 / 30);
/// In bits a second, unless the flow has a `rate`.
const HIGHEST_RATE: f64 = 8e6;
/// As WebRTC's does, the pacer sends back to back until it is this far ahead, and then waits until it is not.
const PACER_BURST: Nanos = Nanos::from_millis(10);
const PACING_GAIN: f64 = 1.1;
/// While the pacer holds a frame for longer, the encoder makes no more.
const LONGEST_WAIT: Nanos = Nanos::from_millis(500);
const LEAST_PAYLOAD: u32 = 32;

/// A frame in the pacer. Its packets are of one size.
#[derive(Debug, Clone, Copy)]
struct Frame {
    made_at: Nanos,
    packets: u32,
    size: u16,
}

#[derive(Debug, Clone)]
pub struct Media {
    control: Scream,
    next_frame: Nanos,
    waiting: VecDeque<Frame>,
    /// When the pacer will have paid for all that it has sent, and when it may send again.
    paid_at: Nanos,
    next_send: Nanos,
    /// The number of each sent frame's last packet, and when that frame was made.
    under_way: VecDeque<(u32, Nanos)>,
    /// From the encoder to the receiver, for the last frame that was acknowledged.
    pub frame_delay: Option<Nanos>,
}

impl Media {
    pub(super) fn new(flow: &Flow, now: Nanos) -> Self {
        let highest = flow.rate.map_or(HIGHEST_RATE, |rate| rate.bits_per_second() as f64);
        Self {
            control: Scream::new(highest),
            next_frame: flow.active_from(now),
            waiting: VecDeque::new(),
            paid_at: now,
            next_send: now,
            under_way: VecDeque::new(),
            frame_delay: None,
        }
    }

    /// When it next has work, with so many packets `in_flight`.
    pub(super) fn next_wake(&self, in_flight: u32) -> Nanos {
        self.next_frame.min(self.send_at(in_flight))
    }

    fn send_at(&self, in_flight: u32) -> Nanos {
        let has_room = |frame: &Frame| self.control.has_room(in_flight, frame.size);
        if self.waiting.front().is_some_and(has_room) { self.next_send } else { Nanos::MAX }
    }

    /// The size of the packet to send at `now`, which will have the number `seq`.
    pub(super) fn poll(
        &mut self,
        flow: &Flow,
        now: Nanos,
        in_flight: u32,
        seq: u32,
    ) -> Option<u16> {
        if self.next_frame <= now {
            self.encode(flow, now);
        }
        if now < self.send_at(in_flight) {
            return None;
        }
        let frame = self.waiting.front_mut()?;
        let size = frame.size;
        self.control.on_send(in_flight + 1, size);
        frame.packets -= 1;
        if frame.packets == 0 {
            self.under_way.push_back((seq, frame.made_at));
            self.waiting.pop_front();
        }
        let time = Nanos((8e9 * f64::from(size) / (PACING_GAIN * self.control.bit_rate)) as u64);
        self.paid_at = self.paid_at.max(now) + time;
        self.next_send = if self.paid_at < now + PACER_BURST { now } else { self.paid_at };
        Some(size)
    }

    fn encode(&mut self, flow: &Flow, now: Nanos) {
        self.next_frame = flow.active_from((self.next_frame + FRAME_INTERVAL).max(now));
        if self.waiting.front().is_some_and(|oldest| now - oldest.made_at > LONGEST_WAIT) {
            return;
        }
        let bytes = (self.control.bit_rate * FRAME_INTERVAL.as_secs_f64() / 8.0) as u32;
        let packets = bytes.div_ceil(flow.size.into()).max(1);
        let size = (bytes / packets).max(LEAST_PAYLOAD) as u16;
        self.waiting.push_back(Frame { made_at: now, packets, size });
    }

    /// Packet `seq`, of so many bytes, has arrived.
    pub(super) fn on_ack(&mut self, seq: u32, size: u16, feedback: &Feedback) {
        let is_frame_end = self.under_way.iter().any(|&(last, _)| last == seq);
        self.control.on_ack(size, is_frame_end, feedback);
        // A frame whose last packet was lost has no delay.
        while let Some(&(last, made_at)) = self.under_way.front()
            && seq.wrapping_sub(last).cast_signed() >= 0
        {
            self.under_way.pop_front();
            if last == seq {
                let one_way = feedback.rtt - Nanos(self.control.min_rtt.0 / 2);
                self.frame_delay = Some(feedback.sent_at - made_at + one_way);
            }
        }
    }

    pub(super) fn on_loss(&mut self) {
        self.control.on_loss();
    }
}
