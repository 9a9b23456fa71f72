//! One switch in place of another.

use std::time::Duration;

use twolane_bench::runners::lab::Lab;
use twolane_bench::util::process::{self, PATIENCE};

use crate::support::*;

#[test]
fn a_replacement_takes_over_under_traffic_repeats_no_frame_and_gives_up_on_a_wrong_config() {
    on_each_driver(2, |lab, driver| {
        let mut old = wire(lab, driver, "");
        let control = old.control_socket().display().to_string();
        let replace = |flags: &str| {
            let command =
                format!("twolane run sw0 {flags} --driver {driver} --replace --control {control}");
            lab.switch.start(&command).unwrap()
        };
        for wrong in ["sw1 --queue target=0ms", "sw7"] {
            assert!(replace(wrong).finish(PATIENCE).is_err());
            lab.hosts[0].run(&format!("ping -c 1 {}", Lab::ipv4(1))).unwrap();
        }

        let numbered = |n: u16| [&frame(0, 60)[..58], &n.to_be_bytes()].concat();
        let frames: Vec<_> = (0..3000).map(numbered).collect();
        let capture = Capture::start(&lab.hosts[1]);
        let _new = std::thread::scope(|scope| {
            scope.spawn(|| inject(&lab.hosts[0], "eth0", Duration::from_millis(1), &frames));
            process::sleep(Duration::from_millis(300)).unwrap();
            let mut new = replace("sw1 --rate 50mbit");
            new.await_output(" ready: ").unwrap();
            new
        });
        inject(&lab.hosts[0], "eth0", Duration::ZERO, &[frame(0, 99)]);
        let mut received = capture.until(&frame(0, 99));
        received.retain(|frame| frame.len() == 60 && frame[..58] == frames[0][..58]);
        assert!(received.is_sorted_by(|earlier, later| earlier < later) && received.len() > 1000);
        old.process.finish(PATIENCE).unwrap();
        let ports = lab.switch.run(&format!("twolane show ports --control {control}")).unwrap();
        assert!(ports.contains("50mbit") && ports.contains(driver), "{ports}");
    });
}
