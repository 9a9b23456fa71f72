//! The switch beside other work.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;
use twolane_bench::runners::lab::{Lab, Paced, Switch, tcp_server};
use twolane_bench::util::process::{self, PATIENCE, Process};

use crate::support::*;

/// The nice value of each thread of a process that has this `name`.
fn nice_values(process: u32, name: &str) -> Vec<i32> {
    let threads = std::fs::read_dir(format!("/proc/{process}/task")).unwrap();
    let stats =
        threads.map(|thread| std::fs::read_to_string(thread.unwrap().path().join("stat")).unwrap());
    let fields =
        stats.filter_map(|stat| Some(stat.split_once(&format!("({name}) "))?.1.to_owned()));
    fields.map(|fields| fields.split(' ').nth(16).unwrap().parse().unwrap()).collect()
}

#[test]
fn workers_and_receivers_take_priority_unless_the_user_has_set_it_or_no_cpu_is_left() {
    in_a_lab(2, |lab| {
        // `nice` warns, and goes on at the old value, where it may not lower that.
        let may_raise = lab.switch.run("nice -n -20 nice").unwrap().trim() == "-20";
        let has_two_cpus = twolane::allowed_cpus().unwrap().len() > 1;
        if !may_raise || !has_two_cpus || rustix::process::getpriority_process(None) != Ok(0) {
            return skip("it needs CAP_SYS_NICE, two CPUs and a nice value of 0");
        }
        let one_cpu = format!("taskset -c {}", twolane::allowed_cpus().unwrap()[0]);
        for (wrapper, worker, others) in [("", -20, 0), ("nice -n 3", 3, 3), (&one_cpu, 0, 0)] {
            let mut prefix = lab.switch.prefix().unwrap();
            prefix.extend(wrapper.split_whitespace().map(String::from));
            let mut switch =
                Switch::start(&prefix, &["sw0", "sw1", "--driver", "af_packet"]).unwrap();
            assert_eq!(nice_values(switch.process.id(), "worker"), [worker], "{wrapper}");
            assert_eq!(nice_values(switch.process.id(), "twolane")[0], others, "{wrapper}");
            switch.stop().unwrap();
        }
        assert_eq!(nice_values(Paced::receiver(lab).unwrap().id(), "twolane-bench"), [-20]);
        let iperf3 = tcp_server(&lab.hosts[0], 5201, 1.0).unwrap();
        assert_eq!(nice_values(iperf3.id(), "iperf3"), [-20]);
    });
}

#[test]
fn link_time_that_a_stopped_switch_loses_is_counted_and_logged_and_spoils_the_labs_result() {
    in_a_lab(2, |lab| {
        let mut switch = wire(lab, "af_packet", "--rate 10mbit");
        let _receiver = Paced::receiver(lab).unwrap();
        let control = switch.control_socket();
        let mut experiment: Process = lab.hosts[1]
            .start(&format!(
                "twolane-bench lab --to {} --control {} --port sw0 --flow udp,rate=12mbit --duration 4s --warm-up 0s --json",
                Lab::ipv4(0),
                control.display()
            ))
            .unwrap();
        process::sleep(Duration::from_millis(1500)).unwrap();
        switch.process.signal(Signal::STOP).unwrap();
        process::sleep(Duration::from_millis(500)).unwrap();
        switch.process.signal(Signal::CONT).unwrap();

        let result: Value = serde_json::from_str(&experiment.finish(PATIENCE).unwrap()).unwrap();
        assert!(result["lost_link_share"].as_f64().unwrap() > 0.1, "{result}");
        assert!(result["warnings"][0].as_str().unwrap().contains("stood idle"), "{result}");
        let stats = switch.stop().unwrap();
        assert!(stats.ports["sw0"].counts.lost_link_time_s > 0.49);
        assert!(switch.process.stderr().contains("port \"sw0\": the link stood idle"));
    });
}
