//! `blast --search`: the rates without loss and with little, and the latency below them.

use anyhow::{Result, bail, ensure};
use pipelines::Nanos;
use serde_json::{Value, json};

use super::search::{Goal, Search, TrialResult};
use super::trial::Trial;

/// The search ends once it knows each rate to this fraction.
const WIDTH: f64 = 0.01;
const PARTIAL_LOSS: f64 = 0.005;
/// Latency is measured at these parts of the rate without loss.
const LATENCY_LOADS: [f64; 3] = [0.1, 0.5, 0.9];
const RETRIES: usize = 2;

/// It runs a trial at a rate, or as fast as it can, for a time.
pub(super) type Measurer<'a> = &'a mut dyn FnMut(Option<f64>, Nanos) -> Result<Trial>;

/// What was found for one loss ratio.
struct Found {
    goal: Goal,
    lower: f64,
    upper: Option<f64>,
    /// The place of its trial.
    trial: usize,
    /// Whether our own sink lost all that was lost at the upper bound.
    is_sinks_limit: bool,
    /// Whether a side sent less than the lower bound, which is then no rate of the path.
    is_senders_limit: bool,
}

pub(super) struct Throughput {
    trials: Vec<Trial>,
    loss_free: Found,
    partial_loss: Found,
    /// One for each of `LATENCY_LOADS`.
    latency: Vec<Trial>,
}

/// Runs a trial again while only the sink has lost frames, which says nothing of the path.
fn fair_trial(measure: Measurer<'_>, rate: Option<f64>, time: Nanos) -> Result<Trial> {
    let mut trial = measure(rate, time)?;
    for _ in 0..RETRIES {
        if !trial.blames_sink() {
            break;
        }
        trial = measure(rate, time)?;
    }
    Ok(trial)
}

impl Throughput {
    /// It starts from `top`. A rate passes if half of its `trial_count` trials of `time` do.
    pub(super) fn find(
        measure: Measurer<'_>,
        top: Option<f64>,
        time: Nanos,
        trial_count: u64,
    ) -> Result<Self> {
        let goals = [0.0, PARTIAL_LOSS].map(|loss_ratio| Goal {
            final_trial: time,
            duration_sum: Nanos(time.0 * trial_count),
            loss_ratio,
            exceed_ratio: if trial_count > 1 { 0.5 } else { 0.0 },
            width: WIDTH,
        });

        let first = fair_trial(measure, top, Search::first_time(goals[0]))?;
        let offered = first.bits_per_second();
        ensure!(offered > 0.0, "the sending device takes no frames; check its link");
        let max_load = match top {
            Some(top) if offered >= (1.0 - WIDTH) * top => top,
            _ => offered,
        };
        let mut results =
            vec![TrialResult { load: max_load, time: first.time, loss_ratio: first.loss_ratio() }];
        let mut trials = vec![first];
        let mut search = Search::new(results[0]);
        search.run(&goals, |load, time| {
            let rate = if load == max_load { top } else { Some(load) };
            let trial = fair_trial(measure, rate, time)?;
            let loss_ratio = trial.loss_ratio();
            results.push(TrialResult { load, time, loss_ratio });
            trials.push(trial);
            Ok(loss_ratio)
        })?;

        let found = |goal: Goal| {
            let bounds = search.bounds(goal);
            let mut at_upper = results.iter().zip(&trials);
            let is_sinks_limit = at_upper
                .any(|(result, trial)| Some(result.load) == bounds.upper && trial.blames_sink());
            let trial = search.deciding_trial(goal)?;
            let lower = bounds.lower?;
            let is_senders_limit = trials[trial].least_bits_per_second() < (1.0 - WIDTH) * lower;
            Some(Found {
                goal,
                lower,
                upper: bounds.upper,
                trial,
                is_sinks_limit,
                is_senders_limit,
            })
        };
        let (loss_free, partial_loss) = match goals.map(found) {
            [Some(loss_free), Some(partial_loss)] => (loss_free, partial_loss),
            [None, Some(partial_loss)] => bail!(
                "every rate lost packets, and {:.1} Mbit/s is the highest that lost at most 0.5%; \
                 check the path for damage, or add a --warm-up",
                trials[partial_loss.trial].bits_per_second() / 1e6
            ),
            _ => bail!("every rate lost packets; check that the frames reach the receiving device"),
        };

        let rate = trials[loss_free.trial].bits_per_second();
        let latency = LATENCY_LOADS.map(|part| fair_trial(measure, Some(part * rate), time));
        let latency = latency.into_iter().collect::<Result<_>>()?;
        Ok(Self { trials, loss_free, partial_loss, latency })
    }

    pub(super) fn to_json(&self) -> Value {
        let goal = |found: &Found| {
            let trial = &self.trials[found.trial];
            json!({
                "loss_ratio": found.goal.loss_ratio,
                "exceed_ratio": found.goal.exceed_ratio,
                "lower_bound_bps": found.lower,
                "upper_bound_bps": found.upper,
                "throughput_bps": trial.bits_per_second() * (1.0 - trial.loss_ratio()),
                "limited_by_sink": found.is_sinks_limit,
                "limited_by_sender": found.is_senders_limit,
            })
        };
        let latency =
            |(part, trial): (f64, &Trial)| json!({ "load": part, "trial": trial.to_json() });
        json!({
            "loss_free": self.trials[self.loss_free.trial].to_json(),
            "partial_loss": self.trials[self.partial_loss.trial].to_json(),
            "limited_by_sink": self.loss_free.is_sinks_limit,
            "goals": [goal(&self.loss_free), goal(&self.partial_loss)],
            "latency": Value::from_iter(LATENCY_LOADS.into_iter().zip(&self.latency).map(latency)),
            "trials": Value::from_iter(self.trials.iter().map(Trial::to_json)),
        })
    }

    pub(super) fn to_text(&self) -> String {
        let mut parts = Vec::new();
        for (found, loss) in
            [(&self.loss_free, "without loss"), (&self.partial_loss, "with at most 0.5% of loss")]
        {
            let limit = match found.upper {
                None => ", which is all that could be offered",
                Some(_) if found.is_sinks_limit => ", which is all that the sink could take",
                Some(_) if found.is_senders_limit => {
                    ", though a side fell short of its rate; give it a free CPU with --cores"
                }
                Some(_) => "",
            };
            let trial = self.trials[found.trial].to_text();
            parts.push(format!("The highest rate {loss}{limit}:\n{trial}"));
        }
        for (part, trial) in LATENCY_LOADS.into_iter().zip(&self.latency) {
            let percent = 100.0 * part;
            parts.push(format!("At {percent:.0}% of the rate without loss:\n{}", trial.to_text()));
        }
        parts.join("\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trial_is_repeated_only_if_the_sink_explains_all_of_its_loss() -> Result<()> {
        for (missed, expected) in [(0, 1), (4, 1), (5, 1 + RETRIES)] {
            let mut runs = 0;
            let mut measure = |_, _| {
                let mut trial = Trial { missed, ..Trial::default() };
                trial.counts.classes[0][0].sent = 5;
                runs += 1;
                Ok(trial)
            };
            fair_trial(&mut measure, None, Nanos::from_secs(1))?;
            assert_eq!(runs, expected);
        }
        Ok(())
    }

    #[test]
    fn the_search_ends_just_below_the_rate_at_which_loss_starts() -> Result<()> {
        for limit in [2e8, 5.5e9, 9.9e9] {
            let mut measure = |rate: Option<f64>, time: Nanos| {
                let rate = rate.unwrap_or(1e10);
                let mut trial = Trial { time, ..Trial::default() };
                trial.counts.bits[0] = (rate * time.as_secs_f64()) as u64;
                trial.counts.classes[0][0].sent = 9 + u64::from(rate > limit);
                trial.counts.classes[0][0].latency.record(Nanos(1), 9);
                Ok(trial)
            };
            let result = Throughput::find(&mut measure, None, Nanos::from_secs(1), 1)?;
            let found = result.trials[result.loss_free.trial].bits_per_second();
            assert!((limit * (1.0 - WIDTH)..=limit).contains(&found), "{found} for {limit}");
        }
        Ok(())
    }
}
