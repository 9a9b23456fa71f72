//! The real switch between hosts in network namespaces. Delays are judged by their medians.

#![allow(clippy::unwrap_used, clippy::panic)]

mod frames;
mod support;
mod traffic;
