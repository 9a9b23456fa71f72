//! The `twolane` command, run as a user would, without privileges or real devices.

#![allow(clippy::unwrap_used, clippy::panic)]

mod bad_rows;
mod capture_formats;
mod captures;
mod check;
mod classes;
mod control;
mod control_lane;
mod docs;
mod frames;
mod layers;
mod libreqos;
mod links;
mod live_capture;
mod live_rules;
mod meters;
mod metrics;
mod nics;
mod offloaded;
mod replay;
mod round_trip;
mod run;
mod running;
mod steering;
mod subscriber_monitoring;
mod subscribers;
mod support;
mod tables;
mod tc;
mod tc_scripts;
mod tree;
mod tunnels;
mod uptake;
mod virtual_workers;
mod workers;
