//! The server's trees. A node is read only as the struct that its tag names.

use std::ffi::c_void;

use pgrx::pg_sys::{self, List, Node, NodeTag, PgNode};

use super::memory::Context;
use super::pointer::Ptr;
use super::{Oid, report, session, text};

/// The struct of the nodes with some tags.
///
/// # Safety
/// Each node with one of the tags starts with this struct.
pub(super) unsafe trait Tagged {
    const TAGS: &[NodeTag];
}

macro_rules! tagged {
    ($($name:ident: $($tag:ident)|+,)*) => {$(
        // SAFETY: the server names each tag after its struct, and defines the further ones to start with it.
        unsafe impl Tagged for pg_sys::$name {
            const TAGS: &[NodeTag] = &[$(NodeTag::$tag),+];
        }
    )*};
}

// Expressions, and the state of running queries.
tagged! {
    Aggref: T_Aggref,
    BoolExpr: T_BoolExpr,
    BooleanTest: T_BooleanTest,
    CallContext: T_CallContext,
    CaseExpr: T_CaseExpr,
    CaseWhen: T_CaseWhen,
    CoalesceExpr: T_CoalesceExpr,
    CoerceToDomain: T_CoerceToDomain,
    CollateExpr: T_CollateExpr,
    Const: T_Const,
    EventTriggerData: T_EventTriggerData,
    FromExpr: T_FromExpr,
    FuncExpr: T_FuncExpr,
    JoinExpr: T_JoinExpr,
    List: T_List | T_OidList | T_IntList,
    ModifyTableState: T_ModifyTableState,
    NullTest: T_NullTest,
    OpExpr: T_OpExpr | T_DistinctExpr | T_NullIfExpr,
    Param: T_Param,
    Query: T_Query,
    RangeTblEntry: T_RangeTblEntry,
    RangeTblRef: T_RangeTblRef,
    RelabelType: T_RelabelType,
    ResultRelInfo: T_ResultRelInfo,
    ReturnSetInfo: T_ReturnSetInfo,
    RowCompareExpr: T_RowCompareExpr,
    RowExpr: T_RowExpr,
    ScalarArrayOpExpr: T_ScalarArrayOpExpr,
    SortGroupClause: T_SortGroupClause,
    SubLink: T_SubLink,
    TargetEntry: T_TargetEntry,
    TriggerData: T_TriggerData,
    Var: T_Var,
    WindowFunc: T_WindowFunc,
}

#[cfg(not(feature = "pg15"))]
tagged! {
    RTEPermissionInfo: T_RTEPermissionInfo,
}

// What the parser makes.
tagged! {
    AlterEnumStmt: T_AlterEnumStmt,
    AlterFunctionStmt: T_AlterFunctionStmt,
    AlterObjectSchemaStmt: T_AlterObjectSchemaStmt,
    AlterTSConfigurationStmt: T_AlterTSConfigurationStmt,
    AlterTSDictionaryStmt: T_AlterTSDictionaryStmt,
    AlterTableCmd: T_AlterTableCmd,
    AlterTableStmt: T_AlterTableStmt,
    ColumnDef: T_ColumnDef,
    ColumnRef: T_ColumnRef,
    CompositeTypeStmt: T_CompositeTypeStmt,
    CreateDomainStmt: T_CreateDomainStmt,
    CreateEnumStmt: T_CreateEnumStmt,
    CreateFunctionStmt: T_CreateFunctionStmt,
    CreatePublicationStmt: T_CreatePublicationStmt,
    CreateRangeStmt: T_CreateRangeStmt,
    CreateSchemaStmt: T_CreateSchemaStmt,
    CreateStmt: T_CreateStmt | T_CreateForeignTableStmt,
    CreateTableAsStmt: T_CreateTableAsStmt,
    CreateTrigStmt: T_CreateTrigStmt,
    DefineStmt: T_DefineStmt,
    DropOwnedStmt: T_DropOwnedStmt,
    DropStmt: T_DropStmt,
    FuncCall: T_FuncCall,
    ObjectWithArgs: T_ObjectWithArgs,
    PartitionCmd: T_PartitionCmd,
    RangeVar: T_RangeVar,
    RawStmt: T_RawStmt,
    RenameStmt: T_RenameStmt,
    ResTarget: T_ResTarget,
    RoleSpec: T_RoleSpec,
    RuleStmt: T_RuleStmt,
    SelectStmt: T_SelectStmt,
    String: T_String,
    TypeCast: T_TypeCast,
    TypeName: T_TypeName,
    ViewStmt: T_ViewStmt,
}

/// A `match` on the struct of a node, which each arm gets as a [`Ptr`].
macro_rules! match_node {
    ($node:ident { $($kind:ident($name:ident) => $arm:expr,)* _ => $otherwise:expr, }) => {
        $(if let Some($name) = $node.cast::<pgrx::pg_sys::$kind>() { $arm } else)* { $otherwise }
    };
}
pub(super) use match_node;

impl<'a, T: PgNode> Ptr<'a, T> {
    /// It as any node.
    #[inline]
    pub fn node(self) -> Ptr<'a, Node> {
        // SAFETY: every node starts with its tag.
        unsafe { self.retype() }
    }

    /// It as a `U`, if its tag says so.
    #[inline]
    pub fn cast<U: Tagged>(self) -> Option<Ptr<'a, U>> {
        // SAFETY: the promise of `Tagged`.
        U::TAGS.contains(&self.node().type_).then(|| unsafe { self.retype() })
    }

    /// A deep copy.
    pub fn copy_to(self, memory: &Context) -> Ptr<'_, T> {
        // SAFETY: the copy is of the same type, and wholly in that context.
        let copy = memory.run(|| unsafe { Ptr::new(pg_sys::copyObjectImpl(self.raw().cast()).cast()) });
        copy.expect("a node has a copy")
    }
}

/// Puts a node into a context, and gives it its tag.
///
/// # Safety
/// Its pointers last as long as the context, and its parts are those that the server expects of such a node.
pub(super) unsafe fn make<T: Tagged + PgNode>(memory: &Context, node: T) -> Ptr<'_, T> {
    // SAFETY: the memory has room for the node, which starts with its tag. The rest is the caller's promise.
    let made = memory.run(|| unsafe {
        let made = pg_sys::palloc(size_of::<T>()).cast::<T>();
        made.write(node);
        (*made.cast::<Node>()).type_ = T::TAGS[0];
        Ptr::new(made)
    });
    made.expect("memory is allocated or fails")
}

/// A list of nodes for a field of another node. It is null if there are none.
pub(super) fn list<'a, T: PgNode + 'a>(memory: &'a Context, nodes: impl IntoIterator<Item = Ptr<'a, T>>) -> *mut List {
    // SAFETY: it starts from the empty list, and the nodes are only stored.
    let append = |list, node: Ptr<T>| memory.run(|| unsafe { pg_sys::lappend(list, node.raw().cast()) });
    nodes.into_iter().fold(std::ptr::null_mut(), append)
}

/// A string for a list of names.
pub(super) fn name<'a>(memory: &'a Context, name: &str) -> Ptr<'a, pg_sys::String> {
    let sval = memory.run(|| text::palloced(name));
    // SAFETY: the string is in the same context.
    unsafe { make(memory, pg_sys::String { sval, ..Default::default() }) }
}

/// The cells of a list of this kind. `None` is the empty list.
fn cells<'a>(list: Option<Ptr<'a, List>>, kind: NodeTag) -> &'a [pg_sys::ListCell] {
    let Some(list) = list else { return &[] };
    assert_eq!(list.type_, kind, "a list is of another kind");

    // SAFETY: a list has that many cells.
    unsafe { std::slice::from_raw_parts(list.elements, list.length as usize) }
}

/// The nodes of a list, without any that is null.
pub(super) fn nodes<'a>(list: Option<Ptr<'a, List>>) -> impl DoubleEndedIterator<Item = Ptr<'a, Node>> {
    // SAFETY: a list of this kind that a node points to holds nodes, which last as long.
    cells(list, NodeTag::T_List).iter().filter_map(|cell| unsafe { Ptr::new(cell.ptr_value.cast()) })
}

/// The nodes of a list that are a `T`.
pub(super) fn items<'a, T: Tagged + 'a>(list: Option<Ptr<'a, List>>) -> impl DoubleEndedIterator<Item = Ptr<'a, T>> {
    nodes(list).filter_map(Ptr::cast)
}

/// The OIDs of a list.
pub(super) fn oids(list: Option<Ptr<List>>) -> Vec<Oid> {
    // SAFETY: a list of this kind holds OIDs.
    cells(list, NodeTag::T_OidList).iter().map(|cell| unsafe { cell.oid_value }).collect()
}

/// How far the server has taken an expression.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Parsed,
    Analysed,
}

/// Every node of an expression and of its subqueries, each before its parts. It does not recurse.
pub(super) fn descendants<'a>(root: Ptr<'a, Node>, stage: Stage) -> impl Iterator<Item = Ptr<'a, Node>> {
    unsafe extern "C-unwind" fn push(node: *mut Node, pending: *mut c_void) -> bool {
        // SAFETY: the walker passes null or a part of the tree, and the vector below.
        unsafe {
            report::boundary(|| {
                (*pending.cast::<Vec<Ptr<Node>>>()).extend(Ptr::new(node));
                Ok(false)
            })
        }
    }

    let mut pending = vec![root];
    std::iter::from_fn(move || {
        session::check_interrupts();
        let node = pending.pop()?;
        let first_part = pending.len();
        let parts = (&raw mut pending).cast();

        // SAFETY: a walker fails on a node of the other stage, and else only calls `push` for its direct parts.
        unsafe {
            match (stage, node.cast::<pg_sys::Query>()) {
                (Stage::Parsed, _) => pg_sys::raw_expression_tree_walker(node.raw(), Some(push), parts),
                (Stage::Analysed, Some(query)) => pg_sys::query_tree_walker(query.raw(), Some(push), parts, 0),
                (Stage::Analysed, None) => pg_sys::expression_tree_walker(node.raw(), Some(push), parts),
            }
        };
        pending[first_part..].reverse();
        Some(node)
    })
}

/// The nodes of an analysed expression and of its subqueries that are a `T`.
pub(super) fn find<'a, T: Tagged + 'a>(root: Ptr<'a, Node>) -> impl Iterator<Item = Ptr<'a, T>> {
    descendants(root, Stage::Analysed).filter_map(Ptr::cast)
}
