//! The primitives that workers share. The unit tests get loom's, which try every interleaving.

#[cfg(not(test))]
pub(crate) use std::sync::{
    Mutex,
    atomic::{AtomicI64, AtomicU64},
};

#[cfg(test)]
pub(crate) use loom::sync::{
    Mutex,
    atomic::{AtomicI64, AtomicU64},
};

use std::sync::atomic::Ordering::Relaxed;

/// Keeps a value on cache lines of its own. Processors fetch lines in pairs.
#[derive(Debug)]
#[repr(align(128))]
pub(crate) struct OwnLines<T>(pub(crate) T);

/// A store takes the cache line from every reader, even if it changes nothing.
#[inline(always)]
pub(crate) fn store_if_changed(atomic: &AtomicU64, value: u64) {
    if atomic.load(Relaxed) != value {
        atomic.store(value, Relaxed);
    }
}
