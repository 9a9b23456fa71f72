//! What each page shows in a browser.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use twolane_bench::util::process::{self, PATIENCE};

use crate::browser::Browser;
use crate::site::*;

const NETWORK: &str = r#"{ "Hill": { "downloadBandwidthMbps": 15, "uploadBandwidthMbps": 15, "children": {
    "Tower": { "downloadBandwidthMbps": 4, "uploadBandwidthMbps": 4 } } } }"#;

/// The numbers in a text, with any rate in Mbit/s.
fn numbers(text: &str) -> Vec<f64> {
    let text = text.replace(" kbit/s", "e-3").replace(" bit/s", "e-6").replace([',', '%'], "");
    text.split(' ').filter_map(|word| word.parse().ok()).collect()
}

fn number(value: &Value, path: &str) -> f64 {
    value.pointer(path).and_then(Value::as_f64).unwrap_or_else(|| panic!("{path} in {value}"))
}

/// The page has three significant digits, and at most two decimals.
fn agree(shown: &[f64], expected: &[f64]) -> bool {
    let is_near = |(shown, expected): (&f64, &f64)| {
        (shown - expected).abs() <= (0.005 * expected).max(0.0051)
    };
    shown.len() == expected.len() && shown.iter().zip(expected).all(is_near)
}

fn tile(browser: &mut Browser, card: &str, label: &str) -> Vec<f64> {
    numbers(&browser.text(&format!("[{card}] [data-figure='{label}']")))
}

#[test]
fn a_ports_totals_are_those_of_stats() {
    let frames = (0..2000).map(|n| frame("10.0.0.1", [0, 0, 0, 0, 1, 1, 2, 3][n % 8])).collect();
    let site = Site::start(Setup { frames, ..Setup::default() });
    let has_drained = || {
        let ports = site.stats()["ports"].take();
        Ok((ports["wan"]["rx_packets"] == 2000 && ports["lan"]["queued"] == 0).then_some(ports))
    };
    let ports = process::poll(PATIENCE, has_drained).unwrap().unwrap();
    let lan = &ports["lan"];
    let marked = number(lan, "/queues/l/ecn_marked") + number(lan, "/queues/c/ecn_marked");
    let dropped = number(lan, "/drops/aqm") + number(lan, "/drops/buffer_full");
    assert!(marked > 0.0 && dropped > 0.0);

    let Some(mut browser) = Browser::start() else { return };
    browser.open(&site.url(""));
    browser.expect("[data-port=lan] [data-figure=Sending]", "Sending 0 bit/s 0% of the link");
    assert_eq!(tile(&mut browser, "data-port=lan", "Sent"), [number(lan, "/tx_packets"), 0.0]);
    assert_eq!(tile(&mut browser, "data-port=lan", "Marked"), [marked]);
    assert_eq!(tile(&mut browser, "data-port=lan", "Dropped"), [dropped]);
    browser.expect(
        "[data-port=wan] .uptake",
        "2,000 IP packets L4S, ECT(1) 25% ECT(0) 12.5% CE 12.5% Not-ECT 50%",
    );
    browser.expect("[data-port=wan] .uptake", "0 SYNs");

    site.command("set lan rate=30mbit");
    browser.expect("[data-port=lan] header", "30 Mbit/s");
    browser.expect(".events", "set: the change is in effect");
    assert_eq!(browser.faults(), [json!(null); 0]);
}

#[test]
fn live_rates_and_delays_are_those_of_stats_and_each_subscriber_shows_its_limit() {
    let rows = "1,Ann,Tower,10.0.0.1,10,1\n2,Bob,Hill,10.0.0.2,3,1\n3,Cy,Hill,10.0.0.3,3,1\n";
    let site = Site::start(Setup {
        subscribers: Some((rows, NETWORK)),
        frames: vec![frame("10.0.0.1", 1), frame("10.0.0.2", 0)],
        repeats_frames: true,
        // The page must have an interval while `stats` still has the same.
        flags: &["--interval=3s"],
        ..Setup::default()
    });
    let Some(mut browser) = Browser::start() else { return };
    browser.open(&site.url(""));
    browser.expect("main", "2 active, 1 of them in L");
    let mut last = (Vec::new(), Vec::new());
    let agreed = process::poll(PATIENCE, || {
        let lan = site.stats()["interval"]["ports"]["lan"].take();
        let bits =
            number(&lan, "/queues/l/bits_per_second") + number(&lan, "/queues/c/bits_per_second");
        let delays = ["l/delay_us/mean", "l/delay_us/p99", "c/delay_us/mean", "c/delay_us/p99"];
        let mut expected = vec![bits / 1e6, 100.0 * number(&lan, "/utilization")];
        expected.extend(delays.map(|path| number(&lan, &format!("/queues/{path}")) / 1e3));
        let shown = ["Sending", "L delay", "C delay"]
            .map(|label| tile(&mut browser, "data-port=lan", label))
            .concat();
        last = (shown, expected);
        Ok(agree(&last.0, &last.1).then_some(()))
    });
    assert!(agreed.unwrap().is_some() && last.0[0] > 5.0, "{last:?}");
    let line =
        browser.evaluate("document.querySelector('[data-port=lan] .line.l').getAttribute('d')");
    assert!(
        line.as_str().unwrap().contains("L1000.0 "),
        "the newest sample is on the right: {line}"
    );

    browser.click("#nav a:nth-child(2)");
    browser.expect("tbody", "of 4 Mbit/s");
    let agreed = process::poll(PATIENCE, || {
        let tree: Value = serde_json::from_str(&site.command("show tree --json")).unwrap();
        let expected = [0, 1]
            .map(|node| number(&tree, &format!("/nodes/{node}/download/bits_per_second")) / 1e6);
        let shown = [1, 2]
            .map(|row| numbers(&browser.text(&format!("tbody tr:nth-child({row}) .load b")))[0]);
        Ok((agree(&shown, &expected) && browser.text("b.full").ends_with("Mbit/s")).then_some(()))
    });
    assert!(agreed.unwrap().is_some(), "{}", browser.text("main"));

    for (id, name, limit, plan, rate, in_l) in [
        (1, "Ann", "Limited by Tower.", 10, 4.0, 100.0),
        (2, "Bob", "Limited by its plan.", 3, 3.0, 0.0),
    ] {
        browser.open(&site.url(&format!("subscriber={id}")));
        browser.expect("h1", name);
        browser.expect("[data-direction=Download]", &format!("plan of {plan} Mbit/s {limit}"));
        assert!(
            (tile(&mut browser, "data-direction=Download", "Rate")[0] / rate - 1.0).abs() < 0.2
        );
        assert_eq!(tile(&mut browser, "data-direction=Download", "In L"), [in_l]);
        assert!(tile(&mut browser, "data-direction=Download", "Dropped")[0] > 90.0);
        browser.expect("[data-direction=Upload]", "Idle.");
    }
    browser.open(&site.url("subscriber=4"));
    browser.expect("main", "Not found there is no subscriber \"4\"");
    assert_eq!(browser.faults(), [json!(null); 0]);
}

#[test]
fn search_finds_one_of_100_000_subscribers_within_a_second_and_a_large_tree_opens_by_levels() {
    let row = |n: u32| {
        format!(
            "c{n},Zoë Müller {n},ap{},10.{}.{}.{}/30,50,10\n",
            n % 5000,
            n >> 14,
            n >> 6 & 255,
            n % 64 * 4
        )
    };
    let rows: String = (0..100_000).map(row).collect();
    let node = |children: Value| json!({ "downloadBandwidthMbps": 20, "uploadBandwidthMbps": 20, "children": children });
    let site_node = |site: u32| {
        node(Value::from_iter(
            (0..100).map(|ap| (format!("ap{}", 100 * site + ap), node(json!({})))),
        ))
    };
    let network =
        Value::from_iter((0..50).map(|site| (format!("site{site}"), site_node(site)))).to_string();
    let site = Site::start(Setup { subscribers: Some((&rows, &network)), ..Setup::default() });
    let Some(mut browser) = Browser::start() else { return };
    browser.open(&site.url(""));
    browser.expect("main", "100,000 subscribers");

    let mut times = Vec::new();
    for (query, first) in [
        ("ZOË MÜLLER 99999", "Zoë Müller 99999 c99999"),
        ("c5000", "Zoë Müller 5000 c5000"),
        ("10.1.0.6", "Zoë Müller 16385 c16385 10.1.0.4/30"),
        ("76543 müller", "Zoë Müller 76543 c76543"),
        ("10.3.2.", "Zoë Müller 49280 c49280"),
    ] {
        browser.search(query);
        times.push(browser.expect("tbody tr", first));
    }
    println!("the searches took {times:?}");
    times.sort();
    assert!(times[2] < Duration::from_secs(1), "{times:?}");
    browser.expect("main", "64 subscribers the first 50");
    browser.click("tbody a");
    browser.expect(".heading", "site42ap4280 Zoë Müller 49280");

    browser.click(".breadcrumbs a");
    browser.expect("main", "5,050 nodes; open one to see more");
    browser.open(&site.url("tree=site49"));
    browser.expect("main", "100 nodes beneath it");
    browser.expect("tbody tr:last-child", "ap4999");
    assert_eq!(browser.faults(), [json!(null); 0]);
}

#[test]
fn names_that_hold_markup_stay_text_and_no_page_is_wider_than_a_phone() {
    let name = format!(
        "<img src=x onerror=window.hacked=1></td><script>window.hacked=1</script>&amp;{}",
        "W".repeat(60)
    );
    let node = "<b>node</b> & 100% #1?";
    let id = "a'><i>&id=2#%zz";
    let network =
        json!({ node: { "downloadBandwidthMbps": 2, "uploadBandwidthMbps": 2 } }).to_string();
    let site = Site::start(Setup {
        subscribers: Some((&format!("{id},{name},{node},10.0.0.1,10,1\n"), &network)),
        frames: vec![frame("10.0.0.1", 1)],
        repeats_frames: true,
        keeps_history: true,
        ..Setup::default()
    });
    let Some(mut browser) = Browser::start() else { return };
    browser.resize(360);
    let check = |browser: &mut Browser, selector: &str, wanted: &str| {
        browser.expect(selector, wanted);
        let state = "[window.hacked ?? 0, document.querySelectorAll('main :is(img, script, i, bdi *)').length, \
                     document.documentElement.scrollWidth - document.documentElement.clientWidth]";
        assert_eq!(browser.evaluate(state), json!([0, 0, 0]), "{}", browser.text("main"));
    };
    browser.open(&site.url(""));
    check(&mut browser, "tbody", &name);
    check(&mut browser, ".events", &format!("a flood to subscriber {id:?}"));
    browser.click("tbody a");
    check(&mut browser, "h1", &name);
    check(&mut browser, ".heading", id);
    check(&mut browser, ".verdict", node);
    browser.click(".past nav a");
    check(&mut browser, ".past [aria-current]", "Hour");
    check(&mut browser, ".past .verdict", &format!("Last limited by {node}"));
    let line = browser.evaluate("document.querySelector('.past .line.used').getAttribute('d')");
    assert!(line.as_str().unwrap().contains('L'), "{line}");
    browser.click(".verdict a");
    check(&mut browser, "h1", node);
    check(&mut browser, "main", &name);
    check(&mut browser, ".past", "Download");
    browser.search("<script>");
    check(&mut browser, "h1", "“<script>”");
    check(&mut browser, "h2", "1 subscriber");
    browser.open(&site.url("port=<i>"));
    check(&mut browser, "main", "there is no port \"<i>\"");

    let origins = browser.evaluate("[...new Set(performance.getEntriesByType('resource').map(entry => new URL(entry.name).host))]");
    assert_eq!(origins, json!([site.address]));
    assert_eq!(browser.faults(), [json!(null); 0]);
}

#[test]
fn the_page_says_when_it_has_lost_the_switch_and_finds_it_again() {
    let mut site = Site::start(Setup::default());
    let Some(mut browser) = Browser::start() else { return };
    browser.open(&site.url(""));
    browser.expect("#state", "Live");
    assert_eq!(browser.text("#lost"), "");

    // A switch that hangs still accepts connections.
    site.switch.process.signal(Signal::STOP).unwrap();
    browser.expect("#lost", "Lost the switch. It does not answer. These figures are from");
    site.switch.process.signal(Signal::CONT).unwrap();
    browser.expect("#state", "Live");

    site.switch.stop().unwrap();
    browser.expect("#state", "Lost");
    site.restart();
    browser.expect("#state", "Live");
    assert_eq!(browser.evaluate("document.getElementById('lost').hidden"), true);
    assert_eq!(browser.faults(), [json!(null); 0]);
}

#[test]
fn a_burst_is_not_called_idle_before_the_first_interval_nor_unlimited_after_it() {
    let site = Site::start(Setup {
        subscribers: Some(("1,Ann,Hill,10.0.0.1,5,1\n", NETWORK)),
        frames: vec![frame("10.0.0.1", 0); 2000],
        flags: &["--interval=12s"],
        ..Setup::default()
    });
    let Some(mut browser) = Browser::start() else { return };
    browser.open(&site.url("subscriber=1"));
    browser.expect("main", "It has no figures yet.");
    assert!(!browser.text("main").to_lowercase().contains("idle"));
    browser.expect("[data-direction=Download]", "Held back in bursts.");

    // Her slot passes to another, who has had no packet.
    site.write_list("2,Bob,Hill,10.0.0.2,5,1\n");
    site.command("reload");
    site.write_list("2,Bob,Hill,10.0.0.2,5,1\n3,Cy,Hill,10.0.0.1,5,1\n");
    site.command("reload");
    browser.open(&site.url("subscriber=3"));
    browser.expect("h1", "Cy");
    assert!(browser.text("[data-direction=Download]").contains("Idle."));
}

#[test]
fn a_ports_flows_are_listed_with_their_codepoints() {
    let frames = vec![frame("10.0.0.1", 1), frame("10.0.0.2", 0)];
    let site = Site::start(Setup { frames, repeats_frames: true, ..Setup::default() });
    let Some(mut browser) = Browser::start() else { return };
    browser.open(&site.url(""));
    browser.expect("[data-port=lan]", "Flows");
    browser.click("[data-port=lan] a[href*=flows]");
    for wanted in ["10.0.0.1:9 protocol 17 ect1", "10.0.0.2:9 protocol 17 not-ect"] {
        browser.expect("table.flows", wanted);
    }
    assert_eq!(browser.faults(), [json!(null); 0]);
}

#[test]
fn a_class_is_listed_by_its_name_and_counts_in_what_its_port_sends() {
    let more_config =
        "[[port.class]]\nname = '<b>x'\n[[table]]\nname = 't'\ndefault.class = '<b>x'\n";
    let frames = vec![frame("10.0.0.1", 0)];
    let site = Site::start(Setup { frames, repeats_frames: true, more_config, ..Setup::default() });
    let Some(mut browser) = Browser::start() else { return };
    browser.open(&site.url(""));
    browser.expect("table.classes", "<b>x");
    assert!(tile(&mut browser, "data-port=lan", "Sending")[0] > 10.0);
    assert_eq!(browser.faults(), [json!(null); 0]);
}
