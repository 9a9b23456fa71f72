//! Whether the subscribers are shaped at all, and what becomes of the traffic that none of them has.

use std::net::IpAddr;

use crate::base::Rate;
use crate::wire::Ip;
use crate::wire::layout::protocol;

/// ICMPv6's types from a router solicitation to a redirect (RFC 4861 §4).
const NEIGHBOUR_DISCOVERY: std::ops::RangeInclusive<u8> = 133..=137;

/// What the subscribers' ports do.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SubscriberMode {
    /// They hold each plan, node and port to its rate, with an AQM.
    #[default]
    Shape,
    /// They count all that they would, but enforce no rate or suspension, and signal no congestion.
    Observe,
}

impl SubscriberMode {
    /// Both modes.
    pub const ALL: &[Self] = &[Self::Shape, Self::Observe];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Shape => "shape",
            Self::Observe => "observe",
        }
    }
}

/// What becomes of the traffic of no subscriber.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum UnlistedPolicy {
    /// Only the port's rate holds it.
    #[default]
    Pass,
    /// All of it together has this rate in each direction. The members of a LAG each have an equal part.
    Limit(Rate),
    /// It is dropped, but for what a host needs to find its router and get an address.
    Drop,
}

/// Whether a packet is one that no router passes on, such as DHCP's broadcasts, OSPF and neighbour discovery.
pub(super) fn is_for_the_link(ip: Ip<'_>) -> bool {
    let is_of_link = |address: IpAddr| match address {
        IpAddr::V4(v4) => {
            v4.is_broadcast() || v4.is_link_local() || v4.octets()[..3] == [224, 0, 0]
        }
        IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.segments()[0] == 0xff02,
    };
    let [_, destination] = ip.addresses();
    let payload = ip.payload();
    let is_discovery = payload.protocol == protocol::ICMPV6
        && ip.ttl() == u8::MAX
        && payload.bytes.first().is_some_and(|kind| NEIGHBOUR_DISCOVERY.contains(kind));
    is_of_link(destination) || is_discovery
}
