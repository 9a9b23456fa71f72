//! Gives a data plane rules that come and go while packets flow.

use super::{DataPlane, PlaneConfig, UpdateError};
use crate::base::{ConfigError, Packet};
use crate::ingress::LiveRules;

impl LiveRules {
    /// None yet, for a data plane that runs on `config`.
    pub fn new(config: &PlaneConfig) -> Self {
        Self::for_tables(&config.tables, config.names())
    }

    /// The same rules with their hits, for the `new` config of an [`Update`](crate::Update). A table that
    /// is gone takes its rules with it, and a table's own rule replaces one of its name. Each of those
    /// gets a warning.
    ///
    /// # Errors
    /// A rule that needs a meter, a class or a delay that is gone.
    pub fn updated(&self, new: &PlaneConfig) -> Result<(Self, Vec<ConfigError>), ConfigError> {
        let mut rules = Self::new(new);
        let warnings = rules.take_over(self)?;
        Ok((rules, warnings))
    }
}

impl<P: Packet> DataPlane<P> {
    /// Exchanges its live rules for `rules`, which is then to be dropped off the packet path. `None`
    /// stands for none. It does not allocate, and takes the same time however many there are.
    ///
    /// # Errors
    /// Rules for another config. Nothing changes then.
    pub fn swap_live_rules(&mut self, rules: &mut Option<LiveRules>) -> Result<(), UpdateError> {
        let fits = self.ingress.pipeline.swap_live_rules(rules);
        if fits { Ok(()) } else { Err(UpdateError::OtherConfig) }
    }
}
