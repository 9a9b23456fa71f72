//! One snapshot as the page sees it. What takes time to work out is done once, and only if a viewer asks.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::time::Instant;

use hyper::body::Bytes;
use pipelines::{Direction, Subscriber, Usage};
use serde::Serialize;

use crate::api::{self, ByName};
use crate::config::{Config, values};
use crate::render::{event, prometheus};
use crate::stats::snapshot::Snapshot;
use crate::stats::{convert, tree};
use crate::util::error::Error;
use crate::util::text::json_line;

/// The characters of an event's line that are kept. The log has all of it.
const MAX_EVENT_TEXT: usize = 400;

#[derive(Debug, Clone, Serialize)]
pub(super) struct LoggedEvent {
    time_unix_s: f64,
    text: String,
    is_trouble: bool,
}

impl LoggedEvent {
    pub(super) fn of(event: &api::Event) -> Self {
        Self {
            time_unix_s: event.time_unix_s,
            text: event::line(&event.kind).chars().take(MAX_EVENT_TEXT).collect(),
            is_trouble: event.kind.is_trouble(),
        }
    }
}

#[derive(Serialize)]
struct Overview<'a> {
    stats: api::Stats,
    /// It keeps the config's order, which a script loses for names that are numbers.
    port_names: Vec<&'a str>,
    aqms: ByName<&'static str>,
    has_tree: bool,
    has_history: bool,
    events: &'a [LoggedEvent],
}

pub(super) struct View {
    pub(super) snapshot: Snapshot,
    pub(super) taken: Instant,
    /// The newest is first.
    events: Vec<LoggedEvent>,
    overview: OnceLock<Bytes>,
    metrics: OnceLock<Bytes>,
    tree: OnceLock<Result<api::Tree, Error>>,
    /// By direction and then by slot, the place in the snapshot's usages.
    usage_places: OnceLock<[HashMap<usize, usize>; 2]>,
}

impl View {
    pub(super) fn new(snapshot: Snapshot, events: Vec<LoggedEvent>) -> Self {
        Self {
            snapshot,
            taken: Instant::now(),
            events,
            overview: OnceLock::new(),
            metrics: OnceLock::new(),
            tree: OnceLock::new(),
            usage_places: OnceLock::new(),
        }
    }

    /// As JSON.
    pub(super) fn overview(&self) -> Bytes {
        self.overview.get_or_init(|| json_line(&self.make_overview()).into()).clone()
    }

    fn make_overview(&self) -> Overview<'_> {
        let config = &self.snapshot.config;
        let mut stats = convert::live_stats(&self.snapshot);
        // These can be long, and the page does not show them.
        stats.tables.clear();
        if let Some(subscribers) = &mut stats.subscribers {
            subscribers.skipped.rows.clear();
        }
        Overview {
            stats,
            port_names: config.port_names(),
            aqms: convert::by_port(config, |port| config.plane.ports[port].queue.aqm_name()),
            has_tree: config.network().is_some(),
            has_history: config.history_folder().is_some(),
            events: &self.events,
        }
    }

    pub(super) fn metrics(&self) -> Bytes {
        self.metrics.get_or_init(|| prometheus::render(&self.snapshot).into()).clone()
    }

    pub(super) fn port(&self, name: &str) -> Result<usize, Error> {
        values::port(name, &self.snapshot.config.port_names()).map_err(Error::Input)
    }

    /// Every node, in the network's order.
    pub(super) fn nodes(&self) -> Result<&[api::Node], Error> {
        match self.tree.get_or_init(|| tree::beneath(&self.snapshot, None)) {
            Ok(tree) => Ok(&tree.nodes),
            Err(error) => Err(error.clone()),
        }
    }

    /// That of the subscriber who had `slot` in the last sample interval, unless it was idle.
    pub(super) fn usage(&self, direction: Direction, slot: usize) -> Option<&Usage> {
        let lists = &self.snapshot.usages.as_ref()?.lists;
        let by_slot = |list: &Vec<Usage>| list.iter().map(|usage| usage.slot).zip(0..).collect();
        let places = self.usage_places.get_or_init(|| lists.each_ref().map(by_slot));
        lists[direction as usize].get(*places[direction as usize].get(&slot)?)
    }

    /// The subscriber in `slot` as it was in that interval. `None` if another has the slot now.
    pub(super) fn as_sampled(&self, slot: usize) -> Option<(&Config, &Subscriber)> {
        let config = &self.snapshot.usages.as_ref()?.config;
        let then = config.subscriber_table()?.get(slot)?;
        let now = self.snapshot.config.subscriber_table()?.get(slot)?;
        (then.id == now.id).then_some((config, then))
    }
}
