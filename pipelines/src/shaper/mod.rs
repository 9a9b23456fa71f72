//! Rates: a port's shaper, the clocks that hold a leaf to a rate, and a link that workers share.

mod port_shaper;
mod shared_link;
mod virtual_clock;

pub(crate) use self::port_shaper::{Sent, Shaper, TxBudget};
pub(crate) use self::shared_link::{Rank, SchedState, SharedLink, SharedLinkHandle};
pub(crate) use self::virtual_clock::{ShapingRate, VirtualClock};
