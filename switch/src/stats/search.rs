//! Finds subscribers by name, ID, address, device or MAC address, and nodes by name.

use std::fmt::Write;
use std::sync::{Arc, Weak};

use pipelines::{Network, SubscriberTable};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::subscribers::listing;
use crate::api;
use crate::config::Config;
use crate::util::error::Error;

const MAX_SUBSCRIBERS: usize = 50;
const MAX_NODES: usize = 10;
/// Further words are ignored, since each takes a pass over the list.
const MAX_WORDS: usize = 8;
const MAC_DIGITS: usize = 12;

pub(crate) struct Matches {
    /// All the subscribers that match, which may be more than are listed.
    pub(crate) count: usize,
    /// The best match is first.
    pub(crate) slots: Vec<usize>,
    /// By their places in the network.
    pub(crate) nodes: Vec<usize>,
}

/// The text of every subscriber. It is made by the first search after a change of the list.
#[derive(Default)]
pub(crate) struct SearchIndex {
    table: Weak<SubscriberTable>,
    entries: Vec<Entry>,
}

struct Entry {
    slot: usize,
    /// Its ID, its name, its addresses and its devices, [folded](fold) and each on a line.
    text: Box<str>,
}

/// The best is first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Match {
    /// The query is its ID, its name, or an address within its prefixes.
    Whole,
    Start,
    Words,
}

/// One word of a query.
struct Word<'a> {
    text: &'a str,
    as_mac: Option<String>,
}

impl Word<'_> {
    fn is_in(&self, text: &str) -> bool {
        text.contains(self.text) || self.as_mac.as_ref().is_some_and(|mac| text.contains(mac))
    }
}

/// `twolane find`
pub(crate) fn find(config: &Config, query: &str) -> Result<api::Found, Error> {
    let Matches { count, slots, nodes } = SearchIndex::default().search(config, query)?;
    let table = config.require_subscribers()?;
    let all_nodes = config.network().map(Network::nodes).unwrap_or_default();
    let subscribers = slots.into_iter().filter_map(|slot| table.get(slot));
    Ok(api::Found {
        count,
        subscribers: subscribers.map(|subscriber| listing(config, subscriber)).collect(),
        nodes: nodes.into_iter().map(|node| all_nodes[node].name.clone()).collect(),
    })
}

impl SearchIndex {
    /// Something matches if it has every word of `query`.
    pub(crate) fn search(&mut self, config: &Config, query: &str) -> Result<Matches, Error> {
        let table = config.require_subscribers()?;
        if let Some(roster) = config.roster() {
            self.follow(roster);
        }
        let query = fold(query.trim());
        let words = query.split_whitespace().take(MAX_WORDS);
        let words: Vec<Word<'_>> = words.map(|text| Word { text, as_mac: as_mac(text) }).collect();
        let has_words = |text: &str| words.iter().all(|word| word.is_in(text));
        let owner = query.parse().ok().and_then(|address| table.slot_of(address));

        let mut matches = Vec::new();
        for Entry { slot, text } in &self.entries {
            if owner == Some(*slot) {
                matches.push((Match::Whole, *slot));
            } else if has_words(text) {
                matches.push((closeness(text, &query), *slot));
            }
        }
        matches.sort_unstable();

        let nodes = config.network().map(Network::nodes).unwrap_or_default();
        let is_named = |&node: &usize| !words.is_empty() && has_words(&fold(&nodes[node].name));
        Ok(Matches {
            count: matches.len(),
            slots: matches.iter().take(MAX_SUBSCRIBERS).map(|&(_, slot)| slot).collect(),
            nodes: (0..nodes.len()).filter(is_named).take(MAX_NODES).collect(),
        })
    }

    fn follow(&mut self, table: &Arc<SubscriberTable>) {
        if self.table.as_ptr() == Arc::as_ptr(table) {
            return;
        }
        self.table = Arc::downgrade(table);
        self.entries.clear();
        for (slot, subscriber) in table.iter() {
            let mut text = fold(&format!("{}\n{}", subscriber.id, subscriber.name));
            // Writing to a string cannot fail.
            for (address, len) in &subscriber.prefixes {
                let _ = write!(text, "\n{address}/{len}");
            }
            for device in subscriber.devices.iter().map(|device| fold(device)) {
                let _ = write!(text, "\n{device}");
                if let Some(mac) = as_mac(&device).filter(|mac| *mac != device) {
                    let _ = write!(text, "\n{mac}");
                }
            }
            self.entries.push(Entry { slot, text: text.into() });
        }
    }
}

/// In lower case, without accents, and with one form of each letter that has several.
fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let mut folded = String::with_capacity(text.len());
    let letters = text.nfkd().filter(|&letter| !is_combining_mark(letter));
    for letter in letters.flat_map(char::to_lowercase) {
        // Unicode takes none of these apart.
        match letter {
            'ß' => folded += "ss",
            'æ' => folded += "ae",
            'œ' => folded += "oe",
            'þ' => folded += "th",
            'ς' => folded.push('σ'),
            'ı' => folded.push('i'),
            'ø' => folded.push('o'),
            'ł' => folded.push('l'),
            'đ' | 'ð' => folded.push('d'),
            'ħ' => folded.push('h'),
            '’' | 'ʼ' => folded.push('\''),
            other => folded.push(other),
        }
    }
    folded
}

/// Like `aa:bb:cc`, if `word` is at least half of a MAC address in any of the usual spellings.
fn as_mac(word: &str) -> Option<String> {
    let group_len = if word.contains('.') { 4 } else { 2 };
    let groups = || word.split([':', '-', '.']);
    let digits: String = groups().collect();
    let is_mac = groups().all(|group| !group.is_empty() && group.len().is_multiple_of(group_len))
        && (MAC_DIGITS / 2..=MAC_DIGITS).contains(&digits.len())
        && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    is_mac.then(|| {
        (0..digits.len()).step_by(2).map(|at| &digits[at..at + 2]).collect::<Vec<_>>().join(":")
    })
}

fn closeness(text: &str, query: &str) -> Match {
    if query.is_empty() {
        Match::Words
    } else if text.split('\n').any(|field| field == query) {
        Match::Whole
    } else if text.split('\n').any(|field| field.starts_with(query)) {
        Match::Start
    } else {
        Match::Words
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_of_a_name_is_found_in_any_letter_case_and_whatever_the_accents() {
        for (name, query) in [
            ("ΚΏΣΤΑΣ", "κως"),
            ("Straße", "STRASSE"),
            ("İlık", "ILIK"),
            ("ÉCOLE", "eco"),
            ("Ecole", "e\u{301}cole"),
            ("Søren Łukasz Nguyễn", "soren lukasz nguyen"),
            ("O’Brien", "o'b"),
        ] {
            assert!(fold(name).contains(&fold(query)), "{name}");
        }
    }

    #[test]
    fn a_mac_address_has_one_spelling_and_an_ip_address_is_none() {
        for word in [
            "00:1a:2b:3c:4d:5e",
            "00-1a-2b-3c-4d-5e",
            "001a.2b3c.4d5e",
            "001a2b-3c4d5e",
            "001a2b3c4d5e",
        ] {
            assert_eq!(as_mac(word).unwrap(), "00:1a:2b:3c:4d:5e");
        }
        assert_eq!(
            ["10.20.30.40", "fe80::12", "1001", "éééééé"].map(as_mac),
            [None, None, None, None]
        );
    }
}
