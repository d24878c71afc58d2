//! Dependencies that copy values, grounded through the engine's sheet and not by the frontier.
//!
//! Its updates are proposed like any other, so the frontier follows them into the other rules. Where
//! only one repair is of interest, a vote leaves out the updates of all others. That stands only as
//! long as no other rule has a say in these rows. Once one has, the rest is proposed for those
//! rows after all.

use aic_engine::sheet::{self, Offered, Reach, Row, Step, Update, Vote};
use aic_engine::{Atom, Lit, Program};
use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};

use super::sheet::{Loaded, Ranking};
use crate::error::{Error, Result};
use crate::ground::store::{Cells, Store};
use crate::ground::{Instance, Instances};
use crate::ids::{ChangeId, RowId, RuleId};
use crate::ir::shape::{Dependency, FIRST, SECOND};
use crate::ir::{Literal, Set};
use crate::scan::Scanner;

/// The atom of an update that could not be stored. The engine takes it as never flipping.
const NO_ATOM: Atom = Atom::MAX >> 1;

/// Which repairs a grounding must hold.
#[derive(Default)]
pub enum Aim {
    #[default]
    All,
    /// Just the first.
    First,
    /// The first few, or fewer of them where all would take too long.
    Few,
    /// Just one that is given, of which these are the updates.
    Given(Vec<(RowId, Cells)>),
}

/// The rows of a ground rule of a dependency.
pub struct Pair {
    pub rule: RuleId,
    rows: [RowId; 2],
    /// How many of the rule's violations it stands for.
    pub violations: u64,
}

impl Pair {
    /// Its rows at their literals, without its head.
    pub fn instance(&self) -> Instance<'_> {
        Instance { rule: self.rule, binding: &self.rows, head: &[] }
    }
}

/// What a system has proposed.
#[derive(Default)]
struct Proposed {
    vote: Vote,
    /// The updates of the steps.
    decided: FxHashMap<(Row, usize), ChangeId>,
    reach: Option<Reach>,
    /// The updates of the reach, unless they could not be stored.
    changes: Vec<Option<ChangeId>>,
    rows: FxHashMap<Row, RowId>,
}

/// Dependencies that share columns, with their rows.
pub struct System<'s> {
    loaded: Loaded<'s>,
    /// For each violated rule, one of its violations.
    violations: Vec<Pair>,
    proposed: Option<Proposed>,
}

impl<'s> System<'s> {
    pub(super) fn new(set: &'s Set, dependencies: Vec<Dependency<'s>>) -> Self {
        Self { loaded: Loaded::new(set, dependencies), violations: Vec::new(), proposed: None }
    }

    pub(super) fn name(&self) -> &'s str {
        &self.loaded.dependencies[0].rule.name
    }

    pub(super) fn has(&self, rule: RuleId) -> bool {
        self.loaded.dependencies.iter().any(|dependency| dependency.id == rule)
    }

    pub(super) fn violations(&self) -> &[Pair] {
        &self.violations
    }

    pub(super) fn is_pruned(&self) -> bool {
        self.proposed.as_ref().is_some_and(|proposed| !proposed.vote.steps.is_empty())
    }

    pub(super) fn is_proved(&self) -> bool {
        self.proposed.as_ref().is_none_or(|proposed| proposed.vote.optimal)
    }

    /// Reads all violations. False if the rows turn out not to fit a sheet.
    pub(super) fn read_all(&mut self, store: &mut Store, scanner: &mut Scanner) -> Result<bool> {
        store.budget.work_on(self.loaded.dependencies[0].id);
        self.loaded.read_disputed(&store.runtime, scanner)?;
        self.count(store);
        Ok(!self.loaded.is_irregular)
    }

    /// Reads the violations around some stored rows, and tells how many there are if the rows fit a sheet.
    pub(super) fn read_around(
        &mut self,
        store: &mut Store,
        scanner: &mut Scanner,
        rows: &[RowId],
    ) -> Result<Option<u64>> {
        self.loaded.read_around(store, scanner, rows)?;
        self.count(store);
        Ok((!self.loaded.is_irregular).then(|| self.violations.iter().map(|pair| pair.violations).sum()))
    }

    /// Counts the violations of the rows that were read, and readies those for a repair.
    fn count(&mut self, store: &mut Store) {
        let Loaded { sheet, dependencies, .. } = &self.loaded;
        for (numbered, dependency) in sheet.dependencies.iter().zip(dependencies) {
            if let (count, Some((source, target))) = sheet.violations(numbered, store.budget.limits()) {
                let rows = [source, target].map(|row| self.loaded.intern(store, row));
                self.violations.push(pair(store, dependency, rows, count));
            }
        }
        self.loaded.choose_leaders(&store.runtime);
    }

    /// Proposes the updates that are due. False if there are none.
    pub(super) fn propose(&mut self, store: &mut Store, aim: &Aim, instances: &Instances) -> Result<bool> {
        let Some(first) = self.violations.first() else { return Ok(false) };
        let (sheet, limits) = (&self.loaded.sheet, store.budget.limits());
        let order = Ranking(&self.loaded, &store.runtime);

        let mut vote = match &self.proposed {
            None => self.vote(store, aim)?,
            Some(proposed) if proposed.vote.steps.is_empty() => return Ok(false),
            Some(proposed) => {
                let vote = sheet.reopen(&proposed.vote, &self.entangled(store, instances)?, &order, limits)?;
                if vote.steps.len() == proposed.vote.steps.len() {
                    return Ok(false);
                }
                vote
            }
        };
        store.budget.work_on(first.rule);

        let mut proposed = Proposed::default();
        if !self.propose_steps(store, &vote.steps, &mut proposed)? {
            vote = self.vote(store, &Aim::All)?;
        }
        self.propose_reach(store, &vote.open, &mut proposed)?;
        self.proposed = Some(Proposed { vote, ..proposed });
        Ok(true)
    }

    fn vote(&self, store: &Store, aim: &Aim) -> Result<Vote> {
        let (sheet, limits) = (&self.loaded.sheet, store.budget.limits());
        let order = Ranking(&self.loaded, &store.runtime);
        let has_even_costs = self.loaded.costs().all(|cost| cost.is_none_or(|cost| cost.inputs.is_empty()));
        Ok(match aim {
            _ if self.leads_to_other_changes(store.set) => sheet.abstain(&order, limits),
            Aim::First if has_even_costs => sheet.vote(&order, limits)?,
            Aim::Few if has_even_costs => sheet.vote_if_large(&order, limits)?,
            Aim::Given(updates) => sheet.confirm(&self.numbered(store, updates)?, &order, limits)?,
            Aim::First | Aim::Few | Aim::All => sheet.abstain(&order, limits),
        })
    }

    /// Those of some updates that give one of the sheet's rows one of its values.
    fn numbered(&self, store: &Store, updates: &[(RowId, Cells)]) -> Result<Vec<Update>> {
        let is_own = |row: RowId| std::ptr::eq(store.rows.table(row), self.loaded.table);
        let mut by_place: FxHashMap<_, Vec<(usize, u32)>> = FxHashMap::default();
        for (row, cells) in updates.iter().filter(|update| is_own(update.0)) {
            store.budget.tick()?;
            by_place.entry(store.rows.place(*row)).or_default().extend(self.loaded.find(&store.runtime, cells));
        }

        let mut numbered = Vec::new();
        for (&place, row) in self.loaded.places().iter().zip(0..) {
            let own = by_place.get(&Some(place)).into_iter().flatten();
            numbered.extend(own.map(|&(column, value)| Update { row, column, value }));
        }
        Ok(numbered)
    }

    /// Whether a literal reads a column that the system updates.
    fn is_read_by(&self, literal: &Literal) -> bool {
        let dependencies = &self.loaded.dependencies;
        literal.table == dependencies[0].rule.literals[FIRST].table
            && dependencies.iter().flat_map(|own| &own.columns).any(|column| literal.relevant.contains(column))
    }

    /// Whether an update can set off another rule's head, or matters to a query.
    fn leads_to_other_changes(&self, set: &Set) -> bool {
        let mut others =
            set.all_rules().filter(|(id, rule)| !self.has(*id) && (!rule.actions.is_empty() || !rule.is_plain()));
        others.any(|(_, rule)| rule.literals.iter().any(|literal| self.is_read_by(literal)))
    }

    /// The rows that may be deleted, or whose updates matter to an instance of another rule.
    fn entangled(&self, store: &Store, instances: &Instances) -> Result<Vec<Row>> {
        let all = 0..self.loaded.places().len() as Row;
        let mut places = FxHashSet::default();
        for Instance { rule: id, binding, .. } in instances.iter().filter(|instance| !self.has(instance.rule)) {
            store.budget.tick()?;
            let rule = &store.set.rules[id];
            for literal in rule.ids().filter(|&literal| self.is_read_by(&rule.literals[literal])) {
                // Any row may be updated to be the one that is missing.
                if rule.literals[literal].is_negated() {
                    return Ok(all.collect());
                }
                places.extend(store.rows.place(binding[literal]));
            }
        }

        for change in
            store.changes.ids().map(|id| &store.changes[id]).filter(|own| own.op == Op::Delete && own.followed)
        {
            store.budget.tick()?;
            places.extend(store.rows.place(change.row));
        }
        Ok(all.filter(|&row| !places.is_empty() && places.contains(&self.loaded.places()[row as usize])).collect())
    }

    fn intern(&self, store: &mut Store, row: Row, proposed: &mut Proposed) -> RowId {
        *proposed.rows.entry(row).or_insert_with(|| self.loaded.intern(store, row))
    }

    /// Proposes the updates that a vote has decided on. False if one of them could not be stored.
    fn propose_steps(&self, store: &mut Store, steps: &[Step], proposed: &mut Proposed) -> Result<bool> {
        let spellings = self.loaded.spellings();
        for &Step { update: Update { row, column, value }, dependency, source } in steps {
            store.budget.tick()?;
            self.intern(store, source, proposed);
            let stored = self.intern(store, row, proposed);
            let cells = self.loaded.cells(&spellings, dependency, source, value);
            let Some(change) = store.update(stored, &cells)? else { return Ok(false) };

            store.changes.offer(change, (self.loaded.dependencies[dependency].id, 0), cells);
            proposed.decided.insert((row, column), change);
        }
        Ok(true)
    }

    /// Proposes every update that a repair of the open rows can hold.
    fn propose_reach(&self, store: &mut Store, open: &[Row], proposed: &mut Proposed) -> Result<()> {
        let reach = self.loaded.sheet.reach(open, store.budget.limits())?;
        for row in reach.members() {
            store.budget.tick()?;
            self.intern(store, row, proposed);
        }

        let spellings = self.loaded.spellings();
        proposed.changes = vec![None; reach.updates().len()];
        for &Offered { update, dependency, is_first, is_last } in reach.offers() {
            store.budget.tick()?;
            let Update { row, value, .. } = reach.updates()[update as usize];
            let cells = self.loaded.cells(&spellings, dependency, row, value);
            let Some(change) = store.update(proposed.rows[&row], &cells)? else { continue };

            let Dependency { id, shape, places, .. } = &self.loaded.dependencies[dependency];
            let can_be = |&literal: &_| {
                shape.earlier.is_none_or(|earlier| if earlier == literal { !is_last } else { !is_first })
            };
            let place = [FIRST, SECOND].into_iter().filter(can_be).filter_map(|literal| places[literal]).min();
            store.changes.offer(change, (*id, place.unwrap_or(0)), cells);
            proposed.changes[update as usize] = Some(change);
        }
        proposed.reach = Some(reach);
        Ok(())
    }

    /// Adds the system's ground rules to a program, and hands `sink` the rows of each.
    pub fn encode(
        &self,
        store: &Store,
        aim: &Aim,
        atom_of: &[Atom],
        program: &mut Program,
        mut sink: impl FnMut(Pair),
    ) -> Result<()> {
        let Some(proposed) = &self.proposed else { return Ok(()) };
        store.budget.work_on(self.violations[0].rule);

        for &Step { update, dependency, source } in &proposed.vote.steps {
            store.budget.tick()?;
            let sheet::Dependency { keys, value, .. } = &self.loaded.sheet.dependencies[dependency];
            let read = keys.iter().flat_map(|&key| [(source, key), (update.row, key)]).chain([(source, *value)]);
            let causes = Vec::from_iter(read.filter_map(|cell| proposed.decided.get(&cell).copied()));
            let when = Vec::from_iter(causes.iter().map(|&cause| Lit::flips(atom_of[cause])));
            program.add_rule(when.chunks(1), &[atom_of[proposed.decided[&(update.row, *value)]]], &[]);

            let rows = [source, update.row].map(|row| version(store, proposed.rows[&row], &causes));
            sink(pair(store, &self.loaded.dependencies[dependency], rows, 0));
        }

        let given: FxHashSet<RowId> = match aim {
            Aim::Given(updates) => updates.iter().map(|update| update.0).collect(),
            _ => FxHashSet::default(),
        };
        let deletion = |row: &RowId| store.rows.change(*row).filter(|&deletion| store.changes[deletion].followed);
        let is_lasting = |row: Row| proposed.rows.get(&row).and_then(deletion).is_none();
        let is_given = |row: Row| proposed.rows.get(&row).is_some_and(|row| given.contains(row));
        let atom = |update: Atom| proposed.changes[update as usize].map_or(NO_ATOM, |change| atom_of[change]);

        let mut lits = Vec::new();
        let mut causes = Vec::new();
        let add = |own: sheet::Pair| {
            store.budget.tick()?;
            let rows = [own.source, own.target].map(|row| proposed.rows[&row]);
            lits.clear();
            causes.clear();
            for clause in own.when() {
                lits.extend(
                    clause.iter().map(|lit| if lit.is_flip() { Lit::flips } else { Lit::stays }(atom(lit.atom()))),
                );
                if let [only] = clause {
                    causes.extend(proposed.changes[only.atom() as usize].filter(|_| only.is_flip()));
                }
            }
            lits.extend(rows.iter().filter_map(deletion).map(|deletion| Lit::stays(atom_of[deletion])));

            let mut rest = &lits[..];
            let sizes = own.when().map(<[Lit]>::len).chain(std::iter::repeat(1));
            program.add_rule(sizes.map_while(|size| rest.split_off(..size)), own.does.map(atom).as_slice(), &[]);

            let rows = rows.map(|row| version(store, row, &causes));
            sink(pair(store, &self.loaded.dependencies[own.dependency], rows, own.violations));
            Ok::<_, Error>(())
        };
        proposed.reach.as_ref().map_or(Ok(()), |reach| reach.pairs(is_lasting, is_given, store.budget.limits(), add))
    }
}

/// A source and a target at their literals. `violations` counts ordered pairs.
fn pair(store: &Store, dependency: &Dependency, [source, target]: [RowId; 2], violations: u64) -> Pair {
    let mut rows = if dependency.roles()[0] == FIRST { [source, target] } else { [target, source] };
    let Some(earlier) = dependency.shape.earlier else { return Pair { rule: dependency.id, rows, violations } };

    if store.compare_keys(rows[0], rows[1]).is_lt() != (earlier == FIRST) {
        rows.reverse();
    }
    Pair { rule: dependency.id, rows, violations: violations / 2 }
}

/// A stored row after those of some updates that are its own.
fn version(store: &Store, row: RowId, updates: &[ChangeId]) -> RowId {
    let own = || updates.iter().filter(|&&update| store.changes[update].row == row);
    let count = own().count();
    let is_it = |&version: &RowId| {
        let made = store.rows.updates(version);
        made.len() == count && own().all(|update| made.contains(update))
    };
    if count == 0 { row } else { store.rows.versions(row).iter().copied().find(is_it).unwrap_or(row) }
}
