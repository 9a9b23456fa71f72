//! `autorate` before a link that it cannot see, in the simulator.

use crate::*;

/// The link beyond has half its 100 Mbit/s from 20 s to 80 s.
const RAIN: &str = concat!("sim ", env!("CARGO_MANIFEST_DIR"), "/scenarios/rain.toml");
/// From 3 s after the link has halved, until it is back.
const WHILE_HALVED: &str = "--warm-up 23s --duration 80.001s";

/// The switch's rates in Mbit/s, in these `seconds` of the run.
fn rates(result: &Value, seconds: std::ops::Range<f64>) -> Vec<f64> {
    let series = result["beyond"]["series"].as_array().unwrap().iter();
    let within = series.filter(|sample| seconds.contains(&figure(sample, "/time_s")));
    let rates: Vec<f64> = within.map(|sample| figure(sample, "/rate_bps") / 1e6).collect();
    assert!(rates.len() > 10);
    rates
}

#[test]
fn when_the_link_halves_a_light_flow_is_fast_again_within_3_s_and_the_link_stays_in_use() {
    for flags in ["", "--rtt 80ms"] {
        let result = json(&format!("{RAIN} {WHILE_HALVED} {flags}"));
        assert!(figure(&result, "/beyond/udp_added_delay_us/max") < 10e3, "{flags}");
        assert!(figure(&result, "/beyond/utilization") > 0.85, "{flags}");
    }
    // cake-autorate's default is to put up with 30 ms.
    let of_cake = json(&format!("{RAIN} {WHILE_HALVED} --autorate-rule cake-autorate"));
    assert!((10e3..30e3).contains(&figure(&of_cake, "/beyond/udp_added_delay_us/mean")));
}

#[test]
fn it_leaves_a_steady_link_alone_and_regains_the_rate_within_10_s() {
    let result = json(RAIN);
    assert!(rates(&result, 0.0..20.0).iter().all(|&rate| rate >= 97.0));
    assert!(rates(&result, 25.0..80.0).iter().all(|&rate| rate < 55.0));
    assert!(rates(&result, 90.0..100.0).iter().all(|&rate| rate >= 90.0));
}

#[test]
fn one_faded_radio_does_not_move_the_port_above_it() {
    let examples = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples");
    let result = json(&format!(
        "sim --rate 1gbit --duration 6s --beyond 30mbit --autorate 10mbit --subscribers {examples}/ShapedDevices.csv \
         --network {examples}/network.json --flow cubic,subscriber=1001 --flow cubic,subscriber=1002"
    ));
    assert!(
        figure(&result, "/beyond/delay_us/mean") > 40e3,
        "no queue far above the 4 ms that count"
    );
    assert_eq!(result["beyond"]["moves"], 0);
}

#[test]
fn neither_a_distant_customer_nor_a_badly_connected_one_pulls_the_rate_down() {
    let list = scenario(
        "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n\
         near,10.0.0.1,100,10\nfar,10.0.0.2,100,10\nbad,10.0.0.3,100,10\n",
    );
    let run = |behind: &str| {
        let file = scenario(format!(
            "rate = '100mbit'\nduration = '10s'\nautorate.min = '10mbit'\nsubscribers.file = {:?}\n\
             flows = ['cubic,subscriber=near', 'cubic,subscriber=far,rtt=300ms', 'cubic,subscriber=bad']\n\
             [beyond]\n{behind}",
            list.path()
        ));
        json(&format!("sim {}", file.path().display()))
    };
    let of_one = run("rate = '5mbit'\nsubscriber = 'bad'");
    assert!(figure(&of_one, "/beyond/delay_us/mean") > 100e3);
    assert!(rates(&of_one, 0.0..10.0).iter().all(|&rate| rate >= 97.0));
    assert!(rates(&run("rate = '50mbit'"), 5.0..10.0).iter().all(|&rate| rate < 55.0));
}
