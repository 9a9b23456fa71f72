//! `conform` against the real data plane in virtual time, and against hosts that do not answer.

use std::net::UdpSocket;

use pipelines::{
    Aqm, DataPlane, Nanos, PlaneConfig, PortConfig, QueueConfig, Rate, RatePlan, Saturation,
    Subscriber, SubscriberConfig, SubscriberTable,
};
use twolane_bench::commands::conform::Grade;
use twolane_bench::commands::conform::{Echo, Path, Probe};
use twolane_bench::commands::conform::{Report, examine};
use twolane_bench::util::frames;

use crate::bench;

const RTT: Nanos = Nanos::from_millis(10);

type Change = fn(&mut QueueConfig);

struct Virtual {
    plane: DataPlane<Vec<u8>>,
    now: Nanos,
    /// The bits of the DSCP and ECN byte that get through.
    keeps: u8,
    /// For how much of every 100 ms the sender stands still.
    stall: Nanos,
}

impl Path for Virtual {
    fn run(&mut self, probes: &[Probe]) -> anyhow::Result<Vec<Option<Echo>>> {
        let began = self.now;
        let mut echoes = vec![None; probes.len()];
        let stall = self.stall.0;
        let leaves =
            |probe: &Probe| Nanos(probe.at.0 + stall.saturating_sub(probe.at.0 % 100_000_000));
        for (index, probe) in probes.iter().map(Some).chain([None]).enumerate() {
            let at = probe.map_or(Nanos::MAX, |probe| began + leaves(probe));
            while let Some(now) = self.plane.next_deadline(1).filter(|&due| due <= at) {
                self.plane.transmit(1, now, 64, |frame| {
                    let index = usize::from_be_bytes(frame[42..50].try_into().unwrap());
                    let sent = leaves(&probes[index]);
                    echoes[index] =
                        Some(Echo { sent, rtt: now - began - sent + RTT, class: frame[15] });
                });
                self.now = now + RTT;
            }
            let Some(probe) = probe else { break };
            let from =
                std::net::SocketAddrV4::new([192, 0, 2, 1].into(), 5000 + u16::from(probe.flow));
            let mut frame = frames::udp(
                from,
                std::net::SocketAddrV4::new([192, 0, 2, probe.flow].into(), 8080),
                probe.class & self.keeps,
                42 + probe.size,
            );
            frame[42..50].copy_from_slice(&index.to_be_bytes());
            self.plane.receive(0, at, [frame]);
        }
        Ok(echoes)
    }
}

fn test(mbit: u64, keeps: u8, requires_protection: bool, change: Change) -> anyhow::Result<Report> {
    test_stalling(Nanos::ZERO, mbit, keeps, requires_protection, change)
}

fn test_stalling(
    stall: Nanos,
    mbit: u64,
    keeps: u8,
    requires_protection: bool,
    change: Change,
) -> anyhow::Result<Report> {
    let mut port = PortConfig::default();
    port.rate = Rate::from_bits_per_second(mbit * 1_000_000);
    change(&mut port.queue);
    let plane = DataPlane::new(&PlaneConfig::new(vec![PortConfig::default(), port]))?;
    let top = Rate::from_bits_per_second(300_000_000).unwrap();
    let report = examine(
        &mut Virtual { plane, now: Nanos::ZERO, keeps, stall },
        top,
        requires_protection,
        &|_| (),
    )?;
    println!("{}", report.to_text());
    Ok(report)
}

fn value(report: &Report, key: &str) -> f64 {
    report.checks.iter().flat_map(|check| &check.values).find(|(own, _)| *own == key).unwrap().1
}

#[test]
fn dualpi2_with_queue_protection_passes_every_check_and_shows_its_settings() {
    for mbit in [4, 20, 100] {
        let report = test(mbit, 0xff, true, |queue| queue.qprot = true).unwrap();
        assert!(report.checks.iter().all(|check| check.grade == Grade::Pass));
        assert!((report.capacity.unwrap() / (mbit as f64 * 1e6) - 1.0).abs() < 0.01);
        assert!(
            (1.8..2.2).contains(&value(&report, "k"))
                && (13.0..17.0).contains(&value(&report, "not_ect_ms"))
        );
    }
    let report = test(20, 0xff, false, |queue| queue.k = 1.4).unwrap();
    assert!(report.failed().is_empty() && (1.25..1.55).contains(&value(&report, "k")));
    assert_eq!(report.checks[8].grade, Grade::NotApplicable);
}

#[test]
fn a_sender_that_stalls_does_not_blame_the_bottlenecks_square_law() {
    let square_law = |millis, change: Change| {
        test_stalling(Nanos::from_millis(millis), 20, 0xff, false, change).unwrap().checks.remove(5)
    };
    assert!([12, 19].into_iter().all(|millis| square_law(millis, |_| ()).grade != Grade::Fail));
    // With ECT(1) in a single queue, marks equal drops, which a steady sender shows to be a fault.
    let check = square_law(19, |queue| queue.aqm = Aqm::Pi2);
    assert!(check.grade == Grade::NotApplicable && check.measured.contains("% late"), "{check:?}");
}

#[test]
fn each_fault_fails_the_checks_that_it_should_and_no_others() {
    let single = ["classification", "isolation", "threshold", "square_law"];
    let unmanaged = [&single[..], &["overload"]].concat();
    let cases: [(Change, &[&str]); 7] = [
        (|queue| queue.aqm = Aqm::Fifo, &unmanaged),
        (|queue| queue.aqm = Aqm::Codel, &unmanaged),
        (|queue| queue.l4s = false, &single),
        (|queue| queue.aqm = Aqm::Pi2, &single),
        (|queue| queue.ramp_min = Nanos::from_millis(3), &["threshold"]),
        (|queue| queue.classic_share = 0.0, &["classic_share", "overload"]),
        (|queue| queue.on_saturation = Saturation::ALL[1], &["overload"]),
    ];
    let failed = cases.map(|(change, _)| test(20, 0xff, false, change).unwrap().failed());
    assert_eq!(failed, cases.map(|(_, expected)| expected));
    assert_eq!(test(20, 0xff, true, |_| ()).unwrap().failed(), ["queue_protection"]);
    assert_eq!(test(20, 0x03, false, |_| ()).unwrap().failed(), ["dscp"]);
    let bleached = test(20, 0xfc, true, |_| ()).unwrap();
    assert_eq!(bleached.failed(), ["ecn"]);
    assert!(bleached.checks[2..].iter().all(|check| check.grade == Grade::NotApplicable));
}

#[test]
fn a_queue_for_each_flow_needs_no_coupling_and_fails_nothing() {
    let mut config = PlaneConfig::new(vec![PortConfig::default(); 2]);
    config.ports[1].rate = Rate::from_bits_per_second(20_000_000);
    let plan = RatePlan::new(None, Rate::from_bits_per_second(1_000_000_000).unwrap());
    let own = |flow: u8| {
        Subscriber::new(flow.to_string(), vec![([192, 0, 2, flow].into(), 32)], plan, plan)
    };
    let roster = SubscriberTable::new((0..Probe::FLOWS).map(own).collect()).unwrap();
    config.subscribers = Some(SubscriberConfig::new(roster, 1, 0));
    let mut path = Virtual {
        plane: DataPlane::new(&config).unwrap(),
        now: Nanos::ZERO,
        keeps: 0xff,
        stall: Nanos::ZERO,
    };
    let report = examine(&mut path, plan.max, true, &|_| ()).unwrap();
    assert!(
        report.failed().is_empty() && report.checks[5].grade == Grade::NotApplicable,
        "{}",
        report.to_text()
    );
}

#[test]
fn a_path_without_a_bottleneck_in_reach_is_an_error_and_no_verdict() {
    for mbit in [0, 200] {
        assert!(test(mbit, 0xff, false, |_| ()).err().unwrap().to_string().contains("--max-rate"));
    }
}

#[test]
fn a_host_that_does_not_answer_gets_five_small_packets() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (code, stdout, stderr) = bench(&format!("conform {}", silent.local_addr().unwrap()));
    assert!(code == 1 && stdout.is_empty() && stderr.contains("twolane-bench recv"), "{stderr}");
    silent.set_nonblocking(true).unwrap();
    assert_eq!(
        std::iter::from_fn(|| silent.recv(&mut [0; 2000]).ok()).collect::<Vec<_>>(),
        [32; 5]
    );
}
