//! TODO

pub(crate) mod nic;
