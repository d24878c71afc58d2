//! The engine against brute-force readings of the definitions. One binary, since each would link
//! the SAT solver anew.

mod checker;
mod definitions;
mod examples;
mod facts;
mod limits;
mod model;
mod notation;
mod scale;
mod search;
mod shapes;
mod sheets;
mod theorems;
mod thresholds;

use proptest::test_runner::{Config, RngSeed};

/// The same cases at every run, unless `PROPTEST_RNG_SEED` names another seed.
fn seeded(cases: u32) -> Config {
    let config = Config { cases, failure_persistence: None, ..Config::default() };
    match config.rng_seed {
        RngSeed::Random => Config { rng_seed: RngSeed::Fixed(2011), ..config },
        RngSeed::Fixed(_) => config,
    }
}

/// Every subset of a set of bits.
fn subsets(set: u32) -> impl Iterator<Item = u32> {
    std::iter::successors(Some(set), move |&last| (last != 0).then(|| (last - 1) & set))
}

fn proper_subsets(set: u32) -> impl Iterator<Item = u32> {
    subsets(set).skip(1)
}

fn members(set: u32) -> Vec<u32> {
    (0..32).filter(|bit| set >> bit & 1 == 1).collect()
}

fn set_of(atoms: &[u32]) -> u32 {
    atoms.iter().fold(0, |set, atom| set | 1 << atom)
}
