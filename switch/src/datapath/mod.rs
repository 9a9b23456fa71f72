//! The devices and the workers: how ports are opened, and the loop that moves packets between them.
//!
//! `setup` decides how each port will be opened, `probe` starts DPDK and sizes the `pools`, and
//! `ports` starts the devices. A `worker` then owns their queues, and is reached only by its `mailbox`.
//!
//! No imports among these files form a circle. `switch/tests/cli/layers.rs` checks that.

pub(crate) mod absent;
pub(crate) mod claim;
pub(crate) mod devices;
pub(crate) mod frame;
pub(crate) mod host;
pub(crate) mod idle;
pub(crate) mod interfaces;
pub(crate) mod mailbox;
pub(crate) mod pools;
pub(crate) mod ports;
mod probe;
pub(crate) mod pulse;
pub(crate) mod rehearsal;
pub(crate) mod setup;
pub(crate) mod worker;
