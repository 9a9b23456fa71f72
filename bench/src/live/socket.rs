//! A UDP socket that sets and reads each packet's DSCP and ECN byte, over IPv4 and IPv6.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use pipelines::Nanos;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// The address that a packet came to, which its answer must come from.
#[derive(Clone, Copy)]
enum Local {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

pub(super) struct Arrival {
    pub(super) len: usize,
    pub(super) from: SocketAddr,
    pub(super) class: u8,
    /// How long it has waited in this host.
    pub(super) age: Nanos,
    local: Option<Local>,
}

pub(super) struct Socket {
    pub(super) udp: UdpSocket,
    control: Vec<u8>,
}

impl Socket {
    pub(super) fn bind(address: SocketAddr) -> io::Result<Self> {
        let udp = UdpSocket::bind(address)?;
        udp.set_nonblocking(true)?;
        setsockopt(&udp, sockopt::IpRecvTos, &true)?;
        setsockopt(&udp, sockopt::ReceiveTimestampns, &true)?;
        // The system may grant less.
        setsockopt(&udp, sockopt::RcvBuf, &(4 << 20))?;
        if address.is_ipv6() {
            setsockopt(&udp, sockopt::Ipv6RecvTClass, &true)?;
            setsockopt(&udp, sockopt::Ipv6RecvPacketInfo, &true)?;
        } else {
            setsockopt(&udp, sockopt::Ipv4PacketInfo, &true)?;
        }
        Ok(Self { udp, control: vec![0; 256] })
    }

    /// Sends to the connected peer, or in answer to an arrival.
    pub(super) fn send(
        &self,
        bytes: &[u8],
        class: u8,
        answering: Option<&Arrival>,
    ) -> io::Result<()> {
        // Each family ignores the other's message, and a dual-stack socket may need either.
        let (wide, mut local) = (i32::from(class), answering.and_then(|arrival| arrival.local));
        let mut messages = vec![ControlMessage::Ipv4Tos(&class), ControlMessage::Ipv6TClass(&wide)];
        match &mut local {
            Some(Local::V4(info)) => {
                info.ipi_ifindex = 0;
                messages.push(ControlMessage::Ipv4PacketInfo(info));
            }
            Some(Local::V6(info)) => {
                info.ipi6_ifindex = 0;
                messages.push(ControlMessage::Ipv6PacketInfo(info));
            }
            None => {}
        }
        let to = answering.map(|arrival| SockaddrStorage::from(arrival.from));
        sendmsg(
            self.udp.as_raw_fd(),
            &[IoSlice::new(bytes)],
            &messages,
            MsgFlags::empty(),
            to.as_ref(),
        )?;
        Ok(())
    }

    /// `None` if nothing waits.
    pub(super) fn receive(&mut self, buffer: &mut [u8]) -> io::Result<Option<Arrival>> {
        let mut parts = [IoSliceMut::new(buffer)];
        let message = match recvmsg::<SockaddrStorage>(
            self.udp.as_raw_fd(),
            &mut parts,
            Some(&mut self.control),
            MsgFlags::empty(),
        ) {
            Err(nix::Error::EAGAIN | nix::Error::EINTR) => return Ok(None),
            other => other?,
        };
        let from = message.address.and_then(|from| {
            from.as_sockaddr_in()
                .map(|&v4| v4.into())
                .or(from.as_sockaddr_in6().map(|&v6| v6.into()))
        });
        let from = from.ok_or(io::ErrorKind::InvalidData)?;
        let mut arrival =
            Arrival { len: message.bytes, from, class: 0, age: Nanos::ZERO, local: None };
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::Ipv4Tos(class) => arrival.class = class,
                ControlMessageOwned::Ipv6TClass(class) => arrival.class = class as u8,
                ControlMessageOwned::Ipv4PacketInfo(info) => arrival.local = Some(Local::V4(info)),
                ControlMessageOwned::Ipv6PacketInfo(info) => arrival.local = Some(Local::V6(info)),
                ControlMessageOwned::ScmTimestampns(time) => {
                    // The wall clock can be set, so a long wait is not believed.
                    let age = (SystemTime::UNIX_EPOCH + Duration::from(time))
                        .elapsed()
                        .ok()
                        .filter(|age| age.as_secs() == 0);
                    arrival.age = Nanos(age.unwrap_or_default().as_nanos() as u64);
                }
                _ => {}
            }
        }
        Ok(Some(arrival))
    }
}

/// Sleeps until one of `sockets` has a packet, for at most `time` or a tenth of a second.
pub(super) fn wait<'a>(sockets: impl IntoIterator<Item = &'a Socket>, time: Nanos) {
    let mut fds: Vec<PollFd<'_>> =
        sockets.into_iter().map(|socket| PollFd::new(&socket.udp, PollFlags::IN)).collect();
    // An interrupted sleep is only a shorter one.
    let _ = poll(&mut fds, Some(&Timespec { tv_sec: 0, tv_nsec: time.0.min(100_000_000) as _ }));
}
