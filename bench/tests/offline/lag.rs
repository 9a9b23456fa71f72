//! Senders that answer marks, through the members of a LAG in virtual time.

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use pipelines::{
    DataPlane, Ecn, Forwarding, Nanos, Network, NetworkNode, Packet, PlaneConfig, PortConfig, Rate,
    RatePlan, Subscriber, SubscriberConfig, SubscriberTable, SubscriberWire,
};
use twolane_bench::transport::{Ack, AckCounters, HEADERS, Sender};

const MEMBERS: usize = 4;
const RTT: Nanos = Nanos::from_millis(20);
/// The workers look at their ports so often.
const ROUND: Nanos = Nanos::from_micros(20);
const WARM_UP: Nanos = Nanos::from_secs(8);
const END: Nanos = Nanos::from_secs(40);

/// The headers of a packet of one flow.
#[derive(Clone)]
struct Segment {
    head: [u8; 42],
    len: u32,
    flow: usize,
    seq: u32,
    sent_as: Ecn,
    born: Nanos,
}

impl Packet for Segment {
    fn bytes(&self) -> &[u8] {
        &self.head
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.head
    }

    fn wire_len(&self) -> u32 {
        self.len
    }
}

struct Flow {
    subscriber: u8,
    member: usize,
    sender: Sender,
    receiver: AckCounters,
    mbits: f64,
}

/// The flows start over a second.
fn flows(list: impl IntoIterator<Item = (&'static str, u8, usize)>) -> Vec<Flow> {
    let flow = |((kind, subscriber, member), n): ((&str, u8, usize), u64)| Flow {
        subscriber,
        member,
        sender: Sender::new(&kind.parse().unwrap(), Nanos(n * 381_966_011 % 1_000_000_000), None),
        receiver: AckCounters::default(),
        mbits: 0.0,
    };
    list.into_iter().zip(0..).map(flow).collect()
}

/// All subscribers are beneath one node.
fn plane([member_mbits, node_mbits, plan_mbits]: [u64; 3]) -> DataPlane<Segment> {
    let rate = |mbits: u64| Rate::from_bits_per_second(1_000_000 * mbits);
    let mut port = PortConfig::default();
    port.rate = rate(member_mbits);
    let mut config = PlaneConfig::new(vec![port; 2 * MEMBERS]);
    config.forwarding = Forwarding::Wire;
    let plan = RatePlan::new(None, rate(plan_mbits).unwrap());
    let subscriber = |n: u8| {
        let prefixes = vec![(Ipv4Addr::new(10, 0, 0, n).into(), 32)];
        let mut subscriber = Subscriber::new(n.to_string(), prefixes, plan, plan);
        subscriber.parent = Some("site".into());
        subscriber
    };
    let table = SubscriberTable::new((0..100).map(subscriber).collect()).unwrap();
    let mut subscribers = SubscriberConfig::new(table, 1, 0);
    subscribers.lag = (1..MEMBERS).map(|n| SubscriberWire::new(2 * n + 1, 2 * n)).collect();
    let mut node = NetworkNode::new("site".into(), None);
    node.max = [rate(node_mbits); 2];
    subscribers.network = Some(Network::new(vec![node]).unwrap().into());
    config.subscribers = Some(subscribers);
    DataPlane::new(&config).unwrap()
}

/// Gives each flow its rate on the wire. Returns the p99 of L's delay, by member.
fn run(mut plane: DataPlane<Segment>, flows: &mut [Flow]) -> [Nanos; MEMBERS] {
    let mut acks: VecDeque<(Nanos, usize, Ack)> = VecDeque::new();
    let mut delays: [Vec<Nanos>; MEMBERS] = Default::default();
    for now in (0..END.0).step_by(ROUND.0 as usize).map(Nanos) {
        while let Some(&(due, flow, ack)) = acks.front()
            && due <= now
        {
            acks.pop_front();
            flows[flow].sender.on_ack(now, ack);
        }
        for (index, flow) in flows.iter_mut().enumerate() {
            while flow.sender.next_wake() <= now
                && let Some(datagram) = flow.sender.poll(now)
            {
                let mut head = [0; 42];
                head[12..18].copy_from_slice(&[0x08, 0x00, 0x45, datagram.ecn as u8, 0x05, 0xdc]);
                head[30..34].copy_from_slice(&[10, 0, 0, flow.subscriber]);
                let len = u32::from(datagram.size) + HEADERS;
                let (seq, sent_as) = (datagram.seq, datagram.ecn);
                let segment = Segment { head, len, flow: index, seq, sent_as, born: now };
                plane.receive(2 * flow.member, now, [segment]);
            }
        }
        for (member, delays) in delays.iter_mut().enumerate() {
            plane.transmit(2 * member + 1, now, 64, |segment| {
                let flow = &mut flows[segment.flow];
                let ecn = Ecn::from_bits(segment.head[15]);
                let ack = flow.receiver.on_data(segment.seq, ecn, Some(segment.sent_as));
                acks.push_back((now + RTT, segment.flow, ack));
                if now >= WARM_UP {
                    flow.mbits +=
                        8e-6 * f64::from(segment.len + 24) / (END - WARM_UP).as_secs_f64();
                    if segment.sent_as == Ecn::Ect1 {
                        delays.push(now - segment.born);
                    }
                }
            });
        }
    }
    delays.map(|mut delays| {
        delays.sort();
        delays.get(delays.len() * 99 / 100).copied().unwrap_or_default()
    })
}

#[test]
fn with_nine_tenths_of_the_flows_on_one_member_all_are_full_and_l_waits_under_a_millisecond() {
    // Each member has Prague and Cubic in equal numbers. Those of the other members share subscribers with the first.
    let kind = |n: u8| ["prague", "cubic"][usize::from(n % 2)];
    let crowd = (0..54).map(|n| (kind(n), n / 6, 0));
    let others = (0..6).map(|n| (kind(n), n / 2, 1 + usize::from(n / 2)));
    let mut flows = flows(crowd.chain(others));
    let p99s = run(plane([400, 10_000, 1000]), &mut flows);
    for (member, p99) in p99s.into_iter().enumerate() {
        let own = flows.iter().filter(|flow| flow.member == member);
        let mbits: f64 = own.map(|flow| flow.mbits).sum();
        println!("member {member}: {mbits:.1} Mbit/s, and L's p99 is {p99}");
        assert!((0.98 * 400.0..=400.1).contains(&mbits), "member {member}: {mbits}");
        assert!(p99 < Nanos::from_millis(1), "member {member}: {p99}");
    }
}

#[test]
fn prague_and_cubic_share_a_plan_or_a_nodes_share_as_well_on_two_members_as_on_one() {
    for rates in [[1000, 10_000, 100], [1000, 200, 1000], [1000, 10_000, 20]] {
        let [together, apart] = [0, 1].map(|member| {
            let mut flows = flows([("prague", 0, 0), ("cubic", 0, member), ("cubic", 1, 2)]);
            let [p99, ..] = run(plane(rates), &mut flows);
            let [prague, cubic] = [flows[0].mbits, flows[1].mbits];
            println!("{rates:?}: {prague:.1} and {cubic:.1} Mbit/s, and L's p99 is {p99}");
            assert!(p99 < Nanos::from_millis(1), "{rates:?}: {p99}");
            (prague + cubic, prague / cubic)
        });
        assert!((apart.0 / together.0 - 1.0).abs() < 0.02, "{rates:?}");
        assert!((0.75..1.33).contains(&(apart.1 / together.1)), "{rates:?}");
    }
}
