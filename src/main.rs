//! The `spores` command.

/// It keeps cells' buffers at hand, where glibc's pays page faults for each.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    spores::run_command_line()
}
