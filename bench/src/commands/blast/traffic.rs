//! The frames that `blast` sends, in a fixed order that repeats.

use std::str::FromStr;

use pipelines::Ecn;
use twolane::config::choose;

use crate::util::frames;
use crate::util::frames::{HEADERS, IMIX, UDP_CHECKSUM};
use crate::util::random::scramble;

const FCS: u16 = 4;

#[derive(Clone)]
pub(super) struct Sizes(Vec<u16>);

impl FromStr for Sizes {
    type Err = &'static str;

    fn from_str(word: &str) -> Result<Self, Self::Err> {
        match word.parse() {
            Ok(size @ 64..=9018) => Ok(Self(vec![size])),
            _ if word.eq_ignore_ascii_case("imix") => Ok(Self(IMIX.into())),
            _ => Err("use a size from 64 to 9018, or imix"),
        }
    }
}

/// Each codepoint as often as its weight says.
#[derive(Clone)]
pub(super) struct Mix(Vec<Ecn>);

impl FromStr for Mix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut mix = Vec::new();
        for part in text.split(',') {
            let (name, weight) = part.split_once('=').unwrap_or((part, "1"));
            let weight =
                weight.trim().trim_end_matches('%').parse::<u8>().map_err(|_| {
                    format!("{weight:?} is no weight; use a whole number up to 255")
                })?;
            mix.extend(std::iter::repeat_n(
                choose(name.trim(), &Ecn::ALL, Ecn::name)?,
                weight.into(),
            ));
        }
        if mix.is_empty() { Err("all weights are 0; raise one".into()) } else { Ok(Self(mix)) }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Template {
    pub(super) head: [u8; HEADERS],
    pub(super) ecn: Ecn,
    /// Without the FCS.
    pub(super) len: u16,
}

pub(super) struct Traffic(pub(super) Vec<Template>);

impl Traffic {
    /// A flow keeps to one codepoint, unless there are too few flows to give each weight its share.
    pub(super) fn new(sizes: &Sizes, flows: u32, mix: &Mix) -> Self {
        let flows = flows as usize;
        let weights = mix.0.len();
        let mut order: Vec<usize> =
            (0..flows.max(4096).next_multiple_of(weights * sizes.0.len())).collect();
        order.sort_by_key(|&n| scramble(n as u64));
        let template = |n: usize| {
            let flow = n % flows;
            let has_enough_flows = flows.is_multiple_of(weights) || flows > 100 * weights;
            let turn = if has_enough_flows { flow } else { n };
            let ecn = mix.0[turn % weights];
            let len = sizes.0[n / weights % sizes.0.len()] - FCS;
            let (from, to) = frames::flow(flow as u16);
            let mut head = [0; HEADERS];
            // The payload changes, so UDP goes without its checksum.
            head[..UDP_CHECKSUM]
                .copy_from_slice(&frames::udp(from, to, ecn as u8, len)[..UDP_CHECKSUM]);
            Template { head, ecn, len }
        };
        Self(order.into_iter().map(template).collect())
    }

    pub(super) fn mtu(&self) -> u32 {
        self.0.iter().map(|template| frames::mtu_for(template.len)).fold(1500, u32::max)
    }
}
