//! Changes to a switch, and to its links, under load.

use std::time::Duration;

use serde_json::{Value, json};
use twolane::api::{Changed, Request, Topic};
use twolane_bench::runners::lab::Paced;
use twolane_bench::runners::lab::Switch;
use twolane_bench::runners::lab::{Lab, Ping};
use twolane_bench::util::process;
use twolane_bench::util::process::PATIENCE;

use crate::support::*;

fn config(driver: &str, rest: &str) -> String {
    let port =
        |n| format!("[[port]]\nname = \"sw{n}\"\ndevice = \"sw{n}\"\ndriver = \"{driver}\"\n");
    format!("{}{}{rest}", port(0), port(1))
}

#[test]
fn a_hundred_reloads_under_load_lose_and_reorder_no_packet() {
    on_each_driver(2, |lab, driver| {
        // The load is 8.2 Mbit/s, so a backlog comes and goes. No queue may drop it as congestion.
        let variant = |n: usize| {
            let rate = [12, 6][n % 2];
            let aqm = ["fifo", "dualpi2", "codel"][n % 3];
            let target = if aqm == "fifo" { "" } else { "target = \"2s\"\n" };
            let gains = if aqm == "dualpi2" { "beta = 0\n" } else { "" };
            config(
                driver,
                &format!(
                    "rate = \"{rate}mbit\"\n[port.queue]\naqm = \"{aqm}\"\nlimit = \"5s\"\n{target}{gains}[[table]]\nname = \"t\"\nrule = {{ match = {{ dst_port = {n} }}, action = {{ queue = \"c\" }} }}"
                ),
            )
        };
        let mut switch = Switch::with_config(&lab.switch.prefix().unwrap(), &variant(0)).unwrap();
        let frames: Vec<Vec<u8>> = (0..5000)
            .map(|n| twolane_bench::util::frames::from_station(frame(0, 1000), n))
            .collect();
        let capture = Capture::start(&lab.hosts[1]);
        let mut client = switch.client().unwrap();
        let mut backlogged = 0;
        std::thread::scope(|scope| {
            scope.spawn(|| inject(&lab.hosts[0], "eth0", Duration::from_millis(1), &frames));
            for n in 1..=100 {
                process::sleep(Duration::from_millis(30)).unwrap();
                switch.write_config(&variant(n)).unwrap();
                client.ask::<Changed>(&Request::Reload).unwrap();
                backlogged += u32::from(
                    client.ask::<Value>(&Request::Show(Topic::Ports)).unwrap()["sw1"]["queued"]
                        != 0,
                );
            }
        });
        let arrived = capture.until(&frames[4999]);
        assert!(arrived == frames[..4999], "{} arrived", arrived.len());
        assert!(backlogged > 20, "only {backlogged} reloads met a backlog");
        assert_eq!(switch.stop_for_json().unwrap()["changes"]["applied"], 100);
    });
}

#[test]
fn two_workers_share_a_queue_through_fifty_reloads_and_lose_and_reorder_no_packet() {
    let Some(&[first, second]) = twolane::allowed_cpus().unwrap().first_chunk() else {
        return skip("it needs two CPUs");
    };
    in_a_lab(3, |lab| {
        // Each worker reads one host. Together they offer 8.2 Mbit/s, so a backlog comes and goes.
        let variant = |n: usize| {
            let rate = [12, 6][n % 2];
            let queue =
                ["aqm = 'fifo'", "target = '2s', beta = 0", "aqm = 'codel', target = '2s'"][n % 3];
            format!(
                "dpdk = {{ cores = [{first}, {second}], busy_poll = false }}
                port = [
                  {{ name = 'sw0', device = 'sw0', driver = 'af_packet', rx_cores = [{first}] }},
                  {{ name = 'sw1', device = 'sw1', driver = 'af_packet', rx_cores = [{second}] }},
                  {{ name = 'sw2', device = 'sw2', driver = 'af_packet', tx_cores = [{first}, {second}], \
                     rate = '{rate}mbit', queue = {{ limit = '5s', {queue} }} }},
                ]"
            )
        };
        let mut switch = Switch::with_config(&lab.switch.prefix().unwrap(), &variant(0)).unwrap();
        let numbered = |n| twolane_bench::util::frames::from_station(frame(0, 1000), n);
        let flows = [0..1500, 1500..3000].map(|numbers| Vec::from_iter(numbers.map(numbered)));
        let capture = Capture::start(&lab.hosts[2]);
        let mut client = switch.client().unwrap();
        let queued = || {
            let ports = switch.client().unwrap().ask::<Value>(&Request::Show(Topic::Ports));
            ports.unwrap()["sw2"]["queued"] != 0
        };
        let mut backlogged = 0;
        std::thread::scope(|scope| {
            for (host, frames) in lab.hosts.iter().zip(&flows) {
                scope.spawn(|| inject(host, "eth0", Duration::from_millis(2), frames));
            }
            for n in 1..=50 {
                process::sleep(Duration::from_millis(50)).unwrap();
                switch.write_config(&variant(n)).unwrap();
                client.ask::<Changed>(&Request::Reload).unwrap();
                backlogged += u32::from(queued());
            }
        });
        process::poll(PATIENCE, || Ok((!queued()).then_some(()))).unwrap().unwrap();
        inject(&lab.hosts[0], "eth0", Duration::ZERO, &[numbered(3000)]);

        let arrived = capture.until(&numbered(3000));
        for flow in &flows {
            let of_flow = arrived.iter().filter(|frame| (&flow[0]..=&flow[1499]).contains(frame));
            assert!(of_flow.eq(flow), "{} arrived", arrived.len());
        }
        assert!(backlogged > 10, "only {backlogged} reloads met a backlog");
        let stats = switch.stop_for_json().unwrap();
        assert_eq!([count(&stats, "sw2/tx_packets"), count(&stats, "sw2/handed_over")], [3001, 0]);
        assert_eq!(stats["pool"]["free"], stats["pool"]["size"]);
    });
}

#[test]
fn a_link_that_goes_down_and_up_under_load_is_reported_and_forwards_again_with_no_buffer_lost() {
    on_each_driver(2, |lab, driver| {
        let mut switch = wire(lab, driver, "--rate 20mbit");
        let mut events = switch.client().unwrap();
        let _receiver = Paced::receiver(lab).unwrap();
        events.subscribe(&Request::Events).unwrap();
        let load = lab.hosts[1]
            .start(&format!(
                "twolane-bench send {} --duration 60s --flow udp,rate=15mbit",
                Lab::ipv4(0)
            ))
            .unwrap();
        for (namespace, interface) in [(&lab.hosts[0], "eth0"), (&lab.switch, "sw0")].repeat(2) {
            process::sleep(Duration::from_millis(300)).unwrap();
            for (state, is_up) in [("down", false), ("up", true)] {
                namespace.run(&format!("ip link set {interface} {state}")).unwrap();
                let event = std::iter::from_fn(|| events.next_item::<Value>().unwrap())
                    .find(|event| event["event"] == "link")
                    .unwrap();
                assert_eq!((&event["port"], &event["up"]), (&json!("sw0"), &json!(is_up)));
            }
            let is_answered =
                || Ok(Ping::start(&lab.hosts[1], &Lab::ipv4(0), 0, Duration::ZERO)?.finish().ok());
            process::poll(PATIENCE, is_answered).unwrap().unwrap();
        }
        drop(load);
        let stats = switch.stop_for_json().unwrap();
        let held =
            stats["pool"]["size"].as_u64().unwrap() - stats["pool"]["free"].as_u64().unwrap();
        // AF_XDP's driver keeps what is in its fill and completion rings.
        assert!(held <= if driver == "af_xdp" { 2 * 2 * 2048 } else { 0 }, "{held}");
        assert!(count(&stats, "sw0/tx_packets") > 1000);
    });
}

#[test]
fn show_macs_lists_each_host_on_its_port() {
    on_each_driver(2, |lab, driver| {
        let switch = Switch::with_config(
            &lab.switch.prefix().unwrap(),
            &format!("forwarding = \"bridge\"\n{}", config(driver, "")),
        )
        .unwrap();
        Ping::start(&lab.hosts[1], &Lab::ipv4(0), 0, Duration::ZERO).unwrap().finish().unwrap();
        let shown = switch.client().unwrap().ask::<Value>(&Request::Show(Topic::Macs)).unwrap();
        assert_eq!(shown["count"], 2);
        for (n, station) in shown["stations"].as_array().unwrap().iter().enumerate() {
            assert!(
                station["port"] == format!("sw{n}")
                    && lab.hosts[n]
                        .run("ip link show eth0")
                        .unwrap()
                        .contains(station["mac"].as_str().unwrap())
            );
        }
    });
}
