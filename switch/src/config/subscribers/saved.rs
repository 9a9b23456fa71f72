//! The file in `state` that has the last good list and tree.
//!
//! It has them as they took effect, and not as they were written. So it needs none of their readers, and it keeps
//! the settings that stood in for bad rows.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use pipelines::{
    Aqm, Hosts, Network, NetworkNode, QueueChoice, Rate, RatePlan, Subscriber, SubscriberTable,
};
use serde::{Deserialize, Serialize};

use crate::util::{durable, text};

const NAME: &str = "subscribers.json";
const FORMAT: u32 = 1;
/// It has more than the longest list takes.
const MAX_BYTES: u64 = 1 << 30;

/// A list and its tree.
pub(super) struct Saved {
    pub(super) table: SubscriberTable,
    pub(super) network: Network,
    /// The ID of the subscriber who came last in the list's file.
    pub(super) last_id: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Contents {
    format: u32,
    last_id: Option<String>,
    subscribers: Vec<SavedSubscriber>,
    nodes: Vec<SavedNode>,
}

/// Each pair is the download's and the upload's, and each rate is in bit/s.
#[derive(Serialize, Deserialize)]
struct SavedSubscriber {
    id: String,
    name: String,
    parent: Option<String>,
    prefixes: Vec<(IpAddr, u8)>,
    min: [Option<u64>; 2],
    max: [u64; 2],
    queues: [Option<SavedQueue>; 2],
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_suspended: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    devices: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct SavedQueue {
    aqm: String,
    hosts: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct SavedNode {
    name: String,
    /// Its parent's place in the list.
    parent: Option<usize>,
    min: [Option<u64>; 2],
    max: [Option<u64>; 2],
    is_virtual: bool,
}

fn bits(rate: Option<Rate>) -> Option<u64> {
    rate.map(Rate::bits_per_second)
}

fn rate(bits: Option<u64>) -> Option<Rate> {
    bits.and_then(Rate::from_bits_per_second)
}

impl SavedSubscriber {
    fn of(subscriber: &Subscriber) -> Self {
        let queue = |choice: QueueChoice| SavedQueue {
            aqm: choice.aqm.name().into(),
            hosts: choice.hosts.map(|hosts| hosts.name().into()),
        };
        Self {
            id: subscriber.id.clone(),
            name: subscriber.name.clone(),
            parent: subscriber.parent.clone(),
            prefixes: subscriber.prefixes.clone(),
            min: subscriber.plans.map(|plan| bits(plan.min)),
            max: subscriber.plans.map(|plan| plan.max.bits_per_second()),
            queues: subscriber.queues.map(|choice| choice.map(queue)),
            is_suspended: subscriber.is_suspended,
            devices: subscriber.devices.clone(),
        }
    }

    fn restore(self) -> Result<Subscriber, String> {
        let plan = |direction: usize| {
            let max = Rate::from_bits_per_second(self.max[direction]);
            max.map(|max| RatePlan::new(rate(self.min[direction]), max)).ok_or("a plan has no rate")
        };
        let mut subscriber = Subscriber::new(self.id, self.prefixes, plan(0)?, plan(1)?);
        subscriber.name = self.name;
        subscriber.parent = self.parent;
        subscriber.is_suspended = self.is_suspended;
        subscriber.devices = self.devices;
        for (choice, saved) in subscriber.queues.iter_mut().zip(self.queues) {
            *choice = saved.map(SavedQueue::restore).transpose()?;
        }
        Ok(subscriber)
    }
}

impl SavedQueue {
    fn restore(self) -> Result<QueueChoice, String> {
        let mut choice = QueueChoice::new(text::choose(&self.aqm, Aqm::ALL, Aqm::name)?);
        choice.hosts =
            self.hosts.map(|name| text::choose(&name, Hosts::ALL, Hosts::name)).transpose()?;
        Ok(choice)
    }
}

impl SavedNode {
    fn of(node: &NetworkNode) -> Self {
        Self {
            name: node.name.clone(),
            parent: node.parent,
            min: node.min.map(bits),
            max: node.max.map(bits),
            is_virtual: node.is_virtual,
        }
    }

    fn restore(self) -> NetworkNode {
        let mut node = NetworkNode::new(self.name, self.parent);
        node.min = self.min.map(rate);
        node.max = self.max.map(rate);
        node.is_virtual = self.is_virtual;
        node
    }
}

pub(super) fn path(state: &Path) -> PathBuf {
    state.join(NAME)
}

/// It is on the disk when this returns.
pub(super) fn write(
    state: &Path,
    table: &SubscriberTable,
    network: Option<&Network>,
    last_id: Option<&str>,
) -> std::io::Result<()> {
    let contents = Contents {
        format: FORMAT,
        last_id: last_id.map(str::to_owned),
        subscribers: table.iter().map(|(_, subscriber)| SavedSubscriber::of(subscriber)).collect(),
        nodes: network.iter().flat_map(|network| network.nodes()).map(SavedNode::of).collect(),
    };
    durable::replace(state, NAME, &serde_json::to_vec(&contents)?)
}

/// `None` if nothing has been saved. The error names the file.
pub(super) fn read(state: &Path) -> Result<Option<Saved>, String> {
    let path = path(state);
    if !path.exists() {
        return Ok(None);
    }
    let bytes = text::read_at_most(&path, MAX_BYTES).map_err(|error| error.to_string())?;
    let name = text::printable(&path.to_string_lossy());
    parse(&bytes).map(Some).map_err(|fault| format!("{name}: {fault}"))
}

fn parse(bytes: &[u8]) -> Result<Saved, String> {
    let (contents, _): (Contents, _) = durable::first_value(bytes, FORMAT)?;
    let list = contents.subscribers.into_iter().map(SavedSubscriber::restore);
    let nodes = contents.nodes.into_iter().map(SavedNode::restore).collect();
    Ok(Saved {
        table: SubscriberTable::new(list.collect::<Result<_, _>>()?)
            .map_err(|error| error.message)?,
        network: Network::new(nodes).map_err(|error| error.message)?,
        last_id: contents.last_id,
    })
}
