//! The links that have names. docs/reference/links.md gives the source of each figure.

use pipelines::{Limit, LinkConfig, Nanos, Pause, PortConfig, QueueConfig, Rate};

use crate::config::tc::OwnSettings;
use crate::util::text::choose;

/// A set of keys. The port's own keys win over them.
#[derive(Debug)]
pub struct Profile {
    pub name: &'static str,
    pub(crate) rate: Option<Rate>,
    /// One way.
    pub delay: Nanos,
    link: fn(&mut LinkConfig),
    queue: fn(&mut QueueConfig),
}

const fn mbit(megabits: u64) -> Option<Rate> {
    Rate::from_bits_per_second(megabits * 1_000_000)
}

const NONE: Profile =
    Profile { name: "none", rate: None, delay: Nanos::ZERO, link: |_| (), queue: |_| () };
const DOCSIS: Profile = Profile {
    name: "docsis",
    rate: mbit(100),
    delay: Nanos::ZERO,
    link: |link| link.slot = Nanos::from_millis(2),
    queue: low_latency_docsis,
};

const PROFILES: &[&Profile] = &[
    &Profile {
        name: "wifi",
        rate: mbit(50),
        delay: Nanos::ZERO,
        link: |link| {
            link.slot = Nanos::from_millis(4);
            link.pause = Some(Pause::new(Nanos::from_secs(10), Nanos::from_millis(150)));
        },
        queue: |queue| queue.slot_aware = true,
    },
    &DOCSIS,
    &Profile { name: "docsis-up", rate: mbit(10), ..DOCSIS },
    &Profile {
        name: "lte",
        rate: mbit(50),
        delay: Nanos::from_millis(20),
        link: |link| {
            link.slot = Nanos::from_millis(1);
            link.jitter = Nanos::from_millis(4);
        },
        queue: |queue| queue.slot_aware = true,
    },
    &Profile { name: "geo", rate: mbit(25), delay: Nanos::from_millis(300), ..NONE },
    &NONE,
];

fn low_latency_docsis(queue: &mut QueueConfig) {
    queue.protect_like_docsis();
    queue.target = Some(Nanos::from_millis(10));
    queue.separate_buffers = true;
    queue.limit = Limit::Time(Nanos::from_millis(100));
    queue.l_limit = Some(Limit::Time(Nanos::from_millis(10)));
    queue.slot_aware = true;
}

impl Profile {
    pub(super) fn named(word: &str) -> Result<&'static Self, String> {
        choose(word.trim(), PROFILES, |profile| profile.name)
    }

    /// Gives `port` its keys, in place of the `old` profile's. A key of the queue that the user has set
    /// stays. Returns whether it has given the port its rate.
    pub(super) fn replace(
        &self,
        old: Option<&Self>,
        port: &mut PortConfig,
        own: OwnSettings,
    ) -> bool {
        let old = old.unwrap_or(&NONE);
        (self.link)(&mut port.link);
        if !own.delay {
            follow(&mut port.delay, old.delay, self.delay);
        }

        let [old, new] = [old, self].map(|profile| {
            let mut queue = QueueConfig::default();
            (profile.queue)(&mut queue);
            queue
        });
        let queue = &mut port.queue;
        follow(&mut queue.slot_aware, old.slot_aware, new.slot_aware);
        follow(&mut queue.qprot, old.qprot, new.qprot);
        follow(&mut queue.ramp_min, old.ramp_min, new.ramp_min);
        follow(&mut queue.ramp_range, old.ramp_range, new.ramp_range);
        follow(&mut queue.ramp_floor, old.ramp_floor, new.ramp_floor);
        follow(&mut queue.target, old.target, new.target);
        follow(&mut queue.separate_buffers, old.separate_buffers, new.separate_buffers);
        follow(&mut queue.limit, old.limit, new.limit);
        follow(&mut queue.l_limit, old.l_limit, new.l_limit);

        if !own.rate {
            port.rate = self.rate;
        }
        !own.rate && self.rate.is_some()
    }
}

/// A `setting` that still has the `old` default gets the `new` one.
fn follow<T: PartialEq>(setting: &mut T, old: T, new: T) {
    if *setting == old {
        *setting = new;
    }
}
