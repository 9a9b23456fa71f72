//! Passes events and sample intervals on to those that follow them, without waiting for any.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use crate::api::{Event, EventKind};
use crate::stats::snapshot::Interval;

/// A watcher that is this far behind is cut off. An interval holds its histograms, so few may wait.
const MAX_INTERVALS: usize = 64;
/// The same for events. One interval can bring 32 reports of overload for each direction's subscribers.
const MAX_EVENTS: usize = 256;
/// Events beyond this many that wait for the log are not logged.
const MAX_UNLOGGED: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    Intervals,
    Events,
}

#[derive(Clone)]
pub(crate) enum Notification {
    Interval(Arc<Interval>),
    Event(Event),
}

/// Notifications, until the switch stops or the reader falls behind.
pub(crate) struct Subscription {
    pub(crate) notifications: Receiver<Notification>,
    _alive: Arc<()>,
}

impl Subscription {
    /// The intervals among them.
    pub(crate) fn intervals(&self) -> impl Iterator<Item = Arc<Interval>> {
        self.notifications.iter().filter_map(|notification| match notification {
            Notification::Interval(interval) => Some(interval),
            Notification::Event(_) => None,
        })
    }
}

struct Watcher {
    wanted: Wanted,
    sender: SyncSender<Notification>,
    /// It shows that the subscription has been dropped, even if nothing has been sent since.
    alive: Weak<()>,
}

#[derive(Default)]
pub(super) struct Notifier {
    watchers: Vec<Watcher>,
    unlogged: Vec<EventKind>,
}

impl Notifier {
    pub(super) fn subscribe(&mut self, wanted: Wanted) -> Subscription {
        self.watchers.retain(|watcher| watcher.alive.strong_count() > 0);
        let backlog = if wanted == Wanted::Events { MAX_EVENTS } else { MAX_INTERVALS };
        let (sender, notifications) = sync_channel(backlog);
        let alive = Arc::new(());
        self.watchers.push(Watcher { wanted, sender, alive: Arc::downgrade(&alive) });
        Subscription { notifications, _alive: alive }
    }

    pub(super) fn publish_event(&mut self, kind: EventKind) {
        if kind.is_logged() && self.unlogged.len() < MAX_UNLOGGED {
            self.unlogged.push(kind.clone());
        }
        let time_unix_s = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        self.send(Wanted::Events, &Notification::Event(Event { kind, time_unix_s }));
    }

    pub(super) fn publish_interval(&mut self, interval: Arc<Interval>) {
        self.send(Wanted::Intervals, &Notification::Interval(interval));
    }

    /// Cuts off each watcher that has no room for it.
    fn send(&mut self, wanted: Wanted, notification: &Notification) {
        self.watchers.retain(|watcher| {
            if watcher.wanted != wanted {
                return true;
            }
            watcher.sender.try_send(notification.clone()).is_ok()
        });
    }

    pub(super) fn take_unlogged(&mut self) -> Vec<EventKind> {
        std::mem::take(&mut self.unlogged)
    }

    pub(super) fn end_subscriptions(&mut self) {
        self.watchers.clear();
    }
}
