//! `subscriber`, `find`, suspension by the list, unlisted traffic, floods and `mode`.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::frames::*;
use crate::last_good::{TREE, isp, list, mbps};
use crate::running::*;
use crate::support::*;

const STATE: &str = "state = 'kept'";

/// Each subscriber's ID, addresses, download in Mbit/s and node, and whether it is suspended.
fn found(switch: &Running, words: &str) -> Value {
    let row = |one: &Value| {
        let mbps = one["download"]["max_bps"].as_u64().unwrap() / 1_000_000;
        json!([one["id"], one["addresses"][0], mbps, one["nodes"][1], one["suspended"]])
    };
    let found = switch.json(&format!("find {words} --json"));
    found["subscribers"].as_array().unwrap().iter().map(row).collect()
}

#[test]
fn subscribers_that_come_change_and_go_one_by_one_stay_so_through_a_reload_and_a_kill() {
    let dir = isp(STATE, "max_removed = '0%'");
    dir.write("s.csv", list(0..3, 20));
    let switch = Running::start(&dir, "");
    let mut events = switch.connect();
    events.ask(r#"{"command": "events"}"#);
    for change in [
        "add r1 download=50mbit upload=5mbit addresses=192.0.2.1 node=AP name=Zoe",
        "add r2 download=50mbit upload=5mbit addresses=192.0.2.2 name=Zoe",
        "add r1 download=60mbit",
        "suspend 10.0.0.1",
        "change c2 addresses=192.0.2.7,2001:db8:9::/56 node=none",
        "remove c0",
        "remove 192.0.2.2",
    ] {
        assert_eq!(dir.run(&format!("subscriber {change}")).succeeds().stderr, "", "{change}");
    }
    let values: Vec<Value> = events.take(4).map(|line| line["result"]["values"].clone()).collect();
    assert_eq!(
        values[0][0],
        json!({ "subscriber": "r1", "key": "download", "from": null, "to": "50mbit" })
    );
    assert_eq!(
        values[3],
        json!([{ "subscriber": "c1", "key": "suspended", "from": "false", "to": "true" }])
    );

    let expected = json!([
        ["c1", "10.0.0.1/32", 20, "AP", true],
        ["c2", "192.0.2.7/32", 20, null, false],
        ["r1", "192.0.2.1/32", 60, "AP", false]
    ]);
    let all = |switch: &Running| {
        let mut all = found(switch, "zo");
        all.as_array_mut().unwrap().sort_by_key(Value::to_string);
        all
    };
    assert_eq!(all(&switch), expected);
    assert_eq!(dir.run("reload").succeeds().stderr, "");
    assert_eq!(all(&switch), expected);
    switch.signal(Signal::KILL);
    drop(switch);
    // The kill cut off a change that was never acknowledged.
    let journal = [dir.read("kept/overrides.json"), br#"{"subscriber":"c1","overr"#.to_vec()];
    dir.write("kept/overrides.json", journal.concat());

    let switch = Running::start(&dir, "");
    assert_eq!(all(&switch), expected);
    for change in [
        "subscriber resume c1",
        "unset --subscriber c0",
        "subscriber remove r1",
        "unset --subscriber c2",
    ] {
        dir.run(change).succeeds();
    }
    switch.stop();
    let switch = Running::start(&dir, "");
    assert_eq!(switch.json("show overrides --json"), json!([]));
    assert_eq!(found(&switch, "zo").as_array().unwrap().len(), 3);
}

#[test]
fn an_address_has_one_owner_and_an_override_that_lacks_its_address_counts_once_that_is_free() {
    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    let add = |address: &str| {
        dir.run(&format!("subscriber add r download=9mbit upload=1mbit addresses={address}"))
    };
    add("10.0.0.5").fails(2, &["\"c5\" has 10.0.0.5/32"]);
    dir.run("subscriber change c5 addresses=none").succeeds();
    add("10.0.0.5").succeeds();
    let owner = || switch.json("show subscriber 10.0.0.5 --json")["id"].take();
    assert_eq!(dir.run("reload").succeeds().stderr, "");
    assert_eq!(owner(), "r");

    let warning = dir.run("unset --subscriber c5").succeeds().stderr;
    assert!(
        warning.contains("subscriber \"r\" has any effect: \"c5\" has 10.0.0.5/32"),
        "{warning}"
    );
    assert_eq!(owner(), "c5");
    dir.run("subscriber remove c5").succeeds();
    assert_eq!(owner(), "r");

    // Billing's list catches up, under another ID.
    add("10.0.0.40").succeeds();
    dir.write("s.csv", list(0..41, 20));
    assert!(dir.run("reload").succeeds().stderr.contains("\"c40\" has 10.0.0.40/32"));
}

#[test]
fn what_is_for_a_time_ends_and_a_suspension_outlasts_a_removal() {
    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    let add = "subscriber add r download=9mbit upload=1mbit addresses=192.0.2.1";
    dir.run("subscriber suspend c7 --for 500ms").succeeds();
    dir.run(&format!("{add} --for 500ms")).succeeds();
    eventually(|| (switch.json("show overrides --json") == json!([])).then_some(()));
    assert_eq!(found(&switch, "192.0.2.1"), json!([]));
    assert_eq!(found(&switch, "c7")[0][4], false);

    for change in [add, "subscriber suspend r", "subscriber remove r", add] {
        dir.run(change).succeeds();
    }
    assert_eq!(found(&switch, "192.0.2.1")[0][4], true);
}

#[test]
fn overrides_that_are_left_out_take_no_address_and_lift_no_suspension() {
    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    let run = |change: &str| dir.run(&format!("subscriber {change}")).succeeds();
    let add = |keys: &str| run(&format!("add {keys} download=9mbit upload=1mbit"));
    add("both addresses=192.0.2.1,10.0.0.30");
    add("old addresses=192.0.2.2 node=AP");
    run("change c3 addresses=10.0.0.31");
    run("suspend c3");
    dir.write("s.csv", list(0..32, 20));
    dir.write("n.json", TREE.replace("AP", "Renamed"));
    dir.run("reload").succeeds();
    for (change, is_suspended) in [("suspend", true), ("resume", false), ("suspend", true)] {
        assert_eq!(switch.json("show subscriber 10.0.0.3 --json")["id"], "c3");
        run(&format!("{change} c3"));
        assert_eq!(switch.json("show subscriber c3 --json")["suspended"], is_suspended);
    }
    add("one addresses=192.0.2.1");
    add("new addresses=192.0.2.2");

    dir.write("n.json", TREE);
    dir.run("reload").succeeds();
    let check = |switch: &Running| {
        let owners = ["192.0.2.1", "192.0.2.2"].map(|address| found(switch, address)[0][0].take());
        assert_eq!(owners, ["one", "new"]);
        assert_eq!(found(switch, "10.0.0.3")[0], json!(["c3", "10.0.0.3/32", 20, "AP", true]));
    };
    check(&switch);
    switch.stop();
    check(&Running::start(&dir, ""));
}

#[test]
fn an_add_lasts_as_long_as_it_says_and_leaves_nothing_behind() {
    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    for change in [
        "remove c1",
        "add c1 download=5mbit --for 2s",
        "add c1 download=7mbit",
        "add c29 download=9mbit upload=1mbit addresses=10.0.0.29",
        "add lease download=9mbit upload=1mbit --for 2s",
        "change lease download=30mbit",
        "remove c5",
    ] {
        dir.run(&format!("subscriber {change}")).succeeds();
    }
    dir.run("subscriber change c5 download=fast").fails(2, &["fast"]);
    eventually(|| (!dir.run("show overrides").stdout.contains("lease")).then_some(()));
    switch.stop();

    dir.write("s.csv", list(0..29, 20));
    let switch = Running::start(&dir, "");
    dir.run("reload").succeeds();
    assert_eq!([mbps(&switch, "c1"), mbps(&switch, "c29")], [7, 9]);
    assert!(!dir.run("show overrides").stdout.contains("lease"));
}

#[test]
fn a_wrong_change_of_a_subscriber_names_the_remedy_and_changes_nothing() {
    let dir = isp(STATE, "");
    let switch = Running::start(&dir, "");
    for (change, phrase) in [
        ("add r download=9mbit", "upload=100mbit"),
        ("add r download=9mbit upload=1mbit addresses=10.0.0.256", "no address or prefix"),
        ("add r download=9mbit upload=1mbit node=Ap", "no node"),
        ("change c1 sqm=cake", "sqm = true"),
        ("change c1 suspended=maybe", "neither yes nor no"),
        ("change c1 adresses=none", "addresses"),
        ("change c1", "like download="),
        ("suspend nobody", "twolane find"),
    ] {
        dir.run(&format!("subscriber {change}")).fails(2, &[phrase]);
    }
    let nameless = json!({ "command": "subscriber", "op": "add", "id": "", "values": { "download": "1mbit", "upload": "1mbit" } });
    assert_eq!(switch.connect().ask(nameless.to_string())["code"], 2);
    std::fs::create_dir(dir.path("kept/overrides.json.new")).unwrap();
    dir.run("subscriber suspend c1").fails(1, &["cannot save"]);
    assert_eq!(switch.json("show overrides --json"), json!([]));
    assert_eq!(found(&switch, "10.0.0.1")[0][4], false);
}

#[test]
fn find_goes_by_name_device_and_mac_in_any_spelling() {
    let dir = isp("", "");
    dir.write(
        "s.csv",
        "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,Download Max Mbps,Upload Max Mbps\n\
         a,José Müller,d-1,Kitchen,AP,00-1A-2B-3C-4D-5E,10.0.0.1,10,1\n\
         a,,d-2,Barn,AP,aabb.ccdd.eeff,10.0.0.2,,\n\
         b,Jose Mull,d-3,Barn,AP,,10.0.1.0/24,10,1\n",
    );
    let switch = Running::start(&dir, "");
    for (words, expected) in [
        ("jose muller", "a"),
        ("JOSÉ", "ab"),
        ("barn", "ab"),
        ("d-2", "a"),
        ("00:1a:2b:3c:4d:5e", "a"),
        ("CC-DD-EE", "a"),
        ("10.0.1.77", "b"),
        ("attic", ""),
    ] {
        let found = found(&switch, words);
        let ids: String =
            found.as_array().unwrap().iter().map(|row| row[0].as_str().unwrap()).collect();
        assert_eq!(ids, expected, "{words}");
    }
    assert_eq!(switch.json("find sit --json")["nodes"], json!(["Site"]));
    assert!(dir.run("find kitchen").succeeds().stdout.contains("José Müller"));
}

/// Replays 100 packets to each of 10.0.0.1 to 10.0.0.3, at 8 Mbit/s each. Returns how many of each were forwarded.
fn forwarded(keys: &str, list: &str) -> [usize; 3] {
    let dir = Dir::new(format!(
        "port = [{{ name = 'a', device = 'net_null0' }}, {{ name = 'b', device = 'net_null1' }}]\n\
         [subscribers]\nfile = 's.csv'\ndownstream = 'b'\nupstream = 'a'\n{keys}"
    ));
    dir.write("s.csv", list);
    let frames =
        (0..300).map(|n: u32| ethernet(&datagram(&[10, 0, 0, 1 + (n % 3) as u8], 0, 1000)));
    let out = dir.replay(&spaced(333_000, frames));
    assert_accounted(&dir.json("s.json"));
    [1, 2, 3].map(|last| out.iter().filter(|record| record.bytes[33] == last).count())
}

#[test]
fn the_list_suspends_only_if_the_config_asks_and_an_observer_drops_nothing() {
    let list = "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps,SUSPENDED\n\
                a,10.0.0.1,100,100,\nb,10.0.0.2,100,100,Yes\n";
    assert_eq!(forwarded("", list), [100, 100, 100]);
    assert_eq!(forwarded("suspended = true", list), [100, 0, 100]);
    assert_eq!(forwarded("suspended = true\nunlisted = 'Drop'", list), [100, 0, 0]);
    let slow = list.replace("100,100,\n", "0.1,0.1,\n");
    let [of_plan, _, unlisted] = forwarded("unlisted = '200kbit'", &slow);
    assert!(of_plan < 20 && unlisted < 20, "{of_plan} and {unlisted}");
    assert_eq!(forwarded("suspended = true\nunlisted = 'drop'\nmode = 'observe'", &slow), [100; 3]);
}

#[test]
fn a_floods_victim_is_ranked_and_named_in_an_event_and_its_node_counts_the_drops() {
    let dir = isp(STATE, "");
    let frame = ethernet(&datagram(&[10, 0, 0, 7], 0, 1000));
    dir.write("flood.pcap", pcap(1, &spaced(1000, [frame])));
    let config = String::from_utf8(dir.read("c.toml")).unwrap();
    let source = "net_pcap0,rx_pcap=flood.pcap,infinite_rx=1";
    dir.write(
        "c.toml",
        config.replace("net_null0,no-rx=1", source) + "[stats]\ninterval = '200ms'",
    );
    let switch = Running::start(&dir, "--metrics 127.0.0.1:0");
    eventually(|| {
        switch.log().contains("a flood to subscriber \"c7\" has lasted 2 s").then_some(())
    });

    let ranking = switch.json("show subscribers --json")["download"].take();
    assert_eq!([&ranking["most_dropped"][0]["id"], &ranking["most_offered"][0]["id"]], ["c7"; 2]);
    assert!(ranking["most_offered"][0]["offered_bits_per_second"].as_f64().unwrap() > 40e6);
    let site = switch.json("show tree Site --json")["nodes"][0]["download"].take();
    assert!(site["dropped"].as_u64().unwrap() > 500, "{site}");
    assert!(
        switch
            .metrics()
            .contains("twolane_node_dropped_packets_total{node=\"AP\",direction=\"download\"}")
    );

    dir.run("subscriber remove c7").succeeds();
    eventually(|| {
        switch.log().contains("a flood to subscriber \"c7\" has ended after").then_some(())
    });
}
