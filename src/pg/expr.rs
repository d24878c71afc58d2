//! Finished expressions. Each can be run in this process, or written into a query.

use std::cell::OnceCell;

use pgrx::pg_sys::{self, Node, NodeTag};

use super::memory::scratch;
use super::select::walk_deep;
use super::tree::{Arena, Risk, Tree};
use super::{Oid, Type, text};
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
    pub(super) node: *mut Node,
    planned: OnceCell<*mut pg_sys::Expr>,
    /// What `$1`, `$2` and so on stand for.
    pub inputs: Vec<(Slot, Type)>,
    pub ty: Type,
    /// The column, if the expression is no more than that.
    pub column: Option<Slot>,
    pub(super) risk: Risk,
    pub(super) arena: Arena,
}

impl Expr {
    /// Takes over a tree in `arena`.
    pub(super) unsafe fn new(arena: &Arena, node: *mut Node) -> Self {
        let mut inputs: Vec<(Slot, Type)> = Vec::new();
        let mut seen = rustc_hash::FxHashSet::default();
        unsafe {
            Tree(node).parameters().into_iter().for_each(|node| {
                // BETWEEN and IN may share a node between their parts.
                if seen.insert(node) {
                    let parameter = &mut *node.cast::<pg_sys::Param>();
                    let slot = Slot::from_number(parameter.paramid);
                    let index = inputs.iter().position(|input| input.0 == slot).unwrap_or(inputs.len());
                    if index == inputs.len() {
                        inputs
                            .push((slot, Type::new(parameter.paramtype, parameter.paramtypmod, parameter.paramcollid)));
                    }
                    parameter.paramid = index as i32 + 1;
                }
            });
            let mut core = node;
            loop {
                core = match (*core).type_ {
                    NodeTag::T_RelabelType => (*core.cast::<pg_sys::RelabelType>()).arg.cast(),
                    NodeTag::T_CollateExpr => (*core.cast::<pg_sys::CollateExpr>()).arg.cast(),
                    _ => break,
                };
            }
            let column = ((*core).type_ == NodeTag::T_Param).then(|| inputs[0].0);
            let (ty, risk) = (Tree(node).ty(), Tree(node).risk());
            Self { node, planned: OnceCell::new(), inputs, ty, column, risk, arena: arena.clone() }
        }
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
        unsafe {
            walk_deep(self.node, false, &mut |node| match (*node).type_ {
                NodeTag::T_FuncExpr => calls.push((*node.cast::<pg_sys::FuncExpr>()).funcid),
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    calls.push((*node.cast::<pg_sys::OpExpr>()).opno)
                }
                NodeTag::T_ScalarArrayOpExpr => calls.push((*node.cast::<pg_sys::ScalarArrayOpExpr>()).opno),
                NodeTag::T_RowCompareExpr => {
                    calls.extend(super::list_oids((*node.cast::<pg_sys::RowCompareExpr>()).opnos))
                }
                NodeTag::T_Aggref => calls.push((*node.cast::<pg_sys::Aggref>()).aggfnoid),
                NodeTag::T_WindowFunc => calls.push((*node.cast::<pg_sys::WindowFunc>()).winfnoid),
                NodeTag::T_CoerceToDomain => calls.push(pg_sys::exprType(node)),
                _ => {}
            });
        }
        calls
    }

    /// The column that it tests, if it is `column IS NOT NULL`.
    pub fn not_null_column(&self) -> Option<Slot> {
        unsafe {
            let test = ((*self.node).type_ == NodeTag::T_NullTest).then(|| *self.node.cast::<pg_sys::NullTest>())?;
            let plain = test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL && !test.argisrow;
            (plain && (*test.arg).type_ == NodeTag::T_Param).then(|| self.inputs[0].0)
        }
    }

    /// The functions of users and extensions that it calls and that are not immutable, so may read tables.
    pub fn unseen_calls(&self) -> Vec<Oid> {
        unsafe extern "C-unwind" fn note(function: Oid, found: *mut std::ffi::c_void) -> bool {
            // SAFETY: `found` is the vector below.
            unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
            false
        }

        let mut found: Vec<Oid> = Vec::new();
        // SAFETY: The walk passes only nodes, and `found` outlives it.
        unsafe {
            walk_deep(self.node, false, &mut |node| {
                pg_sys::check_functions_in_node(node, Some(note), (&raw mut found).cast());
            });
            found.retain(|&function| {
                function.to_u32() >= pg_sys::FirstNormalObjectId
                    && pg_sys::func_volatile(function) as u8 != pg_sys::PROVOLATILE_IMMUTABLE
            });
        }
        found
    }

    /// Whether it gives the same value for the same inputs at all times.
    pub fn is_immutable(&self) -> bool {
        unsafe { !pg_sys::contain_mutable_functions(self.node) }
    }

    /// Whether it casts or divides, and so may be meant for some rows only.
    pub fn is_partial(&self) -> bool {
        self.risk == Risk::Partial
    }

    /// Whether it is no more than NULL.
    pub fn is_null_constant(&self) -> bool {
        unsafe { (*self.node).type_ == NodeTag::T_Const && (*self.node.cast::<pg_sys::Const>()).constisnull }
    }

    /// The tree as the executor wants it. Planning folds constants, so it waits for the first use.
    pub(super) fn planned(&self) -> *mut pg_sys::Expr {
        *self.planned.get_or_init(|| self.arena.0.run(|| unsafe { pg_sys::expression_planner(self.node.cast()) }))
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
        let node = self.arena.0.run(|| super::tree::copy(Tree(self.node)));
        self.arena.shelter(Tree(node), is_reserved);
        Self { node, planned: OnceCell::new(), ..self.clone() }
    }

    fn deparse(&self, with_casts: bool, name: impl Fn(Slot) -> String) -> String {
        // SAFETY: The tree has no columns of its own, so it needs no context.
        let template = scratch(|| unsafe {
            // It may write to the subqueries that it is given.
            let copy = super::tree::copy(Tree(self.node));
            text::from_c(pg_sys::deparse_expression(copy, std::ptr::null_mut(), false, with_casts))
        });
        let template = template.unwrap_or_default();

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
