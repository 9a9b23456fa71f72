//! The whole data plane: packets in at one port, and out of another's queue.

use crate::egress::Egress;
use crate::{ConfigError, Nanos, Packet, PlaneConfig, PortStats, parse};

/// A switch's ports and queues, over packet buffers of type `P`.
///
/// Ports are known by their index in [`PlaneConfig::ports`]; a call with any other index does
/// nothing. `now` never goes backwards from one call to the next. The verdict on each packet
/// depends on the times of the calls, and not on how packets are grouped into bursts.
#[derive(Debug)]
pub struct DataPlane<P> {
    egresses: Vec<Egress<P>>,
    received: Vec<u64>,
}

impl<P: Packet> DataPlane<P> {
    /// Builds the data plane, and allocates all the memory that it will use.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn new(config: &PlaneConfig) -> Result<Self, ConfigError> {
        config.validate()?;
        let egresses = config.ports.iter().map(Egress::new).collect();
        Ok(Self { egresses, received: vec![0; config.ports.len()] })
    }

    /// The number of ports.
    pub fn ports(&self) -> usize {
        self.egresses.len()
    }

    /// Takes a burst that `port` received at `now`, and queues or drops each packet.
    #[inline(never)]
    pub fn receive(&mut self, port: usize, now: Nanos, burst: impl IntoIterator<Item = P>) {
        let (Some(egress), Some(received)) =
            (self.egresses.get_mut(port ^ 1), self.received.get_mut(port))
        else {
            return;
        };
        let mut count = 0;
        let parsed = burst.into_iter().map(|packet| {
            count += 1;
            let outer = parse::outer(packet.bytes());
            (packet, outer)
        });
        egress.enqueue(now, parsed);
        *received += count;
    }

    /// Gives `sink` the packets that may leave `port` at `now`, at most `max`, and counts them.
    #[inline(never)]
    pub fn transmit(&mut self, port: usize, now: Nanos, max: usize, sink: impl FnMut(P)) -> usize {
        self.egresses.get_mut(port).map_or(0, |egress| egress.transmit(now, max, sink))
    }

    /// When [`transmit`](Self::transmit) next has work on `port`, or `None` if the port holds no
    /// packets. The time is in the past if that work is overdue.
    pub fn next_deadline(&self, port: usize) -> Option<Nanos> {
        self.egresses.get(port)?.next_deadline()
    }

    /// Drops every packet held, counting each as [`Shutdown`](crate::DropReason::Shutdown).
    pub fn discard_all(&mut self) {
        self.egresses.iter_mut().for_each(Egress::discard_all);
    }

    /// A copy of each port's totals. This allocates, so it is not for the packet path.
    pub fn stats(&self) -> Vec<PortStats> {
        let ports = self.egresses.iter().zip(&self.received);
        ports.map(|(egress, &rx_packets)| PortStats { rx_packets, ..egress.stats() }).collect()
    }
}
