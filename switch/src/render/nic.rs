//! The text of `twolane show nic`.

use crate::api::{NicReport, NicRings};
use crate::util::table::{Section, columns};

const UNKNOWN: &str = "not reported";

pub(crate) fn report(nic: &NicReport) -> String {
    let or_unknown = |value: &Option<String>| value.as_deref().unwrap_or(UNKNOWN).to_owned();
    let pause = match nic.obeys_pause {
        Some(true) => "obeyed",
        Some(false) => "ignored",
        None => UNKNOWN,
    };
    let facts = [
        ("port", nic.port.clone()),
        ("device", format!("{} ({})", nic.device, nic.kind)),
        ("driver", or_unknown(&nic.driver)),
        ("firmware", or_unknown(&nic.firmware)),
        ("link", link(nic)),
        ("pause frames", pause.into()),
        ("receiving", rings(&nic.rx)),
        ("sending", rings(&nic.tx)),
        ("restarts", nic.restarts.to_string()),
    ];
    let facts = facts.map(|(name, value)| vec![name.to_owned(), value]);

    let mut queues = Section::new(&["queue"], &["CPU", "packets", "times full"]);
    for (name, rings) in [("rx", &nic.rx), ("tx", &nic.tx)] {
        for (index, queue) in rings.queues.iter().enumerate() {
            queues.row([
                format!("{name} {index}"),
                queue.cpu.to_string(),
                queue.packets.to_string(),
                queue.times_full.map(|times| times.to_string()).unwrap_or_default(),
            ]);
        }
    }
    let mut losses = Section::new(&["loss"], &["packets"]);
    for (name, count) in nic.losses.by_name() {
        losses.row([name.to_owned(), count.to_string()]);
    }
    let mut xstats = Section::new(&["driver's counter (if not 0)"], &["value"]);
    for (name, value) in nic.xstats.iter().filter(|(_, value)| **value > 0) {
        xstats.row([name.clone(), value.to_string()]);
    }
    format!("{}\n{}", columns(&facts, 2), Section::join([queues, losses, xstats]))
}

fn link(nic: &NicReport) -> String {
    if nic.held_down {
        return "held down, because the wire's other port has no link".into();
    }
    if !nic.link_up {
        return "down".into();
    }
    match nic.speed_mbps {
        Some(mbps) => format!("up, {mbps} Mbit/s"),
        None => "up".into(),
    }
}

fn rings(rings: &NicRings) -> String {
    let size = match rings.ring {
        Some(size) if rings.ring_confirmed => format!("rings of {size}"),
        Some(size) => format!("rings of at most {size}"),
        None => format!("ring size {UNKNOWN}"),
    };
    format!("{size}, burst function {}", rings.burst_function.as_deref().unwrap_or(UNKNOWN))
}
