//! The one kind of filter that is read: one that sends all of IPv4 to a class.

use super::statements::Handle;

/// Each word of such a filter is one of these, or their value.
const WITHOUT_VALUE: &[&str] =
    &["u32", "matchall", "basic", "root", "key", "not_in_hw", "terminal"];
const WITH_VALUE: &[&str] =
    &["dev", "parent", "prio", "pref", "priority", "handle", "fh", "order", "bkt", "at"];
const MATCHES_OF_ALL: &[&[&str]] = &[
    &["match", "ip", "src", "0.0.0.0/0"],
    &["match", "ip", "dst", "0.0.0.0/0"],
    &["match", "ip", "protocol", "0", "0x00"],
    &["match", "u32", "0", "0"],
    &["match", "u8", "0", "0"],
    &["match", "00000000/00000000"],
    &["protocol", "ip"],
    &["protocol", "all"],
    &["ht", "800"],
    &["chain", "0"],
];

/// The class that a filter with these `words` sends every packet to, if it does.
pub(super) fn class_of_all(words: &[String]) -> Option<Handle> {
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    let mut rest = &words[..];
    let mut class = None;
    while let Some(first) = rest.first() {
        let len = if ["flowid", "classid", "*flowid"].contains(first) {
            class = Some(Handle::parse(rest.get(1)?));
            2
        } else if WITHOUT_VALUE.contains(first) {
            1
        } else if WITH_VALUE.contains(first) {
            2
        } else {
            MATCHES_OF_ALL.iter().find(|words| rest.starts_with(words))?.len()
        };
        rest = rest.get(len..)?;
    }
    // What `tc` prints has the matches on later lines, which may have been left out.
    if words.contains(&"u32") && !words.contains(&"match") {
        return None;
    }
    class
}
