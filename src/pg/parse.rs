//! Expressions as trees: from text by the server's parser, or as its catalog stores them.
//!
//! Either way a column of a rule's literal becomes a parameter whose number holds its [`Slot`].

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CoercionContext, CoercionForm, Node, NodeTag};

use super::expr::Slot;
use super::memory::Context;
use super::node::{self, Stage, match_node};
use super::pointer::{Ptr, follow, string};
use super::select::Select;
use super::tree::{Arena, Tree};
use super::{Oid, Type, report, sys, text};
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
    arena: &'a Arena,
    resolve: Resolver<'a>,
    encoded: &'a [u8],
}

impl Arena {
    /// Analyses one scalar expression. An error's position counts characters of `expression`.
    pub fn parse(&self, expression: &str, resolve: Resolver) -> Result<Tree> {
        let sql = text::c_string(&format!("{PREFIX}{expression}\n)"));
        let mut hook = Hook { arena: self, resolve, encoded: sql.as_bytes() };
        let analyse = || self.analyse(&sql, &mut hook);
        report::amend(analyse, |report| report.position = report.position.saturating_sub(PREFIX.len()))
    }

    fn analyse(&self, sql: &CStr, hook: &mut Hook) -> Result<Tree> {
        let raw = sole_target(self.memory(), sql)?;
        refuse_writes(raw)?;

        let state = self.parse_state();
        // SAFETY: The expression is the parser's. `sql` and `hook` outlive the parse state's use, which ends here.
        let tree = self.tree(self.memory().run(|| unsafe {
            (*state.raw()).p_sourcetext = sql.as_ptr();
            (*state.raw()).p_pre_columnref_hook = Some(before_lookup);
            (*state.raw()).p_post_columnref_hook = Some(after_lookup);
            (*state.raw()).p_ref_hook_state = std::ptr::from_mut(hook).cast();
            Ptr::new(pg_sys::transformExpr(state.raw(), raw.raw(), pg_sys::ParseExprKind::EXPR_KIND_SELECT_TARGET))
        }));

        if state.p_hasAggs || state.p_hasWindowFuncs || state.p_hasTargetSRFs {
            let message = "aggregate, window and set-returning functions are not allowed outside a subquery";
            let hint = "Put an aggregate in a subquery, as in (SELECT count(*) FROM t WHERE key = a.id), \
                        and make a set-returning function a literal, as in unnest(a.ids) u.";
            return Err(Error::Unsupported(message.into()).hint(hint));
        }

        self.memory().run(|| sys::assign_expr_collations(state, tree.node()));
        self.shelter(tree, &is_ours);
        Ok(tree)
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
        let read = self.memory().run(|| unsafe { Ptr::new(pg_sys::stringToNode(text::palloced(tree)).cast::<Node>()) });
        let whole = self.with_parameters(self.tree(read), 1, resolve);

        match whole.get::<pg_sys::List>() {
            Some(list) => node::nodes(Some(list)).map(|part| whole.part(part)).collect(),
            None => vec![whole],
        }
    }

    /// The condition for a row to lie in a partition, if there is any.
    ///
    /// This opens the partition and folds its key's expressions, with the current role's rights.
    pub fn partition_bound(&self, partition: Oid, resolve: ColumnResolver) -> Option<Tree> {
        // SAFETY: The server returns NULL or a fresh tree over the partition's columns.
        let bound = self
            .memory()
            .run(|| unsafe { Ptr::new(pg_sys::ffi::pg_guard_ffi_boundary(|| get_partition_qual_relid(partition))) });
        Some(self.with_parameters(self.tree(bound?), 1, resolve))
    }

    /// A copy of a tree over the relation at `place` in its query, with parameters for its columns.
    pub(super) fn with_parameters(&self, tree: Tree, place: usize, resolve: ColumnResolver) -> Tree {
        type Replace<'a> = &'a dyn Fn(i16) -> Result<*mut Node>;

        unsafe extern "C-unwind" fn step(
            column: *mut pg_sys::Var,
            context: *mut pg_sys::replace_rte_variables_context,
        ) -> *mut Node {
            // SAFETY: The server passes a column of the tree, and the argument that it got below.
            unsafe { report::boundary(|| (*(*context).callback_arg.cast::<Replace>())((*column).varattno)) }
        }

        let mut replace: Replace = &|number| Ok(self.reference(resolve(number)?));
        let (node, argument) = (self.part(tree).raw(), (&raw mut replace).cast());
        // SAFETY: The tree is an analysed expression or a list of them, and `replace` outlives the call.
        let replaced = || unsafe {
            Ptr::new(pg_sys::replace_rte_variables(node, place as i32, 0, Some(step), argument, &mut false))
        };
        self.tree(self.memory().run(replaced))
    }

    /// The node for what a name stands for, as a hook returns it.
    fn reference(&self, reference: Reference) -> *mut Node {
        let (row_type, columns) = match reference {
            Reference::Column(slot, ty) => return self.part(self.column(slot, &ty)).raw(),
            Reference::Row(row_type, columns) => (row_type, columns),
        };

        let memory = self.memory();
        let args = node::list(memory, columns.iter().map(|(slot, ty)| self.part(self.column(*slot, ty))));
        let mut row = pg_sys::RowExpr { args, row_typeid: ANY_ROW, location: -1, ..Default::default() };
        if row_type == ANY_ROW {
            row.row_format = CoercionForm::COERCE_EXPLICIT_CALL;
            row.colnames =
                node::list(memory, (1..=columns.len()).map(|number| node::name(memory, &format!("f{number}"))));
        }

        // SAFETY: Its parts are expressions and names of this arena, and it has no named type yet.
        let row = unsafe { node::make(memory, row) }.node();
        if row_type == ANY_ROW {
            return row.raw();
        }
        let cast =
            self.coerce(row, row_type, -1, CoercionContext::COERCION_EXPLICIT, CoercionForm::COERCE_EXPLICIT_CAST);
        cast.expect("a row can be cast to its type").raw()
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
    let memory = Context::new();
    let Ok(raw) = sole_target(&memory, &sql) else { return Vec::new() };

    let named = |part: Ptr<Node>| {
        match_node!(part {
            FuncCall(call) => Some((follow!(call.funcname)?.length, call.location)),
            TypeName(ty) => Some((follow!(ty.names)?.length, ty.location)),
            _ => None,
        })
    };
    let names = node::descendants(raw, Stage::Parsed).filter_map(named);
    let qualified = names.filter(|&(parts, location)| parts == 2 && location >= 0);
    qualified.map(|(_, location)| offset(sql.as_bytes(), location)).collect()
}

/// Parses `SELECT (expression)`, and returns the expression if the text was no more than that.
fn sole_target<'a>(memory: &'a Context, sql: &CStr) -> Result<Ptr<'a, Node>> {
    let statements = sys::raw_parser(memory, sql, pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
    let sole = |list: Option<Ptr<'a, pg_sys::List>>| node::nodes(list.filter(|list| list.length == 1)).next();

    let target = || {
        let statement = sole(statements)?.cast::<pg_sys::RawStmt>()?;
        let select = follow!(statement.stmt)?.cast::<pg_sys::SelectStmt>()?;
        let target = sole(follow!(select.targetList))?.cast::<pg_sys::ResTarget>()?;
        follow!(target.val).filter(|_| select.fromClause.is_null() && select.whereClause.is_null())
    };
    target().ok_or_else(|| Error::Syntax("this is not a single expression".into()))
}

/// Whether our own queries use a name for their tables, so that one in a subquery would hide it.
pub fn is_ours(alias: &str) -> bool {
    let is_numbered = alias.strip_prefix(['t', 'g']).is_some_and(|number| number.parse::<u8>().is_ok());
    is_numbered || alias.starts_with("aic_")
}

fn refuse_writes(raw: Ptr<Node>) -> Result<()> {
    use NodeTag::{T_DeleteStmt, T_InsertStmt, T_IntoClause, T_LockingClause, T_MergeStmt, T_UpdateStmt};

    let forbidden = [T_DeleteStmt, T_InsertStmt, T_IntoClause, T_LockingClause, T_MergeStmt, T_UpdateStmt];
    let writes = node::descendants(raw, Stage::Parsed).any(|part| forbidden.contains(&part.type_));

    let error = Error::InvalidRule("a query in a rule cannot write or lock rows".into());
    if writes { Err(error.hint("The rule's head says what may be changed.")) } else { Ok(()) }
}

/// Resolves a name outside all subqueries.
unsafe extern "C-unwind" fn before_lookup(state: *mut pg_sys::ParseState, name: *mut pg_sys::ColumnRef) -> *mut Node {
    // SAFETY: The server is the caller, with a live name and the state of `Arena::analyse` or of one of its subqueries.
    unsafe {
        report::boundary(|| match Ptr::new(name).filter(|_| (*state).parentParseState.is_null()) {
            Some(name) => (*(*state).p_ref_hook_state.cast::<Hook>()).column(name),
            None => Ok(null_mut()),
        })
    }
}

/// Resolves a name in a subquery whose own tables do not have it.
unsafe extern "C-unwind" fn after_lookup(
    state: *mut pg_sys::ParseState,
    name: *mut pg_sys::ColumnRef,
    found: *mut Node,
) -> *mut Node {
    // SAFETY: As in `before_lookup`.
    unsafe {
        report::boundary(|| match Ptr::new(name).filter(|_| found.is_null()) {
            Some(name) => (*(*state).p_ref_hook_state.cast::<Hook>()).outer_column(name),
            None => Ok(null_mut()),
        })
    }
}

impl Hook<'_> {
    fn column(&mut self, name: Ptr<pg_sys::ColumnRef>) -> Result<*mut Node> {
        let fields = follow!(name.fields);
        let names: Vec<String> =
            node::items::<pg_sys::String>(fields).filter_map(|field| string(follow!(field.sval))).collect();
        let has_star = names.len() < node::nodes(fields).count();

        let reference = (self.resolve)(&names, has_star, offset(self.encoded, name.location))?;
        Ok(self.arena.reference(reference))
    }

    /// Leaves an unknown name to the server, whose own message can also say what the subquery's tables have.
    fn outer_column(&mut self, name: Ptr<pg_sys::ColumnRef>) -> Result<*mut Node> {
        match self.column(name) {
            Err(error) if ["42703", "42P01"].contains(&error.state()) => Ok(null_mut()),
            result => result,
        }
    }
}
