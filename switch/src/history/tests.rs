//! The store over days and weeks, on a clock of the test's own.

use std::path::Path;

use super::*;
use crate::api::{HistoryPoint, Limit, Subject};

const DAY: u64 = 86_400;
const START: u64 = 20_000 * DAY;

fn subject(n: u64) -> Subject {
    Subject::Subscriber(format!("c{n}"))
}

/// Subscriber `n` has `n` + 1 Mbit/s, but is held to half by a node from 20:00 to 21:00 each day.
fn period(start: u64, length_s: u64, subscribers: u64) -> Period {
    let mut period = Period { measured_s: length_s as f64, ..Period::around(start, length_s) };
    let is_evening = start % DAY / 3600 == 20;
    for n in 0..subscribers {
        let rate = (n + 1) * if is_evening { 500_000 } else { 1_000_000 };
        let limited_ms = if is_evening { 1000 * length_s } else { 0 };
        let download = Figures {
            bits: rate * length_s,
            peak: rate,
            forwarded: [0, 100 * length_s],
            total_delay_us: [0, 1_500_000 * length_s],
            dropped: length_s / 60,
            limited_ms,
            limit: is_evening.then(|| (Limit::BeyondNode { name: "AP".into() }, limited_ms)),
            ..Figures::default()
        };
        period.figures.insert(subject(n), [download, Figures::default()]);
    }
    period
}

fn points(state: &Path, n: u64, since: u64) -> Vec<HistoryPoint> {
    read(state, &subject(n), since)
        .unwrap()
        .unwrap()
        .iter()
        .map(|point| point.report(&subject(n)))
        .collect()
}

fn size(state: &Path) -> u64 {
    std::fs::read_dir(state).unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum()
}

#[test]
fn any_time_back_to_30_days_is_there_once_at_the_finest_resolution_that_is_kept() {
    let state = tempfile::tempdir().unwrap();
    let state = state.path();
    let mut store = Store::open(state).unwrap();
    let now = START + 33 * DAY + 37 * 60;
    let mut time = START;
    while time < now {
        let length = match (now - time) / DAY {
            9.. => 3600,
            2.. if time.is_multiple_of(900) => 900,
            _ => 60,
        };
        store.add(&period(time, length, 2), u64::MAX).unwrap();
        time += length;
    }

    for (ago, length) in [
        (3600, 60),
        (DAY - 120, 60),
        (2 * DAY, 900),
        (6 * DAY, 900),
        (8 * DAY, 3600),
        (30 * DAY, 3600),
    ] {
        let points = points(state, 1, now - ago);
        assert_eq!(points[0].length_s, length, "{ago} s ago");
        assert!(points[0].start_unix_s <= now - ago);
        assert!(
            points
                .windows(2)
                .all(|pair| pair[0].start_unix_s + pair[0].length_s == pair[1].start_unix_s)
        );
        assert_eq!(points.last().map(|last| last.start_unix_s + last.length_s), Some(now));
        for point in &points {
            let figures = &point.directions["download"];
            let is_evening = point.start_unix_s % DAY / 3600 == 20;
            let rate = if is_evening { 1e6 } else { 2e6 };
            assert!((figures.bits_per_second / rate - 1.0).abs() < 0.006, "{point:?}");
            assert!((figures.mean_delay_us.c.unwrap() / 15_000.0 - 1.0).abs() < 0.012, "{point:?}");
            assert_eq!(figures.dropped, point.length_s / 60);
            assert_eq!(
                figures.limited_by,
                is_evening.then(|| Limit::BeyondNode { name: "AP".into() })
            );
        }
    }
    assert!(points(state, 1, 0)[0].start_unix_s >= now - 30 * DAY - 3 * 3600);
}

#[test]
fn it_keeps_to_its_size_by_giving_up_resolution_first_and_shrinks_when_that_is_lowered() {
    let state = tempfile::tempdir().unwrap();
    let state = state.path();
    let mut store = Store::open(state).unwrap();
    let end = START + DAY / 2;
    for start in (START..end).step_by(60) {
        store.add(&period(start, 60, 400), 3_000_000).unwrap();
        assert!(size(state) <= 3_000_000, "{}", size(state));
    }
    let all = points(state, 399, 0);
    assert_eq!((all[0].start_unix_s, all[0].length_s), (START, 900));
    assert_eq!(points(state, 399, end - 3600)[0].length_s, 60);
    for start in [end, end + 60] {
        store.add(&period(start, 60, 400), 1_000_000).unwrap();
    }
    assert!(size(state) <= 1_000_000, "{}", size(state));
}

#[test]
fn a_restart_joins_the_parts_of_a_period_and_a_clock_that_jumps_loses_nothing() {
    let state = tempfile::tempdir().unwrap();
    let state = state.path();
    let half = |start| {
        let mut half = period(start, 60, 1);
        half.measured_s = 30.0;
        half
    };
    for start in [START, START, START + 60, START + 400 * DAY, START + 120, START + 7200] {
        Store::open(state).unwrap().add(&half(start), u64::MAX).unwrap();
    }
    let points = points(state, 0, 0);
    let dropped: u64 = points.iter().map(|point| point.directions["download"].dropped).sum();
    let measured: f64 = points.iter().map(|point| point.measured_s).sum();
    assert_eq!((dropped, measured), (6, 180.0));
}

#[test]
fn a_row_that_is_damaged_is_a_gap_and_a_later_format_is_left_alone() {
    let state = tempfile::tempdir().unwrap();
    let state = state.path();
    let mut store = Store::open(state).unwrap();
    for start in [START, START + 60, START + 120] {
        store.add(&period(start, 60, 1), u64::MAX).unwrap();
    }
    drop(store);
    let file = rusqlite::Connection::open(state.join("history.sqlite")).unwrap();
    file.execute(
        "UPDATE figures SET data = CAST(data || x'00' AS BLOB) WHERE start = ?1",
        [START + 60],
    )
    .unwrap();
    assert_eq!(
        Vec::from_iter(points(state, 0, 0).iter().map(|point| point.start_unix_s - START)),
        [0, 120]
    );

    file.execute_batch("PRAGMA user_version = 2").unwrap();
    let error = Store::open(state).err().unwrap();
    assert!(!error.is_damage() && error.to_string().contains("format 2"));
}

#[test]
fn short_steps_are_added_up_before_they_make_room() {
    let state = tempfile::tempdir().unwrap();
    let mut store = Store::open(state.path()).unwrap();
    let week = START..START + 7 * DAY;
    for start in week.clone().step_by(900) {
        store.add(&period(start, 900, 100), 2_000_000).unwrap();
    }
    for start in (week.end..week.end + 900).step_by(5) {
        store.add(&period(start, 5, 100), 2_000_000).unwrap();
    }
    assert!(points(state.path(), 0, 0)[0].length_s > 900, "the size never bound");
    let last = points(state.path(), 0, week.end);
    assert_eq!(last.iter().map(|point| point.measured_s).sum::<f64>(), 900.0);
}

#[test]
fn a_file_of_format_1_is_read_and_added_to() {
    let state = tempfile::tempdir().unwrap();
    let file = rusqlite::Connection::open(state.path().join("history.sqlite")).unwrap();
    file.execute_batch(
        "CREATE TABLE subjects (number INTEGER PRIMARY KEY AUTOINCREMENT, kind, name, last_day, UNIQUE (kind, name));
         CREATE TABLE periods (tier, start, length, measured REAL, is_added_up DEFAULT 0, PRIMARY KEY (tier, start));
         CREATE TABLE figures (tier, start, subjects, data, PRIMARY KEY (tier, start, subjects));
         INSERT INTO subjects VALUES (1, 2, 'c1', 20000), (2, 1, 'AP', 20000);
         INSERT INTO periods VALUES (0, 1728000000, 60, 2.0, 0);
         INSERT INTO figures VALUES (0, 1728000000, 0, x'd19e0eb401802ef403020464900303050aac0207f40305000000000000000000000000');
         PRAGMA user_version = 1;",
    )
    .unwrap();
    Store::open(state.path()).unwrap().add(&period(START + 60, 60, 2), u64::MAX).unwrap();
    let all = points(state.path(), 1, 0);
    let expected = serde_json::json!({
        "bits_per_second": 536_870_912.0, "peak_bits_per_second": 500.0, "forwarded": { "l": 2, "c": 4 },
        "mean_delay_us": { "l": 50.0, "c": 100.0 }, "marked": 3, "dropped": 5, "rtt_us": 30.0, "retransmits": 7,
        "limited_by": { "kind": "beyond_node", "name": "AP" }, "limited_share": 0.25,
    });
    assert_eq!(serde_json::to_value(&all[0]).unwrap()["download"], expected);
    assert_eq!(all.len(), 2);
}
