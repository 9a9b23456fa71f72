//! Our queue against the recorded figures of Linux's `sch_dualpi2`.
//!
//! docs/reference/evaluation.md explains the known differences, and how to record the figures again.

use std::ops::Range;

use twolane_bench::commands::linux::{
    CASES, Case, FLOW_CASES, Figures, Record, contest, flow_queues, through_flow_queues,
    through_twolane,
};

use twolane_bench::commands::linux::netem::{self, NetemFigures};

use crate::{bench, figure, json};

fn recorded() -> Record {
    serde_json::from_str(include_str!("../../linux/recorded.json")).unwrap()
}

/// What each of our figures may be.
#[derive(Debug)]
struct Expected {
    loss: Range<f64>,
    loss_spread: Range<f64>,
    marks: Range<f64>,
    mean_ms: Range<f64>,
    /// Ours may be shorter.
    p99_ms: Range<f64>,
}

/// Within one point and three standard deviations of a percentage of so many `packets`.
fn near_share(percent: f64, packets: u32) -> Range<f64> {
    let chance = 1.0 + 3.0 * (percent * (100.0 - percent) / f64::from(packets)).sqrt();
    percent - chance..percent + chance
}

fn near_delay(millis: f64) -> Range<f64> {
    0.92 * millis - 0.05..1.08 * millis + 0.05
}

/// As near to Linux's figures as chance explains.
fn near(linux: &Figures, flows: u32) -> Expected {
    let chance_of_each_flow = near_share(linux.loss, linux.packets / flows).end - linux.loss;
    Expected {
        loss: near_share(linux.loss, linux.packets),
        loss_spread: 0.0..linux.loss_spread + chance_of_each_flow,
        marks: near_share(linux.marks, linux.packets),
        mean_ms: near_delay(linux.mean_ms),
        p99_ms: 0.0..near_delay(linux.p99_ms).end,
    }
}

/// Applies the known differences to what is `expected` of one source of a case.
fn with_known_differences(mut expected: Expected, case: &Case, source: usize) -> Expected {
    let millis = |bytes: u64| case.rate.time_for(bytes).as_secs_f64() * 1e3;
    let load: f64 = case.sources.iter().map(|each| each.percent * f64::from(each.flows)).sum();

    // The noise in Linux's drops takes it out of overload at times, and lets the shorter queue grow.
    match (case.name, source) {
        ("Both queues flooded" | "L flood, some Classic", 0) => {
            expected.marks.end = 100.01;
            expected.mean_ms.start = 0.0;
        }
        ("classic_protection 50%", 1) => expected.mean_ms.start = 0.0,
        ("coupling_factor 4", 1) => {
            expected.loss = near_share(100.0 * (load - 100.0) / load, u32::MAX);
            expected.marks.end = 100.01;
        }
        _ => {}
    }

    // On a slow link we hold three full frames, of which those that are dropped take no time.
    // So p' does not wind up, and the flood alone pays for the excess.
    if case.rate.bits_per_second() < 2_500_000 {
        if source == 0 {
            let flood = case.sources[0].percent * f64::from(case.sources[0].flows);
            expected.loss = near_share(100.0 * (load - 100.0) / flood, u32::MAX);
            expected.mean_ms = near_delay(millis(3 * 1514) * 100.0 / load);
            expected.p99_ms = 0.0..millis(4 * 1514);
        } else {
            expected.loss = 0.0..0.01;
            expected.marks.start = 90.0;
            expected.mean_ms.end = expected.mean_ms.end.max(millis(1514) / 2.0);
        }
    }

    // The last frames of each Classic burst count for less, in step with the time that they take.
    if case.name == "Not-ECT bursts" || case.name.ends_with("at 100 Mbit/s") {
        expected.loss.start -= 6.0 * millis(1514);
    }

    // We count the frames' bytes, and Linux the memory that holds them.
    if case.name == "overflow memlimit 200000" {
        expected.mean_ms = near_delay(millis(200_000));
        expected.p99_ms = near_delay(millis(200_000));
    }
    expected
}

/// Runs `case`, and describes each figure that is not as expected.
fn mismatches(record: &Record, case: &Case) -> Vec<String> {
    let linux = &record.linux.cases[case.name];
    assert_eq!(linux.len(), case.sources.len(), "{}", case.name);
    let mut mismatches = Vec::new();
    for (source, ours) in through_twolane(case).unwrap().iter().enumerate() {
        assert_eq!(ours.packets, linux[source].packets, "{} has changed", case.name);
        let expected = near(&linux[source], case.sources[source].flows);
        let expected = with_known_differences(expected, case, source);
        for (name, ours, expected) in [
            ("loss", ours.loss, expected.loss),
            ("loss_spread", ours.loss_spread, expected.loss_spread),
            ("marks", ours.marks, expected.marks),
            ("mean_ms", ours.mean_ms, expected.mean_ms),
            ("p99_ms", ours.p99_ms, expected.p99_ms),
        ] {
            if !expected.contains(&ours) {
                let case = case.name;
                mismatches.push(format!("{case}, {source}: {name} is {ours}, not {expected:.2?}"));
            }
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
fn a_sparse_flow_waits_no_longer_than_in_cake_or_fq_codel_and_bulk_flows_share_alike() {
    let record = recorded();
    for case in FLOW_CASES {
        let ours = through_flow_queues(case).unwrap();
        let (sparse, bulk) = ours.split_last().unwrap();
        for (name, _) in flow_queues::QDISCS {
            let linux = record.flow_queues[name].cases[case.name].last().unwrap();
            assert_eq!(sparse.packets, linux.packets, "{} has changed", case.name);
            // The record is rounded to 0.01 ms.
            assert!(
                sparse.p99_ms <= linux.p99_ms + 0.011,
                "{}: {sparse:?} against {name}",
                case.name
            );
        }
        assert_eq!(sparse.loss, 0.0, "{}", case.name);
        let rates = case
            .sources
            .iter()
            .zip(bulk)
            .map(|(source, figures)| case.delivered_mbps(source, figures));
        let (lowest, highest) =
            rates.fold((f64::MAX, 0.0), |(low, high), rate| (rate.min(low), rate.max(high)));
        assert!(highest < 1.15 * lowest, "{}: {lowest} to {highest}", case.name);
    }
}

#[test]
fn in_flow_queues_prague_stays_under_a_millisecond_and_shares_with_a_distant_cubic() {
    for (name, rtt) in flow_queues::CONTESTS {
        let result = json(&format!(
            "sim --rate {} --aqm fq-codel --flow prague --flow cubic,rtt={rtt}",
            contest::RATE
        ));
        let simulated =
            ["/flows/0/goodput_mbps", "/flows/1/goodput_mbps", "/queues/l/delay_us/mean"]
                .map(|path| figure(&result, path));
        let live = recorded().flow_queues[flow_queues::TWOLANE].contests[name];
        for [prague, cubic, delay_us] in
            [simulated, [live.prague_mbps, live.tcp_mbps, 1e3 * live.prague_delay_ms]]
        {
            assert!(
                prague < 1.3 * cubic && cubic < 1.3 * prague && delay_us < 1000.0,
                "{name}: {prague}, {cubic}, {delay_us}"
            );
        }
    }
}

/// Linux's run is one more sample of what our seeds give, so it must lie within four of their standard deviations.
#[test]
fn each_netem_line_does_what_it_does_in_linux() {
    const SEEDS: u64 = 20;
    let record = recorded();
    let all = |figures: &NetemFigures| {
        let &NetemFigures { loss, burst_mean, burst_deviation, duplicated, reordered, .. } =
            figures;
        let others = [
            loss,
            burst_mean,
            burst_deviation,
            duplicated,
            reordered,
            figures.mean_ms,
            figures.deviation_ms,
        ];
        [&others[..], &figures.percentiles_ms].concat()
    };
    for &line in netem::LINES {
        let ours: Vec<Vec<f64>> =
            (1..=SEEDS).map(|seed| all(&netem::through_twolane(line, seed).unwrap())).collect();
        for (index, linux) in all(&record.netem.linux[line]).into_iter().enumerate() {
            let mean = ours.iter().map(|run| run[index]).sum::<f64>() / SEEDS as f64;
            let variance = ours.iter().map(|run| (run[index] - mean).powi(2)).sum::<f64>()
                / (SEEDS - 1) as f64;
            // Both sides are rounded to hundredths.
            let allowed = 4.0 * variance.sqrt() + 0.02;
            assert!(
                (linux - mean).abs() <= allowed,
                "{line}, figure {index}: {linux} against {mean} ± {allowed}"
            );
        }
    }
}

#[test]
fn the_manual_gives_the_recorded_figures_beside_todays() {
    let mut record = recorded();
    for case in CASES {
        record.twolane.cases.insert(case.name.into(), through_twolane(case).unwrap());
    }
    for case in FLOW_CASES {
        let ours = record.flow_queues.get_mut(flow_queues::TWOLANE).unwrap();
        ours.cases.insert(case.name.into(), through_flow_queues(case).unwrap());
    }
    for &line in netem::LINES {
        record.netem.twolane.insert(line.into(), netem::through_twolane(line, 1).unwrap());
    }
    let page = include_str!("../../../docs/reference/evaluation.md");
    for table in [
        record.case_table(),
        record.contest_table(),
        record.netem.table(),
        flow_queues::case_table(&record.flow_queues),
        flow_queues::contest_table(&record.flow_queues),
    ] {
        // The page has some of each table's cases.
        let line = |row: &Vec<String>| format!("| {} |\n", row.join(" | "));
        let cases = table[1..].chunk_by(|_, next| next[0].is_empty());
        let shown: Vec<_> =
            cases.filter(|case| page.contains(&format!("\n| {} |", case[0][0]))).collect();
        assert!(shown.len() >= 2, "the manual lacks the table of {:?}", table[0]);
        for case in shown {
            let rows: String = case.iter().map(line).collect();
            assert!(page.contains(&rows), "docs/reference/evaluation.md should have:\n{rows}");
        }
    }
}

#[test]
fn a_missing_kernel_and_an_unknown_case_are_refused_with_the_remedy() {
    let (code, _, stderr) = bench("linux --peer /nonexistent --only limit+20");
    assert!(code != 0 && stderr.contains("`make linux` builds one"), "{stderr}");
    let (code, _, stderr) = bench("linux --only nothing");
    assert!(code != 0 && stderr.contains("Not-ECT flood"), "{stderr}");
}
