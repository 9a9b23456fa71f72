//! `twolane replay`: captures through the data plane, in virtual time.
//!
//! The data plane's clock starts at the first frame, so a capture's date changes no verdict.

use std::path::Path;

use pipelines::{DataPlane, Nanos};

use crate::capture::{Captured, Merged, Writer};
use crate::config::Config;
use crate::outputs::{self, Output};
use crate::report::Report;
use crate::{Error, text};

struct Replay {
    plane: DataPlane<Captured>,
    /// For each port. Frames that leave a port without one are counted and discarded.
    writers: Vec<Option<Writer>>,
    origin: Nanos,
    now: Nanos,
}

impl Replay {
    /// Sends all that is due up to `end`, each frame at its own time.
    fn run_until(&mut self, end: Nanos) -> Result<(), Error> {
        loop {
            let deadlines = (0..self.plane.ports())
                .filter_map(|port| Some((self.plane.next_deadline(port)?, port)));
            let Some((due, port)) = deadlines.min().filter(|&(due, _)| due <= end) else {
                return Ok(());
            };
            self.now = self.now.max(due);
            let mut sent = None;
            self.plane.transmit(port, self.now, 1, |frame| sent = Some(frame));
            if let (Some(frame), Some(writer)) = (sent, &mut self.writers[port]) {
                writer.write(self.origin + self.now, &frame)?;
            }
        }
    }

    fn feed(&mut self, inputs: &mut Merged) -> Result<(), Error> {
        let mut origin = None;
        while let Some(arrival) = inputs.next()? {
            self.origin = *origin.get_or_insert(arrival.time);
            let now = arrival.time - self.origin;
            self.run_until(now)?;
            self.now = now;
            self.plane.receive(arrival.port, now, [arrival.frame]);
        }
        Ok(())
    }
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
    let plane = DataPlane::new(&config.plane).map_err(|error| Error::Input(error.to_string()))?;

    let mut inputs = Merged::open(&ins)?;
    let read: Vec<&Path> = ins.iter().map(|&(_, file)| file).chain([path]).collect();
    let written: Vec<&Path> = outs.iter().map(|&(_, file)| file).chain(stats).collect();
    let outputs = outputs::open(&written, &read)?;
    let stdout_is_free = !outputs.iter().any(Output::is_stdout);
    let mut outputs = outputs.into_iter();
    let mut writers: Vec<Option<Writer>> = config.ports.iter().map(|_| None).collect();
    for (&(port, _), output) in outs.iter().zip(&mut outputs) {
        writers[port] = Some(Writer::new(output)?);
    }

    let mut replay = Replay { plane, writers, origin: Nanos::ZERO, now: Nanos::ZERO };
    // After a fault in an input, the frames before it still go through and are written.
    let fed = replay.feed(&mut inputs);
    replay.run_until(Nanos::MAX)?;
    replay.writers.into_iter().flatten().try_for_each(Writer::finish)?;

    let report = Report {
        elapsed: replay.now,
        names: config.port_names(),
        ports: replay.plane.stats(),
        live: None,
    };
    outputs.try_for_each(|stats| stats.write_json(&report.to_json()))?;
    if stdout_is_free {
        text::print(&report.to_table())?;
    }
    fed
}
