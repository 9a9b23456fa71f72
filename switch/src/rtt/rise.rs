//! How far round trips have risen beyond each port and node, which shows a queue there.
//!
//! A sample's *rise* is what it has above the least of its host, so distance is no rise. A queue that many share
//! delays them all, and a bad connection only its own. So each subscriber is one *witness*, and a node has the lower
//! median of its subscribers and of the nodes directly beneath it. Where there are subscribers, it takes two witnesses.

use std::collections::HashMap;

use pipelines::{Direction, Nanos, Network, PlaneConfig, SubscriberConfig, TcpEvent, TcpFinding};

/// A witness counts for so long after its last sample.
const HOLD: Nanos = Nanos::from_millis(500);
/// A host's least round trip is that of this epoch and the last. Rain lasts, so they are long.
const EPOCH: Nanos = Nanos::from_secs(3600);
/// So many hosts are known, each in the one place that it may have.
const HOST_BITS: u32 = 19;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rise {
    pub time: Nanos,
    /// Whether it has several children to go by. If not, the queue may as well be further down.
    pub is_own: bool,
}

impl Rise {
    /// Its time, if that is its own.
    pub fn own_time(self) -> Option<Nanos> {
        self.is_own.then_some(self.time)
    }
}

/// There is none where too few have had a sample.
#[derive(Debug, Default, Clone)]
pub struct Rises {
    /// By port.
    pub ports: Vec<Option<Rise>>,
    /// By name.
    pub nodes: HashMap<String, Rise>,
}

#[derive(Debug, Clone, Copy)]
struct Baseline {
    host: u64,
    epoch: u64,
    /// In that epoch, and in the one before.
    least: [Nanos; 2],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Witness {
    /// By slot.
    Subscriber(usize),
    /// One of no subscriber.
    Host(u64),
}

/// The least rise of a witness in the last round in which it had any sample.
struct Testimony {
    rise: Nanos,
    at: Nanos,
}

/// The rise of one child, and the witnesses that are beneath it.
#[derive(Debug, Clone, Copy)]
struct Vote {
    rise: Nanos,
    witnesses: usize,
}

pub struct RiseWatch {
    baselines: Vec<Option<Baseline>>,
    /// By port and witness.
    testimonies: HashMap<(usize, Witness), Testimony>,
}

impl Default for RiseWatch {
    fn default() -> Self {
        Self { baselines: vec![None; 1 << HOST_BITS], testimonies: HashMap::new() }
    }
}

impl RiseWatch {
    /// Those of all workers in one round come with the same `now`.
    pub fn add(&mut self, now: Nanos, findings: &[TcpFinding]) {
        for finding in findings {
            let TcpEvent::RoundTrip { time, host, is_prompt: true } = finding.event else {
                continue;
            };
            let Some(least) = self.update_baseline(now, host, time) else { continue };
            let rise = time - least;
            let witness = finding.subscriber.map_or(Witness::Host(host), Witness::Subscriber);
            let last = self
                .testimonies
                .entry((finding.port, witness))
                .or_insert(Testimony { rise, at: now });
            last.rise = if last.at == now { last.rise.min(rise) } else { rise };
            last.at = now;
        }
    }

    /// Returns the least round trip that the `host` had before this one, if it is known.
    fn update_baseline(&mut self, now: Nanos, host: u64, time: Nanos) -> Option<Nanos> {
        let place = host.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - HOST_BITS);
        let baseline = &mut self.baselines[place as usize];
        let epoch = now.0 / EPOCH.0;
        let [present, earlier] = match *baseline {
            Some(known) if known.host == host && known.epoch == epoch => known.least,
            Some(known) if known.host == host && known.epoch + 1 == epoch => {
                [Nanos::MAX, known.least[0]]
            }
            _ => [Nanos::MAX; 2],
        };
        *baseline = Some(Baseline { host, epoch, least: [present.min(time), earlier] });
        Some(present.min(earlier)).filter(|&least| least < Nanos::MAX)
    }

    /// Those at `now`, of a data plane that runs on `plane`.
    pub fn rises(&mut self, now: Nanos, plane: &PlaneConfig) -> Rises {
        self.testimonies.retain(|_, testimony| now - testimony.at <= HOLD);
        let mut by_port = vec![Vec::new(); plane.ports.len()];
        for (&(port, witness), testimony) in &self.testimonies {
            by_port[port].push((witness, testimony.rise));
        }

        let mut rises = Rises::default();
        let subscribers = plane.subscribers.as_ref();
        let mut downstream = Vec::new();
        for (port, witnesses) in by_port.iter().enumerate() {
            let direction = subscribers.and_then(|subscribers| subscribers.direction(port));
            let tree = if direction == Some(Direction::Download) { subscribers } else { None };
            let votes = votes_at_port(tree, witnesses, &mut |_, _| {});
            rises.ports.push(rise_of(votes, if direction.is_some() { 2 } else { 1 }));
            if tree.is_some() {
                downstream.extend(witnesses);
            }
        }
        // A subscriber is one witness, on however many members of a LAG.
        let downstream: HashMap<Witness, Nanos> = downstream.into_iter().collect();
        votes_at_port(subscribers, &Vec::from_iter(downstream), &mut |name, votes| {
            rises.nodes.extend(rise_of(votes.to_vec(), 2).map(|rise| (name.to_owned(), rise)));
        });
        rises
    }
}

/// The votes of the port's children in the `tree`. `at_node` hears those of each node's on the way.
fn votes_at_port(
    tree: Option<&SubscriberConfig>,
    witnesses: &[(Witness, Nanos)],
    at_node: &mut dyn FnMut(&str, &[Vote]),
) -> Vec<Vote> {
    let network = tree.and_then(|tree| tree.network.as_deref());
    let nodes = network.map(Network::nodes).unwrap_or_default();
    let home = |witness: Witness| match witness {
        Witness::Subscriber(slot) => network?.node_of(tree?.roster.get(slot)?),
        Witness::Host(_) => None,
    };
    // The port's are last.
    let mut votes = vec![Vec::new(); nodes.len() + 1];
    for &(witness, rise) in witnesses {
        votes[home(witness).unwrap_or(nodes.len())].push(Vote { rise, witnesses: 1 });
    }
    for (index, node) in nodes.iter().enumerate().rev() {
        let mut own = std::mem::take(&mut votes[index]);
        at_node(&node.name, &own);
        votes[node.parent.unwrap_or(nodes.len())].extend(joint_vote(&mut own));
    }
    votes.pop().unwrap_or_default()
}

fn joint_vote(votes: &mut [Vote]) -> Option<Vote> {
    votes.sort_unstable_by_key(|vote| vote.rise);
    let lower_median = votes.get(votes.len().checked_sub(1)? / 2)?;
    Some(Vote { rise: lower_median.rise, witnesses: votes.iter().map(|vote| vote.witnesses).sum() })
}

fn rise_of(mut votes: Vec<Vote>, least_witnesses: usize) -> Option<Rise> {
    let joint = joint_vote(&mut votes).filter(|joint| joint.witnesses >= least_witnesses)?;
    Some(Rise { time: joint.rise, is_own: votes.len() >= least_witnesses })
}

#[cfg(test)]
mod tests {
    use pipelines::{Class, NetworkNode, PortConfig, Rate, RatePlan, Subscriber, SubscriberTable};

    use super::*;

    /// Slots 1 to 3 are beneath `north`, and 4 and 5 beneath `south`. Both nodes are beneath `site`.
    fn rises(added_ms: &[(usize, u64)]) -> [Option<(u64, bool)>; 4] {
        let plan = RatePlan::new(None, Rate::from_bits_per_second(1_000_000).unwrap());
        let list =
            ["north", "north", "north", "south", "south"].iter().zip(1..).map(|(node, n)| {
                let mut subscriber = Subscriber::new(format!("c{n}"), Vec::new(), plan, plan);
                subscriber.parent = Some((*node).to_owned());
                subscriber
            });
        let nodes = [("site", None), ("north", Some(0)), ("south", Some(0))];
        let nodes = nodes.map(|(name, parent)| NetworkNode::new(name.into(), parent));
        let mut subscribers =
            SubscriberConfig::new(SubscriberTable::new(list.collect()).unwrap(), 1, 0);
        subscribers.network = Some(Network::new(nodes.to_vec()).unwrap().into());
        let mut plane = PlaneConfig::new(vec![PortConfig::default(); 2]);
        plane.subscribers = Some(subscribers);

        // Each is at another distance.
        let sample = |slot: usize, added: u64, is_prompt| {
            let time = Nanos::from_millis(100 * slot as u64 + added);
            TcpFinding::new(
                1,
                Some(slot),
                Class::C,
                TcpEvent::RoundTrip { time, host: slot as u64, is_prompt },
            )
        };
        let mut watch = RiseWatch::default();
        watch.add(Nanos::ZERO, &[1, 2, 3, 4, 5].map(|slot| sample(slot, 0, true)));
        // It is the next epoch by now, and delayed ACKs are no testimony.
        let now = EPOCH + Nanos::from_secs(600);
        watch.add(now, &[1, 2, 3, 4, 5].map(|slot| sample(slot, 200, false)));
        watch.add(
            now,
            &Vec::from_iter(added_ms.iter().map(|&(slot, added)| sample(slot, added, true))),
        );
        let rises = watch.rises(now, &plane);
        let [site, north, south] =
            ["site", "north", "south"].map(|name| rises.nodes.get(name).copied());
        [rises.ports[1], site, north, south]
            .map(|rise| rise.map(|rise| (rise.time.0 / 1_000_000, rise.is_own)))
    }

    #[test]
    fn a_node_has_risen_only_if_most_of_what_is_beneath_it_has() {
        assert_eq!(rises(&[(1, 300)]), [None; 4], "one bad connection, alone");
        let of_north = |rise| [Some((rise, false)), Some((rise, false)), Some((rise, true)), None];
        assert_eq!(rises(&[(1, 300), (2, 1)]), of_north(1));
        assert_eq!(rises(&[(1, 300), (2, 40), (2, 42), (3, 0)]), of_north(40));
        assert_eq!(
            rises(&[(1, 50), (2, 50), (3, 50), (4, 0)]),
            [Some((0, false)), Some((0, true)), Some((50, true)), None],
            "one radio, and not the site"
        );
        assert_eq!(rises(&[(1, 50), (4, 50)])[1..], [Some((50, true)), None, None], "the backhaul");
    }
}
