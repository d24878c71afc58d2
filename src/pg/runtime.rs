//! Runs expressions, and the types' own equality, order and hashing, within one call.
//!
//! Each value is checked against the type that the expression or the function takes.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::hash::BuildHasher;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ExprContext, ExprState, FmgrInfo};
use rustc_hash::{FxBuildHasher, FxHashMap};
use smallvec::SmallVec;

use super::expr::{Expr, Slot};
use super::memory::{Context, scratch, within};
use super::pointer::{Ptr, follow};
use super::sys::{self, Out};
use super::tree::Risk;
use super::{Oid, Type, Value, query, report, unless_failing};
use crate::error::Result;

/// A function of the server with the collation to call it under, or plain integer work.
#[derive(Clone, Copy)]
pub struct Method {
    pub(super) function: Oid,
    pub(super) collation: Oid,
    /// The types that its operator class gives it, which need not be those that it is declared with.
    pub(super) takes: [Oid; 2],
}

impl PartialEq for Method {
    fn eq(&self, other: &Self) -> bool {
        self.function == other.function && self.collation == other.collation
    }
}

impl Eq for Method {}

impl Method {
    pub(super) const INTEGER: Self = Self { function: Oid::INVALID, collation: Oid::INVALID, takes: [Oid::INVALID; 2] };

    fn of(ty: &Type, function: Oid) -> Option<Self> {
        match ty.is_integer() {
            true => Some(Self::INTEGER),
            false => {
                (function != Oid::INVALID).then_some(Self { function, collation: ty.collation, takes: [ty.base; 2] })
            }
        }
    }

    /// The type's own `=`.
    pub fn equality(ty: &Type) -> Option<Self> {
        Self::of(ty, ty.operators().equal_function)
    }

    /// The order of the type's B-trees.
    pub fn order(ty: &Type) -> Option<Self> {
        Self::of(ty, ty.operators().compare_function)
    }

    /// The hash that agrees with the type's own `=`.
    pub fn hashing(ty: &Type) -> Option<Self> {
        Self::of(ty, ty.operators().hash_function)
    }

    /// Hashes for the two sides of an operator, which agree wherever it is true.
    pub fn hashings(operator: Oid, collation: Oid, left: &Type, right: &Type) -> Option<[Self; 2]> {
        let (mut first, mut second) = (Oid::INVALID, Oid::INVALID);
        let hashable = sys::op_hashjoinable(operator, left.base)
            && sys::get_op_hash_functions(operator, Out(&mut first), Out(&mut second));

        let integers = left.is_integer() && right.is_integer() && operator.to_u32() < pg_sys::FirstNormalObjectId;
        let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
        sys::op_input_types(operator, Out(&mut left), Out(&mut right));
        let method =
            |(function, ty)| if integers { Self::INTEGER } else { Self { function, collation, takes: [ty; 2] } };
        hashable.then(|| [(first, left), (second, right)].map(method))
    }
}

/// Whether an operator is the equality of a type's default operator class, perhaps against another type.
pub fn is_equality_of(operator: Oid, ty: &Type) -> bool {
    sys::get_op_opfamily_strategy(operator, ty.operators().family) == pg_sys::BTEqualStrategyNumber as i32
}

/// Whether an operator or its negation belongs to a type's default operator class.
pub fn is_comparison_of(operator: Oid, ty: &Type) -> bool {
    let is_member = |operator| sys::get_op_opfamily_strategy(operator, ty.operators().family) != 0;
    is_member(operator) || is_member(sys::get_negator(operator))
}

/// The memory of a [`Runtime`], in which all its pointers live.
struct Parts {
    executor: Ptr<'static, ExprContext>,
    context: Context,
}

impl Drop for Parts {
    fn drop(&mut self) {
        // SAFETY: It is this value's own, and the functions that it shuts down still have their memory.
        unless_failing(|| unsafe { pg_sys::FreeExprContext(self.executor.raw(), true) });
    }
}

/// Keeps what it has prepared until it is dropped, which must be within the transaction.
#[derive(Default)]
pub struct Runtime {
    /// Made at the first use, since most commits need none.
    parts: std::cell::OnceCell<Parts>,
    /// By the address of the tree, which the copy of the expression keeps in use.
    expressions: RefCell<FxHashMap<usize, (Ptr<'static, ExprState>, Expr)>>,
    functions: RefCell<FxHashMap<Oid, Ptr<'static, FmgrInfo>>>,
}

impl Runtime {
    fn parts(&self) -> &Parts {
        self.parts.get_or_init(|| {
            let context = Context::new();
            // SAFETY: It is made in the context that is kept with it.
            let executor = context.run(|| unsafe { Ptr::new(pg_sys::CreateStandaloneExprContext()) });
            Parts { executor: executor.expect("an executor is made or fails"), context }
        })
    }

    fn state(&self, expr: &Expr) -> Ptr<'_, ExprState> {
        let key = expr.node().raw().addr();
        if let Some((state, _)) = self.expressions.borrow().get(&key) {
            return *state;
        }

        let planned = expr.planned();
        // SAFETY: The tree is planned and has no subquery, and it is kept as long as the state.
        let state =
            self.parts().context.run(|| unsafe { Ptr::new(pg_sys::ExecInitExpr(planned.raw().cast(), null_mut())) });
        let state = state.expect("an expression has a state");
        self.expressions.borrow_mut().insert(key, (state, expr.clone()));
        state
    }

    /// Whether a condition is true.
    #[inline]
    pub fn holds<'v>(&self, condition: &Expr, value: impl Fn(Slot) -> &'v Value) -> bool {
        match condition.not_null_column() {
            Some(slot) => !value(slot).is_null(),
            None => self.evaluate(condition, value).is_true(),
        }
    }

    /// The value of an expression, given those of its columns.
    pub fn evaluate<'v>(&self, expr: &Expr, value: impl Fn(Slot) -> &'v Value) -> Value {
        if let Some(slot) = expr.column {
            return value(slot).clone();
        }

        let (state, executor) = (self.state(expr), self.parts().executor);
        let memory = follow!(executor.ecxt_per_tuple_memory).expect("an executor has memory");
        let inputs: SmallVec<[_; 8]> = expr.inputs.iter().map(|(slot, ty)| (ty.oid, value(*slot))).collect();

        // SAFETY: The parameters have the types that the tree names, and its result is copied before it is freed.
        within(memory, || unsafe {
            (*executor.raw()).ecxt_param_list_info = query::parameters(inputs.iter().copied());
            let mut null = false;
            let datum = pg_sys::ExecEvalExpr(state.raw(), executor.raw(), &mut null);

            let result = Value::read(datum, null, expr.ty.oid, expr.ty.length, expr.ty.by_value);
            pg_sys::MemoryContextReset(memory.raw());
            result
        })
    }

    /// Like [`Self::evaluate`] in a subtransaction, with `None` where the values themselves raise an error.
    pub fn attempt<'v>(&self, expr: &Expr, value: impl Fn(Slot) -> &'v Value) -> Result<Option<Value>> {
        if expr.risk == Risk::None {
            return Ok(Some(self.evaluate(expr, value)));
        }

        let result = report::attempt(|| Ok(self.evaluate(expr, value)));
        if result.is_err() {
            // Its functions may have been left halfway.
            self.expressions.borrow_mut().remove(&expr.node().raw().addr());
        }
        match result {
            Err(error) if matches!(&error.state()[..2], "22" | "23" | "P0") => Ok(None),
            result => result.map(Some),
        }
    }

    fn function(&self, oid: Oid) -> Ptr<'_, FmgrInfo> {
        if let Some(&function) = self.functions.borrow().get(&oid) {
            return function;
        }

        // SAFETY: The server fills the struct, in the context that is kept with it.
        let info = self.parts().context.run(|| unsafe {
            let info = pg_sys::palloc0(size_of::<FmgrInfo>()).cast();
            pg_sys::fmgr_info(oid, info);
            Ptr::new(info)
        });

        let function = info.expect("memory is allocated or fails");
        self.functions.borrow_mut().insert(oid, function);
        function
    }

    /// Calls a function of one or two values that are not NULL, and returns its number or flag.
    fn call(&self, method: Method, first: &Value, second: Option<&Value>) -> usize {
        let info = self.function(method.function);
        assert_eq!(info.fn_nargs, 1 + i16::from(second.is_some()), "a method takes its arguments");
        let first = first.datum_as(method.takes[0]);
        let second = second.map(|second| second.datum_as(method.takes[1]));

        // SAFETY: The function takes these types, and its result is not followed.
        let result = scratch(|| unsafe {
            match second {
                Some(second) => pg_sys::FunctionCall2Coll(info.raw(), method.collation, first, second),
                None => pg_sys::FunctionCall1Coll(info.raw(), method.collation, first),
            }
        });
        result.value()
    }

    /// SQL's `IS NOT DISTINCT FROM`.
    pub fn equal(&self, method: Method, left: &Value, right: &Value) -> bool {
        left == right
            || (method != Method::INTEGER
                && !left.is_null()
                && !right.is_null()
                && self.call(method, left, Some(right)) as u8 != 0)
    }

    /// NULL comes first.
    #[inline]
    pub fn compare(&self, method: Method, left: &Value, right: &Value) -> Ordering {
        match method == Method::INTEGER {
            true => left.int().cmp(&right.int()),
            false if left.is_null() || right.is_null() => right.is_null().cmp(&left.is_null()),
            false => (self.call(method, left, Some(right)) as i32).cmp(&0),
        }
    }

    /// The hash of some expressions, or `None` if one is NULL and so equals nothing.
    pub fn hash_all<'a, 'v>(
        &self,
        parts: impl IntoIterator<Item = &'a (Expr, Method)>,
        value: impl Fn(Slot) -> &'v Value + Copy,
    ) -> Option<u64> {
        parts.into_iter().try_fold(0, |hash, (expr, method)| {
            let own = self.evaluate(expr, value);
            (!own.is_null()).then(|| self.hash(*method, &own, hash))
        })
    }

    /// Adds a value to a hash. The result is the same in every backend.
    pub fn hash(&self, method: Method, value: &Value, so_far: u64) -> u64 {
        let own = match value {
            Value::Null => 0,
            _ if method == Method::INTEGER => value.int().unwrap_or_default() as u64,
            _ => (self.call(method, value, None) as u32).into(),
        };
        FxBuildHasher.hash_one((so_far, own))
    }
}
