//! Why each action of a repair is there: a tree from each violation down to what followed.

use std::fmt::Write;

use aic_engine::{Atom, Reason};
use rustc_hash::FxHashMap;

use super::given::Given;
use super::{describe, document};
use crate::error::{Error, Result};
use crate::ground::Ground;
use crate::pg::jsonb::{self, Json};
use crate::pg::{Type, types};

/// Of the actions that one cause leads to by one rule, so many are shown if there are too many.
const SHOWN: usize = 3;
const TOO_MANY: usize = 10;
const DEEPEST: usize = 12;
/// Beyond so many actions, only the counts of the rest are shown.
const MOST_SHOWN: usize = 200;

#[derive(Clone, Copy)]
pub enum Format {
    Text,
    Json,
    Dot,
}

impl Format {
    pub fn parse(name: &str) -> Result<Self> {
        match name.to_lowercase().as_str() {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            "dot" => Ok(Self::Dot),
            _ => Err(Error::BadArgument(format!("unknown format \"{name:.64}\"")).hint("Use text, json or dot.")),
        }
    }
}

enum Entry {
    /// An index into the reasons.
    Action(usize),
    /// Actions that are left out, in words.
    More(String),
}

struct Line {
    depth: usize,
    parent: Option<usize>,
    entry: Entry,
}

struct Tree<'a, 's> {
    ground: &'a Ground<'s>,
    reasons: Vec<Reason>,
    index: FxHashMap<Atom, usize>,
}

pub fn explain(given: &Given, format: Format) -> Result<Vec<String>> {
    let ground = &given.ground;
    let reasons = aic_engine::explain(&ground.program, &given.atoms, ground.grounder.budget);
    let tree =
        Tree { ground, index: reasons.iter().enumerate().map(|(at, reason)| (reason.atom, at)).collect(), reasons };
    match format {
        Format::Json => tree.json().map(|json| vec![json]),
        Format::Text if given.atoms.is_empty() => Ok(vec!["nothing to change".into()]),
        Format::Text => Ok(tree.text()),
        Format::Dot => Ok(tree.dot()),
    }
}

impl Tree<'_, '_> {
    fn rule(&self, at: usize) -> String {
        self.reasons[at].rule.and_then(|id| self.ground.rule(id)).map_or("no rule".into(), describe::rule)
    }

    fn causes(&self, at: usize) -> impl Iterator<Item = usize> {
        self.reasons[at].causes.iter().filter_map(|cause| self.index.get(cause).copied())
    }

    fn rows(&self, at: usize) -> Vec<String> {
        let reason = &self.reasons[at];
        if let Some(instance) = reason.rule.and_then(|id| self.ground.example(id, Some(reason.atom))) {
            return describe::literals(&self.ground.grounder, instance);
        }
        reason
            .rule
            .map(|id| describe::rows_of(self.ground, id, reason.partner.map(|partner| (partner, reason.atom))))
            .unwrap_or_default()
    }

    fn action(&self, at: usize) -> String {
        let reason = &self.reasons[at];
        let note = if reason.offered || reason.rule.is_none() { "" } else { " (its head does not offer this)" };
        describe::atom(self.ground, reason.atom) + note
    }

    /// The lines in the order of the tree. Each action hangs under the last of its causes.
    fn lines(&self) -> Vec<Line> {
        let count = self.reasons.len();
        let (mut children, mut size) = (vec![Vec::new(); count + 1], vec![1; count + 1]);
        for at in (0..count).rev() {
            let parent = self.causes(at).filter(|&cause| cause < at).max().unwrap_or(count);
            children[parent].push(at);
            size[parent] += size[at];
        }
        let (mut lines, mut pending) = (Vec::new(), Vec::new());
        let mut open = |parent: usize, depth: usize, shown: usize, pending: &mut Vec<Line>| {
            let mut own = std::mem::take(&mut children[parent]);
            let rule = |at: usize| self.reasons[at].rule.and_then(|id| self.ground.rule(id)).map(|rule| &rule.name);
            own.sort_by_key(|&at| {
                (self.ground.change(self.reasons[at].atom).rank.map(|rank| rank.0), rule(at), self.reasons[at].atom)
            });
            let parent = (parent < count).then_some(parent);
            for run in own.chunk_by(|&a, &b| rule(a) == rule(b)).rev() {
                let is_full = depth > 0 && (depth >= DEEPEST || shown >= MOST_SHOWN);
                let (kept, rest) = run.split_at(if is_full {
                    0
                } else if run.len() > TOO_MANY {
                    SHOWN
                } else {
                    run.len()
                });
                if let Some(&first) = rest.first() {
                    let following = rest.iter().map(|&at| size[at] - 1).sum::<usize>();
                    let following =
                        if following > 0 { format!(", and {following} that follow") } else { String::new() };
                    pending.push(Line {
                        depth,
                        parent,
                        entry: Entry::More(format!("{} more for {}{following}", rest.len(), self.rule(first))),
                    });
                }
                pending.extend(kept.iter().rev().map(|&at| Line { depth, parent, entry: Entry::Action(at) }));
            }
        };
        open(count, 0, 0, &mut pending);
        while let Some(line) = pending.pop() {
            if let Entry::Action(at) = line.entry {
                open(at, line.depth + 1, lines.len(), &mut pending);
            }
            lines.push(line);
        }
        lines
    }

    fn text(&self) -> Vec<String> {
        let mut text = Vec::new();
        for Line { depth, parent, entry } in self.lines() {
            let indent = "    ".repeat(depth);
            let at = match entry {
                Entry::Action(at) => at,
                Entry::More(more) => {
                    text.push(format!("{indent}... {more}"));
                    continue;
                }
            };
            let others: Vec<usize> = self.causes(at).filter(|&cause| Some(cause) != parent).collect();
            let mut why = match self.reasons[at].rule {
                None => "no rule calls for this".into(),
                Some(_) => format!(
                    "{} is {}violated by {}",
                    self.rule(at),
                    if self.reasons[at].causes.is_empty() { "" } else { "then " },
                    self.rows(at).join(" and ")
                ),
            };
            if !others.is_empty() {
                let circle = if parent.is_none() { ", in a circle," } else { " also" };
                let _ = write!(
                    why,
                    "{circle} after {}",
                    describe::some(others.iter().map(|&cause| describe::atom(self.ground, self.reasons[cause].atom)))
                );
            }
            text.extend([format!("{indent}{why}"), format!("{indent}  => {}", self.action(at))]);
        }
        text
    }

    fn dot(&self) -> Vec<String> {
        let quote =
            |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"));
        let name =
            |at: usize| self.reasons[at].rule.and_then(|id| self.ground.rule(id)).map_or("no rule", |rule| &rule.name);
        let lines = self.lines();
        let is_shown = |cause: &usize| lines.iter().any(|line| matches!(line.entry, Entry::Action(at) if at == *cause));
        let mut dot = vec!["digraph repair {".into(), "  rankdir=LR;".into()];
        dot.push(
            "  node [shape=box, style=\"rounded,filled\", fontname=Helvetica]; edge [fontname=Helvetica, fontsize=11];"
                .into(),
        );
        for (number, line) in lines.iter().enumerate() {
            match &line.entry {
                Entry::More(more) => {
                    dot.push(format!("  more{number} [label={}, style=dashed];", quote(more)));
                    dot.extend(line.parent.map(|parent| format!("  action{parent} -> more{number} [style=dashed];")));
                }
                &Entry::Action(at) => {
                    let colour =
                        ["mistyrose", "honeydew", "lightyellow"][self.ground.change(self.reasons[at].atom).op as usize];
                    dot.push(format!("  action{at} [label={}, fillcolor={colour}];", quote(&self.action(at))));
                    let mut sources: Vec<String> =
                        self.causes(at).filter(is_shown).map(|cause| format!("action{cause}")).collect();
                    if self.reasons[at].causes.is_empty() && self.reasons[at].rule.is_some() {
                        dot.push(format!(
                            "  violation{at} [label={}, shape=note, style=\"\"];",
                            quote(&self.rows(at).join("\n"))
                        ));
                        sources.push(format!("violation{at}"));
                    }
                    dot.extend(
                        sources.iter().map(|source| format!("  {source} -> action{at} [label={}];", quote(name(at)))),
                    );
                }
            }
        }
        dot.push("}".into());
        dot
    }

    /// Every action, with the numbers of those that led to it.
    fn json(&self) -> Result<String> {
        let actions = jsonb::array(self.reasons.len(), |at| {
            self.ground.grounder.budget.tick()?;
            let reason = &self.reasons[at];
            let rule = reason.rule.and_then(|id| self.ground.rule(id)).map(|rule| rule.name.as_str());
            let mut fields = document::action(self.ground, reason.atom, rule);
            fields.extend([
                ("id".into(), Json::Integer(at as i128 + 1)),
                ("offered".into(), Json::Bool(reason.offered)),
                ("violation".into(), Json::Array(self.rows(at).into_iter().map(Json::string).collect())),
                ("after".into(), Json::Array(self.causes(at).map(|cause| Json::Integer(cause as i128 + 1)).collect())),
            ]);
            Ok(Json::Object(fields))
        })?;
        let whole = Json::Object(vec![
            ("rule_set".into(), Json::string(self.ground.grounder.set.name())),
            ("actions".into(), Json::Stored(actions)),
        ]);
        Ok(Type::plain(types::JSONB).output(&whole.store()?))
    }
}
