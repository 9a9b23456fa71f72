//! The manual's own commands and configs, on a server like the one that it describes.

use std::path::{Path, PathBuf};

use crate::cable::*;
use crate::guest::*;

fn project() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The fenced blocks of one language.
fn blocks(page: &str, language: &str) -> Vec<String> {
    let starts = format!("```{language}\n");
    page.split(&starts).skip(1).map(|rest| rest.split_once("```").unwrap().0.to_owned()).collect()
}

/// Every TOML block of the docs, and every example. A block that is only a part gets a wire around it.
fn configs() -> Vec<(PathBuf, String)> {
    let mut configs = Vec::new();
    for directory in ["docs/how-to", "docs/reference", "examples"] {
        for file in std::fs::read_dir(project().join(directory)).unwrap() {
            let path = file.unwrap().path();
            let text = || std::fs::read_to_string(&path).unwrap();
            match path.extension().and_then(|extension| extension.to_str()) {
                Some("md") => configs
                    .extend(blocks(&text(), "toml").into_iter().map(|block| (path.clone(), block))),
                Some("toml") => configs.push((path.clone(), text())),
                _ => {}
            }
        }
    }
    let wire = std::fs::read_to_string(project().join("examples/wire.toml")).unwrap();
    for (_, config) in configs.iter_mut().filter(|(_, config)| !config.contains("[[port]]")) {
        *config = format!("{wire}\n{config}");
    }
    configs
}

/// Two NUMA nodes, a NIC with two ports on bus 3 of the first, and four NICs that Linux keeps.
fn server(wan: &Cable, lan: &Cable) -> String {
    let mut options = format!(
        "-smp 4 -m 9G \
         -object memory-backend-ram,id=near,size=8G -numa node,memdev=near,cpus=0-3 \
         -object memory-backend-ram,id=far,size=1G -numa node,memdev=far \
         -device pxb-pcie,id=host,bus_nr=2,numa_node=0 \
         -device pcie-root-port,id=riser,bus=host,chassis=9 \
         -netdev {} -device e1000e,netdev=wan,bus=riser,addr=0.0,multifunction=on,romfile= \
         -netdev {} -device e1000e,netdev=lan,bus=riser,addr=0.1,romfile=",
        wan.netdev, lan.netdev,
    );
    for n in 0..4 {
        options += &format!(" -netdev hubport,id=n{n},hubid={n}");
        options += &format!(" -device e1000e,netdev=n{n},bus=pcie.0,romfile=");
    }
    options
}

/// The examples take the interfaces eth0 to eth3, and a list of subscribers beside them.
const PREPARE_EXAMPLES: &str = "n=0
    for nic in /sys/class/net/eth*; do ip link set ${nic##*/} name new$n; n=$((n + 1)); done
    for n in 0 1 2 3; do ip link set new$n name eth$n && ip link set eth$n up; done
    cp /usr/share/doc/twolane/examples/ShapedDevices.csv /usr/share/doc/twolane/examples/network.json /etc/twolane";

#[test]
fn the_walk_through_ends_in_a_marked_packet_and_every_config_of_the_docs_starts() {
    emulated(|| {
        let page = std::fs::read_to_string(project().join("docs/how-to/bare-metal.md")).unwrap();
        let step = |phrase: &str| {
            blocks(&page, "sh").into_iter().find(|block| block.contains(phrase)).unwrap()
        };
        let kernel_options = blocks(&page, "ini")[0].split('"').nth(1).unwrap().to_owned();

        let wan = Cable::udp("wan");
        let lan = Cable::udp("lan");
        let mut guest = Guest::boot(&server(&wan, &lan), &kernel_options);
        let survey = guest.sh("twolane doctor");
        assert!(
            survey.contains("0000:03:00.1 (Intel 8254x") && survey.contains("on NUMA node 0"),
            "{survey}"
        );
        guest.give_watchdog_more_time();
        guest.reboot_by(&step("reboot"));
        guest.write(CONFIG, &blocks(&page, "toml")[0]);
        println!("{}", guest.sh(&step("systemctl enable")));

        // The emulator cannot fill the page's 950 Mbit/s.
        guest.sh("twolane set lan rate=2mbit");
        let marked = count_marks(&wan, &lan, &vec![frame(1, ECT1, 1000); 8]);
        assert!(marked > 0);
        println!("{}", guest.sh(&step("twolane stats")));
        assert_eq!(
            guest.json("twolane stats --json")["ports"]["lan"]["queues"]["l"]["ecn_marked"],
            marked
        );

        guest.reboot_by("reboot");
        guest.sh("systemctl is-active twolane");
        assert_crosses(&wan, &lan, &frame(1, ECT1, 1514));
        assert_eq!(guest.major_faults_of_workers().trim(), "0 0");
        assert_eq!(guest.sh("systemctl show --value -p NRestarts twolane").trim(), "0");
        guest.sh("systemctl stop twolane");

        guest.sh(PREPARE_EXAMPLES);
        let configs = configs();
        assert!(configs.len() >= 11);
        for (path, config) in configs {
            println!("{}", path.display());
            guest.start(&config);
            guest.sh("twolane stats && systemctl stop twolane && systemctl reset-failed");
        }
    });
}
