//! `run --replace` and `restart` on virtual devices, with a socket in place of systemd's.

use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::running::*;
use crate::support::*;

#[test]
fn what_cannot_be_tried_beforehand_is_refused_and_the_old_switch_runs_on() {
    let dir = Dir::new(WIRE);
    let switch = Running::start(&dir, "");
    for (config, phrase) in [
        (WIRE.replace("net_null1", "net_nul1"), "a new vdev cannot be tried"),
        (format!("dpdk.eal_args = ['--bogus']\n{WIRE}"), "new `eal_args` cannot be tried"),
        (WIRE.replace("net_null", "net_ring"), "has none of these devices"),
    ] {
        dir.write("new.toml", config);
        dir.run("run new.toml --replace").fails(2, &[phrase]);
    }
    dir.run("run c.toml --replace --web 0 --web-token missing").fails(2, &["missing"]);
    dir.run("restart").fails(2, &["run --replace"]);
    assert_accounted(&switch.stop());
}

#[test]
fn a_service_goes_on_as_its_new_process_with_time_for_its_links_and_keeps_the_old_on_a_wrong_config()
 {
    let dir = Dir::new(WIRE);
    let manager = UnixDatagram::bind(dir.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let next_news = || loop {
        let mut message = [0; 100];
        let len = manager.recv(&mut message).unwrap();
        if &message[..len] != b"WATCHDOG=1" {
            break String::from_utf8(message[..len].to_vec()).unwrap();
        }
    };
    let mut first = Command::new(env!("CARGO_BIN_EXE_twolane"));
    first.args(["run", "c.toml", "--control", "s", "--duration", "60s"]).current_dir(dir.path(""));
    first.env("NOTIFY_SOCKET", dir.path("notify")).env("WATCHDOG_USEC", "60000000");
    let mut first = Background(first.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    assert_eq!(next_news(), "READY=1");

    dir.write("c.toml", format!("{WIRE}mtu = 1"));
    dir.run("restart --control s").fails(2, &["c.toml:8: port.mtu"]);
    assert!(first.0.try_wait().unwrap().is_none());

    dir.write("c.toml", format!("{WIRE}mtu = 2000"));
    dir.run("restart --control s").succeeds();
    let news = next_news();
    let (id, limit) = news.strip_prefix("MAINPID=").unwrap().split_once('\n').unwrap();
    let shown = dir.run("show ports --control s").stdout;
    let ready = next_news();
    kill_process(Pid::from_raw(id.parse().unwrap()).unwrap(), Signal::TERM).unwrap();
    assert_eq!([limit, &ready], ["WATCHDOG_USEC=90000000", "READY=1\nWATCHDOG_USEC=60000000"]);
    assert!(shown.contains("2000") && first.0.wait().unwrap().success(), "{shown}");
}
