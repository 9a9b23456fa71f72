//! Flags a live result that the machine has spoiled.

/// More lost link time than this moves rates and delays noticeably.
const TOLERATED: f64 = 0.02;

/// `share` is the part of the measured time in which the bottleneck stood idle while packets waited.
pub(crate) fn lost_link_time_warning(share: f64) -> Option<String> {
    (share > TOLERATED).then(|| {
        format!(
            "the bottleneck stood idle for {:.0}% of the time while packets waited, which spoils these \
             figures; stop other work on its machine, or run as root so that it gets priority",
            100.0 * share
        )
    })
}

/// Each of `warnings` as a paragraph, to follow a result.
pub(crate) fn paragraphs(warnings: impl IntoIterator<Item = String>) -> String {
    warnings.into_iter().map(|warning| format!("\nWarning: {warning}.\n")).collect()
}
