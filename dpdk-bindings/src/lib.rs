//! A safe API over the parts of DPDK, and of Linux's packet sockets, that Twolane calls.
//!
//! This is the only crate with `unsafe` code. Three rules make its API safe:
//!
//! - The [`Eal`] and every [`Mempool`] last until the process ends, so no buffer outlives its pool.
//! - An [`Mbuf`] is the one owner of one contiguous frame, and frees it when dropped.
//! - A queue is used through `&mut` and keeps its [`Port`] open.

#![allow(unsafe_code)]

mod deprecated;
mod descriptors;
mod device_info;
mod eal;
mod error;
mod ethdev;
mod interface;
mod mbuf;
mod mempool;
mod netlink;
mod packet_ring;
mod packet_socket;
mod port;
mod queue;
mod resident;
#[cfg(feature = "sched")]
mod sched;
mod socket;
mod xdp;

#[allow(non_camel_case_types, dead_code, clippy::all, clippy::undocumented_unsafe_blocks)]
mod ffi {
    include!(concat!(env!("OUT_DIR"), "/ffi.rs"));
}

#[allow(deprecated)]
pub use deprecated::{Finisher, Promiscuity, Sent};
pub use descriptors::close_descriptors_on_exec;
pub use device_info::{DeviceInfo, Health, Pause, QueueInfo};
pub use eal::{
    Eal, Lcore, driver_directory, numa_is_forbidden, reads_compressed_firmware, tsc, version,
};
pub use error::Error;
pub use ethdev::Device;
pub use interface::{Interface, PromiscuousGuard};
pub use mbuf::{Mbuf, prefetch_line, prefetch_lines};
pub use mempool::Mempool;
pub use netlink::LinkStatus;
pub use packet_ring::OffloadFn;
pub use port::{AddressRss, DeviceStats, Port, PortOptions};
pub use queue::{QueueCount, RxQueue, TxQueue, TxResult};
pub use resident::lock_code_in_memory;
#[cfg(feature = "sched")]
pub use sched::Sched;
pub use xdp::{xdp_is_permitted, xdp_program};
