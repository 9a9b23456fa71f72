//! What the kernel says of XDP, and DPDK's AF_XDP driver does not.

use std::ffi::c_int;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use crate::error::last_errno;
use crate::netlink::{Link, attribute};
use crate::{Interface, socket};

// Numbers of linux/bpf.h and linux/if_link.h.
const BPF_MAP_CREATE: c_int = 0;
const BPF_PROG_GET_FD_BY_ID: c_int = 13;
const BPF_OBJ_GET_INFO_BY_FD: c_int = 15;
const BPF_MAP_TYPE_XSKMAP: u32 = 17;
const IFLA_XDP: u16 = 43;
const IFLA_XDP_PROG_ID: u16 = 4;

/// A BPF command whose attributes hold no pointer, and that returns a descriptor.
fn bpf_open(command: c_int, mut attributes: [u32; 4]) -> Option<OwnedFd> {
    let at = attributes.as_mut_ptr();
    let size = size_of_val(&attributes);
    // SAFETY: the kernel touches only the `size` bytes at `at`.
    let fd = unsafe { libc::syscall(libc::SYS_bpf, command, at, size) };
    // SAFETY: the descriptor is new, so nothing else owns it.
    (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd as c_int) })
}

/// Whether this process may create the socket and the BPF map that AF_XDP needs, and find that map
/// again by its id, as libxdp does. That last takes `CAP_SYS_ADMIN`.
pub fn xdp_is_permitted() -> bool {
    // The map's type, key size, value size and entries.
    bpf_open(BPF_MAP_CREATE, [BPF_MAP_TYPE_XSKMAP, 4, 4, 1]).is_some()
        && (bpf_open(BPF_PROG_GET_FD_BY_ID, [0; 4]).is_some() || last_errno() != libc::EPERM)
        && socket::open(libc::AF_XDP, libc::SOCK_RAW, "open an AF_XDP socket").is_ok()
}

/// The name of the XDP program on `interface`, if it has one. It is empty if it cannot be read.
pub fn xdp_program(interface: &Interface) -> Option<String> {
    let link = Link::get(interface.index).ok()?;
    let id = attribute(link.attribute(IFLA_XDP)?, IFLA_XDP_PROG_ID)?;
    Some(program_name(u32::from_ne_bytes(*id.first_chunk()?)).unwrap_or_default())
}

/// The frames that found an AF_XDP socket's receive ring full. DPDK's driver leaves them out.
pub(crate) fn ring_overflows(socket: RawFd) -> u64 {
    // The six counters of struct xdp_statistics.
    let counters = socket::option::<u64, 6>(socket, libc::SOL_XDP, libc::XDP_STATISTICS);
    counters.map_or(0, |[_, _, _, rx_ring_full, ..]| rx_ring_full)
}

fn program_name(id: u32) -> Option<String> {
    #[repr(C)]
    struct Request {
        bpf_fd: c_int,
        info_len: u32,
        info: u64,
    }
    /// Where struct bpf_prog_info has the name.
    const NAME: Range<usize> = 64..80;

    let program = bpf_open(BPF_PROG_GET_FD_BY_ID, [id, 0, 0, 0])?;
    // The start of struct bpf_prog_info, which ends with the name.
    let mut info = [0_u8; NAME.end];
    let mut request = Request {
        bpf_fd: program.as_raw_fd(),
        info_len: info.len() as u32,
        info: info.as_mut_ptr() as u64,
    };
    // SAFETY: the kernel writes only to `request` and `info`, whose sizes we give it.
    // The pointers within `info` are null, with lengths of zero.
    let status = unsafe {
        libc::syscall(libc::SYS_bpf, BPF_OBJ_GET_INFO_BY_FD, &raw mut request, size_of::<Request>())
    };
    (status == 0).then(|| {
        info[NAME].iter().take_while(|&&byte| byte != 0).map(|&byte| char::from(byte)).collect()
    })
}
