//! Reads `[[table]]` and its rules.

use std::collections::HashSet;

use pipelines::{
    Action, Class, ClassConfig, ConfigError, Field, PlaneConfig, Rule, Table, VlanTag,
};

use super::Config;
use super::document::{Value, read_json};
use super::port::unique_name;
use super::values;
use crate::util::error::Error;
use crate::util::text::suggest;

const ACTIONS: &[&str] = &[
    "queue",
    "forward",
    "mirror",
    "drop",
    "pop_vlan",
    "push_vlan",
    "set_dscp",
    "delay",
    "class",
    "meter",
];

/// What a table is read with.
pub(super) struct Reader<'a> {
    ports: &'a [&'a str],
    /// The names that an action may use.
    classes: Vec<String>,
    meters: Vec<String>,
    pub(super) warnings: &'a mut Vec<String>,
}

impl Config {
    /// Reads a rule from the `keys` of a request, which are those of a `[[table.rule]]`.
    pub(crate) fn read_rule(
        &self,
        keys: &serde_json::Map<String, serde_json::Value>,
        warnings: &mut Vec<String>,
    ) -> Result<Rule, Error> {
        let ports = self.port_names();
        let mut reader = Reader::new(&ports, &self.plane, warnings);
        let rule = read_json(keys, |value| reader.rule(value, 0, &field_names(), &HashSet::new()))?;
        match &rule.action.class {
            Some(class) if self.classes_without_rates.contains(class) => {
                Err(Error::Input(format!(
                    "action.class: the port has the rate for {class:?} only once a rule of the config \
                 names one of its script's classes; add such a rule, and reload"
                )))
            }
            _ => Ok(rule),
        }
    }
}

fn field_names() -> Vec<&'static str> {
    Field::ALL.iter().map(|field| field.name()).collect()
}

/// One of the `known` names of a `kind` of thing, which a config adds under this `header`.
fn known_name(
    value: &Value<'_>,
    known: &[String],
    kind: &str,
    header: &str,
) -> Result<String, Error> {
    let name = value.text()?;
    if known.iter().any(|known| known == name) {
        return Ok(name.to_owned());
    }
    let remedy = match known {
        [] => format!("add a {header}"),
        _ => format!("add a {header}, or {}", suggest(name, known.iter().map(String::as_str))),
    };
    Err(value.error(format!("there is no {kind} {name:?}; {remedy}")))
}

impl<'a> Reader<'a> {
    /// For actions that name the classes and the meters of `plane`.
    pub(super) fn new(
        ports: &'a [&'a str],
        plane: &PlaneConfig,
        warnings: &'a mut Vec<String>,
    ) -> Self {
        let of_ports = plane.ports.iter().flat_map(|port| &port.classes);
        let mut classes: Vec<String> = of_ports.map(|class| class.name.clone()).collect();
        classes.push(ClassConfig::DEFAULT.to_owned());
        classes.sort_unstable();
        classes.dedup();
        let meters = plane.meters.iter().map(|meter| meter.name.clone()).collect();
        Self { ports, classes, meters, warnings }
    }

    pub(super) fn table(&mut self, value: &Value<'_>, earlier: &[Table]) -> Result<Table, Error> {
        let source = value.table(&["name", "default", "rule"])?;
        let mut table = Table::default();
        let is_taken = |name: &str| earlier.iter().any(|table| table.name == name);
        table.name = unique_name(source.require("name", "\"classify\"")?, is_taken)?.to_owned();
        source.set(&mut table.default, "default", |value| self.action(value))?;

        let rules = source.list("rule");
        let mut names = HashSet::new();
        let fields = field_names();
        for (index, value) in rules.iter().enumerate() {
            let rule = self.rule(value, index, &fields, &names)?;
            names.insert(rule.name.clone());
            table.rules.push(rule);
        }

        let locate = |finding: &ConfigError| match finding.rule.and_then(|index| rules.get(index)) {
            Some(rule) => rule.place().say(&finding.message),
            None => source
                .place(if finding.key == "rule" { "name" } else { "default" })
                .say(&finding.message),
        };
        let dead = table.check(self.ports.len()).map_err(|error| Error::Input(locate(&error)))?;
        self.warnings.extend(dead.iter().map(locate));
        Ok(table)
    }

    fn rule(
        &mut self,
        value: &Value<'_>,
        index: usize,
        fields: &[&'static str],
        names: &HashSet<String>,
    ) -> Result<Rule, Error> {
        let source = value.table(&["name", "match", "action"])?;
        let mut rule = Rule::default();
        rule.name =
            match source.read("name", |value| unique_name(value, |name| names.contains(name)))? {
                Some(name) => name.to_owned(),
                None => format!("#{}", index + 1),
            };
        if names.contains(&rule.name) {
            return Err(value.error(format!(
                "its name would be {:?}, which is taken; give it a `name`",
                rule.name
            )));
        }
        if let Some(conditions) = source.read("match", |value| value.table(fields))? {
            for &field in Field::ALL {
                let Some(list) = conditions.get(field.name()).map(Value::list) else { continue };
                let accepted =
                    list.iter().map(|value| self.value(field, value)).collect::<Result<_, _>>()?;
                rule.conditions.push((field, accepted));
            }
        }
        rule.action = self.action(source.require("action", "{ queue = \"l\" }")?)?;
        Ok(rule)
    }

    fn value(&mut self, field: Field, source: &Value<'_>) -> Result<pipelines::Value, Error> {
        let value = source.parse(|word| values::parse(field, word, self.ports))?;
        let Some(network) = values::network(value) else { return Ok(value) };
        let [written, read] = [value, network].map(|value| values::show(field, value, &[]));
        let warning = format!(
            "{written} matches all of {read}; write that, or leave out the length to match one host"
        );
        self.warnings.push(source.place().say(warning));
        Ok(network)
    }

    pub(super) fn action(&self, value: &Value<'_>) -> Result<Action, Error> {
        let mut action = Action::default();
        if let Ok(word) = value.word() {
            action.drop = word.eq_ignore_ascii_case("drop");
            if !action.drop && !word.eq_ignore_ascii_case("pass") {
                return Err(value.error(format!(
                    "{word:?} is no action; write \"drop\", \"pass\", or a table like {{ queue = \"l\" }}"
                )));
            }
            return Ok(action);
        }
        if let Some(key) = value.key_with("ecn") {
            return Err(key.error(
                "no action can alter ECN (RFC 9331 §5.4.1); steer packets with `queue` instead",
            ));
        }
        let source = value.table(ACTIONS)?;
        let port = |value: &Value<'_>| value.parse(|word| values::port(word, self.ports));
        source.set(&mut action.queue, "queue", |value| value.choice(&Class::ALL, Class::name))?;
        source.set(&mut action.forward, "forward", port)?;
        action.mirror = source.list("mirror").iter().map(port).collect::<Result<_, _>>()?;
        source.set(&mut action.drop, "drop", Value::boolean)?;
        source.set(&mut action.pop_vlan, "pop_vlan", Value::boolean)?;
        source.set(&mut action.push_vlan, "push_vlan", tag)?;
        source.set(&mut action.set_dscp, "set_dscp", |value| {
            value.parse(|word| Ok(values::number(Field::Dscp, word)? as u8))
        })?;
        source.set(&mut action.delay, "delay", Value::time)?;
        source.set(&mut action.class, "class", |value| {
            known_name(value, &self.classes, "class", "[[port.class]]")
        })?;
        source.set(&mut action.meter, "meter", |value| {
            known_name(value, &self.meters, "meter", "[[meter]]")
        })?;
        Ok(action)
    }
}

/// A VLAN ID, or `{ id, priority, tpid }`.
fn tag(value: &Value<'_>) -> Result<VlanTag, Error> {
    let with_id = |id: &Value<'_>| id.integer(0..=4094).map(|id| VlanTag::new(id as u16));
    if value.word().is_ok() {
        return with_id(value);
    }
    let source = value.table(&["id", "priority", "tpid"])?;
    let mut tag = with_id(source.require("id", "100")?)?;
    source.set(&mut tag.priority, "priority", |value| Ok(value.integer(0..=7)? as u8))?;
    source.set(&mut tag.tpid, "tpid", |value| {
        value.parse(|word| Ok(values::number(Field::EtherType, word)? as u16))
    })?;
    Ok(tag)
}
