//! How other threads reach a worker without ever making it wait.
//!
//! A request carries all the memory that its answer needs. The worker fills that in and sends the
//! request back whole, so it neither allocates nor frees.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use pipelines::{
    FlowCounts, LiveRules, NodeCounts, Station, SubscriberStats, SubscriberUpdate, Tap, TapId,
    TcpFindings, TcpWatch, TopTalkers, Unlisted, Update, UpdateError,
};
use rustix::event::{EventfdFlags, eventfd};

use super::frame::Frame;
use super::ports::PortQueues;
use super::pulse::Pulse;
use crate::stats::sample::Sample;
use crate::util::error::Error;

pub(crate) enum WorkerRequest {
    Sample(Sample),
    /// It is to move no more packets, so that no ring fills behind another worker's last sample.
    Halt,
    /// It is to drop what it holds, and report any overload that is held back. All must have halted.
    Discard,
    Apply {
        update: Update<Frame>,
        outcome: Result<(), UpdateError>,
    },
    ApplySubscriber {
        update: SubscriberUpdate,
        outcome: Result<(), UpdateError>,
    },
    /// It is to exchange its live rules for these.
    SwapLiveRules {
        rules: Option<LiveRules>,
        outcome: Result<(), UpdateError>,
    },
    /// It is to exchange its queues of this port for these.
    SwapQueues {
        port: usize,
        queues: PortQueues,
    },
    Link {
        port: usize,
        is_up: bool,
    },
    Stations {
        slots: Range<usize>,
        found: Vec<Station>,
    },
    /// One step of a scan, and whether it was the worker's last.
    ScanTopTalkers {
        top: Box<TopTalkers>,
        is_done: bool,
    },
    /// The statistics of the subscriber in a slot, for each direction that the worker has.
    Subscriber {
        slot: usize,
        stats: Box<[SubscriberStats; 2]>,
    },
    /// It is to add its counts of each node to these, which are by direction.
    NodeCounts([Vec<NodeCounts>; 2]),
    /// It is to add its unlisted addresses to these, which are by direction and have room for them.
    Unlisted([Vec<Unlisted>; 2]),
    /// It is to exchange its watch for this.
    SwapTcpWatch(Option<TcpWatch>),
    /// It is to exchange what that has found for these.
    TcpFindings(Box<TcpFindings>),
    /// The tap comes back only if the port has no room for it.
    AddTap {
        port: usize,
        tap: Option<Tap>,
    },
    /// It is to exchange what this tap has counted for these, which are empty.
    FlowCounts {
        id: TapId,
        counts: FlowCounts,
    },
    RemoveTap {
        id: TapId,
        removed: Option<Tap>,
    },
}

pub(crate) struct Mailbox {
    requests: ArrayQueue<WorkerRequest>,
    replies: ArrayQueue<WorkerRequest>,
    doorbell: OwnedFd,
    is_closed: AtomicBool,
    /// It is busy while a request waits for its answer.
    pub(crate) pulse: Pulse,
}

impl Mailbox {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            requests: ArrayQueue::new(1),
            replies: ArrayQueue::new(1),
            doorbell: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            is_closed: AtomicBool::new(false),
            pulse: Pulse::default(),
        })
    }

    /// Waits for `request` to come back. It fails if the worker has gone. There is one caller at a time.
    pub(crate) fn call(&self, request: WorkerRequest) -> Result<WorkerRequest, Error> {
        let _waiting = self.pulse.busy();
        self.requests.push(request).map_err(|_| Error::stopping())?;
        // Without the bell, the worker still wakes within a second.
        let _ = rustix::io::write(&self.doorbell, &1_u64.to_ne_bytes());
        loop {
            // This is read first, since a worker may answer and then go.
            let is_closed = self.is_closed.load(Ordering::Acquire);
            match self.replies.pop() {
                Some(reply) => return Ok(reply),
                None if is_closed => return Err(Error::stopping()),
                None => std::thread::sleep(Duration::from_micros(50)),
            }
        }
    }

    /// Has the worker fill in `blank`.
    pub(crate) fn sample(&self, blank: Sample) -> Result<Sample, Error> {
        match self.call(WorkerRequest::Sample(blank))? {
            WorkerRequest::Sample(sample) => Ok(sample),
            _ => Err(mismatched_reply()),
        }
    }

    /// What the worker's data plane gives up is freed here, on the caller's thread.
    pub(crate) fn apply(&self, update: Update<Frame>) -> Result<(), Error> {
        match self.call(WorkerRequest::Apply { update, outcome: Ok(()) })? {
            WorkerRequest::Apply { outcome, .. } => {
                outcome.map_err(|error| Error::cannot("change a worker's settings", error))
            }
            _ => Err(mismatched_reply()),
        }
    }

    /// Returns whether the worker had room for it.
    pub(crate) fn apply_subscriber(&self, update: SubscriberUpdate) -> Result<bool, Error> {
        match self.call(WorkerRequest::ApplySubscriber { update, outcome: Ok(()) })? {
            WorkerRequest::ApplySubscriber { outcome, .. } => match outcome {
                Ok(()) => Ok(true),
                Err(UpdateError::NoRoom) => Ok(false),
                Err(error) => Err(Error::cannot("change a worker's subscriber", error)),
            },
            _ => Err(mismatched_reply()),
        }
    }

    /// The worker's old ones are freed here, on the caller's thread.
    pub(crate) fn swap_live_rules(&self, rules: LiveRules) -> Result<(), Error> {
        match self.call(WorkerRequest::SwapLiveRules { rules: Some(rules), outcome: Ok(()) })? {
            WorkerRequest::SwapLiveRules { outcome, .. } => {
                outcome.map_err(|error| Error::cannot("change a worker's rules", error))
            }
            _ => Err(mismatched_reply()),
        }
    }

    /// The stations in some of the `slots` of the bridge's table.
    pub(crate) fn stations(&self, slots: Range<usize>) -> Result<Vec<Station>, Error> {
        let found = Vec::with_capacity(slots.len());
        match self.call(WorkerRequest::Stations { slots, found })? {
            WorkerRequest::Stations { found, .. } => Ok(found),
            _ => Err(mismatched_reply()),
        }
    }

    /// Adds the worker's subscribers to `top`. It ranks a few at a time, between bursts.
    pub(crate) fn scan_top_talkers(
        &self,
        mut top: Box<TopTalkers>,
    ) -> Result<Box<TopTalkers>, Error> {
        loop {
            match self.call(WorkerRequest::ScanTopTalkers { top, is_done: false })? {
                WorkerRequest::ScanTopTalkers { top: ranked, is_done: true } => return Ok(ranked),
                WorkerRequest::ScanTopTalkers { top: so_far, is_done: false } => top = so_far,
                _ => return Err(mismatched_reply()),
            }
        }
    }

    /// Fills in `stats` for each direction in which the worker has the subscriber's queue.
    pub(crate) fn subscriber(
        &self,
        slot: usize,
        stats: Box<[SubscriberStats; 2]>,
    ) -> Result<Box<[SubscriberStats; 2]>, Error> {
        match self.call(WorkerRequest::Subscriber { slot, stats })? {
            WorkerRequest::Subscriber { stats, .. } => Ok(stats),
            _ => Err(mismatched_reply()),
        }
    }

    /// Adds the worker's counts of each node to `sums`, which are by direction.
    pub(crate) fn add_node_counts(
        &self,
        sums: [Vec<NodeCounts>; 2],
    ) -> Result<[Vec<NodeCounts>; 2], Error> {
        match self.call(WorkerRequest::NodeCounts(sums))? {
            WorkerRequest::NodeCounts(sums) => Ok(sums),
            _ => Err(mismatched_reply()),
        }
    }

    /// Adds the worker's unlisted addresses to `lists`, which are by direction.
    pub(crate) fn add_unlisted(
        &self,
        lists: [Vec<Unlisted>; 2],
    ) -> Result<[Vec<Unlisted>; 2], Error> {
        match self.call(WorkerRequest::Unlisted(lists))? {
            WorkerRequest::Unlisted(lists) => Ok(lists),
            _ => Err(mismatched_reply()),
        }
    }

    /// The worker's old one is freed here, on the caller's thread.
    pub(crate) fn swap_tcp_watch(&self, watch: Option<TcpWatch>) -> Result<(), Error> {
        self.call(WorkerRequest::SwapTcpWatch(watch)).map(drop)
    }

    /// Returns what the worker's watch has found, and gives it the `spare` ones to go on with.
    pub(crate) fn take_tcp_findings(
        &self,
        spare: Box<TcpFindings>,
    ) -> Result<Box<TcpFindings>, Error> {
        match self.call(WorkerRequest::TcpFindings(spare))? {
            WorkerRequest::TcpFindings(findings) => Ok(findings),
            _ => Err(mismatched_reply()),
        }
    }

    /// Returns whether the port had room for it.
    pub(crate) fn add_tap(&self, port: usize, tap: Tap) -> Result<bool, Error> {
        match self.call(WorkerRequest::AddTap { port, tap: Some(tap) })? {
            WorkerRequest::AddTap { tap: refused, .. } => Ok(refused.is_none()),
            _ => Err(mismatched_reply()),
        }
    }

    /// Returns what the tap has counted, and gives it the `empty` table.
    pub(crate) fn take_flow_counts(
        &self,
        id: TapId,
        empty: FlowCounts,
    ) -> Result<FlowCounts, Error> {
        match self.call(WorkerRequest::FlowCounts { id, counts: empty })? {
            WorkerRequest::FlowCounts { counts, .. } => Ok(counts),
            _ => Err(mismatched_reply()),
        }
    }

    /// The tap is freed here, on the caller's thread.
    pub(crate) fn remove_tap(&self, id: TapId) -> Result<(), Error> {
        self.call(WorkerRequest::RemoveTap { id, removed: None }).map(drop)
    }

    /// For the worker: the request that waits, if there is one.
    #[inline(always)]
    pub(super) fn poll(&self) -> Option<WorkerRequest> {
        if self.requests.is_empty() { None } else { self.requests.pop() }
    }

    pub(super) fn reply(&self, answered: WorkerRequest) {
        self.replies.force_push(answered);
    }

    /// The worker has gone.
    pub(crate) fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }

    /// It is readable once a request has been posted.
    pub(super) fn doorbell(&self) -> BorrowedFd<'_> {
        self.doorbell.as_fd()
    }
}

/// It would take two callers at once.
fn mismatched_reply() -> Error {
    Error::Runtime("a worker answered another request than ours".into())
}
