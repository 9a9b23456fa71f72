//! The titles of a list's columns, in all their spellings. A column is known by its index in `TITLES`.

use csv::StringRecord;

pub(super) const TITLES: [&str; 16] = [
    "Circuit ID",
    "Circuit Name",
    "IPv4",
    "IPv6",
    "Download Min Mbps",
    "Upload Min Mbps",
    "Download Max Mbps",
    "Upload Max Mbps",
    "Anchor Node ID",
    "Parent Node ID",
    "Parent Node",
    "sqm",
    "Suspended",
    "Device Name",
    "MAC",
    "Device ID",
];
/// LibreQoS's first lists, `Shaper.csv`, have other titles. Each is read unless the list has the newer one.
const V1_TITLES: &[(&str, usize)] = &[
    ("ID", ID),
    ("Device ID", ID),
    ("Hostname", NAME),
    ("AP", NODES[2]),
    ("Download", MAX[0]),
    ("Upload", MAX[1]),
];
/// LibreQoS's only other column.
const COMMENT: &str = "Comment";
pub(super) const ID: usize = 0;
pub(super) const NAME: usize = 1;
pub(super) const ADDRESSES: [usize; 2] = [2, 3];
/// By direction.
pub(super) const MIN: [usize; 2] = [4, 5];
pub(super) const MAX: [usize; 2] = [6, 7];
/// These are read only if the config asks for them, and have no say in how a row is fitted to the header.
pub(super) const NODES: [usize; 3] = [8, 9, 10];
pub(super) const SQM: usize = 11;
pub(super) const SUSPENDED: usize = 12;
/// These only serve to find a subscriber by, so nothing in them is a fault.
pub(super) const DEVICES: [usize; 3] = [13, 14, 15];
pub(super) const ALWAYS_READ: usize = NODES[0];

fn is_spelling_of(title: &str, cell: &str) -> bool {
    fn letters(text: &str) -> impl Iterator<Item = char> {
        text.chars()
            .filter(|letter| letter.is_alphanumeric())
            .map(|letter| letter.to_ascii_lowercase())
    }
    // LibreQoS goes by position, so files in use also have `Download Min`.
    [title, title.trim_end_matches("Mbps")]
        .iter()
        .any(|spelling| letters(spelling).eq(letters(cell)))
}

pub(super) fn title_of(cell: &str) -> Option<usize> {
    TITLES[..DEVICES[0]].iter().position(|title| is_spelling_of(title, cell))
}

pub(super) fn device_title_of(cell: &str) -> Option<usize> {
    DEVICES.into_iter().find(|&title| is_spelling_of(TITLES[title], cell))
}

/// Whether LibreQoS has such a column.
pub(super) fn is_standard(cell: &str) -> bool {
    !is_spelling_of(TITLES[SUSPENDED], cell)
        && TITLES.iter().chain(&[COMMENT]).any(|title| is_spelling_of(title, cell))
}

pub(super) fn is_v1(header: &StringRecord) -> bool {
    let has = |title: &str| header.iter().any(|cell| is_spelling_of(title, cell));
    !has(TITLES[ID]) && (has("ID") || has("Hostname"))
}

pub(super) fn v1_title_of(cell: &str, header: &StringRecord) -> Option<usize> {
    let is_free =
        |&&(_, title): &&(&str, usize)| header.iter().all(|cell| title_of(cell) != Some(title));
    let mut spelt = V1_TITLES.iter().filter(|(spelling, _)| is_spelling_of(spelling, cell));
    spelt.find(is_free).map(|&(_, title)| title)
}

/// Beside `Circuit ID`, LibreQoS takes `id` for `Anchor Node ID`.
pub(super) fn anchor_title_of(cell: &str, header: &StringRecord) -> Option<usize> {
    let has_own_title = header.iter().any(|cell| title_of(cell) == Some(NODES[0]));
    (is_spelling_of("id", cell) && !has_own_title).then_some(NODES[0])
}

pub(super) fn is_header(cells: &StringRecord) -> bool {
    let titles = cells.iter().filter_map(title_of).filter(|&title| title < ALWAYS_READ).count();
    let has_hostname = cells.iter().any(|cell| is_spelling_of("Hostname", cell));
    titles + usize::from(has_hostname) >= 2
}
