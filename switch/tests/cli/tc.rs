//! Linux's `tc` options, each by its effect on a replay, and the checks on queue settings.

use serde_json::{Value, json};

use crate::support::*;

fn config(queue: &str) -> Dir {
    Dir::new(format!("{WIRE}rate = \"100mbit\"\n[port.queue]\n{queue}\n"))
}

fn resolved(queue: &str) -> Value {
    let text = config(queue).run("check c.toml --json").succeeds().stdout;
    serde_json::from_str::<Value>(&text).unwrap()["ports"]["b"]["queue"].take()
}

/// Packets of 100 µs each, with these codepoints in turn.
fn traffic(count: u64, gap: u64, ecns: &[u8]) -> Vec<Record> {
    (0..count)
        .map(|n| record(EPOCH + n * gap, ecns[n as usize % ecns.len()], 1226, n as u32))
        .collect()
}

/// The frames that left, and port b's statistics.
fn replay(tc: &str, records: &[Record]) -> (Vec<Record>, Value) {
    let dir = config(&format!("tc = \"{tc}\""));
    (dir.replay(records), dir.json("s.json")["ports"]["b"].take())
}

fn figure(tc: &str, records: &[Record], path: &str) -> f64 {
    replay(tc, records).1.pointer(path).unwrap().as_f64().unwrap()
}

#[test]
fn what_the_line_leaves_out_is_linuxs_default_and_what_tc_shows_reads_back() {
    let expected = json!({
        "limit_packets": 10_000, "limit_bytes": 30_000_000, "target_us": 15e3, "tupdate_us": 16e3, "alpha": 0.16, "beta": 3.2,
        "ramp_min_us": 1e3, "ramp_range_us": 0.0, "ramp_min_packets": 0, "k": 2.0, "classic_share": 0.1,
        "any_ect": false, "on_saturation": "drop", "drop_enqueue": false,
    });
    let shown = "qdisc dualpi2 8001: dev eth0 root refcnt 2 limit 10000p memlimit 30000000B target 15ms tupdate 16ms \
                 alpha 0.160000 beta 3.200000 step_thresh 1ms min_qlen_step 0p coupling_factor 2 drop_on_overload \
                 drop_dequeue classic_protection 10% l4s_ect split_gso";
    for line in ["", shown, "sudo tc qdisc replace dev eth0 root handle 1: dualpi2 target 15000"] {
        let queue = resolved(&format!("tc = \"{line}\""));
        for (key, value) in expected.as_object().unwrap().iter() {
            assert_eq!(&queue[key], value, "{key} of {line:?}");
        }
    }
}

#[test]
fn limit_and_memlimit_bound_the_buffer() {
    let burst = traffic(300, 0, &[0]);
    let admitted =
        ["", "limit 200", "memlimit 251000"].map(|tc| figure(tc, &burst, "/queues/c/presented"));
    // The first packet leaves before the second comes.
    assert_eq!(admitted, [300.0, 201.0, 201.0]);
}

#[test]
fn target_and_the_rtts_set_the_delay_and_the_gains() {
    let flood = traffic(40_000, 90_000, &[0]);
    for (tc, millis) in
        [("", 15.0), ("target 8ms", 8.0), ("typical_rtt 10ms", 10.0), ("max_rtt 30ms", 5.0)]
    {
        let median = figure(tc, &flood, "/queues/c/delay_us/p50") / 1e3;
        assert!((median - millis).abs() < 1.5, "{tc}: {median}");
    }
    let queue = resolved("tc = \"typical_rtt 40ms max_rtt 60ms\"");
    assert_eq!([&queue["target_us"], &queue["tupdate_us"], &queue["beta"]], [40e3, 20e3, 5.0]);
    assert!((queue["alpha"].as_f64().unwrap() - 0.1 * 0.02 / 0.0036).abs() < 1e-9);
}

#[test]
fn tupdate_alpha_and_beta_set_the_first_update() {
    // The first update sees a delay of `tupdate`: p' = alpha × (tupdate − target) + beta × tupdate.
    for (tc, tupdate, base) in [
        ("", 16, 0.05136),
        ("tupdate 40ms", 40, 0.132),
        ("alpha 100", 16, 0.1512),
        ("beta 10", 16, 0.16016),
    ] {
        let (out, _) = replay(&format!("step_thresh 1s {tc}"), &traffic(1000, 0, &[1]));
        let marks = |from: usize| {
            out[from * 10..][..tupdate * 10].iter().filter(|frame| frame.bytes[15] == 3).count()
                as f64
        };
        assert!(
            marks(0) == 0.0 && (marks(tupdate) - 2.0 * base * 10.0 * tupdate as f64).abs() <= 1.0,
            "{tc}: {}",
            marks(tupdate)
        );
    }
}

#[test]
fn step_thresh_and_min_qlen_step_choose_the_marked_packets() {
    let marks = |tc| figure(tc, &traffic(20, 0, &[1]), "/queues/l/ecn_marked");
    assert_eq!(
        ["", "step_thresh 450", "step_thresh 3p", "min_qlen_step 16"].map(marks),
        [10.0, 15.0, 15.0, 3.0]
    );
    let (out, _) = replay("step_thresh 3p", &traffic(20, 0, &[1]));
    assert_eq!([out[1].bytes[15], out[19].bytes[15]], [3, 1]);
}

#[test]
fn coupling_factor_scales_the_marks_and_classic_protection_sets_the_share() {
    let marks = |tc| figure(tc, &traffic(30_000, 95_000, &[1, 0, 0, 0]), "/queues/l/ecn_marked");
    assert!((marks("coupling_factor 1") / marks("") - 0.5).abs() < 0.01);
    for (tc, share) in [("", 10), ("classic_protection 30%", 30), ("classic_protection 25", 25)] {
        let (out, _) = replay(tc, &traffic(400, 0, &[1, 0]));
        assert_eq!(out[20..120].iter().filter(|frame| frame.bytes[15] == 0).count(), share);
    }
}

#[test]
fn any_ect_sends_ect0_to_l() {
    let marks = |tc| figure(tc, &traffic(20, 0, &[2]), "/queues/l/ecn_marked");
    assert_eq!(["l4s_ect", "any_ect"].map(marks), [0.0, 10.0]);
}

#[test]
fn overflow_ends_in_tail_drop() {
    for (tc, reason, other) in
        [("drop_on_overload", "aqm", "buffer_full"), ("overflow", "buffer_full", "aqm")]
    {
        let (_, stats) = replay(&format!("limit 2000 {tc}"), &traffic(15_000, 70_000, &[1]));
        assert!(
            stats["drops"][reason].as_u64() > Some(1000) && stats["drops"][other] == 0,
            "{stats}"
        );
    }
}

#[test]
fn drop_enqueue_spares_packets_that_came_before_the_congestion_but_the_step_does_not() {
    let run = |tc| replay(tc, &traffic(2000, 0, &[0, 1])).1;
    let early = run("drop_enqueue");
    let late = run("drop_dequeue");
    assert!(early["drops"]["aqm"] == 0 && late["drops"]["aqm"].as_u64() > Some(100));
    assert!(early["queues"]["l"]["ecn_marked"].as_u64() > Some(980));
}

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    for (queue, place, remedy) in [
        ("tc = \"target 5ms\"\ntarget = \"5ms\"", "11: port.queue.target", "keep one"),
        ("tc = \"max_rtt 50ms\"\nbeta = 1", "11: port.queue.beta", "`max_rtt`"),
        ("tc = \"step_thresh 2ms\"\nqprot = \"docsis\"", "11: port.queue.qprot", "`step_thresh`"),
        ("tc = \"\"\naqm = \"codel\"", "11: port.queue.aqm", "remove one"),
        ("tc = \"step_tresh 1ms\"", "10: port.queue.tc", "did you mean `step_thresh`?"),
        ("tc = \"limit\"", "10: port.queue.tc: limit", "missing"),
        ("tc = \"target 0\"", "10: port.queue.tc: target", "leave the option out"),
        ("tc = \"alpha 0\"", "10: port.queue.tc: alpha", "from 0.000001"),
        ("tc = \"memlimit 20000\"", "10: port.queue.tc: target", "beyond the buffer"),
        ("tc = \"typical_rtt 2s max_rtt 1s\"", "10: port.queue.tc", "lower it"),
        ("tc = \"qdisc pie 0: root\"", "10: port.queue.tc", "no dualpi2"),
        ("aqm = \"curvy-red\"\nmin_th = \"500ms\"", "11: port.queue.min_th", "beyond the buffer"),
        ("beta = 1e-9", "10: port.queue.beta", "from 0.000001"),
        ("qprot = true\nqprot_buckets = 33", "11: port.queue.qprot_buckets", "use 64"),
        ("any_ect = true\nl4s = false", "10: port.queue.any_ect", "remove one"),
    ] {
        config(queue).run("check c.toml").fails(2, &[&format!("c.toml:{place}"), remedy]);
    }
    let dir = config("");
    dir.run("run x y --tc=overflow --queue on_saturation=drop")
        .fails(2, &["--queue on_saturation", "`overflow`"]);
    dir.run("run x y --tc=overflw").fails(2, &["--tc: unknown option", "`overflow`"]);
    dir.run("run x y --queue qprot").fails(2, &["KEY=VALUE"]);
}

#[test]
fn doubtful_settings_get_a_warning_by_name() {
    for (queue, phrase) in [
        ("tc = \"no_split_gso\"", "tc: no_split_gso"),
        ("tc = \"alpha 0.001\"", "tc: alpha: Linux would round"),
        ("tc = \"max_rtt 90ms target 1ms\"", "tc: target: typical_rtt and max_rtt override"),
        ("tc = \"limit 10\"", "tc: limit_packets: 10 full packets"),
        ("ramp_min = \"1s\"", "ramp_min: 1s is beyond the buffer"),
        ("qprot = true\nscheduler = \"ts-fifo\"", "scheduler: under TS-FIFO"),
        ("limit = \"3mtu\"\ntarget = \"100us\"", "limit: the AQM spares"),
        ("aqm = \"curvy-red\"\ncurviness = 8", "curve_range: with the buffer full"),
        ("tc = \"classic_protection 20\"\nscheduler = \"ts-fifo\"", "tc: classic_protection"),
        ("classic_share = 0.00001", "classic_share: 0%"),
        ("aqm = \"codel\"\nqprot = true", "qprot: it has no effect with `aqm = \"codel\"`"),
        ("time_shift = \"9ms\"", "time_shift: it has no effect with `scheduler = \"wrr\"`"),
    ] {
        config(queue).run("check c.toml").fails(0, &[phrase]);
    }
}

#[test]
fn what_check_prints_of_each_kind_of_queue_means_the_same() {
    let kinds = [
        "aqm = \"curvy-red\"\nqprot = \"docsis\"\nqprot_redirect = true",
        "aqm = \"pi2\"",
        "aqm = \"codel\"\necn = false",
        "aqm = \"fifo\"",
        "tc = \"step_thresh 3p overflow\"\nk = 3",
    ];
    for queue in kinds {
        let printed = config(queue).run("check c.toml").succeeds().stdout;
        let again = Dir::new(&printed).run("check c.toml").succeeds();
        assert_eq!((again.stdout, again.stderr.as_str()), (printed, ""));
    }
}

#[test]
fn statistics_name_the_flow_that_protection_sanctions() {
    let dir = config("qprot = true");
    dir.replay(&traffic(1000, 50_000, &[1]));
    let port = &dir.json("s.json")["ports"]["b"];
    assert!(
        port["qprot"]["sanctioned"].as_u64() > Some(400)
            && port["qprot"]["sanctioned"] == port["queues"]["c"]["arrived"]
    );
    assert_eq!(port["qprot"]["flows"][0]["flow"], "26.27.28.29 > 30.31.32.33 protocol 23");
}

#[test]
fn the_preset_of_the_rfc_replaces_another_and_refuses_what_its_figures_lack() {
    for key in ["qprot", "slot_aware", "drop_enqueue"] {
        let dir = config(&format!("preset = 'rfc9332'\n{key} = true"));
        dir.run("check c.toml").fails(2, &[key, "no such setting"]);
    }
    let dir = config("preset = 'video'");
    let _switch = crate::running::Running::start(&dir, "");
    dir.run("set b preset=rfc9332").succeeds();
    let shown = dir.run("show config").succeeds().stdout;
    assert!(shown.contains("preset = \"rfc9332\"") && !shown.contains("12ms"), "{shown}");
}
