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
    match (case.name, source) {
        // p_C is 6.6%, just above the 1/16 from which L is dropped too. Ours stays there.
        ("coupling_factor 4", 1) => Figures { loss: 6.6, ..linux },
        // The queue is three frames. A packet waits for two or three, and is served at the next start.
        ("Overload at 1 Mbit/s", 0) | ("Twenty calls at 1.8 Mbit/s", 0) => {
            Figures { mean_ms: millis(3 * 1514), p99_ms: millis(4 * 1514), ..linux }
        }
        ("overflow memlimit 200000", 0) => {
            Figures { mean_ms: millis(200_000), p99_ms: millis(200_000), ..linux }
        }
        _ => linux,
    }
}

/// The names of the figures in which `ours` is further from `expected` than chance explains.
fn differences(case: &Case, ours: &Figures, expected: &Figures) -> Vec<&'static str> {
    // The last nine frames of each burst count as less delay than they have.
    let loss_spared = if case.name == "Not-ECT bursts" { 4.0 } else { 0.0 };
    // With both queues overloaded, the noise in Linux's drops lets the shorter one grow at times.
    let may_be_shorter = ["Both queues flooded", "L flood, some Classic", "classic_protection 50%"]
        .contains(&case.name)
        && expected.mean_ms < 5.0;
    let slack = |delay_ms: f64| 0.06 * delay_ms + 0.05;

    let more_loss = ours.loss - expected.loss;
    let more_delay = ours.mean_ms - expected.mean_ms;
    let checks = [
        ("packets", ours.packets == expected.packets),
        ("loss", (-2.0 - loss_spared..2.0).contains(&more_loss)),
        ("loss_spread", ours.loss_spread < expected.loss_spread + 1.5),
        ("marks", (ours.marks - expected.marks).abs() < 3.5),
        (
            "mean_ms",
            more_delay.abs() < slack(expected.mean_ms) || may_be_shorter && more_delay < 0.0,
        ),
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
