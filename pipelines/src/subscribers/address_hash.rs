//! The hash that deals subscribers out to workers. A NIC can work it out too, and so put each packet
//! in the receive queue of the worker that has its subscriber.

use std::net::IpAddr;

/// The low bits of RSS's Toeplitz hash, taken of a single address with a key made for the purpose.
///
/// Every IPv4 /26 has one address in each bucket. Only the first 56 bits of an IPv6
/// address count, so the hosts of a delegated prefix share a bucket.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct AddressHash;

const BUCKET_BITS: usize = 6;
/// The leading bits of an address that count.
const ADDRESS_BITS: usize = 56;
/// Bit `n` of the input adds bits `n` to `n + 31` of the key to the hash.
const HASH_BITS: usize = 32;

impl AddressHash {
    /// The number of buckets. Of several [`tx_workers`](crate::PlaneConfig::tx_workers), bucket `b`
    /// belongs to the one at `b % workers`.
    pub const BUCKETS: usize = 1 << BUCKET_BITS;

    /// The RSS key. A NIC that takes a longer one is given zeros after it.
    pub const KEY: [u8; 40] = key();

    /// The bucket of `address`.
    pub fn bucket(address: IpAddr) -> usize {
        let bits = match address {
            IpAddr::V4(v4) => u128::from(v4.to_bits()) << 96,
            IpAddr::V6(v6) => v6.to_bits(),
        };
        let mut key = [0; 16];
        key.copy_from_slice(&Self::KEY[..16]);
        let key = u128::from_be_bytes(key);

        let mut hash = 0;
        for place in 0..ADDRESS_BITS {
            if bits << place >> 127 == 1 {
                hash ^= (key << place >> (128 - HASH_BITS)) as usize;
            }
        }
        hash % Self::BUCKETS
    }
}

/// The bits of the key that reach a bucket follow the recurrence of x⁶ + x + 1. That makes the parts
/// which any six neighbouring bits of an address add to the hash linearly independent.
const fn key() -> [u8; 40] {
    let mut key = [0; 40];
    let mut register: u8 = 0b10_1101;
    let mut place = HASH_BITS - BUCKET_BITS;
    // The next bit of the key would bring in the first bit of an address that must not count.
    while place < HASH_BITS - BUCKET_BITS + ADDRESS_BITS {
        key[place / 8] |= (register & 1) << (7 - place % 8);
        let feedback = (register ^ register >> 1) & 1;
        register = register >> 1 | feedback << (BUCKET_BITS - 1);
        place += 1;
    }
    key
}
