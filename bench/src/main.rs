//! The `twolane-bench` command.

fn main() -> std::process::ExitCode {
    twolane_bench::cli::main()
}
