//! What `twolane trace` prints for one packet: its fields, the rules that it hit, and its queue.

use pipelines::{
    Action, Class, Colour, DropReason, Field, Fragment, Headers, IpHeader, Output, Trace, Transport,
};
use serde_json::{Value, json};

use super::config::tables;
use super::figures::queue_name;
use crate::config::Config;
use crate::config::values::{name_of, show_mac};
use crate::util::text::printable;
use crate::util::toml::inline;

pub(crate) struct TracedPacket<'a> {
    pub(crate) config: &'a Config,
    /// The packet's number in its file, as Wireshark counts.
    pub(crate) number: u64,
    /// If that was split, which of its packets this is, from 1.
    pub(crate) segment: Option<u32>,
    pub(crate) seconds: f64,
    /// The port that received it.
    pub(crate) port: usize,
    pub(crate) length: u32,
    pub(crate) headers: Headers,
    pub(crate) trace: Trace,
}

/// What one table did with the packet.
struct Hit<'a> {
    table: &'a str,
    /// `None` if no rule matched.
    rule: Option<&'a str>,
    action: &'a Action,
    /// What the action's meter made of the packet.
    colour: Option<Colour>,
}

impl TracedPacket<'_> {
    fn port_name(&self, port: usize) -> &str {
        &self.config.ports[port].name
    }

    fn subscriber(&self, output: &Output) -> Option<&str> {
        Some(&self.config.subscriber_table()?.get(output.subscriber?)?.id)
    }

    fn hits(&self) -> impl Iterator<Item = Hit<'_>> {
        let outcomes = self.trace.rules.iter().zip(&self.trace.colours);
        self.config.plane.tables.iter().zip(outcomes).map(|(table, (&index, &colour))| {
            let rule = table.rules.get(index);
            let action = rule.map_or(&table.default, |rule| &rule.action);
            Hit { table: &table.name, rule: rule.map(|rule| rule.name.as_str()), action, colour }
        })
    }

    /// `None` for the default.
    fn class(&self, output: &Output) -> Option<&str> {
        Some(&self.config.plane.ports[output.port].classes.get(output.class?)?.name)
    }

    pub(crate) fn to_text(&self) -> String {
        let Self { number, seconds, length, headers, trace, .. } = self;
        let port = printable(self.port_name(self.port));
        let segment =
            self.segment.map(|segment| format!(", segment {segment},")).unwrap_or_default();
        let mut text =
            format!("packet {number}{segment} on {port} at {seconds:.6} s, {length} bytes\n");
        let mut line =
            |label: &str, line: String| text += &format!("  {label:<9}{}\n", printable(&line));

        if let (Some([dst, src]), Some(ethertype)) = (headers.macs, headers.ethertype) {
            let ethertype = name_of(Field::EtherType, ethertype.into());
            line(
                "ethernet",
                format!("{} > {}, ethertype {ethertype}", show_mac(&src), show_mac(&dst)),
            );
        }
        for tag in &headers.tags {
            line("vlan", format!("{}, priority {}, tpid {:#06x}", tag.id, tag.priority, tag.tpid));
        }
        if let Some(ip) = &headers.ip {
            line("ip", ip_text(ip));
        }
        if let Some(flow) = headers.flow
            && !headers.tunnels.is_empty()
        {
            let tunnels: Vec<&str> = headers.tunnels.iter().map(|tunnel| tunnel.name()).collect();
            line("flow", format!("{flow}, inside {}", tunnels.join(" and ")));
        }
        for hit in self.hits() {
            let rule =
                hit.rule.map_or("no rule, default".to_owned(), |rule| format!("rule {rule}"));
            let action = inline(&tables::action(hit.action, &self.config.port_names()));
            let colour =
                hit.colour.map(|colour| format!(", {}", colour.name())).unwrap_or_default();
            line("table", format!("{}: {rule} {action}{colour}", hit.table));
        }
        for output in &trace.outputs {
            let port = self.port_name(output.port);
            let whose = match (self.subscriber(output), self.class(output)) {
                (Some(id), _) => format!(", subscriber {id}"),
                (_, Some(name)) => format!(", class {name}"),
                _ => String::new(),
            };
            let outcome = match output.queue {
                Ok(class) => format!("queue {}", queue_name(class)),
                Err(reason) => format!("dropped as {}", reason.name()),
            };
            line("out", format!("{port}{whose}, {outcome} ({})", output.path.name()));
        }
        if let Some(reason) = trace.dropped {
            line("dropped", reason.name().to_owned());
        }
        text + "\n"
    }

    pub(crate) fn to_json(&self) -> Value {
        let Self { headers, trace, .. } = self;
        let tags = headers
            .tags
            .iter()
            .map(|tag| json!({ "id": tag.id, "priority": tag.priority, "tpid": tag.tpid }));
        let ip = headers.ip.map(|ip| {
            let fields = json!({
                "src": ip.src,
                "dst": ip.dst,
                "dscp": ip.dscp,
                "ecn": ip.ecn.name(),
                "ttl": ip.ttl,
                "protocol": ip.protocol,
                "fragment": ip.fragment.map(fragment_name),
            });
            with_transport(fields, ip.transport)
        });
        let flow = headers.flow.map(|flow| {
            let fields = json!({ "src": flow.src, "dst": flow.dst, "protocol": flow.protocol });
            with_transport(fields, flow.transport)
        });
        let hits = self.hits().map(|hit| {
            let action = tables::action(hit.action, &self.config.port_names());
            let colour = hit.colour.map(Colour::name);
            json!({ "table": hit.table, "rule": hit.rule, "action": action, "colour": colour })
        });
        let outputs = trace.outputs.iter().map(|output| {
            json!({
                "port": self.port_name(output.port),
                "path": output.path.name(),
                "subscriber": self.subscriber(output),
                "class": self.class(output),
                "queue": output.queue.ok().map(Class::name),
                "dropped": output.queue.err().map(DropReason::name),
            })
        });
        let mut object = json!({
            "packet": self.number,
            "port": self.port_name(self.port),
            "time_s": self.seconds,
            "length": self.length,
            "src_mac": headers.macs.map(|[_, src]| show_mac(&src)),
            "dst_mac": headers.macs.map(|[dst, _]| show_mac(&dst)),
            "vlans": Value::from_iter(tags),
            "ethertype": headers.ethertype,
            "ip": ip,
            "tunnels": Value::from_iter(headers.tunnels.iter().map(|tunnel| tunnel.name())),
            "flow": flow,
            "tables": Value::from_iter(hits),
            "outputs": Value::from_iter(outputs),
            "dropped": trace.dropped.map(DropReason::name),
        });
        if let Some(segment) = self.segment {
            object["segment"] = segment.into();
        }
        object
    }
}

fn fragment_name(fragment: Fragment) -> &'static str {
    match fragment {
        Fragment::First => "first",
        Fragment::Later => "later",
    }
}

fn transport_fields(transport: Transport) -> Vec<(&'static str, u32)> {
    match transport {
        Transport::Ports(src, dst) => vec![("src_port", src.into()), ("dst_port", dst.into())],
        Transport::Spi(spi) => vec![("spi", spi)],
        Transport::Icmp(kind, code) => vec![("icmp_type", kind.into()), ("icmp_code", code.into())],
        _ => Vec::new(),
    }
}

fn with_transport(mut object: Value, transport: Transport) -> Value {
    for (key, number) in transport_fields(transport) {
        object[key] = number.into();
    }
    object
}

fn ip_text(ip: &IpHeader) -> String {
    let dscp = name_of(Field::Dscp, ip.dscp.into());
    let protocol = name_of(Field::Protocol, ip.protocol.into());
    let mut text =
        format!("{} > {}, dscp {dscp}, ecn {}, protocol {protocol}", ip.src, ip.dst, ip.ecn.name());
    if let Some(fragment) = ip.fragment {
        text += &format!(", {} fragment", fragment_name(fragment));
    }
    for (key, number) in transport_fields(ip.transport) {
        text += &format!(", {key} {number}");
    }
    text
}
