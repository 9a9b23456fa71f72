//! What a search has found, as the page shows it.

use serde::Serialize;

use super::subscriber::{self, LiveSubscriber};
use super::view::View;
use crate::api::Node;
use crate::stats::search::{Matches, SearchIndex};
use crate::util::error::Error;

#[derive(Serialize)]
pub(super) struct Found<'a> {
    /// All the subscribers that match, which may be more than are listed.
    count: usize,
    /// The best match is first.
    subscribers: Vec<LiveSubscriber>,
    nodes: Vec<&'a Node>,
}

pub(super) fn page<'a>(
    index: &mut SearchIndex,
    view: &'a View,
    query: &str,
) -> Result<Found<'a>, Error> {
    let Matches { count, slots, nodes } = index.search(&view.snapshot.config, query)?;
    let all_nodes = view.nodes().unwrap_or_default();
    Ok(Found {
        count,
        subscribers: slots.into_iter().filter_map(|slot| subscriber::row(view, slot)).collect(),
        nodes: nodes.into_iter().filter_map(|node| all_nodes.get(node)).collect(),
    })
}
