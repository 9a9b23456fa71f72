//! Keeps the store within its time and its size, and leaves room on the disk.

use std::path::Path;

use rusqlite::{Connection, OptionalExtension, params};

use super::store::{DAY_S, StoreError, TIERS};

/// By tier, the periods that are kept: by default a day, a week and 30 days.
const MOST_PERIODS: [u64; TIERS] = [1440, 7 * 96, 30 * 24 + 1];
/// For want of room, the finest tier is cut down to an hour's, and then the next to a day's, before the last loses any.
const FEWEST_PERIODS: [u64; TIERS] = [60, 96, 24];
const MAX_AGE_S: u64 = 30 * DAY_S + 3600;
/// SQLite's integers are signed.
const ANY_TIME: u64 = i64::MAX as u64;
/// A tenth of the size, and at least so many bytes, are for the period that is about to be written, and for the log
/// that it passes through.
const MIN_RESERVE: u64 = 600_000;
/// So much of the disk is left free, or a tenth of a small one.
const FREE_BYTES: u64 = 200_000_000;

/// Removes the periods that are too many or too old. `now` is in seconds since 1970.
pub(super) fn remove_old(connection: &Connection, now: u64) -> Result<(), StoreError> {
    for (tier, most) in MOST_PERIODS.into_iter().enumerate() {
        let too_many = count(connection, tier)?.saturating_sub(most);
        for _ in 0..too_many {
            remove_oldest(connection, tier, ANY_TIME)?;
        }
    }
    // A clock that is wrong for a moment must cost nothing, so the last period that was written has a say too.
    let last: Option<u64> = connection
        .query_row("SELECT start FROM periods ORDER BY rowid DESC LIMIT 1", [], |row| row.get(0))
        .optional()?;
    let too_old = now.min(last.unwrap_or(0)).saturating_sub(MAX_AGE_S);
    for tier in 0..TIERS {
        while remove_oldest(connection, tier, too_old)? {}
    }
    Ok(())
}

/// Removes periods until the next fits a file of so many bytes.
pub(super) fn make_room(
    connection: &Connection,
    state: &Path,
    size: u64,
) -> Result<(), StoreError> {
    let disk = rustix::fs::statvfs(state).map_err(std::io::Error::from)?;
    let to_leave = FREE_BYTES.min(disk.f_blocks * disk.f_frsize / 10);
    let on_disk =
        (bytes(connection, "page_count")? + disk.f_bavail * disk.f_frsize).saturating_sub(to_leave);
    let in_use = || {
        Ok::<_, StoreError>(bytes(connection, "page_count")? - bytes(connection, "freelist_count")?)
    };
    // A disk that something else has filled would take all that we gave up.
    if disk.f_bavail * disk.f_frsize < to_leave / 2 {
        return Err(StoreError::NoRoom);
    }
    let size = size.min(on_disk);
    let reserve = (size / 10).max(MIN_RESERVE);
    while in_use()? + reserve > size
        && let Some(tier) = tier_to_cut(connection)?
    {
        remove_oldest(connection, tier, ANY_TIME)?;
    }
    if bytes(connection, "page_count")? + reserve / 2 > size {
        // It frees a page with each step.
        let mut vacuum = connection.prepare("PRAGMA incremental_vacuum")?;
        let mut steps = vacuum.query([])?;
        while steps.next()?.is_some() {}
    }
    Ok(())
}

/// Removes the names that no period can still have.
pub(super) fn forget_subjects(connection: &Connection, today: u64) -> Result<(), StoreError> {
    let sql = "DELETE FROM subjects WHERE last_day < min(?1, coalesce((SELECT min(start) FROM periods) / ?2, ?1))";
    connection.execute(sql, params![today, DAY_S])?;
    Ok(())
}

/// Those of the pages that this `pragma` counts.
fn bytes(connection: &Connection, pragma: &str) -> Result<u64, StoreError> {
    let value =
        |pragma: &str| connection.pragma_query_value(None, pragma, |row| row.get::<_, u64>(0));
    Ok(value(pragma)? * value("page_size")?)
}

fn count(connection: &Connection, tier: usize) -> Result<u64, StoreError> {
    Ok(connection
        .query_row("SELECT count(*) FROM periods WHERE tier = ?1", [tier], |row| row.get(0))?)
}

/// The finest that has more than its fewest periods, or else the one that has the most.
fn tier_to_cut(connection: &Connection) -> Result<Option<usize>, StoreError> {
    let counts: Vec<u64> =
        (0..TIERS).map(|tier| count(connection, tier)).collect::<Result<_, _>>()?;
    for tier in 0..TIERS {
        // A period that no coarser tier has yet is not spare, however short the step.
        let sql = "SELECT count(*) FROM periods WHERE tier = ?1 AND is_added_up";
        let added_up: u64 = connection.query_row(sql, [tier], |row| row.get(0))?;
        if counts[tier] > FEWEST_PERIODS[tier] && (added_up > 0 || tier == TIERS - 1) {
            return Ok(Some(tier));
        }
    }
    Ok((0..TIERS).filter(|&tier| counts[tier] > 0).max_by_key(|&tier| counts[tier]))
}

/// Returns false, and does nothing, unless it starts `before` this time.
fn remove_oldest(connection: &Connection, tier: usize, before: u64) -> Result<bool, StoreError> {
    let sql = "SELECT start FROM periods WHERE tier = ?1 AND start < ?2 ORDER BY start LIMIT 1";
    let oldest: Option<u64> =
        connection.query_row(sql, params![tier, before], |row| row.get(0)).optional()?;
    let Some(start) = oldest else { return Ok(false) };
    let transaction = connection.unchecked_transaction()?;
    transaction
        .execute("DELETE FROM figures WHERE tier = ?1 AND start = ?2", params![tier, start])?;
    transaction
        .execute("DELETE FROM periods WHERE tier = ?1 AND start = ?2", params![tier, start])?;
    transaction.commit()?;
    Ok(true)
}
