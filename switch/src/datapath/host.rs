//! What the host must offer before DPDK starts. DPDK's own failures here name no remedy.

use std::fs;
use std::num::NonZeroU64;

use dpdk_bindings::{Eal, Lcore};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity, set_current_timer_slack};

use crate::config::{Config, Dpdk};
use crate::nic::huge_pages::EAL_BYTES;
use crate::nic::numa;
use crate::util::error::Error;
use crate::util::sysfs::Sysfs;

pub(crate) struct Cpus {
    pub(crate) workers: Vec<usize>,
    /// For all other threads: the rest, or the workers' if there is no other.
    pub(crate) control: Vec<usize>,
}

impl Cpus {
    /// Whether the other threads have a CPU that no worker uses.
    pub(crate) fn leave_one_free(&self) -> bool {
        self.control.iter().any(|cpu| !self.workers.contains(cpu))
    }
}

fn join(cpus: &[usize]) -> String {
    cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

/// The CPUs that this thread may use.
///
/// # Errors
/// If the system does not tell.
pub fn allowed_cpus() -> Result<Vec<usize>, Error> {
    let set = sched_getaffinity(None)
        .map_err(|error| Error::Runtime(format!("cannot list the CPUs: {error}")))?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect())
}

/// Keeps this thread, and those that it starts, on `cpus`.
pub(crate) fn move_to(cpus: &[usize]) -> rustix::io::Result<()> {
    let mut set = CpuSet::new();
    for &cpu in cpus.iter() {
        set.set(cpu);
    }
    sched_setaffinity(None, &set)
}

/// Moves this thread to `cpu`, and gives it a cache of buffers for as long as the result is held.
pub(crate) fn become_worker(eal: Eal, cpu: usize) -> Result<Lcore, Error> {
    move_to(&[cpu])
        .map_err(|error| Error::cannot(&format!("move the worker to CPU {cpu}"), error))?;
    // The default slack of 50 µs would only make the shaper's sleeps less exact.
    let _ = set_current_timer_slack(NonZeroU64::new(1_000));
    eal.register_thread().map_err(|error| Error::Runtime(error.to_string()))
}

pub(crate) fn cpus(config: &Config) -> Result<Cpus, Error> {
    let allowed = allowed_cpus()?;
    for (core, place) in &config.dpdk.cores {
        if !allowed.contains(core) && !can_use_isolated(*core, &allowed) {
            return Err(place.error(format!(
                "this process may not use CPU {core}; choose from {}, or widen its CPU set \
                 (`taskset -c`, or a container's --cpuset-cpus)",
                join(&allowed)
            )));
        }
    }
    let workers = numa::worker_cpus(&Sysfs::default(), config, &allowed);
    let others: Vec<usize> = allowed.iter().copied().filter(|cpu| !workers.contains(cpu)).collect();
    let control = if others.is_empty() { allowed } else { others };
    Ok(Cpus { workers, control })
}

/// An isolated CPU is in no process's set until one asks for it.
fn can_use_isolated(cpu: usize, allowed: &[usize]) -> bool {
    if !Sysfs::default().isolated_cpus().contains(&cpu) {
        return false;
    }
    let there_and_back = move_to(&[cpu]).and_then(|()| move_to(allowed));
    there_and_back.is_ok()
}

/// The bytes that this process can still have. Beyond them it would be killed, not refused.
pub(crate) fn free_memory() -> u64 {
    let number = |text: &str| text.split_whitespace().next()?.parse::<u64>().ok();
    let read = |path: &str| fs::read_to_string(path).unwrap_or_default();
    let available = read("/proc/meminfo").split("MemAvailable:").nth(1).and_then(number);
    let container = number(&read("/sys/fs/cgroup/memory.max"));
    available.map(|kib| kib << 10).into_iter().chain(container).min().unwrap_or(u64::MAX)
}

fn user_gives(dpdk: &Dpdk, flags: &[&str]) -> bool {
    dpdk.eal_args.iter().any(|arg| flags.iter().any(|flag| arg.starts_with(flag)))
}

/// Whether `eal_args` insists on huge pages, or on none.
pub(crate) fn wants_huge_pages(dpdk: &Dpdk) -> Option<bool> {
    if user_gives(dpdk, &["--huge-", "--socket-mem", "--in-memory", "--match-allocations"]) {
        Some(true)
    } else if user_gives(dpdk, &["--no-huge"]) {
        Some(false)
    } else {
        None
    }
}

/// The EAL's arguments. It shares no files with other DPDK processes, so many can run at once.
pub(crate) fn eal_args(
    dpdk: &Dpdk,
    cpus: &Cpus,
    pci: &[&str],
    huge: bool,
    buffers: u32,
) -> Vec<String> {
    let mut args = vec![format!("--lcores=0@({})", join(&cpus.control))];
    args.extend(["--no-telemetry", "--log-level=*:warning"].map(String::from));
    if !huge {
        args.extend(["--no-huge", "--no-shconf"].map(String::from));
        if !user_gives(dpdk, &["-m"]) {
            // The buffers lie outside this memory, but the ring of free ones is inside it.
            args.push(format!("-m{}", (EAL_BYTES + 16 * u64::from(buffers)) >> 20));
        }
    } else if user_gives(dpdk, &["--huge-", "--legacy-mem"]) {
        args.push(format!("--file-prefix=twolane{}", std::process::id()));
    } else {
        args.push("--in-memory".into());
    }
    if pci.is_empty() {
        args.extend(["--no-pci", "--iova-mode=va"].map(String::from));
    }
    // From 25.11 on, DPDK refuses most options if they are given twice.
    args.retain(|ours| option(ours) == "--log-level" || !user_gives_option(dpdk, option(ours)));
    args.extend(pci.iter().map(|spec| format!("--allow={spec}")));
    args.extend(dpdk.eal_args.iter().cloned());
    args
}

/// An argument without its value.
fn option(arg: &str) -> &str {
    arg.split_once('=').map_or(arg, |(name, _)| name)
}

fn user_gives_option(dpdk: &Dpdk, name: &str) -> bool {
    // `-l` is now short for `--lcores`.
    dpdk.eal_args.iter().any(|arg| option(arg) == name)
        || name == "--lcores" && user_gives(dpdk, &["-l"])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_option_is_given_twice_but_those_that_are_lists() {
        let cpus = Cpus { workers: vec![1], control: vec![0] };
        let theirs =
            ["--no-huge", "--no-telemetry", "--iova-mode", "pa", "-l0", "--log-level=eal:debug"];
        let dpdk = Dpdk { eal_args: theirs.map(String::from).into(), ..Dpdk::default() };
        let args = eal_args(&dpdk, &cpus, &[], false, 0);
        // The fourth of ours is `-m`.
        assert_eq!(args.len(), 4 + theirs.len(), "{args:?}");
        for kept in ["--log-level=*:warning", "--no-shconf", "--no-pci"] {
            assert!(args.iter().any(|arg| arg == kept), "{args:?}");
        }
    }
}
