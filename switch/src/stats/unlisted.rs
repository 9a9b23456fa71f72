//! From the data plane's unlisted traffic to the types of the [`api`].

use std::cmp::Reverse;

use pipelines::{Nanos, Unlisted};

use super::snapshot::Totals;
use crate::api;
use crate::config::Config;

/// The addresses that are named for each direction.
const NAMED: usize = 20;

pub(crate) fn counts(config: &Config, totals: &Totals) -> api::Directions<api::Unlisted> {
    let Some(subscribers) = &config.plane.subscribers else { return api::Directions::default() };
    api::Directions::from_fn(|direction| {
        let mut sum = api::Unlisted::default();
        for port in subscribers.ports_of(direction) {
            let counts = totals.ports[port].unlisted;
            sum.packets += counts.packets;
            sum.bytes += counts.bytes;
            sum.not_ip += counts.not_ip;
        }
        sum
    })
}

/// The same with the busiest of `addresses`, which are by direction. Those that have been silent for
/// longer than `max_idle` are left out, and so are those that have been listed since.
pub(crate) fn with_addresses(
    config: &Config,
    totals: &Totals,
    addresses: [Vec<Unlisted>; 2],
    max_idle: Nanos,
) -> api::Directions<api::Unlisted> {
    let is_listed = |seen: &Unlisted| {
        config.subscriber_table().is_some_and(|table| table.slot_of(seen.address).is_some())
    };
    let [download, upload] = addresses.map(|mut list| {
        join_members(&mut list);
        list.retain(|seen| totals.elapsed - seen.last_seen <= max_idle && !is_listed(seen));
        list.sort_by_key(|seen| (Reverse(seen.bytes), seen.address));
        list.iter().take(NAMED).map(address).collect()
    });
    let mut unlisted = counts(config, totals);
    unlisted.download.busiest = Some(download);
    unlisted.upload.busiest = Some(upload);
    unlisted
}

/// Leaves each address in the `list` once. Each member of a LAG has counted it by itself.
fn join_members(list: &mut Vec<Unlisted>) {
    list.sort_by_key(|seen| seen.address);
    list.dedup_by(|next, kept| {
        let is_same_address = next.address == kept.address;
        if is_same_address {
            kept.packets += next.packets;
            kept.bytes += next.bytes;
            kept.first_seen = kept.first_seen.min(next.first_seen);
            kept.last_seen = kept.last_seen.max(next.last_seen);
        }
        is_same_address
    });
}

fn address(seen: &Unlisted) -> api::UnlistedAddress {
    api::UnlistedAddress {
        address: seen.address.to_string(),
        packets: seen.packets,
        bytes: seen.bytes,
        first_seen_s: seen.first_seen.as_secs_f64(),
        last_seen_s: seen.last_seen.as_secs_f64(),
    }
}
