//! The wire format of L4STeam's udp_prague: a type byte, then big-endian 32-bit fields that wrap.
//!
//! Our data packets start their filler with a note, which other receivers ignore. Only a packet with
//! that note gets an acknowledgement with four more bytes.

use pipelines::Ecn;

use super::Ack;

pub const PORT: u16 = 8080;
const DATA: u8 = 1;
/// Real-time data, which starts with the same fields.
const FRAME: u8 = 2;
const ACK: u8 = 17;
const MAGIC: [u8; 3] = *b"2LN";

/// The bytes of the fields that follow the type byte.
const DATA_FIELDS: usize = 3 * 4;
const ACK_FIELDS: usize = 6 * 4;
/// An acknowledgement without our note: its type, its fields and an error flag.
const ACK_LEN: usize = 1 + ACK_FIELDS + 1;

/// Microseconds from a side's own start, and never 0.
pub fn timestamp(now: pipelines::Nanos) -> u32 {
    ((now.0 / 1000) as u32).max(1)
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Times {
    pub timestamp: u32,
    /// The peer's last timestamp plus the time that it has been held, or 0.
    pub echo: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Data {
    pub times: Times,
    pub seq: u32,
    /// The codepoint that it was sent with, and a number that differs from run to run.
    pub note: Option<(Ecn, u32)>,
}

fn words<const N: usize>(bytes: &[u8]) -> Option<[u32; N]> {
    Some(bytes.as_chunks().0.first_chunk()?.map(u32::from_be_bytes))
}

impl Data {
    /// Replaces the contents of `out` with a packet of at least `size` bytes.
    pub fn write(&self, size: usize, out: &mut Vec<u8>) {
        out.clear();
        out.push(DATA);
        out.extend(
            [self.times.timestamp, self.times.echo, self.seq]
                .into_iter()
                .flat_map(u32::to_be_bytes),
        );
        if let Some((ecn, run)) = self.note {
            out.extend(MAGIC.into_iter().chain([ecn as u8]).chain(run.to_be_bytes()));
        }
        out.resize(size.max(out.len()), 0);
    }

    pub fn read(bytes: &[u8]) -> Option<Self> {
        let [DATA | FRAME, fields @ ..] = bytes else { return None };
        let [timestamp, echo, seq] = words(fields)?;
        if timestamp == 0 {
            return None;
        }
        let note = match fields[DATA_FIELDS..].strip_prefix(&MAGIC) {
            Some([ecn @ 0..4, run @ ..]) => words(run).map(|[run]| (Ecn::from_bits(*ecn), run)),
            _ => None,
        };
        Some(Self { times: Times { timestamp, echo }, seq, note })
    }
}

/// `class` is the DSCP and ECN byte that the data arrived with.
pub fn write_ack(ack: &Ack, times: Times, class: u8, out: &mut Vec<u8>) {
    out.clear();
    out.push(ACK);
    out.extend(
        [ack.seq, times.timestamp, times.echo, ack.received, ack.marked, ack.lost]
            .into_iter()
            .flat_map(u32::to_be_bytes),
    );
    out.push(ack.is_mangled.into());
    if ack.knows_codepoints {
        out.extend(MAGIC.into_iter().chain([class]));
    }
}

pub fn read_ack(bytes: &[u8]) -> Option<(Ack, Times)> {
    let [ACK, fields @ ..] = bytes else { return None };
    let [seq, timestamp, echo, received, marked, lost] = words(fields)?;
    let (&error, note) = fields[ACK_FIELDS..].split_first()?;
    let ack = Ack {
        seq,
        received,
        marked,
        lost,
        is_mangled: error != 0,
        knows_codepoints: note.starts_with(&MAGIC),
        ..Ack::default()
    };
    Some((ack, Times { timestamp, echo }))
}

/// The DSCP and ECN byte that an acknowledged packet arrived with, if the receiver is ours.
pub fn reported_class(ack: &[u8]) -> Option<u8> {
    ack.get(ACK_LEN..)?.strip_prefix(&MAGIC)?.first().copied()
}
