//! Subscribers' statistics, as JSON and as tables for people.

use pipelines::{
    Class, Direction, Nanos, Subscriber, SubscriberStats, SubscriberTable, TopTalkers, Usage,
};
use serde_json::{Value, json};

use super::summary::{Section, entries, items, millis, number, percent, plain, rate};
use crate::util::text::printable;

/// The keys of the two rankings, and their titles.
pub(crate) const RANKINGS: [(&str, &str); 2] =
    [("busiest", "busiest"), ("most_delayed", "most delayed")];

/// The subscribers that stood out over a time of `length`.
pub(crate) fn top_talkers_json(
    roster: &SubscriberTable,
    survey: &TopTalkers,
    length: Nanos,
) -> Value {
    let usage = |own: &Usage| {
        let (subscriber, [l, c]) =
            (roster.get(own.slot)?, own.mean_delays.map(|delay| delay.map(Nanos::as_micros_f64)));
        Some(json!({
            "id": subscriber.id, "name": subscriber.name,
            "bits_per_second": 8e9 * own.bytes as f64 / length.0.max(1) as f64,
            "mean_delay_us": { "both": own.mean_delay.as_micros_f64(), "l": l, "c": c },
        }))
    };
    let mut json = json!({ "count": roster.len() });
    for direction in Direction::ALL {
        let ranking = survey.ranking(direction);
        json[direction.name()] = json!({
            "active": ranking.active(),
            "busiest": Value::from_iter(ranking.busiest().filter_map(usage)),
            "most_delayed": Value::from_iter(ranking.most_delayed().filter_map(usage)),
        });
    }
    json
}

/// What the config says of one subscriber.
pub(crate) fn listing_json(subscriber: &Subscriber) -> Value {
    let prefixes = subscriber.prefixes.iter().map(|(address, len)| format!("{address}/{len}"));
    let mut json = json!({ "id": subscriber.id, "name": subscriber.name, "addresses": Value::from_iter(prefixes) });
    for (direction, plan) in Direction::ALL.into_iter().zip(subscriber.plans) {
        json[direction.name()] = json!({ "min_bps": plan.min.map_or(0, |min| min.bits_per_second()), "max_bps": plan.max.bits_per_second() });
    }
    json
}

/// One subscriber, with its statistics in each direction.
pub(crate) fn subscriber_json(subscriber: &Subscriber, stats: [SubscriberStats; 2]) -> Value {
    let mut json = listing_json(subscriber);
    for (direction, stats) in Direction::ALL.into_iter().zip(stats) {
        let queue = |class: Class| {
            let own = stats.queues[class as usize];
            let mean = own.total_delay.as_micros_f64() / own.forwarded.max(1) as f64;
            let queue = json!({
                "forwarded": own.forwarded, "bits_forwarded": own.bytes.wrapping_mul(8), "ecn_marked": own.marked,
                "dropped": own.dropped, "queued": stats.queued[class as usize],
                "delay_us": { "mean": mean, "max": own.max_delay.as_micros_f64() },
            });
            (class.name(), queue)
        };
        let json = &mut json[direction.name()];
        json["queues"] = Value::from_iter(Class::ALL.map(queue));
        (json["base_probability"], json["sanctioned"]) =
            (json!(stats.base_probability.as_f64()), json!(stats.sanctioned));
    }
    json
}

pub(crate) fn subscriber_text(json: &Value) -> String {
    let mut plans = Section::new("direction,min,max,p' %,sanctioned", 1);
    let mut queues =
        Section::new("direction,queue,forwarded,MB,marked,dropped,queued,mean ms,max ms", 2);
    for direction in Direction::ALL.map(Direction::name) {
        let own = &json[direction];
        let min = if own["min_bps"] == 0 { "-".into() } else { rate(&own["min_bps"]) };
        plans.row([
            direction.into(),
            min,
            rate(&own["max_bps"]),
            percent(&own["base_probability"]),
            plain(&own["sanctioned"]),
        ]);
        for (class, queue) in entries(&own["queues"]) {
            let megabytes = format!("{:.1}", number(&queue["bits_forwarded"]) / 8e6);
            let first =
                [direction.into(), class.to_uppercase(), plain(&queue["forwarded"]), megabytes];
            let counts = ["ecn_marked", "dropped", "queued"].map(|key| plain(&queue[key]));
            queues.row(
                first
                    .into_iter()
                    .chain(counts)
                    .chain(["mean", "max"].map(|key| millis(&queue["delay_us"][key]))),
            );
        }
    }
    let addresses: Vec<String> = items(&json["addresses"]).map(plain).collect();
    format!(
        "{}\n{}\n\n{}",
        printable(&label(json)),
        addresses.join(", "),
        Section::join([plans, queues])
    )
}

/// The ID, and the name if there is one.
pub(crate) fn label(json: &Value) -> String {
    format!("{} {}", plain(&json["id"]), plain(&json["name"])).trim_end().to_owned()
}

/// The rate in Mbit/s, and the mean delays of L and C in ms.
pub(crate) fn figures(usage: &Value) -> [String; 3] {
    let delay = |class: &str| {
        Some(&usage["mean_delay_us"][class]).filter(|own| !own.is_null()).map_or("-".into(), millis)
    };
    [format!("{:.2}", number(&usage["bits_per_second"]) / 1e6), delay("l"), delay("c")]
}

/// The first `count` of each ranking of a survey.
pub(crate) fn rankings(survey: &Value, count: usize) -> Section {
    let mut section = Section::new("direction,ranking,subscriber,Mbit/s,L mean ms,C mean ms", 3);
    for direction in Direction::ALL.map(Direction::name) {
        for (key, title) in RANKINGS {
            for usage in items(&survey[direction][key]).take(count) {
                section.row(
                    [direction.into(), title.into(), label(usage)]
                        .into_iter()
                        .chain(figures(usage)),
                );
            }
        }
    }
    section
}
