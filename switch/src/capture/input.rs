//! One capture file, as the frames that a port receives. It counts what it changes or passes over.

use std::collections::BTreeMap;
use std::io::Cursor;

use pipelines::{Nanos, Packet};

use super::Captured;
use super::compression::{self, Stream};
use super::link::{self, Unusable};
use super::pcap::Pcap;
use super::pcapng::{self, PcapNg};
use super::record::{Fault, Record};
use super::repair::{Repair, repair};
use super::segments::{BEYOND_MTU, Segments};
use crate::util::error::Error;

/// A crash leaves a file's end as zeros, which read as records without a time or a byte.
const MAX_BLANK_RECORDS: u32 = 1000;
/// pcap's seconds end in 2106.
const END_OF_TIME: i128 = (u32::MAX as i128 + 1) * 1_000_000_000;

/// The link that a capture's frames arrive on.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Link {
    pub(crate) port: usize,
    pub(crate) mtu: u32,
    /// The greatest MTU of that port and of those that it forwards to. A frame within it is never split.
    pub(crate) longest_mtu: u32,
    /// Whether subscribers are looked for inside tunnels.
    pub(crate) looks_inside: bool,
}

/// A frame, and when and where it arrives.
pub(crate) struct Arrival {
    /// The number of its record in its file, from 1.
    pub(crate) number: u64,
    /// If that was split, which of its packets this is, from 1.
    pub(crate) segment: Option<u32>,
    pub(crate) time: Nanos,
    pub(crate) port: usize,
    pub(crate) frame: Captured,
}

enum Format {
    Pcap(Pcap),
    PcapNg(PcapNg),
}

impl Format {
    fn detect(file: Stream) -> Result<Self, Fault> {
        let (magic, stream) = compression::peek(compression::unpacked(file)?)?;
        if magic == pcapng::SECTION_HEADER {
            return Ok(Self::PcapNg(PcapNg::new(stream)));
        }
        if let Some(order) = Pcap::byte_order(&magic) {
            return Pcap::open(stream, order).map(Self::Pcap);
        }
        Err(Fault::Refused(match compression::unpacker(&magic) {
            Some(program) => {
                format!("only one layer of gzip or zstd is read; unpack it first, with `{program}`")
            }
            None if magic.is_empty() => "the file is empty; capture it again".into(),
            None => "it is not a pcap or pcapng file; convert it with `editcap -F pcap`".into(),
        }))
    }
}

/// What did not arrive as it was captured.
#[derive(Default)]
struct Departures {
    passed_over: BTreeMap<Unusable, u64>,
    repairs: BTreeMap<Repair, u64>,
    split_frames: u64,
    segments: u64,
    /// Those that are longer than the MTU, and could not be split.
    long_frames: u64,
    /// The packets whose time goes backwards, and the number of the first.
    out_of_order: Option<(u64, u64)>,
}

pub(super) struct Input {
    name: String,
    link: Link,
    format: Format,
    /// The number and the time of the latest record.
    number: u64,
    time: Nanos,
    blank_records: u32,
    /// What is left of that record, if it was split, and the number of the packets before.
    segments: Option<(Segments, u32)>,
    departures: Departures,
}

impl Input {
    pub(super) fn open(name: String, file: Stream, link: Link) -> Result<Self, Error> {
        let format =
            Format::detect(file).map_err(|fault| Error::Input(format!("{name}: {fault}")))?;
        Ok(Self {
            name,
            link,
            format,
            number: 0,
            time: Nanos::ZERO,
            blank_records: 0,
            segments: None,
            departures: Departures::default(),
        })
    }

    pub(super) fn next(&mut self) -> Result<Option<Arrival>, Error> {
        self.next_frame().map_err(|fault| {
            Error::Input(format!("{}: packet {}: {fault}", self.name, self.number))
        })
    }

    fn next_frame(&mut self) -> Result<Option<Arrival>, Fault> {
        loop {
            if let Some((segments, count)) = &mut self.segments
                && let Some(frame) = segments.next()
            {
                *count += 1;
                let segment = Some(*count);
                self.departures.segments += 1;
                return Ok(Some(self.arrival(frame, segment)));
            }
            let Some(frame) = self.next_whole_frame()? else { return Ok(None) };
            let Link { mtu, longest_mtu, .. } = self.link;
            self.segments = Segments::of(&frame, longest_mtu, mtu).map(|segments| (segments, 0));
            if self.segments.is_none() {
                self.departures.long_frames +=
                    u64::from(frame.wire_len() > longest_mtu + BEYOND_MTU);
                return Ok(Some(self.arrival(frame, None)));
            }
            self.departures.split_frames += 1;
        }
    }

    fn arrival(&self, frame: Captured, segment: Option<u32>) -> Arrival {
        Arrival { number: self.number, segment, time: self.time, port: self.link.port, frame }
    }

    fn next_whole_frame(&mut self) -> Result<Option<Captured>, Fault> {
        while let Some(record) = self.next_record()? {
            let time = record.time;
            match link::to_ethernet(record, self.link.port) {
                Ok(mut frame) => {
                    let repairs = &mut self.departures.repairs;
                    repair(&mut frame, self.link.looks_inside, |kind| {
                        *repairs.entry(kind).or_default() += 1
                    });
                    if let Some(time) = time {
                        self.advance_to(time)?;
                    }
                    return Ok(Some(frame));
                }
                Err(why) => *self.departures.passed_over.entry(why).or_default() += 1,
            }
        }
        Ok(None)
    }

    fn next_record(&mut self) -> Result<Option<Record>, Fault> {
        self.number += 1;
        let record = match &mut self.format {
            Format::Pcap(pcap) => pcap.next()?,
            Format::PcapNg(pcapng) => pcapng.next()?,
        };
        let is_blank = |record: &Record| {
            record.time == Some(0) && record.bytes.is_empty() && record.wire_len == 0
        };
        self.blank_records =
            if record.as_ref().is_some_and(is_blank) { self.blank_records + 1 } else { 0 };
        if self.blank_records > MAX_BLANK_RECORDS {
            return Err(Fault::Damaged(format!(
                "the last {MAX_BLANK_RECORDS} records were only zeros"
            )));
        }
        Ok(record)
    }

    fn advance_to(&mut self, time: i128) -> Result<(), Fault> {
        if !(0..END_OF_TIME).contains(&time) {
            let when = if time < 0 { "before 1970" } else { "past 2106" };
            return Err(Fault::Refused(format!(
                "its time is {when}, which pcap cannot hold; shift it with `editcap -t`"
            )));
        }
        let time = Nanos(time as u64);
        if time < self.time {
            self.departures.out_of_order.get_or_insert((0, self.number)).0 += 1;
        }
        self.time = self.time.max(time);
        Ok(())
    }

    /// One for each kind of departure so far, with its count.
    pub(super) fn warnings(&self) -> Vec<String> {
        let Departures { passed_over, repairs, split_frames, segments, long_frames, out_of_order } =
            &self.departures;
        let Link { mtu, longest_mtu, .. } = self.link;
        let mut warnings = Vec::new();
        for (why, count) in passed_over {
            warnings.push(match why {
                Unusable::LinkType(number) => format!(
                    "{count} packets were passed over, because their link type, {number}, is none that Twolane finds IP in"
                ),
                Unusable::NotIp => {
                    format!("{count} packets were passed over, because they are neither Ethernet nor IP")
                }
            });
        }
        warnings.extend(
            repairs.iter().map(|(kind, count)| format!("{count} packets {}", kind.describe())),
        );
        if let Format::PcapNg(PcapNg { other_blocks: count @ 1.., .. }) = self.format {
            warnings.push(format!("{count} blocks were passed over, because they hold no packet"));
        }
        if *split_frames > 0 {
            warnings.push(format!(
                "{split_frames} TCP frames were split into {segments} packets, as offloaded frames on a link with \
                 an MTU of {mtu}; if they are jumbo frames, set the port's `mtu`"
            ));
        }
        if *long_frames > 0 {
            warnings.push(format!(
                "{long_frames} frames are beyond the MTU of {longest_mtu}, and were left whole, because only TCP \
                 with all its headers can be split; set the port's `mtu`, or capture with offloads off"
            ));
        }
        if let Some((count, first)) = out_of_order {
            warnings.push(format!(
                "packet {first}: time goes backwards, so {count} packets arrived with the one before them; \
                 `reordercap` sorts a capture"
            ));
        }
        warnings.iter().map(|warning| format!("{}: {warning}", self.name)).collect()
    }
}

/// The lengths of the first so many frames that the contents of the file `name` give, for fuzzing.
///
/// # Errors
/// The first fault, with its packet and remedy.
pub fn frame_lengths(name: &str, bytes: &[u8], most: usize) -> Result<Vec<u32>, Error> {
    let link = Link { port: 0, mtu: 1500, longest_mtu: 1500, looks_inside: true };
    let mut input = Input::open(name.into(), Box::new(Cursor::new(bytes.to_vec())), link)?;
    let arrivals = std::iter::from_fn(|| input.next().transpose()).take(most);
    arrivals.map(|arrival| Ok(arrival?.frame.wire_len())).collect()
}
