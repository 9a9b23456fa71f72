//! A lab for one test at a time, and raw frames into and out of it.

use std::io::Write;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use pcap_file::pcap::PcapReader;
use rustix::process::Signal;
use serde_json::Value;
use twolane_bench::frames;
use twolane_bench::lab::{Lab, Namespace, Switch};
use twolane_bench::process::{self, PATIENCE, Process};

/// Reports a skip, which under CI is a failure. It writes past the test harness's capture.
fn skip(reason: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot skip under CI: {reason}");
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    std::io::stderr().write_all(format!("SKIPPED {test}: {reason}\n").as_bytes()).unwrap();
}

/// Runs `test` in a new lab. Labs take turns, so that they do not delay each other.
pub fn in_a_lab(hosts: usize, test: impl FnOnce(&Lab)) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let tools = ["ethtool", "iperf3", "nft", "ping", "socat", "tcpdump", "tcpreplay"];
    let found = tools.into_iter().try_for_each(|tool| process::find(tool).map(drop));
    match found.and_then(|()| Lab::new(hosts)) {
        Err(error) => skip(&format!("{error:#}")),
        Ok(lab) => test(&lab),
    }
}

pub fn on_each_driver(hosts: usize, test: impl Fn(&Lab, &str)) {
    for driver in ["af_packet", "af_xdp"] {
        in_a_lab(hosts, |lab| {
            if driver == "af_xdp" && !dpdk_bindings::xdp_is_permitted() {
                return skip("AF_XDP needs root");
            }
            println!("with {driver}");
            test(lab, driver);
        });
    }
}

/// The switch between `sw0` and `sw1`, with further `flags`.
pub fn wire(lab: &Lab, driver: &str, flags: &str) -> Switch {
    let args = format!("sw0 sw1 --driver {driver} {flags}");
    Switch::start(&lab.switch.prefix().unwrap(), &args.split_whitespace().collect::<Vec<_>>())
        .unwrap()
}

/// A UDP frame from host 0 to host 1, but to a MAC address that no host has.
pub fn frame(ecn: u8, len: u16) -> Vec<u8> {
    frames::udp("192.0.2.1:9".parse().unwrap(), "192.0.2.2:9".parse().unwrap(), ecn, len)
}

/// Sends `frames` from `interface`, `gap` apart.
pub fn inject(from: &Namespace, interface: &str, gap: Duration, frames: &[Vec<u8>]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    frames::write_pcap(&file, gap, frames).unwrap();
    from.run(&format!("tcpreplay --timer=nano --intf1={interface} {}", file.path().display()))
        .unwrap();
}

/// What a host receives, as tcpdump sees it.
pub struct Capture(Process, tempfile::NamedTempFile);

impl Capture {
    pub fn start(at: &Namespace) -> Self {
        let file = tempfile::Builder::new().suffix(".pcap").tempfile().unwrap();
        let command = format!(
            "tcpdump -Z root -U --immediate-mode -s 10000 -B 32768 -Q in -i eth0 -w {}",
            file.path().display()
        );
        let mut tcpdump = at.start(&command).unwrap();
        tcpdump.await_output("listening").unwrap();
        Self(tcpdump, file)
    }

    fn frames(&self) -> Vec<Vec<u8>> {
        let Ok(reader) = PcapReader::new(self.1.reopen().unwrap()) else { return Vec::new() };
        reader.into_iter().map_while(Result::ok).map(|packet| packet.data().to_vec()).collect()
    }

    /// The frames before `last`, which must arrive.
    pub fn until(mut self, last: &[u8]) -> Vec<Vec<u8>> {
        let arrived = || Ok(self.frames().iter().position(|frame| frame == last));
        let count = process::poll(PATIENCE, arrived)
            .unwrap()
            .unwrap_or_else(|| panic!("the last frame did not arrive"));
        self.0.signal(Signal::INT).unwrap();
        self.frames().into_iter().take(count).collect()
    }
}

/// The count at a path like `sw1/drops/aqm`.
#[track_caller]
pub fn count(stats: &Value, path: &str) -> u64 {
    stats.pointer(&format!("/ports/{path}")).unwrap().as_u64().unwrap()
}
