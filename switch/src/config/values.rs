//! The values of a rule's fields, as people write them.

use std::net::IpAddr;

use pipelines::{Ecn, Field, Value};

use crate::util::text::suggest;

/// RFC 2474, 2597, 3246, 5865 and 8622, and the Non-Queue-Building behaviour.
const DSCPS: &[(&str, u64)] = &[
    ("be", 0),
    ("default", 0),
    ("le", 1),
    ("ef", 46),
    ("va", 44),
    ("voice-admit", 44),
    ("nqb", 45),
    ("cs0", 0),
    ("cs1", 8),
    ("cs2", 16),
    ("cs3", 24),
    ("cs4", 32),
    ("cs5", 40),
    ("cs6", 48),
    ("cs7", 56),
    ("af11", 10),
    ("af12", 12),
    ("af13", 14),
    ("af21", 18),
    ("af22", 20),
    ("af23", 22),
    ("af31", 26),
    ("af32", 28),
    ("af33", 30),
    ("af41", 34),
    ("af42", 36),
    ("af43", 38),
];
const PROTOCOLS: &[(&str, u64)] = &[
    ("icmp", 1),
    ("igmp", 2),
    ("ipip", 4),
    ("tcp", 6),
    ("udp", 17),
    ("dccp", 33),
    ("ipv6", 41),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("icmpv6", 58),
    ("ospf", 89),
    ("vrrp", 112),
    ("sctp", 132),
    ("udplite", 136),
];
const ETHERTYPES: &[(&str, u64)] = &[
    ("ipv4", 0x0800),
    ("arp", 0x0806),
    ("ipv6", 0x86dd),
    ("mpls", 0x8847),
    ("pppoe-discovery", 0x8863),
    ("pppoe", 0x8864),
    ("lldp", 0x88cc),
];
const PPP_PROTOCOLS: &[(&str, u64)] = &[
    ("ipv4", 0x0021),
    ("ipv6", 0x0057),
    ("ipcp", 0x8021),
    ("ipv6cp", 0x8057),
    ("lcp", 0xc021),
    ("pap", 0xc023),
    ("chap", 0xc223),
];
const ECNS: &[(&str, u64)] =
    &[(Ecn::NotEct.name(), 0), (Ecn::Ect1.name(), 1), (Ecn::Ect0.name(), 2), (Ecn::Ce.name(), 3)];

fn names(field: Field) -> &'static [(&'static str, u64)] {
    match field {
        Field::Dscp => DSCPS,
        Field::Protocol => PROTOCOLS,
        Field::EtherType => ETHERTYPES,
        Field::Ecn => ECNS,
        Field::PppProtocol => PPP_PROTOCOLS,
        _ => &[],
    }
}

/// Reads a DSCP, as a number or by its name.
///
/// # Errors
/// What is wrong, with the remedy.
pub fn dscp(word: &str) -> Result<u8, String> {
    number(Field::Dscp, word).map(|dscp| dscp as u8)
}

/// The usual name of one of `field`'s numbers, or else the number.
pub(crate) fn name_of(field: Field, number: u64) -> String {
    match names(field).iter().find(|&&(_, known)| known == number) {
        Some((name, _)) => (*name).to_owned(),
        None if matches!(field, Field::EtherType | Field::PppProtocol) => format!("{number:#06x}"),
        None => number.to_string(),
    }
}

fn integer(word: &str) -> Option<u64> {
    match word.trim().to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => word.trim().parse().ok(),
    }
}

/// One number of `field`, in decimal, in hexadecimal or by name.
pub(super) fn number(field: Field, word: &str) -> Result<u64, String> {
    let known = names(field);
    let largest = field.largest().unwrap_or(0);
    let plain = |word: &str| word.to_ascii_lowercase().replace(['-', '_', '(', ')', ' '], "");
    let named =
        || known.iter().find(|(name, _)| plain(name) == plain(word)).map(|&(_, number)| number);
    match integer(word).or_else(named) {
        Some(number) if number <= largest => Ok(number),
        None if !known.is_empty() => Err(format!(
            "{word:?} is neither a number from 0 to {largest} nor a known name; {}",
            suggest(word, known.iter().map(|&(name, _)| name))
        )),
        _ => Err(format!("{word:?} does not fit; use a whole number from 0 to {largest}")),
    }
}

pub(crate) fn port(word: &str, ports: &[&str]) -> Result<usize, String> {
    let index = ports.iter().position(|&name| name == word);
    index.ok_or_else(|| {
        format!("there is no port {word:?}; {}", suggest(word, ports.iter().copied()))
    })
}

/// `aa:bb:cc:dd:ee:ff`, with `-` as on Windows, or `aabb.ccdd.eeff` as on Cisco's.
fn mac(word: &str) -> Result<u64, String> {
    let groups: Vec<&str> = word.split([':', '-', '.']).collect();
    let width = 12 / groups.len();
    let is_hex =
        |group: &&str| group.len() == width && group.bytes().all(|digit| digit.is_ascii_hexdigit());
    let address =
        (matches!(groups.len(), 3 | 6) && groups.iter().all(is_hex)).then(|| groups.concat());
    address.and_then(|digits| u64::from_str_radix(&digits, 16).ok()).ok_or_else(|| {
        format!("{word:?} is not a MAC address; write it like \"02:00:5e:10:00:01\"")
    })
}

pub(crate) fn show_mac(address: &[u8]) -> String {
    address.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":")
}

fn prefix(word: &str) -> Result<Value, String> {
    let (address, len) = address_and_length(word).ok_or_else(|| {
        format!(
            "{word:?} is not an address or a prefix; write it like \"192.0.2.0/24\" or \"2001:db8::/32\""
        )
    })?;
    Ok(Value::Prefix(address, len))
}

/// Reads `192.0.2.0/24`. An address alone has its full length.
pub(super) fn address_and_length(word: &str) -> Option<(IpAddr, u8)> {
    let (address, len) = match word.split_once('/') {
        Some((address, len)) => (address, Some(len.trim().parse().ok()?)),
        None => (word, None),
    };
    let address: IpAddr = address.trim().parse().ok()?;
    let full_len = if address.is_ipv4() { 32 } else { 128 };
    let len = len.unwrap_or(full_len);
    (len <= full_len).then_some((address, len))
}

/// `address` with all but its first `len` bits cleared.
pub(super) fn without_host_bits(address: IpAddr, len: u8) -> IpAddr {
    match address {
        IpAddr::V4(v4) => {
            let host_mask = u32::MAX.checked_shr(len.into()).unwrap_or(0);
            IpAddr::V4((v4.to_bits() & !host_mask).into())
        }
        IpAddr::V6(v6) => {
            let host_mask = u128::MAX.checked_shr(len.into()).unwrap_or(0);
            IpAddr::V6((v6.to_bits() & !host_mask).into())
        }
    }
}

/// The prefix without its host bits, if it has any set.
pub(super) fn network(value: Value) -> Option<Value> {
    let Value::Prefix(address, len) = value else { return None };
    let network = without_host_bits(address, len);
    (network != address).then_some(Value::Prefix(network, len))
}

pub(super) fn parse(field: Field, word: &str, ports: &[&str]) -> Result<Value, String> {
    match field {
        Field::InPort => return port(word, ports).map(|port| Value::exactly(port as u64)),
        Field::SrcMac | Field::DstMac => return mac(word).map(Value::exactly),
        Field::SrcIp | Field::DstIp => return prefix(word),
        Field::Vlan if ["none", "untagged"].contains(&word.to_ascii_lowercase().as_str()) => {
            return Ok(Value::Absent);
        }
        _ => {}
    }
    let range = word.split_once(['-', '–', ':']).or(word.split_once(".."));
    let Some((low, high)) = range.filter(|(low, _)| integer(low).is_some()) else {
        return number(field, word).map(Value::exactly);
    };
    match (number(field, low)?, number(field, high)?) {
        (low, high) if low > high => {
            Err(format!("the range runs backwards; write \"{high}-{low}\""))
        }
        (low, high) => Ok(Value::Range(low, high)),
    }
}

/// A word that [`parse`] reads back.
pub(crate) fn show(field: Field, value: Value, ports: &[&str]) -> String {
    match (field, value) {
        (Field::InPort, Value::Range(port, _)) => {
            ports.get(port as usize).copied().unwrap_or_default().to_owned()
        }
        (Field::SrcMac | Field::DstMac, Value::Range(address, _)) => {
            show_mac(&address.to_be_bytes()[2..])
        }
        (_, Value::Range(low, high)) if low == high => name_of(field, low),
        (_, Value::Range(low, high)) => format!("{low}-{high}"),
        (_, Value::Prefix(address, len)) => format!("{address}/{len}"),
        _ => "none".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_read_as_people_write_them_and_print_so_as_to_read_back() {
        let cases = [
            (Field::Dscp, "EF|46|0x2e", Value::exactly(46)),
            (Field::Dscp, "voice-admit|VA", Value::exactly(44)),
            (Field::Ecn, "ECT(1)|ect1|ect_1|1", Value::exactly(1)),
            (Field::Ecn, "Not-ECT|not_ect", Value::exactly(0)),
            (
                Field::DstPort,
                "5000-5010|5000 – 5010|5000:5010|5000..5010",
                Value::Range(5000, 5010),
            ),
            (Field::EtherType, "0x88B5|34997", Value::exactly(0x88b5)),
            (
                Field::SrcMac,
                "02:00:5e:10:00:0a|02-00-5E-10-00-0A|0200.5e10.000a",
                Value::exactly(0x0200_5e10_000a),
            ),
            (Field::SrcIp, "192.0.2.1|192.0.2.1 / 32", Value::Prefix([192, 0, 2, 1].into(), 32)),
            (Field::Vlan, "none|Untagged", Value::Absent),
            (Field::InPort, "b", Value::exactly(1)),
        ];
        for (field, words, value) in cases {
            for word in words.split('|').chain([show(field, value, &["a", "b"]).as_str()]) {
                assert_eq!(parse(field, word, &["a", "b"]), Ok(value), "{word}");
            }
        }
    }

    #[test]
    fn af_and_cs_names_follow_their_formulas() {
        for class in 1..=4 {
            assert_eq!(number(Field::Dscp, &format!("cs{}", class + 3)), Ok(8 * (class + 3)));
            for drop in 1..=3 {
                assert_eq!(
                    number(Field::Dscp, &format!("af{class}{drop}")),
                    Ok(8 * class + 2 * drop)
                );
            }
        }
    }
}
