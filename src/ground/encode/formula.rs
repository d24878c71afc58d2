//! Turns a choice between conjunctions of clauses into clauses.

use std::collections::BTreeSet;

use aic_engine::Lit;
use rustc_hash::FxHashMap;

/// Literals of which one holds, ascending.
pub type Clause = Vec<Lit>;

/// Clauses that all hold.
pub type Conjunction = BTreeSet<Clause>;

/// Clauses that hold just where one of `choices` does. An atom that makes no difference is left out where that is plain to see.
///
/// `step` is called before each branch, and may end the work.
pub fn any_of<E>(mut choices: Vec<Conjunction>, step: &impl Fn() -> Result<(), E>) -> Result<Conjunction, E> {
    step()?;
    choices.retain(|choice| !choice.contains(&Clause::new()));
    let Some((first, others)) = choices.split_first() else { return Ok([Clause::new()].into()) };

    let mut clauses: Conjunction =
        first.iter().filter(|clause| others.iter().all(|other| other.contains(*clause))).cloned().collect();
    choices.iter_mut().for_each(|choice| choice.retain(|clause| !clauses.contains(clause)));
    let Some(lit) = commonest(&choices).filter(|_| choices.iter().all(|choice| !choice.is_empty())) else {
        return Ok(clauses);
    };

    let [with, without] = [lit, !lit].map(|known| choices.iter().map(|choice| given(choice, known)).collect());
    let (with, without) = (any_of(with, step)?, any_of(without, step)?);
    for (own, other, unless) in [(&with, &without, !lit), (&without, &with, lit)] {
        for clause in own {
            let is_common = other.contains(clause) || other.contains(&Clause::new());
            clauses.insert(if is_common { clause.clone() } else { sorted(clause.iter().copied().chain([unless])) });
        }
    }
    Ok(clauses)
}

/// A clause of these literals.
pub fn sorted(lits: impl IntoIterator<Item = Lit>) -> Clause {
    let mut clause: Clause = lits.into_iter().collect();
    clause.sort_unstable();
    clause.dedup();
    clause
}

/// The flip that most clauses mention.
fn commonest(choices: &[Conjunction]) -> Option<Lit> {
    let mut counts = FxHashMap::default();
    choices.iter().flatten().flatten().for_each(|lit| *counts.entry(lit.atom()).or_insert(0) += 1);
    counts.into_iter().max_by_key(|&(atom, count)| (count, atom)).map(|(atom, _)| Lit::flips(atom))
}

/// What is left of some clauses once a literal is known to hold.
pub fn given(clauses: &Conjunction, known: Lit) -> Conjunction {
    let open = clauses.iter().filter(|clause| !clause.contains(&known));
    open.map(|clause| clause.iter().copied().filter(|&lit| lit != !known).collect()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ATOMS: u32 = 3;

    fn holds(clauses: &Conjunction, flips: u32) -> bool {
        clauses.iter().all(|clause| clause.iter().any(|lit| lit.is_flip() == (flips >> lit.atom() & 1 == 1)))
    }

    fn exactly(flips: u32) -> Conjunction {
        (0..ATOMS).map(|atom| vec![if flips >> atom & 1 == 1 { Lit::flips(atom) } else { Lit::stays(atom) }]).collect()
    }

    fn any(choices: Vec<Conjunction>) -> Conjunction {
        any_of::<()>(choices, &|| Ok(())).unwrap()
    }

    #[test]
    fn every_function_of_three_atoms_keeps_its_table() {
        for table in 0..1_u32 << (1 << ATOMS) {
            let is_true = |flips: &u32| table >> flips & 1 == 1;
            let clauses = any((0..1 << ATOMS).filter(is_true).map(exactly).collect());
            assert!((0..1 << ATOMS).all(|flips| holds(&clauses, flips) == is_true(&flips)), "{table:b}");
        }
    }

    #[test]
    fn an_atom_that_makes_no_difference_is_left_out() {
        let first_flips = [0b001, 0b011, 0b101, 0b111].map(exactly);
        assert_eq!(any(first_flips.into()), [vec![Lit::flips(0)]].into());
    }
}
