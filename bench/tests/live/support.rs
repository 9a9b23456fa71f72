//! A lab for one test at a time, and raw frames into and out of it.

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use pcap_file::pcap::PcapReader;
use rustix::process::Signal;
use serde_json::Value;
use twolane_bench::runners::lab::Lab;
use twolane_bench::runners::lab::Namespace;
use twolane_bench::runners::lab::Switch;
use twolane_bench::util::frames;
use twolane_bench::util::process;
use twolane_bench::util::process::{PATIENCE, Process};

/// Writes past the test harness's capture.
fn report(what: &str, reason: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    std::io::stderr().write_all(format!("{what} {test}: {reason}\n").as_bytes()).unwrap();
}

/// Under CI, a skip is a failure.
pub fn skip(reason: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot skip under CI: {reason}");
    report("SKIPPED", reason);
}

/// The seconds for which a hypervisor has kept this machine's CPUs waiting.
fn stolen() -> f64 {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    stat.split_whitespace().nth(8).unwrap().parse::<f64>().unwrap() / 100.0
}

/// For a test of rates or delays, which no switch can keep on CPUs that stand still. It gets a new lab
/// up to three times more, but only if it failed while a hypervisor took over 5% of their time.
pub fn on_steady_cpus(hosts: usize, test: impl Fn(&Lab)) {
    let cpus = std::thread::available_parallelism().unwrap().get() as f64;
    for tries_left in [3, 2, 1, 0] {
        let mut is_void = false;
        in_a_lab(hosts, |lab| {
            let start = Instant::now();
            let before = stolen();
            let Err(failure) = catch_unwind(AssertUnwindSafe(|| test(lab))) else { return };
            let share = (stolen() - before) / cpus / start.elapsed().as_secs_f64();
            is_void = share > 0.05 && tries_left > 0;
            if !is_void {
                resume_unwind(failure);
            }
            report("REPEATED", &format!("{:.0}% of the CPUs' time was stolen", 100.0 * share));
        });
        if !is_void {
            return;
        }
        // Other tests take their turns meanwhile.
        std::thread::sleep(Duration::from_secs(15));
    }
}

/// Runs `test` in a new lab. Labs take turns, so that they do not delay each other.
pub fn in_a_lab(hosts: usize, test: impl FnOnce(&Lab)) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let tools = ["ethtool", "iperf3", "nft", "ping", "socat", "tcpdump", "tcpreplay"];
    let found = tools.into_iter().map(process::find).collect::<Result<Vec<_>, _>>();
    match found.and_then(|_| Lab::new(hosts)) {
        Err(error) => skip(&format!("{error:#}")),
        Ok(lab) => test(&lab),
    }
}

const DRIVERS: [&str; 2] = ["af_packet", "af_xdp"];

fn with_driver(lab: &Lab, driver: &str, test: impl Fn(&Lab, &str)) {
    if driver == "af_xdp" && !dpdk_bindings::xdp_is_permitted() {
        return skip("AF_XDP needs root");
    }
    println!("with {driver}");
    test(lab, driver);
}

pub fn on_each_driver(hosts: usize, test: impl Fn(&Lab, &str)) {
    for driver in DRIVERS {
        in_a_lab(hosts, |lab| with_driver(lab, driver, &test));
    }
}

pub fn timed_on_each_driver(hosts: usize, test: impl Fn(&Lab, &str)) {
    for driver in DRIVERS {
        on_steady_cpus(hosts, |lab| with_driver(lab, driver, &test));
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
    // By the file's own times, tcpreplay would never make up for waking late.
    let pace = if gap.is_zero() {
        "--topspeed".into()
    } else {
        format!("--pps={}", 1.0 / gap.as_secs_f64())
    };
    from.run(&format!(
        "tcpreplay --timer=nano {pace} --intf1={interface} {}",
        file.path().display()
    ))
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

    /// What has arrived so far, with the times.
    pub fn timed(&self) -> Vec<(Duration, Vec<u8>)> {
        let Ok(reader) = PcapReader::new(self.1.reopen().unwrap()) else { return Vec::new() };
        let packets = reader.into_iter().map_while(Result::ok);
        packets.map(|packet| (packet.timestamp(), packet.data().to_vec())).collect()
    }

    fn frames(&self) -> Vec<Vec<u8>> {
        self.timed().into_iter().map(|(_, frame)| frame).collect()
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

#[track_caller]
pub fn figure(result: &Value, path: &str) -> f64 {
    result.pointer(path).and_then(Value::as_f64).unwrap_or_else(|| panic!("no {path} in {result}"))
}
