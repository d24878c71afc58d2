//! Memory, effort, cancellation, and numbers that name nothing.

use crate::shapes::{pairs, path, pigeons, ring};
use aic_engine::Semantics::{self, Justified};
use aic_engine::{Error, Flaw, Host, Limits, Listing, Lit, Offer, Program, Search, check, explain};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Counts checkpoints, and unwinds at one of them as PostgreSQL does on a cancellation.
#[derive(Default)]
pub struct Counter {
    pub seen: Cell<usize>,
    cancel_at: Option<usize>,
}

impl Host for Counter {
    fn interrupted(&self) -> bool {
        self.cancel_at == Some(self.seen.get())
    }

    fn checkpoint(&self) {
        if self.interrupted() {
            resume_unwind(Box::new("cancelled"));
        }
        self.seen.set(self.seen.get() + 1);
    }
}

fn cheapest(program: &Program, max: Option<usize>, limits: Limits) -> Result<Listing, Error> {
    Search::new(program, Justified, limits)?.cheapest(max)
}

#[test]
fn a_cancellation_unwinds_out_of_any_search() {
    for program in [pigeons(14), ring(50_000), pairs(100_000)] {
        for cancel_at in [0, 3, 20].map(Some) {
            let host = Counter { cancel_at, ..Counter::default() };
            let limits = Limits { host: &host, ..Limits::default() };
            let outcome = catch_unwind(AssertUnwindSafe(|| cheapest(&program, Some(2), limits)));
            assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&"cancelled"));
        }
    }
}

#[test]
fn the_end_of_the_budget_is_an_error_if_nothing_was_found() {
    let limits = Limits { steps: 100_000, ..Limits::default() };
    assert_eq!(cheapest(&pigeons(14), Some(1), limits), Err(Error::Budget));
    assert_eq!(cheapest(&pigeons(5), Some(1), Limits::default()), Ok(Listing::default()));
}

#[test]
fn an_exact_answer_is_never_cut_short() {
    let limits = Limits { steps: 100_000, ..Limits::default() };
    let program = path(200);
    assert_eq!(cheapest(&program, None, limits), Err(Error::Budget));
    assert_eq!(Search::new(&program, Justified, limits).unwrap().count(), Err(Error::Budget));
}

#[test]
fn too_many_repairs_to_list_is_an_error() {
    assert_eq!(cheapest(&pairs(200), None, Limits::default()), Err(Error::Memory));
    let limits = Limits { memory: 1 << 20, ..Limits::default() };
    assert_eq!(cheapest(&pairs(200), Some(usize::MAX), limits), Err(Error::Memory));
}

#[test]
fn any_memory_limit_gives_the_same_answer_or_an_error() {
    for program in [pairs(300), ring(300), path(60)] {
        let wanted = cheapest(&program, Some(3), Limits::default());
        let within = |memory| cheapest(&program, Some(3), Limits { memory, ..Limits::default() });
        for found in (0..22).map(|power| within(1 << power)) {
            assert!(found == wanted || found == Err(Error::Memory));
        }
        assert_eq!(within(1000), Err(Error::Memory));
        assert_eq!(within(4 << 20), wanted);
    }
}

#[test]
fn an_atom_without_a_cost_never_flips() {
    let (limits, mut program) = (Limits::default(), Program::new(vec![1, 1]));
    program.add_rule([&[Lit::stays(7)][..]], &[0, 8], &[]);
    program.add_rule([&[Lit::flips(7)][..]], &[1], &[]);
    program.add_rule([], &[1], &[7]);
    let listing = cheapest(&program, None, limits).unwrap();
    assert!(matches!(&listing.repairs[..], [only] if only.atoms == [0]));
    assert_eq!(check(&program, &[0, 8], Justified, false, limits), Ok(Some(Flaw::Unsupported(8))));
    assert_eq!(explain(&program, &[0, 8], &())[1].rule, None);
}

#[test]
fn a_conflict_that_does_not_exist_has_nothing() {
    let program = pairs(2);
    let mut search = Search::new(&program, Justified, Limits::default()).unwrap();
    assert_eq!(search.violations(1), []);
    assert_eq!(search.dead_end(1), Ok(Vec::new()));
    assert_eq!(search.cheapest_of(1, None), Ok(Listing::default()));
}

#[test]
fn parts_that_overlap_cause_no_panic() {
    for offer in [Offer::Neither, Offer::Earlier, Offer::Later, Offer::Both] {
        let mut program = Program::new(vec![1; 4]);
        program.add_group([&[0, 1][..], &[1, 2], &[0, 9]], offer);
        program.add_rule([], &[2, 3], &[]);
        for semantics in Semantics::ALL {
            let mut search = Search::new(&program, semantics, Limits::default()).unwrap();
            assert!(search.cheapest(Some(3)).is_ok() && search.count().is_ok());
        }
    }
}
