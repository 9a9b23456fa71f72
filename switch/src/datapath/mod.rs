//! TODO

pub(crate) mod claim;
pub(crate) mod devices;
pub(crate) mod host;
pub(crate) mod idle;
pub(crate) mod interfaces;
pub(crate) mod mailbox;
pub(crate) mod pools;
pub(crate) mod ports;
pub(crate) mod probe;
pub(crate) mod rehearsal;
pub(crate) mod setup;
pub(crate) mod tx_buffer;
pub(crate) mod worker;
