//! Writes nanosecond pcap.

use std::fs::File;
use std::io::BufWriter;
use std::path::PathBuf;
use std::time::Duration;

use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use pcap_file::{DataLink, Endianness};
use pipelines::{Nanos, Packet};

use super::Captured;
use crate::util::error::Error;
use crate::util::outputs::{Output, write_failed};

pub(crate) struct Writer {
    path: PathBuf,
    pcap: PcapWriter<BufWriter<File>>,
}

impl Writer {
    pub(crate) fn new(output: Output) -> Result<Self, Error> {
        let header = PcapHeader {
            snaplen: 262_144,
            datalink: DataLink::ETHERNET,
            ts_resolution: PcapTsResolution::NanoSecond,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        let path = output.path.clone();
        let pcap =
            PcapWriter::with_header(BufWriter::with_capacity(1 << 16, output.begin()?), header);
        Ok(Self { pcap: pcap.map_err(|error| write_failed(&path, &error))?, path })
    }

    pub(crate) fn write(&mut self, time: Nanos, frame: &Captured) -> Result<(), Error> {
        let packet = PcapPacket::new(Duration::from_nanos(time.0), frame.wire_len(), frame.bytes());
        let packet = packet.map_err(|error| write_failed(&self.path, &error))?;
        self.pcap.write_packet(&packet).map(drop).map_err(|error| write_failed(&self.path, &error))
    }

    pub(crate) fn finish(mut self) -> Result<(), Error> {
        self.pcap.flush().map_err(|error| write_failed(&self.path, &error))
    }
}
