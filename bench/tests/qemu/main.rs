//! The installed package on emulated NICs, behind an IOMMU and started by systemd.
//!
//! `make qemu` makes the guest with `scripts/guest.sh`, and runs these tests one at a time.

#![allow(clippy::unwrap_used, clippy::panic)]

mod cable;
mod forwarding;
mod generators;
mod guest;
mod lag;
mod links;
mod manual;
mod recovery;
mod tc;
mod trunk;
