//! An account of what the data plane did with one packet.

use crate::base::{Class, DropReason, PortId};
use crate::ingress::{ForwardReason, Observer};

/// What [`DataPlane::trace`](crate::DataPlane::trace) saw.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trace {
    /// For each table that saw the packet, in order, the index of the rule that matched.
    /// If none did, it is the table's number of rules.
    pub rules: Vec<usize>,
    /// Where it went, and its copies.
    pub outputs: Vec<Output>,
    /// Why it reached no egress port, apart from its mirrored copies.
    pub dropped: Option<DropReason>,
}

/// A packet, or a copy, at an egress port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Output {
    /// The port.
    pub port: usize,
    /// How it came there.
    pub path: ForwardReason,
    /// The queue that it joined, or why it was dropped on arrival.
    pub queue: Result<Class, DropReason>,
    /// The slot of the subscriber whose queue that is, unless it is the port's own.
    pub subscriber: Option<usize>,
}

impl Observer for Trace {
    fn on_rule(&mut self, rule: usize) {
        self.rules.push(rule);
    }

    fn on_output(&mut self, port: PortId, path: ForwardReason) {
        let port = port.index();
        // The egress port's verdict replaces this queue.
        self.outputs.push(Output { port, path, queue: Ok(Class::C), subscriber: None });
    }

    fn on_drop(&mut self, reason: DropReason) {
        self.dropped = Some(reason);
    }
}
