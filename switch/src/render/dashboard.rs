//! What `twolane top` draws.

use std::collections::VecDeque;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, Cell, Paragraph, Row, Sparkline, Table, TableState};
use serde_json::Value;

use super::subscribers::{RANKINGS, figures, label};
use super::summary::{entries, items, number, percent, plain, rate};
use crate::util::text::printable;

/// The intervals that are kept: enough for the widest terminal.
const HISTORY: usize = 512;
const CLASSES: [(&str, Color); 2] = [("l", Color::Cyan), ("c", Color::Yellow)];

#[derive(Default)]
pub(crate) struct Dashboard {
    stats: Value,
    /// For each port, the p99 delays of L and C in µs.
    history: Vec<VecDeque<[u64; 2]>>,
    /// Until a key is pressed, the busiest port.
    chosen: Option<usize>,
}

/// To three figures, in at most six places.
fn short(figure: f64) -> String {
    format!(
        "{figure:.*}",
        if figure >= 100.0 {
            0
        } else if figure >= 10.0 {
            1
        } else {
            2
        }
    )
}

impl Dashboard {
    pub(crate) fn update(&mut self, stats: Value) {
        self.history.resize_with(entries(&stats["ports"]).count(), VecDeque::new);
        if stats["interval"]["start_s"] != self.stats["interval"]["start_s"] {
            for (history, (_, port)) in
                self.history.iter_mut().zip(entries(&stats["interval"]["ports"]))
            {
                history.push_back(CLASSES.map(|(class, _)| {
                    number(&port["queues"][class]["delay_us"]["p99"]).ceil() as u64
                }));
                history.drain(..history.len().saturating_sub(HISTORY));
            }
        }
        self.stats = stats;
    }

    fn selected(&self) -> usize {
        let bits = |port: &Value| {
            entries(&port["queues"]).map(|(_, queue)| number(&queue["bits_forwarded"])).sum::<f64>()
                as u64
        };
        let busiest =
            entries(&self.stats["ports"]).enumerate().max_by_key(|(_, (_, port))| bits(port));
        self.chosen.or(busiest.map(|(index, _)| index)).unwrap_or(0)
    }

    pub(crate) fn select(&mut self, step: isize) {
        self.chosen =
            Some((self.selected() as isize + step).rem_euclid(self.history.len().max(1) as isize)
                as usize);
    }

    pub(crate) fn draw(&self, frame: &mut Frame<'_>) {
        let rows = (2 * self.history.len() as u16 + 1).min((frame.area().height * 2 / 5) | 1);
        let survey = &self.stats["interval"]["subscribers"];
        let ranked = if survey.is_object() { (frame.area().height / 3).min(12) } else { 0 };
        let parts = [
            Constraint::Length(2),
            Constraint::Length(rows),
            Constraint::Fill(1),
            Constraint::Fill(1),
            Constraint::Length(ranked),
            Constraint::Length(if ranked > 0 { 3 } else { 5 }),
        ];
        let [head, ports, l, c, subscribers, flows] = Layout::vertical(parts).areas(frame.area());
        let stats = &self.stats;
        let highest = |key: &str| {
            items(&stats["interval"]["workers"])
                .map(|worker| number(&worker[key]))
                .fold(0.0, f64::max)
        };
        let (up, load, stall) = (
            number(&stats["elapsed_s"]),
            100.0 * highest("load"),
            highest("longest_stall_us") / 1e3,
        );
        frame.render_widget(
            Line::from(vec![
                "twolane".bold(),
                format!("  up {up:.0} s  load {load:.0}%  stall {stall:.2} ms").into(),
                "    ↑↓ port  q quit".dim(),
            ]),
            head,
        );
        self.draw_ports(frame, ports);
        let Some((name, port)) = entries(&stats["ports"]).nth(self.selected()) else { return };
        for (index, area) in [l, c].into_iter().enumerate() {
            let history = &self.history[self.selected()];
            let shown: Vec<u64> = history
                .iter()
                .skip(history.len().saturating_sub(area.width.into()))
                .map(|delays| delays[index])
                .collect();
            let top = shown.iter().copied().max().unwrap_or(0).max(1000);
            let title = format!(
                "{} p99 delay of {}, 0 to {} ms ",
                CLASSES[index].0.to_uppercase(),
                printable(name),
                short(top as f64 / 1e3)
            );
            frame.render_widget(
                Sparkline::default()
                    .block(heading(title))
                    .data(&shown)
                    .max(top)
                    .style(CLASSES[index].1),
                area,
            );
        }
        if let Some(direction) = port["subscribers"].as_str() {
            draw_subscribers(frame, subscribers, &survey[direction], direction);
        }
        let qprot = &port["qprot"];
        let flow = |flow: &Value| {
            Line::from(format!(
                "{:>10}  {}",
                plain(&flow["sanctioned"]),
                printable(&plain(&flow["flow"]))
            ))
        };
        let lines: Vec<Line<'_>> = items(&qprot["flows"])
            .filter(|flow| number(&flow["sanctioned"]) > 0.0)
            .map(flow)
            .collect();
        frame.render_widget(
            Paragraph::new(lines)
                .block(heading(format!("Sanctioned packets: {} ", qprot["sanctioned"]))),
            flows,
        );
    }

    fn draw_ports(&self, frame: &mut Frame<'_>, area: Rect) {
        let right = |text: String| Cell::from(Line::from(text).right_aligned());
        let port = |(name, total): (&String, &Value)| {
            let port = &self.stats["interval"]["ports"][name];
            let both = |cell: &dyn Fn(&Value) -> String| {
                Cell::from(
                    CLASSES
                        .map(|(class, colour)| {
                            Line::from(cell(&port["queues"][class])).right_aligned().fg(colour)
                        })
                        .to_vec(),
                )
            };
            let scaled = |path: &'static str, scale: f64| {
                both(&|queue| short(queue.pointer(path).map_or(0.0, number) * scale))
            };
            let state = match (&total["link_up"], &total["overload"]["active"]) {
                (Value::Bool(false), _) => "LINK DOWN".red().bold(),
                (_, Value::Bool(true)) => "OVERLOAD".red().bold(),
                _ => rate(&total["rate_bps"]).into(),
            };
            let cells = [
                Cell::from(vec![Line::from(printable(name)), Line::from(state)]),
                Cell::from(
                    CLASSES
                        .map(|(class, colour)| Line::from(class.to_uppercase()).fg(colour))
                        .to_vec(),
                ),
                scaled("/bits_per_second", 1e-6),
                scaled("/delay_us/mean", 1e-3),
                scaled("/delay_us/p99", 1e-3),
                scaled("/mark_probability", 100.0),
                scaled("/drop_probability", 100.0),
                right(percent(&port["utilization"])),
                right(percent(&port["base_probability"])),
            ];
            Row::new(cells).height(2)
        };
        let titles = ["Mbit/s", "mean ms", "p99 ms", "mark %", "drop %", "used %", "p' %"]
            .map(|title| right(title.into()));
        // A narrow terminal loses the last columns, not the names.
        let figures = (usize::from(area.width).saturating_sub(14) / 8).min(titles.len());
        let widths = [Constraint::Max(24), Constraint::Length(1)]
            .into_iter()
            .chain(std::iter::repeat_n(Constraint::Length(7), figures));
        let table = Table::new(entries(&self.stats["ports"]).map(port), widths)
            .header(
                Row::new(["port", ""].map(Cell::from).into_iter().chain(titles))
                    .style(Style::new().bold()),
            )
            .highlight_symbol("> ");
        frame.render_stateful_widget(
            table,
            area,
            &mut TableState::new().with_selected(self.selected()),
        );
    }
}

/// The two rankings of one direction, side by side.
fn draw_subscribers(frame: &mut Frame<'_>, area: Rect, survey: &Value, direction: &str) {
    let halves: [Rect; 2] = Layout::horizontal([Constraint::Fill(1); 2]).spacing(2).areas(area);
    let row = |name: String, figures: [String; 3]| {
        Row::new(
            [Line::from(name)]
                .into_iter()
                .chain(figures.map(|own| Line::from(own).right_aligned())),
        )
    };
    for ((key, title), area) in RANKINGS.into_iter().zip(halves) {
        let rows = items(&survey[key]).map(|usage| row(printable(&label(usage)), figures(usage)));
        let widths = [
            Constraint::Fill(1),
            Constraint::Length(8),
            Constraint::Length(7),
            Constraint::Length(7),
        ];
        let header = row("subscriber".into(), ["Mbit/s", "L ms", "C ms"].map(String::from)).bold();
        let title = format!("{direction}: {title} of {} ", survey["active"]);
        frame.render_widget(Table::new(rows, widths).header(header).block(heading(title)), area);
    }
}

fn heading(title: String) -> Block<'static> {
    Block::new().borders(Borders::TOP).title(title)
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use serde_json::json;

    use super::*;

    fn screen(dashboard: &Dashboard, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| dashboard.draw(frame)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn all_fits_80_by_24_any_size_draws_and_the_last_of_many_ports_can_be_reached() {
        let names: Vec<String> = (0..30).map(|n| format!("\x1b[2Jp{n}")).collect();
        let flows = json!({ "sanctioned": 7, "flows": [{ "flow": "192.0.2.1:1 > 192.0.2.2:2", "sanctioned": 7 }] });
        let total = json!({ "overload": { "active": true }, "qprot": flows });
        let sample = json!({ "utilization": 1.0, "queues": { "l": { "bits_per_second": 99.5e9, "delay_us": { "p99": 1500 } } } });
        let ports = |port: &Value| Value::from_iter(names.iter().map(|name| (name, port.clone())));
        let mut dashboard = Dashboard::default();
        screen(&dashboard, 80, 24);
        dashboard.update(json!({ "ports": ports(&total), "interval": { "start_s": 0, "ports": ports(&sample) } }));
        dashboard.chosen = Some(0);
        dashboard.select(-1);
        let shown = screen(&dashboard, 80, 24);
        for text in [
            "> \\u{1b}[2Jp29",
            "OVERLOAD",
            "99500",
            "100.00",
            "p' %",
            "0 to 1.50 ms",
            "192.0.2.1:1 >",
        ] {
            assert!(shown.contains(text) && !shown.contains('\x1b'), "{text} in\n{shown}");
        }
        [(1, 0), (1, 1), (20, 5), (80, 3), (400, 200)]
            .into_iter()
            .for_each(|(width, height)| _ = screen(&dashboard, width, height));
    }
}
