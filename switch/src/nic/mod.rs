//! What we know of NICs and their drivers, and the decisions that follow from it.
//!
//! Nothing here touches a device, so each decision can be tested against a driver's limits as data.

mod catalog;
mod family;
pub(crate) mod huge_pages;
pub(crate) mod losses;
pub(crate) mod numa;
pub(crate) mod queues;
pub(crate) mod readiness;
pub(crate) mod steering;

pub(crate) use self::family::{
    AddressRssBy, Binding, Family, LinkControl, PromiscuousMode, has_nominal_speed,
};
