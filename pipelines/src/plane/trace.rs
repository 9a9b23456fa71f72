//! An account of what the data plane did with one packet.

use crate::base::{Class, ClassId, DropReason, PortId};
use crate::ingress::{Colour, ForwardReason, Observer};

/// What [`DataPlane::trace`](crate::DataPlane::trace) saw.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trace {
    /// For each table that saw the packet, in order, the index of the rule that matched.
    /// If none did, it is the table's number of rules, and for a [live one](crate::LiveRules) one more.
    pub rules: Vec<usize>,
    /// For each of those tables, the colour that its action's meter gave the packet.
    pub colours: Vec<Option<Colour>>,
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
    /// Its place among the port's [classes](crate::PortConfig::classes), unless it is in the default.
    pub class: Option<usize>,
}

impl Observer for Trace {
    fn on_rule(&mut self, rule: usize) {
        self.rules.push(rule);
        self.colours.push(None);
    }

    fn on_colour(&mut self, colour: Colour) {
        if let Some(last) = self.colours.last_mut() {
            *last = Some(colour);
        }
    }

    fn on_output(&mut self, port: PortId, class: Option<ClassId>, path: ForwardReason) {
        let port = port.index();
        let class = class.map(ClassId::index);
        // The egress port's verdict replaces this queue.
        self.outputs.push(Output { port, path, queue: Ok(Class::C), subscriber: None, class });
    }

    fn on_drop(&mut self, reason: DropReason) {
        self.dropped = Some(reason);
    }
}
