//! The `spores` command.

fn main() -> std::process::ExitCode {
    spores::run_command_line()
}
