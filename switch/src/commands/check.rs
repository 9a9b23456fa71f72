//! `twolane check`: reads a config, and prints it with every default filled in.

use std::path::Path;

use crate::config::Config;
use crate::render;
use crate::util::error::Error;
use crate::util::text::{json_pretty, print};

pub(crate) fn check(path: &Path, as_json: bool) -> Result<(), Error> {
    let config = Config::load(path)?;
    config.check_devices()?;
    if as_json {
        print(&json_pretty(&render::config::to_full_json(&config)))
    } else {
        print(&render::config::to_text(&config))
    }
}
