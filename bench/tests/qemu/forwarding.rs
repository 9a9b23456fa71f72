//! Frames through each emulated family of NICs.

use serde_json::{Value, json};

use crate::cable::*;
use crate::guest::*;

const TWO_WORKERS: &str = "dpdk.cores = [0, 1]";

/// A guest with two NICs of one `model`, and their cables.
fn pair(model: &str, cable: impl Fn(&str) -> Cable, to_bind: &[usize]) -> (Guest, Cable, Cable) {
    let a = cable("a");
    let b = cable("b");
    (Guest::with_nics(&(nic(1, model, "a", &a) + &nic(2, model, "b", &b)), to_bind), a, b)
}

fn packets_by_queue(direction: &Value) -> Vec<u64> {
    direction["queues"].as_array().unwrap().iter().map(|queue| number(&queue["packets"])).collect()
}

/// Both of two queues carried a fair part of `total`.
#[track_caller]
fn assert_spread(direction: &Value, total: u64) {
    let packets = packets_by_queue(direction);
    let is_spread = packets.len() == 2 && packets.iter().all(|&count| count >= total / 8);
    assert!(is_spread && packets.iter().sum::<u64>() == total, "{direction:#}");
}

/// Slows port `b`, so that a burst of ECT(1) waits far beyond L's ramp.
#[track_caller]
fn assert_marks(guest: &mut Guest, a: &Cable, b: &Cable) {
    guest.sh("twolane set b rate=1mbit limit=5s target=2s beta=0");
    // These take 8 ms each, and come far faster.
    let burst: Vec<Vec<u8>> =
        (0..64).map(|n| frame(n / 2, [0xb9, 0xb8][usize::from(n % 2)], 1000)).collect();
    let marks = |guest: &mut Guest| {
        number(&guest.json("twolane stats --json")["ports"]["b"]["queues"]["l"]["ecn_marked"])
    };
    let before = marks(guest);
    let marked = count_marks(a, b, &burst);
    assert!(marked >= 16, "{marked}");
    assert_eq!(marks(guest) - before, marked);
}

#[test]
fn e1000e_passes_frames_whole_and_marked_and_again_after_a_link_flap() {
    emulated(|| {
        let (mut guest, a, b) = pair("e1000e", Cable::udp, &[]);
        // One worker reads `a` and the other owns `b`, so that direction is handed over.
        let jumbo = "mtu = 9000\nqueue.limit_packets = 512";
        let config = wire(TWO_WORKERS, &format!("{jumbo}\nrx_cores = [0]\nrx_ring = 256"), jumbo);
        guest.write(CONFIG, &config);
        let (code, findings) = guest.try_sh(&format!("twolane doctor {CONFIG}"));
        assert!(
            code == 1 && findings.contains("dpdk-devbind.py --bind=vfio-pci 0000:01:00.0"),
            "{findings}"
        );
        guest.sh("dpdk-devbind.py --bind=vfio-pci 0000:01:00.0 0000:02:00.0");
        guest.start(&config);

        // The service goes on as a new process, but not with a wrong config.
        let main_process = "systemctl show --value -p MainPID twolane";
        let first = guest.sh(main_process);
        guest.write(CONFIG, "port = 3");
        assert_eq!(guest.try_sh("twolane restart").0, 2);
        assert_eq!(guest.sh(main_process), first);
        guest.write(CONFIG, &config);
        guest.sh("twolane restart && systemctl is-active twolane");
        assert_ne!(guest.sh(main_process), first);

        // One at a time nothing queues, so each frame must come out as it went in.
        let full = frame(1, 1, 1514);
        let tagged = [&full[..12], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 7], &full[12..]].concat();
        for sent in [frame(1, 0, 60), full, frame(3, 0xba, 4000), frame(4, 3, 9014), tagged] {
            assert_crosses(&a, &b, &sent);
        }
        assert_marks(&mut guest, &a, &b);
        for (is_up, logged) in [(false, "\"b\": link down"), (true, "\"b\": link up")] {
            guest.set_link("b", is_up);
            guest.await_log(logged, 1);
        }
        a.send(&frame(1, 0, 1000));
        assert!(b.receive() == frame(1, 0, 1000));

        let nic = guest.nic("a");
        let shown = json!([
            nic["driver"],
            nic["rx"]["ring"],
            nic["tx"]["ring"],
            nic["rx"]["vector"],
            nic["obeys_pause"]
        ]);
        assert_eq!(shown, json!(["net_e1000_em", 256, 128, false, false]));
        assert_eq!(nic["xstats"]["rx_good_packets"], 70);
        let stats = guest.stop();
        let a = &stats["ports"]["a"];
        let b = &stats["ports"]["b"];
        assert!(a["driver"] == "pci" && a["rate_bps"] == 999_800_000, "{stats:#}");
        assert!(b["tx_packets"] == 70 && b["handed_over"] == 70, "{stats:#}");
        assert!(guest.journal().contains("in huge pages"));
    });
}

#[test]
fn doctor_refuses_what_run_would_and_its_remedy_for_huge_pages_is_enough() {
    emulated(|| {
        let (mut guest, a, b) = pair("e1000e", Cable::udp, &[1, 2]);
        let refuses = |guest: &mut Guest, phrase: &str| {
            let (code, findings) = guest.try_sh(&format!("twolane doctor {CONFIG}"));
            assert!(code == 1 && findings.contains(phrase), "{findings}");
            let (code, error) = guest.try_sh(&format!("twolane run {CONFIG} --duration 0"));
            assert!(code == 1 && error.contains(phrase), "{error}");
            findings
        };
        guest.write(CONFIG, &wire("", "mtu = 9500", ""));
        refuses(&mut guest, "MTU is at most 9216");

        // It has no RSS, so it gets one receive queue and a warning.
        let config = wire(TWO_WORKERS, "mtu = 9000\nrx_cores = [0, 1]", "");
        guest.write(CONFIG, &config);
        guest.sh("mkdir /tmp/away && mv /usr/lib/*/dpdk/pmds-*/librte_net_e1000* /tmp/away");
        refuses(&mut guest, "apt-get install librte-net-e1000-");
        guest.sh("mv /tmp/away/* /usr/lib/*/dpdk/pmds-*/");

        guest.sh("sysctl vm.nr_hugepages=100");
        let findings = refuses(&mut guest, "sysctl vm.nr_hugepages=");
        let remedy = findings.split('`').find(|quoted| quoted.starts_with("sysctl")).unwrap();
        guest.sh(remedy);
        guest.start(&config);
        assert_crosses(&a, &b, &frame(1, 0, 1514));
        assert!(guest.journal().contains("over 1 of the 2 receive queues"));
        refuses(&mut guest, "stop the switch that runs on it");
    });
}

/// Both workers queue for port `b`, while reloads change its rate between two at which a queue stands.
#[track_caller]
fn assert_share_a_queue(guest: &mut Guest, a: &Cable, b: &Cable) {
    let config = |rate: &str| {
        let shared = format!("tx_cores = [0, 1]\nrate = '{rate}'\n{PATIENT_QUEUE}");
        wire(TWO_WORKERS, PATIENT_QUEUE, &shared)
    };
    guest.start(&config("600kbit"));
    guest.write("/tmp/slow.toml", &config("400kbit"));
    guest.write("/tmp/fast.toml", &config("600kbit"));
    guest.sh(&format!(
        "(while [ ! -e /tmp/stop ]; do
            for rate in slow fast; do cp /tmp/$rate.toml {CONFIG}; twolane reload; done
        done; touch /tmp/stopped) >/tmp/reloads 2>&1 &"
    ));
    assert_flows_keep_their_order(a, b, 64);
    guest.sh("touch /tmp/stop; until [ -e /tmp/stopped ]; do sleep 1; done");
    assert_spread(&guest.nic("a")["rx"], 32 * 64);
    assert_spread(&guest.nic("b")["tx"], 32 * 64);
    assert_marks(guest, a, b);

    let stats = guest.stop();
    let port = &stats["ports"]["b"];
    assert!(number(&stats["changes"]["applied"]) >= 3 && port["handed_over"] == 0, "{stats:#}");
    // The 64 frames that are in flight take 190 ms at the faster rate.
    assert!(port["queues"]["c"]["delay_us"]["p50"].as_f64() > Some(100e3), "{port:#}");
}

#[test]
fn igb_spreads_flows_over_two_workers_and_one_shared_queue_in_order_and_says_when_it_cannot() {
    emulated(|| {
        let (mut guest, a, b) = pair("igb", Cable::udp, &[1, 2]);
        let both = &format!("rx_cores = [0, 1]\n{PATIENT_QUEUE}");
        guest.start(&wire(TWO_WORKERS, both, both));
        for (from, to, port) in [(&a, &b, "a"), (&b, &a, "b")] {
            assert_flows_keep_their_order(from, to, 64);
            let nic = guest.nic(port);
            assert_spread(&nic["rx"], 32 * 64);
            assert_eq!(
                json!([nic["driver"], nic["rx"]["queues"][1]["cpu"]]),
                json!(["net_e1000_igb", 1])
            );
        }
        println!("{}", guest.sh("twolane show nic a"));
        assert_marks(&mut guest, &a, &b);
        assert!(!guest.journal().contains("receive queue"));
        guest.stop();

        assert_share_a_queue(&mut guest, &a, &b);

        // Its RSS does not look inside PPPoE.
        guest.start(&wire(TWO_WORKERS, both, both));
        let in_pppoe = |flow: u16| {
            let ip = frame(flow, 0, 100);
            [&ip[..12], &[0x88, 0x64, 0x11, 0, 0, flow as u8, 0, 88, 0, 0x21], &ip[14..]].concat()
        };
        for _ in 0..101 {
            for flow in 1..=100 {
                a.send(&in_pppoe(flow));
            }
            for flow in 1..=100 {
                assert!(b.receive() == in_pppoe(flow));
            }
        }
        guest.await_log("\"a\": receive queue 0 gets 100% of the packets", 1);
        guest.stop();
    });
}

#[test]
fn virtio_reads_every_queue_that_the_host_steers_to_with_rss_and_without() {
    emulated(|| {
        let a = Cable::tap("a", 2);
        let b = Cable::tap("b", 2);
        let model = "virtio-net-pci,mq=on,vectors=6,iommu_platform=on,disable-legacy=on";
        let nics = nic(1, model, "a", &a) + &nic(2, &format!("{model},rss=on"), "b", &b);
        let mut guest = Guest::with_nics(&nics, &[1, 2]);

        let both = &format!("rx_cores = [0, 1]\nrate = '1gbit'\n{PATIENT_QUEUE}");
        guest.start(&wire(TWO_WORKERS, both, both));
        for (from, to, port) in [(&a, &b, "a"), (&b, &a, "b")] {
            assert_flows_keep_their_order(from, to, 64);
            assert_spread(&guest.nic(port)["rx"], 32 * 64);
        }
        assert_marks(&mut guest, &a, &b);
        guest.stop();

        // Two workers send on each port, and only one is asked to receive.
        let subscribers: String =
            (1..=32).map(|n| format!("{n},{n},{n},,,,192.0.2.{n},,1,1,100,100,\n")).collect();
        guest.write("/etc/twolane/list.csv", &format!("{COLUMNS}\n{subscribers}"));
        let top =
            "[subscribers]\nfile = 'list.csv'\ndownstream = 'a'\nupstream = 'b'\ncores = [0, 1]";
        let one = &format!("rx_cores = [0]\nrate = '1gbit'\n{PATIENT_QUEUE}");
        guest.start(&wire(&format!("{TWO_WORKERS}\n{top}"), one, one));
        assert_flows_keep_their_order(&a, &b, 64);
        assert_spread(&guest.nic("a")["rx"], 32 * 64);
        assert_spread(&guest.nic("b")["tx"], 32 * 64);
        guest.stop();
    });
}

const COLUMNS: &str = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
                       Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment";

#[test]
fn vmxnet3_is_not_held_to_the_10g_that_it_always_reports() {
    emulated(|| {
        let (mut guest, a, b) = pair("vmxnet3", Cable::udp, &[1, 2]);
        let small = "queue.limit_packets = 1000";
        guest.start(&wire("", small, &format!("{small}\nrate = '25gbit'")));
        assert_crosses(&a, &b, &frame(1, 1, 1514));
        assert_eq!(guest.nic("b")["speed_mbps"], 10_000);
        assert_eq!(guest.json("twolane show ports --json")["b"]["rate_bps"], 25_000_000_000_u64);
        assert!(guest.journal().contains("\"a\" has no known speed"));
        assert_marks(&mut guest, &a, &b);
        guest.stop();
        assert_af_xdp_starts_again_after_a_kill(&mut guest);
    });
}

/// systemd has mounted bpffs, and Debian's kernel can take libxdp's dispatcher.
fn assert_af_xdp_starts_again_after_a_kill(guest: &mut Guest) {
    guest.sh("ip link add x0 type veth peer name x1 && ip link set x0 up && ip link set x1 up");
    let run = "twolane run x0 x1 --driver af_xdp --queue limit_packets=100 --no-control";
    guest.sh(&format!(
        "{run} 2>/tmp/log & until grep -q ' ready: ' /tmp/log; do kill -0 $! || exit; sleep 1; done
        kill -KILL $!; wait; sleep 1"
    ));
    assert!(guest.sh("ip -details link show x0").contains("xsk_def_prog"));
    guest.sh(&format!("{run} --duration 1ms"));
}
