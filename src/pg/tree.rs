//! Expressions under construction, made by the server's own functions so that they are well typed.
//!
//! A [`Tree`] lives in the [`Arena`] that made it. Whatever changes a tree copies it first.

use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, BoolExprType, BoolTestType, CoercionContext, CoercionForm, Node, NodeTag};

use super::expr::{Expr, Slot};
use super::memory::Context;
use super::{Oid, Type, list_items, new_node, select, text};
use crate::ids::Literals;

/// An analysed expression, in which parameters stand for the columns of literals.
#[derive(Clone, Copy)]
pub struct Tree(pub(super) *mut Node);

/// Owns the trees of one rule set.
#[derive(Clone)]
pub struct Arena(pub(super) Rc<Context>);

/// How likely an expression is to raise an error on a row that it was not meant for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Risk {
    /// It only compares.
    None,
    /// It calls a function.
    Call,
    /// It casts or divides, which people guard with another condition.
    Partial,
}

/// The parts of `left operator right`.
pub struct Operands {
    pub operator: Oid,
    pub collation: Oid,
    pub sides: [Tree; 2],
}

impl Arena {
    /// An empty arena, which may outlive the transaction.
    pub fn new() -> Self {
        Self(Rc::new(Context::lasting()))
    }

    /// A column of a literal.
    pub fn column(&self, slot: Slot, ty: &Type) -> Tree {
        Tree(self.0.run(|| parameter(slot, ty)))
    }

    /// A NULL whose type its use decides.
    pub fn null(&self) -> Tree {
        // SAFETY: It only allocates.
        Tree(self.0.run(|| unsafe { pg_sys::makeNullConst(pg_sys::UNKNOWNOID, -1, Oid::INVALID).cast() }))
    }

    /// `left = right`, by the operator that the search path gives.
    pub fn equals(&self, left: Tree, right: Tree) -> Tree {
        // SAFETY: The operands are fresh copies of analysed trees.
        self.0.run(|| unsafe {
            let name = list([pg_sys::makeString(text::palloced("=")).cast()]);
            let state = pg_sys::make_parsestate(null_mut());
            let node = pg_sys::make_op(state, name, copy(left), copy(right), null_mut(), -1).cast();
            pg_sys::assign_expr_collations(state, node);
            Tree(node)
        })
    }

    /// `left operator right` as a key or an index compares, under `collation` unless it is 0.
    ///
    /// Each side is cast in so many words, so that the SQL of the result finds the same operator.
    pub fn compare(&self, operator: Oid, left: Tree, right: Tree, collation: Oid) -> Tree {
        let (mut left_type, mut right_type) = (Oid::INVALID, Oid::INVALID);

        // SAFETY: The operands are fresh copies of analysed trees, cast to what the operator takes.
        self.0.run(|| unsafe {
            pg_sys::op_input_types(operator, &mut left_type, &mut right_type);
            let mut left = self.operand(left, left_type);
            let right = self.operand(right, right_type);

            let is_collatable = pg_sys::type_is_collatable(pg_sys::exprType(left));
            if collation != Oid::INVALID && is_collatable {
                let node = new_node::<pg_sys::CollateExpr>(NodeTag::T_CollateExpr);
                (*node).arg = left.cast();
                (*node).collOid = collation;
                (*node).location = -1;
                left = node.cast();
            }

            let (boolean, none) = (pg_sys::BOOLOID, Oid::INVALID);
            let node = pg_sys::make_opclause(operator, boolean, false, left.cast(), right.cast(), none, none);
            (*node.cast::<pg_sys::OpExpr>()).opfuncid = pg_sys::get_opcode(operator);
            pg_sys::assign_expr_collations(pg_sys::make_parsestate(null_mut()), node.cast());
            Tree(node.cast())
        })
    }

    /// A copy of `tree` as an operand of the declared type, or of its base type if that is polymorphic.
    fn operand(&self, tree: Tree, declared: Oid) -> *mut Node {
        // SAFETY: It only searches a cache.
        let is_polymorphic = unsafe { pg_sys::get_typtype(declared) } as u8 == pg_sys::TYPTYPE_PSEUDO;
        let wanted = if is_polymorphic { tree.ty().base } else { declared };
        copy(self.cast(tree, wanted, -1, true).unwrap_or(tree))
    }

    /// `tree IS NULL`, or with `null` false `IS NOT NULL`, of the value as a whole.
    pub fn null_test(&self, tree: Tree, null: bool) -> Tree {
        let typed = tree.is_untyped().then(|| self.cast(tree, pg_sys::TEXTOID, -1, false)).flatten();
        let kind = if null { pg_sys::NullTestType::IS_NULL } else { pg_sys::NullTestType::IS_NOT_NULL };

        // SAFETY: The node is new, and of this type.
        self.0.run(|| unsafe {
            let node = new_node::<pg_sys::NullTest>(NodeTag::T_NullTest);
            (*node).arg = typed.unwrap_or(tree).0.cast();
            (*node).nulltesttype = kind;
            (*node).location = -1;
            Tree(node.cast())
        })
    }

    /// `NOT tree`.
    pub fn not(&self, tree: Tree) -> Tree {
        // SAFETY: The tree is boolean.
        Tree(self.0.run(|| unsafe { pg_sys::make_notclause(tree.0.cast()).cast() }))
    }

    /// `tree IS FALSE`.
    pub fn is_false(&self, tree: Tree) -> Tree {
        // SAFETY: The node is new, and of this type.
        self.0.run(|| unsafe {
            let node = new_node::<pg_sys::BooleanTest>(NodeTag::T_BooleanTest);
            (*node).arg = tree.0.cast();
            (*node).booltesttype = BoolTestType::IS_FALSE;
            (*node).location = -1;
            Tree(node.cast())
        })
    }

    /// The conditions joined by `AND`.
    pub fn all(&self, conditions: impl IntoIterator<Item = Tree>) -> Tree {
        self.join(BoolExprType::AND_EXPR, conditions.into_iter().collect())
    }

    /// The conditions joined by `OR`.
    pub fn any(&self, conditions: impl IntoIterator<Item = Tree>) -> Tree {
        self.join(BoolExprType::OR_EXPR, conditions.into_iter().collect())
    }

    fn join(&self, kind: BoolExprType::Type, conditions: Vec<Tree>) -> Tree {
        // SAFETY: The parts are boolean trees.
        self.0.run(|| unsafe {
            match conditions[..] {
                [] => Tree(pg_sys::makeBoolConst(kind == BoolExprType::AND_EXPR, false)),
                [only] => only,
                _ => Tree(pg_sys::makeBoolExpr(kind, list(conditions.iter().map(|part| part.0)), -1).cast()),
            }
        })
    }

    /// `CASE WHEN guard THEN value END`, which no planner evaluates in another order.
    pub fn guarded(&self, guard: Tree, value: Tree) -> Tree {
        let ty = value.ty();

        // SAFETY: The nodes are new, and the result has the value's type in both branches.
        self.0.run(|| unsafe {
            let branch = new_node::<pg_sys::CaseWhen>(NodeTag::T_CaseWhen);
            (*branch).expr = guard.0.cast();
            (*branch).result = value.0.cast();

            let node = new_node::<pg_sys::CaseExpr>(NodeTag::T_CaseExpr);
            (*node).casetype = ty.oid;
            (*node).casecollid = ty.collation;
            (*node).args = list([branch.cast()]);
            (*node).defresult = pg_sys::makeNullConst(ty.oid, -1, ty.collation).cast();
            Tree(node.cast())
        })
    }

    /// An operation with other operands of the same types. Anything else comes back as it is.
    pub fn with_operands(&self, operation: Tree, sides: [Tree; 2]) -> Tree {
        if operation.operands().is_none() {
            return operation;
        }

        // SAFETY: The copy is an `OpExpr`, as `operands` has seen.
        self.0.run(|| unsafe {
            let node = copy(operation).cast::<pg_sys::OpExpr>();
            (*node).args = list(sides.map(|side| side.0));
            Tree(node.cast())
        })
    }

    /// The parts of a condition that are joined by `AND`.
    pub fn conjuncts(&self, tree: Tree) -> Vec<Tree> {
        // SAFETY: A node is read as a `BoolExpr` only after its tag is seen.
        self.0.run(|| unsafe {
            let state = pg_sys::make_parsestate(null_mut());
            let mut pending = vec![pg_sys::coerce_to_boolean(state, tree.0, c"WHERE".as_ptr())];
            let mut parts = Vec::new();
            while let Some(node) = pending.pop() {
                let and = node.cast::<pg_sys::BoolExpr>();
                match (*node).type_ == NodeTag::T_BoolExpr && (*and).boolop == BoolExprType::AND_EXPR {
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
        let form = CoercionForm::COERCE_IMPLICIT_CAST;

        // SAFETY: The operand is a fresh copy of an analysed tree.
        self.0.run(|| unsafe {
            let state = pg_sys::make_parsestate(null_mut());
            let from = pg_sys::exprType(tree.0);
            let node = pg_sys::coerce_to_target_type(state, copy(tree), from, to, modifier, context, form, -1);
            pg_sys::assign_expr_collations(state, node);
            (!node.is_null()).then_some(Tree(node))
        })
    }

    /// Makes a tree ready to run.
    pub fn finish(&self, tree: Tree) -> Expr {
        // SAFETY: The copy lives in this arena, and nothing else refers to it.
        unsafe { Expr::new(self, self.0.run(|| copy(tree))) }
    }
}

impl Tree {
    /// The type of its value.
    pub fn ty(self) -> Type {
        // SAFETY: It is an analysed expression.
        unsafe { Type::new(pg_sys::exprType(self.0), pg_sys::exprTypmod(self.0), pg_sys::exprCollation(self.0)) }
    }

    /// Whether it is a quoted constant or NULL, whose type its use decides.
    pub fn is_untyped(self) -> bool {
        self.ty().oid == pg_sys::UNKNOWNOID
    }

    /// Whether it may give another value each time.
    pub fn is_volatile(self) -> bool {
        // SAFETY: It is an analysed expression.
        unsafe { pg_sys::contain_volatile_functions(self.0) }
    }

    /// The parameters in it that stand for columns, also in its subqueries.
    pub(super) fn parameters(self) -> Vec<*mut pg_sys::Param> {
        let mut parameters = select::find::<pg_sys::Param>(self, NodeTag::T_Param);
        // SAFETY: They were found by their tag.
        parameters.retain(|&own| unsafe { (*own).paramkind } == pg_sys::ParamKind::PARAM_EXTERN);
        parameters
    }

    /// The column that it is, if it is no more than that.
    pub fn slot(self) -> Option<Slot> {
        // SAFETY: The node is read as a `Param` only after its tag is seen.
        let parameter = unsafe { ((*self.0).type_ == NodeTag::T_Param).then(|| *self.0.cast::<pg_sys::Param>()) }?;
        (parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN).then(|| Slot::from_number(parameter.paramid))
    }

    /// The literals that it reads.
    pub fn literals(self) -> Literals {
        self.parameters().into_iter().filter_map(|own| Tree(own.cast()).slot()).map(|slot| slot.literal).collect()
    }

    /// Whether it holds a subquery.
    pub fn has_query(self) -> bool {
        !select::find::<Node>(self, NodeTag::T_SubLink).is_empty()
    }

    /// What the planner takes one evaluation to cost. It evaluates the conditions of a scan in that order.
    pub fn cost(self) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: The server allows a missing planner state here.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, self.0, null_mut()) };
        cost.per_tuple
    }

    /// How likely it is to raise an error.
    pub fn risk(self) -> Risk {
        let mut risk = Risk::None;
        // SAFETY: Each node is cast to the type that its tag names.
        unsafe {
            select::walk_deep(self.0, false, &mut |node| {
                let own = match (*node).type_ {
                    NodeTag::T_CoerceViaIO | NodeTag::T_CoerceToDomain | NodeTag::T_ArrayCoerceExpr => Risk::Partial,
                    NodeTag::T_FuncExpr => function_risk(&*node.cast()),
                    NodeTag::T_OpExpr => operator_risk(&*node.cast()),
                    NodeTag::T_Param | NodeTag::T_Const | NodeTag::T_List | NodeTag::T_BoolExpr => Risk::None,
                    NodeTag::T_NullTest | NodeTag::T_BooleanTest => Risk::None,
                    NodeTag::T_RelabelType | NodeTag::T_CollateExpr => Risk::None,
                    _ => Risk::Call,
                };
                risk = risk.max(own);
            });
        }
        risk
    }

    /// Its parts, if it is `left operator right` for a strict operator.
    pub fn operands(self) -> Option<Operands> {
        // SAFETY: The node is read as an `OpExpr` only after its tag is seen.
        unsafe {
            let operation = ((*self.0).type_ == NodeTag::T_OpExpr).then(|| *self.0.cast::<pg_sys::OpExpr>())?;
            let &[left, right] = list_items::<Node>(operation.args).as_slice() else { return None };
            let (operator, collation) = (operation.opno, operation.inputcollid);
            pg_sys::op_strict(operator).then_some(Operands { operator, collation, sides: [Tree(left), Tree(right)] })
        }
    }
}

fn function_risk(call: &pg_sys::FuncExpr) -> Risk {
    // SAFETY: It only searches a cache.
    match unsafe { pg_sys::get_func_leakproof(call.funcid) } {
        true => Risk::None,
        false if call.funcformat == CoercionForm::COERCE_EXPLICIT_CAST => Risk::Partial,
        false => Risk::Call,
    }
}

fn operator_risk(operation: &pg_sys::OpExpr) -> Risk {
    // SAFETY: They only search caches, and the name is NULL or a string.
    let name = super::memory::scratch(|| unsafe {
        let is_leakproof = pg_sys::get_func_leakproof(pg_sys::get_opcode(operation.opno));
        (!is_leakproof).then(|| text::from_c(pg_sys::get_opname(operation.opno)))
    });
    let Some(name) = name else { return Risk::None };
    if matches!(name.as_deref(), Some("/" | "%")) { Risk::Partial } else { Risk::Call }
}

/// A deep copy in the current memory context.
pub(super) fn copy(tree: Tree) -> *mut Node {
    // SAFETY: A tree is a node.
    unsafe { pg_sys::copyObjectImpl(tree.0.cast()).cast() }
}

/// A list of nodes in the current memory context.
pub(super) fn list(nodes: impl IntoIterator<Item = *mut Node>) -> *mut pg_sys::List {
    // SAFETY: It starts from the empty list, and the nodes are only stored.
    nodes.into_iter().fold(null_mut(), |list, node| unsafe { pg_sys::lappend(list, node.cast()) })
}

/// The parameter for a column, in the current memory context.
pub(super) fn parameter(slot: Slot, ty: &Type) -> *mut Node {
    // SAFETY: The node is new, and of this type.
    unsafe {
        let node = new_node::<pg_sys::Param>(NodeTag::T_Param);
        (*node).paramid = slot.number();
        (*node).paramtype = ty.oid;
        (*node).paramtypmod = ty.modifier;
        (*node).paramcollid = ty.collation;
        (*node).location = -1;
        node.cast()
    }
}
