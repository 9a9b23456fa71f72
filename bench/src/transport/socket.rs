//! A UDP socket that sets and reads each packet's DSCP and ECN byte, over IPv4 and IPv6.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use nix::libc::{ENOBUFS, in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use pipelines::Nanos;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use twolane::Error;

use super::wire;

/// The address that a packet came to, which its answer must come from.
#[derive(Clone, Copy)]
enum Local {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

pub(crate) struct Arrival {
    pub(crate) len: usize,
    pub(crate) from: SocketAddr,
    pub(crate) class: u8,
    /// How long it has waited in this host.
    pub(crate) age: Nanos,
    local: Option<Local>,
}

pub(crate) struct Socket {
    pub(crate) udp: UdpSocket,
    control: Vec<u8>,
}

pub(crate) fn resolve(to: &str) -> Result<SocketAddr, Error> {
    let found = to
        .to_socket_addrs()
        .or_else(|_| (to.trim_matches(['[', ']']), wire::PORT).to_socket_addrs());
    let address = found.ok().and_then(|mut addresses| addresses.next());
    let usable = address.filter(|address| address.port() != 0 && !address.ip().is_multicast());
    usable.ok_or_else(|| Error::Input(format!("{to:?} is no receiver's address; write it like 192.0.2.2, host:8080 or [2001:db8::2]:8080")))
}

impl Socket {
    pub(crate) fn connect(to: SocketAddr) -> anyhow::Result<Self> {
        let any: IpAddr =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = Self::bind(SocketAddr::new(any, 0)).context("cannot open a UDP socket")?;
        socket
            .udp
            .connect(to)
            .with_context(|| format!("cannot reach {to}; check the address and the route"))?;
        Ok(socket)
    }

    /// Sends to the connected peer. A full buffer in this host is a loss like any other.
    pub(crate) fn send_or_lose(&self, bytes: &[u8], class: u8) -> io::Result<()> {
        match self.send(bytes, class, None) {
            Err(error)
                if error.kind() == io::ErrorKind::WouldBlock
                    || error.raw_os_error() == Some(ENOBUFS) =>
            {
                Ok(())
            }
            other => other,
        }
    }

    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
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
    pub(crate) fn send(
        &self,
        bytes: &[u8],
        class: u8,
        answering: Option<&Arrival>,
    ) -> io::Result<()> {
        // Each family ignores the other's message, and a dual-stack socket may need either.
        let wide = i32::from(class);
        let mut local = answering.and_then(|arrival| arrival.local);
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
    pub(crate) fn receive(&mut self, buffer: &mut [u8]) -> io::Result<Option<Arrival>> {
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
/// Returns the places of those that have.
pub(crate) fn wait<'a>(sockets: impl IntoIterator<Item = &'a Socket>, time: Nanos) -> Vec<usize> {
    let mut fds: Vec<PollFd<'_>> =
        sockets.into_iter().map(|socket| PollFd::new(&socket.udp, PollFlags::IN)).collect();
    // An interrupted sleep is only a shorter one.
    let _ = poll(&mut fds, Some(&Timespec { tv_sec: 0, tv_nsec: time.0.min(100_000_000) as _ }));
    (0..fds.len()).filter(|&at| !fds[at].revents().is_empty()).collect()
}
