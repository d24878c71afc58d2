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

use aic_engine::{Listing, Request, Search, Semantics};

use crate::bind::Set;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ground::{Aim, Ground, Grounder, Reach, name_largest_group};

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

/// Whether a set's repairs can be found under a semantics. A subquery follows only the changes that heads offer.
pub fn is_offered(set: &Set, semantics: Semantics) -> bool {
    set.needs_heads().is_none() || Semantics::STRICTEST_FIRST[..3].contains(&semantics)
}

fn not_offered(set: &Set, semantics: &str) -> Error {
    let rule = set.needs_heads().map(|rule| &rule.name[..]).unwrap_or_default();
    Error::Unsupported(format!("rule set \"{}\" cannot be repaired under semantics \"{semantics}\"", set.name()))
        .detail(format!("Rule \"{rule}\" has a subquery that sees the repaired tables."))
        .hint("Use justified, founded, normalized or strictest, or write STORED before the subquery.")
}

/// The semantics to try in turn, with `strictest` stopping short of `minimal`.
pub fn candidates(set: &Set, request: Request) -> Result<Vec<Semantics>> {
    match request {
        Request::One(semantics) if !is_offered(set, semantics) => Err(not_offered(set, semantics.name())),
        Request::Supported if set.needs_heads().is_some() => Err(not_offered(set, "supported")),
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

    /// The first repairs, with what a grounding for the first alone has left out or left unproved.
    pub fn cheapest(&mut self, most: Option<usize>) -> Result<Listing> {
        let groups = self.ground.grounder.groups();
        let mut listing = self.search.cheapest(most)?;
        if groups.is_pruned() {
            listing.more |= !listing.repairs.is_empty();
            for (rank, repair) in listing.repairs.iter_mut().enumerate() {
                repair.optimal &= rank == 0 && groups.is_proved();
            }
        }
        Ok(listing)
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
    solve_for(set, request, fallback, None, work)
}

/// Like [`solve`], for `work` that asks for at most so many of the first repairs, through [`Solved::cheapest`].
pub fn solve_for<T>(
    set: &Set,
    request: Request,
    fallback: Fallback,
    most: Option<usize>,
    work: impl FnOnce(&mut Solved) -> Result<T>,
) -> Result<T> {
    let mut work = Some(work);
    let mut attempt = |request: Request, is_last: bool, budget: &Budget| {
        let mut grounder = Grounder::new(set, budget, reach(&candidates(set, request)?));
        grounder.aim_at(match most {
            Some(0 | 1) => Aim::First,
            Some(_) => Aim::Few,
            None => Aim::All,
        });
        grounder.find_violations()?;

        let ground = grounder.finish()?;
        let mut solved = Solved::new(&ground, request)?;
        let is_settled = is_last || solved.search.is_repairable()?;
        work.take_if(|_| is_settled).map(|work| work(&mut solved)).transpose()
    };

    let may_fall_back =
        request == Request::Strictest && fallback == Fallback::Minimal && is_offered(set, Semantics::Minimal);
    let mut next = (request, !may_fall_back);
    loop {
        let budget = Budget::new();
        match attempt(next.0, next.1, &budget).map_err(|error| name_largest_group(set, &budget, error))? {
            Some(result) => return Ok(result),
            None => next = (Request::One(Semantics::Minimal), true),
        }
    }
}
