//! The frames that the simulator shows the data plane. They have only their headers.
//!
//! They are UDP. While the switch measures round trips, those of flows that keep a window are TCP instead, of the
//! same length, and the switch sees their ACKs too.

use std::net::Ipv4Addr;

use pipelines::{Nanos, Packet};

use crate::transport::{Datagram, HEADERS};
use crate::util::frames::{self, TCP_HEADERS, TcpFields};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct ConnectionId {
    pub(super) slot: u32,
    /// Its number among all that there have been, since slots are used again.
    pub(super) serial: u32,
}

/// Its headers, and what its payload would tell the receiver.
#[derive(Clone)]
pub(super) struct Frame {
    head: [u8; TCP_HEADERS],
    /// For TCP, the number that acknowledges it.
    pub(super) end_of_sequence: Option<u32>,
    pub(super) connection: ConnectionId,
    /// The worker that receives it.
    pub(super) worker: usize,
    pub(super) datagram: Datagram,
    pub(super) sent_at: Nanos,
}

/// The connection of a frame.
pub(super) struct Route {
    pub(super) id: ConnectionId,
    pub(super) worker: usize,
    pub(super) destination: Ipv4Addr,
}

impl Frame {
    /// With a `sequence` number it is TCP. `class` is its DSCP and ECN byte.
    pub(super) fn new(
        route: &Route,
        class: u8,
        datagram: Datagram,
        sequence: Option<u32>,
        now: Nanos,
    ) -> Self {
        let mut head = [0; TCP_HEADERS];
        head[..HEADERS as usize].copy_from_slice(&frames::bare_udp_headers(
            class,
            datagram.size,
            route.id.serial,
        ));
        frames::set_destination(&mut head, route.destination);
        let mut end_of_sequence = None;
        if let Some(sequence) = sequence {
            let data_len =
                (HEADERS as u16 + datagram.size).saturating_sub(TCP_HEADERS as u16).max(1);
            frames::make_tcp(
                &mut head,
                TcpFields { sequence, acknowledged: 1, is_syn: false, data_len },
            );
            end_of_sequence = Some(sequence.wrapping_add(data_len.into()));
        }
        Self {
            head,
            end_of_sequence,
            connection: route.id,
            worker: route.worker,
            datagram,
            sent_at: now,
        }
    }

    /// The ACK of a connection's segments up to `acknowledged`.
    pub(super) fn ack(route: &Route, acknowledged: u32, datagram: Datagram, now: Nanos) -> Self {
        let mut head = [0; TCP_HEADERS];
        let ports = route.id.serial.rotate_left(16);
        head[..HEADERS as usize].copy_from_slice(&frames::bare_udp_headers(0, 0, ports));
        frames::set_source(&mut head, route.destination);
        frames::make_tcp(
            &mut head,
            TcpFields { sequence: 1, acknowledged, is_syn: false, data_len: 0 },
        );
        let datagram = Datagram { size: (TCP_HEADERS - HEADERS as usize) as u16, ..datagram };
        Self {
            head,
            end_of_sequence: Some(1),
            connection: route.id,
            worker: route.worker,
            datagram,
            sent_at: now,
        }
    }

    fn head_len(&self) -> usize {
        if self.end_of_sequence.is_some() { TCP_HEADERS } else { HEADERS as usize }
    }
}

impl Packet for Frame {
    fn bytes(&self) -> &[u8] {
        &self.head[..self.head_len()]
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        let len = self.head_len();
        &mut self.head[..len]
    }

    fn wire_len(&self) -> u32 {
        HEADERS + u32::from(self.datagram.size)
    }

    fn duplicate(&self) -> Option<Self> {
        Some(self.clone())
    }
}
