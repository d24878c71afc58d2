//! Why a conflict has no repair, and which semantics would have one.

use aic_engine::{RuleId, Search, Semantics};
use rustc_hash::FxHashSet;

use super::{Solved, describe};
use crate::error::{Error, Result};
use crate::ground::{Ground, Grounder, Reach, Source};
use crate::pg::{Place, report};

/// A violation by its rule and rows, which are the same in every grounding.
type Identity = (usize, Vec<Option<Place>>);

fn identity(ground: &Ground, id: RuleId) -> Identity {
    let Grounder { set, rows, changes, .. } = &ground.grounder;
    match ground.source(id) {
        Source::Instance(index) => {
            let instance = ground.instance(index);
            (
                instance.rule,
                set.rules[instance.rule].positives().map(|literal| rows.place(instance.binding[literal])).collect(),
            )
        }
        Source::Group(index) => (
            ground.group(index).rule,
            vec![ground.group(index).parts().flatten().map(|&change| rows.place(changes[change].row)).min().flatten()],
        ),
        Source::Exclusion => Default::default(),
    }
}

/// For each of the minimal semantics, strictest first, the violations that have no way out.
/// It ends early where a limit kept it from knowing.
pub struct Diagnosis(Vec<(Semantics, FxHashSet<Identity>)>);

impl Diagnosis {
    pub fn new(solved: &Solved) -> Result<Self> {
        let Grounder { set, budget, .. } = solved.ground.grounder;
        let mut known = Vec::new();
        for (reach, all) in
            [(Reach::Founded, &Semantics::STRICTEST_FIRST[..3]), (Reach::Ends, &Semantics::STRICTEST_FIRST[3..])]
        {
            let learn = || {
                let ground = Grounder::ground(set, budget, reach)?;
                for &semantics in all {
                    let mut search = Search::new(&ground.program, semantics, budget.limits())?;
                    let stuck = search.unrepairable()?.into_iter().flat_map(|conflict| search.violations(conflict));
                    known.push((semantics, stuck.map(|id| identity(&ground, id)).collect()));
                }
                Ok(())
            };
            // A wider grounding may meet limits and costs that the asked one does not.
            if report::attempt(learn).is_err() {
                break;
            }
        }
        Ok(Self(known))
    }

    fn advice(&self, is_free: impl Fn(&FxHashSet<Identity>) -> bool) -> (Option<Semantics>, String) {
        match self.0.iter().find(|known| is_free(&known.1)) {
            Some((Semantics::Minimal, _)) => {
                (Some(Semantics::Minimal), "Only minimal has a repair, and it ignores what the heads offer.".into())
            }
            Some((semantics, _)) => {
                (Some(*semantics), format!("The strictest semantics that has a repair is {}.", semantics.name()))
            }
            None if self.0.len() == Semantics::STRICTEST_FIRST.len() => {
                (None, "No semantics has a repair, not even minimal.".into())
            }
            None => (Some(Semantics::Minimal), "Only minimal may have a repair.".into()),
        }
    }

    /// The cause and the rows, and then the advice, as sentences.
    fn of(&self, solved: &mut Solved, conflict: usize) -> Result<(String, String)> {
        let own: Vec<Identity> =
            solved.search.violations(conflict).into_iter().map(|id| identity(solved.ground, id)).collect();
        let (way_out, advice) = self.advice(|stuck| own.iter().all(|violation| !stuck.contains(violation)));
        let cause = match way_out {
            None => "The rules contradict each other",
            Some(Semantics::Minimal) => "No head offers the change that is needed",
            Some(_) => "The support is circular",
        };
        Ok((format!("{cause}: {}.", dead_end(solved, conflict)?), advice))
    }

    pub fn problem(&self, solved: &mut Solved, conflict: usize) -> Result<String> {
        self.of(solved, conflict).map(|(cause, advice)| format!("{cause} {advice}"))
    }
}

/// A violation, and those that its ways out lead to.
pub fn dead_end(solved: &mut Solved, conflict: usize) -> Result<String> {
    let mut path = solved.search.dead_end(conflict)?;
    if path.is_empty() {
        path = solved.search.violations(conflict).into_iter().take(1).collect();
    }
    let step = |(at, &id): (usize, &RuleId)| {
        describe::violation(solved.ground, id, None, if at == 0 { "is" } else { "would be" })
    };
    Ok(path.iter().enumerate().map(step).collect::<Vec<_>>().join("; "))
}

/// The name of a conflict's violated rule that has no way out.
pub fn stuck_rule<'s>(solved: &mut Solved<'_, 's>, conflict: usize) -> Result<Option<&'s crate::bind::Rule>> {
    let path = solved.search.dead_end(conflict)?.into_iter().chain(solved.search.violations(conflict));
    Ok(path.into_iter().find_map(|id| solved.ground.rule(id)))
}

/// The error for a set that has no repair.
pub fn no_repair(solved: &mut Solved) -> Result<Error> {
    let message = format!("rule set \"{}\" has no {} repair", solved.ground.grounder.set.name(), solved.label);
    let (conflict, diagnosis) = (solved.search.unrepairable()?.first().copied().unwrap_or(0), Diagnosis::new(solved)?);
    let rule =
        stuck_rule(solved, conflict)?.map(|rule| format!(": a violation of {} has no way out", describe::rule(rule)));
    let (cause, advice) = (diagnosis.of(solved, conflict)?.0, diagnosis.advice(FxHashSet::is_empty).1);
    Ok(Error::Violated(message + &rule.unwrap_or_default())
        .detail(cause)
        .hint(format!("{advice} aic_conflicts lists every problem.")))
}
