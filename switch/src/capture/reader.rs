//! Reads pcap and pcapng files, and merges several into one stream in time order.

use std::error::Error as StdError;
use std::fs::File;
use std::io::{self, Chain, Cursor, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};
use pipelines::Nanos;

use super::Captured;
use crate::util::error::Error;
use crate::util::text;

/// The longest record or block that can be read.
const BUFFER: usize = 2 << 20;

/// The file, with the bytes that told its format put back in front. A pipe works too.
type Source = Chain<Cursor<Vec<u8>>, File>;

enum Format {
    Pcap(PcapReader<Source>),
    PcapNg(PcapNgReader<Source>),
}

/// A frame, with its time if the format gives one.
type Record = (Option<Duration>, Captured);

fn captured(bytes: &[u8], wire_len: u32) -> Captured {
    Captured { bytes: bytes.to_vec(), missing: wire_len.saturating_sub(bytes.len() as u32) }
}

fn ethernet_only(link: DataLink) -> Result<(), String> {
    if link == DataLink::ETHERNET {
        return Ok(());
    }
    Err(format!(
        "its link type is {link:?}, not Ethernet; capture on an Ethernet interface, not on `any` or a tunnel"
    ))
}

fn damaged(error: impl StdError + 'static) -> String {
    let mut cause: &dyn StdError = &error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    let what = match cause.downcast_ref::<io::Error>() {
        Some(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            "the file is cut off".to_owned()
        }
        _ => format!("the file is damaged ({cause})"),
    };
    format!("{what}; capture it again, or keep the good part with `editcap`")
}

impl Format {
    fn detect(mut file: File) -> Result<Self, String> {
        let mut magic = Vec::new();
        (&mut file)
            .take(4)
            .read_to_end(&mut magic)
            .map_err(|error| format!("cannot read it: {error}"))?;
        let source = Cursor::new(magic.clone()).chain(file);
        match magic[..] {
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                PcapNgReader::with_capacity(source, BUFFER).map(Self::PcapNg).map_err(damaged)
            }
            [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => {
                let reader = PcapReader::with_capacity(source, BUFFER).map_err(damaged)?;
                ethernet_only(reader.header().datalink)?;
                Ok(Self::Pcap(reader))
            }
            [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd] => {
                Err("the file is compressed; unpack it first".into())
            }
            [] => Err("the file is empty; capture it again".into()),
            _ => Err("it is not a pcap or pcapng file; convert it with `editcap -F pcap`".into()),
        }
    }

    fn next(&mut self) -> Result<Option<Record>, String> {
        match self {
            // Raw records, because real files often break their own snap length.
            Self::Pcap(reader) => {
                let tick = if reader.header().ts_resolution == PcapTsResolution::NanoSecond {
                    1
                } else {
                    1000
                };
                Ok(reader.next_raw_packet().transpose().map_err(damaged)?.map(|raw| {
                    let time = Duration::from_secs(raw.ts_sec.into())
                        + Duration::from_nanos(u64::from(raw.ts_frac) * tick);
                    (Some(time), captured(&raw.data, raw.orig_len))
                }))
            }
            Self::PcapNg(reader) => loop {
                let Some((block, state)) = reader.next_block().transpose().map_err(damaged)? else {
                    return Ok(None);
                };
                let (interface, time, frame) = match block {
                    Block::EnhancedPacket(packet) => (
                        packet.interface_id,
                        Some(packet.timestamp),
                        captured(&packet.data, packet.original_len),
                    ),
                    Block::Packet(packet) => (
                        packet.interface_id.into(),
                        Some(packet.timestamp),
                        captured(&packet.data, packet.original_len),
                    ),
                    Block::SimplePacket(packet) => {
                        (0, None, captured(&packet.data, packet.original_len))
                    }
                    _ => continue,
                };
                let interface = state.interfaces().get(interface as usize);
                ethernet_only(
                    interface.ok_or("its interface is not described; capture it again")?.linktype,
                )?;
                return Ok(Some((time, frame)));
            },
        }
    }
}

struct Input {
    path: PathBuf,
    port: usize,
    format: Format,
    /// The number of the packet in `ahead`, from 1.
    number: u64,
    time: Nanos,
    ahead: Option<Captured>,
    went_backwards: bool,
}

impl Input {
    fn read_ahead(&mut self) -> Result<(), Error> {
        self.number += 1;
        let place = || format!("{}: packet {}", self.path.display(), self.number);
        let fault = |fault: &str| Error::Input(format!("{}: {fault}", place()));
        let Some((time, frame)) = self.format.next().map_err(|text| fault(&text))? else {
            return Ok(());
        };
        if time.is_some_and(|time| time.as_secs() > u32::MAX.into()) {
            return Err(fault(
                "its time is past 2106, which pcap cannot hold; shift it with `editcap -t`",
            ));
        }
        let time = time.map_or(self.time, |time| Nanos(time.as_nanos() as u64));
        if time < self.time && !self.went_backwards {
            self.went_backwards = true;
            tracing::warn!(
                "{}: time goes backwards, so such packets arrive with the one before them; `reordercap` sorts a capture",
                place()
            );
        }
        self.time = self.time.max(time);
        self.ahead = Some(frame);
        Ok(())
    }
}

/// A frame, and when and where it arrives.
pub(crate) struct Arrival {
    /// Its number in its file, from 1.
    pub(crate) number: u64,
    pub(crate) time: Nanos,
    pub(crate) port: usize,
    pub(crate) frame: Captured,
}

/// The frames of several files in time order. On a tie the earlier file goes first.
pub(crate) struct Merged {
    inputs: Vec<Input>,
    /// The input that gave the last frame. It reads on only when asked, so that a fault
    /// comes after every good frame before it.
    spent: Option<usize>,
}

impl Merged {
    /// Opens each port's file, and reads as far as its first frame.
    pub(crate) fn open(files: &[(usize, &Path)]) -> Result<Self, Error> {
        let open = |&(port, path): &(usize, &Path)| {
            let file = File::open(path).map_err(|error| text::unreadable(path, &error))?;
            let format = Format::detect(file)
                .map_err(|fault| Error::Input(format!("{}: {fault}", path.display())))?;
            let mut input = Input {
                path: path.into(),
                port,
                format,
                number: 0,
                time: Nanos::ZERO,
                ahead: None,
                went_backwards: false,
            };
            input.read_ahead()?;
            Ok(input)
        };
        Ok(Self { inputs: files.iter().map(open).collect::<Result<_, _>>()?, spent: None })
    }

    pub(crate) fn next(&mut self) -> Result<Option<Arrival>, Error> {
        if let Some(spent) = self.spent.take() {
            self.inputs[spent].read_ahead()?;
        }
        let waiting = self.inputs.iter_mut().enumerate().filter(|(_, input)| input.ahead.is_some());
        let Some((index, input)) = waiting.min_by_key(|(_, input)| input.time) else {
            return Ok(None);
        };
        self.spent = Some(index);
        Ok(input.ahead.take().map(|frame| Arrival {
            number: input.number,
            time: input.time,
            port: input.port,
            frame,
        }))
    }
}
