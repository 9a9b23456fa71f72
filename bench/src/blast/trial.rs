//! One run of the generator. Each frame carries its trial, its codepoint and its time of sending.

use std::time::{Duration, Instant};

use anyhow::Result;
use dpdk_bindings::Mbuf;
use pipelines::{DelayHistogram, Ecn, Nanos};
use twolane::Devices;

use super::traffic::{HEAD, Traffic};
use crate::frames::{self, OVERHEAD};
use crate::outcome::ratio;
use crate::process;

const BURST: usize = 32;
/// How long the last frames are waited for (RFC 2544 §23).
const SETTLE: Nanos = Nanos::from_secs(2);
/// After a stall it makes up no more than this, so that its own bursts cause no loss.
const CATCH_UP: f64 = 100e3;
const STAMP: usize = 13;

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
        let (mbps, mpps) = (
            self.bits_per_second() / 1e6,
            ratio(self.sent() as f64 / 1e6, self.time.as_secs_f64()),
        );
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
        let (start, missed) = (Instant::now(), self.devices.missed());
        let clock = || Nanos(start.elapsed().as_nanos() as u64);
        let (mut trial, nanos_per_bit) = (
            Trial { target: rate, time: duration, ..Trial::default() },
            rate.map_or(0.0, |rate| 1e9 / rate),
        );
        let (mut next, mut due) = (0, 0.0_f64);
        loop {
            process::check_interrupt()?;
            let now = clock();
            if now < duration {
                let from = due.max(now.0 as f64 - CATCH_UP);
                let bits = self.send(
                    now,
                    &mut next,
                    ratio(now.0 as f64 - from, nanos_per_bit).max(if rate.is_none() {
                        f64::MAX
                    } else {
                        0.0
                    }),
                    &mut trial,
                );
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
        reply[..12].rotate_left(6);
        self.burst.extend(self.devices.pool.allocate(reply.len()));
        self.burst.iter_mut().for_each(|frame| frame.data_mut().copy_from_slice(&reply));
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
            let Some(mut frame) =
                (credit > 0.0).then(|| self.devices.pool.allocate(template.len.into())).flatten()
            else {
                break;
            };
            let bytes = &mut frame.data_mut()[..HEAD + STAMP];
            bytes[..HEAD].copy_from_slice(&template.head);
            bytes[HEAD..HEAD + 4].copy_from_slice(&self.tag.to_be_bytes());
            bytes[HEAD + 4] = template.ecn as u8;
            bytes[HEAD + 5..].copy_from_slice(&now.0.to_be_bytes());
            credit -= bits(template.len) as f64;
            self.burst.push(frame);
        }
        if self.burst.is_empty() {
            return 0;
        }
        // What the device has no room for is made anew, with a fresh time.
        let sent = self.devices.queues[0].1.transmit(&mut self.burst);
        self.burst.clear();
        let (count, before) = (sent.accepted + sent.failed, trial.bits);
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
        let now = if self.burst.is_empty() { return } else { clock() };
        for frame in self.burst.drain(..) {
            let Some(&[a, b, c, d, ecn, ref time @ ..]) =
                frame.data().get(HEAD..).and_then(<[u8]>::first_chunk::<STAMP>)
            else {
                continue;
            };
            if u32::from_be_bytes([a, b, c, d]) == self.tag {
                let (ecn, arrived_as) = (Ecn::from_bits(ecn), Ecn::from_bits(frame.data()[15]));
                let class = &mut trial.classes[ecn as usize];
                class.latency.record(now - Nanos(u64::from_be_bytes(*time)), 1);
                class.marked += u64::from(arrived_as == Ecn::Ce && ecn != Ecn::Ce);
            }
        }
    }
}
