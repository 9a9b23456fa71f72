//! Requests to a running switch, and the envelope of its replies. Each is one line of JSON.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{
    ByName, Capture, CaptureDirection, Record, RuleChange, RuleOp, RuleRequest, Subject,
    SubscriberOp, SubscriberRequest,
};
use crate::util::error::Error;
use crate::util::text::{choose, suggest};

/// Each variant names the type of its result.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    /// [`Stats`](super::Stats)
    Stats {
        histograms: bool,
    },
    /// Null, and then an [`Interval`](super::Interval) as each one ends.
    Watch,
    /// Null, and then each [`Event`](super::Event).
    Events,
    Show(Topic),
    /// [`Changed`]. Each value is written as it would be in a config.
    Set {
        port: String,
        values: ByName<String>,
    },
    /// [`Changed`]
    #[serde(rename = "set")]
    SetNode {
        node: String,
        values: ByName<String>,
    },
    /// [`Changed`]. One of its addresses may stand in for the ID.
    #[serde(rename = "set")]
    SetSubscriber {
        subscriber: String,
        values: ByName<String>,
    },
    /// [`Changed`]. It is a `set` that lasts until it is unset, or for a time.
    #[serde(rename = "set")]
    Override {
        #[serde(flatten)]
        subject: Subject,
        values: ByName<String>,
        keep: bool,
        #[serde(rename = "for")]
        lifetime: Option<String>,
    },
    /// [`Changed`]. Without `keys`, it ends all overrides of the subject.
    Unset {
        #[serde(flatten)]
        subject: Subject,
        keys: Vec<String>,
    },
    /// [`Reloaded`](super::Reloaded)
    Reload,
    /// The same. A `dry_run` changes nothing, and `force` overrides `max_removed`.
    #[serde(rename = "reload")]
    ReloadWith {
        dry_run: bool,
        force: bool,
    },
    /// Nothing, since the process ends. It replies only if it runs on.
    Restart,
    /// Null, and then pcapng in place of further lines.
    Capture(Capture),
    /// Null, and then each [`RecordItem`](super::RecordItem).
    Record(Record),
    Rule(RuleRequest),
    /// [`Changed`]
    Subscriber(SubscriberRequest),
    /// [`Found`](super::Found)
    Find {
        query: String,
    },
}

/// What `show` can show. Each variant names the type of its result.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "what", rename_all = "snake_case")]
pub enum Topic {
    /// [`PortInfo`](super::PortInfo) by port.
    Ports,
    /// [`Table`](super::Table) by name.
    Tables,
    /// [`Stations`](super::Stations)
    Macs,
    /// [`Flows`](super::Flows) by port.
    Flows,
    /// [`ConfigDump`](super::ConfigDump)
    Config,
    /// [`Subscriber`](super::Subscriber). One of its addresses may stand in for the ID.
    Subscriber { id: String },
    /// [`TopTalkers`](super::TopTalkers)
    Subscribers,
    /// [`Unlisted`](super::Unlisted) by direction.
    Unlisted,
    /// A list of [`ShownOverride`](super::ShownOverride).
    Overrides,
    /// [`History`](super::History). `since` is a time such as `24h`, counted back from now.
    History {
        #[serde(flatten)]
        subject: Subject,
        since: String,
    },
    /// [`NicReport`](super::NicReport)
    Nic { port: String },
    /// [`Tree`](super::Tree): all of it, or one node and those beneath it.
    Tree {
        #[serde(skip_serializing_if = "Option::is_none")]
        node: Option<String>,
    },
}

/// The result of a change that has taken effect.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Changed {
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Reply<T> {
    /// `code` is the exit code for a command that made the request.
    Failure {
        ok: bool,
        error: String,
        code: u8,
    },
    Success {
        ok: bool,
        result: T,
    },
}

impl<T> From<Result<T, Error>> for Reply<T> {
    fn from(result: Result<T, Error>) -> Self {
        match result {
            Ok(result) => Self::Success { ok: true, result },
            Err(error) => {
                Self::Failure { ok: false, error: error.to_string(), code: error.exit_code() }
            }
        }
    }
}

impl Request {
    /// Without `keep` or a `lifetime`, it is the request that a switch of any release takes.
    pub(crate) fn set(
        subject: Subject,
        values: ByName<String>,
        keep: bool,
        lifetime: Option<String>,
    ) -> Self {
        if keep || lifetime.is_some() {
            return Self::Override { subject, values, keep, lifetime };
        }
        match subject {
            Subject::Port(port) => Self::Set { port, values },
            Subject::Node(node) => Self::SetNode { node, values },
            Subject::Subscriber(subscriber) => Self::SetSubscriber { subscriber, values },
        }
    }

    /// Without either option, it is the request that a switch of any release takes.
    pub(crate) fn reload(dry_run: bool, force: bool) -> Self {
        if dry_run || force { Self::ReloadWith { dry_run, force } } else { Self::Reload }
    }

    /// Reads one line. People type these by hand, so unlike a derived reader it ignores letter case
    /// and a byte-order mark, and each error names the key and the remedy.
    pub(crate) fn parse(line: &[u8]) -> Result<Self, Error> {
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        let keys = serde_json::from_slice(line).map(Keys).map_err(|error| {
            Error::Input(format!("{error}; send a line like {{\"command\": \"stats\"}}"))
        })?;
        let commands = [
            "stats",
            "watch",
            "events",
            "show",
            "set",
            "unset",
            "reload",
            "restart",
            "capture",
            "record",
            "rule",
            "subscriber",
            "find",
        ];
        match keys.one_of("command", &commands)? {
            "stats" => {
                keys.allow_only(&["histograms"])?;
                Ok(Self::Stats { histograms: keys.0.get("histograms") == Some(&Value::Bool(true)) })
            }
            "capture" => Ok(Self::Capture(Capture::parse(&keys)?)),
            "record" => {
                keys.allow_only(&["port", "interval", "duration"])?;
                Ok(Self::Record(Record {
                    port: keys.text("port")?.to_owned(),
                    interval: keys.optional("interval", "\"100ms\"")?,
                    duration: keys.optional("duration", "\"10s\"")?,
                }))
            }
            "rule" => Ok(Self::Rule(RuleRequest::parse(keys)?)),
            "subscriber" => Ok(Self::Subscriber(SubscriberRequest::parse(&keys)?)),
            "find" => {
                keys.allow_only(&["query"])?;
                Ok(Self::Find { query: keys.text("query")?.to_owned() })
            }
            "show" => Ok(Self::Show(Topic::parse(&keys)?)),
            "set" => {
                let subject = keys.subject(&["values", "keep", "for"])?;
                let keep = keys.optional("keep", "true")?.unwrap_or(false);
                Ok(Self::set(subject, keys.values()?, keep, keys.optional("for", "\"2h\"")?))
            }
            "unset" => Ok(Self::Unset {
                subject: keys.subject(&["keys"])?,
                keys: keys.optional("keys", "[\"download\"]")?.unwrap_or_default(),
            }),
            "reload" => {
                keys.allow_only(&["dry_run", "force"])?;
                let dry_run = keys.optional("dry_run", "true")?.unwrap_or(false);
                let force = keys.optional("force", "true")?.unwrap_or(false);
                Ok(Self::reload(dry_run, force))
            }
            command => {
                keys.allow_only(&[])?;
                Ok(match command {
                    "watch" => Self::Watch,
                    "events" => Self::Events,
                    _ => Self::Restart,
                })
            }
        }
    }
}

impl Topic {
    fn parse(keys: &Keys) -> Result<Self, Error> {
        let names = [
            "ports",
            "tables",
            "macs",
            "flows",
            "config",
            "subscriber",
            "subscribers",
            "nic",
            "tree",
            "unlisted",
            "overrides",
            "history",
        ];
        match keys.one_of("what", &names)? {
            "subscriber" => {
                keys.allow_only(&["what", "id"])?;
                Ok(Self::Subscriber { id: keys.text("id")?.to_owned() })
            }
            "history" => Ok(Self::History {
                subject: keys.subject(&["what", "since"])?,
                since: keys.text("since")?.to_owned(),
            }),
            "nic" => {
                keys.allow_only(&["what", "port"])?;
                Ok(Self::Nic { port: keys.text("port")?.to_owned() })
            }
            "tree" => {
                keys.allow_only(&["what", "node"])?;
                let node = keys.0.contains_key("node").then(|| keys.text("node")).transpose()?;
                Ok(Self::Tree { node: node.map(str::to_owned) })
            }
            what => {
                keys.allow_only(&["what"])?;
                Ok(match what {
                    "ports" => Self::Ports,
                    "tables" => Self::Tables,
                    "macs" => Self::Macs,
                    "flows" => Self::Flows,
                    "config" => Self::Config,
                    "unlisted" => Self::Unlisted,
                    "overrides" => Self::Overrides,
                    _ => Self::Subscribers,
                })
            }
        }
    }
}

impl Capture {
    fn parse(keys: &Keys) -> Result<Self, Error> {
        keys.allow_only(&[
            "port",
            "direction",
            "subscriber",
            "filter",
            "snap_len",
            "count",
            "duration",
        ])?;
        let direction = match keys.optional::<String>("direction", "\"out\"")? {
            Some(word) => choose(&word, CaptureDirection::ALL, CaptureDirection::name)
                .map_err(|error| Error::Input(format!("direction: {error}")))?,
            None => CaptureDirection::default(),
        };
        Ok(Self {
            port: keys.text("port")?.to_owned(),
            direction,
            subscriber: keys.optional("subscriber", "\"1001\"")?,
            filter: keys.optional("filter", "[[6, 0, 0, 65535]], from `tcpdump -ddd`")?,
            snap_len: keys.optional("snap_len", "128")?,
            count: keys.optional("count", "1000")?,
            duration: keys.optional("duration", "\"10s\"")?,
        })
    }
}

impl SubscriberRequest {
    fn parse(keys: &Keys) -> Result<Self, Error> {
        let (op, others): (_, &[&str]) =
            match keys.one_of("op", &["add", "change", "suspend", "resume", "remove"])? {
                "add" => (SubscriberOp::Add, &["values", "for"]),
                "change" => (SubscriberOp::Change, &["values", "for"]),
                "suspend" => (SubscriberOp::Suspend, &["for"]),
                "resume" => (SubscriberOp::Resume, &["for"]),
                _ => (SubscriberOp::Remove, &[]),
            };
        keys.allow_only(&[&["op", "id"], others].concat())?;
        let has_values = op == SubscriberOp::Change || keys.0.contains_key("values");
        Ok(Self {
            op,
            id: keys.text("id")?.to_owned(),
            values: if has_values { keys.values()? } else { ByName::new() },
            lifetime: keys.optional("for", "\"2h\"")?,
        })
    }
}

impl RuleRequest {
    fn parse(mut keys: Keys) -> Result<Self, Error> {
        match keys.one_of("op", &["add", "del", "batch", "list"])? {
            "list" => {
                keys.allow_only(&["op", "table"])?;
                Ok(Self::List { table: keys.optional("table", "\"classify\"")? })
            }
            "batch" => {
                keys.allow_only(&["op", "changes"])?;
                let Some(Value::Array(items)) = keys.0.remove("changes") else {
                    let message = "changes: write it like [{\"op\": \"del\", \"table\": \"t\", \"name\": \"n\"}]";
                    return Err(Error::Input(message.into()));
                };
                let change = |(item, number): (Value, usize)| {
                    let parsed = match item {
                        Value::Object(keys) => RuleChange::parse(Keys(keys)),
                        _ => Err(Error::Input("it is no object; write it as a request".into())),
                    };
                    parsed.map_err(|error| Error::Input(format!("change {number}: {error}")))
                };
                let changes = items.into_iter().zip(1..).map(change);
                Ok(Self::Batch { changes: changes.collect::<Result<_, _>>()? })
            }
            _ => Ok(Self::One(RuleChange::parse(keys)?.into())),
        }
    }
}

impl RuleChange {
    fn parse(mut keys: Keys) -> Result<Self, Error> {
        let op = if keys.one_of("op", &["add", "del"])? == "add" {
            keys.allow_only(&["op", "table", "name", "match", "action", "for", "place"])?;
            let missing = "action: it is missing; add one like {\"queue\": \"l\"}";
            RuleOp::Add {
                conditions: keys.0.remove("match").unwrap_or_else(|| Map::new().into()),
                action: keys.0.remove("action").ok_or_else(|| Error::Input(missing.into()))?,
                lifetime: keys.optional("for", "\"30s\"")?,
            }
        } else {
            keys.allow_only(&["op", "table", "name", "place"])?;
            RuleOp::Del
        };
        Ok(Self {
            table: keys.text("table")?.to_owned(),
            name: keys.text("name")?.to_owned(),
            op,
            place: keys.optional("place", "\"rules.txt:3\"")?,
        })
    }
}

/// A request as it came.
struct Keys(Map<String, Value>);

impl Keys {
    fn text(&self, key: &str) -> Result<&str, Error> {
        match self.0.get(key) {
            Some(Value::String(text)) => Ok(text),
            _ => Err(Error::Input(format!("{key}: it is missing, or is not a string; add it"))),
        }
    }

    /// `None` if it is absent or null.
    fn optional<T: DeserializeOwned>(&self, key: &str, example: &str) -> Result<Option<T>, Error> {
        let value = self.0.get(key).unwrap_or(&Value::Null);
        Option::deserialize(value)
            .map_err(|_| Error::Input(format!("{key}: write it like {example}")))
    }

    fn one_of(&self, key: &str, known: &[&'static str]) -> Result<&'static str, Error> {
        let word = choose(self.text(key)?, known, |word| word);
        word.map_err(|error| Error::Input(format!("{key}: {error}")))
    }

    /// A misspelt key must not pass for a default. `command` is always allowed.
    fn allow_only(&self, known: &[&str]) -> Result<(), Error> {
        for key in self.0.keys() {
            if key != "command" && !known.contains(&key.as_str()) {
                let advice = suggest(key, known.iter().copied().chain(["command"]));
                return Err(Error::Input(format!("unknown key {key:?}; {advice}")));
            }
        }
        Ok(())
    }

    /// That of `set` or `unset`, which may have these `others` beside it.
    fn subject(&self, others: &[&str]) -> Result<Subject, Error> {
        let key = ["node", "subscriber"]
            .into_iter()
            .find(|&key| self.0.contains_key(key))
            .unwrap_or("port");
        self.allow_only(&[&[key], others].concat())?;
        let name = self.text(key)?.to_owned();
        Ok(match key {
            "node" => Subject::Node(name),
            "subscriber" => Subject::Subscriber(name),
            _ => Subject::Port(name),
        })
    }

    /// The `values` of `set`. A number or a boolean stands for its text.
    fn values(&self) -> Result<ByName<String>, Error> {
        let as_text = |value: &Value| match value {
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        match self.0.get("values") {
            Some(Value::Object(values)) if !values.is_empty() => {
                Ok(values.iter().map(|(key, value)| (key.clone(), as_text(value))).collect())
            }
            _ => Err(Error::Input("values: write it like {\"rate\": \"50mbit\"}".into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_request_is_read_as_it_is_written() {
        let values = ByName::from([("rate".to_owned(), "50mbit".to_owned())]);
        let topics = [
            Topic::Ports,
            Topic::Tables,
            Topic::Macs,
            Topic::Flows,
            Topic::Config,
            Topic::Subscriber { id: "1001".into() },
            Topic::Subscribers,
            Topic::Unlisted,
            Topic::Overrides,
            Topic::History { subject: Subject::Node("North".into()), since: "24h".into() },
            Topic::Tree { node: None },
            Topic::Tree { node: Some("North".into()) },
            Topic::Nic { port: "lan".into() },
        ];
        let del = RuleChange { table: "t".into(), name: "n".into(), op: RuleOp::Del, place: None };
        let op = RuleOp::Add {
            conditions: serde_json::json!({ "dst_port": [53, "80-90"] }),
            action: "drop".into(),
            lifetime: Some("2h".into()),
        };
        let add = RuleChange { op, place: Some("f:1".into()), ..del.clone() };
        let others = [
            Request::Rule(RuleRequest::One(add.clone().into())),
            Request::Rule(RuleRequest::One(del.clone().into())),
            Request::Rule(RuleRequest::Batch { changes: vec![del, add] }),
            Request::Rule(RuleRequest::List { table: None }),
            Request::Rule(RuleRequest::List { table: Some("t".into()) }),
            Request::Stats { histograms: false },
            Request::Stats { histograms: true },
            Request::Watch,
            Request::Events,
            Request::SetNode { node: "North".into(), values: values.clone() },
            Request::SetSubscriber { subscriber: "1001".into(), values: values.clone() },
            Request::set(Subject::Node("North".into()), values.clone(), true, None),
            Request::set(Subject::Port("lan".into()), values.clone(), false, Some("2h".into())),
            Request::Unset {
                subject: Subject::Subscriber("1".into()),
                keys: vec!["upload".into()],
            },
            Request::Subscriber(SubscriberRequest {
                op: SubscriberOp::Add,
                id: "1".into(),
                values: values.clone(),
                lifetime: Some("1h".into()),
            }),
            Request::Subscriber(SubscriberRequest {
                op: SubscriberOp::Remove,
                id: "1".into(),
                values: ByName::new(),
                lifetime: None,
            }),
            Request::Find { query: "Zoë".into() },
            Request::Set { port: "lan".into(), values },
            Request::Reload,
            Request::ReloadWith { dry_run: true, force: false },
            Request::Restart,
            Request::Record(Record {
                port: "lan".into(),
                interval: Some("1s".into()),
                duration: None,
            }),
            Request::Capture(Capture::default()),
            Request::Capture(Capture {
                port: "lan".into(),
                direction: CaptureDirection::InOut,
                subscriber: Some("1001".into()),
                filter: Some(vec![(6, 0, 0, 1)]),
                snap_len: Some(96),
                count: Some(10),
                duration: Some("1s".into()),
            }),
        ];
        for request in topics.map(Request::Show).into_iter().chain(others) {
            assert_eq!(Request::parse(&serde_json::to_vec(&request).unwrap()), Ok(request));
        }
    }
}
