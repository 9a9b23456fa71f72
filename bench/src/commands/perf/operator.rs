//! `perf --operator`: what a change of one subscriber and the history cost, with 100,000 subscribers.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use twolane::api::{
    ByName, History, Limit, Request, Stats, Subject, SubscriberOp, SubscriberRequest, Topic,
};
use twolane::history::{Figures, Period, Store};

use super::configs::Configs;
use super::subscribers::{self, Plans, Tree};
use super::traffic::Traffic;
use crate::runners::lab::Switch;
use crate::util::figures::median;
use crate::util::process;
use crate::util::progress::Progress;
use crate::util::random::Random;

const SUBSCRIBERS: u32 = 100_000;
const FEW_SUBSCRIBERS: u32 = 1000;
/// Enough for the work that only one change in some hundreds has.
const CHANGED: u32 = 1500;
const DAY_S: u64 = 86_400;
const DEFAULT_SIZE: u64 = 1_000_000_000;
const MONTH_SIZE: u64 = 5_000_000_000;
const ROUNDS: usize = 5;
const ROUND_TIME: Duration = Duration::from_secs(3);

pub(super) fn measure(configs: &Configs) -> Result<(Value, String)> {
    let progress = Progress::new(5);
    progress.step("Changing subscribers one by one".into());
    let few = changes(configs, FEW_SUBSCRIBERS)?;
    let many = changes(configs, SUBSCRIBERS)?;

    let state = tempfile::tempdir()?;
    let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() / 3600 * 3600;
    progress.step("Writing a day's history".into());
    let day_bytes = write_history(state.path(), now - DAY_S..now, 60, DEFAULT_SIZE)?;
    let day =
        twolane::history::read(state.path(), &subject(0), 0)?.context("the day is not there")?;
    let day: Vec<_> = day.iter().map(|point| point.report(&subject(0))).collect();
    let day_hours = day.iter().map(|point| point.measured_s).sum::<f64>() / 3600.0;
    let day_resolution = day.first().map_or(0, |point| point.length_s);
    progress.step("Writing a month's history".into());
    let month_bytes = write_history(state.path(), now - 30 * DAY_S..now - DAY_S, 3600, MONTH_SIZE)?;
    progress.step("Reading it beside traffic".into());
    let reading = read_beside_traffic(configs, state.path())?;

    let json = json!({
        "changes": { "1000": few, "100000": many },
        "history": { "day_bytes": day_bytes, "day_hours": day_hours, "day_resolution_s": day_resolution, "month_bytes": month_bytes },
        "reading": reading,
    });
    let mut text = String::new();
    for (count, changes) in [(FEW_SUBSCRIBERS, &few), (SUBSCRIBERS, &many)] {
        text += &format!(
            "With {count} subscribers, a reload takes {:.1} ms. One change takes {:.3} ms in the median, {:.3} ms in the mean, and at most {:.1} ms.\n",
            1e3 * changes.reload_s,
            1e3 * changes.median_s,
            1e3 * changes.mean_s,
            1e3 * changes.max_s
        );
    }
    text += &format!(
        "With all of them busy, a day's history takes {:.2} GB, for {day_hours:.1} hours in steps of {day_resolution} s. A month's takes {:.2} GB.\n\
         One subscriber's month of {} points is read in {:.3} s. While it is read again and again, and history is kept every second,\n\
         the worker keeps {:.2} of its packet rate.\n",
        day_bytes as f64 / 1e9,
        month_bytes as f64 / 1e9,
        reading.points,
        reading.month_s,
        reading.rate_kept
    );
    Ok((json, text))
}

#[derive(serde::Serialize)]
struct Changes {
    reload_s: f64,
    median_s: f64,
    mean_s: f64,
    max_s: f64,
}

/// So many are listed beneath a tree, and 4,096 flows pass. `top` goes first.
fn config(configs: &Configs, count: u32, top: &str) -> Result<String> {
    let folder = configs.files.path();
    let list = subscribers::table(folder, count, Plans::AMPLE)?;
    let tree = Tree::of(count).write(folder, 100.0, false)?;
    Ok([top, &configs.plain(Traffic::Flows(4096), "")?, &list, &tree].concat())
}

/// Each is timed from its request to its answer, and so is on the disk.
fn changes(configs: &Configs, count: u32) -> Result<Changes> {
    let state = tempfile::tempdir()?;
    let top = format!("state = {:?}\nhistory.keep = false\n", state.path());
    let mut switch = Switch::with_config(&[], &config(configs, count, &top)?)?;
    let mut client = switch.client()?;
    let mut seconds_for = |request: &Request| -> Result<f64> {
        let start = Instant::now();
        client.ask::<Value>(request)?;
        Ok(start.elapsed().as_secs_f64())
    };
    let reloads: Vec<f64> =
        (0..ROUNDS).map(|_| seconds_for(&Request::Reload)).collect::<Result<_>>()?;

    let mut times = Vec::new();
    for n in 0..CHANGED {
        let address = format!("10.0.{}.{}", n / 256, n % 256);
        let node = format!("AP {}", n % 50);
        let added = [
            ("download", "80mbit"),
            ("upload", "20mbit"),
            ("addresses", &address),
            ("node", &node),
        ];
        let listed = (100_000 + n % count).to_string();
        let steps = [
            (SubscriberOp::Add, format!("new {n}"), &added[..]),
            (
                SubscriberOp::Change,
                listed.clone(),
                &[("upload", ["1mbit", "2mbit"][(n / count) as usize % 2])],
            ),
            (SubscriberOp::Suspend, listed.clone(), &[]),
            (SubscriberOp::Resume, listed, &[]),
            (SubscriberOp::Remove, format!("new {}", n / 2), &[]),
        ];
        // Half of those that are added stay.
        for (op, id, values) in steps.into_iter().take(4 + n as usize % 2) {
            let values: ByName<String> =
                values.iter().map(|&(key, value)| (key.into(), value.into())).collect();
            times.push(seconds_for(&Request::Subscriber(SubscriberRequest {
                op,
                id,
                values,
                lifetime: None,
            }))?);
        }
    }
    switch.stop()?;
    Ok(Changes {
        reload_s: median(reloads),
        mean_s: times.iter().sum::<f64>() / times.len() as f64,
        max_s: times.iter().copied().fold(0.0, f64::max),
        median_s: median(times),
    })
}

fn subject(n: u32) -> Subject {
    Subject::Subscriber((100_000 + n).to_string())
}

/// One direction for so many `seconds`, with every figure in use, and its rate drawn from 10 kbit/s to 100 Mbit/s.
fn busy(random: &mut Random, seconds: u64) -> Figures {
    let rate = 10_f64.powf(4.0 + 4.0 * random.fraction());
    let mut part_of = |whole: f64| (whole * random.fraction()) as u64;
    let packets = rate * seconds as f64 / 8000.0;
    let forwarded = [part_of(packets), part_of(packets)];
    let rtt_samples = part_of(20.0 * seconds as f64);
    let limited_ms = if part_of(4.0) == 0 { 1 + part_of(1e3 * seconds as f64) } else { 0 };
    Figures {
        bits: rate as u64 * seconds,
        peak: rate as u64 + part_of(3.0 * rate),
        forwarded,
        total_delay_us: [forwarded[0] * part_of(1000.0), forwarded[1] * part_of(15_000.0)],
        marked: part_of(packets / 20.0),
        dropped: part_of(packets / 200.0),
        rtt_samples,
        total_rtt_us: rtt_samples * part_of(50_000.0),
        retransmits: part_of(packets / 200.0),
        limited_ms,
        limit: (limited_ms > 0).then_some((Limit::Plan, limited_ms)),
    }
}

/// Writes these `times` in periods of `step_s`, within a `size`. Returns the most bytes that the folder has had.
fn write_history(state: &Path, times: std::ops::Range<u64>, step_s: u64, size: u64) -> Result<u64> {
    let mut store = Store::open(state)?;
    let mut random = Random::new(9332);
    let mut period = Period { measured_s: step_s as f64, ..Period::around(times.start, step_s) };
    period.figures = (0..SUBSCRIBERS).map(|n| (subject(n), Default::default())).collect();
    let mut most_bytes = 0;
    for start in times.step_by(step_s as usize) {
        process::check_interrupt()?;
        period.start = start;
        for figures in period.figures.values_mut().flatten() {
            *figures = busy(&mut random, step_s);
        }
        store.add(&period, size)?;
        let sizes = std::fs::read_dir(state)?.map(|file| Ok(file?.metadata()?.len()));
        most_bytes = most_bytes.max(sizes.sum::<Result<u64>>()?);
    }
    Ok(most_bytes)
}

#[derive(serde::Serialize)]
struct Reading {
    points: usize,
    /// The longest of all.
    month_s: f64,
    /// The worker's packet rate meanwhile, as a share of that with no history.
    rate_kept: f64,
}

fn read_beside_traffic(configs: &Configs, state: &Path) -> Result<Reading> {
    let with_history = |keep: bool| {
        let top = format!(
            "state = {state:?}\nhistory = {{ keep = {keep}, step = '1s', size = '{MONTH_SIZE}B' }}\n"
        );
        config(configs, SUBSCRIBERS, &top)
    };
    let mut switch = Switch::with_config(&[], &with_history(false)?)?;
    let mut client = switch.client()?;
    let mut reading = Reading { points: 0, month_s: 0.0, rate_kept: 0.0 };
    let mut shares = Vec::new();
    let mut random = Random::new(1);
    for _ in 0..ROUNDS {
        let mut rates = Vec::new();
        for keep in [false, true] {
            switch.write_config(&with_history(keep)?)?;
            client.ask::<Value>(&Request::Reload)?;
            let before: Stats = client.ask(&Request::Stats { histograms: false })?;
            let start = Instant::now();
            while keep && start.elapsed() < ROUND_TIME {
                let subject = subject((random.fraction() * f64::from(SUBSCRIBERS)) as u32);
                let asked = Instant::now();
                let month: History =
                    client.ask(&Request::Show(Topic::History { subject, since: "30d".into() }))?;
                reading.month_s = reading.month_s.max(asked.elapsed().as_secs_f64());
                reading.points = month.points.len();
            }
            process::sleep(ROUND_TIME.saturating_sub(start.elapsed()))?;
            let after: Stats = client.ask(&Request::Stats { histograms: false })?;
            let sent = after.ports["out"].counts.tx_packets - before.ports["out"].counts.tx_packets;
            rates.push(sent as f64 / (after.elapsed_s - before.elapsed_s));
        }
        shares.push(rates[1] / rates[0]);
    }
    switch.stop()?;
    Ok(Reading { rate_kept: median(shares), ..reading })
}
