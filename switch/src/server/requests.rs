//! What each control request does.

use pipelines::{Nanos, Rate, Station, TopTalkers};
use serde::Serialize;

use crate::api::{self, ByName, Changed, Reply, Request, RuleRequest, Subject, Topic};
use crate::config::values::{self, show_mac};
use crate::config::{sample_interval, units};
use crate::control::ControlPlane;
use crate::control::capture::LiveCapture;
use crate::control::events::Wanted;
use crate::control::record::LiveRecord;
use crate::control::set::Lasting;
use crate::record::DEFAULT_INTERVAL;
use crate::render;
use crate::stats::search::find;
use crate::stats::snapshot::Snapshot;
use crate::stats::{convert, subscribers, tree};
use crate::util::error::Error;
use crate::util::text::json_line;

/// The most addresses that `show macs` lists.
const MAX_STATIONS: usize = 1 << 16;

pub(super) enum Answer<'a> {
    /// The whole reply.
    Line(String),
    Stream(Wanted),
    /// It has started, as the request beside it asks.
    Capture(LiveCapture<'a>, api::Capture),
    /// It has started, and is to last so long.
    Record(Box<LiveRecord<'a>>, Nanos),
}

impl Answer<'_> {
    fn with(result: impl Serialize) -> Self {
        Self::Line(json_line(&Reply::from(Ok(result))))
    }
}

pub(super) fn answer<'a>(
    control_plane: &'a ControlPlane,
    request: &Request,
) -> Result<Answer<'a>, Error> {
    let plain_set = |subject: Subject, values| -> Result<Answer<'_>, Error> {
        Ok(Answer::with(Changed {
            warnings: control_plane.set(&subject, values, Lasting::UntilReload)?,
        }))
    };
    Ok(match request {
        Request::Stats { histograms } => {
            Answer::with(stats(&control_plane.snapshot()?, *histograms))
        }
        Request::Watch => Answer::Stream(Wanted::Intervals),
        Request::Events => Answer::Stream(Wanted::Events),
        Request::Capture(wanted) => Answer::Capture(control_plane.capture(wanted)?, wanted.clone()),
        Request::Record(wanted) => record(control_plane, wanted)?,
        Request::Show(topic) => show(control_plane, topic)?,
        Request::Set { port, values } => plain_set(Subject::Port(port.clone()), values)?,
        Request::SetNode { node, values } => plain_set(Subject::Node(node.clone()), values)?,
        Request::SetSubscriber { subscriber, values } => {
            plain_set(Subject::Subscriber(subscriber.clone()), values)?
        }
        Request::Override { subject, values, keep, lifetime } => {
            let lasting = Lasting::new(*keep, lifetime.as_deref())?;
            Answer::with(Changed { warnings: control_plane.set(subject, values, lasting)? })
        }
        Request::Unset { subject, keys } => {
            Answer::with(Changed { warnings: control_plane.unset(subject, keys)? })
        }
        Request::Rule(RuleRequest::One(change)) => Answer::with(Changed {
            warnings: control_plane.change_rules(std::slice::from_ref(change), false)?,
        }),
        Request::Rule(RuleRequest::Batch { changes }) => {
            Answer::with(Changed { warnings: control_plane.change_rules(changes, true)? })
        }
        Request::Rule(RuleRequest::List { table }) => {
            Answer::with(control_plane.list_rules(table.as_deref())?)
        }
        Request::Subscriber(request) => {
            Answer::with(Changed { warnings: control_plane.change_subscriber(request)? })
        }
        Request::Find { query } => Answer::with(find(&control_plane.config(), query)?),
        Request::Restart => return Err(control_plane.restart()),
        Request::Reload => Answer::with(control_plane.reload(false)?),
        Request::ReloadWith { dry_run: false, force } => {
            Answer::with(control_plane.reload(*force)?)
        }
        Request::ReloadWith { dry_run: true, force } => {
            Answer::with(control_plane.try_reload(*force)?)
        }
    })
}

fn record<'a>(control_plane: &'a ControlPlane, request: &api::Record) -> Result<Answer<'a>, Error> {
    let time = |key: &str, word: &Option<String>, parse: fn(&str) -> Result<Nanos, String>| {
        word.as_deref()
            .map(parse)
            .transpose()
            .map_err(|error| Error::Input(format!("{key}: {error}")))
    };
    let interval =
        time("interval", &request.interval, sample_interval)?.unwrap_or(DEFAULT_INTERVAL);
    let duration = time("duration", &request.duration, units::time)?.unwrap_or(Nanos::MAX);
    let port =
        values::port(&request.port, &control_plane.config().port_names()).map_err(Error::Input)?;
    Ok(Answer::Record(Box::new(control_plane.record(port, interval)?), duration))
}

fn show(control_plane: &ControlPlane, topic: &Topic) -> Result<Answer<'static>, Error> {
    Ok(match topic {
        Topic::Ports => Answer::with(ports(&control_plane.snapshot()?)),
        Topic::Tables => {
            let snapshot = control_plane.snapshot()?;
            Answer::with(snapshot.totals.tables(&snapshot.config))
        }
        Topic::Macs => Answer::with(stations(control_plane)?),
        Topic::Flows => Answer::with(flows(&control_plane.snapshot()?)),
        Topic::Config => {
            let config = control_plane.config().as_configured();
            let toml = render::config::to_text(&config);
            Answer::with(api::ConfigDump { config: render::config::to_json(&config), toml })
        }
        Topic::Subscriber { id } => Answer::with(control_plane.subscriber(id)?),
        Topic::Subscribers => Answer::with(top_talkers(&control_plane.snapshot()?)?),
        Topic::Overrides => Answer::with(control_plane.overrides()),
        Topic::History { subject, since } => Answer::with(control_plane.history(subject, since)?),
        Topic::Unlisted => Answer::with(control_plane.unlisted()?),
        Topic::Tree { node } => {
            Answer::with(tree::beneath(&control_plane.snapshot()?, node.as_deref())?)
        }
        Topic::Nic { port } => Answer::with(control_plane.nic(port)?),
    })
}

fn stats(snapshot: &Snapshot, with_histograms: bool) -> api::Stats {
    let mut stats = convert::live_stats(snapshot);
    if with_histograms {
        convert::add_histograms(&mut stats, &snapshot.totals);
    }
    stats
}

fn ports(snapshot: &Snapshot) -> ByName<api::PortInfo> {
    let config = &snapshot.config;
    convert::by_port(config, |index| {
        let settings = &config.plane.ports[index];
        let device = &snapshot.devices[index];
        api::PortInfo {
            device: config.ports[index].device.spec().to_owned(),
            vlan: config.ports[index].vlan.map(|vlan| vlan.id),
            driver: device.driver.to_owned(),
            link_up: device.has_link,
            held_down: device.is_held_down,
            mtu: settings.mtu,
            rate_bps: settings.rate.map(Rate::bits_per_second),
            aqm: settings.queue.aqm_name().to_owned(),
            queued: snapshot.totals.ports[index].queued,
        }
    })
}

fn flows(snapshot: &Snapshot) -> ByName<api::Flows> {
    convert::by_port(&snapshot.config, |index| {
        let port = &snapshot.totals.ports[index];
        let of_class = |class: &pipelines::PortStats| convert::qprot(&class.protection);
        api::Flows {
            qprot: convert::qprot(&port.protection),
            classes: convert::by_class(&snapshot.config, index, port, of_class),
        }
    })
}

/// Those of the last interval. Before the first has ended, the lists are empty.
fn top_talkers(snapshot: &Snapshot) -> Result<api::TopTalkers, Error> {
    let table = snapshot.config.require_subscribers()?;
    let last = snapshot.interval.as_ref().and_then(|interval| interval.report.subscribers.clone());
    Ok(last.unwrap_or_else(|| subscribers::top_talkers(table, &TopTalkers::default(), Nanos::ZERO)))
}

fn stations(control_plane: &ControlPlane) -> Result<api::Stations, Error> {
    let mut listed: Vec<Station> = Vec::new();
    let mut count = 0;
    control_plane.stations(|page| {
        count += page.len();
        listed.extend(page.iter().take(MAX_STATIONS - listed.len()));
    })?;
    listed.sort_by_key(|station| (station.port, station.vlan, station.mac));

    let config = control_plane.config();
    let station = |station: &Station| api::Station {
        mac: show_mac(&station.mac),
        vlan: station.vlan,
        port: config.ports[station.port].name.clone(),
        expires_in_s: station.time_left.as_secs_f64(),
    };
    Ok(api::Stations { count, stations: listed.iter().map(station).collect() })
}
