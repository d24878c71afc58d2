//! Why a conflict has no repair, and which semantics would have one.

use aic_engine::{RuleId, Search, Semantics};
use aic_language::Op;
use rustc_hash::FxHashSet;

use super::{Solved, describe};
use crate::error::{Error, Result};
use crate::ground::{Ground, Grounder, Obstacle, Reach, Source, Store};
use crate::ids;
use crate::ir::{Origin, Role, Rule};
use crate::pg::{Place, report};

/// A violation by its rule and rows, which are the same in every grounding.
type Identity = (Option<ids::RuleId>, Vec<Option<Place>>);

fn identity(ground: &Ground, id: RuleId) -> Identity {
    let Store { set, rows, changes, .. } = &*ground.grounder;
    match ground.source(id) {
        Source::Group(index) => (
            Some(ground.group(index).rule),
            vec![ground.group(index).parts().flatten().map(|&change| rows.place(changes[change].row)).min().flatten()],
        ),
        Source::Instance(_) | Source::Pair(_) | Source::Bundle(_) => {
            ground.example(id, None).map_or_else(Default::default, |instance| {
                let positives = set.rules[instance.rule].positives();
                (Some(instance.rule), positives.map(|literal| rows.place(instance.binding[literal])).collect())
            })
        }
        Source::Exclusion => Default::default(),
    }
}

/// For each of the minimal semantics, strictest first, the violations that have no way out.
/// It ends early where a limit kept it from knowing.
pub struct Diagnosis(Vec<(Semantics, FxHashSet<Identity>)>);

impl Diagnosis {
    pub fn new(solved: &Solved) -> Result<Self> {
        let Store { set, budget, .. } = *solved.ground.grounder;
        let mut known = Vec::new();
        for (reach, all) in
            [(Reach::Founded, &Semantics::STRICTEST_FIRST[..3]), (Reach::Ends, &Semantics::STRICTEST_FIRST[3..])]
        {
            if !all.iter().all(|&semantics| super::is_offered(set, semantics)) {
                break;
            }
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

        let ground = solved.ground;
        let path = path(solved, conflict)?;
        let is_headless =
            |&id: &RuleId| matches!(ground.source(id), Source::Instance(own) if ground.instance(own).head.is_empty());
        let has_head = |id: &RuleId| ground.rule(*id).is_some_and(|rule| !rule.actions.is_empty());
        let is_native = |id: &RuleId| {
            ground.rule(*id).is_some_and(|rule| rule.origin != Origin::Written && rule.actions.is_empty())
        };
        let (cause, remedy) = match way_out {
            _ if path.iter().any(|id| is_headless(id) && has_head(id)) => ("A head's change cannot be made", ""),
            None => ("The rules contradict each other", ""),
            Some(Semantics::Minimal) if path.last().is_some_and(is_native) => {
                ("A constraint of the tables forbids the heads' changes", "")
            }
            Some(Semantics::Minimal) if !path.iter().all(has_head) => ("No head offers the change that is needed", ""),
            Some(Semantics::Minimal) => (
                "The heads' changes take away their own reason",
                " If a literal is meant to see the rows as they were before the repair, write STORED before it.",
            ),
            Some(_) => ("The support is circular", ""),
        };
        Ok((format!("{cause}: {}.{remedy}", dead_end(solved, conflict)?), advice))
    }

    /// Why a conflict has no repair, and what would have one.
    pub fn problem(&self, solved: &mut Solved, conflict: usize) -> Result<String> {
        self.of(solved, conflict).map(|(cause, advice)| format!("{cause} {advice}"))
    }
}

/// A violation, and those that its ways out lead to.
fn path(solved: &mut Solved, conflict: usize) -> Result<Vec<RuleId>> {
    let path = solved.search.dead_end(conflict)?;
    Ok(if path.is_empty() { solved.search.violations(conflict).into_iter().take(1).collect() } else { path })
}

/// The [`path`] in words, with what keeps each head from offering its change.
pub fn dead_end(solved: &mut Solved, conflict: usize) -> Result<String> {
    const MOST_STEPS: usize = 5;
    let path = path(solved, conflict)?;
    let mut steps = Vec::new();
    for &id in path.iter().take(MOST_STEPS) {
        let violation = describe::violation(solved.ground, id, None, if steps.is_empty() { "is" } else { "would be" });
        steps.push(violation + &obstacle(solved.ground, id)?.map(|why| format!(", and {why}")).unwrap_or_default());
    }
    steps.extend((path.len() > MOST_STEPS).then(|| format!("and {} more", path.len() - MOST_STEPS)));
    Ok(steps.join("; "))
}

/// Why an instance has no head although its rule has one.
fn obstacle(ground: &Ground, id: RuleId) -> Result<Option<String>> {
    let Source::Instance(number) = ground.source(id) else { return Ok(None) };
    let instance = ground.instance(number);
    let store: &Store = &ground.grounder;
    let rule = &store.set.rules[instance.rule];

    let role = if let Origin::Compound(_, role) = rule.origin { Some(role) } else { None };

    for action in rule.actions.iter().filter(|_| instance.head.is_empty()) {
        let table = store.set.table(&rule.literals[action.literal]);
        let cells = match action.op {
            Op::Delete => continue,
            Op::Insert => store.cells(table, &action.values, instance.binding)?,
            Op::Update => store.new_cells(action, instance.binding)?,
        };
        let name = |column: usize| &table.columns[column].name;
        return Ok(Some(match cells {
            Err(Obstacle::Unfit(column)) => format!("column \"{}\" cannot hold the head's value", name(column)),
            Err(Obstacle::Updated(column)) => {
                format!(
                    "column \"{}\" would have to change again, but a cell changes only once in a repair",
                    name(column)
                )
            }
            Err(Obstacle::Idle) => "the head's UPDATE would change nothing".into(),
            Err(Obstacle::Proposed) => "a row that is only proposed cannot be updated".into(),
            Ok(_) if role.is_some_and(|role| matches!(role, Role::Archive(_))) => {
                format!("{} cannot hold the row's values as they are", table.sql())
            }
            Ok(cells) if role == Some(Role::Move) && cells.iter().any(|cell| cell.1.is_null()) => {
                "the row that stays has NULL in the key that it would refer to".into()
            }
            Ok(_) if action.op == Op::Insert => "the head's row could not be stored, or would not match".into(),
            Ok(_) => "the updated row could not be stored".into(),
        }));
    }
    Ok(None)
}

/// The name of a conflict's violated rule that has no way out.
pub fn stuck_rule<'s>(solved: &mut Solved<'_, 's>, conflict: usize) -> Result<Option<&'s Rule>> {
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
