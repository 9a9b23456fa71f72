//! The real switch between hosts in network namespaces. Delays are judged by their medians.

#![allow(clippy::unwrap_used, clippy::panic)]

mod bridge;
mod capture;
mod conform;
mod containers;
mod control_lane;
mod emulation;
mod frames;
mod lag;
mod links;
mod load;
mod manual;
mod operations;
mod prague;
mod priority;
mod restart;
mod round_trips;
mod subscribers;
mod support;
mod traffic;
mod trunk;
