//! All that crosses the control socket or goes into a statistics file, as `serde` types.
//!
//! The switch writes these, and its clients, the metrics and the bench read them. A field's name is
//! its JSON key, and scripts rely on those: add fields, but never rename or remove one. A field that
//! the first release lacked has `#[serde(default)]`, so that its files and its switches can still be read.

mod capture;
mod event;
mod history;
mod measured;
mod nic;
mod overrides;
mod record;
mod reload;
mod request;
mod rules;
mod show;
mod stats;
mod subscribers;
mod tree;
mod unlisted;
mod uptake;

pub use self::capture::{BpfInstruction, Capture, CaptureDirection};
pub use self::event::{Event, EventKind, RestartCause};
pub use self::history::{History, HistoryFigures, HistoryPoint};
pub use self::measured::{AutorateReason, Measured, RoundTrips, Segments, SplitRoundTrips};
pub use self::nic::{Losses, NicQueue, NicReport, NicRings};
pub use self::overrides::{
    Override, ShownOverride, Subject, SubscriberOp, SubscriberRequest, ValueChange,
};
pub use self::record::{
    FlowFigures, FlowVerdict, RECORD_FORMAT, Record, RecordInterval, RecordItem, RecordSummary,
    Verdict,
};
pub use self::reload::{Differences, ListDifferences, Reloaded};
pub use self::request::{Changed, Reply, Request, Topic};
pub use self::rules::{Coloured, LiveRule, Meter, RuleChange, RuleOp, RuleRequest};
pub use self::show::{ConfigDump, Flows, PortInfo, Station, Stations};
pub use self::stats::{
    Bridge, Changes, ClassInterval, Delays, Device, FORMAT, Interval, Live, Overload,
    OverloadReport, OverloadState, Pool, Port, PortCounts, PortInterval, Qprot, Queue,
    QueueInterval, Queues, Rule, ScoredFlow, Stats, Table, TrafficClass, Worker,
};
pub use self::subscribers::{
    Directions, Found, MeanDelays, Plan, Ranking, SkippedRow, SkippedRows, Subscriber,
    SubscriberDelays, SubscriberListing, SubscriberOverload, SubscriberOverloadReport,
    SubscriberQueue, SubscriberTraffic, Subscribers, TopTalkers, Usage,
};
pub use self::tree::{Limit, Node, NodeRates, NodeTraffic, Tree};
pub use self::unlisted::{Unlisted, UnlistedAddress};
pub use self::uptake::{EcnCounts, Handshakes, Tcp};

/// A JSON object whose keys are the user's names for things, in the config's order.
pub type ByName<T> = indexmap::IndexMap<String, T>;
