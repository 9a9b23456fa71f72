//! A second, dumb bottleneck behind the switch, and the `autorate` that may follow it.

use clap::{Args, ValueEnum};
use pipelines::{Nanos, Rate};
use twolane::Error;
use twolane::config::autorate::Settings;
use twolane::config::document::Table;

use super::{Scenario, values};

const DEFAULT_BUFFER: Nanos = Nanos::from_millis(250);

#[derive(Debug, Default, Clone, Args)]
pub struct BeyondFlags {
    /// A FIFO link of this rate lies behind the switch, as a radio does
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    pub beyond: Option<Rate>,
    /// The switch's rate follows the round trips, down to this floor
    #[arg(long, value_name = "MIN", value_parser = values::rate)]
    pub autorate: Option<Rate>,
    /// Whose rule moves it [default: twolane]
    #[arg(long, value_name = "RULE")]
    pub autorate_rule: Option<Rule>,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Rule {
    #[default]
    Twolane,
    /// A model of its published rule
    CakeAutorate,
}

impl Rule {
    fn name(self) -> &'static str {
        match self {
            Self::Twolane => "twolane",
            Self::CakeAutorate => "cake-autorate",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Beyond {
    pub rate: Rate,
    /// It holds so much time at that rate, however its rate changes.
    pub buffer: Nanos,
    /// With one, only the subscriber in this slot is behind it.
    pub slot: Option<usize>,
}

#[derive(Debug, Clone, Copy)]
pub struct Autorate {
    pub settings: Settings,
    pub rule: Rule,
}

impl BeyondFlags {
    /// Gives `scenario` what these flags say, and for the rest what its `file` does.
    pub(super) fn apply(
        &self,
        file: Option<&Table<'_>>,
        scenario: &mut Scenario,
    ) -> Result<(), Error> {
        let table = |key, keys| {
            file.and_then(|file| file.get(key)).map(|value| value.table(keys)).transpose()
        };
        if let Some(table) = table("beyond", &["rate", "buffer", "subscriber"])? {
            scenario.beyond = Some(read_beyond(&table, scenario)?);
        }
        if let Some(rate) = self.beyond {
            let plain = Beyond { rate, buffer: DEFAULT_BUFFER, slot: None };
            scenario.beyond = Some(Beyond { rate, ..scenario.beyond.unwrap_or(plain) });
        }

        let mut rule = Rule::default();
        let mut settings = None;
        if let Some(table) = table("autorate", &["min", "rise", "rule"])? {
            table.require("min", "\"20mbit\"")?;
            settings = Settings::read(&table, "min")?;
            table
                .set(&mut rule, "rule", |value| value.choice(Rule::value_variants(), Rule::name))?;
        }
        if let Some(min) = self.autorate {
            settings = Some(Settings { min, ..settings.unwrap_or(Settings::new(min)) });
        }
        let rule = self.autorate_rule.unwrap_or(rule);
        scenario.autorate = settings.map(|settings| Autorate { settings, rule });

        let refuse = |message: &str| Err(Error::Input(message.into()));
        match scenario.autorate {
            None if self.autorate_rule.is_some() => {
                refuse("--autorate-rule: nothing moves; add --autorate")
            }
            Some(_) if scenario.port.rate.is_none() || scenario.port_rate.is_some() => refuse(
                "autorate: it moves a port's own rate; give the port one, and no --port-rate",
            ),
            Some(Autorate { settings, .. }) if settings.min >= scenario.rate => {
                refuse("autorate: its floor is not below the rate; lower it")
            }
            _ => Ok(()),
        }
    }
}

fn read_beyond(table: &Table<'_>, scenario: &Scenario) -> Result<Beyond, Error> {
    let slot_of = |id: &str| {
        let slot = scenario.subscribers.as_ref().and_then(|all| all.roster.find(id));
        slot.ok_or_else(|| format!("there is no subscriber {id:?}; name one of the list"))
    };
    Ok(Beyond {
        rate: table.require("rate", "\"100mbit\"")?.parse(values::rate)?,
        buffer: table.read("buffer", |value| value.parse(values::rtt))?.unwrap_or(DEFAULT_BUFFER),
        slot: table.read("subscriber", |value| value.parse(slot_of))?,
    })
}
