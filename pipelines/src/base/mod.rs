//! What every other folder uses.

pub(crate) mod hash;
pub(crate) mod packet;
pub(crate) mod units;
