//! Each congestion control against its specification, on an ideal path.

use std::collections::VecDeque;

use pipelines::{Ecn, Nanos};
use twolane_bench::transport::Ack;
use twolane_bench::transport::AckCounters;
use twolane_bench::transport::{Fault, Sender};
use twolane_bench::util::random::Random;

enum Fate {
    Pass,
    Mark,
    Drop,
    LoseAck,
    Late(u64),
}

/// A path with a fixed RTT and no queue.
struct Path {
    sender: Sender,
    receiver: AckCounters,
    rtt: Nanos,
    now: Nanos,
    packets: VecDeque<(Nanos, u32, Ecn, Ecn, bool)>,
}

impl Path {
    fn new(flow: &str, rtt_ms: u64) -> Self {
        let sender = Sender::new(&flow.parse().unwrap(), Nanos::ZERO, None);
        Self {
            sender,
            receiver: AckCounters::default(),
            rtt: Nanos::from_millis(rtt_ms),
            now: Nanos::ZERO,
            packets: VecDeque::new(),
        }
    }

    /// Returns the packets that were sent in a round trip, on average.
    fn run(&mut self, seconds: f64, mut fate: impl FnMut(u32) -> Fate) -> f64 {
        let end = self.now + Nanos((seconds * 1e9) as u64);
        let before = self.sender.totals.sent;
        while self.now < end {
            while let Some((_, seq, ecn, sent_as, is_acked)) =
                self.packets.front().copied().filter(|own| own.0 <= self.now)
            {
                self.packets.pop_front();
                let ack = self.receiver.on_data(seq, ecn, Some(sent_as));
                is_acked.then(|| self.sender.on_ack(self.now, ack));
            }
            while let Some(packet) = self.sender.poll(self.now) {
                let fate = fate(packet.seq);
                let at = self.now
                    + self.rtt
                    + if let Fate::Late(millis) = fate {
                        Nanos::from_millis(millis)
                    } else {
                        Nanos::ZERO
                    };
                let ecn = if matches!(fate, Fate::Mark) { Ecn::Ce } else { packet.ecn };
                if !matches!(fate, Fate::Drop) {
                    self.packets.insert(
                        self.packets.partition_point(|own| own.0 <= at),
                        (at, packet.seq, ecn, packet.ecn, !matches!(fate, Fate::LoseAck)),
                    );
                }
            }
            self.now = self
                .sender
                .next_wake()
                .min(self.packets.front().map_or(end, |own| own.0))
                .clamp(self.now + Nanos(1), end);
        }
        (self.sender.totals.sent - before) as f64 * self.rtt.as_secs_f64() / seconds
    }

    fn window(&self) -> f64 {
        self.sender.control.window().unwrap().cwnd
    }
}

/// The steady window when one packet in `period` is marked, or else dropped.
fn steady(flow: &str, rtt_ms: u64, period: u32, marks: bool, seconds: f64) -> f64 {
    let fate = |seq: u32| match seq.is_multiple_of(period) || seq == 50 {
        true if marks => Fate::Mark,
        true => Fate::Drop,
        false => Fate::Pass,
    };
    let mut path = Path::new(flow, rtt_ms);
    path.run(seconds, fate);
    path.run(seconds, fate)
}

#[track_caller]
fn assert_near(got: f64, expected: f64, relative: f64) {
    assert!((got / expected - 1.0).abs() <= relative, "{got}, expected {expected}");
}

#[test]
fn reno_follows_the_square_root_law_for_loss_and_for_classic_ecn() {
    for (flow, marks) in [("reno", false), ("reno,ecn=true", true)] {
        assert_near(steady(flow, 20, 10_000, marks, 60.0), (1.5_f64 * 10_000.0).sqrt(), 0.05);
    }
}

#[test]
fn cubic_follows_tables_1_and_2_of_rfc_9438() {
    // Those leave out fast convergence, which costs a lone flow some of its window.
    assert_near(steady("cubic", 100, 10_000, false, 400.0), 187.0, 0.15);
    assert_near(steady("cubic,ecn=true", 10, 10_000, true, 60.0), 120.0, 0.05);
}

#[test]
fn pragues_window_is_inversely_proportional_to_the_marking() {
    // Two marks in each round, and a round ends with the first mark after it.
    for period in [20, 200] {
        assert_near(steady("prague", 50, period, true, 60.0), 2.0 * f64::from(period), 0.25);
    }
    assert!(
        steady("dctcp", 50, 200, true, 60.0) > 5.0 * steady("reno,ecn=true", 50, 200, true, 60.0)
    );
}

#[test]
fn below_25_ms_pragues_rate_does_not_depend_on_the_rtt_but_dctcps_does() {
    let rate = |flow, rtt: u64| steady(flow, rtt, 20, true, 20.0) / rtt as f64;
    assert_near(rate("prague", 2), rate("prague", 20), 0.1);
    assert_near(rate("dctcp", 2), 10.0 * rate("dctcp", 20), 0.1);
}

#[test]
fn under_full_marking_prague_goes_below_one_packet_and_comes_back() {
    let mut path = Path::new("prague", 5);
    path.run(10.0, |_| Fate::Mark);
    assert_near(path.run(10.0, |_| Fate::Mark), 0.05, 0.05);
    path.run(1.0, |_| Fate::Pass);
    assert!(path.window() > 2.0);
}

#[test]
fn a_loss_halves_pragues_window_once_and_a_lost_ack_is_no_loss() {
    let mut path = Path::new("prague", 50);
    path.run(5.0, |seq| {
        if seq == 200 {
            Fate::Mark
        } else if seq % 3 == 0 {
            Fate::LoseAck
        } else {
            Fate::Pass
        }
    });
    assert_eq!(path.sender.totals.lost, 0);
    let mut left = 3;
    // The losses are not noticed within the first round trip, in which the window still grows.
    path.run(0.05, |_| {
        left -= 1;
        if left >= 0 { Fate::Drop } else { Fate::Pass }
    });
    let before = path.window();
    path.run(0.05, |_| Fate::Pass);
    assert_near(path.window(), before / 2.0, 0.02);
    assert_eq!(path.sender.totals.lost, 3);
}

#[test]
fn loss_is_detected_by_time_which_adapts_to_reordering() {
    let taken_for_lost = |late| {
        let mut path = Path::new("prague,rate=50mbit", 40);
        let mut count = 0;
        for _ in 0..10_000 {
            let before = path.sender.totals.lost;
            path.run(0.001, |seq| if seq % 1000 == 0 { Fate::Late(late) } else { Fate::Pass });
            count += path.sender.totals.lost.saturating_sub(before);
        }
        count
    };
    // Some 40 packets overtake each late one.
    assert_eq!([taken_for_lost(9), taken_for_lost(15)], [0, 1]);
}

#[test]
fn packets_that_were_only_late_undo_pragues_halving_unless_one_of_them_was_lost() {
    for is_one_lost in [false, true] {
        let mut path = Path::new("prague", 50);
        path.run(5.0, |seq| if seq % 200 == 0 { Fate::Mark } else { Fate::Pass });
        let before = path.window();
        let mut sent = 0;
        path.run(0.08, |_| {
            sent += 1;
            match sent {
                1 | 2 => Fate::Late(60),
                3 if is_one_lost => Fate::Drop,
                _ => Fate::Pass,
            }
        });
        assert_near(path.window(), before / 2.0, 0.02);
        path.run(0.05, |_| Fate::Pass);
        assert_near(path.window(), if is_one_lost { before / 2.0 } else { before }, 0.03);
        assert_eq!(path.sender.totals.lost, u64::from(is_one_lost));
    }
}

#[test]
fn at_the_same_marking_prague_sends_as_many_bytes_in_short_packets_as_in_full_ones() {
    let bytes = |size: u32| {
        let mut random = Random::new(1);
        let mut fate = |_| if random.fraction() < 0.03 { Fate::Mark } else { Fate::Pass };
        let mut path = Path::new(&format!("prague,size={size}"), 30);
        path.run(20.0, &mut fate);
        path.run(60.0, &mut fate) * f64::from(size + 66)
    };
    assert_near(bytes(300), bytes(1448), 0.1);
}

#[test]
fn prague_grows_by_a_millisecond_a_round_once_marks_stop_but_not_after_a_loss() {
    let growth = |is_loss: bool| {
        let mut path = Path::new("prague", 25);
        path.run(20.0, |seq| if seq % 50 == 0 { Fate::Mark } else { Fate::Pass });
        let mut drops = is_loss;
        path.run(0.5, |_| if std::mem::take(&mut drops) { Fate::Drop } else { Fate::Pass });
        let before = path.window();
        path.run(1.0, |_| Fate::Pass);
        (path.window() / before, path.window() - before)
    };
    // A second is 40 rounds, and a millisecond is 4% of one.
    assert_near(growth(false).0, 1.04_f64.powi(40), 0.1);
    assert_near(growth(true).1, 40.0, 0.05);
}

#[test]
fn a_sender_that_always_wakes_a_little_late_keeps_its_rate() {
    let mut sender = Sender::new(&"prague,rate=20mbit".parse().unwrap(), Nanos::ZERO, None);
    let mut receiver = AckCounters::default();
    let mut now = Nanos::ZERO;
    while now < Nanos::from_secs(1) {
        while let Some(packet) = sender.poll(now) {
            let ack = receiver.on_data(packet.seq, packet.ecn, Some(packet.ecn));
            sender.on_ack(now + Nanos::from_micros(50), ack);
        }
        now = sender.next_wake() + Nanos::from_micros(100);
    }
    assert_near(sender.totals.sent as f64, 20e6 / (8.0 * 1514.0), 0.01);
}

#[test]
fn a_sender_that_wakes_late_bursts_for_at_most_250_microseconds() {
    let mut path = Path::new("prague", 50);
    path.run(3.0, |seq| if seq == 4000 { Fate::Mark } else { Fate::Pass });
    path.now += Nanos::from_millis(5);
    let mut count = 0.0;
    path.run(1e-9, |_| {
        count += 1.0;
        Fate::Pass
    });
    let per_burst = path.window() * 250e-6 / 0.05;
    assert!(
        per_burst > 5.0 && (per_burst - 2.0..=per_burst + 1.0).contains(&count),
        "{count} of {per_burst}"
    );
}

#[test]
fn after_a_blackout_it_backs_off_and_recovers() {
    for flow in ["prague", "dctcp", "cubic", "reno"] {
        let mut path = Path::new(&format!("{flow},rate=10mbit"), 20);
        let full = path.run(2.0, |_| Fate::Pass);
        path.run(1.0, |_| Fate::Drop);
        assert!(path.run(5.0, |_| Fate::Drop) < 0.1, "{flow}");
        path.run(8.0, |_| Fate::Pass);
        assert_near(path.run(2.0, |_| Fate::Pass), full, 0.05);
    }
}

#[test]
fn feedback_that_cannot_be_right_turns_ecn_off() {
    for second in [
        Ack { seq: 2, received: 1, ..Ack::default() },
        Ack { seq: 2, received: 2, marked: 5, ..Ack::default() },
    ] {
        let mut sender = Sender::new(&"prague".parse().unwrap(), Nanos::ZERO, None);
        for n in 0..3 {
            assert_eq!(sender.poll(Nanos::from_millis(2 * n)).unwrap().ecn, Ecn::Ect1);
        }
        for ack in [Ack { seq: 1, received: 1, ..Ack::default() }, second] {
            sender.on_ack(Nanos::from_millis(20), ack);
        }
        assert_eq!(
            (sender.fault, sender.poll(Nanos::from_millis(21)).unwrap().ecn),
            (Some(Fault::NoAccurateFeedback), Ecn::NotEct)
        );
    }
}
