//! Seeded random data, so that a failing test can be reproduced.

use fastrand::Rng;

/// Returns a generator seeded from `HERALD_TEST_SEED`, or else from `default_seed`. The seed is
/// printed, so the test runner shows it if the test fails.
pub fn seeded_rng(default_seed: u64) -> Rng {
    let chosen = std::env::var("HERALD_TEST_SEED").ok();
    let seed = chosen.map_or(default_seed, |seed| seed.parse().expect("a seed is a number"));
    println!("HERALD_TEST_SEED={seed}");
    Rng::with_seed(seed)
}

pub fn random_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}
