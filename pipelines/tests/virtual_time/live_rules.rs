//! Rules that come and go while packets flow, against a plain list.

use pipelines::{
    Action, DataPlane, DropReason, Field, LiveRules, Meter, MeterUnit, Nanos, PlaneConfig,
    PortConfig, Rule, Update, UpdateError, Value,
};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use crate::frames::*;
use crate::harness::*;
use crate::tables::{action, any_frame, any_rule, cross, matches, rule, table};

fn config(rules: Vec<Rule>) -> PlaneConfig {
    let mut config = PlaneConfig::new(vec![PortConfig::default(); 2]);
    config.tables = vec![table(rules)];
    config.tables[0].name = "t".into();
    config
}

fn to_port(name: &str, port: u64, action: Action) -> Rule {
    let mut rule = rule(&[(Field::DstPort, &[Value::exactly(port)])], action);
    rule.name = name.into();
    rule
}

fn drop_action() -> Action {
    action(|action| action.drop = true)
}

fn give(plane: &mut DataPlane<Vec<u8>>, rules: &LiveRules) {
    let mut rules = Some(rules.clone());
    let counted = allocation_counter::measure(|| plane.swap_live_rules(&mut rules).unwrap());
    assert_eq!(counted.count_total, 0);
}

fn passes(plane: &mut DataPlane<Vec<u8>>, port: u16) -> bool {
    let frame = Ip::v4(0).frame(&[], 17, &udp(9, port, &[]));
    !cross(plane, 0, Nanos::ZERO, &[frame])[1].is_empty()
}

#[test]
fn through_random_additions_and_removals_each_packet_hits_the_rule_that_a_scan_finds() {
    let mut runner = TestRunner::new(crate::seeded(1));
    let mut live_hits = 0;
    let mut own_hits = 0;
    for fields in [1..2, 1..4, 2..4, 3..7] {
        let mut draw = |count| {
            let rules = prop::collection::vec(any_rule(fields.clone()), count);
            rules.new_tree(&mut runner).unwrap().current()
        };
        let config = config(draw(10));
        let additions = draw(400);
        let frames =
            prop::collection::vec(any_frame(), 150).new_tree(&mut runner).unwrap().current();
        let mut plane = DataPlane::new(&config).unwrap();
        let mut rules = LiveRules::new(&config);
        let mut list: Vec<(Rule, u64)> = Vec::new();
        let mut of_table = vec![0; 11];

        for (n, mut rule) in (0..).zip(additions) {
            rule.name = format!("r{n}");
            match rules.add(0, rule.clone(), None) {
                Ok(()) => list.push((rule, 0)),
                Err(error) => {
                    assert!(error.message.contains("can never match"), "{error}");
                    assert!(frames.iter().all(|frame| !matches(&rule, 0, frame)), "{rule:?}");
                }
            }
            if random_fraction(n, 0) < 0.7 && !list.is_empty() {
                let index = (random_fraction(n, 1) * list.len() as f64) as usize;
                rules.remove(0, &list.remove(index).0.name).unwrap();
            }
            if n % 10 != 0 {
                continue;
            }
            give(&mut plane, &rules);
            let port = n as usize / 10 % 2;
            cross(&mut plane, port, Nanos::ZERO, &frames);
            for frame in &frames {
                let own = &config.tables[0].rules;
                match list.iter_mut().find(|(rule, _)| matches(rule, port, frame)) {
                    Some((_, hits)) => {
                        *hits += 1;
                        live_hits += 1;
                    }
                    None => {
                        let first = own.iter().position(|rule| matches(rule, port, frame));
                        of_table[first.unwrap_or(10)] += 1;
                        own_hits += usize::from(first.is_some());
                    }
                }
            }
            let listed = rules.list(0);
            let listed = listed.iter().map(|live| (live.rule().clone(), live.hits()));
            assert_eq!(listed.collect::<Vec<_>>(), list);
            let stats = plane.table_stats().remove(0);
            assert_eq!([stats.hits, vec![stats.misses]].concat(), of_table);
        }
    }
    assert!(live_hits > 5000 && own_hits > 500, "{live_hits} {own_hits}");
}

#[test]
fn a_change_to_a_copy_shows_only_once_it_is_swapped_in_and_a_rule_ends_on_time() {
    let config = config(vec![to_port("own", 1, drop_action())]);
    let mut plane = DataPlane::new(&config).unwrap();
    let mut rules = LiveRules::new(&config);
    rules.add(0, to_port("spare", 1, Action::default()), Some(secs(5))).unwrap();
    give(&mut plane, &rules);
    rules.add(0, to_port("deny", 2, drop_action()), None).unwrap();
    assert_eq!([1, 2].map(|port| passes(&mut plane, port)), [true, true]);

    assert_eq!(rules.expire(secs(5) - Nanos(1)), 0);
    assert_eq!(rules.expire(secs(5)), 1);
    give(&mut plane, &rules);
    assert_eq!([1, 2, 3].map(|port| passes(&mut plane, port)), [false, false, true]);
}

#[test]
fn a_wrong_change_is_refused_with_its_remedy() {
    let config = config(vec![to_port("own", 1, drop_action())]);
    let mut rules = LiveRules::new(&config);
    rules.add(0, to_port("added", 2, drop_action()), None).unwrap();
    for (rule, phrase) in [
        (to_port("own", 2, drop_action()), "already taken"),
        (to_port("added", 2, drop_action()), "already taken"),
        (to_port("x", 65_536, drop_action()), "cannot hold"),
        (to_port("x", 2, action(|action| action.meter = Some("m".into()))), "meter"),
        (to_port("x", 2, action(|action| action.class = Some("c".into()))), "class"),
        (to_port("x", 2, action(|action| action.delay = Some(ms(3)))), "delay"),
    ] {
        let error = rules.add(0, rule, None).unwrap_err().to_string();
        assert!(error.contains(phrase), "{error}");
    }
    assert!(rules.remove(0, "own").unwrap_err().message.contains("a rule of the config"));
    assert!(rules.add(1, to_port("x", 2, drop_action()), None).is_err());
    assert_eq!(rules.list(0).len(), 1);

    let mut other = DataPlane::<Probe>::new(&PlaneConfig::new(config.ports)).unwrap();
    assert_eq!(other.swap_live_rules(&mut Some(rules)), Err(UpdateError::OtherConfig));
}

#[test]
fn an_update_keeps_them_with_their_hits_though_their_table_and_meter_move() {
    let mut old = config(Vec::new());
    old.meters = vec![Meter::new("m", MeterUnit::Packets, 1, 2)];
    let mut plane = DataPlane::new(&old).unwrap();
    let mut rules = LiveRules::new(&old);
    let metered = action(|action| action.meter = Some("m".into()));
    rules.add(0, to_port("metered", 1, metered), None).unwrap();
    give(&mut plane, &rules);
    assert!(passes(&mut plane, 1));

    let mut new = old.clone();
    new.tables.insert(0, table(Vec::new()));
    new.meters.insert(0, Meter::new("other", MeterUnit::Packets, 1, 100));
    let (rules, warnings) = rules.updated(&new).unwrap();
    let mut update = Update::new(&old, &new).unwrap();
    update.set_live_rules(&rules).unwrap();
    let counted =
        allocation_counter::measure(|| plane.try_apply(Nanos::ZERO, &mut update).unwrap());
    assert_eq!([1, 1].map(|port| passes(&mut plane, port)), [true, false]);
    assert_eq!(plane.stats()[0].drops[DropReason::Meter], 1);
    assert_eq!((rules.list(1)[0].hits(), warnings.len(), counted.count_total), (3, 0, 0));

    new.meters.pop();
    assert!(rules.updated(&new).unwrap_err().message.contains("must be deleted first"));
    new.tables.pop();
    let (rules, warnings) = rules.updated(&new).unwrap();
    assert!(rules.is_empty() && warnings[0].message.contains("is gone"));
}
