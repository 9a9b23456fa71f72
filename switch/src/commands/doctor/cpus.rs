//! The checks of the workers' CPUs, and of the clock that they read.

use super::{Doctor, Grade};
use crate::nic::numa;

const CLOCK: &str = "devices/system/clocksource/clocksource0";

impl Doctor<'_> {
    pub(super) fn check_cpus(&mut self, allowed: &[usize]) {
        let workers = numa::worker_cpus(self.sysfs, self.config, allowed);
        for &cpu in &workers {
            match self.unusable(cpu, allowed) {
                Some(fault) => self.note(Grade::Fail, "cores", fault),
                None => self.check_quiet(cpu, &workers),
            }
        }
        let remote = numa::remote_workers(self.sysfs, self.config, &workers);
        if remote.is_empty() {
            self.note(Grade::Ok, "NUMA", "no worker is on another node than its NIC");
        } else {
            self.note(Grade::Warn, "NUMA", remote.join("; "));
        }
    }

    fn unusable(&self, cpu: usize, allowed: &[usize]) -> Option<String> {
        let online = "devices/system/cpu/online";
        if !self.sysfs.cpus(online).contains(&cpu) {
            let choice = self.sysfs.read(online);
            return Some(format!("CPU {cpu} is not online; choose `cores` from {choice}"));
        }
        if !allowed.contains(&cpu) && !self.sysfs.isolated_cpus().contains(&cpu) {
            return Some(format!(
                "this process may not use CPU {cpu}; widen its CPU set, or change `cores`"
            ));
        }
        None
    }

    fn check_quiet(&mut self, cpu: usize, workers: &[usize]) {
        let sysfs = self.sysfs;
        let file = |name: &str| format!("devices/system/cpu/cpu{cpu}/{name}");
        let is_tickless = sysfs.cpus("devices/system/cpu/nohz_full").contains(&cpu);
        if sysfs.isolated_cpus().contains(&cpu) && is_tickless {
            self.note(Grade::Ok, "isolation", format!("CPU {cpu} is isolated"));
        } else {
            let list = workers.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
            let message = format!(
                "other work can stall CPU {cpu}; boot with `isolcpus={list} nohz_full={list} \
                 rcu_nocbs={list}`, and name it in `cores`"
            );
            self.note(Grade::Warn, "isolation", message);
        }
        let siblings = sysfs.cpus(&file("topology/thread_siblings_list"));
        if let Some(twin) = siblings.iter().find(|&twin| *twin > cpu && workers.contains(twin)) {
            let message = format!(
                "CPUs {cpu} and {twin} are threads of one core; give each worker a core of its own"
            );
            self.note(Grade::Warn, "cores", message);
        }
        if !["", "performance"].contains(&sysfs.read(&file("cpufreq/scaling_governor")).as_str()) {
            let message = format!(
                "CPU {cpu} may slow down; run `cpupower -c {cpu} frequency-set -g performance`"
            );
            self.note(Grade::Warn, "cores", message);
        }
    }

    /// A worker reads the clock in every round, and with the HPET or ACPI's timer that is a system call.
    pub(super) fn check_clock(&mut self) {
        let source = self.sysfs.read(&format!("{CLOCK}/current_clocksource"));
        if source.is_empty() {
            return;
        }
        if source == "tsc" {
            return self.note(Grade::Ok, "clock", "its source is the TSC");
        }
        let available = self.sysfs.read(&format!("{CLOCK}/available_clocksource"));
        let remedy = if available.split(' ').any(|source| source == "tsc") {
            "boot with `clocksource=tsc`"
        } else {
            "Linux does not trust the TSC here, and `dmesg | grep -i tsc` says why"
        };
        let message =
            format!("its source is {source}, which is slower to read than the TSC; {remedy}");
        self.note(Grade::Warn, "clock", message);
    }
}
