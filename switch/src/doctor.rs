//! `twolane doctor`: whether this host is ready for NICs. It changes nothing.

use std::path::Path;

use pipelines::PortConfig;

use crate::config::Config;
use crate::config::device::{Device, Driver};
use crate::sysfs::Sysfs;
use crate::{Error, run, text};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Grade {
    Ok,
    /// It would run, but slower or with longer tails.
    Warn,
    Fail,
}

struct Doctor<'a> {
    sysfs: &'a Sysfs,
    findings: Vec<(Grade, &'static str, String)>,
}

impl Doctor<'_> {
    fn check(
        &mut self,
        topic: &'static str,
        grade: Grade,
        fault: Option<String>,
        otherwise: String,
    ) {
        self.findings
            .push(fault.map_or((Grade::Ok, topic, otherwise), |fault| (grade, topic, fault)));
    }

    fn iommu(&mut self, grade: Grade) {
        let is_on = !self.sysfs.list("class/iommu").is_empty();
        let remedy = "there is none; turn on VT-d or AMD-Vi in the firmware, and boot with `intel_iommu=on iommu=pt`";
        let is_waived = self.sysfs.read("module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y";
        self.check(
            "IOMMU",
            if is_waived { Grade::Warn } else { grade },
            (!is_on).then(|| remedy.into()),
            "it is on".into(),
        );
    }

    fn device(&mut self, address: &str, grade: Grade) {
        let (sysfs, file) = (self.sysfs, |name: &str| format!("bus/pci/devices/{address}/{name}"));
        let driver = sysfs.driver(address).unwrap_or_default();
        let is_held = |other: &&String| {
            sysfs
                .driver(other)
                .is_some_and(|own| !["vfio-pci", "pci-stub", "pcieport"].contains(&own.as_str()))
        };
        let group = sysfs.list(&file("iommu_group/devices"));
        let shared = group.iter().find(is_held).filter(|_| driver == "vfio-pci");
        let shared = shared.map(|other| format!("{address} shares its IOMMU group with {other}; bind that to vfio-pci too, or move the NIC to another slot"));
        self.check(
            "binding",
            grade,
            sysfs.pci_fault(address).or(shared),
            format!("{address} is bound to {driver}"),
        );

        let link = |which: &str| {
            format!(
                "{} x{}",
                sysfs.read(&file(&format!("{which}_link_speed"))),
                sysfs.read(&file(&format!("{which}_link_width")))
            )
        };
        let (now, most) = (link("current"), link("max"));
        if now != most && !now.starts_with("Unknown") {
            self.findings.push((
                Grade::Warn,
                "PCIe",
                format!("{address} runs at {now}, and could do {most}; move it to a faster slot"),
            ));
        }
    }

    fn cpu(&mut self, cpu: usize, workers: &[usize], allowed: &[usize]) {
        let (sysfs, file) =
            (self.sysfs, |name: &str| format!("devices/system/cpu/cpu{cpu}/{name}"));
        let online = sysfs.cpus("devices/system/cpu/online");
        if !online.contains(&cpu) {
            return self.findings.push((
                Grade::Fail,
                "cores",
                format!(
                    "CPU {cpu} is not online; choose `cores` from {}",
                    sysfs.read("devices/system/cpu/online")
                ),
            ));
        }
        if !allowed.contains(&cpu) && !sysfs.isolated_cpus().contains(&cpu) {
            let fault =
                format!("this process may not use CPU {cpu}; widen its CPU set, or change `cores`");
            return self.findings.push((Grade::Fail, "cores", fault));
        }
        let list = workers.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        let is_quiet = sysfs.isolated_cpus().contains(&cpu)
            && sysfs.cpus("devices/system/cpu/nohz_full").contains(&cpu);
        let remedy = format!(
            "other work can stall CPU {cpu}; boot with `isolcpus={list} nohz_full={list} rcu_nocbs={list}`, and name it in `cores`"
        );
        self.check(
            "isolation",
            Grade::Warn,
            (!is_quiet).then_some(remedy),
            format!("CPU {cpu} is isolated"),
        );
        if let Some(twin) = sysfs
            .cpus(&file("topology/thread_siblings_list"))
            .into_iter()
            .find(|twin| *twin > cpu && workers.contains(twin))
        {
            self.findings.push((Grade::Warn, "cores", format!("CPUs {cpu} and {twin} are threads of one core; give each worker a core of its own")));
        }
        if !["", "performance"].contains(&sysfs.read(&file("cpufreq/scaling_governor")).as_str()) {
            self.findings.push((
                Grade::Warn,
                "cores",
                format!(
                    "CPU {cpu} may slow down; run `cpupower -c {cpu} frequency-set -g performance`"
                ),
            ));
        }
    }
}

/// `grade` is that of what would keep the config's NICs from starting.
fn examine(
    sysfs: &Sysfs,
    config: &Config,
    grade: Grade,
    allowed: &[usize],
    has_huge_pages: impl Fn(u64) -> bool,
) -> Vec<(Grade, &'static str, String)> {
    let mut doctor = Doctor { sysfs, findings: Vec::new() };
    let nics: Vec<&str> = config
        .ports
        .iter()
        .filter(|port| matches!(port.device, Device::Pci(_)))
        .map(|port| port.device.name())
        .collect();
    let needs_iommu = nics.iter().any(|nic| {
        !matches!(sysfs.driver(nic).as_deref(), Some("mlx5_core" | "igb_uio" | "uio_pci_generic"))
    });
    doctor.iommu(if needs_iommu { grade } else { Grade::Warn });
    nics.iter().for_each(|nic| doctor.device(nic, grade));

    let nodes = sysfs.nic_nodes(config);
    let [least, bytes] = [1_000, Sysfs::FASTEST_NIC].map(|mbps| run::pool_memory(config, mbps));
    let pools = nodes.len().max(1) as u64;
    let is_hopeless = !nics.is_empty() && !has_huge_pages(pools * least);
    let short = (!has_huge_pages(pools * bytes)).then(|| run::huge_page_remedy(pools * bytes));
    let unless = if is_hopeless || nics.is_empty() { "" } else { "for the fastest links, " };
    doctor.check(
        "huge pages",
        if is_hopeless { grade } else { Grade::Warn },
        short.map(|remedy| format!("{unless}{remedy}")),
        format!("there are enough for {} MB", (pools * bytes) >> 20),
    );
    for node in nodes {
        let path = |size: u64| {
            format!("devices/system/node/node{node}/hugepages/hugepages-{}kB", size >> 10)
        };
        let free: u64 = [2 << 20, 1 << 30]
            .map(|size| {
                size * sysfs.read(&format!("{}/free_hugepages", path(size))).parse().unwrap_or(0)
            })
            .iter()
            .sum();
        let remedy = format!(
            "node {node} has too few huge pages for its NIC; run `echo {} > /sys/{}/nr_hugepages`",
            (bytes >> 21) + 33,
            path(2 << 20)
        );
        doctor.check(
            "NUMA",
            // A driver may insist on the NIC's node for its own tables.
            if free == 0 { grade } else { Grade::Warn },
            (free < bytes).then_some(remedy),
            format!("node {node} has huge pages for its NIC"),
        );
    }

    let workers = sysfs.worker_cpus(config, allowed);
    workers.iter().for_each(|&cpu| doctor.cpu(cpu, &workers, allowed));
    let remote: Vec<String> = sysfs.remote_workers(config, &workers).collect();
    doctor.check(
        "NUMA",
        Grade::Warn,
        (!remote.is_empty()).then(|| remote.join("; ")),
        "no worker is on another node than its NIC".into(),
    );
    doctor.findings
}

pub(crate) fn run(path: Option<&Path>) -> Result<(), Error> {
    let sysfs = Sysfs::default();
    let (config, grade) = match path {
        Some(path) => (Config::load(path)?, Grade::Fail),
        None => {
            let is_ethernet = |address: &String| {
                sysfs.read(&format!("bus/pci/devices/{address}/class")).starts_with("0x0200")
            };
            let nics: Vec<String> =
                sysfs.list("bus/pci/devices").into_iter().filter(is_ethernet).collect();
            (
                Config::wire(
                    &nics.iter().map(String::as_str).collect::<Vec<_>>(),
                    Driver::Auto,
                    &PortConfig::default(),
                    false,
                ),
                Grade::Warn,
            )
        }
    };
    let findings = examine(&sysfs, &config, grade, &run::allowed_cpus()?, run::has_huge_pages);
    let row = |(grade, topic, message): &(Grade, &str, String)| {
        vec![format!("{grade:?}").to_lowercase(), (*topic).into(), message.clone()]
    };
    text::print(&text::columns(&findings.iter().map(row).collect::<Vec<_>>(), 3))?;
    match findings.iter().filter(|(grade, ..)| *grade == Grade::Fail).count() {
        0 => Ok(()),
        count => Err(Error::Runtime(format!(
            "{count} of the checks failed; their lines have the remedies"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const NIC: &str = "bus/pci/devices/0000:03:00.0";

    /// A healthy host with two nodes, and then `changes`. A value that starts with `>` is a link.
    fn complaints(
        cores: &str,
        changes: &[(&str, &str)],
        huge_megabytes: u64,
    ) -> Vec<(Grade, String)> {
        let healthy = [
            ("class/iommu/dmar0", ""),
            ("NIC/driver", ">vfio-pci"),
            ("NIC/numa_node", "0"),
            ("devices/system/node/node0/cpulist", "0-3"),
            ("devices/system/node/node0/hugepages/hugepages-1048576kB/free_hugepages", "2"),
            ("devices/system/cpu/online", "0-7"),
            ("devices/system/cpu/isolated", "2-3,7"),
            ("devices/system/cpu/nohz_full", "2-3,7"),
        ];
        let root = tempfile::tempdir().unwrap();
        let kept =
            healthy.iter().filter(|(path, _)| changes.iter().all(|(other, _)| other != path));
        for (path, value) in kept.chain(changes).filter(|(_, value)| *value != "gone") {
            let path = root.path().join("sys").join(path.replace("NIC", NIC));
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            value
                .strip_prefix('>')
                .map_or_else(
                    || fs::write(&path, value),
                    |target| std::os::unix::fs::symlink(target, &path),
                )
                .unwrap();
        }
        let text = format!(
            "{cores}\nport = [{{ name = 'a', device = '03:00.0' }}, {{ name = 'b', device = 'net_null0' }}]"
        );
        let config = Config::from_bytes("c.toml", text.as_bytes()).unwrap();
        let findings = examine(
            &Sysfs(root.path().into()),
            &config,
            Grade::Fail,
            &[0, 1, 2, 3, 4, 5, 7],
            |bytes| bytes <= huge_megabytes << 20,
        );
        findings
            .into_iter()
            .filter(|(grade, ..)| *grade != Grade::Ok)
            .map(|(grade, _, message)| (grade, message))
            .collect()
    }

    #[test]
    fn each_fault_is_found_alone_and_comes_with_its_remedy() {
        let one = |found: Vec<(Grade, String)>, grade, remedy: &str| {
            assert!(
                found.len() == 1 && found[0].0 == grade && found[0].1.contains(remedy),
                "{found:?}"
            )
        };
        // Without `cores`, the worker is on the NIC's node: on CPU 3, not 7.
        assert_eq!(complaints("", &[], 2048), []);
        one(complaints("", &[], 0), Grade::Fail, "vm.nr_hugepages=");
        one(complaints("", &[], 300), Grade::Warn, "for the fastest links");
        assert_eq!(complaints("dpdk.cores = [6]", &[], 2048)[0].0, Grade::Fail);
        one(complaints("dpdk.cores = [7]", &[], 2048), Grade::Warn, "from 0-3");
        one(complaints("dpdk.cores = [1]", &[], 2048), Grade::Warn, "isolcpus=1 ");
        one(
            complaints(
                "dpdk.cores = [2, 3]",
                &[("devices/system/cpu/cpu2/topology/thread_siblings_list", "2,3")],
                2048,
            ),
            Grade::Warn,
            "of its own",
        );
        for (changes, grade, remedy) in [
            (&[("class/iommu/dmar0", "gone")][..], Grade::Fail, "intel_iommu=on"),
            (&[("NIC/driver", ">ixgbe")], Grade::Fail, "--bind=vfio-pci 0000:03:00.0"),
            (&[("NIC/driver", "gone")], Grade::Fail, "bound to no driver"),
            (
                &[
                    ("NIC/iommu_group/devices/0000:03:00.1", ""),
                    ("bus/pci/devices/0000:03:00.1/driver", ">ixgbe"),
                ],
                Grade::Fail,
                "0000:03:00.1",
            ),
            (
                &[("NIC/current_link_width", "4"), ("NIC/max_link_width", "16")],
                Grade::Warn,
                "faster slot",
            ),
            (
                &[("devices/system/node/node0/hugepages/hugepages-1048576kB/free_hugepages", "0")],
                Grade::Fail,
                "node0/hugepages",
            ),
            (
                &[("devices/system/cpu/cpu3/cpufreq/scaling_governor", "powersave")],
                Grade::Warn,
                "performance",
            ),
        ] {
            one(complaints("", changes, 2048), grade, remedy);
        }
    }
}
