//! Turns the passive measurement of TCP on and off, and takes its findings.

use super::DataPlane;
use crate::base::{Nanos, Packet, PortId, Slot};
use crate::rtt::{TcpFindings, TcpWatch};
use crate::wire::PacketMeta;

impl<P: Packet> DataPlane<P> {
    /// Exchanges its watch, of which it has none at first, for `watch`. While it has one, it measures the round
    /// trips and counts the retransmissions of the TCP that passes it. The old one is to be dropped off the packet path.
    pub fn swap_tcp_watch(&mut self, watch: &mut Option<TcpWatch>) {
        std::mem::swap(&mut self.tcp_watch, watch);
        for egress in &mut self.egresses {
            egress.taps().time_departures(self.tcp_watch.as_ref().map(TcpWatch::table));
        }
    }

    /// Exchanges what it has found for `findings`, whatever those held. Call it at least four times a second, since
    /// the fewer round trips fit, the more seldom each connection is timed. Returns false if it has no watch.
    pub fn take_tcp_findings(&mut self, findings: &mut TcpFindings) -> bool {
        let Some(watch) = &mut self.tcp_watch else { return false };
        watch.take_findings(findings);
        true
    }

    /// Shows the watch the burst that has just been classified.
    #[inline(always)]
    pub(super) fn watch_tcp(&mut self, port: PortId, now: Nanos) {
        let Some(watch) = &mut self.tcp_watch else { return };
        let (subscribers, metas) = self.ingress.subscribers_and_metas();
        let slot_of = |frame: &[u8], meta: PacketMeta| {
            subscribers.map_or(Slot::UNLISTED, |subscribers| subscribers.slot(port, frame, meta))
        };
        watch.on_receive((now, port), &self.burst, metas, &slot_of);
    }
}
