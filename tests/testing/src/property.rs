//! Running property tests. Every run tries the same cases, and a failing case is shrunk before it is shown.
//!
//! `TENON_FUZZ_ROUNDS` sets the number of cases of each test, and `TENON_FUZZ_SEED` chooses other cases.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestRunner};

fn number_from_environment<T: std::str::FromStr>(name: &str) -> Option<T> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// The settings of a test that usually tries `cases` cases.
pub fn config(cases: u32) -> Config {
    Config {
        cases: number_from_environment("TENON_FUZZ_ROUNDS").unwrap_or(cases),
        rng_seed: RngSeed::Fixed(number_from_environment("TENON_FUZZ_SEED").unwrap_or(1)),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Calls `test`, which asserts in the usual way, with `cases` values of `strategy`.
#[track_caller]
pub fn check<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value)) {
    let outcome = TestRunner::new(config(cases)).run(&strategy, |value| {
        test(value);
        Ok(())
    });
    if let Err(failure) = outcome {
        panic!("{failure}");
    }
}

/// A small change at one position of some bytes.
#[derive(Clone, Debug)]
enum Mutation {
    Replace(u8),
    FlipBit(u8),
    Remove,
    /// Inserts a copy of another of the bytes.
    Insert(Index),
    Truncate,
}

/// `sample` with one to three bytes changed, dropped or repeated, or with its end cut off.
pub fn mutated(sample: &[u8]) -> impl Strategy<Value = Vec<u8>> + use<> {
    let mutation = prop_oneof![
        2 => any::<u8>().prop_map(Mutation::Replace),
        2 => (0..8u8).prop_map(Mutation::FlipBit),
        2 => Just(Mutation::Remove),
        2 => any::<Index>().prop_map(Mutation::Insert),
        1 => Just(Mutation::Truncate),
    ];
    let sample = sample.to_vec();
    proptest::collection::vec((any::<Index>(), mutation), 1..4).prop_map(move |mutations| {
        let mut bytes = sample.clone();
        for (position, mutation) in mutations {
            if bytes.is_empty() {
                break;
            }
            let at = position.index(bytes.len());
            match mutation {
                Mutation::Replace(byte) => bytes[at] = byte,
                Mutation::FlipBit(bit) => bytes[at] ^= 1 << bit,
                Mutation::Remove => _ = bytes.remove(at),
                Mutation::Insert(source) => bytes.insert(at, *source.get(&sample)),
                Mutation::Truncate => bytes.truncate(at),
            }
        }
        bytes
    })
}
