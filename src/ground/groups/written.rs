//! Groups at commit, where only the violations of the written rows count.
//!
//! Those are found as instances, by the frontier. The groups around them are read only once a repair
//! is wanted. Where many rows were written to one key, one violation of that key stands for them all.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::error::Result;
use crate::ground::frontier::Frontier;
use crate::ground::store::Store;
use crate::ids::{LiteralId, RowId, RuleId};
use crate::ir::shape::{FIRST, SelfJoin};
use crate::ir::{Rule, within_rule};
use crate::pg::runtime::Method;
use crate::plan;
use crate::scan::groups::{KeyValues, Member, Scope, all_hold, evaluate};

/// So many written rows of one key are not joined with its rows one by one.
pub(super) const MANY_WRITTEN: usize = 16;

/// Those of some rows that can stand at a literal, by key. Each key is there once.
fn by_key(
    store: &Store,
    rule: &Rule,
    shape: &SelfJoin,
    literal: LiteralId,
    rows: &[RowId],
) -> Result<Vec<(KeyValues, Vec<RowId>)>> {
    let (runtime, table) = (&store.runtime, store.set.table(&rule.literals[literal]));
    let keys = &shape.keyed.keys;
    let hashings: Vec<Option<Method>> = keys.iter().map(|key| Method::hashing(&key.expr.ty)).collect();

    let mut by_hash: FxHashMap<u64, Vec<(KeyValues, Vec<RowId>)>> = FxHashMap::default();
    for &row in rows {
        store.budget.tick()?;
        let values = store.rows.values(row);
        if !all_hold(runtime, table, &shape.keyed.filters[literal], [values; 2]) {
            continue;
        }

        let own: KeyValues = keys.iter().map(|key| evaluate(runtime, table, &key.expr, values)).collect();
        let hash = hashings
            .iter()
            .zip(&own)
            .fold(0, |hash, (method, value)| method.map_or(hash, |own| runtime.hash(own, value, hash)));
        let is_own = |other: &KeyValues| {
            keys.iter().zip(other.iter().zip(&own)).all(|(key, (a, b))| runtime.equal(key.equality, a, b))
        };
        let alike = by_hash.entry(hash).or_default();
        match alike.iter_mut().find(|entry| is_own(&entry.0)) {
            Some(entry) => entry.1.push(row),
            None => alike.push((own, vec![row])),
        }
    }
    Ok(by_hash.into_values().flatten().collect())
}

impl<'s> Frontier<'s> {
    /// Takes the written rows of crowded keys from `ghosts`, and records one violation of each such key.
    /// Its other violations will count too, whichever rows they have.
    pub(in crate::ground) fn sample_crowded_keys(
        &mut self,
        store: &mut Store<'s>,
        id: RuleId,
        seed: LiteralId,
        ghosts: &mut Vec<RowId>,
    ) -> Result<()> {
        self.sample_keys(store, id, seed, ghosts, MANY_WRITTEN)
    }

    /// Does that for the keys that have at least `many` of the rows.
    pub(super) fn sample_keys(
        &mut self,
        store: &mut Store<'s>,
        id: RuleId,
        seed: LiteralId,
        ghosts: &mut Vec<RowId>,
        many: usize,
    ) -> Result<()> {
        let rule = &store.set.rules[id];
        if ghosts.len() < many {
            return Ok(());
        }
        let Some(shape) = plan::self_join(store.set, rule) else { return Ok(()) };
        let is_hashable = shape.keyed.keys.iter().all(|key| Method::hashing(&key.expr.ty).is_some());
        let reads_place =
            rule.literals[seed].relevant.iter().any(|&own| own >= store.set.table(&rule.literals[seed]).live().len());
        let is_grouped = self.is_removing(store, id) || self.systems(store.set).iter().any(|system| system.has(id));
        if !is_hashable
            || reads_place
            || !is_grouped
            || !shape.keyed.is_symmetric
            || !shape.is_regular(store.set.table(&rule.literals[seed]))
        {
            return Ok(());
        }

        let crowded = by_key(store, rule, shape, seed, ghosts)?.into_iter().filter(|key| key.1.len() >= many);
        let (keys, rows): (Vec<KeyValues>, Vec<Vec<RowId>>) = crowded.unzip();
        let taken: FxHashSet<RowId> = rows.iter().flatten().copied().collect();
        ghosts.retain(|ghost| !taken.contains(ghost));
        if keys.is_empty() || !self.lock_partners(store, id, seed, &Vec::from_iter(taken))? {
            return Ok(());
        }

        let table = rule.literals[FIRST].table;
        let mut samples = Vec::new();
        self.scanner().each_group(rule, shape, Scope::Only(&keys), |members| {
            let mut intern = |own: &Member| store.rows.intern(table, own.place, &mut own.values.clone());
            samples.extend(members.parts().take(2).map(|part| intern(&part[0])));
            Ok(())
        })?;

        self.groups.has_samples |= !samples.is_empty();
        samples.chunks_exact(2).try_for_each(|pair| self.pair_up(store, id, &pair[..1], &pair[1..]))
    }

    /// Notes that groups count the violations which the instances of some rules have so far.
    fn supersede(&mut self, is_grouped: impl Fn(RuleId) -> bool) {
        let numbers = self.instances.iter().zip(0..).filter(|own| is_grouped(own.0.rule));
        self.groups.weights.extend(numbers.map(|own| (own.1, 0)));
    }

    /// Reads the groups around the violations of the written rows, unless all violations are known.
    pub(in crate::ground) fn start_groups(&mut self, store: &mut Store<'s>) -> Result<()> {
        if std::mem::replace(&mut self.groups.is_started, true) || self.instances.len() == 0 {
            return Ok(());
        }

        for mut system in self.systems(store.set) {
            let own = Vec::from_iter(self.instances.iter().filter(|instance| system.has(instance.rule)));
            let known = own.len() as u64;
            let rows = Vec::from_iter(own.iter().flat_map(|instance| instance.binding).copied());
            if rows.is_empty() {
                continue;
            }

            // More violations than the written rows have are old ones, which a repair may leave.
            match within_rule(system.name(), || system.read_around(store, self.scanner(), &rows))? {
                Some(found) if found == known || self.groups.has_samples => {
                    self.supersede(|rule| system.has(rule));
                    self.groups.systems.push(system);
                }
                _ => {}
            }
        }

        for (id, rule) in
            store.set.written().filter(|(id, _)| self.groups.has_samples && !self.groups.has(*id)).collect::<Vec<_>>()
        {
            let Some(shape) = plan::self_join(store.set, rule) else { continue };
            let rows = Vec::from_iter(self.instances.iter().filter(|own| own.rule == id).map(|own| own.binding[FIRST]));
            let keys = Vec::from_iter(by_key(store, rule, shape, FIRST, &rows)?.into_iter().map(|key| key.0));
            if !keys.is_empty() && self.is_removing(store, id) {
                self.supersede(|rule| rule == id);
                within_rule(&rule.name, || self.find_removals(store, id, Scope::Only(&keys)))?;
            }
        }
        Ok(())
    }
}
