//! `twolane check`, and through it the config reader.

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::*;

const TUNED: &str = "# Café's uplink\n[[port]]\nname = \"wan\"\ndevice = \"03:00.0\"\n\n[[port]]\nname = \"lan\"\n\
                     device = \"eth1\"\nrate = \"100 Mbit/s\"\ndelay = \"10ms\"\n[port.queue]\nramp_min = \"475 µs\"\n";

fn resolved(config: impl AsRef<[u8]>) -> Value {
    serde_json::from_str(&Dir::new(config).run("check c.toml --json").succeeds().stdout).unwrap()
}

#[test]
fn every_default_is_printed_and_no_device_is_opened() {
    let ports = &resolved(TUNED)["ports"];
    assert_eq!(
        (&ports["wan"]["device"], &ports["wan"]["kind"]),
        (&json!("0000:03:00.0"), &json!("pci"))
    );
    assert_eq!(
        (&ports["lan"]["rate_bps"], &ports["lan"]["overhead"]),
        (&json!(100_000_000), &json!(24))
    );
    let expected = json!({
        "aqm": "dualpi2", "scheduler": "wrr", "limit_bytes": 3_125_000, "limit_packets": 10_000, "k": 2.0,
        "p_cmax": 0.25, "target_us": 15e3, "tupdate_us": 15e3, "alpha": 0.15, "beta": 3.0,
        "ramp_min_us": 475.0, "ramp_range_us": 400.0, "classic_share": 0.1,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&ports["lan"]["queue"][key], value, "{key}");
    }
}

#[test]
fn each_example_passes_and_what_check_prints_means_the_same() {
    let examples = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../examples")).unwrap();
    let examples: Vec<_> = examples
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "toml"))
        .collect();
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/");
    let read = |path| {
        let text = std::fs::read_to_string(path).unwrap();
        text.replace("\"Shaped", &format!("\"{folder}Shaped"))
            .replace("\"network", &format!("\"{folder}network"))
    };
    let examples: Vec<_> = examples.iter().map(read).collect();
    assert!(!examples.is_empty());
    let odd_name = TUNED.replace("\"wan\"", r#""a\"\n\u001b\u007f[b""#);
    for config in examples.into_iter().chain([odd_name]) {
        let printed = Dir::new(&config).run("check c.toml").succeeds();
        assert_eq!(printed.stderr, "");
        assert!(!printed.stdout.contains('\x1b'));
        assert_eq!(resolved(printed.stdout), resolved(config));
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{TUNED}").encode_utf16().flat_map(bytes).collect()
    };
    let variants: [Vec<u8>; 8] = [
        format!("\u{feff}{TUNED}").into(),
        TUNED.replace('\n', "\r\n\r\n").into(),
        TUNED.replace('\n', "\r").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        TUNED.chars().map(|latin1| latin1 as u8).collect(),
        format!(
            "{}AQM = \"DualPI2\"",
            TUNED.replace("port", "Port").replace("ramp_min", "Ramp-Min")
        )
        .into(),
    ];
    for variant in variants {
        assert_eq!(resolved(variant), resolved(TUNED));
    }
}

#[test]
fn a_name_in_an_unknown_code_page_is_not_guessed() {
    let latin1: Vec<u8> = WIRE.replace("\"a\"", "\"café\"").chars().map(|c| c as u8).collect();
    Dir::new(latin1).run("check c.toml").fails(2, &["c.toml:2: port.name", "save it as UTF-8"]);
}

#[test]
fn a_wrong_config_names_the_file_line_key_and_remedy() {
    // Each is appended to port b, from line 8 on.
    let cases = [
        ("rate = \"100mbps\"", "c.toml:8: port.rate", "\"100mbit\""),
        ("rate = 100", "c.toml:8: port.rate", "\"100mbit\""),
        ("rate = 100mbit", "c.toml:8: `rate = 100mbit`", "double quotes"),
        ("rate = “1gbit”", "c.toml:8", "straight quotes"),
        ("rate = \"5bit\"", "c.toml:8: port.rate", "from 1kbit"),
        ("delay = \"0,5ms\"", "c.toml:8: port.delay", "use a point"),
        ("delay = [1]", "c.toml:8: port.delay", "a single value"),
        ("overhed = 24", "c.toml:8: port.overhed", "did you mean `overhead`?"),
        ("mtu = 20000", "c.toml:8: port.mtu", "68 to 9702"),
        ("driver = \"af_xdp\"", "c.toml:8: port.driver", "remove it"),
        ("Name = \"c\"", "c.toml:8: port.Name", "line 6"),
        ("[port.queue]\ntraget = \"5ms\"", "c.toml:9: port.queue.traget", "did you mean `target`?"),
        ("[port.queue]\naqm = \"dualpi\"", "c.toml:9: port.queue.aqm", "did you mean `dualpi2`?"),
        ("[port.queue]\nk = nan", "c.toml:9: port.queue.k", "from 0.01"),
        ("[port.queue]\nalpha = 1e-12", "c.toml:9: port.queue.alpha", "from 0.000001"),
        ("[port.queue]\nclassic_share = 10", "c.toml:9: port.queue.classic_share", "\"10%\""),
        (
            "rate = \"1gbit\"\n[port.queue]\ntarget = \"1s\"",
            "c.toml:10: port.queue.target",
            "raise `limit`",
        ),
        ("[[port]]\nname = \"c\"", "c.toml:8: port.device", "device = \"eth0\""),
        ("[[port]]\nname = \"a\"", "c.toml:9: port.name", "another name"),
        ("[dpdk]\neal_args = [\"-l\", \"1\"]", "c.toml:9: dpdk.eal_args", "`cores`"),
        ("[dpdk]\nspin = \"1s\"", "c.toml:9: dpdk.spin", "at most 10ms, or `busy_poll = true`"),
    ];
    for (extra, place, remedy) in cases {
        let ran = Dir::new(format!("{WIRE}{extra}\n")).run("check c.toml");
        ran.fails(2, &[place, remedy]);
        assert_eq!(ran.stdout, "");
    }
    Dir::new("").run("check c.toml").fails(2, &["c.toml:1: port", "2 to 64 ports"]);
    Dir::new("").run("check d.toml").fails(2, &["d.toml", "check the path"]);
    Dir::new("").run("check /dev/zero").fails(2, &["limit of 32 MiB"]);
    Dir::new(WIRE.replace("null1", "null0"))
        .run("check c.toml")
        .fails(2, &["c.toml:7: port.device", "its own"]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2_000, rng_seed: prop::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn a_damaged_config_is_read_or_refused_by_name(edits in prop::collection::vec((0..TUNED.len(), any::<u8>()), 1..4)) {
        let mut bytes = TUNED.as_bytes().to_vec();
        for (at, byte) in edits {
bytes[at] = byte;
}
        if let Err(error) = twolane::config::Config::from_bytes("c.toml", &bytes) {
            prop_assert!(error.exit_code() == 2 && error.to_string().starts_with("c.toml:"));
        }
    }
}
