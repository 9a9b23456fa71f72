//! What every other folder uses: errors, text, tables, files, and what Linux tells of the host.

pub(crate) mod durable;
pub(crate) mod error;
pub(crate) mod log;
pub mod outputs;
pub(crate) mod priority;
pub(crate) mod sync;
pub(crate) mod sysfs;
pub(crate) mod table;
pub(crate) mod text;
pub(crate) mod toml;
