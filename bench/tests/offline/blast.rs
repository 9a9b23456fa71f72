//! `blast` against the real switch, over memif.

use twolane_bench::runners::lab::Switch;

use crate::*;

/// A switch whose egress is `port`, and the devices that reach it.
pub fn switch(port: &str) -> (Switch, String, tempfile::TempDir) {
    let files = tempfile::tempdir().unwrap();
    let device = |n: u8, role: &str| {
        format!(
            "net_memif{n},role={role},socket={}/{n},socket-abstract=no,rsize=12",
            files.path().display()
        )
    };
    let config = format!(
        "[[port]]\nname = \"a\"\ndevice = {:?}\n[[port]]\nname = \"b\"\ndevice = {:?}\n{port}",
        device(0, "server"),
        device(1, "server")
    );
    let devices = format!("{} {}", device(0, "client"), device(1, "client"));
    (Switch::with_config(&[], &config).unwrap(), devices, files)
}

#[test]
fn its_counts_for_each_class_are_the_switchs_own() {
    let (mut switch, devices, _files) = switch("rate = \"20mbit\"");
    let result = json(&format!(
        "blast {devices} --cpu 0 --size imix --ecn ect1=1,not-ect=3 --rate 40mbit --duration 2s"
    ));
    let stats = switch.stop_for_json().unwrap();
    for (class, queue) in [("ect1", "l"), ("not-ect", "c")] {
        let own = &result["classes"][class];
        let queue = &stats["ports"]["b"]["queues"][queue];
        assert_eq!(
            [&own["sent"], &own["received"], &own["marked"]],
            [&queue["arrived"], &queue["forwarded"], &queue["ecn_marked"]]
        );
        assert!(figure(own, "/latency_us/p50") >= figure(queue, "/delay_us/p50"));
    }
    assert!((2.8..3.2).contains(
        &(figure(&result, "/classes/not-ect/sent") / figure(&result, "/classes/ect1/sent"))
    ));
    assert!(figure(&result, "/lost") > 0.0 && figure(&result, "/offered_bps") < 40.1e6);
    // IMIX averages 361.8 bytes, and the wire adds 20.
    assert!(
        (figure(&result, "/offered_bps") / figure(&result, "/offered_mpps") / 8e6 - 381.8).abs()
            < 10.0
    );
}

#[test]
fn the_search_backs_off_to_a_rate_that_a_port_and_its_buffer_can_take() {
    let (_switch, devices, _files) =
        switch("rate = \"10mbit\"\nqueue = { aqm = \"fifo\", limit = \"100ms\" }");
    let result = json(&format!(
        "blast {devices} --cpu 0 --size 1000 --rate 100mbit --duration 500ms --search"
    ));
    // In 500 ms, the port sends for that long and buffers another 100 ms.
    assert!(figure(&result, "/loss_free/offered_bps") < 12.2e6, "{result}");
    assert!(figure(&result, "/trials/0/lost") > 0.0 && result["loss_free"]["lost"] == 0);

    let partial = &result["partial_loss"];
    let sent = figure(partial, "/classes/ect1/sent") + figure(partial, "/classes/not-ect/sent");
    assert!(figure(partial, "/lost") <= 0.005 * sent, "{result}");
    let bound = |goal: usize, end: &str| figure(&result, &format!("/goals/{goal}/{end}_bound_bps"));
    assert!(
        bound(0, "lower") <= bound(1, "lower") && bound(1, "upper") < 1.011 * bound(1, "lower")
    );
    let rate = figure(&result, "/loss_free/offered_bps");
    for (index, part) in [0.1, 0.5, 0.9].into_iter().enumerate() {
        assert_eq!(figure(&result, &format!("/latency/{index}/trial/target_bps")), part * rate);
    }
    // On a busy machine, a rate may pass only because the generator could not send it.
    assert_eq!(result["goals"][0]["limited_by_sender"], rate < 0.99 * bound(0, "lower"));
}

#[test]
fn both_directions_cross_with_each_kind_of_address_and_the_warm_up_is_left_out() {
    for (addressing, rule) in [
        ("--vlan 7 --to 10.0.0.1-10.0.0.3", "vlan = 7, dst_ip = '10.0.0.0/30'"),
        ("--ipv6 --vlan 7,8", "vlan = 7, dst_ip = '2001:2:0:1::/64'"),
    ] {
        let table = format!(
            "[[table]]\nname = 't'\n[[table.rule]]\nname = 'r'\nmatch = {{ {rule} }}\naction = {{ queue = 'l' }}"
        );
        let (mut switch, devices, _files) = switch(&table);
        let result = json(&format!(
            "blast {devices} --cores 0 --both --ecn ect0 --rate 2mbit --duration 2s --warm-up 1s {addressing}"
        ));
        let stats = switch.stop_for_json().unwrap();
        assert_eq!(stats["tables"]["t"]["rules"]["r"]["hits"], stats["ports"]["a"]["rx_packets"]);
        assert!(result["lost"] == 0 && result["duration_s"] == 1.0, "{result}");
        for (classes, port) in [("classes", "a"), ("classes_b_to_a", "b")] {
            let measured = figure(&result[classes], "/ect0/received");
            let share = measured / figure(&stats["ports"][port], "/rx_packets");
            assert!((0.3..0.7).contains(&share), "{share}");
        }
    }
}

#[test]
fn two_cores_share_the_flows_and_the_rate_of_one_device() {
    // Each of its transmit queues leads back to the receive queue of that number.
    for flows in [1, 3, 512] {
        let result = json(&format!(
            "blast net_ring0 --cores 0,1 --flows {flows} --size 1000 --rate 4mbit --duration 1s"
        ));
        assert_eq!(result["lost"], 0);
        // A busy machine makes it less. Two cores that each sent the whole rate would make it more.
        assert!((1.0..4.1e6).contains(&figure(&result, "/offered_bps")), "{result}");
    }
}

#[test]
fn a_nics_timestamps_are_used_unless_they_are_by_another_clock() {
    let (_switch, devices, files) = switch("delay = '50ms'");
    let library = files.path().join("stamping_nic.so");
    let compile = format!(
        "cc -shared -fPIC $(pkg-config --cflags libdpdk) -o {} tests/offline/stamping_nic.c -lrte_ethdev",
        library.display()
    );
    assert!(Command::new("sh").args(["-c", &compile]).status().unwrap().success());
    let blast = |micros_before: &str| {
        let output = Command::new(env!("CARGO_BIN_EXE_twolane-bench"))
            .args(format!("blast {devices} --cores 0 --rate 1mbit --duration 1s --json").split(' '))
            .env("LD_PRELOAD", &library)
            .env("STAMP_MICROS_BEFORE", micros_before)
            .output()
            .unwrap();
        let result: Value = serde_json::from_slice(&output.stdout).unwrap();
        (figure(&result, "/timed_by_nic"), figure(&result, "/classes/ect1/latency_us/p50"))
    };
    let (share, micros) = blast("30000");
    assert!(share > 0.99 && (19_900.0..40_000.0).contains(&micros), "{share} {micros}");
    let (share, micros) = blast("900000000");
    assert!(share == 0.0 && micros >= 49_900.0, "{share} {micros}");
}

#[test]
fn wrong_arguments_are_refused_before_a_device_is_opened() {
    for (args, phrase) in [
        ("x x --both", "the same device"),
        ("x y --duration 1s --warm-up 1s", "nothing to measure"),
        ("x y --cores 0,0", "listed twice"),
        ("x --cores 0,1", "give it one core"),
        ("x y --cores 0,999", "--cores: this process may not use CPU 999"),
    ] {
        let (code, _, stderr) = bench(&format!("blast {args}"));
        assert!(code == 2 && stderr.contains(phrase), "{args}: {code}: {stderr}");
    }
}

#[test]
fn no_packet_is_lost_while_rules_come_and_go_one_by_one() {
    use twolane::api::{Changed, Request, RuleChange, RuleOp, RuleRequest};

    let (mut switch, devices, _files) = switch("[[table]]\nname = 't'");
    let mut client = switch.client().unwrap();
    let mut changes = 0;
    let result = std::thread::scope(|scope| {
        let blast = scope.spawn(|| {
            json(&format!("blast {devices} --cpu 0 --size 1000 --rate 20mbit --duration 2s"))
        });
        while !blast.is_finished() {
            let action = serde_json::json!({ "queue": "l" });
            let add = RuleOp::Add { conditions: serde_json::json!({}), action, lifetime: None };
            let op = if changes % 2 == 0 { add } else { RuleOp::Del };
            let change = RuleChange { table: "t".into(), name: "r".into(), op, place: None };
            client.ask::<Changed>(&Request::Rule(RuleRequest::One(change.into()))).unwrap();
            changes += 1;
        }
        blast.join().unwrap()
    });
    let queues = switch.stop().unwrap().ports["b"].queues.clone();
    assert!(result["lost"] == 0 && changes > 100, "{changes} {result}");
    // Half of the packets are Not-ECT, and some of those have met the rule.
    let ect1 = figure(&result, "/classes/ect1/sent");
    assert!(queues.l.forwarded as f64 > ect1 && queues.c.forwarded > 0);
}
