//! Frames as they are on the wire: parsing, ECN marking and offloads.
//!
//! The parser works in layers (`link`, `ip`, `flow`), so that a packet is read only as deep as the
//! config needs. Every read is bounds-checked. A header that is cut off or malformed ends the parse,
//! and what was found before it still holds.

mod checksum;
mod flow;
mod handshake;
mod headers;
mod ip;
mod layers;
pub(crate) mod layout;
mod link;
mod marking;
mod meta;
mod offload;
mod payloads;
mod segment;
mod tunnel;

pub use self::checksum::finish_checksum;
pub use self::flow::FlowKey;
pub(crate) use self::handshake::{EcnFeedback, Handshake};
pub use self::headers::{Headers, IpHeader};
pub(crate) use self::ip::{Family, Ip, PROTOCOLS_WITH_PORTS, has_ports};
pub use self::ip::{Fragment, Transport};
pub(crate) use self::layers::layers;
pub use self::link::VlanTag;
pub(crate) use self::link::{LinkLayer, mac_addresses, plain_ipv4};
pub(crate) use self::marking::{mark_ce, rewrite_traffic_class};
pub(crate) use self::meta::{Batch, DelayId, MAX_BATCH, Overhead, PacketMeta, QueueOverride};
pub use self::offload::Offload;
pub(crate) use self::segment::Segment;
pub use self::tunnel::Tunnel;
