//! The path to a real `recv`. Nothing but a greeting goes out until that has answered, and a run
//! ends as soon as it falls silent.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use pipelines::{Ecn, Nanos};

use super::probes::{Echo, Path, Probe};
use crate::live::socket::{self, Socket};
use crate::process;
use crate::transport::wire::{self, Data, Times};

const GREETINGS: u32 = 5;
const GIVE_UP: Nanos = Nanos::from_secs(2);
/// No test takes longer, whatever the path does.
const TIME_LIMIT: Nanos = Nanos::from_secs(120);
/// After the last probe and the longest round trip so far, the rest count as lost after this much silence.
const SILENCE: Nanos = Nanos::from_millis(150);

pub(super) struct Udp {
    to: SocketAddr,
    sockets: Vec<Socket>,
    start: Instant,
    run: u32,
    /// The number of the next run's first probe.
    next_seq: u32,
    packet: Vec<u8>,
}

/// The run in progress.
struct Flight {
    began: Nanos,
    first_seq: u32,
    sent: Vec<Nanos>,
    echoes: Vec<Option<Echo>>,
    answered: usize,
    last_answer: Nanos,
    longest_rtt: Nanos,
}

impl Udp {
    pub(super) fn connect(to: &str) -> Result<Self> {
        let to = socket::resolve(to)?;
        let sockets = (0..Probe::FLOWS).map(|_| Socket::connect(to)).collect::<Result<_>>()?;
        let run = RandomState::new().hash_one(()) as u32;
        let mut path =
            Self { to, sockets, start: Instant::now(), run, next_seq: 1, packet: Vec::new() };
        // The default slack of 50 µs would bunch the probes.
        let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1_000));
        for _ in 0..GREETINGS {
            if path.run(&[Probe { at: Nanos::ZERO, flow: 0, class: 0, size: 32 }])?[0].is_some() {
                return Ok(path);
            }
        }
        bail!("no answer; {}", path.advice())
    }

    fn advice(&self) -> String {
        format!("run `twolane-bench recv` at {}, and let UDP through to it", self.to)
    }

    fn now(&self) -> Nanos {
        Nanos(self.start.elapsed().as_nanos() as u64)
    }

    fn send(&mut self, probe: Probe, flight: &mut Flight) -> Result<()> {
        let (now, seq) = (self.now(), flight.first_seq.wrapping_add(flight.sent.len() as u32));
        let (times, note) = (
            Times { own: wire::timestamp(now), echo: 0 },
            Some((Ecn::from_bits(probe.class), self.run)),
        );
        Data { times, seq, note }.write(probe.size.into(), &mut self.packet);
        flight.sent.push(now - flight.began);
        let sent = self.sockets[usize::from(probe.flow)].send_or_lose(&self.packet, probe.class);
        sent.with_context(|| format!("no receiver; {}", self.advice()))
    }

    fn collect(&mut self, flow: usize, flight: &mut Flight) -> Result<()> {
        let mut buffer = [0; 64];
        while let Some(arrival) = (self.sockets[flow].receive(&mut buffer))
            .with_context(|| format!("no receiver; {}", self.advice()))?
        {
            let (bytes, now) = (&buffer[..arrival.len], self.now());
            let Some((ack, times)) = wire::read_ack(bytes) else { continue };
            let class = wire::reported_class(bytes).with_context(|| {
                format!("this receiver does not report codepoints; {}", self.advice())
            })?;
            let index = ack.seq.wrapping_sub(flight.first_seq) as usize;
            let (Some(&sent), Some(echo @ None)) =
                (flight.sent.get(index), flight.echoes.get_mut(index))
            else {
                continue;
            };
            // This leaves out the time that either packet waited for its program.
            let micros = wire::timestamp(now - arrival.age).wrapping_sub(times.echo).cast_signed();
            let rtt = Nanos::from_micros(micros.max(0) as u64).min(now - flight.began - sent);
            *echo = Some(Echo { sent, rtt, class });
            (flight.answered, flight.last_answer) = (flight.answered + 1, now - flight.began);
            flight.longest_rtt = flight.longest_rtt.max(rtt);
        }
        Ok(())
    }
}

impl Path for Udp {
    fn run(&mut self, probes: &[Probe]) -> Result<Vec<Option<Echo>>> {
        let mut flight = Flight {
            began: self.now(),
            first_seq: self.next_seq,
            sent: Vec::with_capacity(probes.len()),
            echoes: vec![None; probes.len()],
            answered: 0,
            last_answer: Nanos::ZERO,
            longest_rtt: Nanos::ZERO,
        };
        self.next_seq = self.next_seq.wrapping_add(probes.len() as u32);
        let mut flows: Vec<usize> = probes.iter().map(|probe| probe.flow.into()).collect();
        flows.sort_unstable();
        flows.dedup();
        loop {
            process::check_interrupt()?;
            ensure!(self.now() < TIME_LIMIT, "the test has taken {TIME_LIMIT}; check the path");
            let now = self.now() - flight.began;
            for &probe in
                probes[flight.sent.len()..].iter().take(32).take_while(|probe| probe.at <= now)
            {
                self.send(probe, &mut flight)?;
            }
            let wake = match (probes.get(flight.sent.len()), flight.sent.last()) {
                (Some(next), _) => {
                    ensure!(
                        now < flight.last_answer + GIVE_UP,
                        "no answer for {GIVE_UP}; {}",
                        self.advice()
                    );
                    next.at
                }
                (None, Some(&last)) if flight.answered == 0 => last + Nanos::from_secs(1),
                (None, Some(&last)) if flight.answered < probes.len() => {
                    (last + flight.longest_rtt).max(flight.last_answer) + SILENCE
                }
                _ => return Ok(flight.echoes),
            };
            let sockets = flows.iter().map(|&flow| &self.sockets[flow]);
            for ready in socket::wait(sockets, wake - (self.now() - flight.began)) {
                self.collect(flows[ready], &mut flight)?;
            }
            if flight.sent.len() == probes.len() && now >= wake && flight.last_answer <= now {
                return Ok(flight.echoes);
            }
        }
    }
}
