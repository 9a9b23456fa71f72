//! What the switch asks of an Intel NIC with several queues, by a stand-in for its driver.

use std::process::Command;

use crate::subscribers::TABLE;
use crate::support::*;

#[test]
fn ice_and_i40e_are_steered_by_the_subscribers_address_or_the_switch_says_that_they_refuse() {
    let cpus = twolane::allowed_cpus().unwrap();
    let Some(cpus) = cpus.get(..2) else { return skip("it needs two CPUs") };
    let cores = format!("rx_cores = {cpus:?}\ntx_cores = {cpus:?}\nqueue.limit_packets = 100\n");
    let port =
        |name, n| format!("[[port]]\nname = '{name}'\ndevice = 'net_null{n},no-rx=1'\n{cores}");
    let dir = Dir::new(format!(
        "dpdk.cores = {cpus:?}\n{}{}{TABLE}buffers = 4096",
        port("a", 0),
        port("b", 1)
    ));
    dir.write("s.csv", "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n1,192.0.2.10,40,40\n");
    let library = dir.path("intel_nic.so");
    let compile = format!(
        "cc -shared -fPIC $(pkg-config --cflags libdpdk) -o {} tests/cli/intel_nic.c -lrte_eal",
        library.display()
    );
    assert!(Command::new("sh").args(["-c", &compile]).status().unwrap().success());
    let log = |variables: &[(&str, &str)]| {
        let output = Command::new(env!("CARGO_BIN_EXE_twolane"))
            .args(["run", "c.toml", "--duration=1ms", "--no-control"])
            .current_dir(dir.path(""))
            .env("LD_PRELOAD", &library)
            .envs(variables.iter().copied())
            .output()
            .unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{log}");
        log
    };

    for driver in ["net_ice", "net_i40e"] {
        let taken = log(&[("STAND_IN", driver)]);
        for (port, address) in [(0, "destination"), (1, "source")] {
            let kinds = ["ipv4", "ipv4-tcp", "ipv4-udp", "ipv6", "ipv6-tcp", "ipv6-udp"];
            let rules = kinds.map(|kind| format!("hashes {kind} by {address}"));
            let others =
                ["key", "table 0 1", "drops for queue 0", "drops for queue 1"].map(String::from);
            for line in rules.iter().chain(&others) {
                assert!(taken.contains(&format!("NIC {port} {line}\n")), "no {line} in {taken}");
            }
        }
        assert!(!taken.contains("handed over"), "{taken}");

        let refused = log(&[("STAND_IN", driver), ("STAND_IN_REFUSES", "1")]);
        assert_eq!(refused.matches("are handed over between workers").count(), 2, "{refused}");
    }
    assert!(!log(&[("STAND_IN", "net_ixgbe")]).contains("hashes"));
}
