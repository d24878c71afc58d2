//! Expressions under construction, made by the server's own functions so that they are well typed.
//!
//! A [`Tree`] lives in the [`Arena`] that made it, and raises an error if it is used after that is gone.
//! Whatever changes a tree copies it first.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pgrx::pg_sys::{self, BoolExprType, BoolTestType, CoercionContext, CoercionForm, Node, NodeTag, PgNode};
use rustc_hash::FxHashSet;

use super::expr::{Expr, Slot};
use super::memory::Context;
use super::node::{self, Stage, Tagged};
use super::pointer::{Ptr, follow};
use super::sys::{self, Out};
use super::{Oid, Type, fit};
use crate::ids::Literals;

/// An analysed expression, in which parameters stand for the columns of literals.
#[derive(Clone, Copy)]
pub struct Tree {
    /// It is lent only while the arena exists.
    node: Ptr<'static, Node>,
    arena: u64,
}

/// Owns the trees of one rule set.
#[derive(Clone)]
pub struct Arena(Rc<Memory>);

struct Memory {
    context: Context,
    number: u64,
}

thread_local! {
    /// How many arenas were made, and the numbers of those that exist.
    static MADE: Cell<u64> = const { Cell::new(0) };
    static EXISTING: RefCell<FxHashSet<u64>> = RefCell::default();
}

impl Drop for Memory {
    fn drop(&mut self) {
        _ = EXISTING.try_with(|existing| existing.borrow_mut().remove(&self.number));
    }
}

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
        let number = MADE.replace(MADE.get() + 1);
        EXISTING.with_borrow_mut(|existing| existing.insert(number));
        Self(Rc::new(Memory { context: Context::new(), number }))
    }

    pub(super) fn memory(&self) -> &Context {
        &self.0.context
    }

    /// A node that was made in this arena.
    pub(super) fn tree<'a, T: PgNode + 'a>(&self, node: impl Into<Option<Ptr<'a, T>>>) -> Tree {
        Tree::new(node.into().expect("a node was made").node(), self.0.number)
    }

    /// A tree's node as a part for a new one. That of another arena is copied.
    pub(super) fn part(&self, tree: Tree) -> Ptr<'_, Node> {
        if tree.arena == self.0.number { tree.node } else { self.copy(tree) }
    }

    /// A deep copy.
    pub(super) fn copy(&self, tree: Tree) -> Ptr<'_, Node> {
        tree.node().copy_to(self.memory())
    }

    pub(super) fn parse_state(&self) -> Ptr<'_, pg_sys::ParseState> {
        sys::make_parsestate(self.memory(), None).expect("a parse state is made or fails")
    }

    /// A node that was made in this arena, with the collations that follow from its parts.
    fn collated(&self, node: Ptr<Node>) -> Tree {
        self.memory().run(|| sys::assign_expr_collations(self.parse_state(), node));
        self.tree(node)
    }

    /// A column of a literal.
    pub fn column(&self, slot: Slot, ty: &Type) -> Tree {
        let parameter = pg_sys::Param {
            paramid: slot.number(),
            paramtype: ty.oid,
            paramtypmod: ty.modifier,
            paramcollid: ty.collation,
            location: -1,
            ..Default::default()
        };
        // SAFETY: It has no parts.
        self.tree(unsafe { node::make(self.memory(), parameter) })
    }

    /// A NULL whose type its use decides.
    pub fn null(&self) -> Tree {
        self.tree(sys::makeNullConst(self.memory(), pg_sys::UNKNOWNOID, -1, Oid::INVALID))
    }

    /// `left = right`, by the operator that the search path gives.
    pub fn equals(&self, left: Tree, right: Tree) -> Tree {
        let name = node::list(self.memory(), [node::name(self.memory(), "=")]);
        let [left, right] = [left, right].map(|side| self.copy(side).raw());
        let state = self.parse_state().raw();

        // SAFETY: The name is a list of strings, and the operands are fresh copies of analysed trees.
        let make = || unsafe { Ptr::new(pg_sys::make_op(state, name, left, right, std::ptr::null_mut(), -1)) };
        self.collated(self.tree(self.memory().run(make)).node())
    }

    /// `left operator right` as a key or an index compares, under `collation` unless it is 0.
    ///
    /// Each side is cast in so many words, so that the SQL of the result finds the same operator.
    pub fn compare(&self, operator: Oid, left: Tree, right: Tree, collation: Oid) -> Tree {
        let (mut left_type, mut right_type) = (Oid::INVALID, Oid::INVALID);
        sys::op_input_types(operator, Out(&mut left_type), Out(&mut right_type));
        let mut left = self.operand(left, left_type);
        let right = self.operand(right, right_type);

        if collation != Oid::INVALID && sys::type_is_collatable(sys::exprType(left)) {
            let collate =
                pg_sys::CollateExpr { arg: left.raw().cast(), collOid: collation, location: -1, ..Default::default() };
            // SAFETY: Its part is an expression of this arena.
            left = unsafe { node::make(self.memory(), collate) }.node();
        }

        let operation = pg_sys::OpExpr {
            opno: operator,
            opfuncid: sys::get_opcode(operator),
            opresulttype: pg_sys::BOOLOID,
            args: node::list(self.memory(), [left, right]),
            location: -1,
            ..Default::default()
        };
        // SAFETY: The operands are of this arena, and `operand` has checked that the operator takes them.
        self.collated(unsafe { node::make(self.memory(), operation) }.node())
    }

    /// A copy of `tree` as an operand of the declared type, or of its base type if that is polymorphic.
    fn operand(&self, tree: Tree, declared: Oid) -> Ptr<'_, Node> {
        let is_polymorphic = sys::get_typtype(declared) as u8 == pg_sys::TYPTYPE_PSEUDO;
        let wanted = if is_polymorphic { tree.ty().base } else { declared };

        let operand = self.cast(tree, wanted, -1, true).unwrap_or(tree);
        operand.require(declared);
        self.copy(operand)
    }

    /// `tree IS NULL`, or with `null` false `IS NOT NULL`, of the value as a whole.
    pub fn null_test(&self, tree: Tree, null: bool) -> Tree {
        let typed = tree.is_untyped().then(|| self.cast(tree, pg_sys::TEXTOID, -1, false)).flatten();
        let arg = self.part(typed.unwrap_or(tree)).raw().cast();
        let nulltesttype = if null { pg_sys::NullTestType::IS_NULL } else { pg_sys::NullTestType::IS_NOT_NULL };

        let test = pg_sys::NullTest { arg, nulltesttype, location: -1, ..Default::default() };
        // SAFETY: Its part is an expression of this arena.
        self.tree(unsafe { node::make(self.memory(), test) })
    }

    /// `NOT tree`.
    pub fn not(&self, tree: Tree) -> Tree {
        self.connect(BoolExprType::NOT_EXPR, &[tree])
    }

    /// `tree IS FALSE`.
    pub fn is_false(&self, tree: Tree) -> Tree {
        let arg = self.part(tree).raw().cast();
        let test =
            pg_sys::BooleanTest { arg, booltesttype: BoolTestType::IS_FALSE, location: -1, ..Default::default() };
        // SAFETY: Its part is an expression of this arena, whose datum is only compared with 0.
        self.tree(unsafe { node::make(self.memory(), test) })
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
        match conditions[..] {
            [] => self.tree(sys::makeBoolConst(self.memory(), kind == BoolExprType::AND_EXPR, false)),
            [only] => only,
            _ => self.connect(kind, &conditions),
        }
    }

    fn connect(&self, boolop: BoolExprType::Type, conditions: &[Tree]) -> Tree {
        let args = node::list(self.memory(), conditions.iter().map(|&condition| self.part(condition)));
        let connected = pg_sys::BoolExpr { boolop, args, location: -1, ..Default::default() };
        // SAFETY: Its parts are expressions of this arena, whose datums are only compared with 0.
        self.tree(unsafe { node::make(self.memory(), connected) })
    }

    /// `CASE WHEN guard THEN value END`, which no planner evaluates in another order.
    pub fn guarded(&self, guard: Tree, value: Tree) -> Tree {
        let ty = value.ty();
        let null = self.tree(sys::makeNullConst(self.memory(), ty.oid, -1, ty.collation));
        let [expr, result, defresult] = [guard, value, null].map(|tree| self.part(tree).raw().cast());

        // SAFETY: The parts are expressions of this arena, and the result has the value's type in both branches.
        self.tree(unsafe {
            let branch = node::make(self.memory(), pg_sys::CaseWhen { expr, result, ..Default::default() });
            let args = node::list(self.memory(), [branch]);
            let case =
                pg_sys::CaseExpr { casetype: ty.oid, casecollid: ty.collation, args, defresult, ..Default::default() };
            node::make(self.memory(), case)
        })
    }

    /// An operation with other operands of the same types. Anything else comes back as it is.
    pub fn with_operands(&self, operation: Tree, sides: [Tree; 2]) -> Tree {
        let (Some(operands), Some(own)) = (operation.operands(), operation.get::<pg_sys::OpExpr>()) else {
            return operation;
        };
        for (side, before) in sides.into_iter().zip(operands.sides) {
            side.require(before.ty().oid);
        }

        let args = node::list(self.memory(), sides.map(|side| self.part(side)));
        // SAFETY: Its only parts are of this arena, and of the types that it had.
        self.tree(unsafe { node::make(self.memory(), pg_sys::OpExpr { args, ..*own }) })
    }

    /// The parts of a condition that are joined by `AND`.
    pub fn conjuncts(&self, tree: Tree) -> Vec<Tree> {
        let whole = sys::coerce_to_boolean(self.memory(), self.parse_state(), self.part(tree), c"WHERE");
        let mut pending = Vec::from_iter(whole);
        let mut parts = Vec::new();

        while let Some(part) = pending.pop() {
            match part.cast::<pg_sys::BoolExpr>().filter(|own| own.boolop == BoolExprType::AND_EXPR) {
                Some(and) => pending.extend(node::nodes(follow!(and.args)).rev()),
                None => parts.push(self.tree(part)),
            }
        }
        parts
    }

    /// Casts as an assignment does or, if `explicit`, as `::` does. `None` if no such cast exists.
    pub fn cast(&self, tree: Tree, to: Oid, modifier: i32, explicit: bool) -> Option<Tree> {
        let context = if explicit { CoercionContext::COERCION_EXPLICIT } else { CoercionContext::COERCION_ASSIGNMENT };
        let cast = self.coerce(self.copy(tree), to, modifier, context, CoercionForm::COERCE_IMPLICIT_CAST)?;
        Some(self.collated(cast))
    }

    /// A cast of a node that nothing else refers to.
    pub(super) fn coerce<'a>(
        &'a self,
        node: Ptr<'a, Node>,
        to: Oid,
        modifier: i32,
        context: CoercionContext::Type,
        form: CoercionForm::Type,
    ) -> Option<Ptr<'a, Node>> {
        let (state, from) = (self.parse_state().raw(), sys::exprType(node));
        // SAFETY: The node is an expression of the type that is named, and the result is made of it in this arena.
        self.memory().run(|| unsafe {
            Ptr::new(pg_sys::coerce_to_target_type(state, node.raw(), from, to, modifier, context, form, -1))
        })
    }

    /// Makes a tree ready to run.
    pub fn finish(&self, tree: Tree) -> Expr {
        Expr::new(self, tree, Slot::from_number)
    }
}

impl Tree {
    fn new(node: Ptr<Node>, arena: u64) -> Self {
        // SAFETY: The node is of that arena, and `Self::node` lends it only while that exists.
        let node = unsafe { Ptr::new(node.raw()) }.expect("a pointer is not null");
        Self { node, arena }
    }

    /// Its top node. It raises an error if the arena is gone.
    pub(super) fn node(&self) -> Ptr<'_, Node> {
        assert!(EXISTING.with_borrow(|existing| existing.contains(&self.arena)), "a tree has outlived its arena");
        self.node
    }

    /// Its top node, if that is a `T`.
    pub(super) fn get<T: Tagged>(&self) -> Option<Ptr<'_, T>> {
        self.node().cast()
    }

    /// One of its nodes as a tree.
    pub(super) fn part<T: PgNode>(&self, node: Ptr<T>) -> Self {
        Self::new(node.node(), self.arena)
    }

    /// Whether it or one of its subqueries has a node that is a `T`.
    pub(super) fn has<T: Tagged>(self) -> bool {
        node::find::<T>(self.node()).next().is_some()
    }

    /// Raises an error unless its values serve as ones of type `ty`.
    fn require(self, ty: Oid) {
        let own = sys::exprType(self.node());
        if own != ty {
            fit::require(own, None, ty);
        }
    }

    /// The type of its value.
    pub fn ty(self) -> Type {
        let node = self.node();
        Type::new(sys::exprType(node), sys::exprTypmod(node), sys::exprCollation(node))
    }

    /// Whether it is a quoted constant or NULL, whose type its use decides.
    pub fn is_untyped(self) -> bool {
        self.ty().oid == pg_sys::UNKNOWNOID
    }

    /// Whether it may give another value each time.
    pub fn is_volatile(self) -> bool {
        sys::contain_volatile_functions(self.node())
    }

    /// The parameters in it that stand for columns, also in its subqueries.
    pub(super) fn parameters(&self) -> impl Iterator<Item = Ptr<'_, pg_sys::Param>> {
        node::find::<pg_sys::Param>(self.node()).filter(|own| own.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
    }

    /// The column that it is, if it is no more than that.
    pub fn slot(self) -> Option<Slot> {
        let parameter = self.get::<pg_sys::Param>()?;
        (parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN).then(|| Slot::from_number(parameter.paramid))
    }

    /// The literals that it reads.
    pub fn literals(self) -> Literals {
        self.parameters().map(|own| Slot::from_number(own.paramid).literal).collect()
    }

    /// Whether it holds a subquery.
    pub fn has_query(self) -> bool {
        self.has::<pg_sys::SubLink>()
    }

    /// What the planner takes one evaluation to cost. It evaluates the conditions of a scan in that order.
    pub fn cost(self) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        sys::cost_qual_eval_node(Out(&mut cost), self.node(), None);
        cost.per_tuple
    }

    /// How likely it is to raise an error.
    pub fn risk(self) -> Risk {
        node::descendants(self.node(), Stage::Analysed).map(risk).max().unwrap_or(Risk::None)
    }

    /// Its parts, if it is `left operator right` for a strict operator.
    pub fn operands(self) -> Option<Operands> {
        let operation = self.get::<pg_sys::OpExpr>().filter(|own| own.xpr.type_ == NodeTag::T_OpExpr)?;
        let sides: Vec<Tree> = node::nodes(follow!(operation.args)).map(|side| self.part(side)).collect();

        let operands =
            Operands { operator: operation.opno, collation: operation.inputcollid, sides: sides.try_into().ok()? };
        sys::op_strict(operands.operator).then_some(operands)
    }
}

/// The risk of one node without its parts.
fn risk(node: Ptr<Node>) -> Risk {
    match node.type_ {
        NodeTag::T_CoerceViaIO | NodeTag::T_CoerceToDomain | NodeTag::T_ArrayCoerceExpr => Risk::Partial,
        NodeTag::T_FuncExpr => node.cast().map_or(Risk::Call, function_risk),
        NodeTag::T_OpExpr => node.cast().map_or(Risk::Call, operator_risk),
        NodeTag::T_Param | NodeTag::T_Const | NodeTag::T_List | NodeTag::T_BoolExpr => Risk::None,
        NodeTag::T_NullTest | NodeTag::T_BooleanTest => Risk::None,
        NodeTag::T_RelabelType | NodeTag::T_CollateExpr => Risk::None,
        _ => Risk::Call,
    }
}

fn function_risk(call: Ptr<pg_sys::FuncExpr>) -> Risk {
    match sys::get_func_leakproof(call.funcid) {
        true => Risk::None,
        false if call.funcformat == CoercionForm::COERCE_EXPLICIT_CAST => Risk::Partial,
        false => Risk::Call,
    }
}

fn operator_risk(operation: Ptr<pg_sys::OpExpr>) -> Risk {
    if sys::get_func_leakproof(sys::get_opcode(operation.opno)) {
        return Risk::None;
    }
    if matches!(sys::get_opname(operation.opno).as_deref(), Some("/" | "%")) { Risk::Partial } else { Risk::Call }
}
