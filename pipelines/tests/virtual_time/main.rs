//! The data plane's behaviour in virtual time, through its public API.

#![allow(clippy::unwrap_used, clippy::panic)]

mod accounting;
mod baselines;
mod bridge;
mod classes;
mod curvy_red;
mod custom;
mod dualpi2;
mod float_model;
mod flow_queues;
mod fragments;
mod frames;
mod framing;
mod harness;
mod hostile;
mod links;
mod live_rules;
mod marking;
mod meters;
mod offload;
mod options;
mod overload;
mod parser;
mod preset;
mod protection;
mod round_trips;
mod shaping;
mod shared_queue;
mod steering;
mod subscribers;
mod tables;
mod taps;
mod trunks;
mod updates;
mod uptake;
mod workers;

/// Property tests are seeded, so that a failure repeats.
fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(9332),
        failure_persistence: None,
        ..Default::default()
    }
}
