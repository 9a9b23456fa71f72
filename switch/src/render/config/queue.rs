//! A queue's resolved settings.

use pipelines::{Limit, Plugin, PortConfig};

use super::{Setting, Settings, by_rate, plain};
use crate::config::queue::{disabled_by, plugin_keys};

/// Those that bear on it. Unless it `knows_rate`, the defaults that follow from the rate are left open.
pub(super) fn settings(port: &PortConfig, knows_rate: bool, has_sqm: bool) -> Settings {
    use Setting::Time;
    let queue = &port.queue;
    let qprot = &port.queue.protection;
    let rate = port.default_class.queue_rate(port.nominal_rate());
    let limit = |limit: Limit| match limit {
        Limit::Time(time) => Time(time),
        Limit::Mtus(count) => plain(format!("{count}mtu")),
        Limit::Bytes(bytes) => Setting::Bytes(bytes),
        _ => Setting::Later("unknown"),
    };
    let (_, ramp_end) = queue.protection_ramp(rate, port.mtu);
    let critical_delay = match qprot.critical_delay {
        None if port.link.varies() => Setting::Later("follows from the link"),
        set => Time(set.unwrap_or(ramp_end)),
    };
    let mut settings = vec![
        ("aqm", plain(queue.aqm_name())),
        ("scheduler", plain(queue.scheduler().name())),
        ("classic_share", plain(queue.classic_share)),
        ("time_shift", Time(queue.time_shift)),
        ("limit", limit(queue.limit)),
        (
            "limit_packets",
            by_rate(knows_rate || queue.limit_packets.is_some(), plain(queue.limit_packets(rate))),
        ),
        ("separate_buffers", plain(queue.separate_buffers)),
        ("k", plain(queue.k)),
        ("p_cmax", plain(queue.p_cmax())),
        ("on_saturation", plain(queue.on_saturation.name())),
        ("drop_enqueue", plain(queue.drop_enqueue)),
        ("target", Time(queue.target())),
        ("rtt_max", Time(queue.rtt_max)),
        ("tupdate", Time(queue.tupdate())),
        ("alpha", plain(queue.alpha())),
        ("beta", plain(queue.beta())),
        ("interval", Time(queue.interval)),
        ("hosts", plain(queue.hosts.name())),
        ("min_th", Time(queue.min_th)),
        ("curve_range", Time(queue.curve_range)),
        ("curviness", plain(queue.curviness)),
        ("smoothing", plain(queue.smoothing)),
        ("ramp_min", Time(queue.ramp_min)),
        ("ramp_range", Time(queue.ramp_range)),
        ("ramp_floor", Setting::Bytes(queue.ramp_floor)),
        ("ramp_min_packets", plain(queue.ramp_min_packets)),
    ];
    settings.extend(queue.l_limit.map(|size| ("l_limit", limit(size))));
    if let Some(step) = queue.step_packets {
        settings.push(("step_packets", plain(step)));
    }
    settings.extend([
        ("delay_behind_head", plain(queue.delay_behind_head)),
        ("slot_aware", plain(queue.slot_aware)),
        ("l4s", plain(queue.l4s)),
        ("ecn", plain(queue.ecn)),
        ("any_ect", plain(queue.any_ect)),
        ("flow_aware_ce", plain(queue.flow_aware_ce)),
        ("qprot", plain(queue.qprot)),
        ("qprot_buckets", plain(qprot.buckets)),
        ("qprot_attempts", plain(qprot.attempts)),
        ("qprot_aging", Setting::Rate(Some(qprot.aging))),
        (
            "qprot_critical_delay",
            by_rate(knows_rate || qprot.critical_delay.is_some(), critical_delay),
        ),
        ("qprot_critical_score", Time(qprot.critical_score)),
        ("qprot_max_score", Time(qprot.max_score)),
        ("qprot_redirect", plain(qprot.redirect)),
        ("qprot_redirect_score", Time(qprot.redirect_score)),
        ("qprot_redirect_idle", Time(qprot.redirect_idle)),
    ]);
    if queue.literal {
        settings.insert(1, ("preset", plain("rfc9332")));
    }
    let hidden = plugin_keys(queue);
    settings.retain(|(key, _)| !hidden.contains(key) && disabled_by(queue, has_sqm, key).is_none());
    let of_plugin = queue.plugin().into_iter().flat_map(Plugin::keys);
    settings.extend(of_plugin.map(|(key, value)| (*key, plain(value.as_str()))));
    settings
}
