//! Our Prague through the real switch.

use serde_json::Value;
use twolane_bench::runners::lab::Lab;
use twolane_bench::runners::lab::Paced;
use twolane_bench::util::process::{PATIENCE, Process};

use crate::support::*;

#[test]
fn prague_shares_with_kernel_cubic_and_l_stays_under_a_millisecond() {
    timed_on_each_driver(0, |_, driver| {
        let (count, seconds) = if driver == "af_xdp" { (4, 9) } else { (1, 18) };
        let args = format!(
            "lab --rate=100mbit --rtt=20ms --duration={seconds}s --json --driver={driver} \
             --flow=prague,count={count} --flow=cubic,count={count}"
        );
        let args: Vec<&str> = args.split(' ').collect();
        let result: Value = serde_json::from_str(
            &Process::start(&[], "twolane-bench", &args).unwrap().finish(2 * PATIENCE).unwrap(),
        )
        .unwrap();
        let figure = |path: &str| result.pointer(path).unwrap().as_f64().unwrap();
        let [prague, cubic] = [0, count].map(|first| {
            (first..first + count)
                .map(|flow| figure(&format!("/flows/{flow}/goodput_mbps")))
                .sum::<f64>()
        });
        assert!((0.4..2.5).contains(&(prague / cubic)), "{result}");
        assert!(figure("/queues/l/delay_us/p50") < 1e3, "{result}");
        // One against one, `sim` gives 14 ms, and a lab whose senders keep pausing gives 6.
        assert!((10e3..18e3).contains(&figure("/queues/c/delay_us/p50")), "{result}");
    });
}

#[test]
fn over_ipv6_the_sender_tells_dualpi2_from_an_rfc_3168_queue() {
    timed_on_each_driver(2, |lab, driver| {
        lab.add_ipv6().unwrap();
        let (aqm, verdict) =
            if driver == "af_xdp" { ("dualpi2", "L4S") } else { ("pi2", "Classic ECN") };
        let _switch = wire(lab, driver, &format!("--rate 20mbit --delay 5ms --aqm {aqm}"));
        let _receiver = Paced::receiver(lab).unwrap();
        let report = lab.hosts[1]
            .run(&format!("twolane-bench send {} --duration 6s", Lab::ipv6(0)))
            .unwrap();
        assert!(report.contains(&format!("Verdict: {verdict}")), "{report}");
    });
}
