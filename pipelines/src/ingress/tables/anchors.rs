//! What a live rule is filed under, so that adding one touches no other.
//!
//! A rule is filed under the values of one of its fields, each cut to a prefix: its *anchors*. A packet is
//! looked up once for each field and length of prefix that is in use, which is a *shape*. Only the rules
//! that this finds are tested in full.

use std::net::IpAddr;

use super::{Field, Key, Value};

/// Prefixes are cut to a multiple of so many bits, which bounds the number of shapes.
const STEP: u32 = 4;
/// 2⁶⁴ divided by the golden ratio.
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Shape {
    field: Field,
    is_ipv6: bool,
    /// The low bits of the field that are left out.
    free_bits: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Anchor {
    pub(super) shape: Shape,
    pub(super) hash: u64,
}

impl Shape {
    /// The bits of a packet that it looks at.
    pub(super) fn fixed_bits(self) -> u32 {
        let address_bits = if self.is_ipv6 { 128 } else { 32 };
        let all = self.field.largest().map_or(address_bits, u64::count_ones);
        all.saturating_sub(self.free_bits)
    }

    /// Aimed collisions would only have a rule tested in vain, so this needs no secret.
    #[inline(always)]
    fn hash(self, number: u64) -> u64 {
        let salt = (self.field as u64) << 56 | u64::from(self.free_bits) << 48;
        (number >> self.free_bits ^ salt).wrapping_mul(SPREAD)
    }

    #[inline(always)]
    fn hash_v6(self, address: u128) -> u64 {
        let prefix = address.checked_shr(self.free_bits).unwrap_or(0);
        let high = ((prefix >> 64) as u64 ^ u64::from(self.free_bits)).wrapping_mul(SPREAD);
        (prefix as u64 ^ high.rotate_left(32)).wrapping_mul(SPREAD)
    }

    /// Tells `visit` the position of each of the `keys`, and the hash of its anchor. For a packet that
    /// lacks the field, that is any number.
    #[inline(always)]
    pub(super) fn hash_all(self, keys: &[Key], mut visit: impl FnMut(usize, u64)) {
        if self.is_ipv6 {
            for (position, key) in keys.iter().enumerate() {
                if let Some(address) = key.v6_address(self.field) {
                    visit(position, self.hash_v6(address));
                }
            }
            return;
        }
        let read = Key::number_reader(self.field);
        for (position, key) in keys.iter().enumerate() {
            visit(position, self.hash(read(key)));
        }
    }
}

impl Anchor {
    /// That of a rule which has no field to go by. Every packet has it.
    pub(super) fn of_all() -> Self {
        let shape = Shape { field: Field::InPort, is_ipv6: false, free_bits: u8::BITS };
        Self { shape, hash: shape.hash(0) }
    }

    /// The smallest that covers `value`. A field that is absent has none.
    fn of_value(field: Field, value: Value) -> Option<Self> {
        let shape = |is_ipv6, free_bits: u32| Shape {
            field,
            is_ipv6,
            free_bits: free_bits.next_multiple_of(STEP),
        };
        let of_number = |number: u64, free_bits| {
            let shape = shape(false, free_bits);
            Self { shape, hash: shape.hash(number) }
        };
        match value {
            Value::Absent => None,
            Value::Range(low, high) => {
                Some(of_number(low, u64::BITS - (low ^ high).leading_zeros()))
            }
            Value::Prefix(IpAddr::V4(address), len) => {
                Some(of_number(address.to_bits().into(), 32 - u32::from(len)))
            }
            Value::Prefix(IpAddr::V6(address), len) => {
                let shape = shape(true, 128 - u32::from(len));
                Some(Self { shape, hash: shape.hash_v6(address.to_bits()) })
            }
        }
    }

    /// Those that cover `values`, each once. The values must fit their `field`.
    pub(super) fn of_values(field: Field, values: &[Value]) -> Option<Vec<Self>> {
        let each = values.iter().map(|&value| Self::of_value(field, value));
        let mut anchors = each.collect::<Option<Vec<Self>>>()?;
        anchors.sort_unstable();
        anchors.dedup();
        Some(anchors)
    }
}
