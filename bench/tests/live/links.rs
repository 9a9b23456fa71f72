//! `propagate_link` on kernel interfaces, as the hosts at the far ends see it.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value, json};
use twolane::api::{Request, Topic};
use twolane_bench::runners::lab::Namespace;
use twolane_bench::runners::lab::Switch;
use twolane_bench::runners::lab::{Lab, Ping};
use twolane_bench::util::process;
use twolane_bench::util::process::PATIENCE;

use crate::support::*;

fn has_carrier(host: &Namespace) -> bool {
    host.run("ip link show eth0").unwrap().contains("LOWER_UP")
}

/// Asks until `is_done`, and returns how long that took.
#[track_caller]
fn time_until(is_done: impl Fn() -> bool) -> Duration {
    let start = Instant::now();
    process::poll(PATIENCE, || Ok(is_done().then_some(()))).unwrap().unwrap();
    start.elapsed()
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    println!("{times:?}");
    times[times.len() / 2]
}

fn is_answered(from: &Namespace, to: &str) -> bool {
    from.run(&format!("ping -n -c 1 -W 0.1 {to}")).is_ok()
}

#[test]
fn a_cut_takes_the_far_sides_carrier_within_half_a_second_and_both_return_once() {
    timed_on_each_driver(2, |lab, driver| {
        let mut switch = wire(lab, driver, "--propagate-link");
        let mut events = switch.client().unwrap();
        events.subscribe(&Request::Events).unwrap();
        let mut times = Vec::new();
        let mut expected = Vec::new();
        for cut in [0, 1, 0] {
            let near = &lab.hosts[cut];
            let far = &lab.hosts[1 - cut];
            near.run("ip link set eth0 down").unwrap();
            times.push(time_until(|| !has_carrier(far)));
            // This outlasts the time that a port gets to come back.
            process::sleep(Duration::from_millis(1500)).unwrap();
            near.run("ip link set eth0 up").unwrap();
            time_until(|| is_answered(near, &Lab::ipv4(1 - cut)));
            process::sleep(Duration::from_millis(200)).unwrap();

            let [near, far] = [cut, 1 - cut].map(|side| format!("sw{side}"));
            let each = [
                (&near, false, false),
                (&far, false, true),
                (&near, true, false),
                (&far, true, false),
            ];
            expected.extend(each.map(|event| json!(event)));
        }
        assert!(median(times) < Duration::from_millis(500));
        switch.stop().unwrap();
        let seen = std::iter::from_fn(|| events.next_item::<Value>().unwrap());
        let seen: Vec<_> =
            seen.map(|event| json!([event["port"], event["up"], event["held_down"]])).collect();
        assert_eq!(seen, expected);
    });
}

#[test]
fn without_the_key_a_cut_leaves_the_far_side_alone() {
    in_a_lab(2, |lab| {
        let mut switch = wire(lab, "af_packet", "");
        lab.hosts[0].run("ip link set eth0 down").unwrap();
        switch.process.await_output("link down").unwrap();
        process::sleep(Duration::from_millis(600)).unwrap();
        assert!(has_carrier(&lab.hosts[1]));
    });
}

#[test]
fn an_interface_that_was_held_down_is_up_after_a_stop_and_after_the_start_that_follows_a_kill() {
    on_each_driver(2, |lab, driver| {
        for signal in [Signal::TERM, Signal::KILL] {
            let mut switch = wire(lab, driver, "--propagate-link");
            lab.hosts[0].run("ip link set eth0 down").unwrap();
            time_until(|| !has_carrier(&lab.hosts[1]));
            switch.process.signal(signal).unwrap();
            switch.process.wait(PATIENCE).unwrap();
            assert_eq!(has_carrier(&lab.hosts[1]), signal == Signal::TERM);
            lab.hosts[0].run("ip link set eth0 up").unwrap();
        }
        let _switch = wire(lab, driver, "--propagate-link --wait");
        time_until(|| is_answered(&lab.hosts[0], &Lab::ipv4(1)));
    });
}

#[test]
fn without_the_right_to_set_links_it_refuses_to_start() {
    in_a_lab(2, |lab| {
        let command = "setpriv --bounding-set=-net_admin --inh-caps=-net_admin";
        let twolane = process::find("twolane").unwrap();
        let run =
            format!("{command} {} run sw0 sw1 --propagate-link --duration 0", twolane.display());
        assert!(format!("{:#}", lab.switch.run(&run).unwrap_err()).contains("CAP_NET_ADMIN"));
    });
}

/// Two routers with two equal-cost routes between them, and a switch in each. Router `n` has the
/// address 203.0.113.`n + 1`, and `eth0` and `eth1`, whose other ends are `sw{n}` and `sw{n + 2}`.
fn two_routes(lab: &Lab) {
    for (n, router) in lab.hosts.iter().enumerate() {
        let own = n + 1;
        let other = 2 - n;
        let port = n + 2;
        lab.switch
            .run(&format!("ip link add sw{port} type veth peer name eth1 netns {}", router.id()))
            .unwrap();
        lab.switch.run(&format!("ip link set sw{port} up")).unwrap();
        for command in [
            "ip link set lo up".to_owned(),
            "ip link set eth1 up".to_owned(),
            format!("ip address add 198.51.100.{own}/24 dev eth1"),
            format!("ip address add 203.0.113.{own}/32 dev lo"),
            "sysctl net.ipv4.conf.all.ignore_routes_with_linkdown=1".to_owned(),
            "sysctl net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.eth0.rp_filter=0 net.ipv4.conf.eth1.rp_filter=0".to_owned(),
        ] {
            router.run(&command).unwrap();
        }
        let hops =
            format!("nexthop via 192.0.2.{other} dev eth0 nexthop via 198.51.100.{other} dev eth1");
        router.run(&format!("ip route add 203.0.113.{other} src 203.0.113.{own} {hops}")).unwrap();
    }
}

#[test]
fn with_two_switches_on_equal_cost_routes_a_cut_moves_the_traffic_within_a_second() {
    on_steady_cpus(2, |lab| {
        two_routes(lab);
        let start = |ports: [&str; 2]| {
            let args = [ports[0], ports[1], "--driver=af_packet", "--propagate-link"];
            Switch::start(&lab.switch.prefix().unwrap(), &args).unwrap()
        };
        let _switches = [start(["sw0", "sw1"]), start(["sw2", "sw3"])];
        let near = &lab.hosts[0];
        let far = &lab.hosts[1];
        let mut outages = Vec::new();
        for _ in 0..3 {
            // The cut is at the far router, on the route that the near one uses. Only the switch can tell it.
            let route = near.run("ip route get 203.0.113.2 from 203.0.113.1").unwrap();
            let (cut, spare) =
                if route.contains("eth0") { ("eth0", "eth1") } else { ("eth1", "eth0") };
            let ping = Ping::start(near, "203.0.113.2", 0, Duration::from_secs(3)).unwrap();
            process::sleep(Duration::from_millis(500)).unwrap();
            far.run(&format!("ip link set {cut} down")).unwrap();
            // It sends 150, 20 ms apart.
            outages.push(Duration::from_millis(20) * (150 - ping.finish().unwrap().len() as u32));
            assert!(near.run("ip route get 203.0.113.2 from 203.0.113.1").unwrap().contains(spare));

            far.run(&format!("ip link set {cut} up")).unwrap();
            time_until(|| !near.run("ip route").unwrap().contains("linkdown"));
            process::sleep(Duration::from_millis(1200)).unwrap();
        }
        assert!(median(outages) < Duration::from_secs(1));
    });
}

#[test]
fn show_nic_tells_of_a_kernel_interface_and_doctor_of_one_that_run_would_refuse() {
    on_each_driver(2, |lab, driver| {
        let config = tempfile::NamedTempFile::new().unwrap();
        let text =
            "port = [{ name = 'a', device = 'sw0', mtu = 1500 }, { name = 'b', device = 'sw1' }]";
        let doctor = |text: &str| {
            std::fs::write(&config, text).unwrap();
            lab.switch
                .run(&format!("twolane doctor {}", config.path().display()))
                .map_err(|error| format!("{error:#}"))
        };
        doctor(text).unwrap();
        assert!(
            doctor(&text.replace("1500", "9000")).unwrap_err().contains("ip link set sw0 mtu 9000")
        );

        let switch = wire(lab, driver, "");
        assert!(doctor(text).unwrap_err().contains("stop the switch"));
        let capture = Capture::start(&lab.hosts[1]);
        inject(
            &lab.hosts[0],
            "eth0",
            Duration::from_millis(1),
            &[frame(0, 100), frame(0, 100), frame(0, 200)],
        );
        capture.until(&frame(0, 200));
        let nic = switch
            .client()
            .unwrap()
            .ask::<Value>(&Request::Show(Topic::Nic { port: "sw0".into() }))
            .unwrap();
        let shown = json!([
            nic["kind"],
            nic["driver"],
            nic["rx"]["queues"][0]["packets"],
            nic["xstats"]["rx_packets"]
        ]);
        assert_eq!(shown, json!([driver, "veth", 3, 3]));
    });
}
