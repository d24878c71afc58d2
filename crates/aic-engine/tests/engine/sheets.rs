//! The few rules of a sheet, and its vote, against one rule for each pair of rows and their values.

use crate::limits::Counter;
use crate::seeded;
use aic_engine::sheet::{Dependency, NULL, Order, Row, SOURCE, Sheet, TARGET, Update, Vote};
use aic_engine::{Atom, Error, Limits, Lit, Program, Search, Semantics, check};
use proptest::collection::vec;
use proptest::prelude::*;
use std::cmp::Ordering;
use std::collections::BTreeSet;

const FOLLOWING_HEADS: [Semantics; 3] = [Semantics::Normalized, Semantics::Justified, Semantics::Founded];

/// The column of roles in random sheets.
const ROLES: usize = 3;

struct ByNumber;

impl Order for ByNumber {
    fn rows(&self, a: Row, b: Row) -> Ordering {
        a.cmp(&b)
    }

    fn values(&self, _: usize, a: u32, b: u32) -> Ordering {
        a.cmp(&b)
    }

    fn has_one_cost(&self) -> bool {
        true
    }

    fn ranks_by_row(&self, _: usize) -> bool {
        true
    }
}

/// Two rows with cells that violate a dependency, as the updates that give them those cells.
struct Violation<'s> {
    dependency: &'s Dependency,
    rows: [Row; 2],
    made: Vec<Update>,
    offer: Option<Update>,
}

/// Each way for a row to hold values in some columns, with the updates that it takes.
fn versions(sheet: &Sheet, updates: &BTreeSet<Update>, row: Row, columns: &[usize]) -> Vec<(Vec<u32>, Vec<Update>)> {
    let mut versions = vec![(Vec::from_iter(sheet.columns.iter().map(|column| column[row as usize])), Vec::new())];
    for &column in columns {
        for (cells, made) in versions.clone() {
            for &update in updates.iter().filter(|update| (update.row, update.column) == (row, column)) {
                let mut cells = cells.clone();
                cells[column] = update.value;
                versions.push((cells, [&made[..], &[update]].concat()));
            }
        }
    }
    versions
}

fn violations<'s>(sheet: &'s Sheet, updates: &BTreeSet<Update>) -> Vec<Violation<'s>> {
    let rows = 0..sheet.rows() as Row;
    let pairs = Vec::from_iter(rows.clone().flat_map(|a| rows.clone().map(move |b| [a, b])).filter(|[a, b]| a != b));

    let mut found = Vec::new();
    for (dependency, &rows) in sheet.dependencies.iter().flat_map(|own| pairs.iter().map(move |pair| (own, pair))) {
        let column = dependency.value;
        let [sources, targets] =
            rows.map(|row| versions(sheet, updates, row, &[&dependency.keys[..], &[column]].concat()));
        for (a, b) in sources.iter().flat_map(|a| targets.iter().map(move |b| (a, b))) {
            let has_roles = dependency.roles.is_none_or(|roles| a.0[roles] & SOURCE != 0 && b.0[roles] & TARGET != 0);
            let agree = dependency.keys.iter().all(|&key| a.0[key] != NULL && a.0[key] == b.0[key]);
            let are_known = dependency.counts_null || (a.0[column] != NULL && b.0[column] != NULL);
            if has_roles && agree && are_known && a.0[column] != b.0[column] {
                let is_free = b.1.iter().all(|update| update.column != column);
                let offer = is_free.then_some(Update { row: rows[1], column, value: a.0[column] });
                found.push(Violation { dependency, rows, made: [&a.1[..], &b.1].concat(), offer });
            }
        }
    }
    found
}

/// The updates in reach, then the deletion of each row. Those of `doomed` rows may be chosen.
struct Atoms {
    updates: Vec<Update>,
    rows: u32,
    doomed: u32,
}

impl Atoms {
    fn new(sheet: &Sheet, doomed: u32) -> Self {
        let mut updates = BTreeSet::new();
        loop {
            let before = updates.len();
            updates.extend(violations(sheet, &updates).into_iter().filter_map(|violation| violation.offer));
            if updates.len() == before {
                return Self { updates: Vec::from_iter(updates), rows: sheet.rows() as u32, doomed };
            }
        }
    }

    fn of(&self, update: Update) -> Atom {
        self.updates.binary_search(&update).unwrap() as Atom
    }

    fn deletion(&self, row: Row) -> Atom {
        self.updates.len() as Atom + row
    }

    fn is_lasting(&self, row: Row) -> bool {
        self.doomed >> row & 1 == 0
    }

    /// Exclusions, and a free choice for each doomed row.
    fn program(&self) -> Program {
        let mut program = Program::new(vec![1; self.updates.len() + 2 * self.rows as usize]);
        for row in (0..self.rows).filter(|&row| !self.is_lasting(row)) {
            program.add_rule([], &[self.deletion(row), self.deletion(row) + self.rows], &[]);
        }
        for (update, atom) in self.updates.iter().zip(0..) {
            let is_rival = |&other: &Atom| {
                let other = self.updates[other as usize];
                (other.row, other.column) == (update.row, update.column)
            };
            for rival in (0..atom).filter(is_rival).chain([self.deletion(update.row)]) {
                program.add_rule([&[Lit::flips(atom)][..], &[Lit::flips(rival)]], &[], &[]);
            }
        }
        program
    }

    fn all_pairs(&self, sheet: &Sheet) -> Program {
        let mut program = self.program();
        for Violation { dependency, rows, made, offer } in violations(sheet, &self.updates.iter().copied().collect()) {
            let is_read = |update: &&Update| {
                rows.contains(&update.row)
                    && (dependency.keys.contains(&update.column) || dependency.value == update.column)
            };
            let state =
                |&update: &Update| if made.contains(&update) { Lit::flips } else { Lit::stays }(self.of(update));
            let mut when =
                Vec::from_iter(self.updates.iter().filter(is_read).filter(|&&u| Some(u) != offer).map(state));
            when.extend(rows.map(|row| Lit::stays(self.deletion(row))));
            program.add_rule(when.chunks(1), offer.map(|update| self.of(update)).as_slice(), &[]);
        }
        program
    }

    /// The sheet's own rules for some rows, and the violations that they stand for.
    fn few_pairs(&self, sheet: &Sheet, rows: &[Row], favoured: impl Fn(Row) -> bool) -> (Program, u64) {
        let reach = sheet.reach(rows, Limits::default()).unwrap();
        let atom = |update: Atom| self.of(reach.updates()[update as usize]);
        let rename = |lit: &Lit| if lit.is_flip() { Lit::flips } else { Lit::stays }(atom(lit.atom()));

        let mut program = self.program();
        let mut violations = 0;
        let add = |pair: aic_engine::sheet::Pair| {
            let mut when: Vec<Vec<Lit>> = pair.when().map(|clause| clause.iter().map(rename).collect()).collect();
            when.extend([pair.source, pair.target].map(|row| vec![Lit::stays(self.deletion(row))]));
            program.add_rule(when.iter().map(Vec::as_slice), pair.does.map(atom).as_slice(), &[]);
            violations += pair.violations;
            Ok::<_, Error>(())
        };
        reach.pairs(|row| self.is_lasting(row), favoured, Limits::default(), add).unwrap();
        (program, violations)
    }
}

fn first(program: &Program, semantics: Semantics, max: usize) -> Vec<Vec<Atom>> {
    let listing = Search::new(program, semantics, Limits::default()).unwrap().cheapest(Some(max)).unwrap();
    listing.repairs.into_iter().map(|repair| repair.atoms).collect()
}

fn all_rows(sheet: &Sheet) -> Vec<Row> {
    (0..sheet.rows() as Row).collect()
}

fn sheets(most: usize) -> impl Strategy<Value = Sheet> {
    let cell = prop_oneof![6 => Just(1), 5 => Just(2), 1 => Just(3), 1 => Just(NULL)];
    let roles = prop_oneof![vec(Just(3), 5), vec(prop_oneof![4 => Just(3), 1 => Just(0)], 5), vec(0..4u32, 5)];
    let dependency = (0..3usize, 0..8u32, proptest::bool::weighted(0.3));
    (2..=5usize, vec(vec(cell, 5), 3), roles, vec(dependency, 1..=most), any::<[bool; 3]>()).prop_map(
        |(rows, mut columns, roles, dependencies, counts_null)| {
            columns.push(roles);
            columns.iter_mut().for_each(|column| column.truncate(rows));
            let dependency = |(value, keys, has_roles): (usize, u32, bool)| Dependency {
                keys: (0..3).filter(|&key| key != value && keys >> key & 1 == 1).collect(),
                value,
                counts_null: counts_null[value],
                roles: has_roles.then_some(ROLES),
            };
            Sheet { columns, dependencies: dependencies.into_iter().map(dependency).collect() }
        },
    )
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn few_pairs_have_the_repairs_of_all(sheet in sheets(3), doomed in prop_oneof![Just(0), 0..32u32]) {
        let atoms = Atoms::new(&sheet, doomed);
        let mut updates = sheet.reach(&all_rows(&sheet), Limits::default()).unwrap().updates().to_vec();
        updates.sort_unstable();
        prop_assert_eq!(&updates, &atoms.updates);

        let (few, count) = atoms.few_pairs(&sheet, &all_rows(&sheet), |_| false);
        prop_assert_eq!(count, violations(&sheet, &BTreeSet::new()).len() as u64);
        prop_assert_eq!(count, sheet.dependencies.iter().map(|own| sheet.violations(own, Limits::default()).0).sum::<u64>());
        let all = atoms.all_pairs(&sheet);
        for semantics in FOLLOWING_HEADS {
            prop_assert_eq!(first(&few, semantics, 12), first(&all, semantics, 12));
        }
    }

    #[test]
    fn a_partial_repair_is_judged_as_by_all_pairs(sheet in sheets(1), picks in vec(0..12 as Atom, 0..3)) {
        let atoms = Atoms::new(&sheet, 0);
        let set = Vec::from_iter(picks.into_iter().filter(|&atom| (atom as usize) < atoms.updates.len()));
        let is_updated = |row| set.iter().any(|&atom| atoms.updates[atom as usize].row == row);
        prop_assume!(sheet.dependencies[0].roles.is_none());

        let [few, all] = [atoms.few_pairs(&sheet, &all_rows(&sheet), is_updated).0, atoms.all_pairs(&sheet)]
            .map(|program| check(&program, &set, Semantics::Justified, true, Limits::default()).unwrap().is_none());
        prop_assert_eq!(few, all);
    }

    #[test]
    fn a_vote_gives_the_first_repair(sheet in sheets(3)) {
        let atoms = Atoms::new(&sheet, 0);
        let Vote { steps, optimal, open } = sheet.vote(&ByNumber, Limits::default()).unwrap();
        prop_assert!(optimal);

        let (rest, all) = (atoms.few_pairs(&sheet, &open, |_| false).0, atoms.all_pairs(&sheet));
        for semantics in FOLLOWING_HEADS {
            let mut found = first(&rest, semantics, 1);
            for repair in &mut found {
                repair.extend(steps.iter().map(|step| atoms.of(step.update)));
                repair.sort_unstable();
            }
            prop_assert_eq!(found, first(&all, semantics, 1));
        }
    }

    #[test]
    fn just_the_justified_repairs_are_confirmed(sheet in sheets(3), dropped in 0..8usize) {
        let atoms = Atoms::new(&sheet, 0);
        let all = atoms.all_pairs(&sheet);
        for mut set in [Semantics::Justified, Semantics::Founded].into_iter().flat_map(|own| first(&all, own, 4)) {
            set.retain(|&atom| atom as usize != dropped);
            let updates = Vec::from_iter(set.iter().map(|&atom| atoms.updates[atom as usize]));
            let vote = sheet.confirm(&updates, &ByNumber, Limits::default()).unwrap();

            let is_repair = check(&all, &set, Semantics::Justified, false, Limits::default()) == Ok(None);
            let has_roles = sheet.dependencies.iter().any(|dependency| dependency.roles.is_some());
            prop_assert!(vote.open.is_empty() == is_repair || (has_roles && is_repair));
        }
    }

    #[test]
    fn a_vote_without_steps_to_spend_gives_a_true_repair(sheet in sheets(4)) {
        let atoms = Atoms::new(&sheet, 0);
        let vote = sheet.vote(&ByNumber, Limits { steps: 0, ..Limits::default() }).unwrap();
        let repair = Vec::from_iter(vote.steps.iter().map(|step| atoms.of(step.update)));
        for semantics in FOLLOWING_HEADS.into_iter().filter(|_| vote.open.is_empty()) {
            prop_assert_eq!(check(&atoms.all_pairs(&sheet), &repair, semantics, false, Limits::default()), Ok(None));
            prop_assert!(!vote.optimal || first(&atoms.all_pairs(&sheet), semantics, 1)[0].len() == repair.len());
        }
    }
}

/// Codes of 50 rows in towns of 200, in one region each. Every 97th town and 89th region is a typo.
fn chain(rows: u32) -> Sheet {
    let column = |size: u32, typos: u32| {
        (0..rows).map(|row| if typos > 0 && row % typos == 0 { rows + row } else { 1 + row / size }).collect()
    };
    let dependency = |key, value| Dependency { keys: vec![key], value, counts_null: false, roles: None };
    Sheet {
        columns: vec![column(50, 0), column(200, 97), column(1000, 89)],
        dependencies: vec![dependency(0, 1), dependency(1, 2)],
    }
}

#[test]
fn a_chain_is_proved_in_linear_time() {
    let [small, large] = [20_000, 80_000].map(|rows| {
        let host = Counter::default();
        let vote = chain(rows).vote(&ByNumber, Limits { host: &host, ..Limits::default() }).unwrap();
        assert!(vote.optimal && vote.open.is_empty());
        assert_eq!(vote.steps.len() as u32, rows.div_ceil(97) + rows.div_ceil(89));
        host.seen.get()
    });
    assert!(large <= 5 * small, "{small} then {large}");
}

#[test]
fn the_rules_of_a_chain_follow_its_rows() {
    let sheet = chain(1000);
    let reach = sheet.reach(&all_rows(&sheet), Limits::default()).unwrap();
    let mut rules = 0;
    let count = |_: aic_engine::sheet::Pair| {
        rules += 1;
        Ok::<_, Error>(())
    };
    reach.pairs(|_| true, |_| false, Limits::default(), count).unwrap();
    assert!(rules < 20 * sheet.rows(), "{rules} rules");
}

/// Codes and towns that decide each other, and regions. No row has more than `most` typos.
fn circle(most: usize) -> Sheet {
    let mut sheet = chain(4000);
    sheet.columns[0] = (0..4000).map(|row| if row % 83 == 1 { 4000 + row } else { 1 + row / 200 }).collect();
    sheet.dependencies.push(Dependency { keys: vec![1], value: 0, counts_null: false, roles: None });

    let is_wanted = |&row: &usize| sheet.columns.iter().filter(|column| column[row] >= 4000).count() <= most;
    let rows = Vec::from_iter((0..4000).filter(is_wanted));
    let columns = sheet.columns.iter().map(|column| rows.iter().map(|&row| column[row]).collect()).collect();
    Sheet { columns, ..sheet }
}

#[test]
fn a_large_circle_gets_its_typos_mended() {
    for (most, is_proved) in [(1, true), (2, false)] {
        let sheet = circle(most);
        let vote = sheet.vote(&ByNumber, Limits::default()).unwrap();
        assert_eq!((vote.optimal, vote.open.len()), (is_proved, 0));
        assert!(vote.steps.iter().all(|step| sheet.columns[step.update.column][step.update.row as usize] >= 4000));
    }
}

#[test]
fn only_large_parts_are_decided_where_later_repairs_are_wanted() {
    let sheet = chain(1000);
    let vote = sheet.vote_if_large(&ByNumber, Limits::default()).unwrap();
    assert_eq!((vote.steps.len(), vote.open.len()), (0, 1000));

    let vote = sheet.vote_if_large(&ByNumber, Limits { steps: 100_000, ..Limits::default() }).unwrap();
    assert_eq!((vote.steps.len(), vote.open.len(), vote.optimal), (23, 0, true));
}
