//! A subscriber as the page shows it: its plan, and how it fared in the last sample interval.

use pipelines::{Direction, Subscriber};
use serde::Serialize;

use super::view::View;
use crate::api;
use crate::stats::{limit, subscribers};
use crate::util::error::Error;

/// So many of a subscriber's addresses are shown in a list of subscribers.
const ADDRESSES_IN_ROW: usize = 2;

pub(super) type LiveSubscriber = api::Subscriber<LiveDirection>;

#[derive(Serialize)]
pub(super) struct LiveDirection {
    #[serde(flatten)]
    plan: api::Plan,
    /// `None` if it was idle.
    traffic: Option<Traffic>,
}

#[derive(Serialize)]
struct Traffic {
    /// As its plan counts it.
    bits_per_second: f64,
    limited_by: Option<api::Limit>,
    mean_delay_us: api::MeanDelays,
    p99_delay_us: api::Queues<Option<f64>>,
    l_share: Option<f64>,
    mark_probability: f64,
    drop_probability: f64,
    #[serde(flatten)]
    measured: Option<api::Measured>,
}

#[derive(Serialize)]
pub(super) struct SubscriberPage<'a> {
    subscriber: LiveSubscriber,
    /// The nodes above it, from the top down.
    path: Vec<&'a api::Node>,
}

/// One of its addresses may stand in for the ID.
pub(super) fn page<'a>(view: &'a View, id: &str) -> Result<SubscriberPage<'a>, Error> {
    let config = &view.snapshot.config;
    let (slot, subscriber) = config.subscriber(id)?;
    let path = super::tree::path(view, config.node_of(subscriber));
    Ok(SubscriberPage { subscriber: live(view, slot, subscriber), path })
}

/// For a list of subscribers.
pub(super) fn row(view: &View, slot: usize) -> Option<LiveSubscriber> {
    let mut row = live(view, slot, view.snapshot.config.subscriber_table()?.get(slot)?);
    row.addresses.truncate(ADDRESSES_IN_ROW);
    row.devices.clear();
    Some(row)
}

fn live(view: &View, slot: usize, subscriber: &Subscriber) -> LiveSubscriber {
    subscribers::describe(&view.snapshot.config, subscriber, |direction| LiveDirection {
        plan: subscribers::plan(subscriber, direction),
        traffic: traffic(view, slot, direction),
    })
}

fn traffic(view: &View, slot: usize, direction: Direction) -> Option<Traffic> {
    let usage = view.usage(direction, slot)?;
    let interval = view.snapshot.interval.as_deref()?;
    let (config, subscriber) = view.as_sampled(slot)?;
    let now = limit::in_interval(config, subscriber, direction, interval, usage);
    let dropped = u64::from(usage.dropped);
    Some(Traffic {
        bits_per_second: now.bits_per_second,
        limited_by: now.limited_by,
        mean_delay_us: subscribers::mean_delays(usage),
        p99_delay_us: subscribers::p99_delays(usage),
        l_share: subscribers::share(usage.l_bytes, usage.bytes),
        // A packet can be marked in an earlier interval than the one that it leaves in.
        mark_probability: subscribers::share(usage.marked.into(), usage.packets)
            .unwrap_or(0.0)
            .min(1.0),
        drop_probability: subscribers::share(dropped, usage.packets + dropped).unwrap_or(0.0),
        measured: view.snapshot.usages.as_ref()?.measured(slot, direction).cloned(),
    })
}
