//! Your own congestion controls, under names that `--flow` can use.
//!
//! Register each at the start of your program's `main`, and then call [`main`](crate::main). AQMs and
//! stages are registered with [`twolane::plugins`], and then work here too.

use pipelines::{Ecn, Nanos};
use twolane::plugins::registry::{Registry, check_free};
use twolane::plugins::{Defaults, Keys, PluginError};

/// The kinds of flow that are built in.
pub(crate) const BUILT_IN: &[&str] = &["prague", "dctcp", "cubic", "reno", "udp", "web", "media"];
/// The options that a flow has under any control.
pub(crate) const OPTIONS: &[&str] = &[
    "count",
    "rtt",
    "start",
    "stop",
    "on",
    "off",
    "rate",
    "size",
    "ecn",
    "dscp",
    "cc",
    "fallback",
    "probe",
    "detector",
    "worker",
    "subscriber",
];

pub(crate) static CONTROLS: Registry<dyn CustomControl> = Registry::new();

/// A congestion control of your own. The sender keeps the packets, detects losses and paces.
///
/// It has no I/O and no clock, so it runs alike in virtual time and on the wire.
pub trait CustomControl: Send + Sync {
    /// The codepoint that it sends, unless a flow's `ecn` says otherwise.
    fn ecn(&self) -> Ecn;

    /// The packets that may be in flight. It may have a fraction, and pacing then sets the rate.
    fn window(&self) -> f64;

    /// An acknowledgement has come.
    fn on_ack(&mut self, feedback: &Feedback);

    /// The packet that was sent at `sent_at` is lost.
    fn on_loss(&mut self, now: Nanos, sent_at: Nanos);

    /// Nothing has come back for a whole timeout, or nothing was sent for as long. `restart` is the most
    /// that should be sent before there is feedback again.
    fn on_silence(&mut self, restart: f64);

    /// How much faster than a window in each round trip it sends.
    fn pacing_gain(&self) -> f64 {
        1.2
    }
}

/// What one acknowledgement tells.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Feedback {
    /// When it came.
    pub now: Nanos,
    /// The packets that are newly known to have arrived.
    pub delivered: u32,
    /// Those of them that were CE.
    pub marked: u32,
    /// When the packet that it acknowledges was sent.
    pub sent_at: Nanos,
    /// That packet's round trip.
    pub rtt: Nanos,
    /// The smoothed round trip.
    pub srtt: Nanos,
    /// Whether the application, not the window, has been holding the flow back.
    pub is_self_limited: bool,
    /// Whether the packet only probed the path. It counts as marked or not, but earns no growth.
    pub is_probe: bool,
}

/// Registers a control, as `--flow NAME` and as `cc=NAME`. Its `keys` are further options of such a flow.
/// `make` reads them, and each connection gets a copy of the result.
///
/// # Errors
/// If its name or one of its keys is taken, or `make` refuses the defaults.
pub fn register_control<C: CustomControl + Clone + 'static>(
    name: &'static str,
    keys: Defaults,
    make: fn(&Keys) -> Result<C, PluginError>,
) -> Result<(), PluginError> {
    check_free(name, keys, BUILT_IN, OPTIONS)?;
    CONTROLS.add(name, keys, make, |control| Box::new(control))
}
