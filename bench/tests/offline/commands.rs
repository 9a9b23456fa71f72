//! Flags, scenario files and reports.

use crate::*;

#[test]
fn a_seed_repeats_a_run_and_another_does_not() {
    let run = |seed: u32| {
        json(&format!("sim --rate 10mbit --duration 5s --flow prague --flow web --seed {seed}"))
    };
    assert!(run(1) == run(1) && run(1) != run(2));
}

#[test]
fn each_example_scenario_runs_however_it_was_saved() {
    let examples = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios")).unwrap();
    let texts: Vec<String> =
        examples.map(|entry| std::fs::read_to_string(entry.unwrap().path()).unwrap()).collect();
    assert!(!texts.is_empty());
    for text in texts {
        let text =
            text.replace("\"../", concat!("\"", env!("CARGO_MANIFEST_DIR"), "/scenarios/../"));
        let run = |bytes: Vec<u8>| {
            let file = scenario(bytes);
            bench(&format!("sim {} --json", file.path().display()))
        };
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n").replace("flows", "Flows"));
        let plain = run(text.into());
        assert!(
            plain.0 == 0
                && plain.2.is_empty()
                && plain == run(windows.encode_utf16().flat_map(u16::to_le_bytes).collect())
        );
    }
}

#[test]
fn wrong_input_exits_2_with_its_place_and_remedy() {
    let flags = [
        ("--flow prage", "did you mean `prague`?"),
        ("--flow udp", "rate=10mbit"),
        ("--flow cubic,cont=2", "did you mean `count`?"),
        ("--flow cubic,count=0", "from 1 to 1000000"),
        ("--flow cubic,fallback=false", "only Prague"),
        ("--flow prague,start=61s", "start it sooner"),
        ("--rtt 0", "from 10us"),
        ("--rate 5bit", "from 1kbit"),
        ("--warm-up 60s", "shorten it"),
        ("--queue target=9s", "--queue target"),
        ("--report /no/such/directory/r.html", "another output path"),
    ];
    let files = [
        ("rat = 1", ":1: rat: unknown key; did you mean `rate`?"),
        ("format = 2", ":1: format"),
        ("flows = [\"prague\",\n\"udp\"]", ":2: flows: udp needs"),
        ("[queue]\nk = 0", ":2: queue.k"),
        ("[[event]]\nat = \"1s\"", "changes nothing"),
        ("[[event]]\nat = \"99s\"\nrtt = \"1ms\"", ":2: event.at"),
    ]
    .map(|(text, phrase)| (scenario(text), phrase));
    let cases = flags
        .into_iter()
        .map(|(flags, phrase)| (flags.to_owned(), phrase))
        .chain(files.iter().map(|(file, phrase)| (file.path().display().to_string(), *phrase)));
    for (args, phrase) in cases {
        let (code, _, stderr) = bench(&format!("sim {args}"));
        assert!(code == 2 && stderr.contains(phrase), "{args}: {stderr}");
    }
    let file = scenario("seed = 1");
    assert_eq!(bench(&format!("sim {0} --report {0}", file.path().display())).0, 2);
    assert_eq!(std::fs::read(file.path()).unwrap(), b"seed = 1");
}

#[test]
fn a_report_is_one_page_with_every_plot() {
    for command in [
        "sim --rate 10mbit --duration 5s",
        "grid --rates 4mbit --rtts 5ms --duration 5s --no-testbed",
    ] {
        let file = scenario("");
        assert_eq!(bench(&format!("{command} --report {}", file.path().display())).0, 0);
        let page = std::fs::read_to_string(file.path()).unwrap();
        for text in ["by percentile", "p99.9", "Goodput", "marked or dropped", "Fall-back score"] {
            assert!(page.contains(text), "{text}");
        }
        assert!(["<script", "src=", "href=", "NaN"].into_iter().all(|text| !page.contains(text)));
    }
}

#[test]
fn queue_flags_amend_a_scenarios_queue_and_an_empty_scenario_is_refused() {
    let file = scenario("duration = \"3s\"\nrate = \"10mbit\"\n[queue]\ntarget = \"5ms\"");
    let run = |flags| json(&format!("sim {} {flags}", file.path().display()))["queues"].take();
    assert_eq!(run(""), run("--queue qprot=false --aqm dualpi2"));
    assert_ne!(run(""), run("--queue target=15ms"));

    let empty = scenario("\n");
    let (code, _, stderr) = bench(&format!("sim {}", empty.path().display()));
    assert!(code == 2 && stderr.contains("sets nothing"), "{stderr}");
    let (code, _, stderr) = bench("sim --rate 5mbit --duration 3s --flow prague,stop=0.5s");
    assert!(code == 0 && stderr.contains("within the warm-up"), "{stderr}");
}

#[test]
fn a_tc_script_gives_the_rate_and_the_round_trip_unless_flags_do() {
    let sim = "sim --duration 1s --tc netem+rate+20mbit+delay+30ms";
    let link = |result: Value| [figure(&result, "/rate_bps"), figure(&result, "/rtt_us")];
    assert_eq!(link(json(sim)), [20e6, 30e3]);
    let with_flags = format!("{sim} --rate 5mbit --rtt 10ms");
    assert_eq!(link(json(&with_flags)), [5e6, 10e3]);
    assert_eq!(bench(&with_flags).2.matches("wins over").count(), 2);
}
