//! The whole data plane: packets in at one port, and out of others' queues.

mod config;
mod deprecated;
mod live_rules;
mod subscriber_config;
mod subscriber_update;
mod taps;
mod tcp;
mod trace;
mod update;

use std::collections::BTreeMap;
use std::ops::Range;

pub use self::config::{Forwarding, PlaneConfig};
#[allow(deprecated)]
pub use self::deprecated::{Roster, Survey};
pub use self::subscriber_config::{SubscriberConfig, SubscriberWire};
pub use self::subscriber_update::SubscriberUpdate;
pub use self::trace::{Output, Trace};
pub use self::update::{Update, UpdateError};
use crate::base::{BURST, ConfigError, Hasher, Nanos, Packet, PortId, Slot};
use crate::egress::{
    CLASS_RING_PACKETS, Egress, PortSharing, RING_PACKETS, RingEnds, Trunk, TrunkPort,
};
use crate::ingress::{Bridge, Ingress, PortBatch, Station};
use crate::leaf::{Entry, SharedQueue};
use crate::rtt::TcpWatch;
use crate::stats::{MeterStats, PortStats, RxCounters, StageStats, TableStats};
use crate::subscribers::{Direction, NodeCounts, SubscriberStats, TopTalkers, Unlisted};

/// A switch's tables, ports and queues, over packet buffers of type `P`.
///
/// Ports are known by their index in [`PlaneConfig::ports`]; a call with any other index does
/// nothing. `now` never goes backwards from one call to the next. The verdict on each packet
/// depends on the times of the calls, and not on how arrivals are grouped into bursts.
#[derive(Debug)]
pub struct DataPlane<P> {
    ingress: Ingress,
    egresses: Vec<Egress<P>>,
    /// The burst that is passing the tables. It is empty between calls.
    burst: Vec<P>,
    /// What that burst yields for each port. These are empty between calls too.
    batches: Vec<PortBatch<P>>,
    tcp_watch: Option<TcpWatch>,
}

impl<P: Packet> DataPlane<P> {
    /// Builds the data plane, and allocates all the memory that it will use.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn new(config: &PlaneConfig) -> Result<Self, ConfigError> {
        Ok(Self::for_workers(config, 1, &vec![0; config.ports.len()])?.swap_remove(0))
    }

    /// Builds a data plane for each of several workers. `owners` has the worker of each port, which
    /// queues for it and [transmits](Self::transmit) on it, as do any [helpers](PlaneConfig::tx_workers).
    /// Any worker may [receive](Self::receive) from any port, and each must call
    /// [`poll_handoff`](Self::poll_handoff) in its loop. Their clocks have one origin, and they share a
    /// bridge's addresses.
    ///
    /// # Errors
    /// The first setting that cannot work, or a port without a worker.
    pub fn for_workers(
        config: &PlaneConfig,
        workers: usize,
        owners: &[usize],
    ) -> Result<Vec<Self>, ConfigError> {
        config.validate()?;
        check_workers(config, workers, owners)?;
        let hasher = Hasher::new(config.seed);
        let bridge = match config.forwarding {
            Forwarding::Bridge => Some(Bridge::new(&config.bridge, hasher)),
            Forwarding::Wire => None,
        };
        let ports = config.ports.len();
        let mut planes = Vec::new();
        for pipeline in config.pipeline().build(workers, hasher)? {
            planes.push(Self {
                ingress: Ingress::new(pipeline, ports, bridge.clone(), config.counts_handshakes),
                egresses: Vec::with_capacity(ports),
                burst: Vec::with_capacity(BURST),
                batches: (0..ports).map(|_| PortBatch::new()).collect(),
                tcp_watch: None,
            });
        }

        let mut trunks = BTreeMap::new();
        for (egress, &owner) in config.egresses().iter().zip(owners) {
            let port = egress.index;
            let tx_workers = config.tx_workers(port, owner);
            let trunk = egress
                .port
                .trunk
                .map(|trunk| trunks.entry(trunk.device).or_insert_with(Trunk::new));
            let shared = PortSharing {
                queue: SharedQueue::new(tx_workers.len()),
                trunk: trunk.map(|trunk| TrunkPort::new(trunk)),
            };
            let home = |worker| config.home_of(port, owner, worker);
            let all_rings = if config.has_subscribers(port) {
                RingEnds::connect(workers, &tx_workers, (RING_PACKETS, workers - 1), |_, _| true)
            } else {
                let outside = workers - tx_workers.len();
                RingEnds::connect(workers, &tx_workers, (RING_PACKETS, outside), |worker, shard| {
                    home(worker) == shard
                })
            };
            let class_room = (CLASS_RING_PACKETS, workers - 1);
            let class_rings = RingEnds::connect(workers, &[owner], class_room, |_, _| true);
            for (worker, rings) in all_rings.into_iter().zip(class_rings).enumerate() {
                let shard = config.shard_of(port, owner, worker);
                let part = Egress::new(egress, shard, home(worker), &shared, rings, hasher);
                planes[worker].egresses.push(part);
            }
        }
        Ok(planes)
    }

    /// Queues the packets that other workers have handed over for `port`, and counts them. Their
    /// time in the ring counts as queuing delay.
    #[inline(never)]
    pub fn poll_handoff(&mut self, port: usize, now: Nanos) -> u64 {
        let Some(egress) = self.egresses.get_mut(port) else { return 0 };
        let PortBatch { default, in_classes } = &mut self.batches[port];
        egress.poll_class_handoff(now, in_classes) + egress.poll_handoff(now, default)
    }

    /// The number of ports.
    pub fn ports(&self) -> usize {
        self.egresses.len()
    }

    /// `None` if there is no such port.
    #[inline(always)]
    fn port_id(&self, port: usize) -> Option<PortId> {
        (port < self.ports()).then_some(PortId(port as u8))
    }

    /// Takes a burst that `port` received at `now`, and queues or drops each packet.
    #[inline]
    pub fn receive(&mut self, port: usize, now: Nanos, burst: impl IntoIterator<Item = P>) {
        let Some(port) = self.port_id(port) else { return };
        let mut packets = burst.into_iter();
        // A driver's burst is moved whole, which saves 5 instructions a packet.
        while packets.size_hint().1.is_none_or(|most| most > BURST) {
            self.burst.extend(packets.by_ref().take(BURST));
            if self.burst.is_empty() {
                return;
            }
            self.forward_burst(port, now);
        }
        self.burst.extend(packets);
        if !self.burst.is_empty() {
            self.forward_burst(port, now);
        }
    }

    /// Empties `self.burst` into the queues.
    #[inline(never)]
    fn forward_burst(&mut self, port: PortId, now: Nanos) {
        self.egresses[port.index()].taps().on_receive(now, &self.burst);
        self.ingress.classify(now, port, &mut self.burst, &mut ());
        self.watch_tcp(port, now);
        let Self { ingress, egresses, burst, batches, .. } = self;
        // A burst that simply crosses a wire need not be sorted by port. That saves 48 instructions a packet.
        if ingress.is_fast_path()
            && let Some(peer) = egresses.get_mut(port.wire_peer().index())
        {
            let metas = &mut ingress.metas[..burst.len()];
            peer.enqueue_burst(now, now, burst, metas);
            return;
        }
        ingress.forward(now, port, burst, batches, &mut ());
        for (egress, PortBatch { default, in_classes }) in egresses.iter_mut().zip(batches) {
            // These come first, so that no subscriber's packet passes straight through ahead of them.
            if !in_classes.is_empty() {
                egress.enqueue_in_classes(now, now, in_classes);
            }
            if !default.is_empty() {
                egress.enqueue_burst(now, now, &mut default.packets, &mut default.metas);
                default.clear();
            }
        }
    }

    /// Receives one packet just as [`receive`](Self::receive) does, and tells what became of it.
    /// This allocates, so it is not for the packet path.
    pub fn trace(&mut self, port: usize, now: Nanos, packet: P) -> Trace {
        let mut trace = Trace::default();
        let Some(port) = self.port_id(port) else { return trace };
        self.burst.push(packet);
        self.egresses[port.index()].taps().on_receive(now, &self.burst);
        self.ingress.classify(now, port, &mut self.burst, &mut trace);
        self.ingress.forward(now, port, &mut self.burst, &mut self.batches, &mut trace);
        for output in &mut trace.outputs {
            let PortBatch { default, in_classes } = &mut self.batches[output.port];
            let egress = &mut self.egresses[output.port];
            if output.class.is_some() {
                let entry = Entry { arrival: now, meta: in_classes.metas.remove(0) };
                output.queue = egress.enqueue_in_class(now, entry, in_classes.packets.remove(0));
                continue;
            }
            let packet = default.packets.remove(0);
            let (queue, slot) = egress.enqueue_one(now, packet, default.metas.remove(0));
            output.queue = queue;
            output.subscriber = slot.number();
        }
        trace
    }

    /// Gives `sink` the packets that may leave `port` at `now`, at most `max`, and counts them.
    #[inline(never)]
    pub fn transmit(&mut self, port: usize, now: Nanos, max: usize, sink: impl FnMut(P)) -> usize {
        let Some(egress) = self.egresses.get_mut(port) else { return 0 };
        egress.transmit(now, max, sink)
    }

    /// When [`transmit`](Self::transmit) next has work on `port`, or `None` if the port holds no
    /// packets, or its link is out for good. The time is in the past if that work is overdue.
    pub fn next_deadline(&self, port: usize) -> Option<Nanos> {
        self.egresses.get(port)?.next_deadline()
    }

    /// The packets that this worker holds for `port`, in its queues and its delay line.
    #[inline]
    pub fn queued(&self, port: usize) -> usize {
        self.egresses.get(port).map_or(0, Egress::len)
    }

    /// Changes the settings at `now`, all at once, and loses no packet: a queue that is over a
    /// lowered limit drains. Counters go on, and so do controllers whose algorithm stays.
    ///
    /// # Errors
    /// An update that has been applied before, or was prepared for another config or another worker.
    /// Nothing changes then.
    pub fn try_apply(&mut self, now: Nanos, update: &mut Update<P>) -> Result<(), UpdateError> {
        self.check_update(update)?;
        update.is_applied = true;
        self.ingress.reconfigure(&mut update.pipeline, update.ageing, update.counts_handshakes);
        for (egress, new) in self.egresses.iter_mut().zip(&mut update.egresses) {
            egress.reconfigure(now, new);
        }
        Ok(())
    }

    fn check_update(&self, update: &Update<P>) -> Result<(), UpdateError> {
        if update.is_applied {
            return Err(UpdateError::AlreadyApplied);
        }
        let ports = || self.egresses.iter().zip(&update.egresses);
        let fits_config = update.egresses.len() == self.ports()
            && self.ingress.bridge.is_some() == (update.forwarding == Forwarding::Bridge)
            && ports().all(|(egress, new)| egress.fits_config(new));
        if !fits_config {
            return Err(UpdateError::OtherConfig);
        }
        if !ports().all(|(egress, new)| egress.fits_worker(new)) {
            return Err(UpdateError::OtherWorker);
        }
        Ok(())
    }

    /// Brings idle controllers, the reports of overload and the count of capacity up to `now`. It changes no verdict.
    pub fn tick(&mut self, now: Nanos) {
        for egress in &mut self.egresses {
            egress.tick(now);
        }
    }

    /// Tells it that its worker has been kept from running for `length`, up to `now`. Where the worker
    /// shares a queue, the backlog that this has caused then does not delay the others' packets.
    #[cold]
    pub fn on_stall(&mut self, now: Nanos, length: Nanos) {
        for egress in &mut self.egresses {
            egress.on_stall(now, length);
        }
    }

    /// Tells it whether `port` has a link, as it does at first. A member of a LAG that has none drops what
    /// comes for its subscribers, so that this takes nothing from their plans and nodes on the other members.
    pub fn set_link(&mut self, port: usize, is_up: bool) {
        if let Some(egress) = self.egresses.get_mut(port) {
            egress.set_link(is_up);
        }
    }

    /// Drops every packet held, counting each as [`Shutdown`](crate::DropReason::Shutdown), and
    /// reports any overload that the hold time has kept back. With several workers, all must first
    /// have stopped receiving.
    pub fn discard_all(&mut self) {
        for (egress, batch) in self.egresses.iter_mut().zip(&mut self.batches) {
            egress.discard_class_handoff(&mut batch.in_classes);
            egress.discard_all(&mut batch.default);
        }
    }

    /// A copy of each port's totals. This allocates, so it is not for the packet path.
    pub fn stats(&self) -> Vec<PortStats> {
        let mut ports: Vec<PortStats> = self.egresses.iter().map(Egress::stats).collect();
        for (stats, rx) in ports.iter_mut().zip(&self.ingress.counters) {
            rx.add_to(stats);
        }
        ports
    }

    /// Moves each port's counts into `ports`, and starts them again from zero. It swaps histograms
    /// instead of copying them, so a worker can do it between two bursts if `ports` are
    /// [prepared](PortStats::prepare). [`PortStats::add`] makes totals of what is taken.
    pub fn take_stats(&mut self, ports: &mut [PortStats]) {
        for (port, stats) in ports.iter_mut().enumerate().take(self.ports()) {
            self.egresses[port].take_stats(stats);
            self.ingress.counters[port].add_to(stats);
            self.ingress.counters[port] = RxCounters::default();
        }
    }

    /// The counters of the subscriber in `slot`, if this worker has its queue. On a LAG they are the sum of
    /// the queues that it has, to which those of the other workers must be [added](SubscriberStats::add).
    pub fn subscriber_stats(
        &mut self,
        now: Nanos,
        direction: Direction,
        slot: usize,
    ) -> Option<SubscriberStats> {
        let slot = Slot(u32::try_from(slot).ok()?);
        let egresses = self.egresses.iter_mut();
        let of_members =
            egresses.filter_map(|egress| egress.subscriber_stats(now, direction, slot));
        of_members.reduce(|mut sum, stats| {
            sum.add(&stats);
            sum
        })
    }

    /// Adds to `sums`, which has a place for each node of the [`Network`](crate::Network), what this
    /// worker has sent for the subscribers directly beneath that node. See [`add_up`](crate::Network::add_up).
    pub fn add_node_counts(&mut self, direction: Direction, sums: &mut [NodeCounts]) {
        for egress in &mut self.egresses {
            egress.add_node_counts(direction, sums);
        }
    }

    /// Adds to `list` the busy addresses of no subscriber, in no order. Only the owner of the direction's
    /// port has any, and each member of a LAG has its own. It does not allocate if `list` has room for
    /// [`Unlisted::MAX_ADDRESSES`] of each.
    pub fn add_unlisted(&mut self, direction: Direction, list: &mut Vec<Unlisted>) {
        for egress in &mut self.egresses {
            egress.add_unlisted(direction, list);
        }
    }

    /// Ranks some of the subscribers that have had a packet since the last scan, few enough to do
    /// between two bursts. Call it again until it returns true. With a LAG, [join](TopTalkers::join_members)
    /// the result once every worker has done so.
    pub fn scan_top_talkers(&mut self, top: &mut TopTalkers) -> bool {
        for egress in &mut self.egresses {
            let is_done = egress.scan_top_talkers(top);
            if !is_done {
                return false;
            }
        }
        for egress in &mut self.egresses {
            egress.end_scan();
        }
        true
    }

    /// A copy of each table's hit counters.
    pub fn table_stats(&self) -> Vec<TableStats> {
        let mut tables = Vec::new();
        self.copy_table_stats(&mut tables);
        tables
    }

    /// The same, into lists that need not be allocated if they are long enough.
    pub fn copy_table_stats(&self, tables: &mut Vec<TableStats>) {
        self.ingress.pipeline.copy_table_stats(tables);
    }

    /// Overwrites `meters` with what each has counted on this worker. It does not allocate if there is room.
    pub fn copy_meter_stats(&self, meters: &mut Vec<MeterStats>) {
        self.ingress.pipeline.copy_meter_stats(meters);
    }

    /// The same for each stage.
    pub fn copy_stage_stats(&self, stages: &mut Vec<StageStats>) {
        self.ingress.pipeline.copy_stage_stats(stages);
    }

    /// The number of addresses that a bridge knows at `now`, or `None` for a wire.
    pub fn stations(&self, now: Nanos) -> Option<u64> {
        let bridge = self.ingress.bridge.as_ref()?;
        Some(bridge.stations(now, 0..usize::MAX).count() as u64)
    }

    /// The addresses in some of the [slots](crate::BridgeConfig::size) of a bridge's table, so that
    /// a worker can list it a little at a time.
    pub fn stations_in(&self, now: Nanos, slots: Range<usize>) -> impl Iterator<Item = Station> {
        self.ingress.bridge.iter().flat_map(move |bridge| bridge.stations(now, slots.clone()))
    }
}

/// Checks that every port has an owner among the workers, and that no worker has two shards of one.
fn check_workers(
    config: &PlaneConfig,
    workers: usize,
    owners: &[usize],
) -> Result<(), ConfigError> {
    if owners.len() != config.ports.len() || owners.iter().any(|&owner| owner >= workers) {
        return Err(ConfigError::new("port", "each port needs one of the workers as its owner"));
    }
    for (port, &owner) in owners.iter().enumerate() {
        let tx_workers = config.tx_workers(port, owner);
        for (place, worker) in tx_workers.iter().enumerate() {
            if *worker >= workers || tx_workers[..place].contains(worker) {
                let message = "list other workers than the port's owner, each once";
                return Err(ConfigError::new("helpers", message));
            }
        }
    }
    Ok(())
}
