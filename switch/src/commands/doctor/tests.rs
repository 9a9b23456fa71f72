//! The doctor on hosts that are made of files.

use std::fs;

use super::*;
use crate::nic::huge_pages::Need;

const NIC: &str = "sys/bus/pci/devices/0000:03:00.0";
const NODE_PAGES: &str = "sys/devices/system/node/node0/hugepages/hugepages-2048kB/free_hugepages";
const ALL_PAGES: &str = "sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages";
const CLOCK: &str = "sys/devices/system/clocksource/clocksource0/current_clocksource";
const UNIT: &str = "usr/lib/systemd/system/twolane.service";
const PORTS: &str =
    "port = [{ name = 'a', device = '03:00.0' }, { name = 'b', device = 'net_null0' }]";

/// Two nodes, and an 82599 on the first. A value that starts with `>` is a link.
const HEALTHY: &[(&str, &str)] = &[
    ("sys/class/iommu/dmar0", ""),
    ("NIC/vendor", "0x8086"),
    ("NIC/device", "0x10fb"),
    ("NIC/driver", ">vfio-pci"),
    ("NIC/numa_node", "0"),
    ("DRIVERS/librte_net_ixgbe.so.23", ""),
    ("DRIVERS/librte_net_null.so.23", ""),
    (NODE_PAGES, "1024"),
    (ALL_PAGES, "2048"),
    (CLOCK, "tsc"),
    ("sys/devices/system/node/node0/cpulist", "0-3"),
    ("sys/devices/system/cpu/online", "0-7"),
    ("sys/devices/system/cpu/isolated", "2-3,7"),
    ("sys/devices/system/cpu/nohz_full", "2-3,7"),
];
const CONNECT_X5: &[(&str, &str)] = &[
    ("NIC/vendor", "0x15b3"),
    ("NIC/device", "0x1017"),
    ("NIC/driver", ">mlx5_core"),
    ("NIC/infiniband_verbs/uverbs0", ""),
    ("dev/infiniband/uverbs0", ""),
    ("DRIVERS/librte_net_mlx5.so.23", ""),
];

type Files<'a> = [(&'a str, &'a str)];

/// What is not in order on the healthy host after `changes`, of which the last for a path counts.
fn complaints_after(
    config: &str,
    changes: &Files<'_>,
    rehearsal: Option<Rehearsal>,
) -> Vec<Finding> {
    let root = tempfile::tempdir().unwrap();
    let drivers = format!(".{}", dpdk_bindings::driver_directory().display());
    let files: std::collections::BTreeMap<_, _> = HEALTHY.iter().chain(changes).copied().collect();
    for (path, value) in files.into_iter().filter(|(_, value)| *value != "gone") {
        let path = root.path().join(path.replace("NIC", NIC).replace("DRIVERS", &drivers));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        match value.strip_prefix('>') {
            Some(target) => std::os::unix::fs::symlink(target, &path).unwrap(),
            None => fs::write(&path, value).unwrap(),
        }
    }
    let config = Config::from_bytes("c.toml", config.as_bytes()).unwrap();
    let mut findings =
        examine(&Sysfs(root.path().into()), &config, &[0, 1, 2, 3, 4, 5, 7], || rehearsal);
    findings.retain(|finding| finding.grade != Grade::Ok);
    findings
}

fn complaints(keys: &str, changes: &Files<'_>) -> Vec<Finding> {
    complaints_after(&format!("{keys}\n{PORTS}"), changes, None)
}

#[track_caller]
fn assert_only(found: &[Finding], grade: Grade, remedy: &str) {
    let [finding] = found else { panic!("{found:#?}") };
    assert!(finding.grade == grade && finding.message.contains(remedy), "{finding:?}");
}

#[test]
fn a_healthy_host_gets_no_complaint() {
    // Without `cores`, the worker is on the NIC's node: on CPU 3, not 7.
    assert!(complaints("", &[]).is_empty());
    assert!(complaints("", CONNECT_X5).is_empty());
}

#[test]
fn each_fault_of_a_cpu_or_the_clock_is_found_alone_and_comes_with_its_remedy() {
    let siblings = ("sys/devices/system/cpu/cpu2/topology/thread_siblings_list", "2,3");
    let governor = ("sys/devices/system/cpu/cpu3/cpufreq/scaling_governor", "powersave");
    assert_eq!(complaints("dpdk.cores = [6]", &[])[0].grade, Grade::Fail);
    assert_only(&complaints("dpdk.cores = [7]", &[]), Grade::Warn, "from 0-3");
    assert_only(&complaints("dpdk.cores = [1]", &[]), Grade::Warn, "isolcpus=1 ");
    assert_only(&complaints("dpdk.cores = [2, 3]", &[siblings]), Grade::Warn, "of its own");
    assert_only(&complaints("", &[governor]), Grade::Warn, "performance");
    assert_only(&complaints("", &[(CLOCK, "hpet")]), Grade::Warn, "hpet");
}

#[test]
fn it_never_advises_binding_a_nic_that_the_host_uses() {
    let address = |scope: &str| format!("20010db8000000000000000000000001 02 40 {scope} 80 eth0");
    let (global, link_local) = (address("00"), address("20"));
    for net in ["NIC/net/eth0", "NIC/virtio1/net/eth0"] {
        for (file, is_used) in [
            (("proc/net/route", "Iface\tDestination\neth0\t00000000"), true),
            (("proc/net/route", "Iface\tDestination\neth00\t00000000"), false),
            (("proc/net/if_inet6", global.as_str()), true),
            (("proc/net/if_inet6", link_local.as_str()), false),
            (("sys/class/net/eth0/upper_bond0", ""), true),
        ] {
            let found = complaints("", &[("NIC/driver", ">ixgbe"), (net, ""), file]);
            assert_only(&found, Grade::Fail, "eth0");
            assert_eq!(found[0].message.contains("--bind"), !is_used, "{file:?}: {found:?}");
        }
    }
}

#[test]
fn each_fault_of_a_nic_is_found_alone_and_comes_with_its_remedy() {
    let e810 = [("NIC/device", "0x1592"), ("DRIVERS/librte_net_ice.so.23", "")];
    let sharer = [
        ("NIC/iommu_group/devices/0000:03:00.1", ""),
        ("sys/bus/pci/devices/0000:03:00.1/driver", ">ixgbe"),
    ];
    let fatal: [(&Files<'_>, &str); 11] = [
        (&[("sys/class/iommu/dmar0", "gone")], "intel_iommu=on"),
        (&[("NIC/driver", ">ixgbe")], "--bind=vfio-pci 0000:03:00.0"),
        (&[("NIC/driver", "gone")], "bound to no driver"),
        (&sharer, "0000:03:00.1"),
        (&[("NIC/iommu_group", ">../17")], "--device /dev/vfio/17"),
        (&[("DRIVERS/librte_net_ixgbe.so.23", "gone")], "apt-get install librte-net-ixgbe2"),
        (&[("DRIVERS/librte_net_null.so.23", "gone")], "net_null0"),
        (&e810, "/lib/firmware/intel/ice/ddp/ice.pkg"),
        (&[CONNECT_X5, &[("NIC/driver", ">vfio-pci")]].concat(), "--bind=mlx5_core"),
        (&[CONNECT_X5, &[("NIC/infiniband_verbs/uverbs0", "gone")]].concat(), "mlx5_ib"),
        (&[("NIC/driver", ">uio_pci_generic"), (UNIT, "")], "twolane.service denies"),
    ];
    for (changes, remedy) in fatal {
        assert_only(&complaints("", changes), Grade::Fail, remedy);
    }

    let ena =
        [("NIC/vendor", "0x1d0f"), ("NIC/device", "0xec20"), ("DRIVERS/librte_net_ena.so.23", "")];
    let x710 = [("NIC/device", "0x1572"), ("DRIVERS/librte_net_i40e.so.23", "")];
    let doubtful: [(&Files<'_>, &str); 5] = [
        (&x710, "keeps LLDP frames"),
        (&[("NIC/current_link_width", "4"), ("NIC/max_link_width", "16")], "faster slot"),
        (&[("NIC/driver", ">uio_pci_generic")], "twolane.service denies"),
        (&[("NIC/device", "0xffff")], "8086:ffff"),
        (&ena, "no promiscuous mode"),
    ];
    for (changes, remedy) in doubtful {
        assert_only(&complaints("", changes), Grade::Warn, remedy);
    }
}

#[test]
fn uio_passes_once_a_drop_in_allows_it() {
    let drop_in = ("etc/systemd/system/twolane.service.d/override.conf", "DeviceAllow=char-uio rw");
    assert!(complaints("", &[("NIC/driver", ">igb_uio"), (UNIT, ""), drop_in]).is_empty());
}

#[test]
fn af_xdp_gets_a_warning_where_the_unit_would_deny_it() {
    let config = "port = [{ name = 'a', device = 'eth0', driver = 'af_xdp' }, { name = 'b', device = 'eth1' }]";
    assert!(complaints_after(config, &[], None).is_empty());
    assert_only(
        &complaints_after(config, &[(UNIT, "")], None),
        Grade::Warn,
        "eth0 is to use AF_XDP",
    );
}

#[test]
fn too_few_huge_pages_fail_unless_another_node_can_lend_them() {
    let node = "node0/hugepages/hugepages-2048kB/nr_hugepages";
    // At 10G the queue alone has 208,000 buffers of over 2 kB, which is more than 200 pages.
    assert_only(&complaints("", &[(NODE_PAGES, "200"), (ALL_PAGES, "200")]), Grade::Fail, node);
    assert_only(&complaints("", &[(NODE_PAGES, "200")]), Grade::Warn, node);
    assert_only(&complaints("", &[(NODE_PAGES, "0")]), Grade::Fail, node);
    let no_nodes = [("NIC/numa_node", "-1"), (ALL_PAGES, "0")];
    assert_only(&complaints("", &no_nodes), Grade::Fail, "sysctl vm.nr_hugepages=");
}

#[test]
fn the_rehearsal_has_the_last_word_on_the_pages_and_on_the_start() {
    let rehearsal = |megabytes: u64, outcome| {
        Some(Rehearsal {
            needs: Some(vec![Need { node: Some(0), pool_bytes: megabytes << 20 }]),
            outcome,
        })
    };
    let few = [(NODE_PAGES, "200"), (ALL_PAGES, "200")];
    assert!(complaints_after(PORTS, &few, rehearsal(336, Ok(vec![]))).is_empty());
    assert_only(
        &complaints_after(PORTS, &few, rehearsal(338, Ok(vec![]))),
        Grade::Fail,
        "echo 201 ",
    );
    let refused = rehearsal(1, Err(Error::Runtime("lower `mtu`".into())));
    assert_only(&complaints_after(PORTS, &[], refused), Grade::Fail, "`mtu`");
}

#[test]
fn the_walk_through_reserves_enough_huge_pages_for_any_nic_even_with_jumbo_frames() {
    let page = include_str!("../../../../docs/how-to/bare-metal.md");
    let after = |text: &str, end: &str| page.split_once(text).unwrap().1.split_once(end).unwrap().0;
    let config = after("```toml\n", "```");
    let pages = after("NR_2M_PAGES=\"", " ");
    // Both of its ports are the one NIC of this host, which makes no difference to the pool.
    let config = config.replace("03:00.1", "03:00.0");
    let jumbo = config.replace("[[port]]", "[[port]]\nmtu = 9000");
    let host = [CONNECT_X5, &[(NODE_PAGES, pages), (ALL_PAGES, pages)]].concat();
    for config in [config, jumbo] {
        let unlimited: String =
            config.split_inclusive('\n').filter(|line| !line.starts_with("rate")).collect();
        let found = complaints_after(&unlimited, &host, None);
        assert!(found.is_empty(), "{found:#?}");
    }
}
