//! Our queue against the recorded figures of Linux's `sch_dualpi2`.
//!
//! docs/evaluation.md explains the known differences, and how to record the figures again.

use twolane_bench::commands::linux::{CASES, Case, Figures, Record, contest, through_twolane};

use crate::{bench, figure, json};

fn recorded() -> Record {
    serde_json::from_str(include_str!("../../linux/recorded.json")).unwrap()
}

/// Linux's figures, changed to what ours should be where the two are known to differ.
fn expected(case: &Case, source: usize, linux: Figures) -> Figures {
    let millis = |bytes: u64| case.rate.time_for(bytes).as_secs_f64() * 1e3;
    let three_frames = Figures { mean_ms: millis(3 * 1514), p99_ms: millis(4 * 1514), ..linux };
    match (case.name, source) {
        // p_C is 6.6%, just above the 1/16 from which L is dropped too. Ours stays there.
        ("coupling_factor 4", 1) => Figures { loss: 6.6, ..linux },
        // On a slow link we hold a queue of three full frames, and p' does not wind up.
        ("Overload at 1 Mbit/s" | "Twenty calls at 1.8 Mbit/s", 0) => three_frames,
        // The two flows offer 107%, and the flood alone pays for that.
        ("1,400-byte frames at 1 Mbit/s", 0) => {
            Figures { loss: 100.0 * 7.0 / 105.0, ..three_frames }
        }
        ("1,400-byte frames at 1 Mbit/s", 1) => Figures { loss: 0.0, ..linux },
        // We count the frames' bytes, and Linux the memory that holds them.
        ("overflow memlimit 200000", 0) => {
            Figures { mean_ms: millis(200_000), p99_ms: millis(200_000), ..linux }
        }
        _ => linux,
    }
}

/// The names of the figures in which `ours` is further from `expected` than chance explains.
fn differences(case: &Case, ours: &Figures, expected: &Figures) -> Vec<&'static str> {
    // The last frames of each burst count as less delay than they have, so fewer are dropped.
    let loss_spared = if case.name == "Not-ECT bursts" { 3.0 } else { 0.0 };
    // On a slow link p' rests lower, and L's short packets are not all marked.
    let marks_spared = if case.name.ends_with("at 1 Mbit/s") { 3.0 } else { 0.0 };
    // With both queues overloaded, the noise in Linux's drops lets the shorter one grow at times.
    let both_overloaded =
        ["Both queues flooded", "L flood, some Classic", "classic_protection 50%"];
    let may_be_shorter = both_overloaded.contains(&case.name) && expected.mean_ms < 5.0;

    // One point, and three standard deviations of Linux's random sample.
    let chance = |percent: f64| {
        1.0 + 3.0 * (percent * (100.0 - percent) / f64::from(expected.packets)).sqrt()
    };
    let is_near = |ours: f64, expected: f64, spared: f64| {
        (expected - spared - chance(expected)..expected + chance(expected)).contains(&ours)
    };
    let slack = |delay_ms: f64| 0.08 * delay_ms + 0.05;
    let least_mean = if may_be_shorter { 0.0 } else { expected.mean_ms - slack(expected.mean_ms) };
    let most_mean = expected.mean_ms + slack(expected.mean_ms);

    let checks = [
        ("packets", ours.packets == expected.packets),
        ("loss", is_near(ours.loss, expected.loss, loss_spared)),
        ("loss_spread", ours.loss_spread < expected.loss_spread + chance(expected.loss)),
        ("marks", is_near(ours.marks, expected.marks, marks_spared)),
        ("mean_ms", (least_mean..most_mean).contains(&ours.mean_ms)),
        ("p99_ms", ours.p99_ms < expected.p99_ms + slack(expected.p99_ms)),
    ];
    checks.into_iter().filter(|(_, holds)| !holds).map(|(name, _)| name).collect()
}

/// Runs `case`, and describes each source that fares otherwise than it did in Linux.
fn mismatches(record: &Record, case: &Case) -> Vec<String> {
    let linux = &record.linux.cases[case.name];
    assert_eq!(linux.len(), case.sources.len(), "{}", case.name);
    let mut mismatches = Vec::new();
    for (source, ours) in through_twolane(case).unwrap().iter().enumerate() {
        let expected = expected(case, source, linux[source]);
        let names = differences(case, ours, &expected);
        if !names.is_empty() {
            mismatches.push(format!("{}: {names:?} of {ours:?}, not {expected:?}", case.name));
        }
    }
    mismatches
}

#[test]
fn every_case_fares_as_in_linux_but_for_the_known_differences() {
    let record = recorded();
    let mismatches: Vec<String> = CASES.iter().flat_map(|case| mismatches(&record, case)).collect();
    assert!(mismatches.is_empty(), "{}", mismatches.join("\n"));
}

#[test]
fn the_comparison_would_notice_if_any_option_were_ignored() {
    let record = recorded();
    for case in CASES.iter().filter(|case| !case.options.is_empty()) {
        assert!(!mismatches(&record, &Case { options: "", ..*case }).is_empty(), "{}", case.name);
    }
}

#[test]
fn simulated_prague_and_cubic_share_as_prague_and_kernel_cubic_did_in_linux() {
    let linux = recorded().linux.contests["cubic"];
    let result = json(&format!("sim --rate {} --rtt {} --tc dualpi2", contest::RATE, contest::RTT));
    for (path, expected, slack) in [
        ("/flows/0/goodput_mbps", linux.prague_mbps, 2.5),
        ("/flows/1/goodput_mbps", linux.tcp_mbps, 2.5),
        ("/queues/l/delay_us/mean", 1e3 * linux.prague_delay_ms, 100.0),
        ("/queues/c/delay_us/mean", 1e3 * linux.tcp_delay_ms, 2000.0),
    ] {
        let ours = figure(&result, path);
        assert!((ours - expected).abs() < slack, "{path}: {ours}, not {expected}");
    }
}

#[test]
fn the_manual_gives_the_recorded_figures_beside_todays() {
    let mut record = recorded();
    for case in CASES {
        record.twolane.cases.insert(case.name.into(), through_twolane(case).unwrap());
    }
    let page = include_str!("../../../docs/evaluation.md");
    for table in [record.case_table(), record.contest_table()] {
        let rows: String =
            table[1..].iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
        assert!(page.contains(&rows), "docs/evaluation.md should have these rows:\n{rows}");
    }
}

#[test]
fn a_missing_kernel_and_an_unknown_case_are_refused_with_the_remedy() {
    let (code, _, stderr) = bench("linux --peer /nonexistent --only limit+20");
    assert!(code != 0 && stderr.contains("`make linux` builds one"), "{stderr}");
    let (code, _, stderr) = bench("linux --only nothing");
    assert!(code != 0 && stderr.contains("Not-ECT flood"), "{stderr}");
}
