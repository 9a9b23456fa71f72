//! Passive measurement of kernel TCP, live and replayed, and a rate that follows it.

use std::path::Path;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use twolane_bench::runners::lab::{Lab, Switch, tcp_server};
use twolane_bench::util::process::{self, PATIENCE, Process};

use crate::support::*;

fn run(program: &str, args: &str) -> String {
    let args: Vec<&str> = args.split(' ').collect();
    Process::start(&[], program, &args).unwrap().finish(PATIENCE).unwrap()
}

fn ask(switch: &Switch, args: &str) -> Value {
    let args = format!("{args} --json --control={}", switch.control_socket().display());
    serde_json::from_str(&run("twolane", &args)).unwrap()
}

/// The number of packets that match `filter`.
fn tshark(file: &Path, filter: &str) -> f64 {
    run("tshark", &format!("-nr {} -Y {filter}", file.display())).lines().count() as f64
}

#[track_caller]
fn assert_within_5_percent(what: &str, got: f64, truth: f64) {
    println!("{what}: {got}, against {truth}");
    assert!((got - truth).abs() <= 0.05 * truth, "{what}: {got}, against {truth}");
}

/// Host 0 is 20 ms from the switch, and host 1 is 8 ms from it. Each way loses one packet in a hundred.
#[test]
fn kernel_tcp_has_its_true_round_trips_and_tsharks_retransmissions_live_and_replayed() {
    for has_timestamps in [true, false] {
        on_steady_cpus(2, |lab| {
            if let Err(error) = process::find("tshark") {
                return skip(&format!("{error:#}"));
            }
            for host in &lab.hosts {
                host.run("ethtool -K eth0 tso off gso off").unwrap();
                host.run(&format!("sysctl net.ipv4.tcp_timestamps={}", u8::from(has_timestamps)))
                    .unwrap();
            }
            let port = |n, delay| {
                format!(
                    "[[port]]\nname = 'sw{n}'\ndevice = 'sw{n}'\ndriver = 'af_packet'\n\
                     delay = '{delay}ms'\nlink.loss = '1%'\n"
                )
            };
            let config = format!("stats.rtt = true\n{}{}", port(0, 20), port(1, 8));
            let mut switch = Switch::with_config(&lab.switch.prefix().unwrap(), &config).unwrap();
            let folder = tempfile::tempdir().unwrap();
            let [sw0, sw1, both, config_file, stats_file] =
                ["sw0", "sw1", "both", "c.toml", "s.json"].map(|name| folder.path().join(name));
            let captures = [("sw0", &sw0), ("sw1", &sw1)].map(|(name, file)| {
                let command = format!(
                    "tcpdump -Z root --immediate-mode -s 100 -B 32768 -Q in -i {name} -w {}",
                    file.display()
                );
                let mut tcpdump = lab.switch.start(&command).unwrap();
                tcpdump.await_output("listening").unwrap();
                tcpdump
            });

            // Without timestamps, only data can be timed, so both hosts send some.
            let flags = if has_timestamps { "" } else { "--bidir" };
            let _server = tcp_server(&lab.hosts[1], 5201, 1.0).unwrap();
            lab.hosts[0]
                .run(&format!("iperf3 -c {} -C cubic -P 4 -t 2 {flags}", Lab::ipv4(1)))
                .unwrap();
            process::sleep(Duration::from_millis(100)).unwrap();
            for mut tcpdump in captures {
                tcpdump.signal(Signal::INT).unwrap();
                tcpdump.finish(PATIENCE).unwrap();
            }
            let live = switch.stop_for_json().unwrap();

            let [sw0, sw1, merged, config, stats] =
                [&sw0, &sw1, &both, &config_file, &stats_file].map(|path| path.display());
            run("mergecap", &format!("-w {merged} {sw0} {sw1}"));
            let idle = |n| format!("[[port]]\nname = 'sw{n}'\ndevice = 'net_null{n}'\n");
            std::fs::write(&config_file, format!("stats.rtt = true\n{}{}", idle(0), idle(1)))
                .unwrap();
            run(
                "twolane",
                &format!("replay {config} --in sw0={sw0} --in sw1={sw1} --stats {stats}"),
            );
            let replayed: Value =
                serde_json::from_slice(&std::fs::read(&stats_file).unwrap()).unwrap();

            for (n, delay_us) in [(0, 20e3), (1, 8e3)] {
                let of = |stats, key: &str| figure(stats, &format!("/ports/sw{n}/{key}"));
                let from = format!("ip.src=={}", Lab::ipv4(n));
                assert!(of(&live, "rtt_us/samples") > 50.0);
                assert_within_5_percent("live round trip", of(&live, "rtt_us/p50"), delay_us);
                assert_within_5_percent(
                    "replayed round trip",
                    of(&replayed, "rtt_us/p50"),
                    delay_us,
                );
                // Nothing is reordered here, but tshark takes a quick retransmission for that. The sender knows.
                let filter =
                    format!("{from}&&(tcp.analysis.retransmission||tcp.analysis.out_of_order)");
                let again = tshark(&both, &filter);
                let counters = lab.hosts[n].run("nstat -asz TcpRetransSegs").unwrap();
                let by_sender = counters.split_whitespace().nth(2).unwrap().parse().unwrap();
                assert_within_5_percent("tshark's count", again, by_sender);
                assert!(again > 20.0 || (n == 1 && has_timestamps));
                for stats in [&live, &replayed] {
                    assert_within_5_percent("retransmissions", of(stats, "retransmits"), again);
                }
            }
        });
    }
}

/// A bridge with `tbf` stands for the radio. Each address of host 1 is a subscriber.
#[test]
fn a_node_whose_radio_fades_is_limited_beyond_the_switch_until_autorate_follows_it() {
    on_steady_cpus(2, |lab| {
        lab.add_ipv6().unwrap();
        for command in [
            "ip link add lan up type veth peer name radio",
            "ip link add bridge up type bridge",
            "ip link set radio up master bridge",
            "ip link set sw1 master bridge",
        ] {
            lab.switch.run(command).unwrap();
        }
        let folder = tempfile::tempdir().unwrap();
        let [list, tree] = ["s.csv", "n.json"].map(|name| folder.path().join(name));
        let header = "Circuit ID,Parent Node,IPv4,IPv6,Download Max Mbps,Upload Max Mbps";
        let rows = format!("a,AP,{},,50,50\nb,AP,,{},50,50", Lab::ipv4(1), Lab::ipv6(1));
        std::fs::write(&list, format!("{header}\n{rows}\n")).unwrap();
        let node = json!({ "AP": { "downloadBandwidthMbps": 20, "uploadBandwidthMbps": 20 } });
        std::fs::write(&tree, node.to_string()).unwrap();
        let port = |name| {
            format!(
                "[[port]]\nname = '{name}'\ndevice = '{name}'\ndriver = 'af_packet'\ndelay = '5ms'\n"
            )
        };
        let config = format!(
            "stats = {{ rtt = true, interval = '500ms' }}\n{}{}\
             [subscribers]\nfile = {list:?}\nnetwork = {tree:?}\ndownstream = 'lan'\nupstream = 'sw0'\n",
            port("sw0"),
            port("lan")
        );
        let mut switch = Switch::with_config(&lab.switch.prefix().unwrap(), &config).unwrap();
        let _servers = [5201, 5202].map(|port| tcp_server(&lab.hosts[1], port, 1.0).unwrap());
        let _clients = [(Lab::ipv4(1), 5201), (Lab::ipv6(1), 5202)].map(|(to, port)| {
            lab.hosts[0].start(&format!("iperf3 -c {to} -p {port} -C cubic -t 60")).unwrap()
        });
        let await_node = |what: &str, is_so: &dyn Fn(&Value) -> bool| {
            let mut last = Value::Null;
            let seen = process::poll(Duration::from_secs(15), || {
                last = ask(&switch, "show tree")["nodes"][0]["download"].take();
                Ok(is_so(&last).then_some(()))
            });
            assert!(seen.unwrap().is_some(), "never {what}: {last}");
        };
        let mbps = |node: &Value, key: &str| node[key].as_f64().unwrap_or(0.0) / 1e6;
        await_node("full", &|node| {
            mbps(node, "bits_per_second") > 18.0 && node["limited_beyond"] == false
        });

        lab.switch
            .run("tc qdisc add dev sw1 root tbf rate 10mbit burst 3000 latency 250ms")
            .unwrap();
        await_node("limited beyond", &|node| node["limited_beyond"] == true);
        let limit = ask(&switch, "show subscriber a")["download"]["limited_by"].take();
        assert_eq!(limit, json!({ "kind": "beyond_node", "name": "AP" }));

        switch
            .write_config(&format!("{config}[[node]]\nname = 'AP'\nautorate.min = '2mbit'\n"))
            .unwrap();
        ask(&switch, "reload");
        await_node("following", &|node| {
            (8.0..10.5).contains(&mbps(node, "max_bps"))
                && mbps(node, "bits_per_second") > 7.5
                && node["rtt_us"]["p50"].as_f64().is_some_and(|micros| micros < 10e3)
        });
        let control = switch.control_socket();
        run("twolane", &format!("set --node AP download=30mbit --control={}", control.display()));
        switch.process.await_output("from 20mbit to 30mbit").unwrap();
        assert!(switch.process.stderr().contains("autorate"), "{}", switch.process.stderr());
    });
}
