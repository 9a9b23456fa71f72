//! A device that the kernel shares, as it does an mlx5, is given back as it was found.
//!
//! DPDK's `net_af_packet` on a veth stands in for it: that driver too sets the kernel's MTU.

#![allow(unsafe_code, clippy::unwrap_used)]

use std::io::Write;
use std::process::Command;

use dpdk_bindings::{Device, Eal, Interface, Mempool, Port, PortOptions};

#[test]
fn the_kernels_mtu_is_put_back_by_a_stop_and_by_a_close() {
    // SAFETY: it changes only this thread's network namespace.
    if unsafe { libc::unshare(libc::CLONE_NEWNET) } != 0 {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot skip under CI");
        return std::io::stderr().write_all(b"SKIPPED shared_nic: it needs root\n").unwrap();
    }
    assert!(
        Command::new("ip").args("link add nic up type veth".split(' ')).status().unwrap().success()
    );
    let args = "--no-huge --no-pci --no-shconf --no-telemetry --log-level=*:error -m64";
    let eal = Eal::init(&args.split(' ').map(String::from).collect::<Vec<_>>()).unwrap();
    let pool = Mempool::new(eal, 4096, 2048, None).unwrap();
    let mtu = || Interface::find("nic").unwrap().mtu;
    let start = || {
        let mut options = PortOptions::new(1000, 1026);
        options.is_physical = true;
        Port::start(Device::probe(eal, "net_af_packet0,iface=nic").unwrap(), &pool, options)
            .unwrap()
    };

    let (mut port, rx, tx) = start();
    // It has room for two more VLAN tags.
    assert_eq!(mtu(), 1008);
    assert_eq!(port.stop().unwrap_err().kind(), std::io::ErrorKind::ResourceBusy);
    drop((rx, tx));
    port.stop().unwrap();
    assert_eq!(mtu(), 1500);
    drop(port);

    let started = start();
    assert_eq!(mtu(), 1008);
    drop(started);
    assert_eq!(mtu(), 1500);
}
