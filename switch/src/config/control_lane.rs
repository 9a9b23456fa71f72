//! `control_lane`: a class, meters and a last table, which keep routing and link protocols out of any flood.

use pipelines::{
    Aqm, Class, ClassConfig, ClassRates, Meter, MeterKey, MeterUnit, Nanos, PlaneConfig, Rate,
};

use super::document::{SourceLocation, Value, read_bytes};
use super::tables::Reader;
use super::units;
use crate::util::error::Error;

/// The name of its table, and the start of those of its meters.
const NAME: &str = "control_lane";
const CLASS: &str = "control";

/// By default each meter has one part in so many of the slowest port, within these bounds.
const PARTS_OF_PORT: u64 = 50;
const LOWEST_BITS: u64 = 256_000;
const HIGHEST_BITS: u64 = 100_000_000;
/// If no port has a rate, the slowest is taken to have this one.
const ASSUMED_BITS: u64 = 1_000_000_000;
/// A meter's burst is what its rate sends in this time, but at least TCP's first window.
const BURST_TIME: Nanos = Nanos::from_millis(5);
const LEAST_BURST: u64 = 16_000;
const QUEUE_PACKETS: u32 = 2048;

/// The lane leaves the rest of a port to other traffic, however slow that port becomes.
const PERCENT_OF_PORT: u32 = 75;

/// What shows that a packet has crossed no router, so that no flood from afar shares its meter: a TTL of
/// 255 (RFC 5082), or a destination that no router forwards to.
const OF_NEIGHBOUR: [&str; 2] =
    ["ttl = 255", "dst_ip = ['224.0.0.0/24', 'ff02::/16', 'fe80::/10']"];

/// What the rules of each protocol match. It has one meter for neighbours, and one for all others.
const ROUTED: &[(&str, &[&str])] = &[
    ("bgp", &["protocol = 'tcp', dst_port = 179", "protocol = 'tcp', src_port = 179"]),
    ("bfd", &["protocol = 'udp', dst_port = [3784, 3785, 4784, 6784]"]),
    ("ospf", &["protocol = 'ospf'"]),
    ("ldp", &["protocol = ['tcp', 'udp'], dst_port = 646", "protocol = 'tcp', src_port = 646"]),
];
/// A NAT may give one of BFD's ports to any client. So from afar, only the source ports of RFC 5881 §4
/// count, and not that of WireGuard's servers among them.
const OF_BFD_FROM_AFAR: &str = "src_port = ['49152-51819', '51821-65535']";

/// The protocols that no router forwards have one meter each.
const ON_LINK: &[(&str, &[&str])] = &[
    (
        "is-is",
        &["ethertype = ['0-1500', 0x8870], dst_mac = ['01:80:c2:00:00:14', '01:80:c2:00:00:15', \
           '09:00:2b:00:00:04', '09:00:2b:00:00:05']"],
    ),
    ("lacp", &["ethertype = 0x8809"]),
    ("lldp", &["ethertype = 0x88cc"]),
    ("arp", &["ethertype = 'arp'"]),
    ("nd", &["protocol = 'icmpv6', icmp_type = '133-137', ttl = 255"]),
    ("pppoe-discovery", &["ethertype = 'pppoe-discovery'"]),
    ("ppp-lcp", &["ppp_protocol = 'lcp'"]),
];

/// One of the lane's meters.
struct LaneMeter {
    name: String,
    /// A flood from afar that copies a neighbour's addresses and ports thus has another flow queue.
    queue: Class,
    /// The conditions of each of its rules.
    matches: Vec<String>,
}

/// In the order of their rules.
fn meters() -> Vec<LaneMeter> {
    let mut meters = Vec::new();
    for &(protocol, matches) in ROUTED {
        let with = |more: &'static str| matches.iter().map(move |own| format!("{own}, {more}"));
        let near = OF_NEIGHBOUR.into_iter().flat_map(with).collect();
        meters.push(LaneMeter {
            name: format!("{protocol}-neighbour"),
            queue: Class::L,
            matches: near,
        });
        let far = match protocol {
            "bfd" => with(OF_BFD_FROM_AFAR).collect(),
            _ => matches.iter().map(ToString::to_string).collect(),
        };
        meters.push(LaneMeter { name: protocol.to_owned(), queue: Class::C, matches: far });
    }
    for &(protocol, matches) in ON_LINK {
        let matches = matches.iter().map(ToString::to_string).collect();
        meters.push(LaneMeter { name: protocol.to_owned(), queue: Class::C, matches });
    }
    meters
}

/// What the key has added to a config. Its meters and its table come after the config's own.
#[derive(Debug, Clone)]
pub(crate) struct ControlLane {
    /// That of each meter, if the key gives one.
    pub(crate) set_rate: Option<Rate>,
    /// By port, whether its last class is the lane's. A port may have its own of that name instead.
    pub(crate) adds_class: Vec<bool>,
    rate: Rate,
    place: SourceLocation,
}

impl ControlLane {
    /// The number of its meters.
    pub(crate) const METERS: usize = 2 * ROUTED.len() + ON_LINK.len();

    /// Reads the key, and gives each port of `plane` the class, so that the config's own rules can name it.
    pub(super) fn read(value: &Value<'_>, plane: &mut PlaneConfig) -> Result<Option<Self>, Error> {
        let set_rate = match value.boolean() {
            Ok(false) => return Ok(None),
            Ok(true) => None,
            Err(_) => Some(value.parse(|word| {
                units::rate(word).map_err(|error| format!("{error}; or write true or false"))
            })?),
        };
        let slowest = plane.ports.iter().filter_map(|port| port.nominal_rate()).min();
        let part = slowest.map_or(ASSUMED_BITS, Rate::bits_per_second) / PARTS_OF_PORT;
        let by_ports = Rate::from_bits_per_second(part.clamp(LOWEST_BITS, HIGHEST_BITS));
        let Some(rate) = set_rate.or(by_ports) else { return Ok(None) };

        let mut adds_class = Vec::new();
        for port in &mut plane.ports {
            let has_its_own = port.classes.iter().any(|class| class.name == CLASS);
            if !has_its_own {
                port.classes.push(class(rate));
            }
            adds_class.push(!has_its_own);
        }
        Ok(Some(Self { set_rate, adds_class, rate, place: value.place() }))
    }

    /// Adds the meters and the table. They come last, so that the lane wins over any other choice of class,
    /// and a packet that a rule drops uses none of it.
    pub(super) fn add_rules(&self, ports: &[&str], plane: &mut PlaneConfig) -> Result<(), Error> {
        let tables = plane.tables.iter().map(|table| &table.name);
        let mut names = tables.chain(plane.meters.iter().map(|meter| &meter.name));
        if let Some(name) =
            names.find(|name| *name == NAME || name.starts_with(&format!("{NAME}.")))
        {
            return Err(self.place.error(format!("it needs the name {name:?}; rename yours")));
        }
        if plane.tables.len() == PlaneConfig::MAX_TABLES {
            let most = PlaneConfig::MAX_TABLES;
            return Err(self
                .place
                .error(format!("it needs one of the {most} tables; merge two of yours")));
        }
        let burst = self.rate.bytes_in(BURST_TIME).max(LEAST_BURST);
        let mut text = format!("name = '{NAME}'\n");
        for LaneMeter { name: own_name, queue, matches } in meters() {
            let name = format!("{NAME}.{own_name}");
            let action = format!("class = '{CLASS}', queue = '{}', meter = '{name}'", queue.name());
            for (conditions, number) in matches.iter().zip(1..) {
                text += &format!("[[rule]]\nname = '{own_name}-{number}'\n");
                text += &format!("match = {{ {conditions} }}\naction = {{ {action} }}\n");
            }
            let mut meter = Meter::new(name, MeterUnit::Bits, self.rate.bits_per_second(), burst);
            meter.per = Some(MeterKey::InPort);
            plane.meters.push(meter);
        }
        let mut warnings = Vec::new();
        let mut reader = Reader::new(ports, plane, &mut warnings);
        let mut table = read_bytes(NAME, text.as_bytes(), |value| reader.table(value, &[]))?;
        table.is_seldom_hit = true;
        plane.tables.push(table);
        Ok(())
    }
}

/// Its minimum covers all its meters, and so it goes ahead of other minimums. Flow queues keep one session
/// from waiting behind another's burst.
fn class(meter_rate: Rate) -> ClassConfig {
    let mut class = ClassConfig::default();
    class.name = CLASS.to_owned();
    class.rates.priority = ClassRates::MAX_PRIORITY;
    class.rates.min_rate = Rate::from_bits_per_second(
        meter_rate.bits_per_second().saturating_mul(ControlLane::METERS as u64),
    );
    class.rates.percent = Some(PERCENT_OF_PORT);
    class.queue.aqm = Aqm::FqCodel;
    class.queue.limit_packets = Some(QUEUE_PACKETS);
    class
}
