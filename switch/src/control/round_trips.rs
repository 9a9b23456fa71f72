//! Turns the measurement of TCP on and off, takes the workers' findings, and moves the rates that follow their links.

use std::hash::{BuildHasher, RandomState};

use pipelines::{Direction, Nanos, TcpFindings, TcpWatch};

use super::changes::Requested;
use super::{ControlPlane, State};
use crate::api::EventKind;
use crate::config::Config;
use crate::config::autorate::Followed;
use crate::rtt::{Reading, Rise, RiseWatch, Rises, Tally};
use crate::stats::tree::TreeCounts;
use crate::util::error::Error;
use crate::util::sync::lock;

/// It is there while round trips are measured.
pub(super) struct Measuring {
    pub(super) tally: Tally,
    rise_watch: RiseWatch,
    /// As of the last round.
    pub(super) rises: Rises,
    /// They go to each worker in turn.
    spare_findings: Option<Box<TcpFindings>>,
}

/// For each `autorate` of a config, its reading if it has a rate to move.
pub(super) type Readings = Vec<(Followed, Reading)>;

impl ControlPlane {
    /// Has the workers measure round trips, or no longer, as the config says.
    pub(crate) fn follow_rtt_setting(&self) -> Result<(), Error> {
        let config = self.config();
        if config.measures_rtt() == lock(&self.state).measuring.is_some() {
            return Ok(());
        }
        let mut watches = Vec::new();
        if config.measures_rtt() {
            watches = TcpWatch::for_workers(self.mailboxes.len(), RandomState::new().hash_one(()));
        }
        let mut state = lock(&self.state);
        for mailbox in &self.mailboxes {
            mailbox.swap_tcp_watch(watches.pop())?;
        }
        state.stats.current.totals.tcp = None;
        state.measuring = config.measures_rtt().then(|| Measuring {
            tally: Tally::new(config.ports.len()),
            rise_watch: RiseWatch::default(),
            rises: Rises::default(),
            spare_findings: None,
        });
        Ok(())
    }

    /// The caller holds `state`.
    pub(super) fn take_tcp_findings(&self, state: &mut State) -> Result<(), Error> {
        let Some(measuring) = &mut state.measuring else { return Ok(()) };
        let current = &state.stats.current;
        let now = self.now();
        let mut findings = measuring.spare_findings.take().unwrap_or_default();
        for mailbox in &self.mailboxes {
            findings = mailbox.take_tcp_findings(findings)?;
            measuring.tally.add(&current.config.plane, &findings);
            measuring.rise_watch.add(now, findings.list());
        }
        measuring.spare_findings = Some(findings);
        Ok(())
    }

    /// Brings the rises up to date, once in each round. The caller holds `state`.
    pub(super) fn read_rises(&self, state: &mut State) -> Result<Readings, Error> {
        let config = std::sync::Arc::clone(&state.stats.current.config);
        let has_nodes = config.autorate.iter().any(|one| matches!(one.of, Followed::Node(..)));
        let nodes = if has_nodes { self.node_counts(state)? } else { TreeCounts::default() };
        let nodes = nodes.passed_since(&TreeCounts::default());
        let Some(measuring) = &mut state.measuring else { return Ok(Readings::new()) };
        let totals = &state.stats.current.totals;
        measuring.rises = measuring.rise_watch.rises(totals.elapsed, &config.plane);

        let mut readings = Readings::new();
        for autorate in &config.autorate {
            let Some(configured) = config.configured_rate(autorate) else { continue };
            let (bits, rise) = match &autorate.of {
                Followed::Port(port) => {
                    (totals.ports[*port].link_bits, measuring.rises.ports[*port])
                }
                Followed::Node(name, direction) => {
                    let bytes = nodes.of(name, Direction::ALL[*direction]).link_bytes;
                    (bytes.wrapping_mul(8), measuring.rises.nodes.get(name).copied())
                }
            };
            let rise = rise.and_then(Rise::own_time);
            readings.push((
                autorate.of.clone(),
                Reading { now: totals.elapsed, bits, rise, configured },
            ));
        }
        Ok(readings)
    }

    /// Makes all the moves that these `readings` call for in one change.
    pub(super) fn follow_links(&self, readings: &Readings) {
        // During another change, this can wait for the next round.
        let Ok(mut requested) = self.requested.try_lock() else { return };
        let events = requested.move_rates(&self.config(), readings);
        if events.is_empty() {
            return;
        }
        let change = requested.unchanged();
        if let Err(error) = self.apply(&mut requested, change) {
            tracing::warn!("autorate starts afresh, because it cannot move a rate: {error}");
            requested.controllers.clear();
            // This puts each rate back to the configured one, at which it has run before.
            let change = requested.unchanged();
            let _ = self.apply(&mut requested, change);
            return;
        }
        for event in events {
            self.announce(event);
        }
    }
}

impl Requested {
    /// Returns an event for each move. `running` is the config that the data plane runs on.
    fn move_rates(&mut self, running: &Config, readings: &Readings) -> Vec<EventKind> {
        let mut earlier = std::mem::take(&mut self.controllers);
        let mut events = Vec::new();
        for (followed, reading) in readings {
            let Some(autorate) = running.autorate.iter().find(|one| one.of == *followed) else {
                continue;
            };
            let mut controller = earlier.remove(followed).unwrap_or_default();
            if let Some(step) = controller.step(&autorate.settings, *reading) {
                let (subject, direction) = running.subject_of(followed);
                events.push(EventKind::Autorate {
                    subject,
                    direction: direction.map(|direction| direction.name().to_owned()),
                    reason: step.reason,
                    from_bps: step.from.bits_per_second(),
                    to_bps: step.to.bits_per_second(),
                    configured_bps: reading.configured.bits_per_second(),
                    bits_per_second: step.bits_per_second.round(),
                    rtt_rise_us: reading.rise.map(Nanos::as_micros_f64),
                });
            }
            self.controllers.insert(followed.clone(), controller);
        }
        events
    }
}
