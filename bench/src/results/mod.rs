//! What a run gave, whether it was simulated or live.

pub(crate) mod beyond;
pub(crate) mod claims;
pub(crate) mod flows;
pub(crate) mod load;
pub(crate) mod queues;
pub(crate) mod run;
pub(crate) mod series;
pub(crate) mod spoiled;
pub(crate) mod summary;
