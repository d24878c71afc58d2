//! Some changes of a grounding, and what they make of its rows and rules.

use aic_engine::{Atom, Lit, RuleId, RuleView};

use crate::ground::{ChangeId, Ground, Instance, Kind, RowId, Source};
use crate::ir::Literal;

/// The chosen changes of a grounding.
pub struct Choice<'a, 's> {
    pub ground: &'a Ground<'s>,
    /// By atom.
    chosen: Vec<bool>,
}

impl<'a, 's> Choice<'a, 's> {
    /// Chooses these atoms.
    pub fn new(ground: &'a Ground<'s>, atoms: &[Atom]) -> Self {
        let mut chosen = vec![false; ground.program.atom_count()];
        atoms.iter().for_each(|&atom| chosen[atom as usize] = true);
        Self { ground, chosen }
    }

    /// Whether this atom is chosen.
    pub fn flips(&self, atom: Atom) -> bool {
        self.chosen[atom as usize]
    }

    /// Whether this change is chosen.
    pub fn has(&self, change: ChangeId) -> bool {
        self.flips(self.ground.atom(change))
    }

    /// Whether a stored row is deleted, or a proposed one inserted.
    pub fn comes_or_goes(&self, row: RowId) -> bool {
        self.ground.grounder.rows.change(row).is_some_and(|change| self.has(change))
    }

    /// Whether a stored row is updated.
    pub fn is_updated(&self, row: RowId) -> bool {
        self.ground.grounder.changes.updates_of(row).iter().any(|&update| self.has(update))
    }

    /// The chosen updates of a stored row that a literal can see.
    fn updates_for(&self, row: RowId, literal: &Literal) -> impl Iterator<Item = &ChangeId> {
        let changes = &self.ground.grounder.changes;
        changes.updates_of(row).iter().filter(|&&update| self.has(update) && changes.touches(update, &literal.relevant))
    }

    /// Whether a stored row is deleted or changed, as far as a literal can tell.
    pub fn is_changed(&self, row: RowId, literal: &Literal) -> bool {
        self.comes_or_goes(row) || self.updates_for(row, literal).next().is_some()
    }

    /// Whether the row of an instance's literal is a proposed row or a version that the changes make.
    pub fn makes(&self, instance: Instance, literal: usize) -> bool {
        let grounder = &self.ground.grounder;
        let row = instance.binding[literal];
        let literal = &grounder.set.rules[instance.rule].literals[literal];

        match grounder.rows.kind(row) {
            Kind::Proposed(_) => self.comes_or_goes(row),
            Kind::Version(base, _) => self.updates_for(base, literal).eq(grounder.rows.updates(row)),
            _ => false,
        }
    }

    /// The plain ground rules that the changes violate. The constraints of tables make no others.
    pub fn violated(&self) -> impl Iterator<Item = RuleId> {
        self.rule_ids().filter(|&id| self.violations(id, |atom| self.flips(atom)) > 0)
    }

    /// How many violations the changes end, at least.
    pub fn ended_violations(&self) -> u64 {
        let ended = |id| self.violations(id, |_| false).saturating_sub(self.violations(id, |atom| self.flips(atom)));
        let is_instance = |&id: &RuleId| matches!(self.ground.source(id), Source::Instance(_));

        // An instance may only be a sample of a group.
        let of_instances: u64 = self.rule_ids().filter(is_instance).map(ended).sum();
        of_instances.max(self.rule_ids().filter(|id| !is_instance(id)).map(ended).sum())
    }

    fn rule_ids(&self) -> std::ops::Range<RuleId> {
        0..self.ground.program.rule_count() as RuleId
    }

    /// The violations of a plain rule or a group once these atoms have flipped. Any other kind counts as none.
    fn violations(&self, id: RuleId, flips: impl Fn(Atom) -> bool) -> u64 {
        match (self.ground.source(id), self.ground.program.rule(id)) {
            (Source::Group(group), RuleView::Group { parts, .. }) => {
                let mut pairs = 0;
                let mut earlier = 0;
                for part in parts {
                    let staying = part.iter().filter(|&&atom| !flips(atom)).count() as u64;
                    pairs += earlier * staying;
                    earlier += staying;
                }
                pairs << u32::from(self.ground.group(group).twice)
            }
            (Source::Instance(_) | Source::Pair(_) | Source::Exclusion, RuleView::Rule { when, does, keeps }) => {
                let holds = |lit: &Lit| lit.is_flip() == flips(lit.atom());
                let is_open = !does.iter().any(|&atom| flips(atom)) && keeps.iter().all(|&atom| flips(atom));
                u64::from(is_open && when.iter().all(|clause| clause.iter().any(holds))) * self.ground.violations(id)
            }
            _ => 0,
        }
    }
}
