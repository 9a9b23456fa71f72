//! Reads one subject's past from the store.

use std::path::Path;

use rusqlite::{Connection, OpenFlags, OptionalExtension, params};

use super::encoding::{self, GROUP};
use super::figures::Figures;
use super::period::direction_names;
use super::store::{self, BUSY_TIMEOUT, COARSER, LIMITS_PER_SUBJECT, StoreError, TIERS};
use crate::api::{HistoryPoint, Limit, Subject};
use crate::util::error::Error;

/// One subject in one period.
#[derive(Debug, Clone)]
pub struct Point {
    pub(super) start: u64,
    pub(super) length_s: u64,
    pub(super) measured_s: f64,
    pub(super) directions: [Figures; 2],
}

impl Point {
    pub fn report(&self, subject: &Subject) -> HistoryPoint {
        let named = direction_names(subject).iter().zip(&self.directions);
        HistoryPoint {
            start_unix_s: self.start,
            length_s: self.length_s,
            measured_s: self.measured_s,
            directions: named
                .map(|(&name, figures)| (name.to_owned(), figures.report(self.measured_s)))
                .collect(),
        }
    }
}

/// The periods of `subject` that end after the time `since`, at the finest resolution that the store in `state` has
/// for all of them. The oldest is first. It is `None` if the store knows no such subject.
///
/// # Errors
/// A store that cannot be read.
pub fn read(state: &Path, subject: &Subject, since: u64) -> Result<Option<Vec<Point>>, Error> {
    if !store::path(state).exists() {
        return Ok(None);
    }
    try_read(state, subject, since).map_err(|error| {
        let remedy = if error.is_damage() { "; to start it afresh, remove the file" } else { "" };
        Error::Runtime(format!("{}: cannot read the history: {error}{remedy}", store::name(state)))
    })
}

fn try_read(state: &Path, subject: &Subject, since: u64) -> Result<Option<Vec<Point>>, StoreError> {
    let mut connection =
        Connection::open_with_flags(store::path(state), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    let connection = connection.transaction()?;
    if !store::check_format(&connection)? {
        return Ok(None);
    }
    let (kind, name) = store::key_of(subject);
    let sql = "SELECT number FROM subjects WHERE kind = ?1 AND name = ?2";
    let number: Option<u32> =
        connection.query_row(sql, params![kind, name], |row| row.get(0)).optional()?;
    let Some(number) = number else { return Ok(None) };

    // The latest periods of the finer tiers have yet to be added up.
    let mut select = connection.prepare(
        "SELECT periods.start, length, measured, data FROM periods
         LEFT JOIN figures ON figures.tier = periods.tier AND figures.start = periods.start AND subjects = ?1
         WHERE (periods.tier = ?2 OR periods.tier < ?2 AND NOT is_added_up) AND periods.start + length > ?3
         ORDER BY periods.start",
    )?;
    let mut rows =
        select.query(params![number / GROUP, finest_tier(&connection, since)?, since])?;
    let mut points = Vec::new();
    while let Some(row) = rows.next()? {
        let data: Option<Vec<u8>> = row.get(3)?;
        // A damaged row is a gap, and a missing one an idle time.
        let Some(mut group) = data.map_or(Some(Default::default()), |data| encoding::decode(&data))
        else {
            continue;
        };
        let [first, second] = group.remove(&((number % GROUP) as u8)).unwrap_or_default();
        let named = |figures: Figures<u64>| {
            let limit =
                figures.limit.map(|(number, _)| limit_of(&connection, number)).transpose()?;
            Ok::<_, StoreError>(figures.with_limit(limit.flatten()))
        };
        let directions = [named(first)?, named(second)?];
        points.push(Point {
            start: row.get(0)?,
            length_s: row.get(1)?,
            measured_s: row.get(2)?,
            directions,
        });
    }
    Ok(Some(points))
}

/// The finest for which no coarser one has a period that ends after `since`, and before its own first.
fn finest_tier(connection: &Connection, since: u64) -> Result<usize, StoreError> {
    let sql = "SELECT count(*) FROM periods WHERE tier > ?1 AND start + length > ?2
               AND start + length <= coalesce((SELECT min(start) FROM periods WHERE tier = ?1), start + length)";
    for tier in 0..COARSER.len() {
        let missed: u64 = connection.query_row(sql, params![tier, since], |row| row.get(0))?;
        if missed == 0 {
            return Ok(tier);
        }
    }
    Ok(TIERS - 1)
}

fn limit_of(connection: &Connection, number: u64) -> Result<Option<Limit>, StoreError> {
    if number == 0 {
        return Ok(Some(Limit::Plan));
    }
    let mut select =
        connection.prepare_cached("SELECT kind, name FROM subjects WHERE number = ?1")?;
    let found = select
        .query_row([number / LIMITS_PER_SUBJECT], |row| Ok((row.get(0)?, row.get(1)?)))
        .optional()?;
    let is_beyond = !number.is_multiple_of(LIMITS_PER_SUBJECT);
    Ok(found.map(|(kind, name): (u8, String)| match (kind == store::PORT, is_beyond) {
        (true, false) => Limit::Port { name },
        (true, true) => Limit::BeyondPort { name },
        (false, false) => Limit::Node { name },
        (false, true) => Limit::BeyondNode { name },
    }))
}
