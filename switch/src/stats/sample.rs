//! What one worker has counted since it was last asked.

use pipelines::{Nanos, PortStats};

use super::pipeline::PipelineCounts;

/// How a worker has spent its time.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Load {
    /// In rounds that moved packets.
    pub(crate) busy: Nanos,
    /// The longest round, which is the longest that a port went unpolled while the worker was awake.
    pub(crate) longest_stall: Nanos,
}

impl Load {
    pub(super) fn add(&mut self, later: Self) {
        self.busy += later.busy;
        self.longest_stall = self.longest_stall.max(later.longest_stall);
    }
}

/// It goes to the worker blank, with all the memory that it needs, and comes back filled in.
#[derive(Default)]
pub(crate) struct Sample {
    /// Whether the worker is to drop what it holds, and stop.
    pub(crate) is_last: bool,
    pub(crate) now: Nanos,
    pub(crate) ports: Vec<PortStats>,
    pub(crate) load: Load,
    /// They are there if they are wanted.
    pub(crate) pipeline: Option<PipelineCounts>,
}
