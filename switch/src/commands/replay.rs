//! `twolane replay`: captures through the data plane, in virtual time.

use std::path::Path;

use pipelines::{DataPlane, Nanos, TopTalkers};

use super::virtual_switch::VirtualSwitch;
use crate::capture::{Captured, Merged, Writer};
use crate::config::Config;
use crate::stats::snapshot::Totals;
use crate::stats::{convert, subscribers};
use crate::util::error::Error;
use crate::util::outputs::{self, Output};
use crate::util::text;
use crate::{api, render};

fn feed(switch: &mut VirtualSwitch, inputs: &mut Merged) -> Result<(), Error> {
    while let Some(arrival) = switch.next_arrival(inputs)? {
        switch.plane.receive(arrival.port, switch.now, [arrival.frame]);
    }
    Ok(())
}

pub(crate) fn replay(
    path: &Path,
    ins: &[String],
    outs: &[String],
    stats: Option<&Path>,
) -> Result<(), Error> {
    let config = Config::load(path)?;
    let ins = config.ports_and_files("--in", ins)?;
    let outs = config.ports_and_files("--out", outs)?;
    for (index, (port, _)) in outs.iter().enumerate() {
        if outs[..index].iter().any(|(other, _)| other == port) {
            let name = &config.ports[*port].name;
            return Err(Error::Input(format!(
                "--out: port {name:?} is named twice; give it one file"
            )));
        }
    }
    let mut switch = VirtualSwitch::new(&config)?;

    let mut inputs = Merged::open(&ins)?;
    let read: Vec<&Path> = ins.iter().map(|&(_, file)| file).chain(config.files()).collect();
    let written: Vec<&Path> = outs.iter().map(|&(_, file)| file).chain(stats).collect();
    let outputs = outputs::open(&written, &read)?;
    let stdout_is_free = !outputs.iter().any(Output::is_stdout);
    let mut outputs = outputs.into_iter();
    for (&(port, _), output) in outs.iter().zip(&mut outputs) {
        switch.writers[port] = Some(Writer::new(output)?);
    }

    // After a fault in an input, the frames before it still go through and are written.
    let fed = feed(&mut switch, &mut inputs);
    switch.run_until(Nanos::MAX)?;
    for writer in switch.writers.into_iter().flatten() {
        writer.finish()?;
    }

    let totals = final_stats(&config, &mut switch.plane, switch.now);
    if let Some(stats_file) = outputs.next() {
        stats_file.write_json(&totals)?;
    }
    if stdout_is_free {
        text::print(&render::stats::totals(&totals))?;
    }
    fed
}

/// Stops the data plane at `end`. Its subscribers are ranked over the whole replay.
fn final_stats(config: &Config, plane: &mut DataPlane<Captured>, end: Nanos) -> api::Stats {
    plane.tick(end);
    plane.discard_all();
    let mut stats = convert::totals(config, &Totals::of(plane, end));
    if let (Some(table), Some(listed)) = (config.subscriber_table(), &mut stats.subscribers) {
        let mut top = TopTalkers::default();
        let mut is_done = false;
        while !is_done {
            is_done = plane.scan_top_talkers(&mut top);
        }
        listed.rankings = Some(subscribers::top_talkers(table, &top, end).rankings);
    }
    stats
}
