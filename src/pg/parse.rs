//! Expressions as trees: from text by the server's parser, or as its catalog stores them.
//!
//! Either way a column of a rule's literal becomes a parameter whose number holds its [`Slot`].

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CoercionContext, CoercionForm, Node, NodeTag};

use super::expr::Slot;
use super::tree::{Arena, Tree, parameter};
use super::{Oid, Type, list_items, new_node, report, text, walk};
use crate::error::{Error, Result};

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
        report::amend(|| self.0.run(analyse), |report| report.position = report.position.saturating_sub(PREFIX.len()))
    }

    /// Reads a tree of the catalog, or each of a list of them. Nothing is folded or looked up by name.
    pub fn stored(&self, tree: &str, resolve: ColumnResolver) -> Vec<Tree> {
        // SAFETY: The text is the catalog's, so it is a well-formed expression or a list of them.
        self.0.run(|| unsafe {
            let node = with_parameters(pg_sys::stringToNode(text::palloced(tree)).cast(), resolve);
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
            (!bound.is_null()).then(|| Tree(with_parameters(bound, resolve)))
        })
    }
}

/// A copy of a tree over one relation, with parameters for its columns.
///
/// # Safety
/// `node` is an analysed expression, or a list of them.
unsafe fn with_parameters(node: *mut Node, mut resolve: ColumnResolver) -> *mut Node {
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
    unsafe { pg_sys::replace_rte_variables(node, 1, 0, Some(replace), (&raw mut resolve).cast(), &mut has_queries) }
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

/// # Safety
/// `raw` is a parsed expression.
unsafe fn refuse_queries(raw: *mut Node) -> Result<()> {
    let mut found = false;
    // SAFETY: The walk passes only nodes.
    unsafe { walk(raw, true, &mut |node| found |= (*node).type_ == NodeTag::T_SubLink) };

    let hint = "Write the table as a literal of the rule: t(column = value) for EXISTS and IN, and NOT t(column = value) for their negations.";
    if found { Err(Error::Unsupported("subqueries are not allowed in a rule".into()).hint(hint)) } else { Ok(()) }
}

unsafe extern "C-unwind" fn column_reference(
    state: *mut pg_sys::ParseState,
    name: *mut pg_sys::ColumnRef,
) -> *mut Node {
    // SAFETY: Only `Arena::parse` installs this hook, with a live `Hook` as its state.
    unsafe {
        report::boundary(|| {
            let hook = &mut *(*state).p_ref_hook_state.cast::<Hook>();
            let fields = list_items::<pg_sys::String>((*name).fields);
            let named = fields.iter().filter(|&&field| (*field).type_ == NodeTag::T_String);
            let names: Vec<String> = named.filter_map(|&field| text::from_c((*field).sval)).collect();

            let at = offset(hook.encoded, (*name).location);
            Ok(reference((hook.resolve)(&names, names.len() < fields.len(), at)?))
        })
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

        let state = pg_sys::make_parsestate(null_mut());
        let (context, form) = (CoercionContext::COERCION_EXPLICIT, CoercionForm::COERCE_EXPLICIT_CAST);
        pg_sys::coerce_to_target_type(state, node.cast(), pg_sys::RECORDOID, row_type, -1, context, form, -1)
    }
}
