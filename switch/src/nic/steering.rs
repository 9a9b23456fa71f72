//! Has a NIC put each subscriber's packets in the receive queue of the worker that has the subscriber.
//!
//! The data plane deals subscribers out by the hash that the NIC is given here. A packet that still
//! comes to another worker, such as one for a subscriber's second address, is handed over.

use dpdk_bindings::AddressRss;
use pipelines::{AddressHash, Direction};

use crate::config::Config;
use crate::config::device::Device;
use crate::config::placement::Placement;

#[derive(Clone)]
pub(crate) struct Steering {
    direction: Direction,
    /// Of the port that receives.
    ingress: Placement,
    /// The workers that share the subscribers of the port that sends.
    shards: Vec<usize>,
    /// Whether a port that receives the other direction is on the same card.
    is_on_one_card: bool,
}

/// A PCI address without its function.
fn card(device: &Device) -> Option<&str> {
    let Device::Pci(_) = device else { return None };
    Some(device.name().rsplit_once('.')?.0)
}

impl Steering {
    /// `None` unless the packets that `port` receives are for subscribers that several workers share,
    /// and the same workers receive them. Any other receiver would be left without work.
    /// A trunk has none either: its one hash cannot serve both directions.
    pub(crate) fn of(config: &Config, port: usize) -> Option<Self> {
        if config.ports_beside(port).len() > 1 {
            return None;
        }
        let subscribers = config.plane.subscribers.as_ref()?;
        let direction = match subscribers.direction(port)? {
            Direction::Download => Direction::Upload,
            Direction::Upload => Direction::Download,
        };
        let wire = subscribers.wires().into_iter().find(|wire| wire.ports.contains(&port))?;
        let egress = wire.ports[direction as usize];
        let placement = config.placement();
        let shards = placement[egress].tx_workers.clone();
        let ingress = placement[port].clone();
        let are_the_same = ingress.rx.len() == shards.len()
            && shards.iter().all(|worker| ingress.rx.contains(worker));
        let card_of = |port: usize| card(&config.ports[port].device);
        let is_on_one_card = card_of(port).is_some()
            && subscribers.ports_of(direction).any(|other| card_of(other) == card_of(port));
        let steering = Self { direction, ingress, shards, is_on_one_card };
        (steering.shards.len() > 1 && are_the_same).then_some(steering)
    }

    /// Whether it must do without, if its card has one hash for all its ports. Downloads have most packets.
    pub(crate) fn gives_way_on_card(&self) -> bool {
        self.is_on_one_card && self.direction == Direction::Upload
    }

    /// For a device with so many receive `queues`.
    pub(crate) fn rss(&self, queues: u16) -> AddressRss {
        let queue_of = |bucket: usize| {
            let worker = self.shards[bucket % self.shards.len()];
            let polled = (0..queues).find(|&queue| self.ingress.rx_worker(queue.into()) == worker);
            polled.unwrap_or(bucket as u16 % queues)
        };
        let by_source = self.direction == Direction::Upload;
        AddressRss::new(by_source, AddressHash::KEY, std::array::from_fn(queue_of))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(wan: &str, lan: &str) -> Config {
        let text = format!(
            "dpdk.cores = [4, 5, 6]
            port = [{{ name = 'wan', device = '03:00.0', {wan} }},
                    {{ name = 'lan', device = '03:00.1', {lan} }}]
            subscribers = {{ file = 'list.csv', downstream = 'lan', upstream = 'wan' }}"
        );
        Config::from_bytes("c.toml", text.as_bytes()).unwrap()
    }

    #[test]
    fn each_bucket_goes_to_the_queue_of_its_worker_and_uploads_go_by_their_source() {
        let config = config("rx_cores = [4, 5, 6], tx_cores = [4, 6]", "tx_cores = [6, 4, 5]");
        let downloads = Steering::of(&config, 0).unwrap().rss(3);
        assert_eq!((downloads.by_source, &downloads.queues[..6]), (false, &[2, 0, 1, 2, 0, 1][..]));
        let uploads = Steering::of(&config, 1).unwrap().rss(2);
        assert_eq!((uploads.by_source, &uploads.queues[..4]), (true, &[0, 1, 0, 1][..]));
    }

    #[test]
    fn on_one_card_only_uploads_give_way() {
        let cores = "rx_cores = [4, 5], tx_cores = [4, 5]";
        let mut config = config(cores, cores);
        let gives_way = |config: &Config| {
            [0, 1].map(|port| Steering::of(config, port).unwrap().gives_way_on_card())
        };
        assert_eq!(gives_way(&config), [false, true]);
        config.ports[1].device = Device::Pci("0000:04:00.1".into());
        assert_eq!(gives_way(&config), [false, false]);
    }

    #[test]
    fn receivers_that_are_not_the_subscribers_workers_keep_the_hash_of_flows() {
        for rx_cores in ["[4, 5, 6]", "[4, 6]"] {
            let config = config(&format!("rx_cores = {rx_cores}"), "tx_cores = [4, 5]");
            assert!(Steering::of(&config, 0).is_none(), "{rx_cores}");
        }
    }
}
