//! TODO

pub mod about;
pub(crate) mod client;
pub(crate) mod doctor;
pub(crate) mod replay;
pub(crate) mod run;
pub(crate) mod trace;
pub(crate) mod virtual_switch;
