//! `twolane replay`: captures through the data plane, in virtual time.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use clap::Args;
use pipelines::{Direction, Headers, Nanos, SubscriberStats, TopTalkers, Transport};

use super::virtual_record::VirtualRecord;
use super::virtual_switch::{VirtualSwitch, open_inputs};
use super::virtual_workers::VirtualWorkers;
use crate::capture::{Captured, Merged, Writer};
use crate::config::events::only_bottleneck;
use crate::config::{Config, values};
use crate::record::RecordSettings;
use crate::render::record::{Format, RecordFlags, RecordWriter};
use crate::stats::snapshot::Totals;
use crate::stats::{convert, subscribers, unlisted};
use crate::util::error::Error;
use crate::util::outputs::{self, Output};
use crate::util::text;
use crate::{api, render};

/// 2¹²⁸ divided by the golden ratio, and made odd.
const ODD_MULTIPLIER: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;

fn feed(switch: &mut VirtualSwitch, inputs: &mut Merged) -> Result<(), Error> {
    while let Some(arrival) = switch.next_arrival(inputs)? {
        let worker = receiving_worker(&arrival.frame, switch.workers.planes.len());
        switch.workers.receive(worker, arrival.port, switch.now, arrival.frame);
    }
    Ok(())
}

/// Spreads flows over so many `workers`, as a NIC's RSS does. The first gets all that is not IP.
fn receiving_worker(frame: &Captured, workers: usize) -> usize {
    if workers == 1 {
        return 0;
    }
    let Some(ip) = Headers::parse(frame).ip else { return 0 };
    // Only the first fragment of a packet has its ports.
    let (src_port, dst_port) = match (ip.transport, ip.fragment) {
        (Transport::Ports(src, dst), None) => (src, dst),
        _ => (0, 0),
    };
    let bits = |address| match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().to_bits(),
        IpAddr::V6(v6) => v6.to_bits(),
    };
    // The standard library's hashes may change with its version, and a replay must not.
    let mut hash: u128 = 0;
    for part in [bits(ip.src), bits(ip.dst), src_port.into(), dst_port.into()] {
        hash = (hash ^ part).wrapping_mul(ODD_MULTIPLIER);
        hash ^= hash >> 64;
    }
    (hash % workers as u128) as usize
}

#[derive(Args)]
pub(crate) struct ReplayArgs {
    /// The config file; its devices are ignored
    config: PathBuf,
    /// A pcap or pcapng file that arrives at a port
    #[arg(long = "in", value_name = "PORT=FILE", required = true, num_args = 1..)]
    ins: Vec<String>,
    /// A pcap file for what leaves a port
    #[arg(long = "out", value_name = "PORT=FILE", num_args = 1..)]
    outs: Vec<String>,
    /// Write the totals to this file as JSON
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// Spread the flows over so many workers, which share every port
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=64))]
    workers: u16,
    #[command(flatten)]
    record: RecordFlags,
    /// The port whose flows --csv and --record write [default: the one with a link, or else with a rate]
    #[arg(long, value_name = "NAME")]
    port: Option<String>,
}

impl ReplayArgs {
    fn recorded_port(&self, config: &Config) -> Result<usize, Error> {
        match &self.port {
            Some(name) => values::port(name, &config.port_names())
                .map_err(|error| Error::Input(format!("--port: {error}"))),
            None => only_bottleneck(config).ok_or_else(|| {
                Error::Input(
                    "no one port is the bottleneck; name the one to record with --port".into(),
                )
            }),
        }
    }
}

pub(crate) fn replay(args: &ReplayArgs) -> Result<(), Error> {
    let config = Config::load(&args.config)?;
    let ins = config.ports_and_files("--in", &args.ins)?;
    let outs = config.ports_and_files("--out", &args.outs)?;
    let (record_paths, formats): (Vec<&Path>, Vec<Format>) =
        args.record.files()?.into_iter().unzip();
    let recorded_port = (!formats.is_empty()).then(|| args.recorded_port(&config)).transpose()?;
    for (index, (port, _)) in outs.iter().enumerate() {
        if outs[..index].iter().any(|(other, _)| other == port) {
            let name = &config.ports[*port].name;
            return Err(Error::Input(format!(
                "--out: port {name:?} is named twice; give it one file"
            )));
        }
    }
    let mut switch = VirtualSwitch::new(&config, args.workers.into())?;
    for warning in render::config::impairments(&config) {
        tracing::info!("{warning}");
    }

    let mut inputs = open_inputs(&config, &ins)?;
    let read: Vec<&Path> = ins.iter().map(|&(_, file)| file).chain(config.files()).collect();
    let written: Vec<&Path> = outs
        .iter()
        .map(|&(_, file)| file)
        .chain(record_paths)
        .chain(args.stats.as_deref())
        .collect();
    let outputs = outputs::open(&written, &read)?;
    let stdout_is_free = !outputs.iter().any(Output::is_stdout);
    let mut outputs = outputs.into_iter();
    for (&(port, _), output) in outs.iter().zip(&mut outputs) {
        switch.writers[port] = Some(Writer::new(output)?);
    }
    if let Some(port) = recorded_port {
        let files = formats.into_iter().zip(&mut outputs).map(|(format, output)| (output, format));
        let writer = RecordWriter::begin(&config.ports[port].name, files)?;
        let settings = RecordSettings::of(&config, port, args.record.interval(), None);
        switch.record =
            Some((port, VirtualRecord::start(&mut switch.workers, port, settings, writer)));
    }

    // After a fault in an input, the frames before it still go through and are written.
    let fed = feed(&mut switch, &mut inputs);
    switch.run_until(Nanos::MAX)?;
    switch.finish_record()?;
    switch.warn_of_departures(&inputs);
    let measured = switch.measured();
    for writer in switch.writers.into_iter().flatten() {
        writer.finish()?;
    }

    let totals = final_stats(&config, &mut switch.workers, switch.now, measured);
    if let Some(stats_file) = outputs.next() {
        stats_file.write_json(&totals)?;
    }
    if stdout_is_free {
        text::print(&render::stats::totals(&totals))?;
    }
    fed
}

/// Stops the data plane at `end`. Its subscribers are ranked over the whole replay.
fn final_stats(
    config: &Config,
    workers: &mut VirtualWorkers<Captured>,
    end: Nanos,
    measured: Option<Vec<api::Measured>>,
) -> api::Stats {
    for plane in &mut workers.planes {
        plane.tick(end);
        plane.discard_all();
    }
    let mut totals = Totals::of(&workers.planes[0], end);
    totals.ports = workers.stats();
    totals.tcp = measured;
    totals.pipeline = workers.pipeline_counts();
    let mut stats = convert::totals(config, &totals);
    if let (Some(table), Some(listed)) = (config.subscriber_table(), &mut stats.subscribers) {
        let mut top = TopTalkers::default();
        top.prepare(config.lag_members() * table.slots());
        for plane in &mut workers.planes {
            let mut is_done = false;
            while !is_done {
                is_done = plane.scan_top_talkers(&mut top);
            }
        }
        top.join_members();
        let mut rankings = subscribers::top_talkers(table, &top, end).rankings;
        let both = [&mut rankings.download, &mut rankings.upload];
        for (direction, ranking) in Direction::ALL.into_iter().zip(both) {
            let api::Ranking { busiest, most_delayed, most_dropped, most_offered, .. } = ranking;
            for usage in [busiest, most_delayed, most_dropped, most_offered].into_iter().flatten() {
                usage.p99_delay_us =
                    p99_since_start(config, workers, end, direction, &usage.id).unwrap_or_default();
            }
        }
        listed.rankings = Some(rankings);

        let mut addresses = [Vec::new(), Vec::new()];
        for plane in &mut workers.planes {
            for (direction, list) in Direction::ALL.into_iter().zip(&mut addresses) {
                plane.add_unlisted(direction, list);
            }
        }
        listed.unlisted = unlisted::with_addresses(config, &totals, addresses, Nanos::MAX);
    }
    stats
}

/// A scan's own p99 is made for the packets of a short interval, and errs high for those of a whole replay.
fn p99_since_start(
    config: &Config,
    workers: &mut VirtualWorkers<Captured>,
    end: Nanos,
    direction: Direction,
    id: &str,
) -> Option<api::Queues<Option<f64>>> {
    let (slot, _) = config.subscriber(id).ok()?;
    let mut stats = SubscriberStats::default();
    for plane in &mut workers.planes {
        stats.add(&plane.subscriber_stats(end, direction, slot).unwrap_or_default());
    }
    Some(api::Queues::from_fn(|class| {
        let counts = &stats.queues[class as usize];
        (counts.forwarded > 0).then(|| counts.delay_quantile(0.99).as_micros_f64())
    }))
}
