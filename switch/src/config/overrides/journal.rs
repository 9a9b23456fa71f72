//! The file in `state` that has the overrides.
//!
//! Its first line has them all. Each further line has all those of one subject, which replace that subject's. So a
//! change writes one line, and only now and then the whole file. A last line that was cut off was never acknowledged.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Given, Overrides, unix_now};
use crate::api::{Override, Subject};
use crate::util::error::Error;
use crate::util::{durable, text};

const FILE: &str = "overrides.json";
const FORMAT: u32 = 1;
/// It has more than the most overrides take.
const MAX_BYTES: u64 = 4 << 30;
/// The file is written anew once it has had a line for each subject, and so many more.
const SPARE_LINES: usize = 1000;

#[derive(Serialize, Deserialize)]
struct FirstLine<T> {
    format: u32,
    overrides: Vec<T>,
}

#[derive(Serialize, Deserialize)]
struct LaterLine {
    #[serde(flatten)]
    subject: Subject,
    overrides: Vec<Override>,
}

#[derive(Debug, Default)]
pub(crate) struct Journal {
    /// The lines that may still be added. It is zero unless this process has written the file, and knows it to be whole.
    room: usize,
}

impl Journal {
    /// Saves `all`, which differ from those saved last only in this `subject`. They are on the disk when this returns.
    pub(crate) fn save_one(
        &mut self,
        state: &Path,
        all: &Overrides,
        subject: &Subject,
    ) -> Result<(), Error> {
        let line = LaterLine { subject: subject.clone(), overrides: all.of(subject).0 };
        if self.room > 0 && durable::append(state, FILE, text::json_line(&line).as_bytes()).is_ok()
        {
            self.room -= 1;
            return Ok(());
        }
        self.save_all(state, all)
    }

    pub(crate) fn save_all(&mut self, state: &Path, all: &Overrides) -> Result<(), Error> {
        self.room = 0;
        let overrides = all.iter().flat_map(|(_, given)| given.iter()).collect();
        let line = text::json_line(&FirstLine { format: FORMAT, overrides });
        durable::replace(state, FILE, line.as_bytes())
            .map_err(|error| cannot_save(state, &error))?;
        self.room = all.len() + SPARE_LINES;
        Ok(())
    }
}

fn cannot_save(state: &Path, error: &io::Error) -> Error {
    let path = text::printable(&state.join(FILE).to_string_lossy());
    Error::Runtime(format!(
        "{path}: cannot save the overrides: {error}; see that there is room, and that the folder is writable"
    ))
}

impl Overrides {
    /// Those in `state` that have not expired. A file that cannot be read is logged and put aside, so that no change overwrites it.
    pub(crate) fn saved_in(state: Option<&Path>) -> Self {
        let Some(path) = state.map(|state| state.join(FILE)).filter(|path| path.exists()) else {
            return Self::default();
        };
        let mut overrides = read(&path).unwrap_or_else(|fault| {
            let aside = path.with_extension("json.unread");
            let _ = std::fs::rename(&path, &aside);
            let name = text::printable(&aside.to_string_lossy());
            tracing::error!("no override is in effect, because of {name}: {fault}; give them again with `twolane set`");
            Self::default()
        });
        let now = unix_now();
        for subject in overrides.expired_subjects(now) {
            overrides.remove_expired(&subject, now);
        }
        overrides
    }
}

fn read(path: &Path) -> Result<Overrides, String> {
    let bytes = text::read_at_most(path, MAX_BYTES).map_err(|error| error.to_string())?;
    let (first, rest): (FirstLine<Override>, _) = durable::first_value(&bytes, FORMAT)?;
    let mut all = Overrides::default();
    for one in first.overrides {
        let subject = one.subject.clone();
        let mut given = all.of(&subject);
        given.0.push(one);
        all.replace(&subject, given);
    }

    let lines: Vec<&[u8]> = rest.trim_ascii().split(|&byte| byte == b'\n').collect();
    for (line, number) in lines.iter().zip(1..).filter(|(line, _)| !line.trim_ascii().is_empty()) {
        match serde_json::from_slice(line) {
            Ok(LaterLine { subject, overrides }) => drop(all.replace(&subject, Given(overrides))),
            Err(_) if number == lines.len() => tracing::warn!(
                "{}: its last line is cut off, and is passed over",
                text::printable(&path.to_string_lossy())
            ),
            Err(error) => return Err(format!("its change {number} is damaged: {error}")),
        }
    }
    Ok(all)
}
