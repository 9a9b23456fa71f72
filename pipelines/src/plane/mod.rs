//! The whole data plane: packets in at one port, and out of others' queues.

pub(crate) mod config;
pub(crate) mod deprecated;
pub(crate) mod trace;
pub(crate) mod update;

use self::config::{ConfigError, Forwarding, PlaneConfig};
use self::trace::Trace;
use self::update::Update;
use crate::base::hash::Hasher;
use crate::base::packet::Packet;
use crate::base::units::Nanos;
use crate::egress::Egress;
use crate::egress::handoff::PortShared;
use crate::ingress::Ingress;
use crate::ingress::bridge::{Bridge, Station};
use crate::ingress::tables::BURST;
use crate::stats::port::{PortStats, TableStats};
use crate::subscribers::table::Direction;
use crate::subscribers::top_talkers::{SubscriberStats, TopTalkers};
use crate::wire::meta::Batch;

/// A switch's tables, ports and queues, over packet buffers of type `P`.
///
/// Ports are known by their index in [`PlaneConfig::ports`]; a call with any other index does
/// nothing. `now` never goes backwards from one call to the next. The verdict on each packet
/// depends on the times of the calls, and not on how packets are grouped into bursts.
#[derive(Debug)]
pub struct DataPlane<P> {
    ingress: Ingress,
    egresses: Vec<Egress<P>>,
    /// Both are empty between calls: the burst at the tables, and what it yields for each port.
    burst: Vec<P>,
    out: Vec<Batch<P>>,
}

impl<P: Packet> DataPlane<P> {
    /// Builds the data plane, and allocates all the memory that it will use.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn new(config: &PlaneConfig) -> Result<Self, ConfigError> {
        Ok(Self::for_workers(config, 1, &vec![0; config.ports.len()])?.swap_remove(0))
    }

    /// Builds a data plane for each of several workers. `owners` has the worker of each port, which alone
    /// queues for it and [transmits](Self::transmit) on it. Any worker may [receive](Self::receive)
    /// from any port, and each must call [`poll_handoff`](Self::poll_handoff) in its loop. Their clocks have
    /// one origin, and they share a bridge's addresses. The [helpers](crate::SubscriberConfig::helpers)
    /// of a port with subscribers transmit on it too.
    ///
    /// # Errors
    /// The first setting that cannot work, or a port without a worker.
    pub fn for_workers(
        config: &PlaneConfig,
        workers: usize,
        owners: &[usize],
    ) -> Result<Vec<Self>, ConfigError> {
        config.validate()?;
        if owners.len() != config.ports.len() || owners.iter().any(|&owner| owner >= workers) {
            return Err(ConfigError::new(
                "port",
                "each port needs one of the workers as its owner",
            ));
        }
        let senders: Vec<_> = owners
            .iter()
            .enumerate()
            .map(|(port, &owner)| config.tx_workers(port, owner))
            .collect();
        let is_unfit = |own: &Vec<usize>| {
            (1..own.len()).any(|at| own[at] >= workers || own[..at].contains(&own[at]))
        };
        if senders.iter().any(is_unfit) {
            return Err(ConfigError::new(
                "helpers",
                "list other workers than the port's owner, each once",
            ));
        }
        let crossing = |own: &Vec<usize>| {
            if workers > 1 { PortShared::new(own.len()) } else { PortShared::none() }
        };
        let (crossings, bridge): (Vec<_>, _) =
            (senders.iter().map(crossing).collect(), bridge(config));
        let plane = |worker: usize| {
            let egress = |(port, (senders, crossing)): (usize, (&Vec<usize>, _))| {
                Egress::new(config, port, senders.iter().position(|&own| own == worker), crossing)
            };
            Self::with(
                config,
                bridge.clone(),
                senders.iter().zip(&crossings).enumerate().map(egress).collect(),
            )
        };
        (0..workers).map(plane).collect()
    }

    fn with(
        config: &PlaneConfig,
        bridge: Option<Bridge>,
        egresses: Vec<Egress<P>>,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            ingress: Ingress::new(config, bridge)?,
            egresses,
            burst: Vec::with_capacity(BURST),
            out: config
                .ports
                .iter()
                .map(|_| Batch::with_capacity(PlaneConfig::IN_FLIGHT))
                .collect(),
        })
    }

    /// Queues the packets that other workers have handed over for `port`, and counts them. Their
    /// time in the ring counts as queuing delay.
    #[inline(never)]
    pub fn poll_handoff(&mut self, port: usize, now: Nanos) -> u64 {
        self.egresses
            .get_mut(port)
            .zip(self.out.get_mut(port))
            .map_or(0, |(egress, batch)| egress.collect(now, batch))
    }

    /// The number of ports.
    pub fn ports(&self) -> usize {
        self.egresses.len()
    }

    /// Takes a burst that `port` received at `now`, and queues or drops each packet.
    #[inline]
    pub fn receive(&mut self, port: usize, now: Nanos, burst: impl IntoIterator<Item = P>) {
        let mut packets = burst.into_iter();
        while port < self.ports() {
            self.burst.extend(packets.by_ref().take(BURST));
            if self.burst.is_empty() {
                return;
            }
            self.switch(port, now);
        }
    }

    /// Empties `self.burst` into the queues.
    #[inline(never)]
    fn switch(&mut self, port: usize, now: Nanos) {
        let Self { ingress, egresses, burst, out } = self;
        let is_fast_path = ingress.classify(port as u8, burst, &mut ());
        if let Some(peer) = egresses.get_mut(port ^ 1).filter(|_| is_fast_path) {
            let count = burst.len();
            return peer.accept(now, now, burst, &mut ingress.metas[..count]);
        }
        ingress.route(now, port as u8, burst, out, &mut ());
        for (egress, batch) in
            egresses.iter_mut().zip(out).filter(|(_, batch)| !batch.packets.is_empty())
        {
            egress.accept(now, now, &mut batch.packets, &mut batch.metas);
            batch.metas.clear();
        }
    }

    /// Receives one packet just as [`receive`](Self::receive) does, and tells what became of it.
    /// This allocates, so it is not for the packet path.
    pub fn trace(&mut self, port: usize, now: Nanos, packet: P) -> Trace {
        let mut trace = Trace::default();
        if port < self.ports() {
            self.burst.push(packet);
            self.ingress.classify(port as u8, &mut self.burst, &mut trace);
            self.ingress.route(now, port as u8, &mut self.burst, &mut self.out, &mut trace);
        }
        for output in &mut trace.outputs {
            let batch = &mut self.out[output.port];
            let (packet, meta) = (batch.packets.remove(0), batch.metas.remove(0));
            (output.queue, output.subscriber) =
                self.egresses[output.port].enqueue_one(now, packet, meta);
        }
        trace
    }

    /// Gives `sink` the packets that may leave `port` at `now`, at most `max`, and counts them.
    #[inline(never)]
    pub fn transmit(&mut self, port: usize, now: Nanos, max: usize, sink: impl FnMut(P)) -> usize {
        self.egresses.get_mut(port).map_or(0, |egress| egress.transmit(now, max, sink))
    }

    /// When [`transmit`](Self::transmit) next has work on `port`, or `None` if the port holds no
    /// packets. The time is in the past if that work is overdue.
    pub fn next_deadline(&self, port: usize) -> Option<Nanos> {
        self.egresses.get(port)?.next_deadline()
    }

    /// Changes the settings at `now`, all at once, and loses no packet: a queue that is over a
    /// lowered limit drains. Counters go on, and so do controllers whose algorithm stays.
    /// An update is for one use; to apply it again does nothing useful.
    pub fn apply(&mut self, now: Nanos, update: &mut Update<P>) {
        if update.egresses.len() == self.ports() {
            self.ingress.reconfigure(update);
            self.egresses
                .iter_mut()
                .zip(&mut update.egresses)
                .for_each(|(own, new)| own.reconfigure(now, new));
        }
    }

    /// Brings idle controllers, and the reports of overload, up to `now`. It changes no verdict.
    pub fn tick(&mut self, now: Nanos) {
        self.egresses.iter_mut().for_each(|egress| egress.tick(now));
    }

    /// Drops every packet held, counting each as [`Shutdown`](crate::DropReason::Shutdown), and
    /// reports any overload that the hold time has kept back. With several workers, all must first
    /// have stopped receiving.
    pub fn discard_all(&mut self) {
        self.egresses
            .iter_mut()
            .zip(&mut self.out)
            .for_each(|(egress, batch)| egress.discard_all(batch));
    }

    /// A copy of each port's totals. This allocates, so it is not for the packet path.
    pub fn stats(&self) -> Vec<PortStats> {
        let mut ports: Vec<PortStats> = self.egresses.iter().map(Egress::stats).collect();
        ports
            .iter_mut()
            .zip(&self.ingress.arrivals)
            .for_each(|(port, arrivals)| arrivals.add_to(port));
        ports
    }

    /// Moves each port's counts into `ports`, and starts them again from zero. It swaps histograms
    /// instead of copying them, so a worker can do it between two bursts if `ports` are
    /// [prepared](PortStats::prepare). [`PortStats::add`] makes totals of what is taken.
    pub fn take_stats(&mut self, ports: &mut [PortStats]) {
        for ((port, egress), arrivals) in
            ports.iter_mut().zip(&mut self.egresses).zip(&mut self.ingress.arrivals)
        {
            egress.take_stats(port);
            std::mem::take(arrivals).add_to(port);
        }
    }

    /// The counters of the subscriber in `slot`, if this worker has its queue.
    pub fn subscriber_stats(
        &mut self,
        now: Nanos,
        direction: Direction,
        slot: usize,
    ) -> Option<SubscriberStats> {
        let slot = u32::try_from(slot).ok()?;
        self.egresses.iter_mut().find_map(|egress| egress.subscriber_stats(now, direction, slot))
    }

    /// Ranks some of the subscribers that have had a packet since the last survey, few enough to do
    /// between two bursts. Call it again until it returns true.
    pub fn scan_top_talkers(&mut self, survey: &mut TopTalkers) -> bool {
        let is_done = self.egresses.iter_mut().all(|egress| egress.survey(survey));
        self.egresses.iter_mut().filter(|_| is_done).for_each(Egress::end_survey);
        is_done
    }

    /// A copy of each table's hit counters.
    pub fn table_stats(&self) -> Vec<TableStats> {
        let mut tables = Vec::new();
        self.copy_table_stats(&mut tables);
        tables
    }

    /// The same, into lists that need not be allocated if they are long enough.
    pub fn copy_table_stats(&self, tables: &mut Vec<TableStats>) {
        self.ingress.copy_table_stats(tables);
    }

    /// The number of addresses that a bridge knows at `now`, or `None` for a wire.
    pub fn stations(&self, now: Nanos) -> Option<u64> {
        self.ingress.bridge.as_ref().map(|_| self.stations_in(now, 0..usize::MAX).count() as u64)
    }

    /// The addresses in some of the [slots](crate::BridgeConfig::size) of a bridge's table, so that
    /// a worker can list it a little at a time.
    pub fn stations_in(
        &self,
        now: Nanos,
        slots: std::ops::Range<usize>,
    ) -> impl Iterator<Item = Station> {
        self.ingress.bridge.iter().flat_map(move |bridge| bridge.stations(now, slots.clone()))
    }
}

fn bridge(config: &PlaneConfig) -> Option<Bridge> {
    (config.forwarding == Forwarding::Bridge)
        .then(|| Bridge::new(&config.bridge, Hasher::new(config.seed)))
}
