//! The time to build a cell and to peel one, and the ciphers beside AES with no vector instructions.
#![expect(clippy::unwrap_used, clippy::disallowed_methods, reason = "a benchmark")]

use std::process::Command;
use std::time::{Duration, Instant};

use spores::Workout;

const CELLS: u32 = 2000;
const CHUNK_LEN: usize = 256 * 1024;
/// AWS-LC reads this at its start. The value hides AES-NI, PCLMULQDQ and AVX on x86-64.
const MASK: (&str, &str) = ("OPENSSL_ia32cap", "~0x1200000200000000:0");

/// Prints the rate of AES-256-GCM in one of the two libraries, whose interfaces are alike.
macro_rules! print_rate {
    ($name:literal, $library:ident) => {{
        use $library::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
        let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &[7; 32]).unwrap());
        let (mut text, start) = (vec![0; CHUNK_LEN], Instant::now());
        for _ in 0..CELLS {
            let nonce = Nonce::assume_unique_for_key([0; 12]);
            let _tag = key.seal_in_place_separate_tag(nonce, Aad::empty(), &mut text).unwrap();
        }
        let rate = f64::from(CELLS) * CHUNK_LEN as f64 / start.elapsed().as_secs_f64() / 1e6;
        println!("AES-GCM {}: {rate:.0} MB/s", $name);
    }};
}

fn main() {
    if std::env::var_os(MASK.0).is_some() {
        return print_rate!("with the instructions hidden", aws_lc_rs);
    }
    time_cells("control", 3000);
    time_cells("data", CHUNK_LEN);
    print_rate!("for cells", ring);
    print_rate!("for links", aws_lc_rs);
    if cfg!(target_arch = "x86_64") {
        let again = Command::new(std::env::current_exe().unwrap()).envs([MASK]).status();
        assert!(again.unwrap().success());
    }
}

fn time_cells(name: &str, payload_len: usize) {
    let mut workout = Workout::new(payload_len);
    let (mut building, mut peeling) = (Duration::ZERO, Duration::ZERO);
    for _ in 0..CELLS {
        let start = Instant::now();
        let cell = workout.build().unwrap();
        let built = Instant::now();
        assert!(workout.peel(cell));
        (building, peeling) = (building + (built - start), peeling + built.elapsed());
    }
    let [build, peel] = [building, peeling].map(|total| (total / CELLS).as_micros());
    println!("{name} cell: built in {build} µs, peeled in {peel} µs");
}
