//! `twolane-bench send`: paced UDP under any of the congestion controls, and a verdict on the path.

use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use clap::Args;
use pipelines::{DelayHistogram, Nanos, Rate};
use serde_json::{Value, json};
use twolane::Error;

use super::socket::{self, Socket};
use crate::flow::{self, Flow, Kind};
use crate::outcome::{FlowRecord, Reading, flow_table};
use crate::process;
use crate::sim::duration;
use crate::transport::Sender;
use crate::transport::wire::{self, Data, Times};
use crate::web::Web;

/// It stops once the receiver has been silent for this long, so that it cannot flood a host.
const GIVE_UP: Nanos = Nanos::from_secs(5);
/// The packets that a flow may send before any answer.
const UNANSWERED: u64 = 20;
/// Each connection has a socket, and a process may have few.
const MAX_CONNECTIONS: usize = 900;

#[derive(Args)]
pub struct Options {
    /// The receiver: a host or an address, with :PORT unless that is 8080
    #[arg(value_name = "HOST[:PORT]")]
    to: String,
    /// The traffic, as for `sim`; may be repeated
    #[arg(
        long = "flow",
        alias = "cc",
        value_name = "KIND[,KEY=VALUE...]",
        default_value = "prague"
    )]
    flows: Vec<Flow>,
    /// How long to send
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    duration: Nanos,
    /// The part of that which the final figures leave out [default: a third]
    #[arg(long, value_name = "TIME", value_parser = |word: &str| flow::time_from(Nanos::ZERO, word))]
    warm_up: Option<Nanos>,
    /// The time between reports
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    interval: Nanos,
    /// Print JSON at the end, and no reports before
    #[arg(long)]
    json: bool,
}

impl Options {
    fn warm_up(&self) -> Nanos {
        self.warm_up.unwrap_or(Nanos(self.duration.0 / 3))
    }
}

struct Connection {
    flow: usize,
    socket: Socket,
    sender: Sender,
    started: Nanos,
    /// The receiver's last timestamp less our own at its arrival.
    clock_offset: Option<u32>,
    /// When the oldest packet since the last answer was sent.
    waiting_since: Option<Nanos>,
}

#[derive(Default)]
struct Source {
    web: Option<Web>,
    ended: Reading,
    times: Option<DelayHistogram>,
}

struct Session {
    to: SocketAddr,
    run: u32,
    start: Instant,
    sources: Vec<Source>,
    connections: Vec<Connection>,
    in_recovery: bool,
    packet: Vec<u8>,
}

impl Session {
    fn now(&self) -> Nanos {
        Nanos(self.start.elapsed().as_nanos() as u64)
    }

    fn open(&mut self, flow: usize, sender: Sender) -> Result<()> {
        let socket = Socket::connect(self.to)?;
        self.connections.push(Connection {
            flow,
            socket,
            sender,
            started: self.now(),
            clock_offset: None,
            waiting_since: None,
        });
        Ok(())
    }

    /// Takes one connection's acknowledgements, and sends what is due.
    fn serve(&mut self, index: usize) -> std::io::Result<()> {
        let (start, own, mut buffer) = (self.start, &mut self.connections[index], [0; 64]);
        let clock = || Nanos(start.elapsed().as_nanos() as u64);
        while let Some(arrival) = own.socket.receive(&mut buffer)? {
            let Some((mut ack, times)) = wire::read_ack(&buffer[..arrival.len]) else { continue };
            let now = clock();
            let rtt = Nanos::from_micros(
                wire::timestamp(now - arrival.age).wrapping_sub(times.echo).into(),
            );
            ack.held = own.sender.sent_at(ack.seq).map_or(Nanos::ZERO, |sent| now - sent - rtt);
            own.sender.on_ack(now, ack);
            own.clock_offset = Some(times.own.wrapping_sub(wire::timestamp(now - arrival.age)));
            (own.waiting_since, self.in_recovery) = (None, true);
        }
        let now = clock();
        while (self.in_recovery || own.sender.totals.sent < UNANSWERED)
            && let Some(datagram) = own.sender.poll(now)
        {
            let stamp = wire::timestamp(clock());
            let times = Times {
                own: stamp,
                echo: own.clock_offset.map_or(0, |offset| stamp.wrapping_add(offset)),
            };
            let note = Some((datagram.ecn, self.run ^ own.started.0 as u32));
            Data { times, seq: datagram.seq, note }.write(datagram.size.into(), &mut self.packet);
            own.waiting_since.get_or_insert(now);
            own.socket.send_or_lose(&self.packet, datagram.ecn as u8)?;
        }
        Ok(())
    }

    /// Does all that is due, and returns when to come back.
    fn round(&mut self) -> Result<Nanos> {
        for flow in 0..self.sources.len() {
            let now = self.now();
            let Some(web) = self.sources[flow].web.as_mut().filter(|web| web.next_start <= now)
            else {
                continue;
            };
            let packets = web.start();
            if self.connections.len() < MAX_CONNECTIONS {
                let sender = Sender::new(&web.transfer, now, Some(packets));
                self.open(flow, sender)?;
            }
        }
        let advice = |to| format!("run `twolane-bench recv` at {to}, and let UDP through to it");
        for index in 0..self.connections.len() {
            self.serve(index).with_context(|| format!("no receiver; {}", advice(self.to)))?;
        }
        let now = self.now();
        if self
            .connections
            .iter()
            .all(|own| own.waiting_since.is_some_and(|since| now > since + GIVE_UP))
            && !self.connections.is_empty()
        {
            bail!("no answer for {GIVE_UP}; {}", advice(self.to));
        }
        self.connections.retain(|own| {
            let source = &mut self.sources[own.flow];
            let has_ended = source.web.is_some() && own.sender.is_done();
            if has_ended {
                source.ended.add(&own.sender);
                source.times.get_or_insert_default().record(now - own.started, 1);
            }
            !has_ended
        });
        let able = self
            .connections
            .iter()
            .filter(|own| self.in_recovery || own.sender.totals.sent < UNANSWERED);
        let starts = self.sources.iter().filter_map(|source| Some(source.web.as_ref()?.next_start));
        Ok(able.map(|own| own.sender.next_wake()).chain(starts).min().unwrap_or(Nanos::MAX))
    }

    fn reading(&self, flow: usize) -> Reading {
        let mut reading = self.sources[flow].ended;
        self.connections
            .iter()
            .filter(|own| own.flow == flow)
            .for_each(|own| reading.add(&own.sender));
        Reading { score: reading.score.filter(|_| self.sources[flow].web.is_none()), ..reading }
    }
}

fn begin(options: &Options, flows: &[Flow]) -> Result<Session> {
    let refuse = |message: &str| Err(Error::Input(message.into()).into());
    if flows.len() > MAX_CONNECTIONS {
        return refuse(&format!("--flow: use at most {MAX_CONNECTIONS} flows"));
    }
    if flows.iter().any(|flow| flow.rtt.is_some()) {
        return refuse("--flow: a live sender cannot set `rtt`; remove it");
    }
    if options.warm_up >= Some(options.duration) {
        return refuse("--warm-up: it leaves nothing to measure; shorten it");
    }
    if let Some(warning) = flow::check_times(flows, options.warm_up(), options.duration)? {
        eprintln!("warning: {warning}");
    }
    let seed = RandomState::new().hash_one(());
    let mut session = Session {
        to: socket::resolve(&options.to)?,
        run: seed as u32,
        start: Instant::now(),
        sources: Vec::new(),
        connections: Vec::new(),
        in_recovery: false,
        packet: Vec::new(),
    };
    for (index, flow) in flows.iter().enumerate() {
        let web = match (flow.kind, flow.rate) {
            (Kind::Web, None::<Rate>) => {
                return refuse("--flow: a live `web` needs its load; add one like rate=10mbit");
            }
            (Kind::Web, Some(rate)) => Some(Web::new(flow, rate, seed ^ index as u64)),
            _ => session.open(index, Sender::new(flow, Nanos::ZERO, None)).map(|()| None)?,
        };
        session.sources.push(Source { web, ..Source::default() });
    }
    Ok(session)
}

pub fn run(options: &Options) -> Result<String> {
    let flows = Flow::expand(&options.flows)?;
    let mut session = begin(options, &flows)?;
    // The default slack of 50 µs would bunch the packets.
    let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1_000));
    let (warm_up, mut warm, mut failure) = (options.warm_up(), false, None);
    let mut records: Vec<FlowRecord> = flows.iter().map(FlowRecord::new).collect();
    let (mut intervals, mut report_at): (Vec<Value>, _) =
        (Vec::new(), options.interval.min(options.duration));
    loop {
        let wake = match session.round() {
            Ok(wake) => wake,
            Err(error) if !session.in_recovery => return Err(error),
            Err(error) => {
                failure = Some(error);
                Nanos::MAX
            }
        };
        let now = session.now();
        let is_over = now >= options.duration || failure.is_some() || process::is_interrupted();
        if !warm && now >= warm_up && !is_over {
            warm = true;
            for (index, record) in records.iter_mut().enumerate() {
                record.end_warm_up(now, session.reading(index));
                session.sources[index].times = None;
            }
        }
        if now < report_at && !is_over {
            socket::wait(
                session.connections.iter().map(|own| &own.socket),
                wake.min(report_at).min(if warm { Nanos::MAX } else { warm_up }) - now,
            );
            continue;
        }
        let (at, mut entries) = (report_at.min(now), Vec::new());
        for (index, record) in records.iter_mut().enumerate() {
            let reading = session.reading(index);
            // A run that is stopped early is judged by what there is of it.
            let span = record.sample(at, if is_over { Nanos::ZERO } else { warm_up }, reading);
            entries.push(json!({ "flow": record.flow.text, "goodput_mbps": span.mbps(), "rtt_ms": span.rtt_ms(), "marking": span.marking(), "loss": span.loss(), "score": reading.score }));
            if !options.json {
                let score =
                    reading.score.map(|score| format!("  score {score:+.1}")).unwrap_or_default();
                eprintln!(
                    "{:6.1} s  {}  {:8.2} Mbit/s  RTT {:6.2} ms  marked {:5.2}%  lost {:5.2}%{score}",
                    at.as_secs_f64(),
                    record.flow.kind.name(),
                    span.mbps(),
                    span.rtt_ms(),
                    100.0 * span.marking(),
                    100.0 * span.loss()
                );
            }
            record.set_transfers(session.sources[index].times.as_ref());
        }
        intervals.push(json!({ "time_s": at.as_secs_f64(), "flows": entries }));
        report_at = (report_at + options.interval).min(options.duration);
        if is_over {
            break;
        }
    }
    if !session.in_recovery {
        bail!("no answer; run `twolane-bench recv` at {}, and let UDP through to it", session.to);
    }
    let verdict = records
        .iter()
        .find(|record| record.flow.kind == Kind::Prague)
        .or(records.first())
        .map_or("", FlowRecord::verdict);
    let flows: Vec<Value> = records.iter().map(FlowRecord::to_json).collect();
    let text = if options.json {
        let all =
            json!({ "format": 1, "verdict": verdict, "flows": flows, "intervals": intervals });
        format!("{all:#}\n")
    } else {
        summary(verdict, &flows)
    };
    let Some(error) = failure else { return Ok(text) };
    // What was measured until then is still of use.
    let _ = std::io::stdout().write_all(text.as_bytes());
    Err(error)
}

fn summary(verdict: &str, flows: &[Value]) -> String {
    let consequence = match verdict {
        "ECN bleached" | "no accurate ECN feedback" => {
            "; the sender turned ECN off and behaved as Classic"
        }
        "no marking seen" => "; the bottleneck does not mark, or the flow did not fill it",
        "ECN not used" => "; use a Prague flow to test the path",
        "marking seen" => "; only a Prague flow can tell which kind",
        _ => "",
    };
    format!("\n{}\nVerdict: {verdict}{consequence}\n", twolane::columns(&flow_table(flows), 1))
}
