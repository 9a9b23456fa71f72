//! The Prometheus endpoint, the alert rules and the dashboard, against Prometheus itself.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::running::*;
use crate::support::*;

const ODD_NAME: &str = "b\"\\\n\u{1b}}{,é";

fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// `scripts/setup.sh` unpacks these without installing them, because the package starts a server.
pub fn tool(name: &str) -> Option<Command> {
    let found = [project("target/tools/usr/bin").join(name), name.into()]
        .into_iter()
        .find(|path| Command::new(path).arg("--version").output().is_ok());
    if found.is_none() {
        skip(&format!("{name} is missing; run `scripts/setup.sh test`"));
    }
    found.map(Command::new)
}

pub fn http(address: &str, request: &str) -> Option<(String, String)> {
    let mut stream = TcpStream::connect(address).ok()?;
    let mut answer = String::new();
    stream.write_all(format!("{request} HTTP/1.0\r\n\r\n").as_bytes()).ok()?;
    stream.read_to_string(&mut answer).ok()?;
    answer.split_once("\r\n\r\n").map(|(head, body)| (head[9..12].to_owned(), body.to_owned()))
}

fn config() -> Dir {
    let name = Value::from(ODD_NAME);
    Dir::new(flooded(
        &name.to_string(),
        &format!(
            "[[table]]\nname = {name}\nrule = {{ name = {name}, match = {{ vlan = 1 }}, action = \"drop\" }}\ndefault = {{ queue = \"l\" }}"
        ),
    ))
}

fn address(switch: &Running<'_>) -> String {
    switch.log().split_once("http://").unwrap().1.split_once('/').unwrap().0.into()
}

#[test]
fn the_endpoint_is_read_only_outlasts_bad_clients_and_passes_promtool() {
    let dir = config();
    let switch = Running::start(&dir, "--metrics 127.0.0.1:0");
    let address = address(&switch);
    let _stalled: Vec<TcpStream> =
        (0..100).map(|_| TcpStream::connect(&address).unwrap()).collect();
    http(&address, &"x".repeat(1 << 20));
    let statuses = ["POST /metrics", "GET /", "\0", "HEAD /metrics?x=1"]
        .map(|request| http(&address, request).unwrap().0);
    assert_eq!(statuses, ["405", "404", "400", "200"]);
    dir.run(&format!("run c.toml --metrics {address}")).fails(1, &["free port"]);

    let Some(mut promtool) = tool("promtool") else { return };
    dir.write("page", http(&address, "GET /metrics").unwrap().1);
    let output = promtool
        .args(["check", "metrics"])
        .stdin(std::fs::File::open(dir.path("page")).unwrap())
        .output()
        .unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn each_alert_fires_when_it_should_and_not_before() {
    let Some(mut promtool) = tool("promtool") else { return };
    let output = promtool
        .args(["test", "rules"])
        .arg(project("monitoring/alerts.test.yml"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn every_query_of_the_dashboard_and_the_alerts_finds_data_in_prometheus() {
    let Some(mut prometheus) = tool("prometheus") else { return };
    let dir = config();
    let switch = Running::start(&dir, "--metrics 127.0.0.1:0");
    let target =
        format!("{{job_name: twolane, static_configs: [{{targets: ['{}']}}]}}", address(&switch));
    dir.write(
        "p.yml",
        format!(
            "global: {{scrape_interval: 500ms}}\nrule_files: [{:?}]\nscrape_configs: [{target}]",
            project("monitoring/alerts.yml")
        ),
    );
    let server = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    prometheus.args([
        "--config.file=p.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address={server}"),
    ]);
    let _server =
        Background(prometheus.current_dir(dir.path("")).stderr(Stdio::null()).spawn().unwrap());
    let api = |path: &str| {
        serde_json::from_str::<Value>(&http(&server, &format!("GET /api/v1/{path}"))?.1).ok()
    };
    let query = |text: &str| {
        let text = text
            .replace("$__rate_interval", "1m")
            .replace("$instance", ".+")
            .replace("$port", "(?s).+");
        let answer = api(&format!(
            "query?query={}",
            text.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>()
        ))?;
        assert_eq!(answer["status"], "success", "{text}: {answer}");
        answer["data"]["result"].as_array().filter(|series| !series.is_empty()).cloned()
    };
    let used = eventually(|| query("rate(twolane_port_sent_packets_total[1m]) > 0"));
    assert_eq!(used[0]["metric"]["port"], ODD_NAME);
    let median =
        query("histogram_quantile(0.5, rate(twolane_queue_delay_seconds_bucket[1m])) > 0").unwrap();
    assert_eq!(median[0]["metric"]["queue"], "l");

    let dashboard: Value =
        serde_json::from_slice(&std::fs::read(project("monitoring/dashboard.json")).unwrap())
            .unwrap();
    let list = |value: &Value| value.as_array().unwrap().clone();
    let panels = list(&dashboard["panels"])
        .into_iter()
        .flat_map(|panel| list(&panel["targets"]))
        .map(|target| target["expr"].as_str().unwrap().to_owned());
    // Without its threshold, an alert's query has a value whether it fires or not.
    let rules = list(&api("rules").unwrap()["data"]["groups"][0]["rules"]);
    let alerts = rules.iter().map(|rule| {
        rule["query"].as_str().unwrap().replace(" > ", " > bool ").replace(" == ", " == bool ")
    });
    let queries: Vec<String> = panels.chain(alerts).collect();
    assert!(queries.len() > 15);
    for text in queries.iter() {
        assert!(query(text).is_some(), "{text}");
    }
}
