//! LibreQoS's `shaping_inputs.json`, which has the circuits of any integration with the operator's overrides applied.
//!
//! It is rewritten as a list with a row for each circuit, so that it gets every check that a list does.

use serde::Deserialize;
use serde_json::Value;

use super::columns::DEVICE_SEPARATOR;
use super::titles::{ADDRESSES, DEVICES, ID, MAX, MIN, NAME, NODES, SQM, TITLES};
use crate::util::text::printable;

/// Each column, and the key that it comes from. A rate is first, since a row that starts with `#` is a comment.
const COLUMNS: [(usize, &str); 12] = [
    (MAX[0], "download_max_mbps"),
    (MAX[1], "upload_max_mbps"),
    (MIN[0], "download_min_mbps"),
    (MIN[1], "upload_min_mbps"),
    (ID, "circuit_id"),
    (NAME, "circuit_name"),
    (ADDRESSES[0], "ipv4"),
    (ADDRESSES[1], "ipv6"),
    (NODES[1], "effective_parent_node_id"),
    (NODES[2], "effective_parent_node_name"),
    (DEVICES[0], "devices"),
    (SQM, "sqm_override"),
];

#[derive(Deserialize)]
struct File {
    #[serde(default)]
    schema_version: Value,
    circuits: Vec<Circuit>,
}

/// A value may be a number or a string, and the list's reader judges it.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Circuit {
    download_max_mbps: Value,
    upload_max_mbps: Value,
    download_min_mbps: Value,
    upload_min_mbps: Value,
    circuit_id: Value,
    circuit_name: Value,
    effective_parent_node_id: Value,
    effective_parent_node_name: Value,
    resolution_source: Value,
    sqm_override: Value,
    devices: Vec<Device>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Device {
    ipv4: Vec<String>,
    ipv6: Vec<String>,
    device_name: Value,
    mac: Value,
    device_id: Value,
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

impl Circuit {
    /// In the order of [`COLUMNS`].
    fn cells(&self) -> [String; COLUMNS.len()] {
        let addresses = |of: fn(&Device) -> &Vec<String>| {
            self.devices.iter().flat_map(of).map(String::as_str).collect::<Vec<_>>().join(",")
        };
        let devices = self.devices.iter();
        let devices =
            devices.flat_map(|one| [&one.device_name, &one.mac, &one.device_id].map(cell));
        let devices: Vec<String> = devices.filter(|word| !word.is_empty()).collect();
        // Without a tree, LibreQoS makes up a parent for each of its CPUs. Those are no bottlenecks.
        let is_made_up = self.resolution_source == "flat_bucket";
        let node = |value: &Value| if is_made_up { String::new() } else { cell(value) };
        // An empty row would be passed over in silence.
        let download = if self.download_max_mbps.is_null() {
            "0".into()
        } else {
            cell(&self.download_max_mbps)
        };
        [
            download,
            cell(&self.upload_max_mbps),
            cell(&self.download_min_mbps),
            cell(&self.upload_min_mbps),
            cell(&self.circuit_id),
            cell(&self.circuit_name),
            addresses(|device| &device.ipv4),
            addresses(|device| &device.ipv6),
            node(&self.effective_parent_node_id),
            node(&self.effective_parent_node_name),
            devices.join(DEVICE_SEPARATOR),
            cell(&self.sqm_override),
        ]
    }
}

pub(super) fn is_json(text: &str) -> bool {
    text.trim_start().starts_with('{')
}

/// The key that the column `title` comes from.
pub(super) fn key_of(title: usize) -> Option<&'static str> {
    COLUMNS.iter().find(|&&(own, _)| own == title).map(|&(_, key)| key)
}

/// Each circuit is one line of the result, after the header. With `sqm`, it has that column.
pub(super) fn to_list(text: &str, sqm: bool) -> Result<String, String> {
    let file: File = serde_json::from_str(text).map_err(|error| {
        format!(
            "{:.200}; name the whole of LibreQoS's shaping_inputs.json, or a ShapedDevices.csv",
            printable(&error.to_string())
        )
    })?;
    let version = cell(&file.schema_version);
    if !["", "1", "1.0"].contains(&version.as_str()) {
        return Err(format!(
            "its schema_version is {version:.20?}, and only 1 is known; update Twolane"
        ));
    }
    let width = COLUMNS.len() - usize::from(!sqm);
    let line = |cells: [String; COLUMNS.len()]| {
        let quoted = |cell: &String| {
            format!("\"{}\"", cell.replace('"', "\"\"").replace(char::is_control, " "))
        };
        cells[..width].iter().map(quoted).collect::<Vec<_>>().join(",") + "\n"
    };
    let mut list = line(COLUMNS.map(|(title, _)| TITLES[title].to_owned()));
    list.extend(file.circuits.iter().map(|circuit| line(circuit.cells())));
    Ok(list)
}
