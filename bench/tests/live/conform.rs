//! `conform` through the real switch. Its verdicts on other queues are tested in virtual time.

use std::time::Duration;

use serde_json::Value;
use twolane_bench::runners::lab::Lab;
use twolane_bench::runners::lab::Paced;

use crate::support::*;

/// The exit code, and each check's result. One that the host's own stalls made void is "late".
fn conform(lab: &Lab) -> (Option<i32>, Vec<String>) {
    let mut test =
        lab.hosts[1].start(&format!("twolane-bench conform {} --json", Lab::ipv4(0))).unwrap();
    let code = test.wait(Duration::from_secs(130)).unwrap().code();
    println!("{}{}", test.stderr(), test.stdout());
    let report: Value = serde_json::from_str(&test.stdout()).unwrap();
    (
        code,
        report["checks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|check| match check["measured"].as_str().unwrap().contains("% late") {
                true => "late".into(),
                false => check["result"].as_str().unwrap().into(),
            })
            .collect(),
    )
}

#[test]
fn a_protected_dualpi2_conforms_until_a_host_bleaches_ecn() {
    on_steady_cpus(2, |lab| {
        let _switch = wire(lab, "auto", "--rate 20mbit --delay 5ms --queue qprot=true");
        let _receiver = Paced::receiver(lab).unwrap();
        let (code, mut results) = conform(lab);
        results.retain(|result| result != "pass");
        assert!(code == Some(0) && (results.is_empty() || results == ["late"]), "{results:?}");

        for command in [
            "table ip t",
            "chain ip t c { type filter hook prerouting priority 0 ; }",
            "rule ip t c ip ecn set not-ect",
        ] {
            lab.hosts[0].run(&format!("nft add {command}")).unwrap();
        }
        let (code, results) = conform(lab);
        assert!(code == Some(1) && results[..3] == ["fail", "pass", "not applicable"]);
    });
}
