//! The thread that adds up the sample intervals, and stores and exports each period as it ends.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};

use pipelines::Nanos;

use super::export::{self, Parcel};
use super::period::Period;
use super::query::{self, Point};
use super::store::{self, Store, StoreError};
use crate::api::{self, Subject};
use crate::config::Config;
use crate::config::overrides::unix_now;
use crate::stats::snapshot::{Interval, Usages};
use crate::util::error::Error;
use crate::util::sync::lock;

/// So many intervals may wait while the disk is slow. Later ones are left out, and their time with them.
const BACKLOG: usize = 8;
/// The history's threads give way to all others.
const NICENESS: i32 = 10;

/// A sample interval that has ended.
pub(crate) struct Sampled {
    pub(crate) config: Arc<Config>,
    pub(crate) interval: Arc<Interval>,
    pub(crate) usages: Option<Arc<Usages>>,
}

/// It has a time, in seconds since 1970, beside it.
type Message = (Sampled, f64);

/// The other threads' end.
#[derive(Default)]
pub(crate) struct Recorder {
    /// `None` before the start and after the stop.
    sender: Mutex<Option<SyncSender<Message>>>,
    /// The period that is under way.
    open: Arc<Mutex<Option<Period>>>,
}

pub(super) fn spawn_in_background(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let run = || {
        // On Linux, this is the priority of the calling thread alone.
        let _ = rustix::process::setpriority_process(None, NICENESS);
        work();
    };
    std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
}

impl Recorder {
    /// Its threads hold a copy of `running` until the last period is written.
    pub(crate) fn start(&self, running: &Arc<()>) -> io::Result<()> {
        let (sender, messages) = sync_channel(BACKLOG);
        let writer = Writer {
            open: Arc::clone(&self.open),
            store: None,
            trouble: Trouble::new("the history is kept again"),
            export: export::spawn()?,
            running: Arc::clone(running),
        };
        spawn_in_background("history", move || writer.run(&messages))?;
        *lock(&self.sender) = Some(sender);
        Ok(())
    }

    /// It never waits. The interval has ended just now.
    pub(crate) fn record(&self, sampled: Sampled) {
        if let Some(sender) = &*lock(&self.sender) {
            let _ = sender.try_send((sampled, unix_now()));
        }
    }

    /// Has it write what it has of the period that is under way.
    pub(crate) fn stop(&self) {
        *lock(&self.sender) = None;
    }

    /// That of `subject` for the last so much `time`, as far as a switch on this `config` has it.
    pub(crate) fn history(
        &self,
        config: &Config,
        subject: &Subject,
        time: Nanos,
    ) -> Result<api::History, Error> {
        let state = config.history_folder().ok_or_else(|| {
            Error::Input(
                "this switch keeps no history; give its config `state`, and no `keep = false`"
                    .into(),
            )
        })?;
        let now = unix_now() as u64;
        let since = now.saturating_sub(time.as_secs_f64().ceil() as u64);
        // One that has gone from the config may still have a past.
        let (subject, stored) = match config.identify(subject) {
            Ok(subject) => (subject.clone(), query::read(state, &subject, since)?),
            Err(unknown) => {
                (subject.clone(), Some(query::read(state, subject, since)?.ok_or(unknown)?))
            }
        };
        let mut points = stored.unwrap_or_default();
        if let Some(open) = &*lock(&self.open) {
            add_open(&mut points, open, &subject);
        }
        let points = points.iter().map(|point| point.report(&subject)).collect();
        Ok(api::History { subject, from_unix_s: since, to_unix_s: now + 1, points })
    }
}

/// The last switch may have stored the first part of the same period.
fn add_open(points: &mut Vec<Point>, open: &Period, subject: &Subject) {
    let directions = open.figures.get(subject).cloned().unwrap_or_default();
    match points.last_mut() {
        Some(last) if last.start == open.start => {
            last.measured_s += open.measured_s;
            for (sum, figures) in last.directions.iter_mut().zip(&directions) {
                sum.add(figures);
            }
        }
        _ => points.push(Point {
            start: open.start,
            length_s: open.length_s,
            measured_s: open.measured_s,
            directions,
        }),
    }
}

/// A fault that goes on is logged once, and so is its end.
pub(super) struct Trouble {
    last: Option<String>,
    at_end: &'static str,
}

impl Trouble {
    pub(super) fn new(at_end: &'static str) -> Self {
        Self { last: None, at_end }
    }

    pub(super) fn report(&mut self, fault: String) {
        if self.last.as_ref() != Some(&fault) {
            tracing::warn!("{fault}");
        }
        self.last = Some(fault);
    }

    pub(super) fn end(&mut self) {
        if self.last.take().is_some() {
            tracing::info!("{}", self.at_end);
        }
    }
}

struct Writer {
    open: Arc<Mutex<Option<Period>>>,
    /// With its folder.
    store: Option<(PathBuf, Store)>,
    trouble: Trouble,
    export: SyncSender<Parcel>,
    running: Arc<()>,
}

impl Writer {
    fn run(mut self, messages: &Receiver<Message>) {
        let mut last_config = None;
        for (Sampled { config, interval, usages }, end) in messages {
            let middle = (end - interval.length.as_secs_f64() / 2.0) as u64;
            let empty = Period::around(middle, config.history.step_s);
            let ended = lock(&self.open)
                .take_if(|open| (open.start, open.length_s) != (empty.start, empty.length_s));
            if let Some(period) = ended {
                self.finish(period, &config);
            }
            lock(&self.open).get_or_insert(empty).add(&config, &interval, usages.as_deref());
            last_config = Some(config);
        }
        let last = lock(&self.open).take();
        if let (Some(period), Some(config)) = (last, last_config) {
            self.finish(period, &config);
        }
    }

    fn finish(&mut self, period: Period, config: &Arc<Config>) {
        let period = Arc::new(period);
        if config.history.export.is_some() {
            let _ = self.export.try_send((
                Arc::clone(&period),
                Arc::clone(config),
                Arc::clone(&self.running),
            ));
        }
        let Some(state) = config.history_folder() else { return };
        let size = config.history.size;
        let mut outcome = self.store(&period, state, size);
        if let Err(damage) = &outcome
            && damage.is_damage()
            && let Ok(aside) = Store::put_aside(state)
        {
            tracing::error!("the history starts afresh, because {aside} is damaged: {damage}");
            outcome = self.store(&period, state, size);
        }
        match outcome {
            Ok(()) => self.trouble.end(),
            Err(error) => self
                .trouble
                .report(format!("{}: cannot keep the history: {error}", store::name(state))),
        }
    }

    fn store(&mut self, period: &Period, state: &Path, size: u64) -> Result<(), StoreError> {
        // The config may name another folder by now, or the operator may have removed the file.
        let open =
            self.store.take().filter(|(folder, _)| folder == state && store::path(state).exists());
        let mut store = match open {
            Some((_, store)) => store,
            None => Store::open(state)?,
        };
        store.add(period, size)?;
        self.store = Some((state.to_owned(), store));
        Ok(())
    }
}
