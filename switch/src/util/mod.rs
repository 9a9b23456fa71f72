//! TODO

pub(crate) mod error;
pub mod outputs;
pub(crate) mod sysfs;
pub(crate) mod text;
