//! Takes a snapshot once a second, however many viewers there are, and keeps the recent past.

use std::collections::VecDeque;
use std::io;
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::flows::{FlowRecords, FlowsPage, WantedFlows};
use super::history::History;
use super::view::{LoggedEvent, View};
use crate::control::ControlPlane;
use crate::control::events::{Notification, Subscription, Wanted};
use crate::util::sync::lock;

const PERIOD: Duration = Duration::from_secs(1);
const MAX_EVENTS: usize = 50;

/// All that a request can see.
#[derive(Default)]
pub(super) struct Published {
    /// `None` until the workers have first answered.
    pub(super) view: Option<Arc<View>>,
    pub(super) history: History,
    pub(super) flows: WantedFlows,
}

/// Starts a thread that publishes until the switch stops.
pub(super) fn spawn(control_plane: Arc<ControlPlane>) -> io::Result<Arc<Mutex<Published>>> {
    control_plane.list_usages();
    let published = Arc::new(Mutex::new(Published::default()));
    let publisher = Publisher {
        subscription: control_plane.subscribe(Wanted::Events),
        control_plane,
        events: VecDeque::new(),
        published: Arc::clone(&published),
    };
    std::thread::Builder::new().name("web-publisher".into()).spawn(move || publisher.run())?;
    Ok(published)
}

struct Publisher {
    control_plane: Arc<ControlPlane>,
    subscription: Subscription,
    /// The newest is first.
    events: VecDeque<LoggedEvent>,
    published: Arc<Mutex<Published>>,
}

impl Publisher {
    fn run(mut self) {
        let mut previous: Option<Arc<View>> = None;
        let control_plane = Arc::clone(&self.control_plane);
        let mut records = FlowRecords::default();
        while let Ok(snapshot) = self.control_plane.snapshot() {
            let view = Arc::new(View::new(snapshot, self.events.iter().cloned().collect()));
            let points = previous.map(|earlier| History::points(&earlier.snapshot, &view.snapshot));

            let mut published = lock(&self.published);
            published.view = Some(Arc::clone(&view));
            if let Some(points) = points {
                published.history.push(points);
            }
            let wanted = published.flows.ports();
            drop(published);

            self.publish_flows(records.follow(&control_plane, &wanted));
            while let Some(time_left) = PERIOD.checked_sub(view.taken.elapsed()) {
                self.gather_events(Instant::now() + time_left.min(records.time_to_tick()));
                self.publish_flows(records.tick());
            }
            previous = Some(view);
        }
    }

    fn publish_flows(&self, pages: Vec<(usize, FlowsPage)>) {
        for (port, page) in pages {
            lock(&self.published).flows.publish(port, page);
        }
    }

    fn gather_events(&mut self, until: Instant) {
        while let Some(time_left) = until.checked_duration_since(Instant::now()) {
            match self.subscription.notifications.recv_timeout(time_left) {
                Ok(Notification::Event(event)) if event.kind.is_logged() => {
                    self.events.push_front(LoggedEvent::of(&event));
                    self.events.truncate(MAX_EVENTS);
                }
                Ok(_) | Err(RecvTimeoutError::Timeout) => {}
                // A flurry of events has cut it off, or the switch has stopped.
                Err(RecvTimeoutError::Disconnected) => {
                    self.subscription = self.control_plane.subscribe(Wanted::Events);
                }
            }
        }
    }
}
