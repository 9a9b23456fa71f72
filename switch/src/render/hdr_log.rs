//! Writes each sample interval's delays, in nanoseconds, as an HdrHistogram interval log.

use std::error::Error as StdError;
use std::fs::File;
use std::sync::mpsc::Receiver;
use std::time::{Duration, SystemTime};

use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use pipelines::Class;

use crate::control::Notification;

/// `PORT.l` or `PORT.c`. A tag may hold no comma or space, so all but plain characters are
/// percent-encoded.
fn tag(port: &str, class: Class) -> String {
    let encode = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte) {
            char::from(byte).into()
        } else {
            format!("%{byte:02X}")
        }
    };
    format!("{}.{}", port.bytes().map(encode).collect::<String>(), class.name())
}

/// Runs until `news` ends.
pub(crate) fn write(
    mut file: File,
    names: &[String],
    started: SystemTime,
    news: &Receiver<Notification>,
) -> Result<(), Box<dyn StdError>> {
    let mut serializer = V2DeflateSerializer::new();
    let mut log = IntervalLogWriterBuilder::new()
        .with_start_time(started)
        .with_base_time(started)
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut file, &mut serializer)?;
    let mut histogram = Histogram::<u64>::new_with_bounds(1, 1 << 42, 3)?;
    for news in news {
        let Notification::Interval(interval) = news else { continue };
        for (name, port, class) in names
            .iter()
            .zip(&interval.ports)
            .flat_map(|(name, port)| Class::ALL.map(|class| (name, port, class)))
        {
            histogram.reset();
            port.queue(class)
                .delay
                .buckets()
                .for_each(|(delay, count)| histogram.saturating_record_n(delay.0, count));
            let [start, length] =
                [interval.start, interval.length].map(|time| Duration::from_nanos(time.0));
            log.write_histogram(&histogram, start, length, Tag::new(&tag(name, class)))?;
        }
    }
    Ok(())
}
