//! What a worker's stall costs the others, and how that worker recovers.

use super::*;

/// What the workers other than the first got, from just before its stall until long after.
#[derive(Debug)]
struct Others {
    rate: f64,
    l_p99: Nanos,
    l_max: Nanos,
    c_p99: Nanos,
    c_rate: f64,
}

fn others(rate: u64, layout: (usize, Spread), flows: &[Flow], stalls: bool) -> Others {
    let (workers, spread) = layout;
    let mut switch = Switch::new(shaped(rate), workers, spread);
    switch.play(flows, secs(5));
    switch.workers[0].stall = stalls.then_some((ms(5001), ms(5011)));
    switch.measure(flows, secs(5), secs(7));
    let is_others = |flow| spread.worker(flow, workers) != 0;
    Others {
        rate: switch.rate_of(is_others),
        c_rate: switch.rate_of(|flow| flow >= 160 && is_others(flow)),
        l_p99: switch.delays(Class::L, 1).quantile(0.99),
        l_max: switch.delays(Class::L, 1).max(),
        c_p99: switch.delays(Class::C, 1).quantile(0.99),
    }
}

#[test]
fn the_others_keep_their_rate_and_their_delays_through_a_stall_and_the_burst_after_it() {
    let rate = 2 * GBIT;
    let flows = mix(rate, 40, 70);
    // In the last, the others cannot fill the link. These senders do not slow down, so the link's idle
    // time stays in the queue as a backlog, which the one controller takes out of everyone's Classic.
    for (layout, classic_margin) in [
        ((2, Spread::Even), us(250)),
        ((16, Spread::Even), us(250)),
        ((4, Spread::NineTenthsOnOne), ms(2)),
    ] {
        let calm = others(rate, layout, &flows, false);
        let stalled = others(rate, layout, &flows, true);
        let both = format!("{layout:?}: {stalled:?} against {calm:?}");
        assert!(
            stalled.rate >= 0.995 * calm.rate && stalled.c_rate >= 0.99 * calm.c_rate,
            "{both}"
        );
        assert!(
            stalled.l_p99 <= calm.l_p99 + us(50) && stalled.l_max <= calm.l_max + us(200),
            "{both}"
        );
        assert!(stalled.c_p99 <= calm.c_p99 + classic_margin, "{both}");
    }
}

#[test]
fn the_link_stays_full_while_the_worker_with_the_oldest_packets_is_stalled() {
    let flows = mix(2 * GBIT, 40, 70);
    let mut switch = Switch::new(shaped(2 * GBIT), 4, Spread::Even);
    switch.play(&flows, secs(2));
    switch.workers[0].stall = Some((secs(2), ms(2010)));
    switch.measure(&flows, secs(2), ms(2010));
    assert_eq!(switch.workers[0].delays[1].count(), 0);
    assert_near("rate", switch.rate(), 2e9, 0.005);
}

#[test]
fn l_on_a_worker_that_has_stalled_goes_ahead_of_the_others_classic_again_at_once() {
    let flows = [flow(Ecn::Ect1, 300 * MBIT), flow(Ecn::NotEct, 800 * MBIT)];
    for stall in [2, 10] {
        let mut switch = Switch::new(shaped(GBIT), 2, Spread::Even);
        switch.play(&flows, secs(3));
        switch.workers[0].stall = Some((secs(3), ms(3000 + stall)));
        // With nine tenths of the link, L works off its backlog in half the time of the stall.
        switch.measure(&flows, ms(3000 + 2 * stall), secs(4));
        let longest = switch.delays(Class::L, 0).max();
        assert!(longest < us(200), "{longest} after {stall} ms");
    }
}

#[test]
fn the_controller_sees_the_queue_fall_while_a_worker_recovers() {
    // The load falls from 110% to 100% soon after the stall, as if the senders had backed off.
    let flows: Vec<Flow> = [flow(Ecn::NotEct, GBIT / 4); 4]
        .into_iter()
        .chain([Flow { stop: ms(5040), ..flow(Ecn::NotEct, 100 * MBIT / 4) }; 4])
        .collect();
    let [calm, stalled] = [None, Some((secs(5), ms(5030)))].map(|stall| {
        let mut switch = Switch::new(shaped(GBIT), 4, Spread::Even);
        switch.play(&flows, secs(5));
        switch.workers[0].stall = stall;
        switch.play(&flows, ms(5170));
        switch.stats().base_probability.as_f64()
    });
    assert_near("p'", stalled, calm, 0.03);
}
