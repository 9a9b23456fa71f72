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
    /// The host refused to let us do `action`, such as `start a worker`.
    pub(crate) fn cannot(action: &str, cause: impl std::fmt::Display) -> Self {
        Self::Runtime(format!("cannot {action}: {cause}"))
    }

    /// A request came too late.
    pub(crate) fn stopping() -> Self {
        Self::Runtime("the switch is stopping".into())
    }

    /// The inverse of [`exit_code`](Self::exit_code).
    pub(crate) fn with_exit_code(code: u8, message: String) -> Self {
        if code == 2 { Self::Input(message) } else { Self::Runtime(message) }
    }

    /// The process's exit code.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Input(_) => 2,
            Self::Runtime(_) => 1,
        }
    }
}
