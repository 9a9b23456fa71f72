//! Turns typed values into text for people and for other programs. Nothing here changes any state.

pub(crate) mod config;
pub(crate) mod dashboard;
mod delay_chart;
pub(crate) mod event;
mod figures;
pub(crate) mod hdr_log;
pub(crate) mod history;
mod measured;
pub(crate) mod nic;
pub mod page;
pub mod plot;
pub(crate) mod prometheus;
pub mod record;
pub(crate) mod show;
pub(crate) mod stats;
pub(crate) mod subscribers;
pub(crate) mod trace;
pub(crate) mod tree;
pub(crate) mod unlisted;
mod uptake;
