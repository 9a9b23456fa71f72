//! The keys of ports that share a device.

use serde_json::json;

use crate::running::*;
use crate::support::*;

/// Ports `a` and `b` on one vdev, with further keys for each.
fn trunk(a: &str, b: &str) -> String {
    let port = |name: &str, keys: &str| {
        format!("[[port]]\nname = '{name}'\ndevice = 'net_null0,size=100'\n{keys}\n")
    };
    port("a", a) + &port("b", b)
}

#[test]
fn what_cannot_be_a_trunk_is_refused_with_its_place_and_remedy() {
    let other_spec = trunk("vlan = 10", "vlan = 20").replacen("size=100", "size=99", 1);
    for (config, phrases) in [
        (trunk("vlan = 10", ""), ["c.toml:7", "or each a `vlan`"]),
        (trunk("vlan = 10", "vlan = 10"), ["c.toml:8", "port \"a\" has it"]),
        (trunk("vlan = 10", "vlan = 4095"), ["c.toml:8", "4094"]),
        (trunk("vlan = 10", "trunk_rate = '1gbit'"), ["c.toml:8", "needs a `vlan`"]),
        (trunk("vlan = 10\nmtu = 2000", "vlan = 20\nmtu = 1500"), ["c.toml:10", "keep one"]),
        (other_spec, ["c.toml:7", "write the same"]),
        (
            format!("propagate_link = true\n{}", trunk("vlan = 10", "vlan = 20")),
            ["c.toml:1", "no link of its own"],
        ),
    ] {
        Dir::new(config).run("check c.toml").fails(2, &phrases);
    }
}

#[test]
fn either_port_sets_the_devices_keys_and_check_prints_a_config_that_means_the_same() {
    let b =
        "vlan = 20\nvlan_protocol = '802.1AD'\ntrunk_rate = '1gbit'\nmtu = 2000\nrate = '5mbit'";
    let dir = Dir::new(trunk("vlan = 10", b));
    let printed = dir.run("check c.toml").succeeds().stdout;
    for (line, count) in
        [("\ntrunk_rate = \"1gbit\"", 2), ("\nrate = \"1gbit\"", 1), ("\nmtu = 2000", 2)]
    {
        assert_eq!(printed.matches(line).count(), count, "{printed}");
    }
    dir.write("c.toml", &printed);
    assert_eq!(dir.run("check c.toml").succeeds().stdout, printed);
}

#[test]
fn a_reload_changes_a_trunks_rate_but_no_vlan_and_untagged_frames_are_counted() {
    let dir = Dir::new(trunk("vlan = 10\ntrunk_rate = '10mbit'", "vlan = 20"));
    let switch = Running::start(&dir, "");
    dir.write("c.toml", trunk("vlan = 10\ntrunk_rate = '8mbit'", "vlan = 20"));
    dir.run("reload").succeeds();
    let b = &switch.json("show ports --json")["b"];
    assert_eq!(json!([b["vlan"], b["rate_bps"]]), json!([20, 8_000_000]));
    assert_eq!(switch.json("show nic b --json")["port"], "b");
    dir.run("set b trunk_rate=1mbit").fails(2, &["and reload"]);
    dir.write("c.toml", trunk("vlan = 10", "vlan = 21"));
    dir.run("reload").fails(2, &["the VLAN of port \"b\""]);

    let stats = switch.stop();
    assert_accounted(&stats);
    let a = &stats["ports"]["a"];
    assert!(a["rx_packets"] != 0 && a["drops"]["unknown_vlan"] == a["rx_packets"], "{a:#}");
}

#[test]
fn replay_holds_a_port_to_its_trunks_rate_with_the_tag_counted() {
    let dir = Dir::new(trunk(
        "vlan = 10\ntrunk_rate = '1mbit'",
        "vlan = 20\nrate = '9mbit'\nqueue.aqm = 'fifo'",
    ));
    let burst: Vec<Record> = (0..20).map(|n| record(EPOCH, 0, 1222, n)).collect();
    let out = dir.replay(&burst);
    // Each takes 1,250 bytes on the trunk, which is 10 ms.
    assert_eq!(out[19].time - out[9].time, 100_000_000);
}

#[test]
fn the_port_with_a_rate_of_its_own_is_the_bottleneck_that_events_mean() {
    let ports = trunk("vlan = 10\ntrunk_rate = '1gbit'", "vlan = 20\nrate = '9mbit'");
    let dir = Dir::new(ports + "[[event]]\nat = '1s'\nrate = '5mbit'\n");
    let printed = dir.run("check c.toml").succeeds().stdout;
    assert!(printed.contains("port = \"b\""), "{printed}");
}
