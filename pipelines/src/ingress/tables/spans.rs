//! Sets of a field's values, as sorted spans, so that numbers, ranges and prefixes are all alike.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{Field, Value};

pub(super) const ANY_IPV4: Value = Value::Prefix(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);
pub(super) const ANY_IPV6: Value = Value::Prefix(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 0);

/// A value of a field. The order is that of the variants, then of their contents.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Point {
    Absent,
    /// A number, or an IPv4 address.
    Number(u64),
    V6(u128),
    /// After every value.
    End,
}

/// The values from `start` up to, but without, `end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Span {
    start: Point,
    end: Point,
}

impl Span {
    fn of(value: Value) -> Self {
        let numbers =
            |low: u64, high: u64| Self { start: Point::Number(low), end: Point::Number(high + 1) };
        match value {
            Value::Absent => Self { start: Point::Absent, end: Point::Number(0) },
            Value::Range(low, high) => numbers(low, high),
            Value::Prefix(IpAddr::V4(address), len) => {
                let bits = u64::from(address.to_bits());
                let host_mask = u64::from(u32::MAX) >> len;
                numbers(bits & !host_mask, bits | host_mask)
            }
            Value::Prefix(IpAddr::V6(address), len) => {
                let bits = address.to_bits();
                let host_mask = u128::MAX.checked_shr(len.into()).unwrap_or(0);
                let end = (bits | host_mask).checked_add(1).map_or(Point::End, Point::V6);
                Self { start: Point::V6(bits & !host_mask), end }
            }
        }
    }
}

/// Spans that do not overlap, in order.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub(super) struct Spans(Vec<Span>);

/// A set, divided by another.
pub(super) struct Split {
    /// What the other has too.
    pub(super) shared: Spans,
    /// What it lacks.
    pub(super) rest: Spans,
}

impl Spans {
    /// The union of values that fit their field.
    pub(super) fn of(values: &[Value]) -> Self {
        let mut sorted: Vec<Span> = values.iter().map(|&value| Span::of(value)).collect();
        sorted.sort_unstable();
        let mut merged: Vec<Span> = Vec::new();
        for span in sorted {
            match merged.last_mut() {
                Some(last) if span.start <= last.end => last.end = last.end.max(span.end),
                _ => merged.push(span),
            }
        }
        Self(merged)
    }

    /// All that `field` can be in a data plane with this many ports.
    pub(super) fn all(field: Field, ports: usize) -> Self {
        match (field, field.largest()) {
            (Field::InPort, _) => Self::of(&[Value::Range(0, ports.saturating_sub(1) as u64)]),
            (_, Some(largest)) => Self::of(&[Value::Absent, Value::Range(0, largest)]),
            (_, None) => Self::of(&[Value::Absent, ANY_IPV4, ANY_IPV6]),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn contains(&self, point: Point) -> bool {
        let first_beyond = self.0.partition_point(|span| span.end <= point);
        self.0.get(first_beyond).is_some_and(|span| span.start <= point)
    }

    pub(super) fn first(&self) -> Option<Point> {
        self.0.first().map(|span| span.start)
    }

    /// The points at which it begins or ceases to hold.
    pub(super) fn edges(&self) -> impl Iterator<Item = Point> {
        self.0.iter().flat_map(|span| [span.start, span.end])
    }

    pub(super) fn split(&self, other: &Self) -> Split {
        let mut shared = Self::default();
        let mut rest = Self::default();
        for span in &self.0 {
            let mut start = span.start;
            let first_cut = other.0.partition_point(|cut| cut.end <= start);
            for cut in other.0[first_cut..].iter().take_while(|cut| cut.start < span.end) {
                rest.push(start, cut.start);
                shared.push(start.max(cut.start), span.end.min(cut.end));
                start = cut.end;
            }
            rest.push(start, span.end);
        }
        Split { shared, rest }
    }

    /// Appends a span, unless it is empty.
    fn push(&mut self, start: Point, end: Point) {
        if start < end {
            self.0.push(Span { start, end });
        }
    }

    pub(super) fn meets(&self, values: &[Value]) -> bool {
        !self.split(&Self::of(values)).shared.is_empty()
    }
}
