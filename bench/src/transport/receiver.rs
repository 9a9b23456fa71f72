//! What a receiver counts of one sender's packets.

use pipelines::Ecn;

use super::Ack;

#[derive(Debug, Default, Clone)]
pub struct AckCounters(Ack);

impl AckCounters {
    /// `sent_as` is the codepoint that the packet says it had, if it says.
    pub fn on_data(&mut self, seq: u32, ecn: Ecn, sent_as: Option<Ecn>) -> Ack {
        let ack = &mut self.0;
        ack.received = ack.received.wrapping_add(1);
        let skipped = seq.wrapping_sub(ack.received).wrapping_sub(ack.lost).cast_signed();
        ack.lost = if skipped >= 0 {
            ack.lost.wrapping_add(skipped.cast_unsigned())
        } else {
            // It was counted as lost, and has only come late.
            ack.lost.saturating_sub(1)
        };
        ack.marked = ack.marked.wrapping_add(u32::from(ecn == Ecn::Ce));
        ack.is_mangled |= ecn != Ecn::Ce && ecn != sent_as.unwrap_or(Ecn::Ect1);
        ack.seq = seq;
        ack.knows_codepoints = sent_as.is_some();
        *ack
    }

    pub fn last(&self) -> Ack {
        self.0
    }
}
