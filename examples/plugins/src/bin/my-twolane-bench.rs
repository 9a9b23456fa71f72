//! `twolane-bench`, with the plug-ins.

fn main() -> std::process::ExitCode {
    my_plugins::run(twolane_bench::main)
}
