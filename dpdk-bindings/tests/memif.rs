//! A memif's peer may leave at any moment, also while a worker is in the middle of a burst.

#![allow(unsafe_code, clippy::unwrap_used)]

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use dpdk_bindings::{Device, Eal, Mempool, Port, PortOptions};

/// On one CPU, DPDK's interrupt thread can run only by cutting into the worker.
fn stay_on_this_cpu() {
    // SAFETY: an empty set is all zeros, and it outlives the calls.
    unsafe {
        let mut cpus: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut cpus);
        assert_eq!(libc::sched_setaffinity(0, size_of_val(&cpus), &cpus), 0);
    }
}

fn wait_for_link(port: &Port, is_up: bool) {
    let start = Instant::now();
    while port.link_speed().is_some() != is_up {
        assert!(start.elapsed() < Duration::from_secs(30), "the link stays as it was");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn a_peer_that_leaves_in_the_middle_of_a_burst_takes_no_memory_from_under_it() {
    stay_on_this_cpu();
    let args = "--no-huge --no-pci --no-shconf --no-telemetry --log-level=*:critical -m128";
    let eal = Eal::init(&args.split(' ').map(String::from).collect::<Vec<_>>()).unwrap();
    let pool = Mempool::new(eal, 4096, 2048, None).unwrap();
    let start = |number: u32, role: &str| {
        let socket = format!("twolane-test-{}", std::process::id());
        let spec = format!("net_memif{number},role={role},socket={socket},rsize=12");
        let device = Device::probe(eal, &spec).unwrap();
        Port::start(device, &pool, PortOptions::new(1500, 1526)).unwrap()
    };
    let (server, mut rx, mut tx) = start(0, "server");
    let is_done = AtomicBool::new(false);

    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut burst = Vec::with_capacity(32);
            while !is_done.load(Ordering::Relaxed) {
                rx[0].receive(&mut burst);
                tx.transmit(&mut burst);
                burst.clear();
            }
        });
        for number in 1..=40 {
            let (mut client, client_rx, mut client_tx) = start(number, "client");
            wait_for_link(&server, true);
            wait_for_link(&client, true);
            let mut frames: Vec<_> = (0..1000).map_while(|_| pool.allocate(1500)).collect();
            assert_eq!(client_tx.transmit(&mut frames).accepted, 1000);
            drop((client_rx, client_tx));
            client.stop().unwrap();
            wait_for_link(&server, false);
        }
        is_done.store(true, Ordering::Relaxed);
    });
    assert!(server.rx_counts()[0].packets > 0);
}
