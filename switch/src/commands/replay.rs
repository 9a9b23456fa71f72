//! `twolane replay`: captures through the data plane, in virtual time.

use std::path::Path;

use pipelines::{Nanos, TopTalkers};

use super::virtual_switch::VirtualSwitch;
use crate::capture::Merged;
use crate::capture::Writer;
use crate::config::Config;
use crate::render::{subscribers, summary};
use crate::stats::convert as report;
use crate::stats::convert::Totals;
use crate::util::error::Error;
use crate::util::outputs::Output;
use crate::util::{outputs, text};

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
    switch.writers.into_iter().flatten().try_for_each(Writer::finish)?;

    switch.plane.tick(switch.now);
    switch.plane.discard_all();
    let mut report = report::to_json(&config, &Totals::of(&switch.plane, switch.now));
    if let Some(roster) = config.subscriber_table() {
        let mut survey = TopTalkers::default();
        while !switch.plane.scan_top_talkers(&mut survey) {}
        report["subscribers"] = subscribers::top_talkers_json(roster, &survey, switch.now);
    }
    outputs.try_for_each(|stats| stats.write_json(&report))?;
    if stdout_is_free {
        text::print(&summary::totals(&report))?;
    }
    fed
}
