//! What a condition on two rows means, found by trying every way in which their values can compare.
//!
//! A *term* is an expression that the condition compares between the two rows. Where the condition
//! reads nothing else, its truth depends only on how each term compares, which leaves few cases.

use super::{FIRST, SECOND, mirrored, spelling};
use crate::ids::{LiteralId, Literals};
use crate::ir::Table;
use crate::pg::expr::Expr;
use crate::pg::logic::{Logic, Outcomes};
use crate::pg::runtime::Method;

/// Each further term makes six times the cases.
const MOST_TERMS: usize = 5;

/// An expression by which two rows are told apart. It reads either literal.
pub struct Term {
    pub expr: Expr,
    pub order: Method,
    /// Whether the greater value makes the smaller row.
    pub descending: bool,
    pub nulls: Nulls,
}

/// What it means for a row that a term is NULL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nulls {
    /// The row is in no violation.
    Inert,
    /// It is a value like any other.
    Counted,
    /// The row's pairs must be judged one by one.
    Irregular,
}

/// How a term of the first row compares with that of the second.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Case {
    Less,
    Equal,
    Greater,
    FirstNull,
    SecondNull,
    BothNull,
}

const KNOWN: &[Case] = &[Case::Less, Case::Equal, Case::Greater];
const ALL: &[Case] = &[Case::Less, Case::Equal, Case::Greater, Case::FirstNull, Case::SecondNull, Case::BothNull];

/// A [`Logic`] over numbered terms.
enum Formula {
    All(Vec<Formula>),
    Any(Vec<Formula>),
    /// Each term with whether the first row's is on the left.
    Compare(Vec<(usize, bool)>, Outcomes),
    /// True in these cases of one term.
    Within(usize, Vec<Case>),
}

/// The terms so far, each with its spelling.
#[derive(Default)]
struct Terms(Vec<(String, Expr)>);

impl Term {
    /// The column, if the term is one and compares as it does.
    pub fn column(&self, table: &Table) -> Option<usize> {
        own_column(&self.expr, table)
    }
}

/// The column that an expression is, if it has that column's equality.
pub fn own_column(expr: &Expr, table: &Table) -> Option<usize> {
    let column = expr.column?.column;
    let ty = &table.columns[column].ty;
    (ty.collation == expr.ty.collation && ty.operators().equal == expr.ty.operators().equal).then_some(column)
}

impl Terms {
    fn number(&mut self, expr: &Expr) -> Option<usize> {
        let text = spelling(expr);
        let known = self.0.iter().position(|term| term.0 == text);
        if known.is_none() && self.0.len() < MOST_TERMS {
            self.0.push((text, expr.clone()));
            return Some(self.0.len() - 1);
        }
        known
    }

    fn read<'l>(&mut self, parts: impl IntoIterator<Item = &'l Logic>) -> Option<Vec<Formula>> {
        parts.into_iter().map(|part| self.read_one(part)).collect()
    }

    fn read_one(&mut self, logic: &Logic) -> Option<Formula> {
        let within = |term, wanted: bool, cases: &[Case]| {
            Formula::Within(term, ALL.iter().copied().filter(|case| cases.contains(case) == wanted).collect())
        };
        Some(match logic {
            Logic::All(parts) => Formula::All(self.read(parts)?),
            Logic::Any(parts) => Formula::Any(self.read(parts)?),
            Logic::Compare(pairs, outcomes) => {
                let term = |sides| mirrored(sides).and_then(|(expr, is_left)| Some((self.number(expr)?, is_left)));
                Formula::Compare(pairs.iter().map(term).collect::<Option<_>>()?, *outcomes)
            }
            Logic::Distinct(sides, wanted) => {
                within(self.number(mirrored(sides)?.0)?, !wanted, &[Case::Equal, Case::BothNull])
            }
            Logic::Null(expr, wanted) if expr.literals() == Literals::of(FIRST) => {
                within(self.number(expr)?, *wanted, &[Case::FirstNull, Case::BothNull])
            }
            Logic::Null(expr, wanted) if expr.literals() == Literals::of(SECOND) => {
                within(self.number(expr)?, *wanted, &[Case::SecondNull, Case::BothNull])
            }
            _ => return None,
        })
    }

    /// Every way to give each term one of some cases.
    fn states(&self, cases: &'static [Case]) -> Vec<Vec<Case>> {
        let state =
            |number: usize| (0..self.0.len() as u32).map(move |at| cases[number / cases.len().pow(at) % cases.len()]);
        (0..cases.len().pow(self.0.len() as u32)).map(|number| state(number).collect()).collect()
    }
}

impl Formula {
    fn holds(&self, state: &[Case]) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.holds(state)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(state)),
            Self::Within(term, cases) => cases.contains(&state[*term]),
            Self::Compare(terms, [less, equal, greater]) => {
                match terms.iter().map(|&(term, is_left)| (state[term], is_left)).find(|own| own.0 != Case::Equal) {
                    None => *equal,
                    Some((Case::Less, true) | (Case::Greater, false)) => *less,
                    Some((Case::Greater, true) | (Case::Less, false)) => *greater,
                    Some(_) => false,
                }
            }
        }
    }
}

/// The expression, if a condition says that both rows agree on it, and whether NULL does too.
pub fn equated(logic: &Logic) -> Option<(Expr, bool)> {
    let mut terms = Terms::default();
    let formula = terms.read_one(logic)?;
    let [(_, expr)] = &terms.0[..] else { return None };

    let accepted: Vec<Case> = ALL.iter().copied().filter(|&case| formula.holds(&[case])).collect();
    match accepted[..] {
        [Case::Equal] => Some((expr.clone(), false)),
        [Case::Equal, Case::BothNull] => Some((expr.clone(), true)),
        _ => None,
    }
}

/// The terms, if some conditions together say that the rows differ in them, and the literal that is then the
/// smaller, if they say that too.
pub fn recognise<'l>(conditions: impl IntoIterator<Item = &'l Logic>) -> Option<(Vec<Term>, Option<LiteralId>)> {
    let mut terms = Terms::default();
    let formula = Formula::All(terms.read(conditions)?);
    // A query would evaluate a cast for rows that have no partner.
    if terms.0.is_empty() || terms.0.iter().any(|term| term.1.is_partial()) {
        return None;
    }

    let differs = |state: &Vec<Case>| state.iter().any(|case| !matches!(case, Case::Equal | Case::BothNull));
    let all = terms.states(ALL);
    let known = terms.states(KNOWN);
    let only_differs = known.iter().all(|state| formula.holds(state) == differs(state));
    let ranking = match only_differs {
        true => (0..terms.0.len()).map(|term| (term, Case::Less)).collect(),
        false => ranking(&formula, known)?,
    };

    let counts_null = all.iter().all(|state| formula.holds(state) == differs(state));
    let term = |&(term, wanted): &(usize, Case)| {
        let is_inert = all.iter().all(|state| KNOWN.contains(&state[term]) || !formula.holds(state));
        let nulls = match (counts_null, is_inert) {
            (true, _) => Nulls::Counted,
            (_, true) => Nulls::Inert,
            _ => Nulls::Irregular,
        };
        let expr = terms.0[term].1.clone();
        Some(Term { order: Method::order(&expr.ty)?, descending: wanted != ranking[0].1, nulls, expr })
    };
    let smaller = if ranking[0].1 == Case::Less { FIRST } else { SECOND };
    Some((ranking.iter().map(term).collect::<Option<_>>()?, (!only_differs).then_some(smaller)))
}

/// If the first term that differs decides the formula: the terms in that order, each with the case that makes it true.
fn ranking(formula: &Formula, mut states: Vec<Vec<Case>>) -> Option<Vec<(usize, Case)>> {
    let mut ranking: Vec<(usize, Case)> = Vec::new();
    while states.len() > 1 {
        let decides = |&(term, wanted): &(usize, Case)| {
            let mut differing = states.iter().filter(|state| state[term] != Case::Equal).peekable();
            differing.peek().is_some() && differing.all(|state| formula.holds(state) == (state[term] == wanted))
        };
        let next = (0..states[0].len()).flat_map(|term| [(term, Case::Less), (term, Case::Greater)]).find(decides)?;
        states.retain(|state| state[next.0] == Case::Equal);
        ranking.push(next);
    }
    (!formula.holds(&states[0])).then_some(ranking)
}
