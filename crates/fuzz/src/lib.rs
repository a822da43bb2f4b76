//! What the seeded fuzz tests share. `UNSKEW_FUZZ_TIMES=100` makes each run that many times as long.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

/// Each case has a seed of its own, so that a failure names what repeats it.
pub fn run(cases: u64, check: impl Fn(&mut SmallRng)) {
    let times: u64 = std::env::var("UNSKEW_FUZZ_TIMES").map_or(1, |times| times.parse().unwrap());
    let fails = |seed: &u64| catch_unwind(AssertUnwindSafe(|| check(&mut SmallRng::seed_from_u64(*seed)))).is_err();
    let failed: Vec<u64> = (0..cases * times).filter(fails).take(10).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}

pub fn pick<T: Clone>(random: &mut SmallRng, options: &[T]) -> T {
    options.choose(random).unwrap().clone()
}

/// Drops, repeats, replaces and inserts a few items.
pub fn mutate<T: Clone>(random: &mut SmallRng, items: &mut Vec<T>, alphabet: &[T]) {
    for _ in 0..random.random_range(1..4) {
        let start = random.random_range(0..=items.len());
        let end = items.len().min(start + random.random_range(0..4));
        let replacement = match random.random_range(0..4) {
            0 => Vec::new(),
            1 => [&items[start..end], &items[start..end]].concat(),
            2 => (start..end).map(|_| pick(random, alphabet)).collect(),
            _ => [&[pick(random, alphabet)], &items[start..end]].concat(),
        };
        items.splice(start..end, replacement);
    }
}
