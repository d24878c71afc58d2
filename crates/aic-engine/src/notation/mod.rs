//! Propositional programs in the paper's notation.
//!
//! ```text
//! a, not b -> -a | +b.            in(a) | out(b) <- in(c), out(d).
//! a -> false.                     false <- in(a).        in(a).
//! ```
//!
//! An atom is a name, with or without arguments (`p`, `edge(1,b)`), and `%` starts a comment. Both
//! kinds of rule can share a program. Actions rank for ties in the order that heads first name them.
//!
//! ```
//! use aic_engine::notation::{Form, rewrite, solve};
//! use aic_engine::{Limits, Request};
//!
//! let (program, limits) = ("a, b -> -b.", Limits::default());
//! let solutions = solve(&["a", "b"], program, Request::Strictest, None, limits)?;
//! assert_eq!(solutions.repairs, [["-b"]]);
//! assert_eq!(rewrite(program, Form::Revision, &[], limits)?, "out(b) <- in(a).\n");
//! # Ok::<(), aic_engine::notation::Error>(())
//! ```

mod parse;
mod rewrite;
mod source;

pub use rewrite::{Form, rewrite};

use crate::limits::Meter;
use crate::lit::NONE;
use crate::{Atom, Limits, Listing, Lit, Program, Request, Search, Semantics};
use source::Source;

/// Why program text could not be solved or rewritten.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The text does not parse.
    #[error("syntax error at line {line}, column {column}: {message}")]
    Syntax {
        /// The line, from 1.
        line: usize,
        /// The column in characters, from 1.
        column: usize,
        /// The text of the line around that place.
        excerpt: String,
        /// What was expected there.
        message: String,
    },
    /// A rule parses, but one of its actions cannot fix it.
    #[error("invalid rule at line {line}, column {column}: {message}")]
    Invalid {
        /// The line, from 1.
        line: usize,
        /// The column in characters, from 1.
        column: usize,
        /// The text of the line around that place.
        excerpt: String,
        /// What is wrong there.
        message: String,
    },
    /// A fact or atom is malformed, or the semantics does not apply to the program.
    #[error("{0}")]
    Argument(String),
    /// The text is longer than 64 MB.
    #[error("program is longer than 64 MB")]
    TooLong,
    /// A limit was reached.
    #[error(transparent)]
    Search(#[from] crate::Error),
}

/// The first repairs of a program, in the order of [`Listing`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Solutions {
    /// Each repair's actions, such as `+a` and `-b`, sorted.
    pub repairs: Vec<Vec<String>>,
    /// Whether there are other repairs.
    pub more: bool,
    /// False if the budget ended before the order was proved.
    pub optimal: bool,
}

/// The first `max` repairs of the database `facts`, or all of them. Every action costs 1.
pub fn solve(
    facts: &[&str],
    program: &str,
    request: Request,
    max: Option<usize>,
    limits: Limits,
) -> Result<Solutions, Error> {
    let meter = Meter::new(limits);
    let mut source = Source::parse(program, &meter)?;
    let is_fact = source.mark(facts, "fact", &meter)?;
    let candidates = match &request {
        Request::One(semantics) => std::slice::from_ref(semantics),
        Request::Strictest => &Semantics::STRICTEST_FIRST,
        Request::Supported => {
            if let Some(index) = source.statements().position(|rule| rule.head.len() > 1) {
                return Err(Error::Argument(format!(
                    "semantics \"supported\" needs rules of at most one action, but rule {} has more",
                    index + 1
                )));
            }
            &[Semantics::FoundedWeak]
        }
    };
    let mut charge = meter.reserve(3 * source.memory())?;
    let (program, names) = to_flips(&source, &is_fact, &meter);
    charge.set(program.memory() + 4 * names.len())?;

    let mut listing = Listing::default();
    for &semantics in candidates {
        let limits = Limits { memory: meter.free(), ..limits };
        listing = Search::new(&program, semantics, limits)?.cheapest(max)?;
        if listing.more || !listing.repairs.is_empty() {
            break;
        }
    }

    let text = |atom: Atom| {
        let name = names[atom as usize];
        (if is_fact[name as usize] { "-" } else { "+" }, source.name(name))
    };
    let mut sorted: Vec<Atom> = (0..names.len() as Atom).collect();
    sorted.sort_unstable_by_key(|&atom| {
        meter.tick(1);
        text(atom)
    });
    let mut place = vec![0; sorted.len()];
    sorted.iter().zip(0u32..).for_each(|(&atom, index)| place[atom as usize] = index);
    let optimal = listing.repairs.iter().all(|repair| repair.optimal);
    let mut repairs = Vec::new();
    for mut repair in listing.repairs {
        meter.tick(4 * repair.atoms.len() + 1);
        charge.add(repair.atoms.iter().map(|&atom| 48 + text(atom).1.len()).sum::<usize>() + 48)?;
        repair.atoms.sort_unstable_by_key(|&atom| place[atom as usize]);
        let actions = repair.atoms.into_iter().map(text);
        repairs.push(actions.map(|(sign, name)| [sign, name].concat()).collect());
    }
    Ok(Solutions { repairs, more: listing.more, optimal })
}

/// Shifts the program to the empty database. Also returns the source's atom for each flip.
fn to_flips(source: &Source, is_fact: &[bool], meter: &Meter) -> (Program, Vec<Atom>) {
    let (mut numbers, mut names) = (vec![NONE; is_fact.len()], Vec::new());
    let in_heads = source.statements().flat_map(|rule| rule.head).map(|lit| lit.atom());
    for name in in_heads.chain(0..is_fact.len() as Atom) {
        meter.tick(1);
        if numbers[name as usize] == NONE {
            numbers[name as usize] = names.len() as Atom;
            names.push(name);
        }
    }
    let shift = |lit: Lit| Lit::new(numbers[lit.atom() as usize], !lit.holds(is_fact));
    let mut program = Program::new(vec![1; names.len()]);
    let (mut body, mut head) = (Vec::new(), Vec::new());
    let (mut does, mut keeps) = (Vec::new(), Vec::new());
    for statement in source.statements() {
        statement.proper(&mut body, &mut head, meter);
        body.iter_mut().for_each(|lit| *lit = shift(*lit));
        does.clear();
        keeps.clear();
        for action in head.iter().copied().map(shift) {
            if action.is_flip() { &mut does } else { &mut keeps }.push(action.atom());
        }
        program.add_rule(body.chunks(1), &does, &keeps);
    }
    (program, names)
}
