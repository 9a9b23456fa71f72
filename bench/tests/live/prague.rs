//! Our Prague through the real switch.

use serde_json::Value;
use twolane_bench::lab::{Lab, Paced};
use twolane_bench::process::{PATIENCE, Process};

use crate::support::*;

#[test]
fn prague_shares_with_kernel_cubic_and_l_stays_under_a_millisecond() {
    on_each_driver(0, |_, driver| {
        let args =
            ["lab", "--rate=100mbit", "--rtt=20ms", "--duration=18s", "--json", "--driver", driver];
        let result: Value = serde_json::from_str(
            &Process::start(&[], "twolane-bench", &args).unwrap().finish(2 * PATIENCE).unwrap(),
        )
        .unwrap();
        let figure = |path| result.pointer(path).unwrap().as_f64().unwrap();
        assert!(
            (0.4..2.5)
                .contains(&(figure("/flows/0/goodput_mbps") / figure("/flows/1/goodput_mbps"))),
            "{result}"
        );
        assert!(
            figure("/queues/l/delay_us/p50") < 1e3 && figure("/queues/c/delay_us/p50") > 5e3,
            "{result}"
        );
    });
}

#[test]
fn over_ipv6_the_sender_tells_dualpi2_from_an_rfc_3168_queue() {
    on_each_driver(2, |lab, driver| {
        lab.add_ipv6().unwrap();
        let (aqm, verdict) =
            if driver == "af_xdp" { ("dualpi2", "L4S") } else { ("pi2", "Classic ECN") };
        let (_switch, _receiver) = (
            wire(lab, driver, &format!("--rate 20mbit --delay 5ms --aqm {aqm}")),
            Paced::receiver(lab).unwrap(),
        );
        let report = lab.hosts[1]
            .run(&format!("twolane-bench send {} --duration 6s", Lab::ipv6(0)))
            .unwrap();
        assert!(report.contains(&format!("Verdict: {verdict}")), "{report}");
    });
}
