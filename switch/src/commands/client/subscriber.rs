//! `twolane subscriber`: adds, changes, suspends and removes subscribers one by one, as a RADIUS or DHCP hook does.

use clap::{Args, Subcommand};

use super::{Target, split_values};
use crate::api::{Request, SubscriberOp, SubscriberRequest};
use crate::util::error::Error;

#[derive(Args)]
pub(crate) struct SubscriberArgs {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Command {
    /// Add a subscriber, or change it if it is there already
    Add(WithValues),
    /// Change a subscriber's plan, addresses, name or node
    Change(WithValues),
    /// Drop a subscriber's packets
    Suspend(Whom),
    /// End a suspension
    Resume(Whom),
    /// Remove a subscriber, even if the list's file has it
    Remove {
        /// Its Circuit ID, or one of its addresses
        id: String,
    },
}

#[derive(Args)]
struct Whom {
    /// Its Circuit ID. Except to add one, an address may stand in
    id: String,
    /// Have the change last only this long, such as 90s, 30min, 2h or 7d
    #[arg(long = "for", value_name = "TIME")]
    lifetime: Option<String>,
}

#[derive(Args)]
struct WithValues {
    #[command(flatten)]
    whom: Whom,
    /// The keys are download, upload, download_min, upload_min, addresses, name, node, devices, sqm and suspended
    #[arg(value_name = "KEY=VALUE")]
    values: Vec<String>,
}

pub(super) fn run(SubscriberArgs { command, target }: &SubscriberArgs) -> Result<(), Error> {
    let (op, id, lifetime, values) = match command {
        Command::Add(WithValues { whom, values }) => {
            (SubscriberOp::Add, &whom.id, whom.lifetime.clone(), &values[..])
        }
        Command::Change(WithValues { whom, values }) => {
            (SubscriberOp::Change, &whom.id, whom.lifetime.clone(), &values[..])
        }
        Command::Suspend(whom) => (SubscriberOp::Suspend, &whom.id, whom.lifetime.clone(), &[][..]),
        Command::Resume(whom) => (SubscriberOp::Resume, &whom.id, whom.lifetime.clone(), &[][..]),
        Command::Remove { id } => (SubscriberOp::Remove, id, None, &[][..]),
    };
    if op == SubscriberOp::Change && values.is_empty() {
        return Err(Error::Input("give what is to change, like download=50mbit".into()));
    }
    let request = SubscriberRequest { op, id: id.clone(), values: split_values(values)?, lifetime };
    target.change(&Request::Subscriber(request))
}
