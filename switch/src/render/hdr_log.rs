//! Each sample interval's delays, in nanoseconds, as an HdrHistogram interval log.

use std::error::Error;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use pipelines::{Class, PortStats};

use crate::stats::snapshot::Interval;

/// `NAME.l` or `NAME.c`. A tag may hold no comma or space, so all but plain characters are
/// percent-encoded.
fn tag(name: &str, class: Class) -> String {
    let mut tag = String::new();
    for byte in name.bytes() {
        if byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte) {
            tag.push(byte.into());
        } else {
            tag += &format!("%{byte:02X}");
        }
    }
    format!("{tag}.{}", class.name())
}

/// Each port, and each of its classes as `PORT.CLASS`.
fn with_classes<'a>(names: &[String], ports: &'a [PortStats]) -> Vec<(String, &'a PortStats)> {
    let mut all = Vec::new();
    for (name, port) in names.iter().zip(ports) {
        all.push((name.clone(), port));
        for class in &port.classes {
            all.extend(class.name().map(|own| (format!("{name}.{own}"), &class.totals)));
        }
    }
    all
}

/// Runs until `intervals` ends.
pub(crate) fn write(
    mut file: impl Write,
    port_names: &[String],
    started: SystemTime,
    intervals: impl Iterator<Item = Arc<Interval>>,
) -> Result<(), Box<dyn Error>> {
    let mut serializer = V2DeflateSerializer::new();
    let mut log = IntervalLogWriterBuilder::new()
        .with_start_time(started)
        .with_base_time(started)
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut file, &mut serializer)?;
    let mut histogram = Histogram::<u64>::new_with_bounds(1, 1 << 42, 3)?;
    for interval in intervals {
        let start = Duration::from_nanos(interval.start.0);
        let length = Duration::from_nanos(interval.length.0);
        for (name, port) in with_classes(port_names, &interval.ports) {
            for class in Class::ALL {
                histogram.reset();
                for (delay, count) in port.queue(class).delay.buckets() {
                    histogram.saturating_record_n(delay.0, count);
                }
                log.write_histogram(&histogram, start, length, Tag::new(&tag(&name, class)))?;
            }
        }
    }
    Ok(())
}
