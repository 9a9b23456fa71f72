//! The rates that `perf` has measured, and their ratios, as text and JSON.

use std::fmt;

use serde_json::{Value, json};

use super::cases::{Case, RING, TESTPMD, TWOLANE};
use crate::util::figures::median;
use crate::util::table::titles;

/// The packets a second that one case delivered in each round, and what it last said of its run.
pub(super) struct Series {
    pub(super) case: &'static Case,
    pub(super) rates: Vec<f64>,
    pub(super) note: String,
}

impl Series {
    fn rate(&self) -> f64 {
        median(self.rates.iter().copied())
    }

    fn ratio_to(&self, other: &Self) -> Ratio {
        let in_rounds = || self.rates.iter().zip(&other.rates).map(|(rate, other)| rate / other);
        Ratio {
            value: self.rate() / other.rate(),
            lowest: in_rounds().fold(f64::INFINITY, f64::min),
            highest: in_rounds().fold(0.0, f64::max),
        }
    }
}

/// The ratio of two median rates, and the range of the ratios within single rounds.
#[derive(Clone, Copy)]
struct Ratio {
    value: f64,
    lowest: f64,
    highest: f64,
}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2} ({:.2}-{:.2})", self.value, self.lowest, self.highest)
    }
}

pub(super) struct Rates {
    pub(super) series: Vec<Series>,
    /// Of the time-stamp counter.
    pub(super) hertz: f64,
}

impl Rates {
    /// `None` if no case of that `name` was run.
    fn ratio(&self, series: &Series, name: Option<&str>) -> Option<Ratio> {
        let other = self.series.iter().find(|other| Some(other.case.name) == name)?;
        Some(series.ratio_to(other))
    }

    pub(super) fn json(&self) -> Vec<Value> {
        let of_case = |series: &Series| {
            let case = series.case;
            let mut json = json!({
                "name": case.name,
                "has_standing_queue": case.has_standing_queue(),
                "mpps": series.rate() / 1e6,
                "mpps_by_round": Value::from_iter(series.rates.iter().map(|rate| rate / 1e6)),
                "cycles_per_packet": self.hertz / series.rate(),
                "note": series.note,
                "peer": case.peer,
            });
            let others = [
                (TESTPMD, Some(TESTPMD)),
                (TWOLANE, Some(TWOLANE)),
                (RING, Some(RING)),
                ("peer", case.peer),
            ];
            for (key, name) in others {
                let ratio = self.ratio(series, name);
                json[format!("ratio_to_{key}")] = json!(ratio.map(|ratio| ratio.value));
                json[format!("spread_to_{key}")] =
                    json!(ratio.map(|ratio| [ratio.lowest, ratio.highest]));
            }
            json
        };
        self.series.iter().map(of_case).collect()
    }

    pub(super) fn text(&self) -> String {
        let legend = "Rates are medians, of packets delivered. Each ratio is followed by its range over the rounds.\n";
        [
            legend,
            &self.table("with a queue standing", true),
            &self.table("with an empty queue", false),
        ]
        .concat()
    }

    /// The cases with or without a standing queue, and then their notes.
    fn table(&self, title: &str, has_standing_queue: bool) -> String {
        let belongs = |series: &&Series| series.case.has_standing_queue() == has_standing_queue;
        let Some(first) = self.series.iter().find(belongs) else { return String::new() };
        let [limit, plain] = first.case.references();
        let mut rows =
            vec![titles(&format!("{title},Mpps,cycles/packet,vs {limit},vs {plain},vs peer"))];
        let mut notes = String::new();
        for series in self.series.iter().filter(belongs) {
            let name = series.case.name;
            let rate = series.rate();
            let mut row = vec![
                name.into(),
                format!("{:.2}", rate / 1e6),
                format!("{:.0}", self.hertz / rate),
            ];
            for other in [Some(limit), Some(plain), series.case.peer] {
                let ratio = self.ratio(series, other.filter(|&other| other != name));
                row.push(ratio.map(|ratio| ratio.to_string()).unwrap_or_default());
            }
            rows.push(row);
            if let Some(peer) = series.case.peer {
                notes += &format!("{name}: its peer is \"{peer}\".\n");
            }
            if !series.note.is_empty() {
                notes += &format!("{name}: {}.\n", series.note);
            }
        }
        format!("\n{}\n{notes}", twolane::columns(&rows, 1))
    }
}

#[cfg(test)]
mod tests {
    use super::super::cases::CASES;
    use super::*;

    #[test]
    fn a_ratio_is_that_of_the_rates_beside_it_and_its_spread_that_of_the_rounds() {
        let series = |index: usize, rates: [f64; 3]| Series {
            case: &CASES[index],
            rates: rates.map(|mpps| mpps * 1e6).into(),
            note: String::new(),
        };
        // The median of the rounds' own ratios would be 0.9.
        let series = vec![series(0, [10.0, 20.0, 30.0]), series(1, [9.0, 10.0, 30.0])];
        let rates = Rates { series, hertz: 1e9 };
        assert!(rates.text().contains("0.50 (0.50-1.00)"), "{}", rates.text());
        assert_eq!(rates.json()[1]["ratio_to_testpmd"], 0.5);
    }

    #[test]
    fn every_case_has_a_name_of_its_own_and_a_peer_that_exists() {
        let named = |name: &str| CASES.iter().filter(|case| case.name == name).count();
        for case in CASES {
            let mut names = case.references().into_iter().chain(case.peer).chain([case.name]);
            assert!(names.all(|name| named(name) == 1), "{}", case.name);
        }
    }
}
