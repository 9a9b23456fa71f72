//! Faults that the switch, or systemd, mends without an operator.

use std::time::Duration;

use twolane_bench::util::process;
use twolane_bench::util::process::PATIENCE;

use crate::cable::*;
use crate::guest::*;

/// The transmit control register of the e1000e and the igb. Without its enable bit, nothing is sent.
const TCTL: u64 = 0x400;
/// The igb's mailbox for its first virtual function: the message, and the register that posts it.
const VMBMEM: u64 = 0x800;
const P2VMAILBOX: u64 = 0xc00;
/// It has that mailbox's interrupt vector. QEMU takes the number for a mask, so it needs 1 there to
/// raise DPDK's vector 0.
const VTIVAR_MISC: u64 = 0x11720;
/// The message with which a physical function announces its reset.
const PF_CONTROL_MSG: u32 = 0x100;

/// Stops one worker's thread as a debugger would, and holds it until its process is killed.
const FREEZE_A_WORKER: &str = r#"python3 - $(systemctl show --property MainPID --value twolane) <<'END'
import ctypes, glob, os, sys
PTRACE_SEIZE, PTRACE_INTERRUPT, WAIT_ALL = 0x4206, 0x4207, 0x40000000
names = glob.glob(f"/proc/{sys.argv[1]}/task/*/comm")
worker = next(int(name.split("/")[4]) for name in names if open(name).read() == "worker\n")
ptrace = ctypes.CDLL(None).ptrace
assert ptrace(PTRACE_SEIZE, worker, 0, 0) == 0 and ptrace(PTRACE_INTERRUPT, worker, 0, 0) == 0
while os.WIFSTOPPED(os.waitpid(worker, WAIT_ALL)[1]):
    pass
END"#;

/// A restarted NIC takes a moment to negotiate.
#[track_caller]
fn await_forwarding(from: &Cable, to: &Cable, frame: &[u8]) {
    let crosses = || {
        from.send(frame);
        Ok(to.receive_within(Duration::from_millis(500)))
    };
    assert!(process::poll(PATIENCE, crosses).unwrap().unwrap() == frame);
    to.drain();
}

#[test]
fn a_hung_ring_restarts_its_device_with_every_packet_counted_and_a_stuck_worker_the_service() {
    emulated(|| {
        let a = Cable::udp("a");
        let b = Cable::udp("b");
        let mut guest =
            Guest::with_nics(&(nic(1, "e1000e", "a", &a) + &nic(2, "igb", "b", &b)), &[1, 2]);
        guest.start(&wire(
            "dpdk.cores = [0, 1]",
            PATIENT_QUEUE,
            &format!("rx_cores = [0, 1]\n{PATIENT_QUEUE}"),
        ));

        for (restarts, (from, to, port, bus)) in (1..).zip([(&a, &b, "b", 2), (&b, &a, "a", 1)]) {
            let lost = |guest: &mut Guest| {
                let port = &guest.json("twolane stats --json")["ports"][port];
                let dropped: u64 = port["drops"].as_object().unwrap().values().map(number).sum();
                (dropped, number(&port["device"]["tx_errors"]))
            };
            assert_crosses(&a, &b, &frame(1, 0, 60));
            // The second device cannot be opened again at first.
            let fails_at_first = restarts == 2;
            if fails_at_first {
                guest.sh("chmod 0 /dev/vfio/[0-9]*");
            }
            guest.poke(bus, TCTL, 0);
            for _ in 0..200 {
                from.send(&frame(1, 0, 60));
                std::thread::sleep(Duration::from_millis(2));
            }
            if fails_at_first {
                guest.await_log("could not be restarted (tx_hang), and is tried again in 2 s", 1);
                assert_eq!(guest.nic(port)["link_up"], false);
                guest.sh("chmod 600 /dev/vfio/[0-9]*");
            }
            guest.await_log("the device was restarted (tx_hang)", restarts);
            let delivered = to.drain().len() as u64;
            let (dropped, in_ring) = lost(&mut guest);
            println!(
                "of 200: {delivered} delivered, {dropped} dropped, {in_ring} lost in the ring"
            );
            assert_eq!(delivered + dropped + in_ring, 200);
            assert!((96..=128).contains(&in_ring));
            guest.await_log(&format!("{port:?}: link up"), 1);
            assert_flows_keep_their_order(to, from, 8);
        }
        let stats = guest.stop();
        assert!(stats["ports"]["a"]["restarts"] == 1 && stats["ports"]["b"]["restarts"] == 1);

        guest.sh("systemctl start twolane");
        guest.sh(FREEZE_A_WORKER);
        guest.await_log(" ready: ", 3);
        let journal = guest.journal();
        assert!(
            journal.contains("has been stuck") && journal.matches("Watchdog timeout").count() == 1,
            "{journal}"
        );
        await_forwarding(&a, &b, &frame(1, 0, 60));
    });
}

#[test]
fn a_virtual_function_that_asks_for_a_reset_is_restarted_and_forwards_again() {
    emulated(|| {
        let a = Cable::udp("a");
        let b = Cable::udp("b");
        let mut guest =
            Guest::with_nics(&(nic(1, "igb", "a", &a) + &nic(2, "e1000e", "b", &b)), &[2]);
        let function = guest.sh("cd /sys/bus/pci/devices/0000:01:00.0
        ip link set $(ls net) name pf && ip link set pf up
        echo 0 >sriov_drivers_autoprobe && echo 1 >sriov_numvfs
        ip link set pf vf 0 mac 02:00:00:00:00:02 spoofchk off
        basename $(readlink virtfn0)");
        guest.bind(function.trim());
        guest.start(&wire("", "", "").replace("01:00.0", function.trim()));
        // The tests' frames are for that MAC address, so the NIC would not let one of them out.
        let mut outbound = frame(2, 1, 1000);
        outbound[5] = 9;
        await_forwarding(&a, &b, &frame(1, 1, 1000));
        assert_eq!(guest.nic("a")["driver"], "net_e1000_igb_vf");

        guest.poke(1, VTIVAR_MISC, 0x81);
        guest.poke(1, VMBMEM, PF_CONTROL_MSG);
        guest.poke(1, P2VMAILBOX, 1);
        guest.await_log("the device was restarted (reset_requested)", 1);
        await_forwarding(&a, &b, &frame(1, 1, 1000));
        await_forwarding(&b, &a, &outbound);

        // Without that interrupt, the driver misses a real reset. The ring then hangs, which also mends it.
        guest.sh("ip link set pf down && ip link set pf up");
        let is_mended = || {
            for _ in 0..100 {
                b.send(&outbound);
            }
            Ok(a.receive_within(Duration::from_millis(500)))
        };
        process::poll(3 * PATIENCE, is_mended).unwrap().unwrap();
        await_forwarding(&a, &b, &frame(1, 1, 1000));
        let port = &guest.stop()["ports"]["a"];
        assert!(port["restarts"] == 2 && port["device"]["tx_errors"] == 128, "{port:#}");
    });
}
