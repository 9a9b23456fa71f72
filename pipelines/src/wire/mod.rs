//! The packet parser, in layers, so that a packet is read only as deep as the config needs.
//!
//! Every read is bounds-checked. A header that is cut off or malformed ends the parse, and what
//! was found before it still holds.

pub(crate) mod flow;
pub(crate) mod headers;
pub(crate) mod ip;
pub(crate) mod link;
pub(crate) mod marking;
pub(crate) mod meta;
pub(crate) mod offload;

#[inline(always)]
fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

#[inline(always)]
pub(crate) fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    array(bytes, at).map(u16::from_be_bytes)
}

#[inline(always)]
pub(crate) fn be32(bytes: &[u8], at: usize) -> Option<u32> {
    array(bytes, at).map(u32::from_be_bytes)
}
