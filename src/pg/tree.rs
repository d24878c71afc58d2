//! Expression text to analysed trees, by the server's own parser.
//!
//! A column of a rule's literal becomes a parameter whose number holds its [`Slot`].

use std::ffi::c_void;
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, CoercionContext, CoercionForm, Node, NodeTag};

use super::expr::{Expr, Slot};
use super::memory::Context;
use super::{Oid, Type, list_items, new_node, report, text, walk};
use crate::error::{Error, Result};

const PREFIX: &str = "SELECT (";

/// What a name in an expression stands for.
pub enum Reference {
    Column(Slot, Type),
    /// A whole row: its type and its columns.
    Row(Oid, Vec<(Slot, Type)>),
}

/// Resolves dotted names that start at a byte of the text. A final `*` is left out, and flagged.
pub type Resolver<'a> = &'a mut dyn FnMut(&[String], bool, usize) -> Result<Reference>;

/// An expression under construction. It lives in the [`Arena`] that made it.
#[derive(Clone, Copy)]
pub struct Tree(pub(super) *mut Node);

/// Owns the trees of one rule set.
#[derive(Clone)]
pub struct Arena(pub(super) Rc<Context>);

struct Hook<'a> {
    resolve: Resolver<'a>,
    encoded: &'a [u8],
}

impl Arena {
    pub fn new() -> Self {
        Self(Rc::new(Context::lasting()))
    }

    /// Analyses one scalar expression. An error's position counts characters of `expression`.
    pub fn parse(&self, expression: &str, resolve: Resolver) -> Result<Tree> {
        let sql = text::c_string(&format!("{PREFIX}{expression}\n)"));
        let mut hook = Hook { resolve, encoded: sql.as_bytes() };
        let work = || unsafe {
            let raw = sole_target(pg_sys::raw_parser(sql.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_DEFAULT))?;
            refuse_queries(raw)?;
            let state = pg_sys::make_parsestate(null_mut());
            (*state).p_sourcetext = sql.as_ptr();
            (*state).p_pre_columnref_hook = Some(column_reference);
            (*state).p_ref_hook_state = (&raw mut hook).cast();
            let node = pg_sys::transformExpr(state, raw, pg_sys::ParseExprKind::EXPR_KIND_SELECT_TARGET);
            if (*state).p_hasAggs || (*state).p_hasWindowFuncs || (*state).p_hasTargetSRFs {
                let message = "aggregate, window and set-returning functions are not allowed in a rule";
                let hint =
                    "Say it with literals: two literals of one table compare its rows, and NOT says that none matches.";
                return Err(Error::Unsupported(message.into()).hint(hint));
            }
            pg_sys::assign_expr_collations(state, node);
            Ok(Tree(node))
        };
        report::amend(|| self.0.run(work), |report| report.position = report.position.saturating_sub(PREFIX.len()))
    }

    pub fn column(&self, slot: Slot, ty: &Type) -> Tree {
        Tree(self.0.run(|| unsafe { parameter(slot, ty) }))
    }

    /// `left op right`, for the operator with these dotted names, under `collation` unless it is 0.
    pub fn operator(&self, names: &[&str], left: Tree, right: Tree, collation: Oid) -> Tree {
        self.0.run(|| unsafe {
            let name = names
                .iter()
                .fold(null_mut(), |list, name| pg_sys::lappend(list, pg_sys::makeString(text::palloced(name)).cast()));
            let mut left = copy(left);
            if collation != Oid::INVALID && pg_sys::type_is_collatable(pg_sys::exprType(left)) {
                let node = new_node::<pg_sys::CollateExpr>(NodeTag::T_CollateExpr);
                ((*node).arg, (*node).collOid, (*node).location) = (left.cast(), collation, -1);
                left = node.cast();
            }
            let state = pg_sys::make_parsestate(null_mut());
            let node = pg_sys::make_op(state, name, left, copy(right), null_mut(), -1).cast();
            pg_sys::assign_expr_collations(state, node);
            Tree(node)
        })
    }

    /// `tree IS NULL`, or with `null` false `IS NOT NULL`, of the value as a whole.
    pub fn null_test(&self, tree: Tree, null: bool) -> Tree {
        self.0.run(|| unsafe {
            let node = new_node::<pg_sys::NullTest>(NodeTag::T_NullTest);
            ((*node).arg, (*node).location) = (self.typed(tree).0.cast(), -1);
            (*node).nulltesttype = if null { pg_sys::NullTestType::IS_NULL } else { pg_sys::NullTestType::IS_NOT_NULL };
            Tree(node.cast())
        })
    }

    pub fn is_not_true(&self, tree: Tree) -> Tree {
        self.0.run(|| unsafe {
            let node = new_node::<pg_sys::BooleanTest>(NodeTag::T_BooleanTest);
            ((*node).arg, (*node).booltesttype, (*node).location) =
                (tree.0.cast(), pg_sys::BoolTestType::IS_NOT_TRUE, -1);
            Tree(node.cast())
        })
    }

    /// `one OR (both AND and)`.
    pub fn either(&self, one: Tree, both: Tree, and: Tree) -> Tree {
        self.0.run(|| unsafe {
            let join = |kind, a: *mut Node, b: *mut Node| {
                pg_sys::makeBoolExpr(kind, pg_sys::lappend(pg_sys::lappend(null_mut(), a.cast()), b.cast()), -1)
                    .cast::<Node>()
            };
            Tree(join(pg_sys::BoolExprType::OR_EXPR, one.0, join(pg_sys::BoolExprType::AND_EXPR, both.0, and.0)))
        })
    }

    /// The parts of a condition that are joined by `AND`.
    pub fn conjuncts(&self, tree: Tree) -> Vec<Tree> {
        self.0.run(|| unsafe {
            let mut pending =
                vec![pg_sys::coerce_to_boolean(pg_sys::make_parsestate(null_mut()), tree.0, c"WHERE".as_ptr())];
            let mut parts = Vec::new();
            while let Some(node) = pending.pop() {
                let and = node.cast::<pg_sys::BoolExpr>();
                match (*node).type_ == NodeTag::T_BoolExpr && (*and).boolop == pg_sys::BoolExprType::AND_EXPR {
                    true => pending.extend(list_items::<Node>((*and).args).into_iter().rev()),
                    false => parts.push(Tree(node)),
                }
            }
            parts
        })
    }

    /// Casts as an assignment does or, if `explicit`, as `::` does. `None` if no such cast exists.
    pub fn cast(&self, tree: Tree, to: Oid, modifier: i32, explicit: bool) -> Option<Tree> {
        let context = if explicit { CoercionContext::COERCION_EXPLICIT } else { CoercionContext::COERCION_ASSIGNMENT };
        self.0.run(|| unsafe {
            let (state, form) = (pg_sys::make_parsestate(null_mut()), CoercionForm::COERCE_IMPLICIT_CAST);
            let node = pg_sys::coerce_to_target_type(
                state,
                copy(tree),
                pg_sys::exprType(tree.0),
                to,
                modifier,
                context,
                form,
                -1,
            );
            pg_sys::assign_expr_collations(state, node);
            (!node.is_null()).then_some(Tree(node))
        })
    }

    /// A quoted constant as text; anything else as it is.
    fn typed(&self, tree: Tree) -> Tree {
        tree.is_untyped().then(|| self.cast(tree, pg_sys::TEXTOID, -1, false)).flatten().unwrap_or(tree)
    }

    pub fn finish(&self, tree: Tree) -> Expr {
        unsafe { Expr::new(self, self.0.run(|| copy(tree))) }
    }
}

impl Tree {
    pub fn ty(self) -> Type {
        unsafe { Type::new(pg_sys::exprType(self.0), pg_sys::exprTypmod(self.0), pg_sys::exprCollation(self.0)) }
    }

    /// Whether it is a quoted constant or NULL, whose type its use decides.
    pub fn is_untyped(self) -> bool {
        unsafe { pg_sys::exprType(self.0) == pg_sys::UNKNOWNOID }
    }

    pub fn is_volatile(self) -> bool {
        unsafe { pg_sys::contain_volatile_functions(self.0) }
    }

    /// The operator, the collation and the sides of `left op right`.
    pub fn operands(self) -> Option<(Oid, Oid, Tree, Tree)> {
        unsafe {
            let operation = ((*self.0).type_ == NodeTag::T_OpExpr).then(|| *self.0.cast::<pg_sys::OpExpr>())?;
            let &[left, right] = list_items::<Node>(operation.args).as_slice() else { return None };
            pg_sys::op_strict(operation.opno).then_some((
                operation.opno,
                operation.inputcollid,
                Tree(left),
                Tree(right),
            ))
        }
    }
}

/// The byte of an expression's Rust string that the parser's `location` in its query means.
fn offset(query: &[u8], location: i32) -> usize {
    let before = query.get(PREFIX.len()..location as usize).unwrap_or_default();
    if before.is_ascii() { before.len() } else { text::decode(before).len() }
}

/// Where an expression names a function or a type with its schema.
pub fn qualified_names(expression: &str) -> Vec<usize> {
    let (sql, mut starts) = (text::c_string(&format!("{PREFIX}{expression}\n)")), Vec::new());
    super::memory::scratch(|| unsafe {
        let Ok(raw) = sole_target(pg_sys::raw_parser(sql.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_DEFAULT)) else {
            return;
        };
        walk(raw, true, &mut |node| {
            let (names, location) = match (*node).type_ {
                NodeTag::T_FuncCall => {
                    ((*node.cast::<pg_sys::FuncCall>()).funcname, (*node.cast::<pg_sys::FuncCall>()).location)
                }
                NodeTag::T_TypeName => {
                    ((*node.cast::<pg_sys::TypeName>()).names, (*node.cast::<pg_sys::TypeName>()).location)
                }
                _ => return,
            };
            if list_items::<Node>(names).len() == 2 && location >= 0 {
                starts.push(offset(sql.as_bytes(), location));
            }
        });
    });
    starts
}

unsafe fn copy(tree: Tree) -> *mut Node {
    unsafe { pg_sys::copyObjectImpl(tree.0.cast()).cast() }
}

unsafe fn parameter(slot: Slot, ty: &Type) -> *mut Node {
    unsafe {
        let node = new_node::<pg_sys::Param>(NodeTag::T_Param);
        ((*node).paramid, (*node).location) = (slot.number(), -1);
        ((*node).paramtype, (*node).paramtypmod, (*node).paramcollid) = (ty.oid, ty.modifier, ty.collation);
        node.cast()
    }
}

/// The expression of `SELECT (expression)`, if the text was no more than that.
unsafe fn sole_target(statements: *mut pg_sys::List) -> Result<*mut Node> {
    unsafe {
        if let &[statement] = list_items::<pg_sys::RawStmt>(statements).as_slice()
            && (*(*statement).stmt).type_ == NodeTag::T_SelectStmt
            && let select = &*(*statement).stmt.cast::<pg_sys::SelectStmt>()
            && select.fromClause.is_null()
            && select.whereClause.is_null()
            && let &[target] = list_items::<pg_sys::ResTarget>(select.targetList).as_slice()
        {
            return Ok((*target).val);
        }
    }
    Err(Error::Syntax("this is not a single expression".into()))
}

unsafe fn refuse_queries(raw: *mut Node) -> Result<()> {
    let mut found = false;
    unsafe { walk(raw, true, &mut |node| found |= (*node).type_ == NodeTag::T_SubLink) };
    let hint = "Write the table as a literal of the rule: t(column = value) for EXISTS and IN, and NOT t(column = value) for their negations.";
    if found { Err(Error::Unsupported("subqueries are not allowed in a rule".into()).hint(hint)) } else { Ok(()) }
}

unsafe extern "C-unwind" fn column_reference(
    state: *mut pg_sys::ParseState,
    reference: *mut pg_sys::ColumnRef,
) -> *mut Node {
    unsafe {
        report::boundary(|| {
            let hook = &mut *(*state).p_ref_hook_state.cast::<Hook>();
            let fields = list_items::<pg_sys::String>((*reference).fields);
            let named = fields.iter().filter(|&&field| (*field).type_ == NodeTag::T_String);
            let names: Vec<String> = named.filter_map(|&field| text::from_c((*field).sval)).collect();
            let at = offset(hook.encoded, (*reference).location);
            Ok(match (hook.resolve)(&names, names.len() < fields.len(), at)? {
                Reference::Column(slot, ty) => parameter(slot, &ty),
                Reference::Row(row_type, columns) => row(state, row_type, &columns),
            })
        })
    }
}

unsafe fn row(state: *mut pg_sys::ParseState, row_type: Oid, columns: &[(Slot, Type)]) -> *mut Node {
    unsafe {
        let node = new_node::<pg_sys::RowExpr>(NodeTag::T_RowExpr);
        ((*node).row_typeid, (*node).location) = (pg_sys::RECORDOID, -1);
        for (slot, ty) in columns {
            (*node).args = pg_sys::lappend((*node).args, parameter(*slot, ty).cast::<c_void>());
        }
        let (context, form) = (CoercionContext::COERCION_EXPLICIT, CoercionForm::COERCE_EXPLICIT_CAST);
        pg_sys::coerce_to_target_type(state, node.cast(), pg_sys::RECORDOID, row_type, -1, context, form, -1)
    }
}
