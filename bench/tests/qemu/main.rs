//! The bare-metal path on emulated hardware: two e1000e NICs behind an IOMMU, bound to vfio-pci.
//!
//! `make qemu` prepares the guest and runs this. Each NIC's cable is a pair of UDP sockets on loopback.

#![allow(clippy::unwrap_used, clippy::panic)]

use std::io::Write;
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::Value;
use smoltcp::wire::Ipv4Packet;
use twolane_bench::frames;
use twolane_bench::process::{self, Process};

const SLOW: Duration = Duration::from_secs(180);

/// One worker reads `a` and the other owns `b`, so that direction is handed over. e1000e has no RSS.
const CONFIG: &str = r#"
[dpdk]
cores = [0, 1]
[[port]]
name = "a"
device = "00:04.0"
mtu = 9000
rx_cores = [0]
queue.limit_packets = 512
[[port]]
name = "b"
device = "00:05.0"
mtu = 9000
rate = "1mbit"
queue = { limit_packets = 512, limit = "5s", target = "2s", beta = 0 }
"#;

/// Our end of a cable, and the option for QEMU's.
fn cable(id: &str) -> (UdpSocket, String) {
    let (ours, theirs) = (
        UdpSocket::bind("127.0.0.1:0").unwrap(),
        UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap(),
    );
    ours.connect(theirs).unwrap();
    ours.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let option = format!("socket,id={id},udp={},localaddr={theirs}", ours.local_addr().unwrap());
    (ours, option)
}

fn frame(flow: u16, class: u8, len: u16) -> Vec<u8> {
    let address = |host: u8| format!("192.0.2.{host}:{}", 1000 + flow).parse().unwrap();
    frames::udp(address(flow as u8), address(200), class, len)
}

#[track_caller]
fn receive(cable: &UdpSocket, guest: &Process) -> Vec<u8> {
    let mut buffer = vec![0; 10_000];
    let len = cable.recv(&mut buffer).unwrap_or_else(|error| panic!("{error}\n{}", guest.stdout()));
    buffer[..len].to_vec()
}

fn await_console(guest: &Process, text: &str) {
    let seen = process::poll(SLOW, || {
        assert!(
            !guest.stdout().contains("GUEST FAILED") && guest.stderr().is_empty(),
            "{}{}",
            guest.stderr(),
            guest.stdout()
        );
        Ok(guest.stdout().contains(text).then_some(()))
    });
    assert!(seen.unwrap().is_some(), "no {text:?} in:\n{}", guest.stdout());
}

#[test]
fn frames_cross_two_vfio_nics_whole_and_marked_and_again_after_a_link_flap() {
    let (image, work) =
        (std::env::var("TWOLANE_GUEST").expect("run `make qemu`"), tempfile::tempdir().unwrap());
    std::fs::write(work.path().join("c.toml"), CONFIG).unwrap();
    std::fs::copy(process::find("twolane").unwrap(), work.path().join("twolane")).unwrap();
    let ((a, a_option), (b, b_option), directory) = (cable("a"), cable("b"), work.path().display());
    let mut args: Vec<String> = format!(
        "-accel tcg -cpu Nehalem -smp 2 -m 2048 -M q35,kernel-irqchip=split -device intel-iommu,intremap=on \
         -nodefaults -display none -no-reboot -serial stdio -monitor unix:{directory}/monitor,server,nowait \
         -kernel {image}/kernel -initrd {image}/initrd \
         -virtfs local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap \
         -virtfs local,path={directory},mount_tag=work,security_model=none \
         -netdev {a_option} -device e1000e,netdev=a,addr=4,romfile= -netdev {b_option} -device e1000e,netdev=b,addr=5,romfile= -append"
    ).split_whitespace().map(String::from).collect();
    args.push("console=ttyS0 quiet panic=-1 intel_iommu=on hugepages=400".into());
    let mut guest = Process::start(&[], "qemu-system-x86_64", &args).unwrap();
    await_console(&guest, " ready: ");

    // One at a time nothing queues, so each frame must come out as it went in.
    let tagged =
        [&frame(1, 1, 1514)[..12], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 7], &frame(1, 1, 1514)[12..]]
            .concat();
    for sent in
        [frame(1, 0, 60), frame(2, 1, 1514), frame(3, 0xba, 4000), frame(4, 3, 9014), tagged]
    {
        for (from, to) in [(&a, &b), (&b, &a)] {
            from.send(&sent).unwrap();
            assert!(receive(to, &guest) == sent, "{} bytes", sent.len());
        }
    }

    // These take 8 ms each on the slow port, and come far faster.
    let burst: Vec<Vec<u8>> =
        (0..64).map(|n| frame(n / 2, [0xb9, 0xb8][usize::from(n % 2)], 1000)).collect();
    burst.iter().for_each(|frame| _ = a.send(frame).unwrap());
    let (mut missing, mut marked) = (burst.clone(), 0);
    for _ in &burst {
        let mut frame = receive(&b, &guest);
        let mut ip = Ipv4Packet::new_unchecked(&mut frame[14..]);
        assert!(ip.verify_checksum());
        if ip.ecn() == 3 {
            marked += 1;
            ip.set_ecn(1);
            ip.fill_checksum();
        }
        missing.remove(missing.iter().position(|sent| *sent == frame).unwrap());
    }
    assert!(marked >= 16, "{marked}");

    let mut monitor = UnixStream::connect(work.path().join("monitor")).unwrap();
    for (state, logged) in [("off", "\"b\": link down"), ("on", "\"b\": link up")] {
        writeln!(monitor, "set_link b {state}").unwrap();
        await_console(&guest, logged);
    }
    a.send(&burst[1]).unwrap();
    assert!(receive(&b, &guest) == burst[1]);

    guest.take_stdin().unwrap().write_all(b"stop\n").unwrap();
    let console = guest.finish(SLOW).unwrap();
    println!("{console}");
    let stats: Value =
        serde_json::from_slice(&std::fs::read(work.path().join("stats.json")).unwrap()).unwrap();
    let (a, b) = (&stats["ports"]["a"], &stats["ports"]["b"]);
    assert!(
        a["driver"] == "pci" && a["rate_bps"] == 999_800_000 && console.contains("in huge pages"),
        "{stats:#}"
    );
    assert!(b["tx_packets"] == 70 && b["queues"]["l"]["ecn_marked"] == marked, "{stats:#}");
    assert!(b["handed_over"] == 70 && stats["pool"]["free"] == stats["pool"]["size"], "{stats:#}");
    assert!(
        console.contains("--bind=vfio-pci 0000:00:04.0")
            && console.contains("doctor gave 1 and then 0")
    );
}
