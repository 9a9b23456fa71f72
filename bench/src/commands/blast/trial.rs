//! One run of the generator. Each frame carries its trial, its codepoint and its time of sending.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;
use dpdk_bindings::Mbuf;
use pipelines::{DelayHistogram, Ecn, Nanos};
use twolane::Devices;

use super::traffic::Traffic;
use crate::util::figures::ratio;
use crate::util::frames::{HEADERS, OVERHEAD, TOS};
use crate::util::{frames, process};

const BURST: usize = 32;
/// How long the last frames are waited for (RFC 2544 §23).
const SETTLE: Nanos = Nanos::from_secs(2);
/// After a stall it makes up no more than this, so that its own bursts cause no loss.
const CATCH_UP: f64 = 100e3;

/// What each frame carries behind its headers.
struct Stamp {
    tag: u32,
    ecn: Ecn,
    sent_at: Nanos,
}

impl Stamp {
    const TAG: Range<usize> = HEADERS..HEADERS + 4;
    const ECN: usize = Self::TAG.end;
    const SENT_AT: Range<usize> = Self::ECN + 1..Self::ECN + 9;

    fn write(&self, frame: &mut [u8]) {
        frame[Self::TAG].copy_from_slice(&self.tag.to_be_bytes());
        frame[Self::ECN] = self.ecn as u8;
        frame[Self::SENT_AT].copy_from_slice(&self.sent_at.0.to_be_bytes());
    }

    fn read(frame: &[u8]) -> Option<Self> {
        Some(Self {
            tag: u32::from_be_bytes(frame.get(Self::TAG)?.try_into().ok()?),
            ecn: Ecn::from_bits(*frame.get(Self::ECN)?),
            sent_at: Nanos(u64::from_be_bytes(frame.get(Self::SENT_AT)?.try_into().ok()?)),
        })
    }
}

/// The frames that were sent with one codepoint.
#[derive(Default)]
pub(super) struct Class {
    pub(super) sent: u64,
    pub(super) marked: u64,
    pub(super) latency: DelayHistogram,
}

impl Class {
    pub(super) fn lost(&self) -> u64 {
        self.sent.saturating_sub(self.latency.count())
    }
}

#[derive(Default)]
pub(super) struct Trial {
    pub(super) target: Option<f64>,
    pub(super) time: Nanos,
    pub(super) bits: u64,
    pub(super) classes: [Class; 4],
    /// Of the lost frames, those that our own device had no room for.
    pub(super) missed: u64,
}

impl Trial {
    /// The codepoints that it sent frames with.
    pub(super) fn classes_sent(&self) -> impl Iterator<Item = (Ecn, &Class)> {
        Ecn::ALL.into_iter().zip(&self.classes).filter(|(_, class)| class.sent > 0)
    }

    pub(super) fn sent(&self) -> u64 {
        self.classes.iter().map(|class| class.sent).sum()
    }

    pub(super) fn lost(&self) -> u64 {
        self.classes.iter().map(Class::lost).sum()
    }

    pub(super) fn blames_sink(&self) -> bool {
        (1..=self.missed).contains(&self.lost())
    }

    pub(super) fn bits_per_second(&self) -> f64 {
        ratio(self.bits as f64, self.time.as_secs_f64())
    }

    pub(super) fn summary(&self) -> String {
        let here = if self.missed > 0 {
            format!(", {} of them by the sink itself", self.missed)
        } else {
            String::new()
        };
        let mbps = self.bits_per_second() / 1e6;
        let mpps = ratio(self.sent() as f64 / 1e6, self.time.as_secs_f64());
        format!(
            "Offered {mbps:.1} Mbit/s, {mpps:.3} Mpps; {} of {} frames lost{here}.",
            self.lost(),
            self.sent()
        )
    }
}

pub(super) struct Generator {
    devices: Devices,
    traffic: Traffic,
    /// Tells this trial's frames from stragglers, and from others' traffic.
    tag: u32,
    burst: Vec<Mbuf>,
}

impl Generator {
    pub(super) fn new(devices: Devices, traffic: Traffic) -> Self {
        Self {
            devices,
            traffic,
            tag: std::process::id() << 8,
            burst: Vec::with_capacity(2 * BURST),
        }
    }

    /// `rate` is in bits a second on the wire.
    pub(super) fn run(&mut self, rate: Option<f64>, duration: Nanos) -> Result<Trial> {
        self.tag = self.tag.wrapping_add(1);
        self.teach_bridges()?;
        let start = Instant::now();
        let missed = self.devices.missed();
        let clock = || Nanos(start.elapsed().as_nanos() as u64);
        let mut trial = Trial { target: rate, time: duration, ..Trial::default() };
        let nanos_per_bit = rate.map_or(0.0, |rate| 1e9 / rate);
        let mut next = 0;
        let mut due = 0.0_f64;
        loop {
            process::check_interrupt()?;
            let now = clock();
            if now < duration {
                let from = due.max(now.0 as f64 - CATCH_UP);
                let credit = match rate {
                    Some(_) => ratio(now.0 as f64 - from, nanos_per_bit),
                    None => f64::MAX,
                };
                let bits = self.send(now, &mut next, credit, &mut trial);
                due = from + bits as f64 * nanos_per_bit;
            } else if trial.lost() == 0 || now > duration + SETTLE {
                trial.missed = self.devices.missed().saturating_sub(missed);
                return Ok(trial);
            }
            self.receive(clock, &mut trial);
        }
    }

    /// Sends one frame from the sink's address, so that a bridge does not flood (RFC 2544 §23).
    /// With one device, a bridge that knew that address would drop the frames.
    fn teach_bridges(&mut self) -> Result<()> {
        let [_, (_, tx)] = &mut self.devices.queues[..] else { return Ok(()) };
        let (from, to) = frames::flow(0);
        let mut reply = frames::udp(to, from, 0, 60);
        frames::swap_macs(&mut reply);
        self.burst.extend(self.devices.pool.allocate(reply.len()));
        for frame in &mut self.burst {
            frame.data_mut().copy_from_slice(&reply);
        }
        tx.transmit(&mut self.burst);
        self.burst.clear();
        process::sleep(Duration::from_millis(10))
    }

    /// Sends while there is `credit`, in bits. Returns the bits that the device took.
    fn send(&mut self, now: Nanos, next: &mut usize, mut credit: f64, trial: &mut Trial) -> u64 {
        let templates = &self.traffic.0;
        let upcoming = || templates[*next..].iter().chain(templates).take(BURST);
        let bits = |len: u16| (u64::from(len) + u64::from(OVERHEAD)) * 8;
        for template in upcoming() {
            if credit <= 0.0 {
                break;
            }
            let Some(mut frame) = self.devices.pool.allocate(template.len.into()) else { break };
            let bytes = frame.data_mut();
            bytes[..HEADERS].copy_from_slice(&template.head);
            Stamp { tag: self.tag, ecn: template.ecn, sent_at: now }.write(bytes);
            credit -= bits(template.len) as f64;
            self.burst.push(frame);
        }
        if self.burst.is_empty() {
            return 0;
        }
        // What the device has no room for is made anew, with a fresh time.
        let sent = self.devices.queues[0].1.transmit(&mut self.burst);
        self.burst.clear();
        let count = sent.accepted + sent.failed;
        let before = trial.bits;
        for template in upcoming().take(count) {
            trial.classes[template.ecn as usize].sent += 1;
            trial.bits += bits(template.len);
        }
        *next = (*next + count) % templates.len();
        trial.bits - before
    }

    fn receive(&mut self, clock: impl Fn() -> Nanos, trial: &mut Trial) {
        let Some((rx, _)) = self.devices.queues.last_mut() else { return };
        rx.receive(&mut self.burst);
        if self.burst.is_empty() {
            return;
        }
        let now = clock();
        for frame in self.burst.drain(..) {
            let Some(stamp) = Stamp::read(frame.data()) else { continue };
            if stamp.tag == self.tag {
                let arrived_as = Ecn::from_bits(frame.data()[TOS]);
                let class = &mut trial.classes[stamp.ecn as usize];
                class.latency.record(now - stamp.sent_at, 1);
                class.marked += u64::from(arrived_as == Ecn::Ce && stamp.ecn != Ecn::Ce);
            }
        }
    }
}
