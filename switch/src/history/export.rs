//! Sends each period to a database over HTTP, on a thread of its own.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use ureq::Agent;

use super::lines::lines;
use super::period::Period;
use super::recorder::{Trouble, spawn_in_background};
use crate::config::Config;
use crate::config::history::Export;
use crate::util::text::printable;

/// So many periods wait while the database cannot be reached. Later ones are left out.
const BACKLOG: usize = 5;
const LINES_PER_REQUEST: usize = 5000;
const TIMEOUT: Duration = Duration::from_secs(10);
/// A period is tried so often. Databases take the same line twice as once.
const TRIES: u32 = 10;
const RETRY_PAUSE: Duration = Duration::from_secs(3);
const MAX_ANSWER: u64 = 4096;

/// With the config that it goes by, and a token that the switch waits for before it ends.
pub(super) type Parcel = (Arc<Period>, Arc<Config>, Arc<()>);

enum Failure {
    /// To try again may help.
    Passing(String),
    Refused(String),
}

pub(super) fn spawn() -> io::Result<SyncSender<Parcel>> {
    let (sender, parcels) = sync_channel(BACKLOG);
    spawn_in_background("history-export", move || run(&parcels))?;
    Ok(sender)
}

fn run(parcels: &Receiver<Parcel>) {
    // The config names the one host that is to be spoken to.
    let agent: Agent = Agent::config_builder()
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .timeout_global(Some(TIMEOUT))
        .build()
        .into();
    let mut trouble = Trouble::new("the history is exported again");
    for (period, config, _running) in parcels {
        let Some(export) = &config.history.export else { continue };
        for _ in 0..TRIES {
            let (fault, is_passing) = match send(&agent, export, lines(&period, &config)) {
                Ok(()) => {
                    trouble.end();
                    break;
                }
                Err(Failure::Passing(fault)) => (fault, true),
                Err(Failure::Refused(fault)) => (fault, false),
            };
            trouble.report(format!(
                "cannot export the history: {:.300}; check `export`",
                printable(&fault)
            ));
            if !is_passing {
                break;
            }
            std::thread::sleep(RETRY_PAUSE);
        }
    }
}

fn send(
    agent: &Agent,
    export: &Export,
    mut lines: impl Iterator<Item = String>,
) -> Result<(), Failure> {
    let token = export.token().map_err(|error| Failure::Refused(error.to_string()))?;
    loop {
        let body: String = lines.by_ref().take(LINES_PER_REQUEST).collect();
        if body.is_empty() {
            return Ok(());
        }
        let mut request = agent.post(&export.url).content_type("text/plain; charset=utf-8");
        if let Some(token) = &token {
            request = request.header("Authorization", format!("Token {token}"));
        }
        let mut response =
            request.send(&body).map_err(|error| Failure::Passing(error.to_string()))?;
        let status = response.status();
        let answer = response
            .body_mut()
            .with_config()
            .limit(MAX_ANSWER)
            .read_to_string()
            .unwrap_or_default();
        let fault = || format!("the database answers {status} {}", answer.trim());
        if status.is_server_error() || status == hyper::StatusCode::TOO_MANY_REQUESTS {
            return Err(Failure::Passing(fault()));
        }
        if !status.is_success() {
            return Err(Failure::Refused(fault()));
        }
    }
}
