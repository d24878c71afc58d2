//! Questions about the repairs of a grounded rule set, and their answers as documents and text.

pub mod answers;
pub mod clock;
pub mod describe;
pub mod document;
pub mod explain;
pub mod given;
pub mod problem;
pub mod review;
pub mod values;

use aic_engine::{Request, Search, Semantics};

use crate::bind::Set;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ground::{Ground, Grounder, Reach};

pub fn parse_request(name: &str) -> Result<Request> {
    Request::parse(name).ok_or_else(|| {
        let shown: String = name.chars().take(64).collect();
        Error::BadArgument(format!("unknown semantics \"{shown}\""))
            .hint(format!("Use one of: {}.", Request::NAMES.join(", ")))
    })
}

pub fn is_weak(request: Request) -> bool {
    matches!(request, Request::Supported) || matches!(request, Request::One(semantics) if semantics.is_weak())
}

/// Fails for a weak semantics, which `what` cannot work with.
pub fn refuse_weak(request: Request, what: &str) -> Result<()> {
    let error = || {
        Error::BadArgument(format!("{what} does not take a weak semantics"))
            .hint("Use justified, founded, normalized, minimal or strictest.")
    };
    if is_weak(request) { Err(error()) } else { Ok(()) }
}

/// The semantics to try in turn, with `strictest` stopping short of `minimal`.
pub fn candidates(set: &Set, request: Request) -> Result<Vec<Semantics>> {
    match request {
        Request::One(semantics) => Ok(vec![semantics]),
        Request::Strictest => Ok(Semantics::STRICTEST_FIRST[..3].to_vec()),
        Request::Supported => match set.written().find(|(_, rule)| rule.actions.len() > 1) {
            None => Ok(vec![Semantics::FoundedWeak]),
            Some((_, rule)) => {
                let message = format!(
                    "semantics \"supported\" needs rules of at most one action, but rule \"{}\" has more",
                    rule.name
                );
                Err(Error::BadArgument(message).hint("Use founded_weak, which is the same without that condition."))
            }
        },
    }
}

/// How far a set must be grounded for these semantics.
pub fn reach(candidates: &[Semantics]) -> Reach {
    candidates.iter().map(|&semantics| Reach::of(semantics)).max().unwrap_or(Reach::Heads)
}

/// A ground program with its search under one semantics.
pub struct Solved<'a, 's> {
    pub ground: &'a Ground<'s>,
    pub search: Search<'a>,
    /// What documents call the semantics.
    pub label: &'static str,
}

impl<'a, 's> Solved<'a, 's> {
    /// Takes the first of the request's semantics that has a repair, or else its last.
    pub fn new(ground: &'a Ground<'s>, request: Request) -> Result<Self> {
        let mut rest = candidates(ground.grounder.set, request)?.into_iter().peekable();
        loop {
            let semantics = rest.next().unwrap_or(Semantics::Founded);
            let mut search = Search::new(&ground.program, semantics, ground.grounder.budget.limits())?;
            if rest.peek().is_none() || search.is_repairable()? {
                let label = if request == Request::Supported { "supported" } else { semantics.name() };
                return Ok(Self { ground, search, label });
            }
        }
    }
}

/// Whether `strictest` may fall back to `minimal`, which ignores heads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fallback {
    Minimal,
    Never,
}

/// Grounds a set and lets `work` ask about its repairs. The caller acts as the set's owner.
pub fn solve<T>(
    set: &Set,
    request: Request,
    fallback: Fallback,
    work: impl FnOnce(&mut Solved) -> Result<T>,
) -> Result<T> {
    {
        let budget = Budget::new();
        let ground = Grounder::ground(set, &budget, reach(&candidates(set, request)?))?;
        let mut solved = Solved::new(&ground, request)?;
        if request != Request::Strictest || fallback == Fallback::Never || solved.search.is_repairable()? {
            return work(&mut solved);
        }
    }
    solve(set, Request::One(Semantics::Minimal), fallback, work)
}
