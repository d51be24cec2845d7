//! The `spores` command.

use mimalloc::MiMalloc;
use zeroizing_alloc::ZeroAlloc;

/// mimalloc keeps cells' buffers at hand, where glibc's pays page faults for each. All that is freed is
/// wiped, since keys and notes pass through the buffers of many libraries.
#[global_allocator]
static ALLOCATOR: ZeroAlloc<MiMalloc> = ZeroAlloc(MiMalloc);

fn main() -> std::process::ExitCode {
    spores::run_command_line()
}
