//! The history's SQLite file in `state`.
//!
//! It has three *tiers* of periods: the config's step, 15 minutes and an hour. Each is added up into the next when a
//! period of that has ended. Rows go by time first, so a period is written in one place, however many subjects it has.

use std::collections::{BTreeMap, HashMap};
use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OptionalExtension, params};

use super::encoding::{self, GROUP, Group};
use super::period::Period;
use super::retention;
use crate::api::{Limit, Subject};
use crate::util::durable;
use crate::util::text::printable;

const FILE: &str = "history.sqlite";
const FORMAT: u32 = 1;
/// The seconds of a period in each tier but the first.
pub(super) const COARSER: [u64; 2] = [900, 3600];
pub(super) const TIERS: usize = 1 + COARSER.len();
pub(super) const DAY_S: u64 = 86_400;
/// During a restart, the old switch may still be writing.
pub(super) const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// A kill or a power cut may lose the last periods, but damages nothing.
const SETTINGS: &str = "
    PRAGMA page_size = 32768;
    PRAGMA auto_vacuum = INCREMENTAL;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA wal_autocheckpoint = 1;
    PRAGMA journal_size_limit = 0;";

const SCHEMA: &str = "
    CREATE TABLE subjects (
        number INTEGER PRIMARY KEY AUTOINCREMENT, kind INTEGER NOT NULL, name TEXT NOT NULL,
        last_day INTEGER NOT NULL, UNIQUE (kind, name));
    CREATE TABLE periods (
        tier INTEGER, start INTEGER, length INTEGER NOT NULL, measured REAL NOT NULL,
        is_added_up INTEGER NOT NULL DEFAULT 0, PRIMARY KEY (tier, start));
    CREATE TABLE figures (
        tier INTEGER, start INTEGER, subjects INTEGER, data BLOB NOT NULL, PRIMARY KEY (tier, start, subjects));";

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Sqlite(#[from] rusqlite::Error),
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("it has format {0}, and this version reads format {FORMAT}")]
    Format(u32),
    #[error("the disk is nearly full, and the rest is left for the list and the overrides")]
    NoRoom,
}

impl StoreError {
    /// Whether the file is beyond use, and not only out of reach for now.
    pub(super) fn is_damage(&self) -> bool {
        match self {
            Self::Sqlite(rusqlite::Error::SqliteFailure(failure, _)) => matches!(
                failure.code,
                ErrorCode::DatabaseCorrupt
                    | ErrorCode::NotADatabase
                    | ErrorCode::Unknown
                    | ErrorCode::ConstraintViolation
            ),
            // A table or a value is not what we wrote.
            Self::Sqlite(_) => true,
            Self::Io(_) | Self::Format(_) | Self::NoRoom => false,
        }
    }
}

pub(super) fn path(state: &Path) -> PathBuf {
    state.join(FILE)
}

/// For messages.
pub(super) fn name(state: &Path) -> String {
    printable(&path(state).to_string_lossy())
}

/// Returns whether the file has its tables yet.
pub(super) fn check_format(connection: &Connection) -> Result<bool, StoreError> {
    match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
        0 => Ok(false),
        FORMAT => Ok(true),
        other => Err(StoreError::Format(other)),
    }
}

pub(super) const PORT: u8 = 0;
const NODE: u8 = 1;
const SUBSCRIBER: u8 = 2;

/// A subject's `kind` and `name` in the file.
pub(super) fn key_of(subject: &Subject) -> (u8, &str) {
    match subject {
        Subject::Port(name) => (PORT, name),
        Subject::Node(name) => (NODE, name),
        Subject::Subscriber(id) => (SUBSCRIBER, id),
    }
}

/// A limit's number is its subject's times this, plus one for a limit beyond the switch. A plan's is zero.
pub(super) const LIMITS_PER_SUBJECT: u64 = 2;

/// The one that writes. After an error it must be opened anew.
pub struct Store {
    connection: Connection,
    state: PathBuf,
    /// The number of each subject that has been written on this day.
    numbers: HashMap<Subject, u32>,
    day: u64,
}

impl Store {
    /// Makes the file in the folder `state`, if it is not there.
    ///
    /// # Errors
    /// A file that is damaged, out of reach, or of a later format.
    pub fn open(state: &Path) -> Result<Self, StoreError> {
        durable::make_folder(state)?;
        // To close any descriptor of the file would end SQLite's locks on it, so one that is there is not opened.
        if !path(state).exists() {
            OpenOptions::new().append(true).create(true).mode(0o600).open(path(state))?;
        }
        let connection = Connection::open(path(state))?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        let has_tables = check_format(&connection)?;
        connection.execute_batch(SETTINGS)?;
        if !has_tables {
            connection.execute_batch(&format!(
                "BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT;"
            ))?;
        }
        Ok(Self { connection, state: state.to_owned(), numbers: HashMap::new(), day: 0 })
    }

    /// Moves a damaged file out of the way of a new one. Returns its new name.
    pub(super) fn put_aside(state: &Path) -> std::io::Result<String> {
        let aside = state.join(format!("{FILE}.damaged"));
        for suffix in ["-wal", "-shm"] {
            let _ = std::fs::remove_file(state.join(format!("{FILE}{suffix}")));
        }
        std::fs::rename(path(state), &aside)?;
        Ok(printable(&aside.to_string_lossy()))
    }

    /// Adds a `period` to any that has the same start, and keeps the file within so many bytes.
    ///
    /// # Errors
    /// A file that is damaged or cannot be written.
    pub fn add(&mut self, period: &Period, size: u64) -> Result<(), StoreError> {
        retention::remove_old(&self.connection, period.end())?;
        retention::make_room(&self.connection, &self.state, size)?;
        if self.day != period.start / DAY_S {
            self.day = period.start / DAY_S;
            self.numbers.clear();
            retention::forget_subjects(&self.connection, self.day)?;
        }

        self.connection.execute_batch("BEGIN IMMEDIATE")?;
        let mut groups: BTreeMap<u32, Group> = BTreeMap::new();
        for (subject, [first, second]) in &period.figures {
            let number = self.number_of(subject)?;
            let stored = [
                first.with_limit(self.number_of_limit(first.limit.as_ref())?),
                second.with_limit(self.number_of_limit(second.limit.as_ref())?),
            ];
            groups.entry(number / GROUP).or_default().insert((number % GROUP) as u8, stored);
        }
        let tier = COARSER.iter().filter(|&&length| length <= period.length_s).count();
        self.write((tier, period.start, period.length_s), period.measured_s, groups)?;
        self.connection.execute_batch("COMMIT")?;

        for (finer, length) in COARSER.into_iter().enumerate() {
            while let Some(start) = self.next_to_add_up(finer, length, period.end())? {
                retention::make_room(&self.connection, &self.state, size)?;
                self.add_up(finer, start, length)?;
            }
        }
        Ok(())
    }

    fn number_of(&mut self, subject: &Subject) -> Result<u32, StoreError> {
        if let Some(&number) = self.numbers.get(subject) {
            return Ok(number);
        }
        let (kind, name) = key_of(subject);
        let update =
            "UPDATE subjects SET last_day = ?3 WHERE kind = ?1 AND name = ?2 RETURNING number";
        let insert =
            "INSERT INTO subjects (kind, name, last_day) VALUES (?1, ?2, ?3) RETURNING number";
        let run = |sql: &str| {
            self.connection
                .prepare_cached(sql)?
                .query_row(params![kind, name, self.day], |row| row.get(0))
        };
        let number = match run(update).optional()? {
            Some(number) => number,
            None => run(insert)?,
        };
        self.numbers.insert(subject.clone(), number);
        Ok(number)
    }

    fn number_of_limit(&mut self, limit: Option<&(Limit, u64)>) -> Result<Option<u64>, StoreError> {
        let (subject, is_beyond) = match limit.map(|(limit, _)| limit.clone()) {
            None => return Ok(None),
            Some(Limit::Plan) => return Ok(Some(0)),
            Some(Limit::Node { name }) => (Subject::Node(name), false),
            Some(Limit::Port { name }) => (Subject::Port(name), false),
            Some(Limit::BeyondNode { name }) => (Subject::Node(name), true),
            Some(Limit::BeyondPort { name }) => (Subject::Port(name), true),
        };
        Ok(Some(u64::from(self.number_of(&subject)?) * LIMITS_PER_SUBJECT + u64::from(is_beyond)))
    }

    /// Adds the `groups` to the period of this tier, start and length.
    fn write(
        &self,
        (tier, start, length): (usize, u64, u64),
        measured_s: f64,
        mut groups: BTreeMap<u32, Group>,
    ) -> Result<(), StoreError> {
        self.read_into(&mut groups, tier, start)?;
        self.connection.execute(
            "INSERT INTO periods (tier, start, length, measured) VALUES (?1, ?2, ?3, ?4)
             ON CONFLICT DO UPDATE SET measured = measured + ?4, length = max(length, ?3)",
            params![tier, start, length, measured_s],
        )?;
        let mut insert = self
            .connection
            .prepare_cached("INSERT OR REPLACE INTO figures VALUES (?1, ?2, ?3, ?4)")?;
        for (subjects, group) in &groups {
            insert.execute(params![tier, start, subjects, encoding::encode(group)])?;
        }
        Ok(())
    }

    /// Adds to `groups` the figures of the period with this `start`. A damaged row counts as idle.
    fn read_into(
        &self,
        groups: &mut BTreeMap<u32, Group>,
        tier: usize,
        start: u64,
    ) -> Result<(), StoreError> {
        let sql = "SELECT subjects, data FROM figures WHERE tier = ?1 AND start = ?2";
        let mut select = self.connection.prepare_cached(sql)?;
        let mut rows = select.query(params![tier, start])?;
        while let Some(row) = rows.next()? {
            if let Some(group) = encoding::decode(&row.get::<_, Vec<u8>>(1)?) {
                encoding::merge(groups.entry(row.get(0)?).or_default(), &group);
            }
        }
        Ok(())
    }

    /// The start of a period of this `length` that has ended by `now`, and still lacks some of the `finer` tier's.
    fn next_to_add_up(
        &self,
        finer: usize,
        length: u64,
        now: u64,
    ) -> Result<Option<u64>, StoreError> {
        let sql = "SELECT min(start) / ?2 * ?2 FROM periods WHERE tier = ?1 AND NOT is_added_up AND start < ?3";
        Ok(self
            .connection
            .query_row(sql, params![finer, length, now - now % length], |row| row.get(0))?)
    }

    fn add_up(&self, finer: usize, start: u64, length: u64) -> Result<(), StoreError> {
        self.connection.execute_batch("BEGIN IMMEDIATE")?;
        let mut take = self.connection.prepare_cached(
            "UPDATE periods SET is_added_up = 1 WHERE tier = ?1 AND start >= ?2 AND start < ?3 AND NOT is_added_up
             RETURNING start, measured",
        )?;
        let parts = take.query_map(params![finer, start, start + length], |row| {
            Ok((row.get(0)?, row.get(1)?))
        })?;
        let parts: Vec<(u64, f64)> = parts.collect::<Result<_, _>>()?;
        let mut groups = BTreeMap::new();
        for &(part, _) in &parts {
            self.read_into(&mut groups, finer, part)?;
        }
        self.write(
            (finer + 1, start, length),
            parts.iter().map(|&(_, measured)| measured).sum(),
            groups,
        )?;
        Ok(self.connection.execute_batch("COMMIT")?)
    }
}
