//! What moves the simulated port's rate: the switch's own code, or a model of cake-autorate beside it.

use std::collections::VecDeque;

use pipelines::{Nanos, Packet, PlaneConfig, Rate, TcpFindings};
use twolane::VirtualWorkers;
use twolane::config::autorate::Settings;
use twolane::rtt::{Controller, Reading, RiseWatch};

use crate::scenario::beyond::{Autorate, Rule};
use crate::scenario::subscribers::BOTTLENECK;

/// What the path is like at one tick.
pub(super) struct Path<'a> {
    pub(super) now: Nanos,
    pub(super) plane: &'a PlaneConfig,
    pub(super) configured: Rate,
    /// All that the port has sent.
    pub(super) bits: u64,
    /// Those of a ping that is sent now.
    pub(super) base_rtt: Nanos,
    pub(super) delay_beyond: Nanos,
}

pub(super) enum Follower {
    /// It has only what the data plane measures of the flows' TCP headers.
    Twolane {
        settings: Settings,
        controller: Controller,
        rises: RiseWatch,
        findings: TcpFindings,
    },
    Cake(CakeModel),
}

impl Follower {
    pub(super) fn new<P: Packet>(
        Autorate { settings, rule }: Autorate,
        workers: &mut VirtualWorkers<P>,
    ) -> Self {
        if rule == Rule::CakeAutorate {
            return Self::Cake(CakeModel::new(settings.min));
        }
        workers.watch_tcp();
        Self::Twolane {
            settings,
            controller: Controller::default(),
            rises: RiseWatch::default(),
            findings: TcpFindings::default(),
        }
    }

    pub(super) fn tick_length(&self) -> Nanos {
        match self {
            Self::Twolane { .. } => Controller::TICK,
            Self::Cake(_) => PING_INTERVAL,
        }
    }

    /// Returns the rate that the port is to have.
    pub(super) fn tick<P: Packet>(
        &mut self,
        path: &Path<'_>,
        workers: &mut VirtualWorkers<P>,
    ) -> Rate {
        let Path { now, bits, configured, .. } = *path;
        match self {
            Self::Twolane { settings, controller, rises, findings } => {
                workers.take_tcp_findings(findings, |found| rises.add(now, found.list()));
                let rise =
                    rises.rises(now, path.plane).ports[BOTTLENECK].and_then(|rise| rise.own_time());
                controller.step(settings, Reading { now, bits, rise, configured });
                controller.rate().unwrap_or(configured)
            }
            Self::Cake(model) => model.tick(path),
        }
    }
}

/// cake-autorate's defaults. It pings six hosts, each every 300 ms.
const PING_INTERVAL: Nanos = Nanos::from_millis(50);
const PINGS_JUDGED: usize = 6;
const PINGS_LATE: usize = 3;
/// A ping is late from the first of these on, and a cut is deepest from the second on.
const LATE: [Nanos; 2] = [Nanos::from_millis(30), Nanos::from_millis(60)];
const CUTS: [f64; 2] = [0.99, 0.75];
const CUT_PAUSE: Nanos = Nanos::from_millis(300);
const RAISE: f64 = 1.04;
const HIGH_LOAD: f64 = 0.75;
const LOAD_INTERVAL: Nanos = Nanos::from_millis(200);
/// At a lower load, it drifts back to its base rate, which is here the configured one.
const DRIFT: f64 = 1.01;
const DRIFT_PAUSE: Nanos = Nanos::from_secs(1);

/// Its pings pass our own queue without delay, as they pass CAKE's.
pub(super) struct CakeModel {
    min: Rate,
    rate: f64,
    /// When each is answered, and how late it is.
    under_way: VecDeque<(Nanos, Nanos)>,
    answered: VecDeque<Nanos>,
    /// The time and the bits of the last reading of the load.
    last_load: (Nanos, u64),
    last_cut: Nanos,
    last_move: Nanos,
}

impl CakeModel {
    fn new(min: Rate) -> Self {
        Self {
            min,
            rate: f64::MAX,
            under_way: VecDeque::new(),
            answered: VecDeque::new(),
            last_load: (Nanos::ZERO, 0),
            last_cut: Nanos::ZERO,
            last_move: Nanos::ZERO,
        }
    }

    fn tick(&mut self, path: &Path<'_>) -> Rate {
        let now = path.now;
        self.under_way.push_back((now + path.base_rtt + path.delay_beyond, path.delay_beyond));
        while let Some(&(_, late)) = self.under_way.front().filter(|&&(at, _)| at <= now) {
            self.under_way.pop_front();
            self.answered.push_front(late);
        }
        self.answered.truncate(PINGS_JUDGED);

        let most = path.configured.bits_per_second() as f64;
        self.rate = self.rate.min(most);
        if let Some(factor) = self.factor(path) {
            self.rate = (self.rate * factor).min(most).max(self.min.bits_per_second() as f64);
            self.last_move = now;
        }
        Rate::from_bits_per_second(self.rate as u64).unwrap_or(self.min)
    }

    /// By which the rate moves now, if it does.
    fn factor(&mut self, &Path { now, bits, .. }: &Path<'_>) -> Option<f64> {
        let (then, bits_then) = self.last_load;
        let mut load = None;
        if now >= then + LOAD_INTERVAL {
            load = Some((bits - bits_then) as f64 / (now - then).as_secs_f64() / self.rate);
            self.last_load = (now, bits);
        }
        if now < self.last_cut + CUT_PAUSE {
            return None;
        }
        if self.answered.iter().filter(|&&late| late > LATE[0]).count() >= PINGS_LATE {
            let mean = Nanos(
                self.answered.iter().map(|late| late.0).sum::<u64>() / self.answered.len() as u64,
            );
            let depth =
                ((mean - LATE[0]).as_secs_f64() / (LATE[1] - LATE[0]).as_secs_f64()).min(1.0);
            self.last_cut = now;
            return Some(CUTS[0] + depth * (CUTS[1] - CUTS[0]));
        }
        if load? > HIGH_LOAD {
            Some(RAISE)
        } else {
            (now >= self.last_move + DRIFT_PAUSE).then_some(DRIFT)
        }
    }
}
