//! `twolane run` on DPDK's virtual devices.

use crate::support::*;

fn ports(a: &str, b: &str) -> String {
    format!("[[port]]\nname = \"a\"\n{a}\n[[port]]\nname = \"b\"\n{b}\n")
}

#[test]
fn full_queues_and_delay_lines_never_starve_reception_and_the_pool_is_full_after_a_stop() {
    let port = |n| {
        format!(
            "device = \"net_null{n}\"\nrate = \"100mbit\"\ndelay = \"50ms\"\ndelay_limit = 3000\nqueue.aqm = \"fifo\""
        )
    };
    let dir = Dir::new(ports(&port(0), &port(1)));
    let ran = dir.run("run c.toml --duration 1s --stats s.json").succeeds();
    assert!(ran.stderr.contains("ready") && ran.stdout.contains("buffer_full"));

    let stats = dir.json("s.json");
    assert_accounted(&stats);
    assert_eq!(stats["pool"]["free"], stats["pool"]["size"]);
    for port in ["a", "b"] {
        // Had the pool run dry, packets would not have arrived to find the buffer full.
        let drops = &stats["ports"][port]["drops"];
        assert!(
            drops["buffer_full"].as_u64() > Some(13_000)
                && drops["shutdown"].as_u64() > Some(12_000),
            "{drops}"
        );
    }
}

#[test]
fn a_frame_longer_than_the_mtu_is_a_counted_drop_and_whole_once_the_mtu_allows_it() {
    let records = [60, 1514, 2100, 9014, 100].map(|len| record(0, 1, len, 0));
    for (mtu, expected) in [(1500, vec![0, 1, 4]), (9000, vec![0, 1, 2, 3, 4])] {
        let source = format!("device = \"net_pcap0,rx_pcap=in.pcap\"\nmtu = {mtu}");
        let dir = Dir::new(ports(
            &source,
            &format!("device = \"net_pcap1,tx_pcap=out.pcap\"\nmtu = {mtu}"),
        ));
        dir.write("in.pcap", pcap(1, &records));
        dir.run("run c.toml --duration 500ms --stats s.json").succeeds();

        let out: Vec<_> =
            parse_pcap(&dir.read("out.pcap")).into_iter().map(|record| record.bytes).collect();
        assert_eq!(out, expected.iter().map(|&n| records[n].bytes.clone()).collect::<Vec<_>>());
        let stats = dir.json("s.json");
        assert_accounted(&stats);
        assert_eq!(stats["ports"]["a"]["drops"]["oversize"], 5 - expected.len());
        assert_eq!(stats["pool"]["free"], stats["pool"]["size"]);
    }
}

#[test]
fn two_devices_need_no_config() {
    let dir = Dir::new("");
    dir.run("run net_null0,size=1226 net_null1,no-rx=1 --rate 10mbit --aqm fifo --duration 300ms --stats s.json").succeeds();
    let stats = dir.json("s.json");
    let sent = stats["ports"]["net_null1"]["tx_packets"].as_f64().unwrap();
    let seconds = stats["elapsed_s"].as_f64().unwrap();
    assert!(sent > 0.0 && sent <= 1.0 + seconds * 1e3, "{sent} packets in {seconds} s");
}

#[test]
fn what_the_host_lacks_is_an_error_with_its_remedy() {
    let with_device = |device: &str| {
        Dir::new(WIRE.replace("net_null1,no-rx=1", device)).run("run c.toml --duration 0")
    };
    with_device("00ff:ff:1f.7").fails(1, &["c.toml:7: port.device", "lspci", "vfio-pci"]);
    with_device("nosuch0").fails(1, &["c.toml:7: port.device", "ip link"]);
    with_device("net_nosuch0").fails(1, &["c.toml:7: port.device", "librte-net"]);
    Dir::new(format!("dpdk.cores = [1000]\n{WIRE}"))
        .run("run c.toml")
        .fails(2, &["c.toml:1: dpdk.cores", "choose from"]);
    Dir::new(format!("dpdk.eal_args = [\"--nonsense\"]\n{WIRE}"))
        .run("run c.toml")
        .fails(1, &["check `eal_args`"]);
}

#[test]
fn wrong_arguments_exit_2_before_anything_starts() {
    let dir = Dir::new(WIRE);
    dir.run("run c.toml --rate 1gbit").fails(2, &["two devices"]);
    dir.run("run a b --rate 100mbps").fails(2, &["\"100mbit\""]);
    dir.run("run a b --delay 60s").fails(2, &["--delay", "to 10s"]);
    dir.run("run a a").fails(2, &["its own"]);
    dir.run("run c.toml --stats c.toml").fails(2, &["also an input"]);
    dir.run("run c.toml --stats no/such/s.json").fails(2, &["cannot write"]);
}

#[test]
fn a_pool_beyond_the_hosts_memory_is_refused_before_it_is_touched() {
    let port = |n| {
        format!(
            "[[port]]\nname = \"p{n}\"\ndevice = \"net_null{n}\"\nmtu = 9000\nqueue.limit_packets = 4000000\n"
        )
    };
    let config = format!(
        "dpdk.eal_args = [\"--no-huge\", \"-m64\"]\n{}",
        (0..32).map(port).collect::<String>()
    );
    Dir::new(config).run("run c.toml").fails(1, &["no memory", "`limit_packets`"]);
}

#[test]
fn statistics_sent_to_standard_output_are_added_to_a_log_and_stand_alone() {
    let dir = Dir::new(WIRE);
    dir.write("log", "earlier\n");
    let log = std::fs::File::options().append(true).open(dir.path("log")).unwrap();
    let mut twolane = std::process::Command::new(env!("CARGO_BIN_EXE_twolane"));
    twolane.arg("run").arg(dir.path("c.toml")).args(["--duration=0", "--stats=/dev/stdout"]);
    assert!(twolane.stdout(log).output().unwrap().status.success());
    assert_accounted(
        &serde_json::from_slice(dir.read("log").strip_prefix(b"earlier\n").unwrap()).unwrap(),
    );
}
