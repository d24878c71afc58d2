//! The paper's transformations. What they print parses again, one rule a line, and has the same
//! atoms as the input.

use super::Error;
use super::source::{Source, Statement, member_of};
use crate::limits::{Charge, Meter};
use crate::{Limits, Lit};

/// A transformation of a program.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Form {
    /// One rule for each action of a head. Rules without a head are kept.
    Normalized,
    /// Revision rules lose the head literals whose dual is in the body.
    Proper,
    /// Every rule as an active integrity constraint.
    Aic,
    /// Every rule as a revision rule.
    Revision,
    /// Literals and actions on the given atoms are replaced by their duals.
    Shifted,
}

impl Form {
    /// The valid names, in the order of the variants.
    pub const NAMES: [&'static str; 5] = ["normalized", "proper", "aic", "revision", "shifted"];

    /// Reads a name in any letter case.
    pub fn parse(name: &str) -> Option<Self> {
        let forms = [Self::Normalized, Self::Proper, Self::Aic, Self::Revision, Self::Shifted];
        forms.into_iter().find(|&form| Self::NAMES[form as usize].eq_ignore_ascii_case(name))
    }
}

/// Transforms a program. Only [`Form::Shifted`] uses `atoms`.
pub fn rewrite(program: &str, form: Form, atoms: &[&str], limits: Limits) -> Result<String, Error> {
    let meter = Meter::new(limits);
    let mut source = Source::parse(program, &meter)?;
    let is_shifted = source.mark(atoms, "atom", &meter)?;
    let charge = meter.reserve(0)?;
    let mut printer = Printer { source: &source, text: String::new(), charge, meter: &meter };
    let (mut body, mut head) = (Vec::new(), Vec::new());
    for statement in source.statements() {
        let mut is_revision = statement.is_revision;
        match form {
            Form::Normalized if statement.head.len() > 1 => {
                let is_in_body = member_of(statement.body, &meter);
                for &action in statement.head {
                    body.clear();
                    body.extend_from_slice(statement.body);
                    if is_revision {
                        let others = statement.head.iter().filter(|&&other| other != action);
                        body.extend(others.map(|&other| !other).filter(|&lit| !is_in_body(lit)));
                    }
                    printer.print(Statement { is_revision, body: &body, head: &[action] })?;
                }
                continue;
            }
            Form::Shifted => {
                let shift = |&lit: &Lit| {
                    if is_shifted[lit.atom() as usize] { !lit } else { lit }
                };
                body = statement.body.iter().map(shift).collect();
                head = statement.head.iter().map(shift).collect();
            }
            Form::Proper if is_revision => statement.proper(&mut body, &mut head, &meter),
            Form::Aic if is_revision => {
                statement.proper(&mut body, &mut head, &meter);
                body.extend(head.iter().map(|&action| !action));
                is_revision = false;
            }
            Form::Revision if !is_revision => {
                statement.proper(&mut body, &mut head, &meter);
                is_revision = true;
            }
            _ => {
                printer.print(statement)?;
                continue;
            }
        }
        printer.print(Statement { is_revision, body: &body, head: &head })?;
    }
    Ok(printer.text)
}

/// What goes before an atom that is false, before one that is true, after either, and between two.
type Style = [&'static str; 4];

struct Printer<'a> {
    source: &'a Source,
    text: String,
    charge: Charge,
    meter: &'a Meter<'a>,
}

impl Printer<'_> {
    fn print(&mut self, statement: Statement) -> Result<(), Error> {
        let Statement { is_revision, body, head } = statement;
        if is_revision {
            self.head(head, ["out(", "in(", ")", " | "])?;
            self.write(if body.is_empty() { "" } else { " <- " })?;
            self.list(body, ["out(", "in(", ")", ", "])?;
        } else {
            self.list(body, ["not ", "", "", ", "])?;
            self.write(if body.is_empty() { "-> " } else { " -> " })?;
            self.head(head, ["-", "+", "", " | "])?;
        }
        self.write(".\n")
    }

    fn head(&mut self, lits: &[Lit], style: Style) -> Result<(), Error> {
        if lits.is_empty() { self.write("false") } else { self.list(lits, style) }
    }

    fn list(&mut self, lits: &[Lit], style: Style) -> Result<(), Error> {
        for (index, lit) in lits.iter().enumerate() {
            self.write(if index == 0 { "" } else { style[3] })?;
            self.write(style[usize::from(lit.is_flip())])?;
            self.write(self.source.name(lit.atom()))?;
            self.write(style[2])?;
        }
        Ok(())
    }

    fn write(&mut self, text: &str) -> Result<(), Error> {
        self.meter.tick(1 + text.len() / 16);
        self.charge.add(text.len())?;
        self.text.push_str(text);
        Ok(())
    }
}
