//! How other threads reach the worker without ever making it wait.
//!
//! A letter carries all the memory that its answer needs, and goes back whole, so the worker
//! neither allocates nor frees.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use pipelines::{Nanos, PortStats, Station, SubscriberStats, TableStats, TopTalkers, Update};
use rustix::event::{EventfdFlags, eventfd};

use super::ports::PortQueues;
use super::worker::Frame;
use crate::control::watchdog::Pulse;
use crate::util::error::Error;

/// How a worker has spent its time.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Load {
    /// In rounds that moved packets.
    pub(crate) busy: Nanos,
    /// The longest round, which is the longest that a port went unpolled while the worker was awake.
    pub(crate) longest_stall: Nanos,
}

impl Load {
    pub(crate) fn add(&mut self, later: Self) {
        (self.busy, self.longest_stall) =
            (self.busy + later.busy, self.longest_stall.max(later.longest_stall));
    }
}

/// What has been counted since the last sample.
#[derive(Default)]
pub(crate) struct Sample {
    /// Whether the worker is to drop what it holds, and stop.
    pub(crate) is_last: bool,
    pub(crate) now: Nanos,
    pub(crate) ports: Vec<PortStats>,
    pub(crate) load: Load,
    /// The hits since the start, if they are wanted.
    pub(crate) tables: Option<Vec<TableStats>>,
}

pub(crate) enum WorkerRequest {
    Sample(Sample),
    /// It is to move no more packets, so that no ring fills behind another worker's last sample.
    Halt,
    Apply(Update<Frame>),
    /// It is to exchange its queues of this port for these.
    SwapQueues(usize, PortQueues),
    Link {
        port: usize,
        is_up: bool,
    },
    Stations(Range<usize>, Vec<Station>),
    /// One step of a survey, and whether it was the worker's last.
    TopTalkers(Box<TopTalkers>, bool),
    /// The statistics of the subscriber in a slot, for each direction that the worker has.
    Subscriber(usize, Box<[SubscriberStats; 2]>),
}

pub(crate) struct Mailbox {
    requests: ArrayQueue<WorkerRequest>,
    replies: ArrayQueue<WorkerRequest>,
    doorbell: OwnedFd,
    is_closed: AtomicBool,
    /// It is busy while a letter waits for its answer.
    pub(crate) pulse: Pulse,
}

impl Mailbox {
    pub(crate) fn new() -> io::Result<Self> {
        let doorbell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self {
            requests: ArrayQueue::new(1),
            replies: ArrayQueue::new(1),
            doorbell,
            is_closed: AtomicBool::new(false),
            pulse: Pulse::default(),
        })
    }

    /// Waits for the answer. There is one caller at a time.
    pub(crate) fn call(&self, request: WorkerRequest) -> Result<WorkerRequest, Error> {
        let stopped = || Error::Runtime("the switch is stopping".into());
        let _waiting = self.pulse.busy();
        self.requests.push(request).map_err(|_| stopped())?;
        // Without the bell, the worker still wakes within a second.
        let _ = rustix::io::write(&self.doorbell, &1_u64.to_ne_bytes());
        loop {
            let is_closed = self.is_closed.load(Ordering::Acquire);
            match self.replies.pop() {
                Some(reply) => return Ok(reply),
                None if is_closed => return Err(stopped()),
                None => std::thread::sleep(Duration::from_micros(50)),
            }
        }
    }

    #[inline(always)]
    pub(crate) fn collect(&self) -> Option<WorkerRequest> {
        if self.requests.is_empty() { None } else { self.requests.pop() }
    }

    pub(crate) fn reply(&self, request: WorkerRequest) {
        self.replies.force_push(request);
    }

    /// The worker has gone.
    pub(crate) fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }

    /// It is readable once a letter has been posted.
    pub(crate) fn doorbell(&self) -> BorrowedFd<'_> {
        self.doorbell.as_fd()
    }
}
