//! Expressions as trees: from text by the server's parser, or as its catalog stores them.
//!
//! Either way a column of a rule's literal becomes a parameter whose number holds its [`Slot`].

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CoercionContext, CoercionForm, Node, NodeTag};

use super::expr::Slot;
use super::select::{Select, walk_deep};
use super::tree::{Arena, Tree, parameter};
use super::{Oid, Type, list_items, new_node, report, text, walk};
use crate::error::{Error, Result};

/// The type of a [`Reference::Row`] that is of no table.
pub const ANY_ROW: Oid = pg_sys::RECORDOID;

const PREFIX: &str = "SELECT (";

unsafe extern "C-unwind" {
    fn get_partition_qual_relid(partition: Oid) -> *mut Node;
}

/// What a name in an expression stands for.
pub enum Reference {
    Column(Slot, Type),
    /// A whole row: its type and its columns.
    Row(Oid, Vec<(Slot, Type)>),
}

/// Resolves dotted names that start at a byte of the text. A final `*` is left out, and flagged.
pub type Resolver<'a> = &'a mut dyn FnMut(&[String], bool, usize) -> Result<Reference>;

/// Resolves the number of a column in a stored tree, where 0 is the whole row.
pub type ColumnResolver<'a> = &'a dyn Fn(i16) -> Result<Reference>;

struct Hook<'a> {
    resolve: Resolver<'a>,
    encoded: &'a [u8],
}

impl Arena {
    /// Analyses one scalar expression. An error's position counts characters of `expression`.
    pub fn parse(&self, expression: &str, resolve: Resolver) -> Result<Tree> {
        let sql = text::c_string(&format!("{PREFIX}{expression}\n)"));
        let mut hook = Hook { resolve, encoded: sql.as_bytes() };

        // SAFETY: `sql` and `hook` outlive the parse state, which is not used after this.
        let analyse = || unsafe {
            let raw = sole_target(pg_sys::raw_parser(sql.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_DEFAULT))?;
            refuse_writes(raw)?;

            let state = pg_sys::make_parsestate(null_mut());
            (*state).p_sourcetext = sql.as_ptr();
            (*state).p_pre_columnref_hook = Some(before_lookup);
            (*state).p_post_columnref_hook = Some(after_lookup);
            (*state).p_ref_hook_state = (&raw mut hook).cast();
            let node = pg_sys::transformExpr(state, raw, pg_sys::ParseExprKind::EXPR_KIND_SELECT_TARGET);
            if (*state).p_hasAggs || (*state).p_hasWindowFuncs || (*state).p_hasTargetSRFs {
                let message = "aggregate, window and set-returning functions are not allowed outside a subquery";
                let hint = "Put an aggregate in a subquery, as in (SELECT count(*) FROM t WHERE key = a.id), \
                            and make a set-returning function a literal, as in unnest(a.ids) u.";
                return Err(Error::Unsupported(message.into()).hint(hint));
            }

            pg_sys::assign_expr_collations(state, node);
            self.shelter(Tree(node), &is_ours);
            Ok(Tree(node))
        };
        report::amend(|| self.0.run(analyse), |report| report.position = report.position.saturating_sub(PREFIX.len()))
    }

    /// Analyses one query. `prefix` is put before it, and positions count from after that.
    pub fn parse_query(&self, prefix: &str, query: &str, resolve: Resolver) -> Result<Select> {
        let start = format!("EXISTS ({prefix}");
        let mut shifted = |names: &[String], star, at: usize| resolve(names, star, at.saturating_sub(start.len()));
        let parse = || self.parse(&format!("{start}{query}\n)"), &mut shifted);

        let tree =
            report::amend(parse, |report| report.position = report.position.saturating_sub(start.chars().count()))?;
        Select::of(tree).ok_or_else(|| Error::Syntax("this is not a single query".into()))
    }

    /// Reads a tree of the catalog, or each of a list of them. Nothing is folded or looked up by name.
    pub fn stored(&self, tree: &str, resolve: ColumnResolver) -> Vec<Tree> {
        // SAFETY: The text is the catalog's, so it is a well-formed expression or a list of them.
        self.0.run(|| unsafe {
            let node = with_parameters(pg_sys::stringToNode(text::palloced(tree)).cast(), 1, resolve);
            match (*node).type_ {
                NodeTag::T_List => list_items(node.cast()).into_iter().map(Tree).collect(),
                _ => vec![Tree(node)],
            }
        })
    }

    /// The condition for a row to lie in a partition, if there is any.
    ///
    /// This opens the partition and folds its key's expressions, with the current role's rights.
    pub fn partition_bound(&self, partition: Oid, resolve: ColumnResolver) -> Option<Tree> {
        // SAFETY: The server returns NULL or a fresh tree over the partition's columns.
        self.0.run(|| unsafe {
            let bound = pg_sys::ffi::pg_guard_ffi_boundary(|| get_partition_qual_relid(partition));
            (!bound.is_null()).then(|| Tree(with_parameters(bound, 1, resolve)))
        })
    }
}

/// A copy of a tree over the relation at `place` in its query, with parameters for its columns.
///
/// # Safety
/// `node` is an analysed expression, or a list of them.
pub(super) unsafe fn with_parameters(node: *mut Node, place: usize, mut resolve: ColumnResolver) -> *mut Node {
    unsafe extern "C-unwind" fn replace(
        column: *mut pg_sys::Var,
        context: *mut pg_sys::replace_rte_variables_context,
    ) -> *mut Node {
        // SAFETY: The server passes a column of the tree, and the argument that it got below.
        unsafe {
            report::boundary(|| {
                let resolve = *(*context).callback_arg.cast::<ColumnResolver>();
                Ok(reference(resolve((*column).varattno)?))
            })
        }
    }

    let mut has_queries = false;
    // SAFETY: `resolve` outlives the call.
    unsafe {
        pg_sys::replace_rte_variables(node, place as i32, 0, Some(replace), (&raw mut resolve).cast(), &mut has_queries)
    }
}

/// The byte of an expression's Rust string that the parser's `location` in its query means.
fn offset(query: &[u8], location: i32) -> usize {
    let before = query.get(PREFIX.len()..location as usize).unwrap_or_default();
    if before.is_ascii() { before.len() } else { text::decode(before).len() }
}

/// Where an expression names a function or a type with its schema.
pub fn qualified_names(expression: &str) -> Vec<usize> {
    let sql = text::c_string(&format!("{PREFIX}{expression}\n)"));
    let mut starts = Vec::new();

    // SAFETY: Each node is cast to the type that its tag names, and none outlives the context.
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

/// The expression of `SELECT (expression)`, if the text was no more than that.
///
/// # Safety
/// `statements` is a result of `raw_parser`.
unsafe fn sole_target(statements: *mut pg_sys::List) -> Result<*mut Node> {
    // SAFETY: A statement is cast only after its tag is seen.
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

/// Whether our own queries use a name for their tables, so that one in a subquery would hide it.
pub fn is_ours(alias: &str) -> bool {
    let is_numbered = alias.strip_prefix(['t', 'g']).is_some_and(|number| number.parse::<u8>().is_ok());
    is_numbered || alias.starts_with("aic_")
}

/// # Safety
/// `raw` is a parsed expression.
unsafe fn refuse_writes(raw: *mut Node) -> Result<()> {
    use NodeTag::{T_DeleteStmt, T_InsertStmt, T_IntoClause, T_LockingClause, T_MergeStmt, T_UpdateStmt};

    let mut writes = false;
    // SAFETY: The walk passes only nodes.
    unsafe {
        walk_deep(raw, true, &mut |node| {
            writes |= matches!(
                (*node).type_,
                T_DeleteStmt | T_InsertStmt | T_IntoClause | T_LockingClause | T_MergeStmt | T_UpdateStmt
            );
        });
    }

    let error = Error::InvalidRule("a query in a rule cannot write or lock rows".into());
    if writes { Err(error.hint("The rule's head says what may be changed.")) } else { Ok(()) }
}

/// Resolves a name outside all subqueries.
unsafe extern "C-unwind" fn before_lookup(state: *mut pg_sys::ParseState, name: *mut pg_sys::ColumnRef) -> *mut Node {
    // SAFETY: The server calls a hook with a live state and name.
    unsafe {
        report::boundary(|| if (*state).parentParseState.is_null() { resolve(state, name) } else { Ok(null_mut()) })
    }
}

/// Resolves a name in a subquery whose own tables do not have it.
unsafe extern "C-unwind" fn after_lookup(
    state: *mut pg_sys::ParseState,
    name: *mut pg_sys::ColumnRef,
    found: *mut Node,
) -> *mut Node {
    let outside = || {
        // SAFETY: The server calls a hook with a live state and name.
        match unsafe { resolve(state, name) } {
            // The server's own message can also name what the subquery's tables have.
            Err(error) if ["42703", "42P01"].contains(&error.state()) => Ok(null_mut()),
            result => result,
        }
    };
    // SAFETY: The server is the caller.
    if found.is_null() { unsafe { report::boundary(outside) } } else { null_mut() }
}

/// # Safety
/// `state` is that of `Arena::parse` or of one of its subqueries, so its hook state is a live `Hook`.
unsafe fn resolve(state: *mut pg_sys::ParseState, name: *mut pg_sys::ColumnRef) -> Result<*mut Node> {
    // SAFETY: The caller's promise. A field is read as a string only after its tag is seen.
    unsafe {
        let hook = &mut *(*state).p_ref_hook_state.cast::<Hook>();
        let fields = list_items::<pg_sys::String>((*name).fields);
        let named = fields.iter().filter(|&&field| (*field).type_ == NodeTag::T_String);
        let names: Vec<String> = named.filter_map(|&field| text::from_c((*field).sval)).collect();

        let at = offset(hook.encoded, (*name).location);
        Ok(reference((hook.resolve)(&names, names.len() < fields.len(), at)?))
    }
}

/// The node for what a name stands for, in the current memory context.
fn reference(reference: Reference) -> *mut Node {
    let (row_type, columns) = match reference {
        Reference::Column(slot, ty) => return parameter(slot, &ty),
        Reference::Row(row_type, columns) => (row_type, columns),
    };

    // SAFETY: It builds a row of fresh parameters, and the server checks that they fit the type.
    unsafe {
        let node = new_node::<pg_sys::RowExpr>(NodeTag::T_RowExpr);
        (*node).row_typeid = pg_sys::RECORDOID;
        (*node).location = -1;
        for (slot, ty) in columns {
            (*node).args = pg_sys::lappend((*node).args, parameter(slot, &ty).cast::<c_void>());
        }

        if row_type == pg_sys::RECORDOID {
            (*node).row_format = CoercionForm::COERCE_EXPLICIT_CALL;
            let name = |number| pg_sys::makeString(text::palloced(&format!("f{number}"))).cast();
            (*node).colnames = super::tree::list((1..=list_items::<Node>((*node).args).len()).map(name));
            return node.cast();
        }

        let state = pg_sys::make_parsestate(null_mut());
        let (context, form) = (CoercionContext::COERCION_EXPLICIT, CoercionForm::COERCE_EXPLICIT_CAST);
        pg_sys::coerce_to_target_type(state, node.cast(), pg_sys::RECORDOID, row_type, -1, context, form, -1)
    }
}
