//! The bytes of one row of the store, which has the figures of up to 64 subjects for one period.
//!
//! A row is a CRC-32, and then for each subject its place in the group and each direction's numbers. A number keeps
//! its first nine bits, and so is exact up to 511 and within 0.2% beyond. It then takes one byte or two.

use std::collections::BTreeMap;

use super::figures::Figures;

/// A row for each subject would take more room for its key than for its figures.
pub(super) const GROUP: u32 = 64;

/// By direction. A limit is a number here.
pub(super) type Stored = [Figures<u64>; 2];

/// By place in the group.
pub(super) type Group = BTreeMap<u8, Stored>;

const MANTISSA_BITS: u32 = 8;
const EXACT: u64 = 2 << MANTISSA_BITS;

fn rounded_code(value: u64) -> u64 {
    if value < EXACT {
        return value;
    }
    let shift = value.ilog2() - MANTISSA_BITS;
    let mantissa = ((value >> (shift - 1)) + 1) >> 1;
    (u64::from(shift) << MANTISSA_BITS) + mantissa
}

fn value_of(code: u64) -> u64 {
    if code < EXACT {
        return code;
    }
    let mantissa = code % (EXACT / 2) + EXACT / 2;
    let shift = u32::try_from((code >> MANTISSA_BITS) - 1).unwrap_or(u32::MAX);
    mantissa.saturating_mul(2_u64.saturating_pow(shift))
}

/// Seven bits to a byte, from the lowest on. The top bit says that more follow.
fn put(mut number: u64, bytes: &mut Vec<u8>) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

fn take(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Some(number);
        }
    }
    None
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}

pub(super) fn encode(group: &Group) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (&place, directions) in group {
        bytes.push(place);
        for figures in directions {
            let Figures {
                bits, peak, forwarded: [l, c], total_delay_us: [delay_l, delay_c], ..
            } = *figures;
            let Figures {
                marked, dropped, rtt_samples, total_rtt_us, retransmits, limited_ms, ..
            } = *figures;
            let of_queues = [bits, peak, l, c, delay_l, delay_c, marked, dropped];
            for value in
                of_queues.into_iter().chain([rtt_samples, total_rtt_us, retransmits, limited_ms])
            {
                put(rounded_code(value), &mut bytes);
            }
            if limited_ms > 0 {
                put(figures.limit.map_or(0, |(limit, _)| limit), &mut bytes);
            }
        }
    }
    [&checksum(&bytes), &bytes[..]].concat()
}

/// `None` if the `row` is damaged.
pub(super) fn decode(row: &[u8]) -> Option<Group> {
    let (sum, mut bytes) = row.split_first_chunk()?;
    if *sum != checksum(bytes) {
        return None;
    }
    let mut group = Group::new();
    while let Some(&place) = bytes.split_off_first() {
        group.insert(place, [take_figures(&mut bytes)?, take_figures(&mut bytes)?]);
    }
    Some(group)
}

fn take_figures(bytes: &mut &[u8]) -> Option<Figures<u64>> {
    let mut next = || take(bytes).map(value_of);
    let mut figures = Figures {
        bits: next()?,
        peak: next()?,
        forwarded: [next()?, next()?],
        total_delay_us: [next()?, next()?],
        marked: next()?,
        dropped: next()?,
        rtt_samples: next()?,
        total_rtt_us: next()?,
        retransmits: next()?,
        limited_ms: next()?,
        limit: None,
    };
    if figures.limited_ms > 0 {
        figures.limit = Some((take(bytes)?, figures.limited_ms));
    }
    Some(figures)
}

/// Adds the figures of `other` to those of `group`.
pub(super) fn merge(group: &mut Group, other: &Group) {
    for (&place, directions) in other {
        for (sum, figures) in group.entry(place).or_default().iter_mut().zip(directions) {
            sum.add(figures);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_exact_up_to_511_and_within_a_fifth_of_a_percent_in_two_bytes_beyond() {
        let around =
            |bits: u32| [-1, 0, 1, 77].map(|step| (1_u64 << bits).wrapping_add_signed(step));
        for value in (0..2000).chain((11..64).flat_map(around)).chain([u64::MAX]) {
            let code = rounded_code(value);
            assert!(code < 1 << 14 && value_of(code).abs_diff(value) <= value / 512, "{value}");
        }
    }
}
