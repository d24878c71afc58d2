//! Runs expressions, and the types' own equality, order and hashing, within one call.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::hash::BuildHasher;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum};
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::expr::{Expr, Slot};
use super::memory::{Context, scratch, within};
use super::tree::Risk;
use super::{Oid, Type, Value, report, unless_failing};
use crate::error::Result;

/// A function of the server with the collation to call it under, or plain integer work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Method {
    pub(super) function: Oid,
    pub(super) collation: Oid,
}

impl Method {
    pub(super) const INTEGER: Self = Self { function: Oid::INVALID, collation: Oid::INVALID };

    fn of(ty: &Type, function: Oid) -> Option<Self> {
        match ty.is_integer() {
            true => Some(Self::INTEGER),
            false => (function != Oid::INVALID).then_some(Self { function, collation: ty.collation }),
        }
    }

    pub fn equality(ty: &Type) -> Option<Self> {
        Self::of(ty, ty.operators().equal_function)
    }

    pub fn order(ty: &Type) -> Option<Self> {
        Self::of(ty, ty.operators().compare_function)
    }

    pub fn hashing(ty: &Type) -> Option<Self> {
        Self::of(ty, ty.operators().hash_function)
    }

    /// Hashes for the two sides of an operator, which agree wherever it is true.
    pub fn hashings(operator: Oid, collation: Oid, left: &Type, right: &Type) -> Option<[Self; 2]> {
        let (mut first, mut second) = (Oid::INVALID, Oid::INVALID);
        let hashable = unsafe {
            pg_sys::op_hashjoinable(operator, left.base)
                && pg_sys::get_op_hash_functions(operator, &mut first, &mut second)
        };
        let integers = left.is_integer() && right.is_integer() && operator.to_u32() < pg_sys::FirstNormalObjectId;
        hashable.then(|| {
            [first, second].map(|function| if integers { Self::INTEGER } else { Self { function, collation } })
        })
    }
}

/// Whether an operator is the equality of a type's default operator class, perhaps against another type.
pub fn is_equality_of(operator: Oid, ty: &Type) -> bool {
    // SAFETY: Both only search caches, and a type's entry is never freed.
    unsafe {
        let family = (*pg_sys::lookup_type_cache(ty.base, pg_sys::TYPECACHE_BTREE_OPFAMILY as i32)).btree_opf;
        pg_sys::get_op_opfamily_strategy(operator, family) == pg_sys::BTEqualStrategyNumber as i32
    }
}

struct Prepared {
    state: *mut pg_sys::ExprState,
    parameters: pg_sys::ParamListInfo,
}

/// It must not outlive the expressions that it has run.
#[derive(Default)]
pub struct Runtime {
    /// Made at the first use, since most commits need none.
    parts: std::cell::OnceCell<(Context, *mut pg_sys::ExprContext)>,
    expressions: RefCell<FxHashMap<*mut pg_sys::Node, Prepared>>,
    functions: RefCell<FxHashMap<Oid, *mut pg_sys::FmgrInfo>>,
}

impl Runtime {
    fn parts(&self) -> &(Context, *mut pg_sys::ExprContext) {
        self.parts.get_or_init(|| {
            let context = Context::for_call();
            let executor = context.run(|| unsafe { pg_sys::CreateStandaloneExprContext() });
            (context, executor)
        })
    }

    /// Whether a condition is true.
    #[inline]
    pub fn holds<'v>(&self, condition: &Expr, value: impl Fn(Slot) -> &'v Value) -> bool {
        match condition.not_null_column() {
            Some(slot) => !value(slot).is_null(),
            None => self.evaluate(condition, value).is_true(),
        }
    }

    pub fn evaluate<'v>(&self, expr: &Expr, value: impl Fn(Slot) -> &'v Value) -> Value {
        if let Some(slot) = expr.column {
            return value(slot).clone();
        }
        let (context, executor) = self.parts();
        let mut expressions = self.expressions.borrow_mut();
        let prepared = expressions.entry(expr.node).or_insert_with(|| {
            let planned = expr.planned();
            context.run(|| unsafe {
                Prepared {
                    state: pg_sys::ExecInitExpr(planned, null_mut()),
                    parameters: pg_sys::makeParamList(expr.inputs.len() as i32),
                }
            })
        });
        unsafe {
            let parameters = (*prepared.parameters).params.as_mut_slice(expr.inputs.len());
            for (parameter, (slot, ty)) in parameters.iter_mut().zip(&expr.inputs) {
                let value = value(*slot);
                *parameter =
                    pg_sys::ParamExternData { value: value.datum(), isnull: value.is_null(), pflags: 0, ptype: ty.oid };
            }
            (**executor).ecxt_param_list_info = prepared.parameters;
            let memory = (**executor).ecxt_per_tuple_memory;
            let result = within(memory, || {
                let mut null = false;
                let datum = pg_sys::ExecEvalExpr(prepared.state, *executor, &mut null);
                Value::of(datum, null, &expr.ty)
            });
            if !(*memory).isReset {
                pg_sys::MemoryContextReset(memory);
            }
            result
        }
    }

    /// Like [`Self::evaluate`] in a subtransaction, with `None` where the values themselves raise an error.
    pub fn attempt<'v>(&self, expr: &Expr, value: impl Fn(Slot) -> &'v Value) -> Result<Option<Value>> {
        if expr.risk == Risk::None {
            return Ok(Some(self.evaluate(expr, value)));
        }

        // A rollback would free the parts.
        self.parts();
        let result = report::attempt(|| Ok(self.evaluate(expr, value)));
        if result.is_err() {
            // Its functions may have been left halfway.
            self.expressions.borrow_mut().remove(&expr.node);
        }
        match result {
            Err(error) if matches!(&error.state()[..2], "22" | "23" | "P0") => Ok(None),
            result => result.map(Some),
        }
    }

    pub(super) fn function(&self, function: Oid) -> *mut pg_sys::FmgrInfo {
        *self.functions.borrow_mut().entry(function).or_insert_with(|| {
            self.parts().0.run(|| unsafe {
                let info = pg_sys::palloc0(size_of::<pg_sys::FmgrInfo>()).cast();
                pg_sys::fmgr_info(function, info);
                info
            })
        })
    }

    pub(super) fn call(&self, method: Method, left: Datum, right: Datum) -> usize {
        let function = self.function(method.function);
        scratch(|| unsafe { pg_sys::FunctionCall2Coll(function, method.collation, left, right).value() })
    }

    /// SQL's `IS NOT DISTINCT FROM`.
    pub fn equal(&self, method: Method, left: &Value, right: &Value) -> bool {
        left == right
            || (method != Method::INTEGER
                && !left.is_null()
                && !right.is_null()
                && self.call(method, left.datum(), right.datum()) as u8 != 0)
    }

    /// NULL comes first.
    pub fn compare(&self, method: Method, left: &Value, right: &Value) -> Ordering {
        if left.is_null() || right.is_null() {
            return right.is_null().cmp(&left.is_null());
        }
        match method {
            Method::INTEGER => left.int().cmp(&right.int()),
            _ => (self.call(method, left.datum(), right.datum()) as i32).cmp(&0),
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
            _ => {
                let function = self.function(method.function);
                scratch(|| unsafe {
                    pg_sys::FunctionCall1Coll(function, method.collation, value.datum()).value() as u32
                })
                .into()
            }
        };
        FxBuildHasher.hash_one((so_far, own))
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Some((_, executor)) = self.parts.get() {
            unless_failing(|| unsafe { pg_sys::FreeExprContext(*executor, true) });
        }
    }
}
