//! Single frames through kernel interfaces.

use std::time::Duration;

use rustix::process::Signal;
use twolane_bench::runners::lab::Switch;
use twolane_bench::util::process::PATIENCE;

use crate::support::*;

const GAP: Duration = Duration::from_millis(1);

#[test]
fn frames_cross_unchanged_and_either_signal_stops_the_switch_cleanly() {
    on_each_driver(2, |lab, driver| {
        let frames: Vec<_> =
            (0..4).flat_map(|ecn| [42, 60, 61, 1514].map(|len| frame(ecn, len))).collect();
        for signal in [Signal::INT, Signal::TERM] {
            let mut switch = wire(lab, "auto", "");
            let capture = Capture::start(&lab.hosts[1]);
            let last = frame(0, 99);
            if driver == "af_packet" {
                switch.stop().unwrap();
                switch = wire(lab, driver, "");
            }
            inject(
                &lab.hosts[0],
                "eth0",
                GAP,
                &[&frames[..], std::slice::from_ref(&last)].concat(),
            );
            let mut received = capture.until(&last);
            // L may overtake C.
            received.sort_by_key(|frame| (frame[15], frame.len()));
            assert_eq!(received, frames);

            let stats = switch.stop_with(signal).unwrap();
            assert_eq!(stats["ports"]["sw1"]["driver"], driver);
            assert_eq!(
                (count(&stats, "sw1/tx_packets"), count(&stats, "sw1/queues/l/forwarded")),
                (17, 8)
            );
            assert!(switch.process.stdout().contains("forwarded"));
            assert!(!lab.switch.run("ip link").unwrap().contains("xdp"));
        }
    });
}

#[test]
fn what_the_switchs_own_host_sends_on_a_port_is_not_forwarded() {
    on_each_driver(2, |lab, driver| {
        let mut switch = wire(lab, driver, "");
        let capture = Capture::start(&lab.hosts[1]);
        inject(&lab.switch, "sw0", GAP, &vec![frame(0, 100); 5]);
        inject(&lab.hosts[0], "eth0", GAP, &[frame(0, 99)]);
        assert!(capture.until(&frame(0, 99)).is_empty());
        assert_eq!(count(&switch.stop_for_json().unwrap(), "sw0/rx_packets"), 1);
    });
}

#[test]
fn a_frame_too_long_for_a_port_is_counted_and_never_cut_short() {
    on_each_driver(2, |lab, driver| {
        let set_mtu = |mtu| {
            lab.hosts[0].run(&format!("ip link set eth0 mtu {mtu}")).unwrap();
            lab.switch.run(&format!("ip link set sw0 mtu {mtu}")).unwrap();
        };
        // First the way out is too narrow, and then, with the MTU raised late, so are the buffers.
        for (mtu_at_start, place) in [(3000, "sw1"), (1500, "sw0")] {
            set_mtu(mtu_at_start);
            let mut switch = wire(lab, driver, "");
            let capture = Capture::start(&lab.hosts[1]);
            set_mtu(3000);
            inject(
                &lab.hosts[0],
                "eth0",
                GAP,
                &[1514, 1530, 2000, 3014, 99].map(|len| frame(0, len)),
            );
            assert_eq!(capture.until(&frame(0, 99)), [frame(0, 1514)]);
            let stats = switch.stop_for_json().unwrap();
            let counted = count(&stats, &format!("{place}/drops/oversize"))
                + count(&stats, "sw0/device/rx_missed");
            assert_eq!(counted, 3, "{stats:#}");
        }
    });
}

#[test]
fn jumbo_frames_cross_whole_by_the_driver_that_can_carry_them() {
    on_each_driver(2, |lab, _| {
        for n in 0..2 {
            lab.hosts[n].run("ip link set eth0 mtu 9000").unwrap();
            lab.switch.run(&format!("ip link set sw{n} mtu 9000")).unwrap();
        }
        let mut switch = wire(lab, "auto", "");
        let capture = Capture::start(&lab.hosts[1]);
        inject(&lab.hosts[0], "eth0", GAP, &[frame(0, 9014), frame(0, 99)]);
        assert_eq!(capture.until(&frame(0, 99)), [frame(0, 9014)]);
        let stats = switch.stop_for_json().unwrap();
        assert_eq!(stats["ports"]["sw0"]["driver"], "af_packet");
        assert_eq!(stats["pool"]["free"], stats["pool"]["size"]);
    });
}

#[test]
fn a_second_switch_is_refused_and_a_killed_one_can_be_replaced() {
    on_each_driver(2, |lab, driver| {
        let mut first = wire(lab, driver, "");
        let refusal = Switch::start(&lab.switch.prefix().unwrap(), &["sw0", "sw1"]).err().unwrap();
        assert!(refusal.to_string().contains("stop the switch that runs on it"), "{refusal}");
        lab.hosts[0].run("ping -c 1 192.0.2.2").unwrap();

        first.process.signal(Signal::KILL).unwrap();
        first.process.wait(PATIENCE).unwrap();
        let mut second = wire(lab, "auto", "");
        lab.hosts[0].run("ping -c 1 192.0.2.2").unwrap();
        second.stop().unwrap();
        assert!(!lab.switch.run("ip -details link").unwrap().contains("promiscuity 1"));
    });
}

#[test]
fn vlan_tags_come_out_the_same_or_the_switch_says_at_start_that_they_may_not() {
    let tagged = |tags: &[u8], len| [&frame(0, len)[..12], tags, &frame(0, len)[12..]].concat();
    let frames = [
        tagged(&[0x88, 0xa8, 0xa0, 100, 0x81, 0, 0, 200], 100),
        tagged(&[0x81, 0, 0x30, 5], 1514),
        tagged(&[0x81, 0, 0, 0], 60),
    ];
    let all = [&frames[..], &[frame(0, 99)]].concat();
    on_each_driver(2, |lab, driver| {
        // A kernel bridge hands `eth0` the outer tag apart from the frame, as a VLAN interface does.
        for command in [
            "add br0 type bridge mcast_snooping 0",
            "add in0 type veth peer name in1",
            "set eth0 master br0",
            "set in1 master br0",
        ] {
            lab.hosts[0].run(&format!("ip link {command}")).unwrap();
        }
        for interface in ["br0", "in0", "in1"] {
            lab.hosts[0].run(&format!("ip link set {interface} addrgenmode none")).unwrap();
            lab.hosts[0].run(&format!("ip link set {interface} up")).unwrap();
        }
        let switch = wire(lab, driver, "");
        let cross = |interface| {
            let capture = Capture::start(&lab.hosts[1]);
            inject(&lab.hosts[0], interface, GAP, &all);
            capture.until(&frame(0, 99))
        };
        assert_eq!(cross("eth0"), frames);
        let is_announced = switch.process.stderr().contains("txvlan off");
        assert_eq!(
            (is_announced, cross("in0") == frames),
            (driver == "af_xdp", driver != "af_xdp")
        );
        lab.hosts[0].run("ethtool -K eth0 txvlan off tx-vlan-stag-hw-insert off").unwrap();
        assert_eq!(cross("in0"), frames);
    });
}
