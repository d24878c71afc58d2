//! When a value of one type may stand for one of another: only if the server reads both from the same bytes.

use std::cell::RefCell;
use std::ops::RangeInclusive;

use rustc_hash::FxHashMap;

use super::types::{INT2, INT4, INT8, OID};
use super::{Oid, report, sys};
use crate::error::Error;

#[derive(Clone)]
enum Fit {
    Never,
    Always,
    /// Between integer types, for these numbers.
    Within(RangeInclusive<i64>),
}

thread_local! {
    static KNOWN: RefCell<FxHashMap<(Oid, Oid), Fit>> = RefCell::default();
}

/// Called when a transaction ends, after which an OID may name another type.
pub(super) fn forget() {
    KNOWN.with_borrow_mut(FxHashMap::clear);
}

/// Raises an error unless a value of type `own`, which may be this `number`, serves as one of type `wanted`.
pub(super) fn require(own: Oid, number: Option<i64>, wanted: Oid) {
    let fits = match between_integers(own, wanted).unwrap_or_else(|| remembered(own, wanted)) {
        Fit::Never => false,
        Fit::Always => true,
        Fit::Within(range) => number.is_some_and(|number| range.contains(&number)),
    };

    if !fits {
        let [own, wanted] = [own, wanted].map(|ty| sys::format_type_with_typemod(ty, -1).unwrap_or_default());
        report::raise(Error::Internal(format!("a value of type {own} does not fit type {wanted}")));
    }
}

fn between_integers(own: Oid, wanted: Oid) -> Option<Fit> {
    let range = match wanted {
        INT2 => i16::MIN.into()..=i16::MAX.into(),
        INT4 => i32::MIN.into()..=i32::MAX.into(),
        INT8 => i64::MIN..=i64::MAX,
        OID => i32::MIN.into()..=u32::MAX.into(),
        _ => return None,
    };
    [INT2, INT4, INT8].contains(&own).then_some(Fit::Within(range))
}

fn remembered(own: Oid, wanted: Oid) -> Fit {
    if let Some(fit) = KNOWN.with_borrow(|known| known.get(&(own, wanted)).cloned()) {
        return fit;
    }

    let fit = between_bases(sys::getBaseType(own), sys::getBaseType(wanted));
    KNOWN.with_borrow_mut(|known| known.insert((own, wanted), fit.clone()));
    fit
}

fn between_bases(own: Oid, wanted: Oid) -> Fit {
    if own == wanted {
        return Fit::Always;
    }

    // The server casts `character` to `text` with a function only to trim it.
    let is_relabelled = sys::IsBinaryCoercible(own, wanted) || sys::IsBinaryCoercible(wanted, own);
    between_integers(own, wanted).unwrap_or(if is_relabelled { Fit::Always } else { Fit::Never })
}
