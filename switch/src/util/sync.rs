//! Locks, for the threads that are not workers.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A release build aborts on a panic, so a lock is never left poisoned there.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
