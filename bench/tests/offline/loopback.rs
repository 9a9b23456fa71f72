//! `send` and `recv` on real sockets, and the receiver's bounds.

use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, UdpSocket};
use std::process::Stdio;
use std::time::Duration;

use pipelines::Nanos;
use twolane_bench::runners::recv::{MAX_SENDERS, Receiver};
use twolane_bench::util::process::Process;

use crate::*;

pub fn receiver() -> (Process, u16) {
    let mut process =
        Process::start(&[], "twolane-bench", &["recv", "--port", "0", "--bind", "127.0.0.1"])
            .unwrap();
    process.await_output("\n").unwrap();
    let port = process.stderr().trim().rsplit(':').next().unwrap().parse().unwrap();
    (process, port)
}

/// udp_prague's data packet, written out by hand.
fn data(seq: u32, len: usize) -> Vec<u8> {
    let mut packet = [&[1, 0, 0, 1, 0, 0, 0, 0, 0][..], &seq.to_be_bytes()].concat();
    packet.resize(len, 0);
    packet
}

fn answer(
    receiver: &mut Receiver,
    seconds: u64,
    port: u16,
    packet: &[u8],
    ecn: u8,
) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    receiver
        .answer(
            Nanos::from_secs(seconds),
            SocketAddr::from(([192, 0, 2, 1], port)),
            (packet, ecn, Nanos::from_micros(3)),
            &mut out,
        )
        .then_some(out)
}

#[test]
fn an_ack_has_udp_pragues_fields_and_a_new_run_starts_from_zero() {
    let mut receiver = Receiver::default();
    let mut ack =
        |seconds, seq, ecn| answer(&mut receiver, seconds, 1, &data(seq, 100), ecn).unwrap();
    let expected = |fields: [u32; 6], error: u8| {
        [&[17], fields.map(u32::to_be_bytes).as_flattened(), &[error]].concat()
    };
    assert_eq!(ack(1, 1, 1), expected([1, 1_000_000, 259, 1, 0, 0], 0));
    assert_eq!(ack(1, 4, 3), expected([4, 1_000_000, 259, 2, 1, 2], 0));
    assert_eq!(ack(1, 3, 2), expected([3, 1_000_000, 259, 3, 1, 1], 1));
    assert_eq!(ack(9, 1, 1), expected([1, 9_000_000, 259, 1, 0, 0], 0));
}

#[test]
fn junk_gets_no_answer_no_answer_is_longer_than_its_question_and_state_is_bounded() {
    let mut receiver = Receiver::default();
    let noted = [&data(1, 13)[..], b"2LN\x01", &[7; 30]].concat();
    for len in 0..noted.len() {
        assert!([&noted[..len], &data(1, len)].into_iter().all(|packet| {
            answer(&mut receiver, 0, 1, packet, 1).is_none_or(|ack| ack.len() <= len)
        }));
    }
    assert!(
        [17, 0, 255].into_iter().all(|kind| answer(&mut receiver, 0, 1, &[kind; 100], 1).is_none())
    );
    let answered = (1..=40_000)
        .filter(|&port| answer(&mut receiver, 1, port, &data(1, 100), 1).is_some())
        .count();
    assert_eq!((answered, receiver.senders()), (MAX_SENDERS, MAX_SENDERS));
    assert!(
        answer(&mut receiver, 5, 50_000, &data(1, 100), 1).is_some() && receiver.senders() == 1
    );
}

#[test]
fn one_receiver_serves_every_control_at_once_and_run_after_run() {
    let (_receiver, port) = receiver();
    let flows = ["prague", "dctcp", "cubic,ecn=true", "reno", "udp,ecn=ect0", "web"]
        .map(|flow| format!("--flow {flow},rate=2mbit"))
        .join(" ");
    for _ in 0..2 {
        let result = json(&format!("send 127.0.0.1:{port} --duration 1s {flows}"));
        for flow in result["flows"].as_array().unwrap() {
            let is_plain = flow["kind"] == "reno" || flow["kind"] == "web";
            let verdict = if is_plain { "ECN not used" } else { "no marking seen" };
            assert!(flow["verdict"] == verdict && figure(flow, "/goodput_mbps") > 0.0, "{flow}");
        }
    }
}

#[test]
fn through_a_relay_that_bleaches_the_sender_says_so() {
    let (_receiver, port) = receiver();
    let relay = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = relay.local_addr().unwrap();
    let server = SocketAddr::from(([127, 0, 0, 1], port));
    relay.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 2000];
        let mut client = server;
        while let Ok((len, from)) = relay.recv_from(&mut buffer) {
            client = if from == server { client } else { from };
            let _ = relay.send_to(&buffer[..len], if from == server { client } else { server });
        }
    });
    let (code, stdout, _) =
        bench(&format!("send {address} --duration 500ms --flow prague,rate=2mbit"));
    assert!(
        code == 0 && stdout.contains("Verdict: ECN bleached; the sender turned ECN off"),
        "{stdout}"
    );
}

#[test]
fn a_host_that_does_not_answer_gets_only_a_few_packets() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (code, _, stderr) = bench(&format!(
        "send {} --duration 1s --flow udp,rate=1gbit",
        silent.local_addr().unwrap()
    ));
    silent.set_nonblocking(true).unwrap();
    assert!(code == 1 && stderr.contains("twolane-bench recv"), "{stderr}");
    assert_eq!(std::iter::from_fn(|| silent.recv(&mut [0; 8]).ok()).count(), 20);
}

#[test]
fn a_flow_is_measured_from_its_start_or_the_warm_up_though_no_report_falls_there() {
    let (_receiver, port) = receiver();
    let flows = "--flow udp,rate=1mbit,start=0.9s --flow udp,rate=1mbit,stop=0.7s";
    let result = json(&format!("send 127.0.0.1:{port} --duration 1.5s --warm-up 0.8s {flows}"));
    assert!(figure(&result, "/flows/0/goodput_mbps") > 0.7, "{result}");
    assert_eq!(result["flows"][1]["sent_packets"], 0);
    assert_eq!(bench(&format!("send 127.0.0.1:{port} --duration 0.5s {flows}")).0, 2);
}

#[test]
fn results_outlive_a_receiver_that_stops() {
    let (receiver, port) = receiver();
    let target = format!("127.0.0.1:{port}");
    let args = ["send", &target, "--flow", "prague,rate=1mbit", "--interval", "100ms"];
    let mut sender = Command::new(env!("CARGO_BIN_EXE_twolane-bench"));
    let mut sender =
        sender.args(args).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut reports = BufReader::new(sender.stderr.take().unwrap()).lines();
    reports.find(|line| !line.as_ref().unwrap().contains(" 0.00 Mbit/s")).unwrap().unwrap();
    drop(receiver);
    let output = sender.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8(output.stdout).unwrap().contains("Verdict: no marking seen"));
}
