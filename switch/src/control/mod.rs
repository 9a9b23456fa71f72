//! The control plane: what every thread but the workers shares.
//!
//! It is the only way to the workers. It takes their statistics (`sampling`), changes their config
//! (`changes`) and their `rules`, taps their packets (`capture`), counts their flows (`record`) and tells clients what has happened (`events`). The `supervisor` looks after the
//! devices, and the `watchdog` after the threads.
//!
//! No lock is held while anything is written to a client, a file or the log.

pub(crate) mod capture;
mod changes;
mod devices;
pub(crate) mod events;
mod floods;
mod lost_time;
pub(crate) mod notify;
pub(crate) mod record;
mod reload;
pub(crate) mod resources;
mod round_trips;
mod rules;
mod sampling;
pub(crate) mod set;
mod subscriber;
pub(crate) mod successor;
pub(crate) mod supervisor;
pub(crate) mod watchdog;

use std::collections::HashMap;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use pipelines::{Nanos, PortStats, TopTalkers};

pub(crate) use self::changes::Requested;
use self::events::{Notifier, Subscription, Wanted};
use self::floods::FloodWatch;
use self::lost_time::LostTimeWatch;
use self::round_trips::Measuring;
use self::sampling::LeftOutOverloads;
use self::successor::Successor;
use crate::api::{self, Subject};
use crate::config::{Config, units};
use crate::datapath::mailbox::Mailbox;
use crate::history::Recorder;
use crate::render;
use crate::stats::aggregator::StatsAggregator;
use crate::stats::snapshot::Snapshot;
use crate::util::error::Error;
use crate::util::sync::lock;

pub(crate) struct ControlPlane {
    /// By worker. A mailbox takes one caller at a time, so they are used only under the lock of `state`.
    pub(crate) mailboxes: Vec<Mailbox>,
    /// By port, the worker that owns it.
    owners: Vec<usize>,
    /// The origin of the workers' clock.
    start: Instant,
    state: Mutex<State>,
    /// Changes take turns by this lock. It is taken before that of `state`.
    requested: Mutex<Requested>,
    supervisor: Sender<supervisor::Request>,
    /// Only a switch that can restart itself has one.
    pub(crate) successor: OnceLock<Successor>,
    pub(crate) recorder: Recorder,
}

struct State {
    stats: StatsAggregator,
    /// By worker, the histograms that go to it with the next sample.
    spare_ports: Vec<Vec<PortStats>>,
    /// The memory of the last scan of the subscribers, for the next.
    spare_scan: Option<Box<TopTalkers>>,
    /// Whether a scan lists every active subscriber, beside ranking them.
    lists_usages: bool,
    /// By port and then by class, the number of the last overload report that has become an event.
    reported_overloads: Vec<HashMap<String, u64>>,
    /// By direction.
    left_out_overloads: [LeftOutOverloads; 2],
    /// By port.
    lost_time: Vec<LostTimeWatch>,
    floods: FloodWatch,
    measuring: Option<Measuring>,
    notifier: Notifier,
    has_stopped: bool,
}

impl ControlPlane {
    /// `first` has the `requested` config as the data plane runs on it.
    pub(crate) fn new(
        mailboxes: Vec<Mailbox>,
        requested: Requested,
        first: Snapshot,
        start: Instant,
        supervisor: Sender<supervisor::Request>,
    ) -> Self {
        let config = &requested.config;
        let state = State {
            spare_ports: vec![first.totals.ports.clone(); mailboxes.len()],
            spare_scan: None,
            lists_usages: false,
            reported_overloads: vec![HashMap::new(); config.ports.len()],
            left_out_overloads: Default::default(),
            lost_time: vec![LostTimeWatch::default(); config.ports.len()],
            stats: StatsAggregator::new(first),
            floods: FloodWatch::default(),
            measuring: None,
            notifier: Notifier::default(),
            has_stopped: false,
        };
        Self {
            mailboxes,
            owners: config.owners(),
            start,
            state: Mutex::new(state),
            requested: Mutex::new(requested),
            supervisor,
            successor: OnceLock::new(),
            recorder: Recorder::default(),
        }
    }

    /// By the workers' clock.
    pub(crate) fn now(&self) -> Nanos {
        Nanos(self.start.elapsed().as_nanos() as u64)
    }

    /// The config that the data plane runs on.
    pub(crate) fn config(&self) -> Arc<Config> {
        Arc::clone(&lock(&self.state).stats.current.config)
    }

    /// That of `subject`, `since` a time such as `24h` ago. It takes no part of a worker's time.
    pub(crate) fn history(&self, subject: &Subject, since: &str) -> Result<api::History, Error> {
        let time =
            units::long_time(since).map_err(|error| Error::Input(format!("since: {error}")))?;
        self.recorder.history(&self.config(), subject, time)
    }

    pub(crate) fn subscribe(&self, wanted: Wanted) -> Subscription {
        lock(&self.state).notifier.subscribe(wanted)
    }

    /// Tells the end of a subscription from the loss of it.
    pub(crate) fn has_stopped(&self) -> bool {
        lock(&self.state).has_stopped
    }

    fn log_events(&self) {
        let events = lock(&self.state).notifier.take_unlogged();
        for event in events {
            let line = render::event::line(&event);
            if event.is_trouble() {
                tracing::warn!("{line}");
            } else {
                tracing::info!("{line}");
            }
        }
    }
}
