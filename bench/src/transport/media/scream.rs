//! A bit rate in the manner of SCReAMv2, with the constants that WebRTC gives it. Windows are in bytes.

use pipelines::Nanos;

use crate::plugins::Feedback;

const MSS: f64 = 1280.0;
const LEAST_WINDOW: f64 = 1000.0;
/// In bits a second.
const FIRST_RATE: f64 = 300e3;
const LEAST_RATE: f64 = 30e3;
/// It acts on feedback in reports, which are at least this far apart. Each waits this long for the
/// end of a frame.
const REPORT_INTERVAL: Nanos = Nanos::from_millis(25);
const HOLD_GAIN: f64 = 1.0 / 8.0;
/// The window grows to no more than this times what has been in flight, and a packet.
const HEADROOM: f64 = 1.1;
const ALPHA_GAIN: f64 = 1.0 / 16.0;
const DELAY_GAIN: f64 = 1.0 / 4.0;
const LOSS_FACTOR: f64 = 0.7;
/// From half of this on, delay counts as marks do.
const DELAY_TARGET: Nanos = Nanos::from_millis(60);
/// Delay that stands, or that varies within a report, slows its steps from a quarter of this on.
const WARY_DELAY: f64 = 0.01;
const WARY_GAIN: f64 = 1.0 / 32.0;
/// So many round trips after a signal, the window also grows by this share in each.
const CALM_RTTS: f64 = 100.0;
const CALM_GROWTH: f64 = 0.02;
/// Near the window of the last signal, its steps shrink to this share.
const SMALLEST_STEP: f64 = 0.25;
/// It may have so many windows in flight, and always so many packets.
const WINDOWS_IN_FLIGHT: f64 = 3.0;
const LEAST_IN_FLIGHT: u32 = 4;

/// The feedback since the last report.
#[derive(Debug, Default, Clone, Copy)]
struct Report {
    packets: u32,
    marks: u32,
    bytes: f64,
    unmarked_bytes: f64,
    has_loss: bool,
    has_frame_end: bool,
    /// When its first acknowledgement came.
    opened_at: Option<Nanos>,
    /// The least and the greatest.
    rtts: Option<(Nanos, Nanos)>,
}

/// A slow mean of some delay, in seconds.
#[derive(Debug, Default, Clone, Copy)]
struct Wariness(f64);

impl Wariness {
    fn add(&mut self, delay: Nanos) {
        self.0 += WARY_GAIN * (delay.as_secs_f64().min(2.0 * WARY_DELAY) - self.0);
    }

    /// What is left of a step: all of it at a quarter of `WARY_DELAY`, and a tenth at the whole.
    fn scale(self) -> f64 {
        (1.3 - 1.2 * self.0 / WARY_DELAY).clamp(0.1, 1.0)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Scream {
    pub(super) bit_rate: f64,
    highest_rate: f64,
    /// Zero before the first report.
    window: f64,
    /// The window before the last run of cuts.
    peak: f64,
    is_cutting: bool,
    alpha: f64,
    pub(super) min_rtt: Nanos,
    /// Smoothed, in seconds.
    queue_delay: f64,
    /// Of each report's least delay, and of the spread of its delays.
    standing: Wariness,
    spread: Wariness,
    /// How long a report's first packet waits for it. Smoothed, in seconds.
    hold: f64,
    /// The most that has been sent and not reported, in the last round and in this one.
    most_in_flight: [f64; 2],
    round_start: Nanos,
    report: Report,
    reported_at: Nanos,
    signalled_at: Nanos,
}

impl Scream {
    pub(super) fn new(highest_rate: f64) -> Self {
        Self {
            bit_rate: FIRST_RATE.min(highest_rate),
            highest_rate,
            window: 0.0,
            peak: 1.0,
            is_cutting: false,
            alpha: 0.0,
            min_rtt: Nanos::MAX,
            queue_delay: 0.0,
            standing: Wariness::default(),
            spread: Wariness::default(),
            hold: 0.0,
            most_in_flight: [0.0; 2],
            round_start: Nanos::ZERO,
            report: Report::default(),
            reported_at: Nanos::ZERO,
            signalled_at: Nanos::ZERO,
        }
    }

    pub(super) fn has_room(&self, in_flight: u32, size: u16) -> bool {
        in_flight < LEAST_IN_FLIGHT
            || f64::from(in_flight) * f64::from(size) < WINDOWS_IN_FLIGHT * self.window
    }

    /// With this packet, so many of its `size` are `in_flight`.
    pub(super) fn on_send(&mut self, in_flight: u32, size: u16) {
        let bytes = f64::from(in_flight) * f64::from(size) + self.report.bytes;
        self.most_in_flight[1] = self.most_in_flight[1].max(bytes);
    }

    pub(super) fn on_loss(&mut self) {
        self.report.has_loss = true;
    }

    pub(super) fn on_ack(&mut self, size: u16, is_frame_end: bool, feedback: &Feedback) {
        self.min_rtt = self.min_rtt.min(feedback.rtt);
        let (least, greatest) = self.report.rtts.unwrap_or((feedback.rtt, feedback.rtt));
        self.report.rtts = Some((least.min(feedback.rtt), greatest.max(feedback.rtt)));
        self.report.packets += feedback.delivered;
        self.report.marks += feedback.marked;
        self.report.unmarked_bytes += if feedback.marked == 0 { f64::from(size) } else { 0.0 };
        self.report.bytes += f64::from(size);
        self.report.has_frame_end |= is_frame_end;
        let held = feedback.now - *self.report.opened_at.get_or_insert(feedback.now);
        let is_complete = self.report.has_frame_end || held >= REPORT_INTERVAL;
        if is_complete && feedback.now - self.reported_at >= REPORT_INTERVAL {
            self.hold += HOLD_GAIN * (held.as_secs_f64() - self.hold);
            self.reported_at = feedback.now;
            let report = std::mem::take(&mut self.report);
            self.on_report(report, feedback);
        }
    }

    fn on_report(&mut self, report: Report, &Feedback { now, rtt, srtt, .. }: &Feedback) {
        let interval = REPORT_INTERVAL.as_secs_f64();
        let round = srtt.as_secs_f64() + self.hold;
        if self.window == 0.0 {
            self.window = self.bit_rate * round / 8.0;
        }
        let reports_in_rtt = (srtt.as_secs_f64() / interval).max(1.0);
        let marking = f64::from(report.marks) / f64::from(report.packets.max(1));
        self.alpha += ALPHA_GAIN / reports_in_rtt * (marking - self.alpha);
        let (least_rtt, greatest_rtt) = report.rtts.unwrap_or((rtt, rtt));
        self.standing.add(least_rtt - self.min_rtt);
        self.spread.add(greatest_rtt - least_rtt);
        // It rises slowly, and falls at once.
        let delay = (least_rtt - self.min_rtt).as_secs_f64();
        self.queue_delay = delay.min(self.queue_delay + DELAY_GAIN * (delay - self.queue_delay));
        let delay_alpha =
            (2.0 * self.queue_delay / DELAY_TARGET.as_secs_f64() - 1.0).clamp(0.0, 1.0);

        let distance_from_peak = (2.0 * (self.window - self.peak) / self.peak).powi(2).min(1.0);
        let step = distance_from_peak.max(SMALLEST_STEP);
        let before = self.window;
        let cut = if report.has_loss && now - self.signalled_at >= srtt {
            1.0 - LOSS_FACTOR
        } else if report.marks > 0 {
            let caution = if delay_alpha > 0.0 { 1.0 } else { step * self.standing.scale() };
            caution * self.alpha / 2.0 / reports_in_rtt
        } else {
            delay_alpha / 2.0 / reports_in_rtt
        };
        if cut > 0.0 {
            self.window *= 1.0 - cut;
            self.signalled_at = now;
        }

        let calm = ((now - self.signalled_at).as_secs_f64()
            / (CALM_RTTS * reports_in_rtt * interval))
            .min(1.0);
        let in_round = step
            * (round / interval).min(1.0)
            * (MSS + CALM_GROWTH * self.window * calm * distance_from_peak);
        // A queue slows its growth, whoever has built that.
        let wariness = self.standing.scale() * self.spread.scale();
        let grown =
            self.window + wariness * in_round * report.unmarked_bytes / self.window.max(MSS);
        let used = MSS + HEADROOM * self.most_in_flight[0].max(self.most_in_flight[1]);
        self.window = grown.min(used).max(self.window).max(LEAST_WINDOW);
        if now - self.round_start >= srtt.max(REPORT_INTERVAL) {
            self.round_start = now;
            self.most_in_flight = [self.most_in_flight[1], 0.0];
        }
        if self.window < before && !self.is_cutting {
            self.peak = before;
        }
        self.is_cutting = self.window < before;

        // With few packets in a window, one of them is much of it.
        let margin = (MSS / self.window - 0.1).clamp(0.0, 0.2);
        self.bit_rate =
            ((1.0 - margin) * 8.0 * self.window / round).max(LEAST_RATE).min(self.highest_rate);
    }
}
