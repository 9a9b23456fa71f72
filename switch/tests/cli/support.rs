//! A scratch directory to run `twolane` in, and pcap files read and written by hand.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;

pub const WIRE: &str = "[[port]]\nname = \"a\"\ndevice = \"net_null0,no-rx=1\"\n\n\
                        [[port]]\nname = \"b\"\ndevice = \"net_null1,no-rx=1\"\n";

/// A nanosecond time in 2023.
pub const EPOCH: u64 = 1_700_000_000_123_456_789;

#[derive(Debug, Clone, PartialEq)]
pub struct Record {
    pub time: u64,
    pub wire_len: u32,
    pub bytes: Vec<u8>,
}

/// An IPv4 frame whose first bytes are `id`.
pub fn record(time: u64, ecn: u8, len: usize, id: u32) -> Record {
    let mut bytes: Vec<u8> = (0..len.max(16)).map(|at| at as u8).collect();
    bytes[..4].copy_from_slice(&id.to_be_bytes());
    bytes[12..16].copy_from_slice(&[8, 0, 0x45, ecn]);
    bytes.truncate(len);
    Record { time, wire_len: len as u32, bytes }
}

const NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;

pub fn pcap(link_type: u32, records: &[Record]) -> Vec<u8> {
    let mut file =
        [NANOSECOND_MAGIC, 0x0004_0002, 0, 0, 65_535, link_type].map(u32::to_le_bytes).concat();
    for record in records {
        let seconds = (record.time / 1_000_000_000) as u32;
        let nanos = (record.time % 1_000_000_000) as u32;
        file.extend(
            [seconds, nanos, record.bytes.len() as u32, record.wire_len]
                .map(u32::to_le_bytes)
                .concat(),
        );
        file.extend(&record.bytes);
    }
    file
}

pub fn parse_pcap(file: &[u8]) -> Vec<Record> {
    let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap());
    assert_eq!((word(0), word(20)), (NANOSECOND_MAGIC, 1));
    let mut at = 24;
    let mut records = Vec::new();
    while at < file.len() {
        let time = u64::from(word(at)) * 1_000_000_000 + u64::from(word(at + 4));
        let end = at + 16 + word(at + 8) as usize;
        records.push(Record { time, wire_len: word(at + 12), bytes: file[at + 16..end].to_vec() });
        at = end;
    }
    records
}

pub struct Dir(tempfile::TempDir);

pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Dir {
    /// A directory whose `c.toml` holds `config`.
    pub fn new(config: impl AsRef<[u8]>) -> Self {
        let dir = Self(tempfile::tempdir().unwrap());
        dir.write("c.toml", config);
        dir
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// Runs `twolane` with `args`, which are split at spaces.
    pub fn run(&self, args: &str) -> Ran {
        let mut command = assert_cmd::Command::new(env!("CARGO_BIN_EXE_twolane"));
        let output = command
            .args(args.split(' '))
            .current_dir(&self.0)
            .env("RUNTIME_DIRECTORY", self.path("run"))
            .timeout(Duration::from_secs(60))
            .output()
            .unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Replays `records` from port a to port b. The statistics are left in `s.json`.
    pub fn replay(&self, records: &[Record]) -> Vec<Record> {
        self.write("in.pcap", pcap(1, records));
        self.run("replay c.toml --in a=in.pcap --out b=out.pcap --stats s.json").succeeds();
        parse_pcap(&self.read("out.pcap"))
    }
}

impl Ran {
    #[track_caller]
    pub fn succeeds(self) -> Self {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn fails(&self, code: i32, phrases: &[&str]) {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "no {phrase:?} in: {}", self.stderr);
        }
    }
}

/// Received + copies = sent + queued + dropped.
#[track_caller]
pub fn assert_accounted(stats: &Value) {
    let sum = |count: fn(&Value) -> u64| {
        stats["ports"].as_object().unwrap().values().map(count).sum::<u64>()
    };
    let dropped =
        sum(|port| port["drops"].as_object().unwrap().values().map(|n| n.as_u64().unwrap()).sum());
    let kept = sum(|port| port["tx_packets"].as_u64().unwrap() + port["queued"].as_u64().unwrap());
    assert_eq!(
        sum(|port| port["rx_packets"].as_u64().unwrap() + port["copies"].as_u64().unwrap()),
        kept + dropped,
        "{stats:#}"
    );
}

/// Reports a skip, which under CI is a failure.
pub fn skip(reason: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot skip under CI: {reason}");
    report_skip(reason);
}

/// It writes past the test harness's capture.
pub fn report_skip(reason: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("SKIPPED {test}: {reason}\n").as_bytes(),
    )
    .unwrap();
}
