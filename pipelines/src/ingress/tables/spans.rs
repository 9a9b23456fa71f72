//! Sets of a field's values, as sorted spans, so that numbers, ranges and prefixes are all alike.

use std::net::IpAddr;

use super::rule::{Field, Value};

/// A value of a field. The order is that of the variants, then of their contents.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Point {
    Absent,
    /// A number, or an IPv4 address.
    Number(u64),
    V6(u128),
    /// After every value.
    End,
}

/// Disjoint half-open spans, in order.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Spans(pub(crate) Vec<(Point, Point)>);

fn span(value: Value) -> (Point, Point) {
    match value {
        Value::Absent => (Point::Absent, Point::Number(0)),
        Value::Range(low, high) => (Point::Number(low), Point::Number(high + 1)),
        Value::Prefix(IpAddr::V4(address), len) => {
            let hosts = u64::from(u32::MAX) >> len;
            span(Value::Range(
                u64::from(address.to_bits()) & !hosts,
                u64::from(address.to_bits()) | hosts,
            ))
        }
        Value::Prefix(IpAddr::V6(address), len) => {
            let hosts = u128::MAX.checked_shr(len.into()).unwrap_or(0);
            let end = (address.to_bits() | hosts).checked_add(1).map_or(Point::End, Point::V6);
            (Point::V6(address.to_bits() & !hosts), end)
        }
    }
}

impl Spans {
    /// The union of values that fit their field.
    pub(crate) fn of(values: &[Value]) -> Self {
        let mut spans: Vec<(Point, Point)> = values.iter().map(|&value| span(value)).collect();
        spans.sort_unstable();
        spans.dedup_by(|next, last| {
            let touches = next.0 <= last.1;
            if touches {
                last.1 = last.1.max(next.1);
            }
            touches
        });
        Self(spans)
    }

    /// All that `field` can be in a data plane with this many ports.
    pub(crate) fn all(field: Field, ports: usize) -> Self {
        let any = |address: IpAddr| Value::Prefix(address, 0);
        match (field, field.largest()) {
            (Field::InPort, _) => Self::of(&[Value::Range(0, ports.saturating_sub(1) as u64)]),
            (_, Some(largest)) => Self::of(&[Value::Absent, Value::Range(0, largest)]),
            (_, None) => Self::of(&[Value::Absent, any([0_u8; 4].into()), any([0_u8; 16].into())]),
        }
    }

    pub(crate) fn first(&self) -> Option<Point> {
        self.0.first().map(|&(start, _)| start)
    }

    /// Splits the set into what `other` has too, and what it lacks.
    pub(crate) fn split(&self, other: &Self) -> (Self, Self) {
        let (mut shared, mut rest) = (Vec::new(), Vec::new());
        for &(mut start, end) in &self.0 {
            let cuts = &other.0[other.0.partition_point(|cut| cut.1 <= start)..];
            for cut in cuts.iter().take_while(|cut| cut.0 < end) {
                rest.push((start, cut.0));
                shared.push((start.max(cut.0), end.min(cut.1)));
                start = cut.1;
            }
            rest.push((start, end));
        }
        rest.retain(|(start, end)| start < end);
        (Self(shared), Self(rest))
    }

    pub(crate) fn meets(&self, values: &[Value]) -> bool {
        self.split(&Self::of(values)).0.first().is_some()
    }
}
