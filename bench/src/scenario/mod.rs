//! What to simulate: from flags, from a file, or from both.

pub mod beyond;
mod bottleneck;
mod events;
pub mod flow;
pub(crate) mod subscribers;
pub(crate) mod values;
pub(crate) mod web;

use std::path::{Path, PathBuf};

use clap::Args;
use pipelines::{Nanos, Plugin, PortConfig, Rate, Stage, SubscriberConfig};
use twolane::Error;
use twolane::config::document::{Table, Value, read_file};
use twolane::config::link::LinkChange;
use twolane::config::{QueueFlags, read_stages, stages_of_flags};

use self::beyond::{Autorate, Beyond, BeyondFlags};
use self::bottleneck::Bottleneck;
pub use self::events::Change;
use self::flow::{Flow, MAX_WORKERS};
use self::subscribers::SubscriberFlags;

const KEYS: &[&str] = &[
    "format",
    "rate",
    "rtt",
    "duration",
    "warm_up",
    "seed",
    "burst",
    "bleach",
    "flows",
    "queue",
    "link",
    "event",
    "workers",
    "subscribers",
    "stage",
    "beyond",
    "autorate",
];

/// The link and the traffic, which `sim` and `lab` share.
#[derive(Debug, Default, Clone, Args)]
pub struct LinkFlags {
    /// The bottleneck's rate [default: its link's, or 100mbit]
    #[arg(long, value_parser = values::rate)]
    pub rate: Option<Rate>,
    /// The round-trip time without queuing [default: its link's, or 20ms]
    #[arg(long, value_name = "TIME", value_parser = values::rtt)]
    pub rtt: Option<Nanos>,
    /// How long to run [default: 60s in sim, 20s in lab]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    pub duration: Option<Nanos>,
    /// The part of that which no figure counts [default: a third]
    #[arg(long, value_name = "TIME", value_parser = values::any_time)]
    pub warm_up: Option<Nanos>,
    /// prague, dctcp, cubic, reno, udp, web or media, then options, as in cubic,count=5,ecn=true; may be repeated
    ///
    /// The options are count, rtt, start, stop, on, off, rate, size, ecn and dscp; cc for web; fallback,
    /// probe and detector for Prague; and worker and subscriber in sim. The default is one Prague and one Cubic flow.
    #[arg(long = "flow", value_name = "KIND[,KEY=VALUE...]")]
    pub flows: Vec<Flow>,
    /// An emulated link: a profile such as wifi, a trace file, or a key such as loss=1%; may be repeated
    #[arg(long = "link", value_name = "PROFILE|FILE|KEY=VALUE")]
    pub emulated: Vec<String>,
    #[command(flatten)]
    pub queue: QueueFlags,
}

#[derive(Debug, Default, Clone, Args)]
pub struct SimFlags {
    /// A scenario file, which can add timed events; flags override it
    pub scenario: Option<PathBuf>,
    #[command(flatten)]
    pub link: LinkFlags,
    /// A link before the bottleneck holds packets, and sends them in a burst this often
    #[arg(long, value_name = "TIME", value_parser = values::any_time)]
    pub burst: Option<Nanos>,
    /// The bottleneck is one subscriber's plan, on a port of this rate
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    pub port_rate: Option<Rate>,
    #[command(flatten)]
    pub subscribers: SubscriberFlags,
    #[command(flatten)]
    pub beyond: BeyondFlags,
    /// Clear the ECN field on the way to the bottleneck
    #[arg(long)]
    pub bleach: bool,
    /// The seed of all that is random [default: 1]
    #[arg(long)]
    pub seed: Option<u32>,
    /// The workers that share the bottleneck; flows are dealt out to them in turn [default: 1]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_WORKERS)))]
    pub workers: Option<u32>,
    /// A plug-in stage that packets pass on their way to the bottleneck; may be repeated
    #[arg(long = "stage", value_name = "NAME[,KEY=VALUE...]")]
    pub stages: Vec<String>,
}

#[derive(Debug, Clone)]
pub struct Scenario {
    /// The bottleneck's nominal rate at the start.
    pub rate: Rate,
    /// Its `delay` is the part of the round trip that its link varies.
    pub port: PortConfig,
    /// The keys that gave it its link, and the lines of TOML that gave it its queue.
    pub link: LinkChange,
    pub queue_keys: String,
    /// If there is one, `rate` is a subscriber's.
    pub port_rate: Option<Rate>,
    /// Those of a list, on a port of `rate`.
    pub subscribers: Option<SubscriberConfig>,
    pub rtt: Nanos,
    pub duration: Nanos,
    pub warm_up: Nanos,
    /// One for each flow, however they were counted in the flags.
    pub flows: Vec<Flow>,
    pub burst: Nanos,
    pub bleach: bool,
    pub seed: u64,
    pub workers: usize,
    pub stages: Vec<Plugin<dyn Stage>>,
    pub beyond: Option<Beyond>,
    pub autorate: Option<Autorate>,
    pub changes: Vec<Change>,
    pub warnings: Vec<String>,
}

impl SimFlags {
    pub fn scenario(&self) -> Result<Scenario, Error> {
        self.scenario_lasting(Nanos::from_secs(60))
    }

    /// It has this `duration` unless the flags or the file give one.
    pub(crate) fn scenario_lasting(&self, duration: Nanos) -> Result<Scenario, Error> {
        let Some(path) = &self.scenario else { return self.resolve(duration, None) };
        let folder = path.parent().unwrap_or(Path::new(""));
        read_file(path, |root| {
            let file = root.table(KEYS)?;
            if KEYS.iter().all(|key| file.get(key).is_none()) {
                return Err(root.error("it sets nothing; add a line like `rate = \"40mbit\"`"));
            }
            let mut flags = self.over(&file)?;
            if let Some(value) = file.get("subscribers") {
                flags.subscribers.fill_from(value, folder)?;
            }
            flags.resolve(duration, Some((&file, folder)))
        })
    }

    /// These flags, with the file's values for those that are not given.
    fn over(&self, file: &Table<'_>) -> Result<Self, Error> {
        file.read("format", |value| {
            value
                .integer(1..=1)
                .map_err(|_| value.error("this version reads only format 1; upgrade it"))
        })?;
        let time = |key, parse: fn(&str) -> Result<Nanos, String>| {
            file.read(key, |value| value.parse(parse))
        };
        let mut flags = self.clone();
        let link = &self.link;
        flags.link.rate = link.rate.or(file.read("rate", |value| value.parse(values::rate))?);
        flags.link.rtt = link.rtt.or(time("rtt", values::rtt)?);
        flags.link.duration = link.duration.or(time("duration", values::duration)?);
        flags.link.warm_up = link.warm_up.or(time("warm_up", values::any_time)?);
        flags.burst = self.burst.or(time("burst", values::any_time)?);
        flags.seed = self.seed.or(file.read("seed", Value::count)?);
        let workers = file.read("workers", |value| value.integer(1..=MAX_WORKERS))?;
        flags.workers = self.workers.or(workers);
        flags.bleach |= file.read("bleach", Value::boolean)?.unwrap_or(false);
        let flows = file
            .get("flows")
            .map(Value::list)
            .iter()
            .flatten()
            .map(|value| value.parse(str::parse))
            .collect::<Result<_, _>>()?;
        if link.flows.is_empty() {
            flags.link.flows = flows;
        }
        Ok(flags)
    }

    /// The flags have the plain keys of any `file` already. It comes with its folder.
    pub(crate) fn resolve(
        &self,
        duration: Nanos,
        file: Option<(&Table<'_>, &Path)>,
    ) -> Result<Scenario, Error> {
        let link = &self.link;
        let mut warnings = Vec::new();
        let bottleneck = Bottleneck::new(link, file, self.seed.unwrap_or(1).into(), &mut warnings)?;
        let Bottleneck { rate, rtt, port, link: emulated, source, queue_keys } = bottleneck;
        if self.port_rate.is_some() && port.link.varies() {
            let message =
                "--port-rate: a link that varies is the port's, and not a plan's; remove one";
            return Err(Error::Input(message.into()));
        }
        let duration = link.duration.unwrap_or(duration);
        let warm_up = link.warm_up.unwrap_or(Nanos(duration.0 / 3));
        if warm_up >= duration {
            return Err(Error::Input(format!(
                "a warm-up of {warm_up} leaves nothing of {duration} to measure; shorten it"
            )));
        }
        let mut flows = link.flows.clone();
        if flows.is_empty() {
            flows = ["prague", "cubic"].into_iter().flat_map(str::parse).collect();
        }
        let mut flows = Flow::expand(&flows)?;
        let subscribers = self.subscribers.load(&mut warnings)?;
        if subscribers.is_some() && self.port_rate.is_some() {
            return Err(Error::Input(
                "--port-rate: with a list of subscribers, --rate is the port's; use that".into(),
            ));
        }
        if subscribers.is_some() || self.port_rate.is_some() {
            let is_per_port = port.queue.aqm.is_custom() || port.queue.literal;
            if is_per_port {
                let message = "subscribers can have neither a plug-in AQM nor the preset \"rfc9332\"; remove one";
                return Err(Error::Input(message.into()));
            }
        }
        subscribers::assign(&mut flows, subscribers.as_ref())?;
        warnings.extend(flow::check_times(&flows, warm_up, duration)?);
        let workers = self.workers.unwrap_or(1) as usize;
        if let Some(flow) = flows.iter().find(|flow| flow.worker >= Some(workers)) {
            return Err(Error::Input(format!(
                "flow {:?} names a worker beyond the last, which is {}; give `sim` more --workers",
                flow.text,
                workers - 1
            )));
        }
        let stages = match file {
            Some((file, _)) if self.stages.is_empty() => read_stages(&file.list("stage"))?,
            _ => stages_of_flags(&self.stages)?,
        };
        let mut scenario = Scenario {
            stages,
            link: emulated,
            queue_keys,
            workers,
            rate,
            port,
            port_rate: self.port_rate,
            subscribers,
            rtt,
            duration,
            warm_up,
            flows,
            burst: self.burst.unwrap_or_default(),
            bleach: self.bleach,
            seed: self.seed.unwrap_or(1).into(),
            beyond: None,
            autorate: None,
            changes: Vec::new(),
            warnings,
        };
        self.beyond.apply(file.map(|(file, _)| file), &mut scenario)?;
        if let Some((file, folder)) = file {
            scenario.changes = events::read(&file.list("event"), folder, &scenario, source)?;
        }
        Ok(scenario)
    }
}

impl Scenario {
    /// Whether its link varies at any time.
    pub(crate) fn ever_varies(&self) -> bool {
        let mut later = self.changes.iter().filter_map(|change| change.port.as_ref());
        self.port.link.varies() || later.any(|port| port.link.varies())
    }

    /// The traces that it has read.
    pub(crate) fn traces(&self) -> impl Iterator<Item = &Path> {
        let links = self.changes.iter().map(|change| &change.link).chain([&self.link]);
        links.filter_map(LinkChange::trace_path)
    }
}
