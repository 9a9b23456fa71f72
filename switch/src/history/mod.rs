//! The past of each port, node and subscriber.
//!
//! The `recorder`'s thread adds each sample interval to a `period`. When that ends, it goes into the `store`, which
//! `retention` keeps within its time and its size, and to the thread of the `export`, which sends it as `lines`. A
//! `query` has a connection of its own. No worker and no change of config ever waits for any of them.

mod encoding;
mod export;
mod figures;
mod lines;
mod period;
mod query;
mod recorder;
mod retention;
mod store;

pub use self::figures::Figures;
pub use self::period::Period;
pub use self::query::read;
pub(crate) use self::recorder::{Recorder, Sampled};
pub use self::store::Store;

#[cfg(test)]
mod tests;
