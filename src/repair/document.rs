//! Writes a repair as a JSON document.

use aic_engine::{Atom, Repair};
use aic_language::Op;
use rustc_hash::FxHashMap;

use super::{Solved, values};
use crate::error::Result;
use crate::ground::Ground;
use crate::pg::Value;
use crate::pg::jsonb::{self, Json};

/// Names the rule that offers each action of a repair.
pub struct Offers<'a, 's> {
    ground: &'a Ground<'s>,
    /// Where several rules offer an action, the one that calls for it in this repair.
    chosen: FxHashMap<Atom, u32>,
}

impl<'a, 's> Offers<'a, 's> {
    /// It takes time in the size of the program, so a part of a repair passes no `atoms`.
    pub fn new(ground: &'a Ground<'s>, atoms: &[Atom]) -> Self {
        let mut chosen = FxHashMap::default();
        if atoms.iter().any(|&atom| ground.change(atom).shared) {
            let reasons = aic_engine::explain(&ground.program, atoms, ground.grounder.budget);
            let offered = reasons.iter().filter(|reason| reason.offered && ground.change(reason.atom).shared);
            chosen
                .extend(offered.filter_map(|reason| Some((reason.atom, ground.rule_id(reason.rule?)?.index() as u32))));
        }
        Self { ground, chosen }
    }

    /// An index into the set's rules.
    pub fn index(&self, atom: Atom) -> Option<u32> {
        self.chosen.get(&atom).copied().or(self.ground.change(atom).rank.map(|rank| rank.0.index() as u32))
    }

    fn rule(&self, atom: Atom) -> Option<&'s str> {
        self.index(atom).map(|index| self.ground.grounder.set.rules[index as usize].name.as_str())
    }
}

/// The fields of an action.
pub fn action<'s>(
    ground: &Ground<'s>,
    atom: Atom,
    rule: Option<&'s str>,
) -> Vec<(std::borrow::Cow<'s, str>, Json<'s>)> {
    let (change, rows) = (ground.change(atom), &ground.grounder.rows);
    let table = rows.table(change.row);
    let cells = || values::object(table, change.cells.iter().map(|(column, value)| (*column, value)));
    let row = match change.op {
        Op::Insert => cells(),
        _ => values::object(table, table.key.iter().map(|&column| (column, rows.value(change.row, column)))),
    };
    let mut fields = vec![
        ("op".into(), Json::string(change.op.name())),
        ("row".into(), row),
        ("rule".into(), rule.map_or(Json::Null, Json::string)),
        ("table".into(), Json::string(table.sql())),
    ];
    if change.op == Op::Update {
        fields.push(("set".into(), cells()));
    }
    if let Some(place) = rows.place(change.row).filter(|_| !table.has_key) {
        fields.extend([
            ("tableoid".into(), Json::Integer(place.table.into())),
            ("ctid".into(), Json::string(place.ctid_text())),
        ]);
    }
    fields
}

pub fn write(solved: &Solved, repair: &Repair, partial: bool) -> Result<Value> {
    let Solved { ground, label, .. } = *solved;
    let offers = Offers::new(ground, if partial { &[] } else { &repair.atoms });
    let actions = jsonb::array(repair.atoms.len(), |index| {
        ground.grounder.budget.tick()?;
        Ok(Json::Object(action(ground, repair.atoms[index], offers.rule(repair.atoms[index]))))
    })?;
    let mut fields = vec![
        ("rule_set".into(), Json::string(ground.grounder.set.name())),
        ("semantics".into(), Json::string(label)),
        ("cost".into(), Json::Integer(repair.cost as i128)),
        ("optimal".into(), Json::Bool(repair.optimal)),
        ("actions".into(), Json::Stored(actions)),
    ];
    if let Some(now) = super::clock::now(ground.grounder.set)? {
        fields.push((super::clock::FIELD.into(), Json::string(now)));
    }
    if partial {
        fields.push(("partial".into(), Json::Bool(true)));
    }
    Json::Object(fields).store()
}
