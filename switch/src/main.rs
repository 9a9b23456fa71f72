//! The `twolane` command.

fn main() -> std::process::ExitCode {
    twolane::cli::main()
}
