//! A run as one HTML page that needs no other file and has no script.

mod plot;

use anyhow::Result;

pub use self::plot::Plot;
use crate::Rows;
use crate::outcome::{RunResult, Series};

const STYLE: &str = "body{font:15px/1.4 sans-serif;color:#222;background:#fff;max-width:1320px;margin:2em auto;padding:0 1em}\
    h2{font-size:1.1em;margin-top:1.5em}svg{width:640px;max-width:100%;height:auto;margin:8px}\
    table{border-collapse:collapse;margin:1em 0;font-variant-numeric:tabular-nums}\
    td,th{padding:2px 12px;text-align:right;border-bottom:1px solid #ddd}td:first-child,th:first-child{text-align:left}";
/// The tables that come before the plots.
const LEADING_TABLES: usize = 2;

pub struct Page {
    title: &'static str,
    headline: String,
    pub plots: Vec<Plot>,
    pub tables: Vec<(String, Rows)>,
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn table((title, rows): &(String, Rows)) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        format!(
            "<tr>{}</tr>\n",
            cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect::<String>()
        )
    };
    format!(
        "<h2>{}</h2>\n<table>\n{}</table>\n",
        escape(title),
        rows.iter().enumerate().map(row).collect::<String>()
    )
}

impl Page {
    pub fn new(title: &'static str, headline: &str) -> Self {
        Self { title, headline: headline.into(), plots: Vec::new(), tables: Vec::new() }
    }

    pub fn render(&self) -> Result<String> {
        let plots: String = self
            .plots
            .iter()
            .filter(|plot| !plot.is_empty())
            .map(Plot::to_svg)
            .collect::<Result<_>>()?;
        // A long table would push the plots out of sight.
        let leading =
            self.tables.iter().take(LEADING_TABLES).take_while(|(_, rows)| rows.len() < 12).count();
        let [before, after]: [String; 2] = [&self.tables[..leading], &self.tables[leading..]]
            .map(|tables| tables.iter().map(table).collect());
        let (title, headline) = (self.title, escape(&self.headline));
        Ok(format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>{title}</title>\n<style>{STYLE}</style>\n<h1>{title}</h1>\n<p>{headline}</p>\n{before}{plots}{after}</html>\n"
        ))
    }
}

impl RunResult {
    pub fn to_html(&self) -> Result<String> {
        let (mut percentiles, mut scores, mut signals) = (
            Plot::percentiles(),
            Plot::scores(),
            Plot::signals(self.scenario.port.queue.aqm.name()),
        );
        let (mut rates, mut delays) = (
            Plot::over_time("Goodput".into(), "Mbit/s"),
            Plot::over_time("Mean queuing delay".into(), "ms"),
        );
        for (queue, name) in self.queues.iter().zip(["L queue", "Classic queue"]) {
            percentiles.line(name.into(), &queue.percentiles);
            delays.line(name.into(), &queue.mean_delays);
            signals.line(name.into(), &queue.signals);
        }
        for alike in self.flows.chunk_by(|a, b| a.flow == b.flow) {
            let rate = |n: usize| {
                alike.iter().filter_map(|flow| flow.rates.get(n)).map(|&(_, rate)| rate).sum()
            };
            let sum: Series =
                alike[0].rates.iter().enumerate().map(|(n, &(at, _))| (at, rate(n))).collect();
            rates.line(alike[0].flow.text.clone(), &sum);
            scores.line(alike[0].flow.text.clone(), &alike[0].score_series);
        }
        let mut page = Page::new("Twolane", &self.headline());
        page.plots = vec![percentiles, rates, signals, scores, delays];
        page.tables =
            ["Flows", "Queues"].map(String::from).into_iter().zip(self.tables()).collect();
        page.render()
    }
}
