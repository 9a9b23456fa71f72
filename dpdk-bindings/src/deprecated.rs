//! The names that earlier releases gave to public items. Programs that use them still compile.

use crate::{OffloadFn, PromiscuousGuard, RxQueue, TxResult};

/// The earlier name of [`OffloadFn`].
#[deprecated(note = "renamed to `OffloadFn`")]
pub type Finisher = OffloadFn;

/// The earlier name of [`PromiscuousGuard`].
#[deprecated(note = "renamed to `PromiscuousGuard`")]
pub type Promiscuity = PromiscuousGuard;

/// The earlier name of [`TxResult`].
#[deprecated(note = "renamed to `TxResult`")]
pub type Sent = TxResult;

impl RxQueue {
    /// The earlier name of [`set_offload_fn`](Self::set_offload_fn).
    #[deprecated(note = "renamed to `set_offload_fn`")]
    pub fn set_finisher(&mut self, finisher: OffloadFn) {
        self.set_offload_fn(finisher);
    }
}
