//! Tables, rules and actions as a user sets them, and the checks on them.

use std::net::IpAddr;

use super::{Classifier, compile, lint};
use crate::base::{Class, ConfigError, Nanos, within};
use crate::wire::VlanTag;
use crate::wire::layout::ethertype;

/// A header field that a rule can match. IP and port fields are those of the outermost IP header.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Field {
    /// The index of the port that received the packet.
    InPort,
    /// The EtherType after the VLAN tags.
    EtherType,
    /// The outermost tag's VLAN ID.
    Vlan,
    /// The outermost tag's priority.
    VlanPriority,
    /// The Diffserv codepoint.
    Dscp,
    /// The ECN codepoint.
    Ecn,
    /// The IP protocol, after any extension headers.
    Protocol,
    /// The source port of TCP, UDP, SCTP, DCCP or UDP-Lite.
    SrcPort,
    /// The destination port.
    DstPort,
    /// The source MAC address, as a 48-bit number.
    SrcMac,
    /// The destination MAC address.
    DstMac,
    /// The source IP address.
    SrcIp,
    /// The destination IP address.
    DstIp,
    /// The type of ICMP or ICMPv6.
    IcmpType,
    /// What a frame of a PPPoE session carries.
    PppProtocol,
    /// IPv4's time to live, or IPv6's hop limit.
    Ttl,
}

impl Field {
    /// Every field.
    pub const ALL: &[Self] = &[
        Self::InPort,
        Self::EtherType,
        Self::Vlan,
        Self::VlanPriority,
        Self::Dscp,
        Self::Ecn,
        Self::Protocol,
        Self::SrcPort,
        Self::DstPort,
        Self::SrcMac,
        Self::DstMac,
        Self::SrcIp,
        Self::DstIp,
        Self::IcmpType,
        Self::PppProtocol,
        Self::Ttl,
    ];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::InPort => "in_port",
            Self::EtherType => "ethertype",
            Self::Vlan => "vlan",
            Self::VlanPriority => "vlan_priority",
            Self::Dscp => "dscp",
            Self::Ecn => "ecn",
            Self::Protocol => "protocol",
            Self::SrcPort => "src_port",
            Self::DstPort => "dst_port",
            Self::SrcMac => "src_mac",
            Self::DstMac => "dst_mac",
            Self::SrcIp => "src_ip",
            Self::DstIp => "dst_ip",
            Self::IcmpType => "icmp_type",
            Self::PppProtocol => "ppp_protocol",
            Self::Ttl => "ttl",
        }
    }

    /// The largest number that the field holds, or `None` for an IP address.
    pub const fn largest(self) -> Option<u64> {
        let bits = match self {
            Self::Ecn => 2,
            Self::VlanPriority => 3,
            Self::Dscp => 6,
            Self::InPort | Self::Protocol | Self::IcmpType | Self::Ttl => 8,
            Self::Vlan => 12,
            Self::EtherType | Self::SrcPort | Self::DstPort | Self::PppProtocol => 16,
            Self::SrcMac | Self::DstMac => 48,
            Self::SrcIp | Self::DstIp => return None,
        };
        Some((1 << bits) - 1)
    }
}

/// Values that a field may have for a rule to match.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// The numbers from the first to the second, both included. A MAC address takes only one.
    Range(u64, u64),
    /// The IP addresses that share this many leading bits with the one given.
    Prefix(IpAddr, u8),
    /// The packet has no such field: no VLAN tag, say.
    Absent,
}

impl Value {
    /// One number.
    pub const fn exactly(number: u64) -> Self {
        Self::Range(number, number)
    }

    fn fits(self, field: Field) -> bool {
        match (self, field.largest()) {
            (Self::Range(low, high), Some(largest)) => {
                let takes_ranges = largest <= u64::from(u16::MAX);
                low <= high && high <= largest && (low == high || takes_ranges)
            }
            (Self::Prefix(IpAddr::V4(_), len), None) => len <= 32,
            (Self::Prefix(IpAddr::V6(_), len), None) => len <= 128,
            (value, _) => value == Self::Absent,
        }
    }
}

/// What happens to a packet. The default does nothing, and no action can alter the ECN field.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Action {
    /// The queue at its egress port, in place of the one that its ECN field chooses.
    pub queue: Option<Class>,
    /// Its egress port, in place of the wire's or the bridge's.
    pub forward: Option<usize>,
    /// Ports that get a copy of it as it leaves the last table, even if it is dropped.
    pub mirror: Vec<usize>,
    /// Drops it. Later tables do not see it.
    pub drop: bool,
    /// Removes its outermost VLAN tag, if it has one.
    pub pop_vlan: bool,
    /// Adds an outermost VLAN tag, after any pop.
    pub push_vlan: Option<VlanTag>,
    /// Sets the DSCP of its outermost IP header, if it has one.
    pub set_dscp: Option<u8>,
    /// Adds this to its egress port's delay, in place of what an earlier table adds.
    pub delay: Option<Nanos>,
    /// The name of its [class](crate::ClassConfig). At a port without that class, it joins the default.
    pub class: Option<String>,
    /// The name of a [`Meter`](crate::Meter). The action of the packet's colour then follows this one.
    pub meter: Option<String>,
}

impl Action {
    pub(crate) fn ports(&self) -> impl Iterator<Item = usize> {
        self.mirror.iter().copied().chain(self.forward)
    }

    pub(crate) fn validate(&self, ports: usize) -> Result<(), ConfigError> {
        for port in self.ports() {
            within("action", port, 0..=ports.saturating_sub(1))?;
        }
        if let Some(dscp) = self.set_dscp {
            within("set_dscp", dscp, 0..=63)?;
        }
        within("delay", self.delay.unwrap_or_default(), Nanos::ZERO..=Nanos::from_secs(10))?;
        if self.drop && self.forward.is_some() {
            return Err(ConfigError::new(
                "action",
                "it both drops and forwards; keep one, or use `mirror`",
            ));
        }
        let Some(tag) = self.push_vlan else { return Ok(()) };
        within("push_vlan", tag.id, 0..=4094)?;
        within("push_vlan", tag.priority, 0..=7)?;
        if !ethertype::VLAN_TAGS.contains(&tag.tpid) {
            return Err(ConfigError::new(
                "push_vlan",
                "a tag's type is 0x8100, 0x88a8 or 0x9100; use one of those",
            ));
        }
        Ok(())
    }
}

/// An action for the packets that meet every condition.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rule {
    /// Its name.
    pub name: String,
    /// Each field must have one of its values. Fields that are not listed may be anything.
    pub conditions: Vec<(Field, Vec<Value>)>,
    /// The action.
    pub action: Action,
}

impl Rule {
    pub(super) fn validate(&self, ports: usize) -> Result<(), ConfigError> {
        for (index, (field, values)) in self.conditions.iter().enumerate() {
            if self.conditions[..index].iter().any(|(other, _)| other == field) {
                return Err(ConfigError::new(
                    field.name(),
                    "it is given twice; list its values together",
                ));
            }
            if let Some(value) = values.iter().find(|value| !value.fits(*field)) {
                return Err(ConfigError::new(
                    field.name(),
                    format!("it cannot hold {value:?}; remove that value"),
                ));
            }
        }
        self.action.validate(ports)
    }
}

/// Rules, of which the first that matches wins.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Table {
    /// Its name.
    pub name: String,
    /// The rules, in order.
    pub rules: Vec<Rule>,
    /// The action for packets that match no rule.
    pub default: Action,
    /// A hint that most bursts hold no packet which a rule matches. It changes only the speed.
    pub is_seldom_hit: bool,
}

impl Table {
    /// The most rules in a table.
    pub const MAX_RULES: usize = 65_536;
    /// The most values in all of a table's conditions.
    pub const MAX_VALUES: usize = 1 << 19;

    /// Checks the table for a data plane with this many ports. Returns a warning for each rule
    /// that can never match; findings about a rule carry its index.
    ///
    /// # Errors
    /// The first rule that cannot work, or a table beyond the limits.
    pub fn check(&self, ports: usize) -> Result<Vec<ConfigError>, ConfigError> {
        Ok(lint::dead_rules(self, &self.compile(ports)?, ports))
    }

    pub(crate) fn compile(&self, ports: usize) -> Result<Classifier, ConfigError> {
        let values: usize = self
            .rules
            .iter()
            .flat_map(|rule| &rule.conditions)
            .map(|(_, values)| values.len())
            .sum();
        if self.rules.len() > Self::MAX_RULES || values > Self::MAX_VALUES {
            let message = format!(
                "a table holds at most {} rules and {} values, and this has {} and {values}; split it",
                Self::MAX_RULES,
                Self::MAX_VALUES,
                self.rules.len()
            );
            return Err(ConfigError::new("rule", message));
        }
        for (index, rule) in self.rules.iter().enumerate() {
            rule.validate(ports).map_err(|error| error.in_rule(index))?;
        }
        self.default.validate(ports)?;
        compile::compile(&self.rules)
    }

    /// The delays that the actions of `tables` add, each once and in order. Zero is left out.
    pub fn delays(tables: &[Self]) -> Vec<Nanos> {
        let actions = tables.iter().flat_map(Self::actions);
        let mut delays: Vec<Nanos> = actions.filter_map(|action| action.delay).collect();
        delays.retain(|&delay| delay > Nanos::ZERO);
        delays.sort_unstable();
        delays.dedup();
        delays
    }

    /// Each rule's action, and then the default.
    pub(crate) fn actions(&self) -> impl Iterator<Item = &Action> {
        self.rules.iter().map(|rule| &rule.action).chain([&self.default])
    }
}
