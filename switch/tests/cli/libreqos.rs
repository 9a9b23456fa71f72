//! The files that LibreQoS 2.2 derives, and the older ones beside them.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::running::*;
use crate::support::*;

const TREE: &str = r#"{"Hill": {"id": "site:1", "downloadBandwidthMbps": 90, "uploadBandwidthMbps": 90,
    "children": {"North": {"id": "ap:7", "downloadBandwidthMbps": 50, "uploadBandwidthMbps": 50}}}}"#;

fn circuit(id: &str, devices: Value) -> Value {
    json!({
        "circuit_id": id, "circuit_name": "Ann \"B\",\nflat 2", "comment": "",
        "anchor_node_id": "site:1", "logical_parent_node_name": "Hill",
        "effective_parent_node_id": "ap:7", "effective_parent_node_name": "North",
        "resolution_source": "topology_anchor", "sqm_override": "fq_codel/none",
        "download_min_mbps": 0.1, "upload_min_mbps": 0.1, "download_max_mbps": 25.5, "upload_max_mbps": 5.0,
        "devices": devices,
    })
}

fn device(ipv4: &[&str], ipv6: &[&str]) -> Value {
    json!({ "device_id": "d", "device_name": "CPE", "mac": "", "ipv4": ipv4, "ipv6": ipv6, "comment": "" })
}

/// The `list` is at `file`, and the tree beside it as `tree`.
fn installed(file: &str, list: &str, tree: &str, keys: &str) -> Dir {
    let dir = Dir::new(format!(
        "{WIRE}[subscribers]\nfile = '{file}'\nnetwork = '{tree}'\ndownstream = 'b'\nupstream = 'a'\n{keys}"
    ));
    for folder in ["src", "state/shaping", "state/topology"] {
        std::fs::create_dir_all(dir.path(folder)).unwrap();
    }
    dir.write(file, list);
    dir.write(tree, TREE);
    dir
}

fn derived(circuits: Value, keys: &str) -> Dir {
    let list =
        format!("{:#}", json!({ "schema_version": 1, "warnings": [], "circuits": circuits }));
    installed(
        "state/shaping/shaping_inputs.json",
        &list,
        "state/topology/network.effective.json",
        keys,
    )
}

#[test]
fn each_circuit_has_its_plan_its_effective_node_and_the_addresses_of_all_its_devices() {
    let devices =
        json!([device(&["192.0.2.1/32"], &[]), device(&["192.0.2.8/30"], &["2001:db8::/56"])]);
    let dotted = circuit("12.0", json!([device(&["192.0.2.2"], &[])]));
    let dir = derived(json!([circuit("#7", devices), dotted]), "sqm = true");
    assert_eq!(dir.run("check c.toml").succeeds().stderr, "");
    let switch = Running::start(&dir, "");
    for address in ["192.0.2.1", "192.0.2.11", "2001:db8::9"] {
        let shown = switch.json(&format!("show subscriber {address} --json"));
        assert_eq!([&shown["id"], &shown["name"]], ["#7", "Ann \"B\", flat 2"]);
        assert_eq!(shown["nodes"], json!(["Hill", "North"]), "{shown}");
        let rates = [&shown["download"]["max_bps"], &shown["upload"]["min_bps"]];
        assert_eq!(rates, [25_500_000, 100_000], "{shown}");
    }
    assert_eq!(switch.json("show subscriber 192.0.2.2 --json")["id"], "12.0");
}

#[test]
fn a_bad_circuit_is_named_by_its_place_and_key_and_can_be_skipped() {
    let circuits = json!([
        circuit("1", json!([device(&["192.0.2.1"], &[])])),
        circuit("2", json!([device(&["192.0.2.300"], &[])])),
        circuit("3", json!([device(&["192.0.2.3"], &[])])),
    ]);
    derived(circuits.clone(), "")
        .run("check c.toml")
        .fails(2, &["shaping_inputs.json: row 2 (ipv4)"]);
    derived(circuits, "on_error = 'skip'").run("check c.toml").fails(0, &["row 2 (ipv4)"]);
    derived(json!([{}]), "").run("check c.toml").fails(2, &["row 1 (download_max_mbps)"]);

    for (text, phrase) in [
        (r#"{"circuits": [{"circuit_id": "1""#, "line 1"),
        (r#"{"schema_version": 2, "circuits": []}"#, "update Twolane"),
        (TREE, "missing field `circuits`"),
    ] {
        installed("list.json", text, "tree.json", "")
            .run("check c.toml")
            .fails(2, &["list.json", phrase]);
    }
}

#[test]
fn a_newer_file_of_libreqos_beside_the_one_that_is_read_gets_a_warning() {
    let csv =
        "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps,Parent Node\n1,192.0.2.1,5,5,North\n";
    let older = || installed("src/ShapedDevices.csv", csv, "src/network.json", "");
    let newer = || derived(json!([circuit("1", json!([device(&["192.0.2.1"], &[])]))]), "");
    for (dir, other, remedy) in [
        (
            older(),
            "state/shaping/shaping_inputs.json",
            "set `file` to LibreQoS's shaping_inputs.json",
        ),
        (older(), "state/topology/network.effective.json", "set `network` to"),
        (older(), "src/lqos_overrides.json", "lack your overrides"),
        (newer(), "src/lqos_overrides.json", "LibreQoS's scheduler"),
        (newer(), "state/topology/topology_import.json", "LibreQoS's scheduler"),
    ] {
        let file = std::fs::File::create(dir.path(other)).unwrap();
        file.set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
        assert_eq!(dir.run("check c.toml").succeeds().stderr, "");
        file.set_modified(SystemTime::now() + Duration::from_secs(60)).unwrap();
        dir.run("check c.toml").fails(0, &[other, remedy]);
    }
}

#[test]
fn a_column_id_beside_circuit_id_is_the_anchor_node() {
    let csv = "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps,Parent Node,id\n1,192.0.2.1,5,5,Hill,ap:7\n";
    let dir = installed("s.csv", csv, "n.json", "");
    let shown = Running::start(&dir, "").json("show subscriber 1 --json");
    assert_eq!(shown["nodes"], json!(["Hill", "North"]));
}

#[test]
fn a_sync_that_has_changed_nothing_gets_no_warning_and_flat_modes_parents_are_no_bottlenecks() {
    let mut flat = circuit("1", json!([device(&["192.0.2.1"], &[])]));
    flat["resolution_source"] = "flat_bucket".into();
    let dir = derived(json!([flat]), "");
    for (file, seconds) in [("topology_import.json", 60), ("topology_runtime_status.json", 61)] {
        let file = std::fs::File::create(dir.path(&format!("state/topology/{file}"))).unwrap();
        file.set_modified(SystemTime::now() + Duration::from_secs(seconds)).unwrap();
    }
    assert_eq!(dir.run("check c.toml").succeeds().stderr, "");
    let shown = Running::start(&dir, "").json("show subscriber 1 --json");
    assert!(shown["id"] == "1" && shown.get("nodes").is_none(), "{shown:#}");
}
