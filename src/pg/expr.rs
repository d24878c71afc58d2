//! Finished expressions. Each can be run in this process, or written into a query.

use std::cell::OnceCell;

use pgrx::pg_sys::{self, Node};

use super::memory::Context;
use super::node::{self, Stage, match_node};
use super::pointer::{Ptr, follow};
use super::tree::{Arena, Risk, Tree};
use super::{Oid, Type, report, sys};
use crate::ids::{LiteralId, Literals};

/// A column of one of a rule's literals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Slot {
    pub literal: LiteralId,
    pub column: usize,
    /// Whether it means the value as stored, before any proposed update.
    pub stored: bool,
}

impl Slot {
    /// The column as the repair leaves it.
    pub fn new(literal: LiteralId, column: usize) -> Self {
        Self { literal, column, stored: false }
    }

    pub(super) fn number(self) -> i32 {
        (1 + (self.literal.index() << 13 | usize::from(self.stored) << 12 | self.column)) as i32
    }

    pub(super) fn from_number(number: i32) -> Self {
        let bits = number as usize - 1;
        Self { literal: LiteralId::new(bits >> 13), column: bits & 0xFFF, stored: bits >> 12 & 1 == 1 }
    }
}

/// An analysed expression over the columns of a rule's literals.
#[derive(Clone)]
pub struct Expr {
    /// Its parameters are numbered as `inputs`. It and the planned tree live in `arena`.
    pub(super) tree: Tree,
    planned: OnceCell<Tree>,
    not_null_column: Option<Slot>,
    /// What `$1`, `$2` and so on stand for.
    pub inputs: Vec<(Slot, Type)>,
    pub ty: Type,
    /// The column, if the expression is no more than that.
    pub column: Option<Slot>,
    pub(super) risk: Risk,
    pub(super) arena: Arena,
}

impl Expr {
    /// A copy of a tree in `arena`, whose parameters stand for the columns that `slot` gives for their numbers.
    pub(super) fn new(arena: &Arena, tree: Tree, slot: impl Fn(i32) -> Slot) -> Self {
        let tree = arena.tree(arena.copy(tree));
        let mut inputs: Vec<(Slot, Type)> = Vec::new();

        for parameter in tree.parameters() {
            let slot = slot(parameter.paramid);
            let index = inputs.iter().position(|input| input.0 == slot).unwrap_or(inputs.len());
            if index == inputs.len() {
                inputs.push((slot, Type::new(parameter.paramtype, parameter.paramtypmod, parameter.paramcollid)));
            }
            // SAFETY: The copy is this function's own, and has each node once.
            unsafe { (*parameter.raw()).paramid = index as i32 + 1 };
        }

        let sole = |node: Option<Ptr<Node>>| node?.cast::<pg_sys::Param>().and(inputs.first()).map(|input| input.0);
        let column = sole(std::iter::successors(Some(tree.node()), |&node| relabelled(node)).last());
        let not_null_column = sole(tested_not_null(tree.node()));

        let (ty, risk) = (tree.ty(), tree.risk());
        Self { tree, planned: OnceCell::new(), not_null_column, inputs, ty, column, risk, arena: arena.clone() }
    }

    /// Its top node.
    pub(super) fn node(&self) -> Ptr<'_, Node> {
        self.arena.part(self.tree)
    }

    /// One of its nodes as an expression of its own.
    pub(super) fn part(&self, node: Ptr<Node>) -> Self {
        Self::new(&self.arena, self.tree.part(node), |number| self.inputs[number as usize - 1].0)
    }

    /// The columns that it reads.
    pub fn slots(&self) -> impl Iterator<Item = Slot> + '_ {
        self.inputs.iter().map(|input| input.0)
    }

    /// The literals that it reads.
    pub fn literals(&self) -> Literals {
        self.slots().map(|slot| slot.literal).collect()
    }

    /// The functions, operators and domains that it runs.
    pub fn calls(&self) -> Vec<Oid> {
        let mut calls = Vec::new();
        for part in node::descendants(self.node(), Stage::Analysed) {
            match_node!(part {
                FuncExpr(call) => calls.push(call.funcid),
                OpExpr(operation) => calls.push(operation.opno),
                ScalarArrayOpExpr(operation) => calls.push(operation.opno),
                RowCompareExpr(comparison) => calls.extend(node::oids(follow!(comparison.opnos))),
                Aggref(call) => calls.push(call.aggfnoid),
                WindowFunc(call) => calls.push(call.winfnoid),
                CoerceToDomain(cast) => calls.push(cast.resulttype),
                _ => {},
            });
        }
        calls
    }

    /// The column that it tests, if it is `column IS NOT NULL`.
    pub fn not_null_column(&self) -> Option<Slot> {
        self.not_null_column
    }

    /// The functions of users and extensions that it calls and that are not immutable, so may read tables.
    pub fn unseen_calls(&self) -> Vec<Oid> {
        unsafe extern "C-unwind" fn note(function: Oid, found: *mut std::ffi::c_void) -> bool {
            // SAFETY: The server is the caller, and `found` is the vector below.
            unsafe {
                report::boundary(|| {
                    (*found.cast::<Vec<Oid>>()).push(function);
                    Ok(false)
                })
            }
        }

        let mut found: Vec<Oid> = Vec::new();
        for part in node::descendants(self.node(), Stage::Analysed) {
            // SAFETY: It takes any node, and `found` outlives the call.
            unsafe { pg_sys::check_functions_in_node(part.raw(), Some(note), (&raw mut found).cast()) };
        }

        found.retain(|&function| {
            function.to_u32() >= pg_sys::FirstNormalObjectId
                && sys::func_volatile(function) as u8 != pg_sys::PROVOLATILE_IMMUTABLE
        });
        found
    }

    /// Whether it gives the same value for the same inputs at all times.
    pub fn is_immutable(&self) -> bool {
        !sys::contain_mutable_functions(self.node())
    }

    /// Whether it casts or divides, and so may be meant for some rows only.
    pub fn is_partial(&self) -> bool {
        self.risk == Risk::Partial
    }

    /// Whether it is no more than NULL.
    pub fn is_null_constant(&self) -> bool {
        self.tree.get::<pg_sys::Const>().is_some_and(|constant| constant.constisnull)
    }

    /// The tree as the executor wants it. Planning folds constants, so it waits for the first use.
    pub(super) fn planned(&self) -> Ptr<'_, Node> {
        // SAFETY: It takes an analysed expression, and makes the result in the arena.
        let plan = || unsafe { Ptr::new(pg_sys::expression_planner(self.node().raw().cast())) };
        self.arena.part(*self.planned.get_or_init(|| self.arena.tree(self.arena.memory().run(plan))))
    }

    /// SQL that means the same under the current settings, with `name` for each column.
    pub fn sql(&self, name: impl Fn(Slot) -> String) -> String {
        self.deparse(true, name)
    }

    /// Like [`Self::sql`] for people to read, without the casts that the parser adds by itself.
    pub fn text(&self, name: impl Fn(Slot) -> String) -> String {
        self.deparse(false, name)
    }

    /// The query of an expression that is `EXISTS (query)`, in parentheses.
    pub fn query_sql(&self, name: impl Fn(Slot) -> String) -> String {
        let exists = self.sql(name);
        exists.strip_prefix("((EXISTS ").and_then(|rest| rest.strip_suffix("))")).unwrap_or(&exists).into()
    }

    /// A copy in which no table of a subquery goes by a reserved name.
    pub fn sheltered(&self, is_reserved: &dyn Fn(&str) -> bool) -> Self {
        let tree = self.arena.tree(self.arena.copy(self.tree));
        self.arena.shelter(tree, is_reserved);
        Self { tree, planned: OnceCell::new(), ..self.clone() }
    }

    fn deparse(&self, with_casts: bool, name: impl Fn(Slot) -> String) -> String {
        // The server may write to the subqueries that it is given.
        let memory = Context::new();
        let template =
            sys::deparse_expression(self.node().copy_to(&memory), None, false, with_casts).unwrap_or_default();

        let (mut sql, mut quote, mut rest) = (String::from("("), None, template.chars().peekable());
        while let Some(character) = rest.next() {
            match (quote, character) {
                (None, '$') => {
                    let digits = std::iter::from_fn(|| rest.next_if(char::is_ascii_digit)?.to_digit(10));
                    let number = digits.fold(0, |number, digit| number * 10 + digit as usize);
                    sql += &name(self.inputs[number - 1].0);
                    continue;
                }
                (None, '\'' | '"') => quote = Some(character),
                (Some(open), _) if open == character => quote = None,
                _ => {}
            }
            sql.push(character);
        }
        sql + ")"
    }
}

/// What a node gives another type or collation, without changing its value.
fn relabelled(node: Ptr<Node>) -> Option<Ptr<Node>> {
    let inner = match_node!(node {
        RelabelType(relabel) => follow!(relabel.arg),
        CollateExpr(collate) => follow!(collate.arg),
        _ => None,
    });
    inner.map(Ptr::node)
}

/// What a node tests, if it is `IS NOT NULL` of a value as a whole.
fn tested_not_null(node: Ptr<Node>) -> Option<Ptr<Node>> {
    let test = node.cast::<pg_sys::NullTest>()?;
    let is_plain = test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL && !test.argisrow;
    follow!(test.arg).filter(|_| is_plain).map(Ptr::node)
}
