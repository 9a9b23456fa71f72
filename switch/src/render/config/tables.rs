//! Tables as `check` prints them, and actions as `trace` does: in the config's own terms.

use pipelines::{Action, Field, Rule, Table};
use serde_json::{Map, Value, json};

use crate::config::values;
use crate::util::toml::{inline, quoted};

/// It has a key only for what the action does.
pub(crate) fn action(action: &Action, ports: &[&str]) -> Value {
    let mut keys = json!({});
    if let Some(class) = action.queue {
        keys["queue"] = class.name().into();
    }
    if let Some(port) = action.forward {
        keys["forward"] = ports[port].into();
    }
    if !action.mirror.is_empty() {
        keys["mirror"] = action.mirror.iter().map(|&port| ports[port]).collect();
    }
    if action.drop {
        keys["drop"] = true.into();
    }
    if action.pop_vlan {
        keys["pop_vlan"] = true.into();
    }
    if let Some(tag) = action.push_vlan {
        let tpid = format!("{:#06x}", tag.tpid);
        keys["push_vlan"] = json!({ "id": tag.id, "priority": tag.priority, "tpid": tpid });
    }
    if let Some(dscp) = action.set_dscp {
        keys["set_dscp"] = values::name_of(Field::Dscp, dscp.into()).into();
    }
    if let Some(delay) = action.delay {
        keys["delay"] = delay.to_string().into();
    }
    if let Some(class) = &action.class {
        keys["class"] = class.as_str().into();
    }
    if let Some(meter) = &action.meter {
        keys["meter"] = meter.as_str().into();
    }
    keys
}

pub(crate) fn conditions(rule: &Rule, ports: &[&str]) -> Value {
    let mut fields = Map::new();
    for (field, accepted) in &rule.conditions {
        let words = accepted.iter().map(|&value| values::show(*field, value, ports));
        fields.insert(field.name().into(), words.collect());
    }
    fields.into()
}

pub(super) fn to_text(table: &Table, ports: &[&str]) -> String {
    let mut text = format!("\n[[table]]\nname = {}\n", quoted(&table.name));
    text += &format!("default = {}\n", inline(&action(&table.default, ports)));
    for rule in &table.rules {
        text += &format!("\n[[table.rule]]\nname = {}\n", quoted(&rule.name));
        text += &format!("match = {}\n", inline(&conditions(rule, ports)));
        text += &format!("action = {}\n", inline(&action(&rule.action, ports)));
    }
    text
}

pub(super) fn to_json(table: &Table, ports: &[&str]) -> Value {
    let rule = |rule: &Rule| {
        let action = action(&rule.action, ports);
        json!({ "name": rule.name, "match": conditions(rule, ports), "action": action })
    };
    let rules: Vec<Value> = table.rules.iter().map(rule).collect();
    json!({ "name": table.name, "default": action(&table.default, ports), "rules": rules })
}
