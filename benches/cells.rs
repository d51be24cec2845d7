//! The time to build a cell and to peel one, with and without the processor's AES instructions.
#![expect(clippy::unwrap_used, clippy::disallowed_methods, reason = "a benchmark")]

use std::process::Command;
use std::time::{Duration, Instant};

use spores::Workout;

const CELLS: u32 = 2000;
/// The cipher library reads this at its start. The value hides AES-NI, PCLMULQDQ and AVX on x86-64.
const MASK: (&str, &str) = ("OPENSSL_ia32cap", "~0x1200000200000000:0");

fn main() {
    let is_masked = std::env::var_os(MASK.0).is_some();
    for (name, payload_len) in [("control", 3000), ("data", 256 * 1024)] {
        let mut workout = Workout::new(payload_len);
        let (mut building, mut peeling) = (Duration::ZERO, Duration::ZERO);
        let count = if is_masked { CELLS / 20 } else { CELLS };
        for _ in 0..count {
            let start = Instant::now();
            let cell = workout.build().unwrap();
            let built = Instant::now();
            assert!(workout.peel(cell));
            (building, peeling) = (building + (built - start), peeling + built.elapsed());
        }
        let [build, peel] = [building, peeling].map(|total| (total / count).as_micros());
        let how = if is_masked { "hidden" } else { "as found" };
        println!("{name} cell, instructions {how}: built in {build} µs, peeled in {peel} µs");
    }
    if !is_masked && cfg!(target_arch = "x86_64") {
        let again = Command::new(std::env::current_exe().unwrap()).envs([MASK]).status();
        assert!(again.unwrap().success());
    }
}
