//! A stage that counts short and long frames.

use pipelines::{Stage, StageAction, StagePacket, StageStats};
use twolane::plugins::{Defaults, Keys, PluginError};

pub const KEYS: Defaults = &[("longest_short", "128B")];

#[derive(Clone)]
pub struct Sizes {
    longest_short: u64,
    short: u64,
    long: u64,
}

impl Sizes {
    pub fn new(keys: &Keys) -> Result<Self, PluginError> {
        Ok(Self { longest_short: keys.bytes("longest_short")?, short: 0, long: 0 })
    }
}

impl Stage for Sizes {
    fn process(&mut self, packet: &StagePacket<'_>) -> StageAction {
        if u64::from(packet.wire_len()) <= self.longest_short {
            self.short += 1;
        } else {
            self.long += 1;
        }
        StageAction::Pass
    }

    fn report(&self, stats: &mut StageStats) {
        stats.add("short", self.short);
        stats.add("long", self.long);
    }
}
