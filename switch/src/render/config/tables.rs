//! Tables as `check` prints them, and actions as `trace` does: in the config's own terms.

use pipelines::{Action, Field, Rule, Table};
use serde_json::{Map, Value, json};

use crate::config::values;

pub(crate) fn action(action: &Action, ports: &[&str]) -> Value {
    let name = |port: usize| json!(ports.get(port));
    let tag = |tag: pipelines::VlanTag| json!({ "id": tag.id, "priority": tag.priority, "tpid": format!("{:#06x}", tag.tpid) });
    let entries = [
        ("queue", action.queue.map(|class| class.name().into())),
        ("forward", action.forward.map(name)),
        (
            "mirror",
            (!action.mirror.is_empty()).then(|| action.mirror.iter().copied().map(name).collect()),
        ),
        ("drop", action.drop.then_some(true.into())),
        ("pop_vlan", action.pop_vlan.then_some(true.into())),
        ("push_vlan", action.push_vlan.map(tag)),
        ("set_dscp", action.set_dscp.map(|dscp| values::name_of(Field::Dscp, dscp.into()).into())),
    ];
    entries.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

fn rule(rule: &Rule, ports: &[&str]) -> Map<String, Value> {
    let conditions = rule.conditions.iter().map(|(field, accepted)| {
        (
            field.name(),
            Value::from_iter(accepted.iter().map(|&value| values::show(*field, value, ports))),
        )
    });
    let entries = [
        ("name", json!(rule.name)),
        ("match", conditions.collect()),
        ("action", action(&rule.action, ports)),
    ];
    entries.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

/// A value as TOML writes it on one line.
pub(crate) fn inline(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", "))
        }
        Value::Object(entries) if !entries.is_empty() => {
            let entries: Vec<String> =
                entries.iter().map(|(key, value)| format!("{key} = {}", inline(value))).collect();
            format!("{{ {} }}", entries.join(", "))
        }
        // JSON's strings and numbers are also TOML's, once every control character is escaped.
        plain => {
            let escape = |c: char| {
                if c.is_control() { format!("\\u{:04x}", u32::from(c)) } else { c.into() }
            };
            plain.to_string().chars().map(escape).collect()
        }
    }
}

pub(crate) fn to_text(table: &Table, ports: &[&str]) -> String {
    let (name, default) = (inline(&json!(table.name)), inline(&action(&table.default, ports)));
    let mut text = format!("\n[[table]]\nname = {name}\ndefault = {default}\n");
    for own in &table.rules {
        text += "\n[[table.rule]]\n";
        text.extend(
            rule(own, ports).iter().map(|(key, value)| format!("{key} = {}\n", inline(value))),
        );
    }
    text
}

pub(crate) fn to_json(table: &Table, ports: &[&str]) -> Value {
    let rules = Value::from_iter(table.rules.iter().map(|own| rule(own, ports)));
    json!({ "name": table.name, "default": action(&table.default, ports), "rules": rules })
}
