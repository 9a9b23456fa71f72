//! `twolane doctor`: whether this host is ready for a config, with a remedy for each finding.
//!
//! It first reads what Linux tells. If that shows nothing fatal, it rehearses the start of `run`.

mod cpus;
mod memory;
mod nics;
#[cfg(test)]
mod tests;

use std::path::Path;

use pipelines::PortConfig;

use crate::config::Config;
use crate::config::device::Driver;
use crate::datapath::host;
use crate::datapath::rehearsal::{Rehearsal, rehearse};
use crate::util::error::Error;
use crate::util::sysfs::Sysfs;
use crate::util::table::columns;
use crate::util::text;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Grade {
    Ok,
    /// It would run, but slower, with longer tails, or only in part.
    Warn,
    Fail,
}

#[derive(Debug)]
struct Finding {
    grade: Grade,
    topic: &'static str,
    message: String,
}

struct Doctor<'a> {
    sysfs: &'a Sysfs,
    config: &'a Config,
    findings: Vec<Finding>,
}

impl Doctor<'_> {
    fn note(&mut self, grade: Grade, topic: &'static str, message: impl Into<String>) {
        self.findings.push(Finding { grade, topic, message: message.into() });
    }
}

fn failures(findings: &[Finding]) -> usize {
    findings.iter().filter(|finding| finding.grade == Grade::Fail).count()
}

/// `allowed` has the CPUs that this process may use.
fn examine(
    sysfs: &Sysfs,
    config: &Config,
    allowed: &[usize],
    rehearse: impl FnOnce() -> Option<Rehearsal>,
) -> Vec<Finding> {
    let mut doctor = Doctor { sysfs, config, findings: Vec::new() };
    doctor.check_devices();
    doctor.check_cpus(allowed);
    doctor.check_clock();

    let pages = doctor.read_huge_pages();
    let is_hopeful = failures(&doctor.findings) == 0 && doctor.can_probe_with(&pages);
    let rehearsal = if is_hopeful { rehearse() } else { None };
    let exact_needs = rehearsal.as_ref().and_then(|done| done.needs.as_deref());
    doctor.check_huge_pages(&pages, exact_needs);
    // If the rehearsal came as far as the pools, its failure is then the lack that has just been named.
    if exact_needs.is_some() && failures(&doctor.findings) > 0 {
        return doctor.findings;
    }
    match rehearsal.map(|done| done.outcome) {
        Some(Ok(warnings)) => {
            for warning in warnings {
                doctor.note(Grade::Warn, "start", warning);
            }
            doctor.note(Grade::Ok, "start", "a trial of the start went through");
        }
        Some(Err(error)) => doctor.note(Grade::Fail, "start", error.to_string()),
        None => {}
    }
    doctor.findings
}

/// Without a config, every NIC is looked at. None is known to be wanted, so none can fail.
fn check_host(sysfs: &Sysfs, allowed: &[usize]) -> Vec<Finding> {
    let is_ethernet = |address: &&str| {
        sysfs.read(&format!("bus/pci/devices/{address}/class")).starts_with("0x0200")
    };
    let devices = sysfs.list("bus/pci/devices");
    let nics: Vec<&str> = devices.iter().map(String::as_str).filter(is_ethernet).collect();
    let config = Config::wire(&nics, Driver::Auto, &PortConfig::default(), false);
    let mut findings = examine(sysfs, &config, allowed, || None);
    for finding in findings.iter_mut().filter(|finding| finding.grade == Grade::Fail) {
        finding.grade = Grade::Warn;
    }
    findings
}

fn check_control_lane(config: &Config) -> Option<Finding> {
    let message =
        "a flood would take the routers' own BGP, BFD and ARP with it; set `control_lane = true`";
    let finding = Finding { grade: Grade::Warn, topic: "config", message: message.into() };
    config.control_lane.is_none().then_some(finding)
}

pub(crate) fn run(path: Option<&Path>) -> Result<(), Error> {
    let sysfs = Sysfs::default();
    let allowed = host::allowed_cpus()?;
    let findings = match path.map(Config::load).transpose()? {
        Some(config) => {
            let of_host = examine(&sysfs, &config, &allowed, || Some(rehearse(&config)));
            check_control_lane(&config).into_iter().chain(of_host).collect()
        }
        None => check_host(&sysfs, &allowed),
    };
    let row = |finding: &Finding| {
        let grade = format!("{:?}", finding.grade).to_lowercase();
        vec![grade, finding.topic.into(), finding.message.clone()]
    };
    text::print(&columns(&findings.iter().map(row).collect::<Vec<_>>(), 3))?;
    match failures(&findings) {
        0 => Ok(()),
        count => Err(Error::Runtime(format!(
            "{count} of the checks failed; their lines have the remedies"
        ))),
    }
}
