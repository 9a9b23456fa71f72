//! `twolane top`: the terminal, the keys and the feed of intervals.

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use serde_json::json;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::connection::Client;
use crate::render::dashboard::Dashboard;
use crate::util::error::Error;

fn terminal_failure(error: io::Error) -> Error {
    Error::Runtime(format!("cannot use the terminal: {error}"))
}

/// One connection follows the intervals, and the other asks for the totals after each.
pub(super) fn run(mut watcher: Client, mut asker: Client) -> Result<(), Error> {
    if !io::stdout().is_terminal() {
        return Err(Error::Input("`top` needs a terminal; use `twolane stats --watch`".into()));
    }
    watcher.subscribe("watch")?;
    let (sender, feed) = mpsc::sync_channel(4);
    std::thread::spawn(move || {
        let stopped = || Error::Runtime("the switch has stopped, or has too many clients".into());
        while sender.send(asker.ask(&json!({ "command": "stats" })).map_err(|_| stopped())).is_ok()
        {
            // If the stream has ended, the next request says so.
            let _ = watcher.next_item();
        }
    });
    let quit = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, quit.clone()).map_err(terminal_failure)?;
    }
    let result = ratatui::try_init()
        .map_err(terminal_failure)
        .and_then(|mut terminal| show(&mut terminal, &feed, &quit));
    ratatui::restore();
    result
}

fn show(
    terminal: &mut DefaultTerminal,
    feed: &mpsc::Receiver<Result<serde_json::Value, Error>>,
    quit: &AtomicBool,
) -> Result<(), Error> {
    let (mut dashboard, mut is_stale) = (Dashboard::default(), true);
    while !quit.load(Ordering::Relaxed) {
        for stats in feed.try_iter() {
            dashboard.update(stats?);
            is_stale = true;
        }
        if is_stale {
            terminal.draw(|frame| dashboard.draw(frame)).map_err(terminal_failure)?;
        }
        is_stale = event::poll(Duration::from_millis(100)).map_err(terminal_failure)?;
        let Some(Event::Key(key)) =
            is_stale.then(event::read).transpose().map_err(terminal_failure)?
        else {
            continue;
        };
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
