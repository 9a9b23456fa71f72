//! `twolane rule`: adds, deletes and lists rules of a running switch.

use std::path::{Path, PathBuf};

use clap::{Args, Parser, Subcommand};
use serde_json::{Map, Value};

use super::Target;
use super::connection::read_result;
use crate::api::{Request, RuleChange, RuleOp, RuleRequest};
use crate::render;
use crate::util::error::Error;
use crate::util::text::{self, json_pretty, print, printable};

#[derive(Args)]
pub(crate) struct RuleArgs {
    #[command(subcommand)]
    command: RuleCommand,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum RuleCommand {
    #[command(flatten)]
    Change(Change),
    /// Make the changes of a file all at once, or none if one is wrong
    Batch {
        /// Each line has the words of one `add` or `del`; `-` is standard input
        file: PathBuf,
    },
    /// List the rules that have been added, with their hits
    List {
        /// List only this table's
        table: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

/// It is also one line of a batch.
#[derive(Parser)]
#[command(no_binary_name = true, disable_help_subcommand = true)]
enum Change {
    /// Add a rule, which goes before the config's and after those added earlier
    Add {
        /// A table of the config
        table: String,
        /// A name that no other rule of that table has
        name: String,
        /// A field and its values, such as dst_port=53,853; without any, every packet matches
        #[arg(long = "match", value_name = "KEY=VALUE", num_args = 1..)]
        conditions: Vec<String>,
        /// What to do, such as queue=l, meter=nqb, drop or pass
        #[arg(long, value_name = "KEY=VALUE", num_args = 1.., required = true)]
        action: Vec<String>,
        /// Delete it after this time, such as 30s, 5min or 2h
        #[arg(long = "for", value_name = "TIME")]
        lifetime: Option<String>,
    },
    /// Delete a rule that has been added
    Del {
        /// Its table
        table: String,
        /// Its name
        name: String,
    },
}

pub(super) fn run(RuleArgs { command, target }: &RuleArgs) -> Result<(), Error> {
    match command {
        RuleCommand::Change(change) => {
            target.change(&Request::Rule(RuleRequest::One(change.to_request(None)?.into())))
        }
        RuleCommand::Batch { file } => {
            target.change(&Request::Rule(RuleRequest::Batch { changes: read_batch(file)? }))
        }
        RuleCommand::List { table, json } => {
            let request = Request::Rule(RuleRequest::List { table: table.clone() });
            let list: Value = target.connect()?.ask(&request)?;
            if *json {
                print(&json_pretty(&list))
            } else {
                print(&render::show::live_rules(&read_result::<Vec<_>>(list)?))
            }
        }
    }
}

impl Change {
    fn to_request(&self, place: Option<String>) -> Result<RuleChange, Error> {
        let (table, name, op) = match self {
            Self::Del { table, name } => (table, name, RuleOp::Del),
            Self::Add { table, name, conditions, action, lifetime } => {
                let conditions = keys("--match", conditions)?;
                let action = keys("--action", action)?;
                (table, name, RuleOp::Add { conditions, action, lifetime: lifetime.clone() })
            }
        };
        Ok(RuleChange { table: table.clone(), name: name.clone(), op, place })
    }
}

/// The `words` after `flag`, as a config's table. Commas make a list, and an action that is only on or off
/// needs no value.
fn keys(flag: &str, words: &[String]) -> Result<Value, Error> {
    let mut keys = Map::new();
    for word in words {
        let refuse = |why: &str| Error::Input(format!("{flag} {}: {why}", printable(word)));
        let (key, value) = match word.split_once('=') {
            Some(pair) => pair,
            None => match word.to_ascii_lowercase().replace('-', "_").as_str() {
                "drop" | "pop_vlan" => (word.as_str(), "true"),
                "pass" if flag == "--action" => ("drop", "false"),
                _ => return Err(refuse("write it as KEY=VALUE")),
            },
        };
        let is_list =
            value.contains(',') && (flag == "--match" || key.eq_ignore_ascii_case("mirror"));
        let value = if is_list { value.split(',').collect() } else { Value::from(value) };
        if keys.insert(key.to_owned(), value).is_some() {
            return Err(refuse(
                "that key is given twice; keep one, with commas between its values",
            ));
        }
    }
    Ok(keys.into())
}

fn read_batch(path: &Path) -> Result<Vec<RuleChange>, Error> {
    let is_stdin = path == Path::new("-");
    let name = if is_stdin { "standard input".into() } else { path.display().to_string() };
    let bytes = text::read(if is_stdin { Path::new("/dev/stdin") } else { path })?;
    let file = text::decode(&bytes).map_err(|fault| Error::Input(format!("{name}: {fault}")))?;

    let mut changes = Vec::new();
    for (line, number) in file.text.lines().zip(1..) {
        let place = format!("{name}:{number}");
        let refuse = |why: &str| Error::Input(format!("{place}: {}", printable(why)));
        let mut words = words(line).map_err(refuse)?;
        let Some(verb) = words.first_mut() else { continue };
        verb.make_ascii_lowercase();
        if file.is_guessed && !words.iter().all(|word| word.is_ascii()) {
            return Err(refuse(
                "the file is not UTF-8, so this line is only a guess; save it as UTF-8",
            ));
        }
        let change = Change::try_parse_from(words).map_err(|error| refuse(&fault(&error)))?;
        changes.push(
            change.to_request(Some(place.clone())).map_err(|error| refuse(&error.to_string()))?,
        );
    }
    Ok(changes)
}

/// What is wrong with a line, without the usage that `error` goes on to.
fn fault(error: &clap::Error) -> String {
    let text = error.to_string();
    let first = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
    format!(
        "{}; write `add TABLE NAME --match KEY=VALUE --action KEY=VALUE`, or `del TABLE NAME`",
        first.split_whitespace().collect::<Vec<_>>().join(" ")
    )
}

/// The words of a line up to any comment. Quotes keep spaces in a word.
fn words(line: &str) -> Result<Vec<String>, &'static str> {
    let mut words = Vec::new();
    let mut word: Option<String> = None;
    let mut open_quote = None;
    for letter in line.chars() {
        match (open_quote, letter) {
            (Some(quote), _) if letter == quote => open_quote = None,
            (None, '"' | '\'') => {
                open_quote = Some(letter);
                word.get_or_insert_default();
            }
            (None, '“' | '”' | '‘' | '’') => return Err("use straight quotes (\")"),
            (None, '#') if word.is_none() => break,
            (None, _) if letter.is_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(letter),
        }
    }
    if open_quote.is_some() {
        return Err("a quote is not closed; close it");
    }
    words.extend(word);
    Ok(words)
}
