//! Senders on emulated links, and what a record makes of them.

use serde_json::Value;

use crate::{figure, json, scenario};

#[test]
fn with_a_profiles_marking_prague_fills_the_link_and_holds_its_own_beside_cubic() {
    for profile in ["wifi", "docsis", "docsis-up", "lte"] {
        let alone = |flags: &str| {
            let args = format!("sim --link {profile} --duration 30s --flow prague {flags}");
            figure(&json(&args), "/utilization")
        };
        assert!(alone("") >= 0.85 && alone("") > alone("--queue slot_aware=false"), "{profile}");
        let both = json(&format!("sim --link {profile} --duration 30s"));
        let [prague, cubic] = [0, 1].map(|n| figure(&both, &format!("/flows/{n}/goodput_mbps")));
        assert!(prague >= 0.4 * cubic && cubic >= 0.4 * prague, "{profile}: {prague}, {cubic}");
    }
}

#[test]
fn an_outage_in_every_second_is_no_loss_whether_it_is_a_pause_or_an_event() {
    let outage = |second: u32| {
        format!(
            "[[event]]\nat = '{second}.95s'\nrate = 0\n[[event]]\nat = '{}s'\nrate = '50mbit'\n",
            second + 1
        )
    };
    let events = scenario((0..19).map(outage).collect::<String>());
    for link in ["--link pause=every+1s+for+50ms", &events.path().display().to_string()] {
        let result = json(&format!("sim {link} --rate 50mbit --duration 20s --flow prague"));
        assert_eq!(figure(&result, "/drops/buffer_full"), 0.0, "{link}");
        assert!((38.0..47.5).contains(&figure(&result, "/flows/0/goodput_mbps")), "{result}");
    }
}

/// In the order of the flows.
fn verdicts(args: &str) -> Vec<String> {
    let file = tempfile::Builder::new().suffix(".json").tempfile().unwrap();
    json(&format!("sim --duration 20s --record {} {args}", file.path().display()));
    let record: Value = serde_json::from_slice(&std::fs::read(file.path()).unwrap()).unwrap();
    let mut flows = record["flows"].as_array().unwrap().clone();
    flows.sort_by_key(|flow| flow["flow"].as_str().unwrap().split_once('#').unwrap().1.to_owned());
    flows.iter().map(|flow| flow["verdict"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_flow_is_judged_by_what_it_does_and_not_by_its_codepoint() {
    let cases: [(&str, &[&str]); 8] = [
        ("prague --flow cubic,ecn=true", &["scalable", "classic"]),
        ("dctcp", &["scalable"]),
        ("dctcp,ecn=ect0", &["scalable"]),
        ("reno,ecn=true", &["classic"]),
        ("udp,rate=60mbit,ecn=ect1", &["unresponsive"]),
        ("udp,rate=44mbit", &["unresponsive"]),
        ("prague,on=200ms,off=600ms --flow cubic,ecn=true", &["application_limited", "classic"]),
        ("prague,rate=4mbit", &["too_few_marks"]),
    ];
    for (flows, expected) in cases {
        assert_eq!(
            verdicts(&format!("--rate 40mbit --rtt 20ms --flow {flows}")),
            expected,
            "{flows}"
        );
    }
}

#[test]
fn a_call_suffers_from_its_own_bursts_and_from_a_fifo_as_chromiums_does() {
    let call = |flags: &str| {
        let result = json(&format!("sim --rate 5mbit --duration 20s --flow media {flags}"));
        ["/flows/0/goodput_mbps", "/flows/0/frames/p50_ms"].map(|path| figure(&result, path))
    };
    // Chromium's Mbit/s are in docs/reference/evaluation.md.
    for (flags, chromium) in [
        ("", 0.9),
        ("--queue ramp_min=5ms", 2.4),
        ("--queue preset=video", 4.2),
        ("--queue preset=video --flow cubic", 1.0),
    ] {
        let [mbps, frame_ms] = call(flags);
        assert!(
            (mbps / chromium - 1.0).abs() < 0.3 && (10.0..60.0).contains(&frame_ms),
            "{flags}: {mbps}, {frame_ms}"
        );
    }
    let [mbps, frame_ms] = call("--flow cubic --aqm fifo");
    assert!(mbps < 0.1 && frame_ms > 150.0, "{mbps}, {frame_ms}");
}
