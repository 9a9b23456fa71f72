//! Subscribers between real hosts, on one worker and shared by two.

use serde_json::Value;
use twolane_bench::runners::lab::Lab;
use twolane_bench::runners::lab::Switch;
use twolane_bench::runners::lab::tcp_server;
use twolane_bench::util::process::{PATIENCE, Process};

use crate::support::*;

fn megabits(mut client: Process) -> f64 {
    let report: Value = serde_json::from_str(&client.finish(PATIENCE).unwrap()).unwrap();
    report["end"]["sum_received"]["bits_per_second"].as_f64().unwrap() / 1e6
}

#[test]
fn tcp_gets_each_subscribers_rate_in_each_direction() {
    timed_on_each_driver(2, |lab, driver| {
        let cpus = twolane::allowed_cpus().unwrap();
        let cores = format!(
            "cores = {:?}\n",
            &cpus[..cpus.len().min(if driver == "af_packet" { 2 } else { 1 })]
        );
        lab.add_ipv6().unwrap();
        let list = tempfile::NamedTempFile::new().unwrap();
        let rows = format!("a,{},,20,5\nb,,{},10,40\n", Lab::ipv4(1), Lab::ipv6(1));
        std::fs::write(
            &list,
            format!("Circuit ID,IPv4,IPv6,Download Max Mbps,Upload Max Mbps\n{rows}"),
        )
        .unwrap();
        let port = |n| {
            format!(
                "[[port]]\nname = 'sw{n}'\ndevice = 'sw{n}'\ndriver = '{driver}'\nrate = '100mbit'\ndelay = '5ms'\n"
            )
        };
        let table = format!(
            "[subscribers]\nfile = {:?}\ndownstream = 'sw1'\nupstream = 'sw0'\n{cores}",
            list.path()
        );
        let config = format!("[dpdk]\nbusy_poll = false\n{cores}{}{}{table}", port(0), port(1));
        let mut switch = Switch::with_config(&lab.switch.prefix().unwrap(), &config).unwrap();
        for (flag, plans) in [("-R", [20.0, 10.0]), ("", [5.0, 40.0])] {
            let _servers = [5201, 5202].map(|port| tcp_server(&lab.hosts[0], port, 1.0).unwrap());
            let client = |(to, port)| {
                lab.hosts[1]
                    .start(&format!(
                        "iperf3 -c {to} -p {port} -C cubic -P 2 -t 2 -O 1 --json {flag}"
                    ))
                    .unwrap()
            };
            for (client, plan) in
                [(Lab::ipv4(0), 5201), (Lab::ipv6(0), 5202)].map(client).into_iter().zip(plans)
            {
                let rate = megabits(client);
                assert!((0.8 * plan..1.05 * plan).contains(&rate), "{rate} of {plan}");
            }
        }
        let stats = switch.stop_for_json().unwrap();
        assert!(driver == "af_xdp" || stats["pool"]["free"] == stats["pool"]["size"]);
    });
}
