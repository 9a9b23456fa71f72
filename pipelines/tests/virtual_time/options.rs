//! The effect of each of the DualQ's options.

use pipelines::{Class, DropReason, Ecn, Limit, Nanos, PortConfig, QueueConfig, Saturation};

use crate::harness::*;

fn link(tune: impl FnOnce(&mut QueueConfig)) -> Link {
    let mut port: PortConfig = shaped(100 * MBIT);
    tune(&mut port.queue);
    Link::new(port)
}

/// Which packets of one burst of 100 µs packets get marked.
fn marked(count: usize, tune: impl FnOnce(&mut QueueConfig)) -> Vec<usize> {
    let mut link = link(|queue| {
        queue.ramp_range = Nanos::ZERO;
        tune(queue);
    });
    link.send(Nanos::ZERO, vec![Probe::new(Ecn::Ect1, 1226, 0, Nanos::ZERO); count]);
    link.drain();
    (0..count).filter(|&at| link.out[at].1.ecn() == Ecn::Ce).collect()
}

#[test]
fn the_delay_behind_the_head_marks_a_bursts_first_packets_and_not_its_last() {
    assert_eq!(marked(11, |_| ()), [8, 9, 10]);
    assert_eq!(marked(11, |queue| queue.delay_behind_head = true), [0, 1, 2]);
}

#[test]
fn the_ramp_has_a_floor_in_bytes_a_least_company_and_a_form_in_packets() {
    assert_eq!(marked(12, |queue| queue.ramp_floor = 12_500), [10, 11]);
    assert_eq!(marked(12, |queue| queue.ramp_min_packets = 11), [11]);
    assert_eq!(
        marked(7, |queue| (queue.step_packets, queue.ramp_min_packets) = (Some(3), 0)),
        [0, 1, 2]
    );
}

#[test]
fn separate_buffers_keep_a_classic_burst_from_dropping_l() {
    for (limit, packets) in
        [(Limit::Bytes(126_000), None), (Limit::Mtus(84), None), (Limit::Time(secs(1)), Some(100))]
    {
        for (separate, l_admitted) in [(false, 0), (true, 100)] {
            let mut link = link(|queue| {
                (queue.limit, queue.limit_packets, queue.separate_buffers, queue.target) =
                    (limit, packets, separate, Some(ms(5)))
            });
            for ecn in [Ecn::NotEct, Ecn::Ect1] {
                link.send(
                    ms(1),
                    vec![Probe::new(ecn, 1226, 0, ms(1)); 150 - usize::from(ecn == Ecn::Ect1)],
                );
            }
            // One packet leaves between the bursts, and makes room for one.
            assert_eq!(
                (link.stats().c.presented, link.stats().l.presented),
                (100, l_admitted.max(1))
            );
        }
    }
}

#[test]
fn delay_on_saturation_caps_the_probabilities_and_ends_in_tail_drop() {
    for ecn in [Ecn::Ect1, Ecn::Ect0, Ecn::NotEct] {
        let mut link = link(|queue| queue.on_saturation = Saturation::Delay);
        let result = measure(&mut link, &[flow(ecn, 200 * MBIT)], secs(2), secs(5)).remove(0);
        let stats = link.stats();
        assert_eq!(
            (stats.base_probability.as_f64(), stats.l.ecn_dropped + stats.c.ecn_dropped),
            (0.5, 0)
        );
        assert_near(
            "delay",
            result.mean_ms(),
            if ecn == Ecn::NotEct { 187.5 } else { 250.0 },
            0.01,
        );
        assert_near("marking", result.marking(), [0.0, 1.0, 0.25][ecn as usize], 0.01);
        assert!(stats.drops[DropReason::BufferFull] > 0);
    }
}

#[test]
fn p_cmax_sets_where_ecn_packets_start_to_be_dropped() {
    for (p_cmax, is_overload) in [(None, false), (Some(0.05), true)] {
        let flows =
            [flow(Ecn::Ect1, 20 * MBIT), flow(Ecn::Ect0, 10 * MBIT), flow(Ecn::NotEct, 80 * MBIT)];
        let result = measure(&mut link(|queue| queue.p_cmax = p_cmax), &flows, secs(5), secs(15));
        for ect in result[..2].iter() {
            assert_near("loss", ect.loss(), if is_overload { 1.0 / 11.0 } else { 0.0 }, 0.1);
        }
    }
}

#[test]
fn with_l4s_off_ect1_is_treated_as_not_ect_and_keeps_its_codepoint() {
    let run = |ecn| {
        let mut link = link(|queue| queue.l4s = false);
        measure(&mut link, &[flow(ecn, 110 * MBIT)], Nanos::ZERO, secs(3));
        assert!(link.out.iter().all(|(_, packet)| packet.ecn() == ecn));
        link.stats()
    };
    let stats = run(Ecn::Ect1);
    assert!(stats.c.non_ecn_dropped > 0 && stats == run(Ecn::NotEct));
}

#[test]
fn each_codepoint_gets_the_queue_that_the_options_give_it() {
    use Class::{C, L};
    let queues = |tune: fn(&mut QueueConfig)| {
        Ecn::ALL.map(|ecn| {
            link(tune).plane.trace(0, Nanos::ZERO, Probe::new(ecn, 100, 0, Nanos::ZERO)).outputs[0]
                .queue
                .unwrap()
        })
    };
    assert_eq!(queues(|_| ()), [C, L, C, L]);
    assert_eq!(queues(|queue| queue.l4s = false), [C; 4]);
    assert_eq!(queues(|queue| queue.any_ect = true), [C, L, L, L]);
    assert_eq!(queues(|queue| queue.ecn = false), [C, L, C, L]);
}

#[test]
fn drop_enqueue_decides_on_arrival_and_keeps_the_square_law() {
    let flows = [flow(Ecn::Ect1, 30 * MBIT), flow(Ecn::NotEct, 78 * MBIT)];
    let mut link = link(|queue| queue.drop_enqueue = true);
    let result = measure(&mut link, &flows, secs(5), secs(12));
    assert_near("p_C", result[1].loss(), (result[0].marking() / 2.0).powi(2), 0.05);
    assert_near("delay", result[1].mean_ms(), 15.0, 0.03);

    link.play(traffic(&flows, secs(13), secs(16)));
    let dropped = link.stats().c.non_ecn_dropped;
    link.drain();
    assert_eq!(link.stats().c.non_ecn_dropped, dropped);
}
