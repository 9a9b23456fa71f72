//! A switch on virtual devices that serves its page, for one test at a time.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;
use twolane_bench::runners::lab::Switch;
use twolane_bench::util::frames;
use twolane_bench::util::process::{PATIENCE, Process};

pub const LIST_HEADER: &str =
    "Circuit ID,Circuit Name,Parent Node,IPv4,Download Max Mbps,Upload Max Mbps\n";

/// What the switch is started with.
#[derive(Default)]
pub struct Setup<'a> {
    /// The rows of the list, and the tree.
    pub subscribers: Option<(&'a str, &'a str)>,
    /// They arrive at port `wan`, and go to `lan`.
    pub frames: Vec<Vec<u8>>,
    pub repeats_frames: bool,
    /// It goes into the config after port `lan`.
    pub more_config: &'a str,
    pub keeps_history: bool,
    pub token: Option<&'a [u8]>,
    pub flags: &'a [&'a str],
}

pub struct Site {
    pub switch: Switch,
    /// Such as `127.0.0.1:40000`.
    pub address: String,
    config: String,
    files: TempDir,
    _turn: MutexGuard<'static, ()>,
}

/// A UDP frame of 1,000 bytes to `address`.
pub fn frame(address: &str, ecn: u8) -> Vec<u8> {
    frames::udp("192.0.2.1:9".parse().unwrap(), format!("{address}:9").parse().unwrap(), ecn, 1000)
}

impl Site {
    pub fn start(setup: Setup<'_>) -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let files = tempfile::tempdir().unwrap();
        let path = |name: &str| files.path().join(name).display().to_string();

        frames::write_pcap(File::create(path("in.pcap")).unwrap(), Duration::ZERO, &setup.frames)
            .unwrap();
        let source = format!(
            "net_pcap0,rx_pcap={},infinite_rx={}",
            path("in.pcap"),
            u8::from(setup.repeats_frames)
        );
        let mut config = format!(
            "stats.tcp = true\n[[port]]\nname = 'wan'\ndevice = '{source}'\n\
             [[port]]\nname = 'lan'\ndevice = 'net_null0,no-rx=1'\nrate = '20mbit'\ncatch_up = '100ms'\n"
        );
        if setup.keeps_history {
            config = format!(
                "state = {:?}\nhistory.step = '1s'\nstats.rtt = true\n{config}",
                path("state")
            );
        }
        config += setup.more_config;
        if let Some((rows, network)) = setup.subscribers {
            fs::write(path("s.csv"), format!("{LIST_HEADER}{rows}")).unwrap();
            fs::write(path("n.json"), network).unwrap();
            config += &format!(
                "[subscribers]\nfile = {:?}\nnetwork = {:?}\ndownstream = 'lan'\nupstream = 'wan'\n",
                path("s.csv"),
                path("n.json")
            );
        }
        let token_flag = format!("--web-token={}", path("token"));
        let mut flags = [&["--web=0"], setup.flags].concat();
        if let Some(token) = setup.token {
            fs::write(path("token"), token).unwrap();
            flags.push(&token_flag);
        }

        let switch = Switch::with_flags(&[], &config, &flags).unwrap();
        let log = switch.process.stderr();
        let address =
            log.split_once("web page at http://").unwrap().1.split_once('/').unwrap().0.to_owned();
        Self { switch, address, config, files, _turn: turn }
    }

    /// Starts the switch again, at the same address.
    pub fn restart(&mut self) {
        self.switch = Switch::with_flags(&[], &self.config, &["--web", &self.address]).unwrap();
    }

    /// Replaces the rows of the list, without reloading it.
    pub fn write_list(&self, rows: &str) {
        fs::write(self.files.path().join("s.csv"), format!("{LIST_HEADER}{rows}")).unwrap();
    }

    pub fn url(&self, fragment: &str) -> String {
        format!("http://{}/#{fragment}", self.address)
    }

    /// The output of `twolane` with `args`, which are split at spaces.
    pub fn command(&self, args: &str) -> String {
        let control = format!("--control={}", self.switch.control_socket().display());
        let args: Vec<&str> = args.split(' ').chain([control.as_str()]).collect();
        Process::start(&[], "twolane", &args).unwrap().finish(PATIENCE).unwrap()
    }

    pub fn stats(&self) -> Value {
        serde_json::from_str(&self.command("stats --json")).unwrap()
    }

    /// The whole answer to `request`, which is empty if the connection was cut.
    pub fn send(&self, request: &[u8]) -> String {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let _ = stream.write_all(request);
        let _ = stream.shutdown(std::net::Shutdown::Write);
        let mut answer = Vec::new();
        let _ = stream.read_to_end(&mut answer);
        String::from_utf8(answer).unwrap()
    }

    /// The status of the answer to `line`, such as `GET /`, with further `headers`.
    pub fn status(&self, line: &str, headers: &[&str]) -> u16 {
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        self.send(format!("{line} HTTP/1.1\r\n{headers}\r\n").as_bytes())[9..12].parse().unwrap()
    }
}
