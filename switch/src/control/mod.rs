//! What every thread but the worker shares: the way to the worker, the statistics and the config.
//!
//! No lock is held while anything is written to a client, a file or the log.

pub(crate) mod devices;
pub(crate) mod notify;
pub(crate) mod queries;
pub(crate) mod resources;
pub(crate) mod supervisor;
pub(crate) mod watchdog;

use std::sync::mpsc::{Receiver, Sender, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::SystemTime;

use pipelines::{PortStats, Station, Table, TableStats, TopTalkers, Update};
use serde_json::{Value, json};

use self::queries as query_subscribers;
use self::resources::{PortResources, clamp_to_resources, needs_restart};
use crate::config::{Config, set as apply_set, values};
use crate::datapath::mailbox::{Mailbox, Sample, WorkerRequest};
use crate::datapath::setup::link_rate;
use crate::render::{subscribers, summary};
use crate::stats::aggregator::{DeviceState, Interval, Snapshot, StatsAggregator};
use crate::stats::convert as report;
use crate::util::error::Error;

/// The slots of a bridge's table that the worker lists between two bursts.
const STATION_PAGE: usize = 4096;
/// A follower that is this far behind is cut off. An interval holds its histograms, so few may wait.
const BACKLOG: usize = 64;

pub(crate) enum Notification {
    Interval(Arc<Interval>),
    Event(Value),
}

struct Watcher {
    wants_intervals: bool,
    to: SyncSender<Notification>,
    alive: Weak<()>,
}

/// News, until the switch stops or the reader falls behind.
pub(crate) struct Subscription {
    pub(crate) news: Receiver<Notification>,
    _alive: Arc<()>,
}

struct State {
    aggregator: StatsAggregator,
    /// The histograms that go to and fro between here and each worker.
    spare: Vec<Vec<PortStats>>,
    /// The worker of each port.
    owners: Vec<usize>,
    /// For each port, the number of its last overload report.
    reported: Vec<u64>,
    watchers: Vec<Watcher>,
    /// Events that are yet to be logged.
    unlogged: Vec<Value>,
    has_stopped: bool,
}

pub(crate) struct ControlPlane {
    /// Of each worker. They are used only under the lock of `state`.
    pub(crate) mailboxes: Vec<Mailbox>,
    state: Mutex<State>,
    /// The config as it was asked for. Changes take turns by this lock.
    requested: Mutex<(Config, Vec<PortResources>)>,
    supervisor: Sender<supervisor::Request>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl State {
    fn publish(&mut self, kind: &str, mut event: Value) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        event["event"] = json!(kind);
        event["time_unix_s"] = json!(now.as_secs_f64());
        self.watchers.retain(|own| {
            own.wants_intervals || own.to.try_send(Notification::Event(event.clone())).is_ok()
        });
        if self.unlogged.len() < 1024 {
            self.unlogged.push(event);
        }
    }

    fn sample(
        &mut self,
        mailboxes: &[Mailbox],
        wants_hits: bool,
        is_last: bool,
    ) -> Result<(), Error> {
        let mut samples = Vec::new();
        for (mailbox, mut ports) in mailboxes.iter().zip(std::mem::take(&mut self.spare)) {
            ports.iter_mut().for_each(PortStats::prepare);
            let blank = Sample {
                is_last,
                ports,
                tables: wants_hits.then(|| self.blank_hits()),
                ..Sample::default()
            };
            if let WorkerRequest::Sample(sample) = mailbox.call(WorkerRequest::Sample(blank))? {
                samples.push(sample);
            }
        }
        if samples.len() < mailboxes.len() {
            return Err(Error::Runtime("the switch is stopping".into()));
        }
        self.aggregator.add(&samples, &self.owners);
        for index in 0..self.owners.len() {
            let port = &samples[self.owners[index]].ports[index];
            let known = self.reported[index];
            for report in port.overload.reports().filter(|report| report.number > known) {
                let (mut event, current) =
                    (report::overload_report_json(report), &self.aggregator.current);
                (event["port"], event["start_unix_s"]) = (
                    json!(current.config.ports[index].name),
                    json!(current.unix_time(report.start)),
                );
                self.reported[index] = report.number;
                self.publish("overload", event);
            }
        }
        self.spare = samples.into_iter().map(|sample| sample.ports).collect();
        Ok(())
    }

    /// Lists that the worker can fill without allocating, or waiting for a page of memory.
    fn blank_hits(&self) -> Vec<TableStats> {
        let blank = |table: &Table| {
            let mut stats = TableStats::default();
            stats.hits = vec![u64::MAX; table.rules.len()];
            stats
        };
        self.aggregator.current.config.plane.tables.iter().map(blank).collect()
    }

    fn survey(&self, mailboxes: &[Mailbox]) -> Result<Option<Box<TopTalkers>>, Error> {
        self.aggregator
            .current
            .config
            .subscriber_table()
            .map(|_| query_subscribers::survey(mailboxes))
            .transpose()
    }

    fn close_interval(&mut self, survey: Option<Box<TopTalkers>>) {
        let interval = self.aggregator.close_interval(survey.as_deref());
        self.watchers.retain(|own| {
            !own.wants_intervals
                || own.to.try_send(Notification::Interval(interval.clone())).is_ok()
        });
    }
}

impl ControlPlane {
    pub(crate) fn new(
        mailboxes: Vec<Mailbox>,
        requested: Config,
        resources: Vec<PortResources>,
        first: Snapshot,
        supervisor: Sender<supervisor::Request>,
    ) -> Self {
        let (spare, reported) =
            (vec![first.totals.ports.clone(); mailboxes.len()], vec![0; resources.len()]);
        let owners = requested.placement().iter().map(|place| place.tx).collect();
        let state = State {
            aggregator: StatsAggregator::new(first),
            spare,
            owners,
            reported,
            watchers: Vec::new(),
            unlogged: Vec::new(),
            has_stopped: false,
        };
        Self {
            mailboxes,
            state: Mutex::new(state),
            requested: Mutex::new((requested, resources)),
            supervisor,
        }
    }

    pub(crate) fn config(&self) -> Arc<Config> {
        lock(&self.state).aggregator.current.config.clone()
    }

    /// The totals as of now, and the last interval that has ended.
    pub(crate) fn snapshot(&self) -> Result<Snapshot, Error> {
        let mut state = lock(&self.state);
        state.sample(&self.mailboxes, true, false)?;
        Ok(state.aggregator.current.clone())
    }

    /// To each interval, or else to each event.
    pub(crate) fn subscribe(&self, wants_intervals: bool) -> Subscription {
        let ((to, news), alive, mut state) =
            (sync_channel(BACKLOG), Arc::new(()), lock(&self.state));
        state.watchers.retain(|own| own.alive.strong_count() > 0);
        state.watchers.push(Watcher { wants_intervals, to, alive: Arc::downgrade(&alive) });
        Subscription { news, _alive: alive }
    }

    /// Gives `found` every address that the bridge knows.
    pub(crate) fn stations(&self, mut found: impl FnMut(&[Station])) -> Result<(), Error> {
        let (config, mut page) = (self.config(), Vec::with_capacity(STATION_PAGE));
        let slots = if config.plane.forwarding == pipelines::Forwarding::Bridge {
            config.plane.bridge.size as usize
        } else {
            0
        };
        for start in (0..slots).step_by(STATION_PAGE) {
            let _turn = lock(&self.state);
            let WorkerRequest::Stations(_, listed) = self.mailboxes[0]
                .call(WorkerRequest::Stations(start..start + STATION_PAGE, page))?
            else {
                break;
            };
            found(&listed);
            page = listed;
            page.clear();
        }
        Ok(())
    }

    /// One subscriber's plan and totals.
    pub(crate) fn subscriber(&self, id: &str) -> Result<Value, Error> {
        let state = lock(&self.state);
        let (slot, own) = state.aggregator.current.config.subscriber(id)?;
        Ok(subscribers::subscriber_json(own, query_subscribers::stats(&self.mailboxes, slot)?))
    }

    pub(crate) fn count_stations(&self) -> Result<(), Error> {
        let mut count = 0;
        self.stations(|page| count += page.len() as u64)?;
        lock(&self.state)
            .aggregator
            .current
            .totals
            .stations
            .iter_mut()
            .for_each(|known| *known = count);
        Ok(())
    }

    /// The regular round: takes a sample, follows the links' speeds, and may end the interval.
    pub(crate) fn tick(&self, free_buffers: u32, ends_interval: bool) -> Result<(), Error> {
        let mut state = lock(&self.state);
        state.sample(&self.mailboxes, false, false)?;
        state.aggregator.current.pool.1 = free_buffers;
        let devices = state.aggregator.current.devices.clone();
        if ends_interval {
            let survey = state.survey(&self.mailboxes)?;
            state.close_interval(survey);
        }
        drop(state);
        self.follow_links(&devices);
        self.log();
        Ok(())
    }

    /// A link that has come up at another speed changes its port's rate.
    fn follow_links(&self, devices: &[DeviceState]) {
        let (Ok(mut requested), mut has_changed) = (self.requested.try_lock(), false) else {
            return;
        };
        for (resources_of, rate) in
            requested.1.iter_mut().zip(devices).filter_map(|(resources_of, device)| {
                Some((resources_of, link_rate(device.speed?)?))
            })
        {
            has_changed |= resources_of.link_rate.replace(rate) != Some(rate);
        }
        drop(requested);
        // The outcome is an event, and so is logged.
        has_changed.then(|| {
            self.change("link speed", |old, _| Ok(Config { warnings: Vec::new(), ..old.clone() }))
        });
    }

    fn log(&self) {
        let events = std::mem::take(&mut lock(&self.state).unlogged);
        for event in events {
            match summary::event(&event) {
                line if event["up"] == true || event["applied"] == true => tracing::info!("{line}"),
                line => tracing::warn!("{line}"),
            }
        }
    }

    /// Stops the worker, and ends the last interval and every subscription.
    pub(crate) fn stop(&self) -> Result<Snapshot, Error> {
        let (_no_more_changes, mut state) = (lock(&self.requested), lock(&self.state));
        self.mailboxes.iter().for_each(|mailbox| _ = mailbox.call(WorkerRequest::Halt));
        let survey = state.survey(&self.mailboxes).ok().flatten();
        if let Err(error) = state.sample(&self.mailboxes, true, true) {
            // One worker never started, and the others must not be left running.
            let last = || {
                WorkerRequest::Sample(Sample {
                    is_last: true,
                    ports: state.aggregator.current.totals.ports.clone(),
                    ..Sample::default()
                })
            };
            self.mailboxes.iter().for_each(|mailbox| _ = mailbox.call(last()));
            return Err(error);
        }
        state.close_interval(survey);
        (state.watchers, state.has_stopped) = (Vec::new(), true);
        let last = state.aggregator.current.clone();
        drop(state);
        self.log();
        Ok(last)
    }

    /// Reads the config file again. Returns the warnings.
    pub(crate) fn reload(&self) -> Result<Vec<String>, Error> {
        self.change("reload", |old, _| {
            let path = old.path.as_ref().ok_or_else(|| {
                Error::Input(
                    "this switch was started without a config file; use `twolane set`".into(),
                )
            })?;
            if std::fs::metadata(path).is_ok_and(|file| !file.is_file()) {
                return Err(Error::Input(format!(
                    "{}: only a regular file can be read again; use `twolane set`",
                    path.display()
                )));
            }
            let new = Config::read(path, Some(old))?;
            match needs_restart(old, &new) {
                Some(what) => Err(Error::Input(format!(
                    "{what} cannot change while packets flow; restart to change that"
                ))),
                None => Ok(new),
            }
        })
    }

    /// Changes one port's keys. Returns the warnings.
    pub(crate) fn set(&self, port: &str, pairs: &[(String, String)]) -> Result<Vec<String>, Error> {
        self.change("set", |old, resources| {
            let (port, mut new) =
                (values::port(port, &old.port_names()).map_err(Error::Input)?, old.clone());
            if !new.ports[port].sets_rate {
                new.plane.ports[port].rate = resources[port].link_rate;
            }
            new.warnings =
                apply_set::apply_set(&mut new.ports[port], &mut new.plane.ports[port], pairs)?;
            Ok(new)
        })
    }

    /// All of a change takes effect between two bursts, or none of it does.
    fn change(
        &self,
        how: &str,
        make: impl FnOnce(&Config, &[PortResources]) -> Result<Config, Error>,
    ) -> Result<Vec<String>, Error> {
        let (requested, resources) = &mut *lock(&self.requested);
        let result = make(requested, resources).and_then(|mut new| {
            let mut warnings = std::mem::take(&mut new.warnings);
            let mut running = clamp_to_resources(&new, resources, &mut warnings)?;
            let old = self.config();
            running.plane.seed = old.plane.seed;
            if let Some((own, old)) =
                running.plane.subscribers.as_mut().zip(old.plane.subscribers.as_ref())
            {
                own.buffers = old.buffers;
            }
            let owners: Vec<usize> = old.placement().iter().map(|place| place.tx).collect();
            let updates =
                Update::for_workers(&old.plane, &running.plane, self.mailboxes.len(), &owners);
            let updates = updates.map_err(|error| Error::Input(error.to_string()))?;
            let mut state = lock(&self.state);
            self.mailboxes.iter().zip(updates).try_for_each(|(mailbox, update)| {
                mailbox.call(WorkerRequest::Apply(update)).map(drop)
            })?;
            (state.aggregator.current.config, *requested) = (Arc::new(running), new);
            Ok(warnings)
        });
        let mut state = lock(&self.state);
        state.aggregator.current.changes[usize::from(result.is_err())] += 1;
        let (warnings, error) = (result.as_ref().ok(), result.as_ref().err().map(Error::to_string));
        let warnings: Vec<&String> = warnings.into_iter().flatten().take(10).collect();
        state.publish(
            "config",
            json!({ "by": how, "applied": result.is_ok(), "error": error, "warnings": warnings }),
        );
        result
    }

    /// Tells the end of a subscription from the loss of it.
    pub(crate) fn has_stopped(&self) -> bool {
        lock(&self.state).has_stopped
    }
}
