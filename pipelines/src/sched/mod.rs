//! Picks the leaf that sends next, under each leaf's minimum and maximum rate.
//!
//! The scheduler knows a leaf only as a *node*: an index, two rates and an
//! [`Occupancy`](crate::leaf::Occupancy). It never touches a packet. Whoever owns the leaves tells it
//! of each change to one, asks it which is next, and tells it what that one sent.

mod drr;
mod node;
mod port_scheduler;
mod share;
mod tiers;
mod wheel;

pub(crate) use self::node::{NodeRates, RateTable};
pub(crate) use self::port_scheduler::{PortScheduler, SchedulerUpdate};
pub(crate) use self::tiers::{MAX_MIN_RATE_CREDIT, Turn};
