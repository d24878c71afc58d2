//! Finished expressions. Each can be run in this process, or written into a query.

use std::cell::OnceCell;

use pgrx::pg_sys::{self, Node, NodeTag};

use super::memory::scratch;
use super::tree::Arena;
use super::{Oid, Type, text, walk};

/// A column of one of a rule's literals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Slot {
    pub literal: usize,
    pub column: usize,
    /// Whether it means the value as stored, before any proposed update.
    pub stored: bool,
}

impl Slot {
    pub fn new(literal: usize, column: usize) -> Self {
        Self { literal, column, stored: false }
    }

    pub(super) fn number(self) -> i32 {
        (1 + (self.literal << 13 | usize::from(self.stored) << 12 | self.column)) as i32
    }

    fn from_number(number: i32) -> Self {
        let bits = number as usize - 1;
        Self { literal: bits >> 13, column: bits & 0xFFF, stored: bits >> 12 & 1 == 1 }
    }
}

#[derive(Clone)]
pub struct Expr {
    pub(super) node: *mut Node,
    planned: OnceCell<*mut pg_sys::Expr>,
    /// What `$1`, `$2` and so on stand for.
    pub inputs: Vec<(Slot, Type)>,
    pub ty: Type,
    /// The column, if the expression is no more than that.
    pub column: Option<Slot>,
    arena: Arena,
}

impl Expr {
    /// Takes over a tree in `arena`.
    pub(super) unsafe fn new(arena: &Arena, node: *mut Node) -> Self {
        let mut inputs: Vec<(Slot, Type)> = Vec::new();
        let mut seen = rustc_hash::FxHashSet::default();
        unsafe {
            walk(node, false, &mut |node| {
                // BETWEEN and IN may share a node between their parts.
                if (*node).type_ == NodeTag::T_Param && seen.insert(node) {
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
            let ty = super::tree::Tree(node).ty();
            Self { node, planned: OnceCell::new(), inputs, ty, column, arena: arena.clone() }
        }
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + '_ {
        self.inputs.iter().map(|input| input.0)
    }

    /// One bit for each literal that it reads.
    pub fn literals(&self) -> u64 {
        self.slots().fold(0, |mask, slot| mask | 1 << slot.literal)
    }

    /// The functions, operators and domains that it runs.
    pub fn calls(&self) -> Vec<Oid> {
        let mut calls = Vec::new();
        unsafe {
            walk(self.node, false, &mut |node| match (*node).type_ {
                NodeTag::T_FuncExpr => calls.push((*node.cast::<pg_sys::FuncExpr>()).funcid),
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    calls.push((*node.cast::<pg_sys::OpExpr>()).opno)
                }
                NodeTag::T_ScalarArrayOpExpr => calls.push((*node.cast::<pg_sys::ScalarArrayOpExpr>()).opno),
                NodeTag::T_RowCompareExpr => {
                    calls.extend(super::list_oids((*node.cast::<pg_sys::RowCompareExpr>()).opnos))
                }
                NodeTag::T_CoerceToDomain => calls.push(pg_sys::exprType(node)),
                _ => {}
            });
        }
        calls
    }

    /// The column that it tests, if it is `column IS NOT NULL`.
    pub(super) fn not_null_column(&self) -> Option<Slot> {
        unsafe {
            let test = ((*self.node).type_ == NodeTag::T_NullTest).then(|| *self.node.cast::<pg_sys::NullTest>())?;
            let plain = test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL && !test.argisrow;
            (plain && (*test.arg).type_ == NodeTag::T_Param).then(|| self.inputs[0].0)
        }
    }

    pub fn is_immutable(&self) -> bool {
        unsafe { !pg_sys::contain_mutable_functions(self.node) }
    }

    pub fn is_null_constant(&self) -> bool {
        unsafe { (*self.node).type_ == NodeTag::T_Const && (*self.node.cast::<pg_sys::Const>()).constisnull }
    }

    /// The tree as the executor wants it. Planning folds constants, so it waits for the first use.
    pub(super) fn planned(&self) -> *mut pg_sys::Expr {
        *self.planned.get_or_init(|| self.arena.0.run(|| unsafe { pg_sys::expression_planner(self.node.cast()) }))
    }

    /// SQL that means the same under the current settings, with `name` for each column.
    pub fn sql(&self, name: impl Fn(Slot) -> String) -> String {
        let template = scratch(|| unsafe {
            text::from_c(pg_sys::deparse_expression(self.node, std::ptr::null_mut(), false, true))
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
