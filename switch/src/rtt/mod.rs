//! What the switch makes of the round trips that its workers measure.
//!
//! The `tally` adds them up for ports, nodes and subscribers. `rise` tells how far they have risen beyond each
//! port and node, and `autorate` moves a rate by that. None of them does I/O or reads a clock, so the simulator runs
//! the same code.

mod autorate;
mod rise;
mod tally;

pub use self::autorate::{Controller, Move, Reading};
pub use self::rise::{Rise, RiseWatch, Rises};
pub(crate) use self::tally::{Tally, TallyInterval};
