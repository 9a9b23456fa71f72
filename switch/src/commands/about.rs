//! What both programs say of themselves: their version, shell completions and man pages.

use std::path::PathBuf;
use std::sync::LazyLock;

use clap::Subcommand;
use clap_complete::Shell;

use crate::util::error::Error;
use crate::util::text;

/// Our version, and that of the DPDK which is loaded.
pub fn version() -> &'static str {
    static VERSION: LazyLock<String> =
        LazyLock::new(|| format!("{} ({})", env!("CARGO_PKG_VERSION"), dpdk_bindings::version()));
    &VERSION
}

#[derive(Subcommand)]
#[expect(missing_docs, reason = "a comment here would become the program's own description")]
pub enum About {
    /// Print the script that completes this program's arguments in a shell
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Write a man page for this program and for each of its commands
    #[command(hide = true)]
    Manual {
        /// Where to write them
        directory: PathBuf,
    },
}

impl About {
    /// # Errors
    /// If the output cannot be written.
    pub fn execute(&self, mut program: clap::Command) -> Result<(), Error> {
        match self {
            Self::Completions { shell } => {
                let name = program.get_name().to_owned();
                let mut script = Vec::new();
                clap_complete::generate(*shell, &mut program, name, &mut script);
                text::print(&String::from_utf8_lossy(&script))
            }
            Self::Manual { directory } => {
                clap_mangen::generate_to(program, directory).map_err(|error| {
                    Error::Runtime(format!("cannot write to {}: {error}", directory.display()))
                })
            }
        }
    }
}
