//! `twolane trace`: for each packet of a capture, its fields, the rules that it hit and its queue.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use pipelines::{Field, Fragment, Headers, IpHeader, Output, Packet, Trace, Transport};
use serde_json::{Value, json};

use super::virtual_switch::VirtualSwitch;
use crate::capture::Merged;
use crate::config::Config;
use crate::config::values::{name_of, show_mac};
use crate::render::config::tables::{action, inline};
use crate::util::error::Error;
use crate::util::text;
use crate::util::text::printable;

pub(crate) fn trace(path: &Path, ins: &[String], as_json: bool) -> Result<(), Error> {
    let config = Config::load(path)?;
    let mut inputs = Merged::open(&config.ports_and_files("--in", ins)?)?;
    let (mut switch, ports) = (VirtualSwitch::new(&config)?, config.port_names());
    let mut stdout = BufWriter::new(io::stdout().lock());
    while let Some(arrival) = switch.next_arrival(&mut inputs)? {
        let (headers, length) = (Headers::parse(&arrival.frame), arrival.frame.wire_len());
        let trace = switch.plane.trace(arrival.port, switch.now, arrival.frame);
        let account = Account {
            number: arrival.number,
            seconds: switch.now.as_secs_f64(),
            port: ports[arrival.port],
            length,
            headers,
            trace,
        };
        let text = if as_json {
            format!("{}\n", account.to_json(&config, &ports))
        } else {
            account.to_text(&config, &ports)
        };
        if let Err(error) = stdout.write_all(text.as_bytes()) {
            return text::printed(Err(error));
        }
    }
    text::printed(stdout.flush())
}

struct Account<'a> {
    /// The packet's number in its file, as Wireshark counts.
    number: u64,
    seconds: f64,
    port: &'a str,
    length: u32,
    headers: Headers,
    trace: Trace,
}

fn subscriber<'a>(config: &'a Config, output: &Output) -> Option<&'a str> {
    Some(&config.subscriber_table()?.get(output.subscriber?)?.id)
}

fn fragment_name(fragment: Fragment) -> &'static str {
    if fragment == Fragment::First { "first" } else { "later" }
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
    transport_fields(transport).into_iter().for_each(|(key, number)| object[key] = number.into());
    object
}

fn ip_text(ip: &IpHeader) -> String {
    let (dscp, protocol) =
        (name_of(Field::Dscp, ip.dscp.into()), name_of(Field::Protocol, ip.protocol.into()));
    let mut text =
        format!("{} > {}, dscp {dscp}, ecn {}, protocol {protocol}", ip.src, ip.dst, ip.ecn.name());
    text.extend(ip.fragment.map(|fragment| format!(", {} fragment", fragment_name(fragment))));
    text.extend(
        transport_fields(ip.transport).iter().map(|(key, number)| format!(", {key} {number}")),
    );
    text
}

impl Account<'_> {
    /// Each table that saw the packet: its name, the rule's unless none matched, and the action.
    fn hits<'a>(
        &'a self,
        config: &'a Config,
        ports: &'a [&str],
    ) -> impl Iterator<Item = (&'a str, Option<&'a str>, Value)> {
        config.plane.tables.iter().zip(&self.trace.rules).map(|(table, &index)| {
            let rule = table.rules.get(index);
            let taken = rule.map_or(&table.default, |rule| &rule.action);
            (table.name.as_str(), rule.map(|rule| rule.name.as_str()), action(taken, ports))
        })
    }

    fn to_text(&self, config: &Config, ports: &[&str]) -> String {
        let Self { number, seconds, port, length, headers, trace } = self;
        let mut lines = Vec::new();
        if let (Some([dst, src]), Some(ethertype)) = (headers.macs, headers.ethertype) {
            let ethertype = name_of(Field::EtherType, ethertype.into());
            lines.push((
                "ethernet",
                format!("{} > {}, ethertype {ethertype}", show_mac(&src), show_mac(&dst)),
            ));
        }
        lines.extend(headers.tags.iter().map(|tag| {
            ("vlan", format!("{}, priority {}, tpid {:#06x}", tag.id, tag.priority, tag.tpid))
        }));
        lines.extend(headers.ip.iter().map(|ip| ("ip", ip_text(ip))));
        if let Some(flow) = headers.flow.filter(|_| !headers.tunnels.is_empty()) {
            let tunnels: Vec<&str> = headers.tunnels.iter().map(|tunnel| tunnel.name()).collect();
            lines.push(("flow", format!("{flow}, inside {}", tunnels.join(" and "))));
        }
        for (table, rule, action) in self.hits(config, ports) {
            let hit = rule.map_or("no rule, default".to_owned(), |rule| format!("rule {rule}"));
            lines.push(("table", format!("{table}: {hit} {}", inline(&action))));
        }
        for output in &trace.outputs {
            let fate = match output.queue {
                Ok(class) => format!("queue {}", class.name().to_uppercase()),
                Err(reason) => format!("dropped as {}", reason.name()),
            };
            let whose = subscriber(config, output)
                .map(|id| format!(", subscriber {id}"))
                .unwrap_or_default();
            lines.push((
                "out",
                format!("{}{whose}, {fate} ({})", ports[output.port], output.path.name()),
            ));
        }
        lines.extend(trace.dropped.map(|reason| ("dropped", reason.name().to_owned())));

        let mut text =
            format!("packet {number} on {} at {seconds:.6} s, {length} bytes\n", printable(port));
        text.extend(lines.iter().map(|(label, line)| format!("  {label:<9}{}\n", printable(line))));
        text + "\n"
    }

    fn to_json(&self, config: &Config, ports: &[&str]) -> Value {
        let Self { headers, trace, .. } = self;
        let tags = headers
            .tags
            .iter()
            .map(|tag| json!({ "id": tag.id, "priority": tag.priority, "tpid": tag.tpid }));
        let ip = headers.ip.map(|ip| {
            let fields = json!({
                "src": ip.src, "dst": ip.dst, "dscp": ip.dscp, "ecn": ip.ecn.name(), "protocol": ip.protocol,
                "fragment": ip.fragment.map(fragment_name),
            });
            with_transport(fields, ip.transport)
        });
        let flow = headers.flow.map(|flow| {
            with_transport(
                json!({ "src": flow.src, "dst": flow.dst, "protocol": flow.protocol }),
                flow.transport,
            )
        });
        let hits = self
            .hits(config, ports)
            .map(|(table, rule, action)| json!({ "table": table, "rule": rule, "action": action }));
        let outputs = trace.outputs.iter().map(|output| {
            json!({
                "port": ports[output.port], "path": output.path.name(), "subscriber": subscriber(config, output),
                "queue": output.queue.ok().map(|class| class.name()),
                "dropped": output.queue.err().map(|reason| reason.name()),
            })
        });
        json!({
            "packet": self.number, "port": self.port, "time_s": self.seconds, "length": self.length,
            "src_mac": headers.macs.map(|[_, src]| show_mac(&src)),
            "dst_mac": headers.macs.map(|[dst, _]| show_mac(&dst)),
            "vlans": Value::from_iter(tags), "ethertype": headers.ethertype, "ip": ip,
            "tunnels": Value::from_iter(headers.tunnels.iter().map(|tunnel| tunnel.name())), "flow": flow,
            "tables": Value::from_iter(hits), "outputs": Value::from_iter(outputs),
            "dropped": trace.dropped.map(|reason| reason.name()),
        })
    }
}
