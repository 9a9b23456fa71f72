//! A guest in QEMU, with a root shell on its second serial port.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde_json::Value;
use tempfile::TempDir;
use twolane_bench::runners::lab::Namespace;
use twolane_bench::util::process;
use twolane_bench::util::process::Process;

use crate::cable::Cable;

/// Without KVM, and on a busy host.
const SLOW: Duration = Duration::from_secs(180);
/// A guest's shell takes 15 to 35 s to come, and comes before any program of ours runs.
const UNTIL_SHELL: Duration = Duration::from_secs(80);
const BOOT_TRIES: usize = 3;
/// The emulator stalls a worker for tens of milliseconds. With this key, the AQM drops nothing for that.
pub const PATIENT_QUEUE: &str =
    "queue = { limit_packets = 4096, limit = '5s', target = '2s', beta = 0 }";
pub const CONFIG: &str = "/etc/twolane/twolane.toml";

/// QEMU aborts with this when its emulated CPUs race over a change to the memory map.
const EMULATOR_RACE: &str = "iotlb_to_section: Assertion";

/// What a guest that runs prints on its console every 3 s, whatever its shell is waiting for.
const HEARTBEAT: char = '\u{6}';

/// Whether a read from a guest has run out of time. A command of ours that hangs does that too.
static HAS_TIMED_OUT: AtomicBool = AtomicBool::new(false);
static HAS_FROZEN: AtomicBool = AtomicBool::new(false);

/// Runs a test that boots a guest. An emulated CPU's timer has been seen to stop for good, and QEMU to
/// lose a race of its own. So a test is repeated once, and only if the whole guest froze in one of those ways.
pub fn emulated(test: impl Fn()) {
    if !rustix::process::geteuid().is_root() || std::env::var_os("TWOLANE_GUEST").is_none() {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot skip under CI");
        return report("SKIPPED: it needs root and a guest; run `make qemu`\n");
    }
    HAS_TIMED_OUT.store(false, Ordering::Relaxed);
    HAS_FROZEN.store(false, Ordering::Relaxed);
    enter_new_namespace();
    let Err(failure) = catch_unwind(AssertUnwindSafe(&test)) else { return };
    if !HAS_FROZEN.load(Ordering::Relaxed) {
        resume_unwind(failure);
    }
    report("REPEATED: the guest froze\n");
    enter_new_namespace();
    test();
}

/// It writes past the test harness's capture.
fn report(line: &str) {
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// Gives this thread, and so QEMU and the cables, a network namespace of their own.
fn enter_new_namespace() {
    let holder = Namespace::new().unwrap();
    let namespace = File::open(format!("/proc/{}/ns/net", holder.id())).unwrap();
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    Namespace::current().run("ip link set lo up").unwrap();
}

/// QEMU's options for a NIC on `cable`, at the guest's address `0{bus}:00.0`. Buses count from 1.
pub fn nic(bus: usize, model: &str, id: &str, cable: &Cable) -> String {
    format!(
        "-device pcie-root-port,id=bus{bus},chassis={bus},addr={} -netdev {} \
         -device {model},netdev={id},bus=bus{bus},romfile= ",
        bus + 3,
        cable.netdev
    )
}

pub struct Guest {
    qemu: Process,
    args: Vec<String>,
    files: Rc<TempDir>,
    shell: BufReader<UnixStream>,
    monitor: BufReader<UnixStream>,
    /// QEMU's test protocol, which reaches a device's registers.
    qtest: BufReader<UnixStream>,
}

impl Guest {
    /// With two CPUs, huge pages, and the NICs on the buses `to_bind` bound to vfio-pci.
    pub fn with_nics(options: &str, to_bind: &[usize]) -> Self {
        let mut guest =
            Self::boot(&format!("-smp 2 -m 2G {options}"), "intel_iommu=on hugepages=400");
        guest.sh("modprobe vfio-pci");
        for bus in to_bind {
            guest.bind(&format!("0000:0{bus}:00.0"));
        }
        // Only the statistics at the exit show whether every buffer came back.
        guest.sh("cd /etc/systemd/system && mkdir twolane.service.d && sed -n \
             's|^ExecStart=.*|[Service]\\nExecStart=\\n& --stats /run/twolane/last.json|p' \
             /lib/systemd/system/twolane.service >twolane.service.d/stats.conf");
        guest
    }

    /// As `dpdk-devbind.py` does, in a fraction of the time that the emulator takes over that.
    pub fn bind(&mut self, address: &str) {
        self.sh(&format!(
            "cd /sys/bus/pci/devices/{address}
            echo vfio-pci >driver_override
            # A driver that is still probing its first devices has no `unbind` yet.
            while [ -e driver ] && [ ! -e driver/unbind ]; do sleep 1; done
            [ ! -e driver ] || echo {address} >driver/unbind
            echo {address} >/sys/bus/pci/drivers_probe"
        ));
    }

    pub fn boot(options: &str, kernel_options: &str) -> Self {
        let image = std::env::var("TWOLANE_GUEST").unwrap();
        let files = tempfile::tempdir().unwrap();
        let at = files.path().display();
        Namespace::current().run(&format!("cp --sparse=always {image}/disk {at}")).unwrap();
        let options = format!(
            "-accel tcg -cpu Nehalem -M q35,kernel-irqchip=split -device intel-iommu,intremap=on \
             -no-reboot -nodefaults -display none -D {at}/trace -serial stdio -serial unix:{at}/shell,server,nowait \
             -monitor unix:{at}/monitor,server,nowait -qtest unix:{at}/qtest,server,nowait -qtest-log none \
             -kernel {image}/kernel -initrd {image}/initrd {options} \
             -drive file={at}/disk,format=raw,if=none,id=disk,cache=unsafe \
             -device virtio-blk-pci,drive=disk,bus=pcie.0,addr=0x1e -append"
        );
        let mut args: Vec<String> = options.split_whitespace().map(String::from).collect();
        // Without `init_on_alloc=0`, the guest writes to every huge page that it reserves.
        // The mitigations would have the emulator flush its TLB at every system call.
        // Without `no_timer_check`, the kernel panics if the host stalls it while it counts its first ticks.
        args.push(format!(
            "root=/dev/vda rw console=ttyS0 quiet net.ifnames=0 systemd.debug_shell=ttyS1 \
             systemd.getty_auto=no init_on_alloc=0 mitigations=off no_timer_check {kernel_options}"
        ));
        Self::power_on(args, Rc::new(files))
    }

    /// No program of ours runs before the shell, so a boot that gives none is reported and repeated.
    fn power_on(args: Vec<String>, files: Rc<TempDir>) -> Self {
        for _ in 0..BOOT_TRIES {
            let mut guest = Self::start_emulator(args.clone(), files.clone());
            guest.shell.get_ref().set_read_timeout(Some(UNTIL_SHELL)).unwrap();
            if guest.shell.skip_until(b'#').is_ok_and(|count| count > 0) {
                guest.shell.get_ref().set_read_timeout(Some(SLOW)).unwrap();
                guest.await_boot();
                return guest;
            }
            let (log, console) = (guest.qemu.stderr(), guest.qemu.stdout());
            report(&format!("REPEATED: a boot gave no shell\n{log}{console}"));
        }
        panic!("none of {BOOT_TRIES} boots gave a shell");
    }

    fn start_emulator(args: Vec<String>, files: Rc<TempDir>) -> Self {
        let qemu = Process::start(&[], "qemu-system-x86_64", &args).unwrap();
        let connect = |name: &str| {
            let stream = process::poll(process::PATIENCE, || {
                Ok(UnixStream::connect(files.path().join(name)).ok())
            });
            let stream = stream.unwrap().unwrap_or_else(|| panic!("{}", qemu.stderr()));
            stream.set_read_timeout(Some(SLOW)).unwrap();
            BufReader::new(stream)
        };
        let shell = connect("shell");
        let monitor = connect("monitor");
        let qtest = connect("qtest");
        let mut guest = Self { qemu, args, files, shell, monitor, qtest };
        read_past(&mut guest.monitor, "(qemu) ");
        guest
    }

    fn await_boot(&mut self) {
        // From here on, the shell neither prompts nor echoes.
        writeln!(self.shell.get_mut(), "stty raw -echo; echo RA''W; cat | sh").unwrap();
        read_past(&mut self.shell, "RAW\n");
        let octal = HEARTBEAT as u32;
        self.sh(&format!("while sleep 3; do printf '\\{octal:o}'; done >/dev/ttyS0 2>&1 &"));
        self.sh("until [ -S /run/systemd/private ]; do sleep 1; done; systemctl start multi-user.target dpdk.service");
    }

    /// Returns the exit code, and both outputs.
    pub fn try_sh(&mut self, script: &str) -> (u8, String) {
        writeln!(self.shell.get_mut(), "(\n{script}\n) </dev/null 2>&1; echo \"@exit@$?\"")
            .unwrap();
        let output = read_past(&mut self.shell, "@exit@");
        (read_past(&mut self.shell, "\n").parse().unwrap(), output)
    }

    #[track_caller]
    pub fn sh(&mut self, script: &str) -> String {
        let (code, output) = self.try_sh(&format!("set -e\n{script}"));
        assert_eq!(code, 0, "{script}\n{output}");
        output
    }

    #[track_caller]
    pub fn json(&mut self, command: &str) -> Value {
        serde_json::from_str(&self.sh(command)).unwrap()
    }

    pub fn write(&mut self, path: &str, text: &str) {
        self.sh(&format!("cat >{path} <<'END'\n{text}\nEND"));
    }

    /// With more busy CPUs than the host has, the emulator can hold one still for longer than the unit's
    /// watchdog allows. A switch that hangs forwards nothing, so it fails its test all the same.
    pub fn give_watchdog_more_time(&mut self) {
        self.sh("mkdir -p /etc/systemd/system/twolane.service.d");
        self.write(
            "/etc/systemd/system/twolane.service.d/emulated.conf",
            "[Service]\nWatchdogSec=60",
        );
    }

    /// Runs a script that ends with `reboot`.
    pub fn reboot_by(&mut self, script: &str) {
        writeln!(self.shell.get_mut(), "{script}").unwrap();
        self.qemu.finish(SLOW).unwrap();
        *self = Self::power_on(self.args.clone(), self.files.clone());
    }

    /// Has `doctor` pass the config, and then starts the service on it.
    #[track_caller]
    pub fn start(&mut self, config: &str) {
        self.write(CONFIG, config);
        self.sh(&format!("twolane doctor {CONFIG} && timeout 100 systemctl start twolane"));
    }

    /// Returns the last statistics, in which every packet and buffer must be accounted for.
    #[track_caller]
    pub fn stop(&mut self) -> Value {
        let stats = self.json("systemctl stop twolane && cat /run/twolane/last.json");
        let ports = || stats["ports"].as_object().unwrap().values();
        let sum = |key: &str| ports().map(|port| number(&port[key])).sum::<u64>();
        let drops = ports().flat_map(|port| port["drops"].as_object().unwrap().values());
        assert_eq!(
            sum("rx_packets"),
            sum("tx_packets") + drops.map(number).sum::<u64>(),
            "{stats:#}"
        );
        assert_eq!(stats["pool"]["free"], stats["pool"]["size"]);
        stats
    }

    pub fn nic(&mut self, port: &str) -> Value {
        self.json(&format!("twolane show nic {port} --json"))
    }

    pub fn journal(&mut self) -> String {
        self.sh("journalctl --unit twolane --output cat")
    }

    /// Waits until the journal has `text` so many times.
    #[track_caller]
    pub fn await_log(&mut self, text: &str, times: usize) {
        let start = Instant::now();
        while self.journal().matches(text).count() < times {
            assert!(start.elapsed() < Duration::from_secs(90), "no {text:?}");
            std::thread::sleep(Duration::from_millis(500));
        }
    }

    /// Plugs a cable in, or pulls it.
    pub fn set_link(&mut self, id: &str, is_up: bool) {
        writeln!(self.monitor.get_mut(), "set_link {id} {}", if is_up { "on" } else { "off" })
            .unwrap();
        read_past(&mut self.monitor, "(qemu) ");
    }

    /// For each of the switch's workers, the page faults for which it has had to wait for the disk.
    pub fn major_faults_of_workers(&mut self) -> String {
        self.sh("grep -h '(worker)' /proc/$(pidof twolane)/task/*/stat | cut -d' ' -f12 | xargs")
    }

    /// Writes a register of the NIC on `bus`, behind its driver's back.
    pub fn poke(&mut self, bus: usize, register: u64, value: u32) {
        let resources = self.sh(&format!("cat /sys/bus/pci/devices/0000:0{bus}:00.0/resource"));
        let bar = u64::from_str_radix(&resources[2..18], 16).unwrap();
        writeln!(self.qtest.get_mut(), "writel {:#x} {value:#x}", bar + register).unwrap();
        let mut reply = String::new();
        self.qtest.read_line(&mut reply).unwrap();
        assert_eq!(reply, "OK\n");
    }

    fn heartbeats(&self) -> usize {
        self.qemu.stdout().matches(HEARTBEAT).count()
    }

    /// The lines of the events that `-trace` has turned on.
    pub fn trace(&self) -> String {
        std::fs::read_to_string(self.files.path().join("trace")).unwrap()
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.shell.get_ref().set_read_timeout(Some(Duration::from_secs(10)));
            let _ = writeln!(
                self.shell.get_mut(),
                "dmesg | tail -n 10; ps -Lo tid,psr,stat,time,maj_flt,wchan:25,comm -p $(pidof twolane); cat /sys/block/vda/inflight; journalctl --boot -u twolane -u dpdk -o short-precise | tail -n 40; twolane stats"
            );
            let beats_before = self.heartbeats();
            let mut journal = Vec::new();
            let _ = self.shell.read_to_end(&mut journal);
            let has_stopped = HAS_TIMED_OUT.load(Ordering::Relaxed)
                && self.heartbeats() == beats_before
                && !self.qemu.stdout().contains("Kernel panic");
            let has_aborted = self.qemu.stderr().contains(EMULATOR_RACE);
            HAS_FROZEN.fetch_or(has_stopped || has_aborted, Ordering::Relaxed);
            println!(
                "{}{}{}",
                self.qemu.stderr(),
                self.qemu.stdout(),
                String::from_utf8_lossy(&journal)
            );
        }
    }
}

/// Returns what comes before `end`.
#[track_caller]
fn read_past(reader: &mut impl Read, end: &str) -> String {
    let mut bytes = Vec::new();
    while !bytes.ends_with(end.as_bytes()) {
        let mut byte = [0];
        if let Err(error) = reader.read_exact(&mut byte) {
            HAS_TIMED_OUT.store(error.kind() == ErrorKind::WouldBlock, Ordering::Relaxed);
            panic!("{error}, with no {end:?} in:\n{}", String::from_utf8_lossy(&bytes));
        }
        bytes.extend(byte);
    }
    String::from_utf8_lossy(&bytes[..bytes.len() - end.len()]).into_owned()
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// A wire from `a` on bus 1 to `b` on bus 2. `top`, `a` and `b` are further keys.
pub fn wire(top: &str, a: &str, b: &str) -> String {
    format!(
        "{top}\n[[port]]\nname = 'a'\ndevice = '01:00.0'\n{a}\n[[port]]\nname = 'b'\ndevice = '02:00.0'\n{b}"
    )
}
