//! The switch between two of Linux's bonds, whose members are veths in the guest.

use serde_json::Value;

use crate::guest::*;

/// Each router is a namespace. LACP asks for a frame every second, and gives a member up after three.
const ROUTERS: &str = "modprobe bonding max_bonds=0
    for end in 'wan 1' 'lan 2'; do
        set -- $end
        ip netns add $1
        ip -n $1 link add bond0 type bond mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer3+4
        for n in 0 1; do
            ip link add $1$n type veth peer name eth$n netns $1
            ip link set $1$n up
            ip -n $1 link set eth$n master bond0
        done
        ip -n $1 address add 192.0.2.$2/24 dev bond0
        ip -n $1 link set bond0 up
    done
    ip -n lan address add 192.0.2.3/24 dev bond0";

/// The emulator stalls a worker for tens of milliseconds, which the long catch-up makes good.
fn config() -> String {
    let mut config = "propagate_link = true\ncontrol_lane = true\n".to_owned();
    for name in ["wan0", "lan0", "wan1", "lan1"] {
        config += &format!(
            "[[port]]\nname = '{name}'\ndevice = '{name}'\ndriver = 'af_packet'\nrate = '2mbit'\ncatch_up = '200ms'\n"
        );
    }
    config
        + "[subscribers]\nfile = 'list.csv'\ndownstream = ['lan0', 'lan1']\nupstream = ['wan0', 'wan1']\nbuffers = 2000"
}

impl Guest {
    /// By router, what it knows of each member of its bond.
    fn members(&mut self) -> [[Value; 2]; 2] {
        ["wan", "lan"].map(|router| {
            [0, 1].map(|n| {
                self.json(&format!("ip -n {router} -d -j link show eth{n}"))[0]["linkinfo"]["info_slave_data"].take()
            })
        })
    }

    /// Waits until these `members` of both bonds are collecting and distributing.
    #[track_caller]
    fn await_members(&mut self, members: &[usize]) {
        for _ in 0..60 {
            if self.members().iter().all(|bond| members.iter().all(|&n| is_in_use(&bond[n]))) {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(500));
        }
        panic!("{:#?}", self.members());
    }

    /// Has `iperf3` send so many `flows` of UDP to `host` for 14 s, each at `kbits`. Their source ports
    /// are in a row, so the bond spreads them over both members.
    fn start_flood(&mut self, host: u8, flows: usize, kbits: usize) {
        self.sh(&format!(
            "ip netns exec lan iperf3 -s -1 -D -B 192.0.2.{host} -p 52{host}0
            until ip netns exec lan ss -ltn | grep -q 52{host}0; do sleep 0.2; done
            ip netns exec wan timeout 60 iperf3 -u -c 192.0.2.{host} -p 52{host}0 --cport 40000 -P {flows} -b {kbits}k -l 1184 -t 14 >/dev/null 2>&1 &
            sleep 3"
        ));
    }

    /// The kbit/s that each member brings to the subscribers' router, over 8 s.
    fn arriving(&mut self) -> [f64; 2] {
        let read = "cat /proc/uptime /sys/class/net/eth[01]/statistics/rx_bytes /sys/class/net/eth[01]/statistics/rx_packets";
        let output = self.sh(&format!("ip netns exec lan sh -c '{read}; sleep 8; {read}'"));
        let numbers: Vec<f64> =
            output.split_whitespace().map(|word| word.parse().unwrap()).collect();
        let (before, after) = numbers.split_at(6);
        let more = |place: usize| after[place] - before[place];
        [0, 1].map(|n| 8e-3 * (more(2 + n) + 24.0 * more(4 + n)) / more(0))
    }

    fn await_end_of_flood(&mut self) {
        self.sh("while pidof iperf3 >/dev/null; do sleep 0.5; done");
    }
}

fn is_in_use(member: &Value) -> bool {
    const IN_SYNC_COLLECTING_AND_DISTRIBUTING: u64 = 0x38;
    let has_all = |key: &str| {
        number(&member[key]) & IN_SYNC_COLLECTING_AND_DISTRIBUTING
            == IN_SYNC_COLLECTING_AND_DISTRIBUTING
    };
    member["state"] == "ACTIVE"
        && has_all("ad_actor_oper_port_state")
        && has_all("ad_partner_oper_port_state")
}

#[test]
fn two_bonds_come_up_through_the_switch_hold_one_plan_outlast_a_flood_and_lose_only_a_cut_member() {
    emulated(|| {
        let mut guest = Guest::boot("-smp 2 -m 2G", "");
        guest.give_watchdog_more_time();
        guest.sh(ROUTERS);
        let list = "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n1,192.0.2.2,1.5,1\n";
        guest.write("/etc/twolane/list.csv", list);
        guest.start(&config());
        guest.await_members(&[0, 1]);

        guest.start_flood(2, 16, 125);
        let [one, other] = guest.arriving();
        println!("a plan of 1500 kbit/s gave {one:.0} and {other:.0}");
        assert!(((one + other) / 1500.0 - 1.0).abs() < 0.02 && one.min(other) > 300.0);
        guest.await_end_of_flood();

        // This address is no subscriber's, so its flood fills the members' own queues.
        guest.start_flood(3, 16, 500);
        let flood_ends = std::time::Instant::now() + std::time::Duration::from_secs(10);
        while std::time::Instant::now() < flood_ends {
            let members = guest.members();
            assert!(members.as_flattened().iter().all(is_in_use), "{members:#?}");
        }
        guest.await_end_of_flood();
        let stats = guest.json("twolane stats --json");
        for port in ["lan0", "lan1"].map(|name| &stats["ports"][name]) {
            let dropped: u64 = port["drops"].as_object().unwrap().values().map(number).sum();
            assert!(dropped > 500, "{port:#}");
        }

        // This ping is on the second member whatever the hash, and runs through the cut and the repair.
        let on_second = |guest: &mut Guest| {
            let stats = guest.json("twolane stats --json");
            ["wan1", "lan1"].map(|port| number(&stats["ports"][port]["queues"]["c"]["forwarded"]))
        };
        let before = on_second(&mut guest);
        guest.sh("for router in wan lan; do
                tc -n $router qdisc add dev bond0 clsact
                tc -n $router filter add dev bond0 egress protocol ip u32 match ip protocol 1 0xff action mirred egress redirect dev eth1
            done
            ip netns exec wan ping -q -c 100 -i 0.1 192.0.2.2 >/tmp/ping &
            sleep 2
            ip -n wan link set eth0 down
            timeout 20 sh -c 'until ip -n lan link show eth0 | grep -q NO-CARRIER; do sleep 0.2; done'
            sleep 2
            ip -n wan link set eth0 up
            wait");
        assert!(
            guest.sh("cat /tmp/ping").contains("100 received"),
            "{}",
            guest.sh("cat /tmp/ping")
        );
        let after = on_second(&mut guest);
        assert!(after[0] - before[0] >= 100 && after[1] - before[1] >= 100, "{before:?} {after:?}");
        guest.await_members(&[0, 1]);
        let failures =
            guest.members().map(|bond| bond.map(|member| number(&member["link_failure_count"])));
        assert_eq!(failures.map(|[cut, other]| (cut > 0, other)), [(true, 0); 2]);
    });
}
