//! Asks the workers for their statistics, their stations and their subscribers.

use std::sync::Arc;
use std::time::Duration;

use pipelines::{
    ClassConfig, ClassStats, Direction, Forwarding, Nanos, NodeCounts, Station, SubscriberOverload,
    SubscriberStats, TopTalkers, Unlisted,
};

use super::{ControlPlane, State};
use crate::api::{self, EventKind};
use crate::config::Config;
use crate::datapath::mailbox::WorkerRequest;
use crate::history::{Recorder, Sampled};
use crate::rtt::Rises;
use crate::stats::limit::Reading;
use crate::stats::pipeline::PipelineCounts;
use crate::stats::sample::Sample;
use crate::stats::snapshot::Snapshot;
use crate::stats::tree::TreeCounts;
use crate::stats::{convert, subscribers, unlisted};
use crate::util::error::Error;
use crate::util::sync::lock;

/// The slots of a bridge's table that a worker lists between two bursts.
const STATION_PAGE: usize = 4096;
/// For so long a subscriber is watched, to tell what limits it.
const LIMIT_WINDOW: Duration = Duration::from_millis(200);
/// An unlisted address that has been silent for longer is no longer named.
const UNLISTED_MAX_IDLE: Nanos = Nanos::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
enum SampleKind {
    /// The ports' counts and the workers' load.
    Regular,
    /// Every rule's hits too, which take longer to copy.
    Full,
    /// The same, after which the workers stop.
    Last,
}

/// The episodes of subscribers' overload that have no report, and that no event has counted yet.
#[derive(Default)]
pub(super) struct LeftOutOverloads {
    episodes: u64,
    quiet_until: Nanos,
}

impl ControlPlane {
    /// The totals as of now, and the last interval that has ended.
    pub(crate) fn snapshot(&self) -> Result<Snapshot, Error> {
        let mut state = lock(&self.state);
        self.sample(&mut state, SampleKind::Full)?;
        Ok(state.stats.current.clone())
    }

    /// From the next interval on, a snapshot has the usage of every active subscriber.
    pub(crate) fn list_usages(&self) {
        lock(&self.state).lists_usages = true;
    }

    /// The regular round: takes a sample, may end the interval, follows the links' speeds, and ends rules and overrides.
    pub(crate) fn tick(&self, free_buffers: u32, ends_interval: bool) -> Result<(), Error> {
        let mut state = lock(&self.state);
        self.sample(&mut state, SampleKind::Regular)?;
        state.stats.current.pool.free = free_buffers;
        let readings = self.read_rises(&mut state)?;
        if ends_interval {
            // The scan brings the nodes' marks and drops up to date.
            let top_talkers = self.scan_top_talkers(&mut state)?;
            let nodes = self.node_counts(&state)?;
            state.publish_subscriber_overloads(top_talkers.as_deref(), false);
            state.close_interval(top_talkers, nodes, &self.recorder);
        }
        let devices = state.stats.current.devices.clone();
        drop(state);

        self.follow_links(&readings);
        self.follow_link_speeds(&devices);
        self.expire_rules()?;
        self.expire_overrides();
        self.log_events();
        Ok(())
    }

    /// Stops the workers, and ends the last interval and every subscription.
    pub(crate) fn stop(&self) -> Result<Snapshot, Error> {
        let _no_more_changes = lock(&self.requested);
        let mut state = lock(&self.state);
        // These fail only if a worker has gone, which the last sample reports.
        for mailbox in &self.mailboxes {
            let _ = mailbox.call(WorkerRequest::Halt);
        }
        let top_talkers = self.scan_top_talkers(&mut state).unwrap_or(None);
        let nodes = self.node_counts(&state).unwrap_or_default();
        state.publish_subscriber_overloads(top_talkers.as_deref(), false);
        // The last interval was ranked with its backlogs. This scan is for the reports that were held back.
        for mailbox in &self.mailboxes {
            let _ = mailbox.call(WorkerRequest::Discard);
        }
        let held_back = self.scan_top_talkers(&mut state).unwrap_or(None);
        state.publish_subscriber_overloads(held_back.as_deref(), true);

        if let Err(error) = self.sample(&mut state, SampleKind::Last) {
            // One worker never started, and the others must not be left running.
            for mailbox in &self.mailboxes {
                let ports = state.stats.current.totals.ports.clone();
                let _ = mailbox.sample(Sample { is_last: true, ports, ..Sample::default() });
            }
            return Err(error);
        }
        state.close_interval(top_talkers, nodes, &self.recorder);
        self.recorder.stop();
        state.notifier.end_subscriptions();
        state.has_stopped = true;
        let last = state.stats.current.clone();
        drop(state);

        self.log_events();
        Ok(last)
    }

    /// Adds what each worker has counted since its last sample.
    fn sample(&self, state: &mut State, kind: SampleKind) -> Result<(), Error> {
        // They are gone once a sample has failed.
        let spare_ports = std::mem::take(&mut state.spare_ports);
        if spare_ports.is_empty() {
            return Err(Error::stopping());
        }
        // The workers stop after their last sample.
        self.take_tcp_findings(state)?;
        if kind != SampleKind::Regular {
            state.stats.current.totals.tcp =
                state.measuring.as_ref().map(|own| own.tally.port_totals());
        }
        let plane = &state.stats.current.config.plane;
        let mut samples = Vec::new();
        for (mailbox, mut ports) in self.mailboxes.iter().zip(spare_ports) {
            for (port, settings) in ports.iter_mut().zip(&plane.ports) {
                port.classes.resize_with(settings.classes.len(), ClassStats::default);
                port.prepare();
            }
            let mut blank =
                Sample { is_last: kind == SampleKind::Last, ports, ..Sample::default() };
            if kind != SampleKind::Regular {
                blank.pipeline = Some(PipelineCounts::blank(plane));
            }
            samples.push(mailbox.sample(blank)?);
        }
        state.stats.add(&samples, &self.owners);
        state.spare_ports = samples.into_iter().map(|sample| sample.ports).collect();
        state.publish_overloads();
        state.publish_lost_link_time(kind == SampleKind::Last);
        Ok(())
    }

    /// Ranks the subscribers since the last scan, if there are any. The caller holds `state`.
    fn scan_top_talkers(&self, state: &mut State) -> Result<Option<Box<TopTalkers>>, Error> {
        let config = &state.stats.current.config;
        let Some(table) = config.subscriber_table() else { return Ok(None) };
        let members = config.lag_members();
        let mut top = state.spare_scan.take().unwrap_or_default();
        // One that has been removed may still have packets, so it takes a place for every slot.
        let lists_usages = state.lists_usages || members > 1 || config.has_history();
        top.prepare(if lists_usages { members * table.slots() } else { 0 });
        for mailbox in &self.mailboxes {
            top = mailbox.scan_top_talkers(top)?;
        }
        if members > 1 {
            top.join_members();
        }
        Ok(Some(top))
    }

    /// What the workers have counted of each node so far. The caller holds `state`.
    pub(super) fn node_counts(&self, state: &State) -> Result<TreeCounts, Error> {
        let subscribers = state.stats.current.config.plane.subscribers.as_ref();
        let Some(network) = subscribers.and_then(|subscribers| subscribers.network.clone()) else {
            return Ok(TreeCounts::default());
        };
        let mut counts = [(); 2].map(|()| vec![NodeCounts::default(); network.nodes().len()]);
        for mailbox in &self.mailboxes {
            counts = mailbox.add_node_counts(counts)?;
        }
        Ok(TreeCounts { network, counts })
    }

    /// One subscriber's plan and totals, and what limits it. That takes two readings, some time apart.
    pub(crate) fn subscriber(&self, id: &str) -> Result<api::Subscriber, Error> {
        let (before, _) = self.read_subscriber(id)?;
        std::thread::sleep(LIMIT_WINDOW);
        let (after, config) = self.read_subscriber(id)?;
        Ok(subscribers::with_traffic(&config, config.subscriber(id)?.1, [&before, &after]))
    }

    /// Also returns the config at that moment. Each of its queues may be with another worker.
    fn read_subscriber(&self, id: &str) -> Result<(Reading, Arc<Config>), Error> {
        let mut state = lock(&self.state);
        let config = Arc::clone(&state.stats.current.config);
        let (slot, subscriber) = config.subscriber(id)?;
        self.sample(&mut state, SampleKind::Regular)?;
        let mut stats: Box<[SubscriberStats; 2]> = Box::default();
        for mailbox in &self.mailboxes {
            stats = mailbox.subscriber(slot, stats)?;
        }
        let totals = &state.stats.current.totals;
        let reading = Reading {
            at: totals.elapsed,
            subscriber: *stats,
            nodes: self.node_counts(&state)?,
            link_bits: totals.ports.iter().map(|port| port.link_bits).collect(),
            rises: state.rises(),
            measured: state
                .measuring
                .as_ref()
                .map(|own| own.tally.of_subscriber(slot, &subscriber.id)),
        };
        Ok((reading, config))
    }

    /// The traffic of no subscriber, with its busiest addresses.
    pub(crate) fn unlisted(&self) -> Result<api::Directions<api::Unlisted>, Error> {
        let mut state = lock(&self.state);
        state.stats.current.config.require_subscribers()?;
        let most = state.stats.current.config.lag_members() * Unlisted::MAX_ADDRESSES;
        let mut lists = [(); 2].map(|()| Vec::with_capacity(most));
        for mailbox in &self.mailboxes {
            lists = mailbox.add_unlisted(lists)?;
        }
        self.sample(&mut state, SampleKind::Regular)?;
        let current = &state.stats.current;
        Ok(unlisted::with_addresses(&current.config, &current.totals, lists, UNLISTED_MAX_IDLE))
    }

    /// Gives `found` every address that the bridge knows, a page at a time.
    pub(crate) fn stations(&self, mut found: impl FnMut(&[Station])) -> Result<(), Error> {
        let config = self.config();
        if config.plane.forwarding != Forwarding::Bridge {
            return Ok(());
        }
        for start in (0..config.plane.bridge.size as usize).step_by(STATION_PAGE) {
            let _turn = lock(&self.state);
            // All workers share the table, so any one can list it.
            found(&self.mailboxes[0].stations(start..start + STATION_PAGE)?);
        }
        Ok(())
    }

    /// Brings the number of stations in the totals up to date.
    pub(crate) fn count_stations(&self) -> Result<(), Error> {
        let mut count = 0;
        self.stations(|page| count += page.len() as u64)?;
        if let Some(stations) = &mut lock(&self.state).stats.current.totals.stations {
            *stations = count;
        }
        Ok(())
    }
}

impl State {
    fn rises(&self) -> Rises {
        self.measuring.as_ref().map(|measuring| measuring.rises.clone()).unwrap_or_default()
    }

    fn close_interval(
        &mut self,
        top_talkers: Option<Box<TopTalkers>>,
        nodes: TreeCounts,
        recorder: &Recorder,
    ) {
        let tcp = self.measuring.as_mut().map(|measuring| measuring.tally.close_interval());
        let interval =
            self.stats.close_interval(top_talkers.as_deref(), nodes, (tcp, self.rises()));
        let Snapshot { config, usages, .. } = &self.stats.current;
        if config.has_history() && interval.length > Nanos::ZERO {
            let (config, interval) = (Arc::clone(config), Arc::clone(&interval));
            recorder.record(Sampled { config, interval, usages: usages.clone() });
        }
        if let (Some(table), Some(top)) =
            (self.stats.current.config.subscriber_table(), &top_talkers)
        {
            let span = [interval.start, interval.start + interval.length];
            for event in self.floods.check(table, top, span) {
                self.notifier.publish_event(event);
            }
        }
        self.spare_scan = top_talkers;
        self.notifier.publish_interval(interval);
    }

    fn publish_lost_link_time(&mut self, is_last: bool) {
        let current = &self.stats.current;
        let now = current.totals.elapsed;
        for (index, port) in current.totals.ports.iter().enumerate() {
            let name = &current.config.ports[index].name;
            if let Some(event) =
                self.lost_time[index].check(name, now, port.lost_link_time, is_last)
            {
                self.notifier.publish_event(event);
            }
        }
    }

    /// Makes an event of each overload report that is new.
    fn publish_overloads(&mut self) {
        let current = &self.stats.current;
        for (index, port) in current.totals.ports.iter().enumerate() {
            let classes = &current.config.plane.ports[index].classes;
            let reported = &mut self.reported_overloads[index];
            // A class that comes back counts from the start again.
            reported.retain(|name, _| {
                name == ClassConfig::DEFAULT || classes.iter().any(|class| class.name == *name)
            });
            let others = classes
                .iter()
                .filter_map(|class| Some((Some(&class.name), port.class(&class.name)?)));
            for (class, stats) in [(None, port)].into_iter().chain(others) {
                let name = class.map_or(ClassConfig::DEFAULT, String::as_str);
                let last = reported.entry(name.to_owned()).or_default();
                for report in stats.overload.reports() {
                    if report.number <= *last {
                        continue;
                    }
                    *last = report.number;
                    self.notifier.publish_event(EventKind::Overload {
                        report: convert::overload_report(report),
                        port: current.config.ports[index].name.clone(),
                        start_unix_s: current.unix_time(report.start),
                        subscriber: None,
                        class: class.cloned(),
                    });
                }
            }
        }
    }

    /// The same for those that a scan has brought. What it left out is told once in each hold time.
    fn publish_subscriber_overloads(&mut self, top: Option<&TopTalkers>, is_last: bool) {
        let current = &self.stats.current;
        let (Some(top), Some(subscribers)) = (top, &current.config.plane.subscribers) else {
            return;
        };
        for direction in Direction::ALL {
            let ranking = top.ranking(direction);
            for &SubscriberOverload { port, slot, report, .. } in ranking.overloads_with_ports() {
                let Some(subscriber) = subscribers.roster.get(slot) else { continue };
                self.notifier.publish_event(EventKind::Overload {
                    report: convert::overload_report(&report),
                    port: current.config.ports[port].name.clone(),
                    start_unix_s: current.unix_time(report.start),
                    subscriber: Some(subscriber.id.clone()),
                    class: None,
                });
            }

            let left_out = &mut self.left_out_overloads[direction as usize];
            left_out.episodes += ranking.overloads_left_out();
            let now = current.totals.elapsed;
            if left_out.episodes > 0 && (is_last || now >= left_out.quiet_until) {
                left_out.quiet_until = now + current.config.plane.overload_hold;
                let episodes = std::mem::take(&mut left_out.episodes);
                // A LAG is known by its first member.
                let port = current.config.ports[subscribers.ports[direction as usize]].name.clone();
                self.notifier.publish_event(EventKind::OverloadsLeftOut { port, episodes });
            }
        }
    }
}
