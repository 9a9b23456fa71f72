//! An AQM and a stage from outside, as the data plane treats them.

use pipelines::{
    Aqm, AqmPacket, Class, CustomAqm, DataPlane, DropReason, Ecn, Nanos, PlaneConfig, Plugin,
    PortConfig, QueueView, Stage, StageAction, StagePacket, StageStats, Update, Verdict,
};

use crate::harness::*;

/// It marks an arrival that finds so many packets, and drops a departure that has waited for 5 ms.
struct Step {
    packets: usize,
    arrivals: u32,
}

impl CustomAqm for Step {
    fn on_enqueue(&mut self, packet: &AqmPacket, queue: &mut QueueView<'_>) -> Verdict {
        self.arrivals += 1;
        if queue.packets(packet.class) >= self.packets { Verdict::Mark } else { Verdict::Forward }
    }

    fn on_dequeue(&mut self, packet: &AqmPacket, _: &mut QueueView<'_>) -> Verdict {
        if packet.sojourn >= ms(5) { Verdict::Drop } else { Verdict::Forward }
    }

    fn probability(&self) -> f64 {
        f64::from(self.arrivals) / 1024.0
    }
}

/// A packet of 1,226 bytes takes 1 ms on it.
fn stepped(aqm: Aqm, packets: usize) -> PlaneConfig {
    let make = move || -> Box<dyn CustomAqm> { Box::new(Step { packets, arrivals: 0 }) };
    let mut port = shaped(10 * MBIT);
    port.queue.aqm = aqm;
    port.queue.custom = Some(Plugin::new("step", vec![("packets", packets.to_string())], make));
    PlaneConfig::new(vec![PortConfig::default(), port])
}

fn burst(ecns: &[Ecn]) -> impl Iterator<Item = Probe> {
    (0..).zip(ecns).map(|(n, &ecn)| Probe::new(ecn, 1226, n, Nanos::ZERO))
}

fn sent(link: &Link) -> Vec<(u16, Ecn)> {
    link.out.iter().map(|(_, packet)| (packet.flow, packet.ecn())).collect()
}

#[test]
fn its_verdicts_are_carried_out_and_counted_and_not_ect_is_never_marked() {
    use Ecn::*;
    let mut link = Link::with(&stepped(Aqm::Custom, 2));
    link.send(Nanos::ZERO, burst(&[Ect1, NotEct, Ect0, NotEct, Ect1, Ce, Ect0, Ect0]));
    link.drain();
    assert_eq!(sent(&link), [(0, Ect1), (1, NotEct), (2, Ce), (4, Ce), (5, Ce)]);
    let stats = link.stats();
    assert_eq!((stats.c.arrived, stats.c.forwarded, stats.drops[DropReason::Aqm]), (8, 5, 3));
    assert_eq!(stats.base_probability.as_f64(), 8.0 / 1024.0);
}

#[test]
fn as_a_dualq_it_has_the_classifier_and_the_scheduler() {
    use Ecn::*;
    let mut link = Link::with(&stepped(Aqm::CustomDualQ, 2));
    link.send(Nanos::ZERO, burst(&[Ect0, Ect0, Ect1, Ect1, Ect1]));
    link.drain();
    assert_eq!(sent(&link), [(2, Ect1), (3, Ect1), (4, Ce), (0, Ect0), (1, Ect0)]);
}

#[test]
fn a_change_keeps_the_packets_and_keeps_its_state_only_while_its_keys_stay() {
    let mut config = stepped(Aqm::Custom, 100);
    let mut link = Link::with(&config);
    link.send(Nanos::ZERO, burst(&[Ecn::Ect0; 4]));
    let mut built_in = config.clone();
    built_in.ports[1].queue.aqm = Aqm::DualPi2;
    for (new, arrivals) in
        [(stepped(Aqm::Custom, 100), 4.0), (stepped(Aqm::Custom, 9), 0.0), (built_in, 0.0)]
    {
        link.plane.try_apply(Nanos::ZERO, &mut Update::new(&config, &new).unwrap()).unwrap();
        assert_eq!(link.stats().base_probability.as_f64(), arrivals / 1024.0);
        config = new;
    }
    link.drain();
    assert_eq!(link.out.len(), 4);
}

#[test]
fn it_is_refused_on_several_workers() {
    let mut config = stepped(Aqm::Custom, 2);
    config.ports[1].helpers = vec![1];
    assert!(DataPlane::<Probe>::for_workers(&config, 2, &[0, 0]).is_err());
}

/// It drops flow 1, and puts flow 2 in L.
struct ByFlow(u64);

impl Stage for ByFlow {
    fn process(&mut self, packet: &StagePacket<'_>) -> StageAction {
        self.0 += u64::from(packet.wire_len());
        match packet.bytes()[35] {
            1 => StageAction::Drop,
            2 => StageAction::Queue(Class::L),
            _ => StageAction::Pass,
        }
    }

    fn report(&self, stats: &mut StageStats) {
        stats.add("bytes", self.0);
    }
}

#[test]
fn a_stage_drops_steers_and_counts_and_a_later_one_sees_what_it_passed() {
    let stage = |name| Plugin::new(name, Vec::new(), || -> Box<dyn Stage> { Box::new(ByFlow(0)) });
    let mut config = PlaneConfig::new(vec![PortConfig::default(), shaped(10 * MBIT)]);
    config.stages = vec![stage("first"), stage("second")];
    let mut link = Link::with(&config);
    link.send(Nanos::ZERO, burst(&[Ecn::NotEct; 3]));
    link.plane.try_apply(Nanos::ZERO, &mut Update::new(&config, &config).unwrap()).unwrap();
    link.drain();
    assert_eq!(sent(&link), [(2, Ecn::NotEct), (0, Ecn::NotEct)]);
    assert_eq!(link.plane.stats()[0].drops[DropReason::Stage], 1);
    let mut stages = Vec::new();
    link.plane.copy_stage_stats(&mut stages);
    let counts: Vec<_> = stages.iter().flat_map(StageStats::iter).collect();
    assert_eq!(counts, [("bytes", 3 * 1226), ("bytes", 2 * 1226)]);
}
