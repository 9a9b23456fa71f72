//! `twolane rule`, and its requests on the control socket.

use serde_json::{Value, json};

use crate::running::*;
use crate::support::*;

const TABLE: &str =
    "[[table]]\nname = 't'\n[[table.rule]]\nname = 'own'\nmatch = { in_port = 'a' }\naction = {}\n";

fn names(switch: &Running) -> Vec<String> {
    let list = switch.json("rule list --json");
    list.as_array().unwrap().iter().map(|rule| rule["name"].as_str().unwrap().into()).collect()
}

fn hits(switch: &Running) -> u64 {
    switch.json("rule list t --json")[0]["hits"].as_u64().unwrap()
}

#[test]
fn a_rule_acts_at_once_counts_on_through_changes_and_reloads_and_goes_with_its_table() {
    let dir = Dir::new(flooded("'b'", TABLE));
    let switch = Running::start(&dir, "--metrics 127.0.0.1:0");
    let stats = || switch.json("stats --json");
    let own_hits = || stats()["tables"]["t"]["rules"]["own"]["hits"].as_u64().unwrap();
    eventually(|| (own_hits() > 0).then_some(()));

    dir.run("rule add t deny --match in_port=a --action drop").succeeds();
    let own_before = own_hits();
    let first = eventually(|| Some(hits(&switch)).filter(|&hits| hits > 1000));
    dir.run("rule add t dns --match protocol=udp dst_port=53,853 --action queue=l").succeeds();
    dir.write("c.toml", flooded("'b'", &format!("[[table]]\nname = 'earlier'\n{TABLE}")));
    dir.run("reload").succeeds();
    assert!(hits(&switch) >= first);
    assert_eq!(own_hits(), own_before);
    assert_eq!(
        switch.json("rule list --json")[1],
        json!({
            "table": "t", "name": "dns", "match": { "protocol": ["udp"], "dst_port": ["53", "853"] },
            "action": { "queue": "l" }, "hits": 0, "expires_in_s": null
        })
    );
    assert!(dir.run("rule list").succeeds().stdout.contains("dst_port = [\"53\", \"853\"]"));
    assert!(switch.metrics().contains("twolane_rule_hits_total{table=\"t\",rule=\"dns\"} 0"));

    dir.run("rule del t deny").succeeds();
    eventually(|| (own_hits() > own_before).then_some(()));
    dir.write("c.toml", flooded("'b'", ""));
    dir.run("reload").fails(0, &["\"t\" is gone"]);
    assert!(names(&switch).is_empty());
    let stats = switch.stop();
    assert!(stats["ports"]["a"]["drops"]["rule"].as_u64().unwrap() >= first);
    assert_accounted(&stats);
}

#[test]
fn a_rule_with_a_lifetime_ends_by_itself() {
    let dir = Dir::new(format!("{WIRE}{TABLE}"));
    let switch = Running::start(&dir, "");
    dir.run("rule add t long --action drop --for 2h").succeeds();
    dir.run("rule add t short --action drop --for 300ms").succeeds();
    eventually(|| (names(&switch) == ["long"]).then_some(()));
    let left = switch.json("rule list --json")[0]["expires_in_s"].as_f64().unwrap();
    assert!((7100.0..7199.8).contains(&left), "{left}");
}

#[test]
fn a_batch_that_is_wrong_anywhere_changes_nothing() {
    let dir = Dir::new(format!("{WIRE}{TABLE}"));
    let switch = Running::start(&dir, "");
    dir.run("rule add t old --action drop").succeeds();
    let sound = "# Friday's list\r\n\r\nDEL t old\r\nadd t 'new one' --match src_ip=192.0.2.0/24 --action drop\r\n";
    for (line, remedy) in [
        ("add t x --match dst_prot=1 --action drop", "did you mean `dst_port`?"),
        ("add t x --match dscp=64 --action drop", "0 to 63"),
        ("add t own --action drop", "already taken"),
        ("add tt x --action drop", "did you mean `t`?"),
        ("add t x --action meter=m", "meter"),
        ("add t x --action drop --for 0s", "above zero"),
        ("add t x --match dscp=1", "--action"),
        ("add t 'x --action drop", "close it"),
        ("del t old", "list them"),
        ("del t own", "a rule of the config"),
    ] {
        dir.write("batch", format!("\u{feff}{sound}{line}"));
        dir.run("rule batch batch").fails(2, &["batch:5", remedy]);
        assert_eq!(names(&switch), ["old"]);
    }
    dir.write("batch", sound);
    dir.run("rule batch batch").succeeds();
    assert_eq!(names(&switch), ["new one"]);
}

#[test]
fn the_socket_takes_single_changes_and_large_batches() {
    let dir = Dir::new(format!("{WIRE}{TABLE}"));
    let switch = Running::start(&dir, "");
    let mut line = switch.connect();
    let mut ask = |mut request: Value| {
        request["command"] = "rule".into();
        line.ask(request.to_string())
    };
    let add = |n: u32| {
        let conditions = json!({ "src_ip": std::net::Ipv4Addr::from_bits(n).to_string() });
        json!({ "op": "add", "table": "t", "name": format!("r{n}"), "match": conditions, "action": "drop" })
    };
    assert_eq!(ask(add(0))["ok"], true);
    let refusal = ask(json!({ "op": "batch", "changes": [add(1), add(0)] }));
    assert!(refusal["error"].as_str().unwrap().starts_with("change 2: "), "{refusal}");
    assert_eq!(
        ask(json!({ "op": "batch", "changes": (1..5000).map(add).collect::<Value>() }))["ok"],
        true
    );
    assert_eq!(ask(json!({ "op": "del", "table": "t", "name": "r7" }))["ok"], true);
    for wrong in
        [json!({}), json!({ "op": "add", "table": "t" }), json!({ "op": "list", "tabel": "t" })]
    {
        assert_eq!(ask(wrong)["ok"], false);
    }
    assert_eq!(ask(json!({ "op": "list" }))["result"].as_array().unwrap().len(), 4999);
}

#[test]
fn a_reload_that_would_take_a_live_rules_meter_or_class_away_is_refused() {
    let class = "[[port.class]]\nname = 'slow'\nrate = '1mbit'\n";
    let meter = "[[meter]]\nname = 'm'\nrate = '2mbit'\n";
    let dir = Dir::new(flooded("'b'", &format!("{class}{meter}{TABLE}")));
    let switch = Running::start(&dir, "");
    dir.run("rule add t tame --action meter=m class=slow").succeeds();
    let sent =
        || switch.json("stats --json")["ports"]["b"]["classes"]["slow"]["tx_packets"].as_u64();
    eventually(|| sent().filter(|&count| count > 10));
    for kept in [class, meter] {
        dir.write("c.toml", flooded("'b'", &format!("{kept}{TABLE}")));
        dir.run("reload").fails(2, &["\"tame\"", "must be deleted first"]);
    }
    dir.run("rule del t tame").succeeds();
    dir.run("reload").succeeds();
    assert_accounted(&switch.stop());
}

#[test]
fn a_rule_cannot_be_added_for_a_scripts_class_that_the_port_has_no_rate_for() {
    let script = "queue.tc = '''\ntc qdisc add dev eth1 root handle 1: htb default 2\n\
                  tc class add dev eth1 parent 1: classid 1:1 htb rate 80mbit\n\
                  tc class add dev eth1 parent 1: classid 1:2 htb rate 20mbit\n\
                  tc qdisc add dev eth1 parent 1:2 dualpi2'''\n";
    let dir = Dir::new(format!("{WIRE}{script}{TABLE}"));
    let _switch = Running::start(&dir, "");
    dir.run("rule add t x --action class=1:1").fails(2, &["add such a rule, and reload"]);
}
