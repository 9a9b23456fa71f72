//! The two kinds of failure, which differ in their exit code.

/// Why a command failed. The message names the place and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Wrong arguments, config or input files.
    #[error("{0}")]
    Input(String),
    /// The host, a device or an output let us down.
    #[error("{0}")]
    Runtime(String),
}

impl Error {
    /// The process's exit code.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Input(_) => 2,
            Self::Runtime(_) => 1,
        }
    }
}
