//! The pcapng of a live capture: one interface, its packets, and last a block of statistics.
//!
//! What became of a packet is its comment, which Wireshark shows and can filter on.

use std::io::{self, BufRead, ErrorKind, Write};
use std::time::Duration;

use pcap_file::pcapng::blocks::ENHANCED_PACKET_BLOCK;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};
use pcap_file::pcapng::{Block, PcapNgBlock, PcapNgParser, PcapNgWriter};
use pcap_file::{DataLink, Endianness};
use pipelines::{Class, Nanos, TapEvent, TapRecord};

/// The direction in `epb_flags`.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;
/// An option's value can be no longer.
const MAX_NAME: usize = u16::MAX as usize;
/// No block that we write is longer.
const MAX_BLOCK: usize = 1 << 17;

pub(crate) struct LiveWriter<W: Write> {
    pcapng: PcapNgWriter<W>,
    /// The time since 1970 at which the workers' clock began.
    origin: Duration,
    pub(crate) written: u64,
}

impl<W: Write> LiveWriter<W> {
    pub(crate) fn new(output: W, port: &str, snap_len: u32, origin: Duration) -> io::Result<Self> {
        let application = concat!("twolane ", env!("CARGO_PKG_VERSION"));
        let section = SectionHeaderBlock {
            endianness: Endianness::Little,
            options: vec![SectionHeaderOption::UserApplication(application.into())],
            ..SectionHeaderBlock::default()
        };
        let pcapng =
            PcapNgWriter::with_section_header(output, section).map_err(io::Error::other)?;
        let mut writer = Self { pcapng, origin, written: 0 };
        writer.write_block(InterfaceDescriptionBlock {
            linktype: DataLink::ETHERNET,
            snaplen: snap_len,
            options: vec![
                InterfaceDescriptionOption::IfName(
                    port[..port.floor_char_boundary(MAX_NAME)].into(),
                ),
                InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
            ],
        })?;
        Ok(writer)
    }

    pub(crate) fn write(&mut self, record: &TapRecord, frame: &[u8]) -> io::Result<()> {
        let direction = if record.event == TapEvent::Received { INBOUND } else { OUTBOUND };
        let mut options = vec![
            EnhancedPacketOption::Flags(direction),
            EnhancedPacketOption::Common(CommonOption::Comment(comment(record.event).into())),
        ];
        if record.lost_before > 0 {
            options.push(EnhancedPacketOption::DropCount(record.lost_before));
        }
        self.written += 1;
        self.write_block(EnhancedPacketBlock {
            interface_id: 0,
            timestamp: self.origin + Duration::from_nanos(record.time.0),
            original_len: record.wire_len,
            data: frame.into(),
            options,
        })
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.pcapng.get_mut().flush()
    }

    /// Ends the capture at `now`, which is since 1970. So many packets were `lost` to it.
    pub(crate) fn finish(mut self, now: Duration, lost: u64) -> io::Result<()> {
        self.write_block(InterfaceStatisticsBlock {
            interface_id: 0,
            timestamp: now,
            options: vec![
                InterfaceStatisticsOption::IsbFilterAccept(self.written + lost),
                // Wireshark shows only this one of the two.
                InterfaceStatisticsOption::IsbIfDrop(lost),
                InterfaceStatisticsOption::IsbOsDrop(lost),
                InterfaceStatisticsOption::IsbUsrDeliv(self.written),
            ],
        })?;
        self.flush()
    }

    fn write_block<'a>(&mut self, block: impl PcapNgBlock<'a>) -> io::Result<()> {
        self.pcapng.write_pcapng_block(block).map(drop).map_err(io::Error::other)
    }
}

fn comment(event: TapEvent) -> String {
    let in_queue = |queue: Class, delay: Nanos| {
        format!("queue={} delay_us={:.3}", queue.name(), delay.as_micros_f64())
    };
    match event {
        TapEvent::Forwarded { queue, delay, is_marked: false } => {
            format!("forwarded {}", in_queue(queue, delay))
        }
        TapEvent::Forwarded { queue, delay, is_marked: true } => {
            format!("marked {}", in_queue(queue, delay))
        }
        TapEvent::Dropped { reason, queue: Some(queue), delay } => {
            format!("dropped {} reason={}", in_queue(queue, delay), reason.name())
        }
        TapEvent::Dropped { reason, queue: None, .. } => {
            format!("dropped reason={}", reason.name())
        }
        _ => "received".into(),
    }
}

/// Takes a [`LiveWriter`]'s output apart into whole blocks, and counts what they hold.
#[derive(Default)]
pub(crate) struct LiveReader {
    /// It has read the blocks that are not packets.
    parser: Option<PcapNgParser>,
    block: Vec<u8>,
    pub(crate) packets: u64,
    /// It is known once the last block has come.
    pub(crate) lost: Option<u64>,
}

impl LiveReader {
    pub(crate) fn next_block(&mut self, input: &mut impl BufRead) -> io::Result<&[u8]> {
        let mut head = [[0; 4]; 2];
        input.read_exact(head.as_flattened_mut())?;
        let [kind, len] = head.map(u32::from_le_bytes);
        let head = head.as_flattened();
        if !(head.len()..=MAX_BLOCK).contains(&(len as usize)) {
            return Err(ErrorKind::InvalidData.into());
        }
        self.block.resize(len as usize, 0);
        self.block[..head.len()].copy_from_slice(head);
        input.read_exact(&mut self.block[head.len()..])?;

        if kind == ENHANCED_PACKET_BLOCK {
            self.packets += 1;
        } else if let Some(parser) = &mut self.parser {
            let (_, block) = parser.next_block(&self.block).map_err(io::Error::other)?;
            if let Block::InterfaceStatistics(statistics) = block {
                self.lost = statistics.options.iter().find_map(|option| match option {
                    InterfaceStatisticsOption::IsbOsDrop(lost) => Some(*lost),
                    _ => None,
                });
            }
        } else {
            let (_, parser) = PcapNgParser::new(&self.block).map_err(io::Error::other)?;
            self.parser = Some(parser);
        }
        Ok(&self.block)
    }
}
