//! What `twolane top` draws.

use std::collections::VecDeque;

use pipelines::Class;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Cell, Paragraph, Row, Table, TableState};

use super::delay_chart::DelayChart;
use super::figures::{NONE, percent, queue_name, rate, three_figures};
use super::subscribers::{figures, label, lists};
use crate::api::{self, Interval, Queues, Stats};
use crate::util::text::printable;

/// The intervals that are kept: enough for the widest terminal.
const HISTORY: usize = 512;
const TITLE_HEIGHT: u16 = 2;
/// Its heading, three rows of bars and the time axis. With room for only one, the two stand side by side.
const MIN_CHART_HEIGHT: u16 = 5;

pub(crate) struct Dashboard {
    stats: Stats,
    /// For each port, the p99 delays in µs of its latest intervals.
    history: Vec<VecDeque<Queues<u64>>>,
    /// The port that the charts show. Until a key is pressed, it is the busiest.
    chosen: Option<usize>,
}

fn last_interval(stats: &Stats) -> Option<&Interval> {
    stats.live.as_ref()?.interval.as_ref()
}

impl Dashboard {
    pub(crate) fn new(stats: Stats) -> Self {
        let mut dashboard = Self { stats, history: Vec::new(), chosen: None };
        dashboard.record_interval();
        dashboard
    }

    pub(crate) fn update(&mut self, stats: Stats) {
        let start = |stats: &Stats| last_interval(stats).map(|interval| interval.start_s);
        let has_new_interval = start(&stats) != start(&self.stats);
        self.stats = stats;
        if has_new_interval {
            self.record_interval();
        }
    }

    fn record_interval(&mut self) {
        self.history.resize_with(self.stats.ports.len(), VecDeque::new);
        let Some(interval) = last_interval(&self.stats) else { return };
        for (history, port) in self.history.iter_mut().zip(interval.ports.values()) {
            let p99 = |class: Class| port.queues.get(class).counts.delay_us.p99.ceil() as u64;
            history.push_back(Queues::from_fn(p99));
            if history.len() > HISTORY {
                history.pop_front();
            }
        }
    }

    fn selected(&self) -> usize {
        if let Some(chosen) = self.chosen {
            return chosen;
        }
        let bits = |port: &api::Port| {
            port.queues.l.bits_forwarded.saturating_add(port.queues.c.bits_forwarded)
        };
        let busiest = self.stats.ports.values().enumerate().max_by_key(|(_, port)| bits(port));
        busiest.map_or(0, |(index, _)| index)
    }

    /// Moves the selection by `step` ports, round the ends.
    pub(crate) fn select(&mut self, step: isize) {
        let ports = self.stats.ports.len().max(1) as isize;
        self.chosen = Some((self.selected() as isize + step).rem_euclid(ports) as usize);
    }

    pub(crate) fn draw(&self, frame: &mut Frame<'_>) {
        let top_talkers =
            last_interval(&self.stats).and_then(|interval| interval.subscribers.as_ref());
        let height = frame.area().height;
        // The table has a header, and two lines in each row.
        let ports_height = (2 * self.port_rows().0.len() as u16 + 1).min((height * 2 / 5) | 1);
        let flows_height = if top_talkers.is_some() { 3 } else { 5 };
        let spare =
            height.saturating_sub(TITLE_HEIGHT + ports_height + flows_height + MIN_CHART_HEIGHT);
        let subscribers_height =
            if top_talkers.is_some() { (height / 3).min(12).min(spare) } else { 0 };
        let [title, ports, charts, subscribers, flows] = Layout::vertical([
            Constraint::Length(TITLE_HEIGHT),
            Constraint::Length(ports_height),
            Constraint::Fill(1),
            Constraint::Length(subscribers_height),
            Constraint::Length(flows_height),
        ])
        .areas(frame.area());
        let halves = [Constraint::Fill(1); 2];
        let [l_chart, c_chart] = if charts.height >= 2 * MIN_CHART_HEIGHT {
            Layout::vertical(halves).areas(charts)
        } else {
            Layout::horizontal(halves).spacing(2).areas(charts)
        };

        self.draw_title(frame, title);
        self.draw_ports(frame, ports);
        let Some((name, port)) = self.stats.ports.get_index(self.selected()) else { return };
        self.draw_chart(frame, l_chart, name, Class::L);
        self.draw_chart(frame, c_chart, name, Class::C);
        if let Some(top) = top_talkers {
            for (direction, ranking) in top.rankings.iter() {
                if port.subscribers.as_deref() == Some(direction.name()) {
                    draw_ranking(frame, subscribers, direction.name(), ranking);
                }
            }
        }
        draw_flows(frame, flows, &port.qprot);
    }

    fn draw_title(&self, frame: &mut Frame<'_>, area: Rect) {
        let mut text = format!("  up {:.0} s", self.stats.elapsed_s);
        if let Some(Interval { workers, .. }) = last_interval(&self.stats) {
            let load = workers.iter().map(|worker| worker.load).fold(0.0, f64::max);
            let stall = workers.iter().map(|worker| worker.longest_stall_us).fold(0.0, f64::max);
            text += &format!("  load {:.0}%  stall {:.2} ms", 100.0 * load, stall / 1e3);
        }
        let line = Line::from(vec!["twolane".bold(), text.into(), "    ↑↓ port  q quit".dim()]);
        frame.render_widget(line, area);
    }

    /// A row for each port, and for each of its classes that has had packets in the last interval. Also
    /// returns the place of the selected port.
    fn port_rows(&self) -> (Vec<Row<'static>>, usize) {
        let mut rows = Vec::new();
        let mut selected = 0;
        for (index, (name, totals)) in self.stats.ports.iter().enumerate() {
            if index == self.selected() {
                selected = rows.len();
            }
            let interval = last_interval(&self.stats).and_then(|interval| interval.ports.get(name));
            let figures =
                interval.map(|port| (&port.queues, port.utilization, port.base_probability));
            rows.push(queues_row(
                [Line::from(printable(name)), port_state(totals).into()],
                figures,
            ));
            for (name, class) in interval.into_iter().flat_map(|port| &port.classes) {
                if class.queues.iter().any(|(_, queue)| queue.counts.arrived > 0) {
                    let label = [format!("  {}", printable(name)).into(), "  class".dim().into()];
                    rows.push(queues_row(
                        label,
                        Some((&class.queues, None, class.base_probability)),
                    ));
                }
            }
        }
        (rows, selected)
    }

    fn draw_ports(&self, frame: &mut Frame<'_>, area: Rect) {
        let titles = ["Mbit/s", "mean ms", "p99 ms", "mark %", "drop %", "used %", "p' %"];
        let mut header = vec![Cell::from("port"), Cell::default()];
        header.extend(titles.map(|title| flush_right(title.into())));
        // A narrow terminal loses the last columns, and not the names.
        let figures = (usize::from(area.width).saturating_sub(14) / 8).min(titles.len());
        let mut widths = vec![Constraint::Max(24), Constraint::Length(1)];
        widths.extend(std::iter::repeat_n(Constraint::Length(7), figures));

        let (rows, selected) = self.port_rows();
        let table = Table::new(rows, widths).header(Row::new(header).bold()).highlight_symbol("> ");
        let mut state = TableState::new().with_selected(selected);
        frame.render_stateful_widget(table, area, &mut state);
    }

    fn draw_chart(&self, frame: &mut Frame<'_>, area: Rect, port: &str, class: Class) {
        let Some(history) = self.history.get(self.selected()) else { return };
        let block = heading(format!("{} p99 delay of {}, ms ", queue_name(class), printable(port)));
        let chart = DelayChart {
            delays: history.iter().map(|p99| *p99.get(class)).collect(),
            interval_s: last_interval(&self.stats).map(|interval| interval.duration_s),
            colour: colour(class),
        };
        chart.draw(frame, block.inner(area));
        frame.render_widget(block, area);
    }
}

/// The `figures` are the queues, the utilization and p'. There are none until the first interval has ended.
fn queues_row(
    label: [Line<'static>; 2],
    figures: Option<(&Queues<api::QueueInterval>, Option<f64>, f64)>,
) -> Row<'static> {
    let queue_names = Class::ALL.map(|class| Line::from(queue_name(class)).fg(colour(class)));
    let mut cells = vec![Cell::from(label.to_vec()), Cell::from(queue_names.to_vec())];
    if let Some((queues, utilization, base_probability)) = figures {
        let of_both = |figure: fn(&api::QueueInterval) -> f64| {
            let lines = queues.iter().map(|(class, queue)| {
                Line::from(three_figures(figure(queue))).right_aligned().fg(colour(class))
            });
            Cell::from(lines.collect::<Vec<_>>())
        };
        cells.extend([
            of_both(|queue| queue.bits_per_second / 1e6),
            of_both(|queue| queue.counts.delay_us.mean / 1e3),
            of_both(|queue| queue.counts.delay_us.p99 / 1e3),
            of_both(|queue| 100.0 * queue.mark_probability),
            of_both(|queue| 100.0 * queue.drop_probability),
            flush_right(utilization.map_or(NONE.into(), percent)),
            flush_right(percent(base_probability)),
        ]);
    }
    Row::new(cells).height(2)
}

/// What is wrong with a port, or else its rate.
fn port_state(port: &api::Port) -> Span<'static> {
    match &port.device {
        Some(device) if !device.link_up => "LINK DOWN".red().bold(),
        _ if port.overload.active => "OVERLOAD".red().bold(),
        Some(device) => rate(device.rate_bps).into(),
        None => Span::default(),
    }
}

/// The two lists of one direction, side by side.
fn draw_ranking(frame: &mut Frame<'_>, area: Rect, direction: &str, ranking: &api::Ranking) {
    let row = |name: String, figures: [String; 3]| {
        let [rate, l_delay, c_delay] = figures.map(flush_right);
        Row::new([Cell::from(name), rate, l_delay, c_delay])
    };
    let widths =
        [Constraint::Fill(1), Constraint::Length(8), Constraint::Length(7), Constraint::Length(7)];
    let halves: [Rect; 2] = Layout::horizontal([Constraint::Fill(1); 2]).spacing(2).areas(area);
    for ((title, list), area) in lists(ranking).into_iter().zip(halves) {
        let header = row("subscriber".into(), ["Mbit/s", "L ms", "C ms"].map(String::from)).bold();
        let rows =
            list.iter().map(|usage| row(printable(&label(&usage.id, &usage.name)), figures(usage)));
        let title = format!("{direction}: {title} of {} ", ranking.active);
        frame.render_widget(Table::new(rows, widths).header(header).block(heading(title)), area);
    }
}

fn draw_flows(frame: &mut Frame<'_>, area: Rect, qprot: &api::Qprot) {
    let sanctioned = qprot.flows.iter().filter(|flow| flow.sanctioned > 0);
    let lines: Vec<Line<'_>> = sanctioned
        .map(|flow| Line::from(format!("{:>10}  {}", flow.sanctioned, printable(&flow.flow))))
        .collect();
    let title = format!("Sanctioned packets: {} ", qprot.sanctioned);
    frame.render_widget(Paragraph::new(lines).block(heading(title)), area);
}

fn colour(class: Class) -> Color {
    match class {
        Class::L => Color::Cyan,
        Class::C => Color::Yellow,
    }
}

fn flush_right(text: String) -> Cell<'static> {
    Cell::from(Line::from(text).right_aligned())
}

fn heading(title: String) -> Block<'static> {
    Block::new().borders(Borders::TOP).title(title)
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;

    fn screen(dashboard: &Dashboard, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| dashboard.draw(frame)).unwrap();
        terminal.backend().to_string()
    }

    /// Thirty ports in overload, whose names try to clear the terminal.
    fn busy_switch() -> Stats {
        let saved = include_str!("../../../compat/7480db3/json/stats.json");
        let mut stats: Stats = serde_json::from_str(saved).unwrap();
        let names = || (0..30).map(|number| format!("\x1b[2Jp{number}"));

        let mut totals = stats.ports[0].clone();
        totals.overload.active = true;
        let flow = "192.0.2.1:1 > 192.0.2.2:2".into();
        totals.qprot.flows =
            vec![api::ScoredFlow { flow, peak_score_us: 1.0, sanctioned: 7, last_seen_s: 1.0 }];
        stats.ports = names().map(|name| (name, totals.clone())).collect();

        let interval = stats.live.as_mut().unwrap().interval.as_mut().unwrap();
        let mut port = interval.ports[0].clone();
        port.utilization = Some(1.0);
        port.queues.l.bits_per_second = 99.5e9;
        port.queues.l.counts.delay_us.p99 = 1500.0;
        interval.ports = names().map(|name| (name, port.clone())).collect();
        stats
    }

    #[test]
    fn all_fits_80_by_24_any_size_draws_and_the_last_of_many_ports_can_be_reached() {
        let mut before_first_interval = busy_switch();
        before_first_interval.live.as_mut().unwrap().interval = None;
        let mut dashboard = Dashboard::new(before_first_interval);
        assert!(!screen(&dashboard, 80, 24).contains("0.00"));

        dashboard.update(busy_switch());
        dashboard.chosen = Some(0);
        dashboard.select(-1);
        let shown = screen(&dashboard, 80, 24);
        let expected =
            ["> \\u{1b}[2Jp29", "OVERLOAD", "99500", "100.00", "p' %", "1.50┤", "192.0.2.1:1 >"];
        for text in expected {
            assert!(shown.contains(text) && !shown.contains('\x1b'), "{text} in\n{shown}");
        }
        for (width, height) in [(1, 0), (1, 1), (20, 5), (80, 3), (400, 200)] {
            screen(&dashboard, width, height);
        }
    }
}
