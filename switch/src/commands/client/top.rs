//! `twolane top`: the terminal, the keys and the feed of intervals.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use serde::de::IgnoredAny;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::connection::{Client, read_result};
use crate::api::{Request, Stats};
use crate::render::dashboard::Dashboard;
use crate::util::error::Error;

fn terminal_failure(error: io::Error) -> Error {
    Error::cannot("use the terminal", error)
}

/// One connection follows the intervals, and the other asks for the totals after each.
pub(super) fn run(mut watcher: Client, mut asker: Client) -> Result<(), Error> {
    if !io::stdout().is_terminal() {
        return Err(Error::Input("`top` needs a terminal; use `twolane stats --watch`".into()));
    }
    watcher.subscribe(&Request::Watch)?;
    let dashboard = Dashboard::new(ask_for_stats(&mut asker)?);
    let (sender, feed) = mpsc::sync_channel(4);
    std::thread::spawn(move || follow(watcher, asker, &sender));

    let quit = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&quit)).map_err(terminal_failure)?;
    }
    let outcome = match ratatui::try_init() {
        Ok(mut terminal) => show(&mut terminal, dashboard, &feed, &quit),
        Err(error) => Err(terminal_failure(error)),
    };
    ratatui::restore();
    outcome
}

fn ask_for_stats(client: &mut Client) -> Result<Stats, Error> {
    let result = client.ask(&Request::Stats { histograms: false });
    let stopped = |_| Error::Runtime("the switch has stopped, or has too many clients".into());
    read_result(result.map_err(stopped)?)
}

/// Feeds the totals after each interval, for as long as anyone takes them.
fn follow(mut watcher: Client, mut asker: Client, feed: &SyncSender<Result<Stats, Error>>) {
    loop {
        // If the stream has ended, the request that follows says so.
        let _ = watcher.next_item::<IgnoredAny>();
        let sent = feed.send(ask_for_stats(&mut asker));
        if sent.is_err() {
            return;
        }
    }
}

fn show(
    terminal: &mut DefaultTerminal,
    mut dashboard: Dashboard,
    feed: &Receiver<Result<Stats, Error>>,
    quit: &AtomicBool,
) -> Result<(), Error> {
    let mut needs_drawing = true;
    while !quit.load(Ordering::Relaxed) {
        for stats in feed.try_iter() {
            dashboard.update(stats?);
            needs_drawing = true;
        }
        if needs_drawing {
            terminal.draw(|frame| dashboard.draw(frame)).map_err(terminal_failure)?;
            needs_drawing = false;
        }

        let has_event = event::poll(Duration::from_millis(100)).map_err(terminal_failure)?;
        if !has_event {
            continue;
        }
        // Any event may be a change of the terminal's size.
        needs_drawing = true;
        let Event::Key(key) = event::read().map_err(terminal_failure)? else { continue };
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => break,
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
            KeyCode::Down | KeyCode::Tab | KeyCode::Char('j') => dashboard.select(1),
            KeyCode::Up | KeyCode::Char('k') => dashboard.select(-1),
            _ => {}
        }
    }
    Ok(())
}
