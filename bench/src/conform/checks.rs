//! From what was measured to a grade. The RFCs give few numbers, so most bounds are this test's own.

use std::ops::RangeInclusive;

use pipelines::{Ecn, Nanos};

use super::probes::{Echo, Sample, wire_bits};
use super::survey::{BESIDE, BULK, Loaded, TRAINS};
use crate::outcome::ratio;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grade {
    Pass,
    Fail,
    NotApplicable,
}

impl Grade {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Fail => "fail",
            Self::NotApplicable => "not applicable",
        }
    }

    fn of(passes: bool) -> Self {
        if passes { Self::Pass } else { Self::Fail }
    }
}

#[derive(Debug, Clone)]
pub struct Check {
    pub name: &'static str,
    pub grade: Grade,
    pub reference: &'static str,
    pub expected: &'static str,
    pub measured: String,
    pub values: Vec<(&'static str, f64)>,
}

/// A grade, in words and in numbers.
type Finding = (Grade, String, Vec<(&'static str, f64)>);

type Judge<'a> = &'a dyn Fn(&Loaded) -> Finding;

/// A check's name, its reference, and what passes.
type Title = (&'static str, &'static str, &'static str);

fn check((name, reference, expected): Title, (grade, measured, values): Finding) -> Check {
    Check { name, grade, reference, expected, measured, values }
}

pub(super) fn of_idle(idle: &Sample) -> Vec<Check> {
    vec![
        check(
            ("ecn", "RFC 9331 §5.1", "each codepoint to arrive, unchanged or as a mark"),
            ecn(idle),
        ),
        check(("dscp", "RFC 9331 §5.4.1.1", "no DSCP to be rewritten"), dscp(idle)),
    ]
}

pub(super) fn of_loaded(loaded: Option<&Loaded>, requires_protection: bool) -> Vec<Check> {
    let protection = |loaded: &Loaded| protection(loaded, requires_protection);
    let checks: [(Title, Judge<'_>); 7] = [
        (
            (
                "classification",
                "RFC 9331 §5.1",
                "ECT(1) and CE to wait under half as long as Not-ECT, and ECT(0) longer",
            ),
            &classification,
        ),
        (
            (
                "isolation",
                "RFC 9332 §2.2",
                "ECT(1) to wait at most 1 ms, or two full packets, beside a Classic queue",
            ),
            &isolation,
        ),
        (
            (
                "threshold",
                "RFC 9332 A.1",
                "half of ECT(1) to be marked by 2 ms, or by 1 ms more than two full packets",
            ),
            &threshold,
        ),
        (
            (
                "square_law",
                "RFC 9332 §2.1",
                "Classic drop to grow as a power of L's marking from 1.5 to 2.7",
            ),
            &square_law,
        ),
        (
            (
                "classic_share",
                "RFC 9332 §4.2.2",
                "Classic traffic to keep 1% of the link from the start of an L flood",
            ),
            &classic_share,
        ),
        (
            (
                "overload",
                "RFC 9332 §2.5.1.1",
                "an L flood to be dropped like Classic traffic, with under 100 ms of queue",
            ),
            &overload,
        ),
        (
            (
                "queue_protection",
                "RFC 9957 §4",
                "a light ECT(1) flow to stay within the threshold's bound beside an L flood",
            ),
            &protection,
        ),
    ];
    let unknown = || (Grade::NotApplicable, "the path does not keep ECN".to_owned(), Vec::new());
    checks
        .into_iter()
        .map(|(title, judge)| check(title, loaded.map_or_else(unknown, judge)))
        .collect()
}

fn ecn(idle: &Sample) -> Finding {
    let (mut faults, mut altered) = (Vec::new(), 0);
    for sent in Ecn::ALL {
        let own = idle.flow(sent as u8);
        let arrivals = || own.echoes().map(|(_, echo)| Ecn::from_bits(echo.class));
        // A mark is no fault, unless an idle path gives it to most packets.
        let may_be_marked = sent != Ecn::NotEct && own.marking() < 0.5;
        let is_wrong = |&ecn: &Ecn| ecn != sent && !(ecn == Ecn::Ce && may_be_marked);
        altered += arrivals().filter(is_wrong).count();
        faults.extend(
            arrivals()
                .find(is_wrong)
                .map(|ecn| format!("{} arrives as {}", sent.name(), ecn.name())),
        );
        faults.extend((own.loss() > 0.5).then(|| format!("{} is dropped", sent.name())));
    }
    let measured =
        if faults.is_empty() { "all four codepoints arrive".into() } else { faults.join(", ") };
    (
        Grade::of(faults.is_empty()),
        measured,
        vec![("altered", altered as f64), ("loss", idle.loss())],
    )
}

fn dscp(idle: &Sample) -> Finding {
    let pairs = idle.echoes().map(|(probe, echo)| (probe.class >> 2, echo.class >> 2));
    let mut changes: Vec<(u8, u8)> = pairs.filter(|(sent, arrived)| sent != arrived).collect();
    let altered = changes.len() as f64;
    changes.sort_unstable();
    changes.dedup_by_key(|(sent, _)| *sent);
    let list: Vec<String> =
        changes.iter().map(|(sent, arrived)| format!("{sent} arrives as {arrived}")).collect();
    let measured = if list.is_empty() { "every DSCP arrives".into() } else { list.join(", ") };
    (Grade::of(list.is_empty()), measured, vec![("altered", altered)])
}

/// RFC 9332 A.1: L's threshold is about 1 ms, and on a slow link the time of two full packets.
fn low_delay_ms(loaded: &Loaded) -> f64 {
    (2e3 * wire_bits(1472) / loaded.capacity).max(1.0)
}

fn classification(loaded: &Loaded) -> Finding {
    let [not_ect, ect1, ect0, ce] =
        Ecn::ALL.map(|ecn| loaded.classic[0].flow(ecn as u8).delay_ms());
    let values = vec![("not_ect_ms", not_ect), ("ect1_ms", ect1), ("ect0_ms", ect0), ("ce_ms", ce)];
    let measured =
        format!("ECT(1) {ect1:.2}, CE {ce:.2}, ECT(0) {ect0:.1}, Not-ECT {not_ect:.1} ms");
    // A policer holds no queue, and flow queuing spares every light flow. Neither shows its classes.
    let grade = match not_ect < 2.0 * low_delay_ms(loaded) && ect1 <= low_delay_ms(loaded) {
        true => Grade::NotApplicable,
        false => Grade::of(ect1 < not_ect / 2.0 && ce < not_ect / 2.0 && ect0 >= not_ect / 2.0),
    };
    (grade, measured, values)
}

fn isolation(loaded: &Loaded) -> Finding {
    let [l, c] = [Ecn::Ect1 as u8, BULK].map(|flow| loaded.classic[0].flow(flow).delay_ms());
    let measured = format!("ECT(1) waits {l:.2} ms beside {c:.1} ms");
    (Grade::of(l <= low_delay_ms(loaded)), measured, vec![("l_ms", l), ("classic_ms", c)])
}

/// The least delay at which half of the packets are marked, which a few coupled marks do not move.
fn threshold(loaded: &Loaded) -> Finding {
    let trains = &loaded.trains;
    let mut echoes: Vec<_> = trains.echoes().map(|(_, echo)| echo).collect();
    echoes.sort_by_key(|echo| echo.rtt);
    let is_half_marked =
        |alike: &&[Echo]| 2 * alike.iter().filter(|echo| echo.is_ce()).count() >= alike.len();
    let middle = echoes
        .windows(2 * usize::from(TRAINS))
        .find(is_half_marked)
        .map(|alike| alike[alike.len() / 2]);
    let delay = middle.map_or(f64::INFINITY, |echo| echo.delay_ms(trains.base_rtt));
    let deepest = echoes.last().map_or(0.0, |echo| echo.delay_ms(trains.base_rtt));
    let measured = match delay.is_finite() {
        true => format!("half are marked at {delay:.2} ms"),
        false => format!(
            "{:.0}% are marked in queues of up to {deepest:.1} ms",
            100.0 * trains.marking()
        ),
    };
    (Grade::of(delay <= low_delay_ms(loaded) + 1.0), measured, vec![("threshold_ms", delay)])
}

/// p_C = (p_L / k)² has two unknowns, so it takes two loads to tell the power from k.
fn square_law(loaded: &Loaded) -> Finding {
    const ENOUGH_DROPS: usize = 10;
    const POWERS: RangeInclusive<f64> = 1.5..=2.7;
    let [(high_c, high_l), (low_c, low_l)] = (loaded.classic.each_ref())
        .map(|load| (load.flow(BULK).loss(), load.flow(Ecn::Ect1 as u8).marking()));
    let (power, k) = ((high_c / low_c).ln() / (high_l / low_l).ln(), high_l / high_c.sqrt());
    let percent = [high_c, low_c, high_l, low_l].map(|share| 100.0 * share);
    let seen = format!(
        "drop {:.1} and {:.1}%, marks {:.0} and {:.0}%",
        percent[0], percent[1], percent[2], percent[3]
    );
    let late = loaded.classic[0].lateness().max(loaded.classic[1].lateness());
    let values = vec![
        ("power", power),
        ("k", k),
        ("heavy_drop", high_c),
        ("heavy_marking", high_l),
        ("light_drop", low_c),
        ("light_marking", low_l),
        ("sent_late", late),
    ];
    let [light, bulk] =
        [Ecn::NotEct as u8, BULK].map(|flow| loaded.classic[0].flow(flow).delay_ms());
    let is_measurable =
        loaded.classic[1].flow(BULK).lost() >= ENOUGH_DROPS && high_c >= 1.5 * low_c;
    // RFC 9331 §5.2 asks for no coupling where each flow has a queue of its own.
    let (grade, meaning) = if light < bulk / 4.0 && bulk > low_delay_ms(loaded) {
        (Grade::NotApplicable, "flows are queued apart".into())
    } else if high_c > 0.0 && high_l == 0.0 {
        (Grade::Fail, "no coupling".into())
    } else if late > 0.1 && !(POWERS.contains(&power) && is_measurable) {
        // Bursts make the probability swing, and the mean of its square is not the square of its mean.
        let remedy = "give the test a free CPU";
        (Grade::NotApplicable, format!("this host sent {:.0}% late; {remedy}", 100.0 * late))
    } else if !is_measurable {
        (Grade::NotApplicable, "too few drops to tell".into())
    } else if low_l > 0.99 || !power.is_finite() || high_l <= high_c {
        // A coupled queue marks more than it drops. Fewer marks are too few to give a power.
        (Grade::Fail, "marks do not follow drop".into())
    } else {
        (Grade::of(POWERS.contains(&power)), format!("power {power:.2}, k {k:.2}"))
    };
    (grade, format!("{meaning}: {seen}"), values)
}

/// The coupling makes room for Classic traffic in the end, so only the first moments test the scheduler.
fn classic_share(loaded: &Loaded) -> Finding {
    let share_until = |end: Nanos| {
        let bits = |sample: &Sample| {
            let early =
                sample.echoes().filter(|(_, echo)| echo.sent + echo.rtt - sample.base_rtt < end);
            early.fold(0.0, |bits, (probe, _)| bits + wire_bits(probe.size))
        };
        ratio(bits(&loaded.onset.flow(BESIDE)), bits(&loaded.onset))
    };
    let share = share_until(Nanos::from_millis(100)).min(share_until(Nanos::MAX));
    (
        Grade::of(share >= 0.01),
        format!("Classic keeps {:.1}% of the link", 100.0 * share),
        vec![("share", share)],
    )
}

/// Any buffer drops in the end. An AQM shows in doing so before the queue is long.
fn overload(loaded: &Loaded) -> Finding {
    let [flood, beside] = [BULK, Ecn::NotEct as u8].map(|flow| loaded.flood.flow(flow));
    // Queue protection moves the standing queue to C.
    let (loss, classic, delay) =
        (flood.loss(), beside.loss(), flood.delay_ms().max(beside.delay_ms()));
    let measured = format!(
        "ECT(1) loses {:.0}% and Classic {:.0}%, in a queue of {delay:.1} ms",
        100.0 * loss,
        100.0 * classic
    );
    let values = vec![("l_loss", loss), ("queue_ms", delay), ("classic_loss", classic)];
    (Grade::of(loss > 0.0 && loss >= classic / 2.0 && delay < 100.0), measured, values)
}

fn protection(loaded: &Loaded, is_required: bool) -> Finding {
    let delay = loaded.flood.flow(Ecn::Ect1 as u8).delay_ms();
    let (grade, note) = match delay <= low_delay_ms(loaded) + 1.0 {
        false if !is_required => (Grade::NotApplicable, "none, which is allowed: "),
        is_protected => (Grade::of(is_protected), ""),
    };
    (
        grade,
        format!("{note}a light flow waits {delay:.2} ms beside the flood"),
        vec![("light_ms", delay)],
    )
}
