//! The `twolane` command, run as a user would, without privileges or real devices.

#![allow(clippy::unwrap_used, clippy::panic)]

mod captures;
mod check;
mod docs;
mod replay;
mod run;
mod support;
mod tables;
mod tc;
