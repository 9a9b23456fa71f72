//! `twolane-bench recv`: acknowledges each data packet, for any number of senders and runs.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use anyhow::{Context, Result};
use clap::Args;
use pipelines::{Ecn, Nanos};

use crate::scenario::values;
use crate::transport::AckCounters;
use crate::transport::socket::Socket;
use crate::transport::wire::{Data, Times};
use crate::transport::{socket, wire};
use crate::util::process;

pub const MAX_SENDERS: usize = 16_384;
/// A sender that has been silent for this long gives way to a new one.
const IDLE: Nanos = Nanos::from_secs(2);

#[derive(Args)]
pub struct Options {
    /// The local address [default: all, IPv4 and IPv6]
    #[arg(long, value_name = "ADDRESS")]
    bind: Option<IpAddr>,
    /// The UDP port; 0 takes a free one
    #[arg(long, short, default_value_t = wire::PORT)]
    port: u16,
    /// Stop after this long [default: at SIGINT or SIGTERM]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    duration: Option<Nanos>,
}

#[derive(Default)]
struct Peer {
    counters: AckCounters,
    run: Option<u32>,
    heard: Nanos,
}

/// The receiver without its socket.
#[derive(Default)]
pub struct Receiver {
    peers: HashMap<SocketAddr, Peer>,
    swept: Nanos,
    pub packets: u64,
    pub ignored: u64,
}

impl Receiver {
    pub fn senders(&self) -> usize {
        self.peers.len()
    }

    /// Writes the answer to a packet that arrived `age` ago, and returns whether to send it.
    pub fn answer(
        &mut self,
        now: Nanos,
        from: SocketAddr,
        (bytes, class, age): (&[u8], u8, Nanos),
        out: &mut Vec<u8>,
    ) -> bool {
        if self.peers.len() >= MAX_SENDERS && now >= self.swept + Nanos(IDLE.0 / 8) {
            self.peers.retain(|_, peer| now < peer.heard + IDLE);
            self.swept = now;
        }
        let has_room = self.peers.len() < MAX_SENDERS || self.peers.contains_key(&from);
        let data = if has_room { Data::read(bytes) } else { None };
        let Some(data) = data else {
            self.ignored += 1;
            return false;
        };
        let peer = self.peers.entry(from).or_default();
        let run = data.note.map(|(_, run)| run);
        // Without a note, a new run from the same port shows only in its numbers starting again.
        let last = peer.counters.last();
        let restarts = run.is_none()
            && data.seq <= 10
            && (now >= peer.heard + IDLE || (100..1 << 31).contains(&last.seq));
        if run != peer.run || restarts {
            *peer = Peer { run, ..Peer::default() };
        }
        peer.heard = now;
        self.packets += 1;
        let ack =
            peer.counters.on_data(data.seq, Ecn::from_bits(class), data.note.map(|(ecn, _)| ecn));
        let times = Times {
            timestamp: wire::timestamp(now),
            echo: data.times.timestamp.wrapping_add((age.0 / 1000) as u32),
        };
        wire::write_ack(&ack, times, class, out);
        // A longer answer would make it an amplifier for forged sources.
        out.len() <= bytes.len()
    }
}

fn bind(options: &Options) -> Result<Socket> {
    let on = |address: IpAddr| Socket::bind((address, options.port).into());
    let socket = match options.bind {
        Some(address) => on(address),
        None => on(Ipv6Addr::UNSPECIFIED.into()).or_else(|error| {
            if error.kind() == ErrorKind::AddrInUse {
                Err(error)
            } else {
                on(Ipv4Addr::UNSPECIFIED.into())
            }
        }),
    };
    socket.with_context(|| {
        format!(
            "cannot listen on UDP port {}; choose another with --port, or check --bind",
            options.port
        )
    })
}

pub fn run(options: &Options) -> Result<String> {
    let mut socket = bind(options)?;
    eprintln!("listening on {}", socket.udp.local_addr()?);
    let start = Instant::now();
    let end = options.duration.unwrap_or(Nanos::MAX);
    let mut receiver = Receiver::default();
    let mut buffer = [0; 64];
    let mut out = Vec::new();
    loop {
        let now = Nanos(start.elapsed().as_nanos() as u64);
        if now >= end || process::is_interrupted() {
            return Ok(format!(
                "{} packets received, {} ignored\n",
                receiver.packets, receiver.ignored
            ));
        }
        let Some(arrival) = socket.receive(&mut buffer)? else {
            socket::wait([&socket], end - now);
            continue;
        };
        if receiver.answer(
            now,
            arrival.from,
            (&buffer[..arrival.len], arrival.class, arrival.age),
            &mut out,
        ) {
            // An L4S flow's acknowledgements go in L too. One that cannot be sent is as if lost.
            let _ = socket.send(&out, arrival.class & 1, Some(&arrival));
        }
    }
}
