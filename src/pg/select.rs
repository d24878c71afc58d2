//! The queries in a rule: what they read, and copies of them that read something else.
//!
//! A [`Select`] lives in the [`Arena`] that made it, and whatever changes one copies it first. The rows
//! of the rule's literals are parameters in it, at any depth.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Query, RTEKind, RangeTblEntry, SubLink, SubLinkType};

use super::parse::{ColumnResolver, with_parameters};
use super::tree::{Arena, Tree, copy, list};
use super::{Oid, Type, list_items, new_node, report, session, text};
use crate::error::Result;

/// A subquery, with what an expression makes of its rows.
#[derive(Clone, Copy)]
pub struct Select(pub(super) *mut SubLink);

/// One use of a table or a view.
pub struct Read {
    pub relation: Oid,
    pub is_view: bool,
    /// The numbers of the columns that are read, where 0 is the whole row.
    pub columns: Vec<i16>,
    /// Its number in the query's own `FROM`, if it stands there whole and not on the nullable side of a join.
    pub place: Option<usize>,
    /// Whether its heirs are left out.
    pub only: bool,
}

/// The sole output of a query that adds up its rows.
pub enum Total {
    /// Whether there is any.
    Exists,
    /// How many have a value, or how many there are.
    Count(Option<Tree>),
    /// The sum of a value, and whether that of no values is 0 and not NULL.
    Sum(Tree, bool),
}

/// A correlated aggregate, for all of its groups at once.
pub struct Grouped {
    /// The query without its correlation, and with its own side of each equality as further outputs.
    pub groups: Select,
    /// The query over no rows.
    pub empty: Select,
    /// For each further output, the operator of `output = value` and that value.
    pub keys: Vec<(Oid, Tree)>,
}

/// Visits every node of an analysed expression and of its subqueries or, with `raw`, of a parsed one.
///
/// # Safety
/// `node` is null or a tree of that stage.
pub(super) unsafe fn walk_deep(node: *mut Node, raw: bool, visit: &mut dyn FnMut(*mut Node)) {
    struct Walk<'a>(bool, &'a mut dyn FnMut(*mut Node));

    unsafe extern "C-unwind" fn step(node: *mut Node, walk: *mut c_void) -> bool {
        // SAFETY: The server's walkers pass a part of the tree and the `Walk` below. They check the stack's depth.
        !node.is_null()
            && unsafe {
                report::boundary(|| {
                    let Walk(raw, visit) = &mut *walk.cast::<Walk>();
                    session::check_interrupts();
                    visit(node);
                    Ok(match (*node).type_ {
                        _ if *raw => pg_sys::raw_expression_tree_walker(node, Some(step), walk),
                        NodeTag::T_Query => pg_sys::query_tree_walker(node.cast(), Some(step), walk, 0),
                        _ => pg_sys::expression_tree_walker(node, Some(step), walk),
                    })
                })
            }
    }

    let mut walk = Walk(raw, visit);
    // SAFETY: `walk` outlives the call.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| step(node, (&raw mut walk).cast())) };
}

/// The nodes of a tree and of its subqueries that have this tag.
pub(super) fn find<T>(tree: Tree, tag: NodeTag) -> Vec<*mut T> {
    let mut found = Vec::new();
    // SAFETY: A tree is an analysed expression.
    unsafe { walk_deep(tree.0, false, &mut |node| found.extend(((*node).type_ == tag).then_some(node.cast()))) };
    found
}

/// A copy of an expression in which `replace` may put another node for each one, outside subqueries.
fn mutate(tree: Tree, mut replace: &mut dyn FnMut(*mut Node) -> Result<Option<*mut Node>>) -> Tree {
    type Replace<'a> = &'a mut dyn FnMut(*mut Node) -> Result<Option<*mut Node>>;

    unsafe extern "C-unwind" fn step(node: *mut Node, replace: *mut c_void) -> *mut Node {
        if node.is_null() {
            return node;
        }
        // SAFETY: The server's mutator passes a part of the tree, and the closure below.
        unsafe {
            report::boundary(|| {
                let replaced = (*replace.cast::<Replace>())(node)?;
                let again: unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node = step;
                // Version 15 declares the callback without its parameters.
                #[cfg(feature = "pg15")]
                let again = std::mem::transmute::<
                    unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node,
                    unsafe extern "C-unwind" fn() -> *mut Node,
                >(again);
                Ok(replaced.unwrap_or_else(|| pg_sys::expression_tree_mutator(node, Some(again), replace)))
            })
        }
    }

    // SAFETY: `replace` outlives the call.
    Tree(unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| step(tree.0, (&raw mut replace).cast())) })
}

impl Arena {
    /// An expression with what `lift` makes of each of its outermost subqueries.
    pub fn lift(&self, tree: Tree, lift: &mut dyn FnMut(Select) -> Result<Tree>) -> Tree {
        self.0.run(|| {
            // SAFETY: It reads the tag of a node.
            mutate(tree, &mut |node| match unsafe { (*node).type_ } {
                NodeTag::T_SubLink => lift(Select(node.cast())).map(|lifted| Some(lifted.0)),
                _ => Ok(None),
            })
        })
    }

    /// The query of a view, which the caller has locked.
    pub fn view(&self, view: Oid) -> Select {
        // SAFETY: The relation is open while its query is copied, and the server fails unless it is a view.
        self.0.run(|| unsafe {
            let relation = pg_sys::relation_open(view, pg_sys::AccessShareLock as i32);
            let query = copy(Tree(pg_sys::get_view_query(relation).cast()));
            pg_sys::relation_close(relation, pg_sys::NoLock as i32);

            let link = new_node::<SubLink>(NodeTag::T_SubLink);
            (*link).subLinkType = SubLinkType::EXISTS_SUBLINK;
            (*link).subselect = query;
            Select(link)
        })
    }

    fn copy_select(&self, select: Select) -> Select {
        Select(self.0.run(|| copy(select.tree())).cast())
    }

    /// The conditions of the query that read just the table at `place`, and whether they are all that it has.
    ///
    /// `further` are conditions on its outputs, for which `output` says which one a parameter stands for.
    pub fn filters(
        &self,
        select: Select,
        place: usize,
        further: &[Tree],
        output: &dyn Fn(Tree) -> Option<usize>,
        resolve: ColumnResolver,
    ) -> (Vec<Tree>, bool) {
        let targets = select.targets();
        let inside = |condition: &Tree| {
            let replace = &mut |node| Ok(output(Tree(node)).map(|column| copy(targets[column])));
            self.0.run(|| mutate(*condition, replace))
        };
        let pushed: Vec<Tree> = further.iter().filter(|_| select.is_row_wise()).map(inside).collect();

        let all: Vec<Tree> =
            select.conditions().into_iter().chain(pushed).flat_map(|own| self.conjuncts(own)).collect();
        let own: Vec<Tree> = all.iter().filter_map(|&condition| self.on_table(condition, place, resolve)).collect();
        let is_complete =
            own.len() == all.len() && select.is_from_one_table() && (further.is_empty() || select.is_row_wise());
        (own, is_complete)
    }

    /// An expression of a query with parameters for its columns, if they are all of the table at `place`.
    pub fn on_table(&self, tree: Tree, place: usize, resolve: ColumnResolver) -> Option<Tree> {
        // SAFETY: They were found by their tag.
        let is_own =
            |column: &*mut pg_sys::Var| unsafe { (**column).varno as usize == place && (**column).varattno >= 0 };
        let is_simple = [NodeTag::T_SubLink, NodeTag::T_Aggref].iter().all(|&tag| find::<Node>(tree, tag).is_empty());
        let fits = is_simple && find(tree, NodeTag::T_Var).iter().all(is_own);

        // SAFETY: The tree is an analysed expression.
        fits.then(|| Tree(self.0.run(|| unsafe { with_parameters(tree.0, place, resolve) })))
    }

    /// A copy in which the table at `place` is the `WITH` query of this name, whose columns have the same names.
    pub fn reading(&self, select: Select, place: usize, name: &str) -> Select {
        let copy = self.copy_select(select);
        let entry = copy.entries()[place - 1];

        // SAFETY: The entry is the copy's own. It gets all that the server reads to write a `WITH` query's name.
        self.0.run(|| unsafe {
            let table = (*entry).relid;
            let last = list_items::<Node>((*(*entry).eref).colnames).len() as i16;
            let column = |number| super::names::column_name(table, number).unwrap_or_default();
            let names = (1..=last).map(|number| pg_sys::makeString(text::palloced(&column(number))).cast());

            (*entry).rtekind = RTEKind::RTE_CTE;
            (*entry).ctename = text::palloced(name);
            (*entry).relid = Oid::INVALID;
            (*entry).alias = pg_sys::makeAlias((*(*entry).eref).aliasname, null_mut());
            (*entry).eref = pg_sys::makeAlias((*(*entry).eref).aliasname, list(names));
        });
        copy
    }

    /// The query for all groups at once, if it is an aggregate whose only parameters are in equalities of its `WHERE`.
    pub fn grouped(&self, select: Select) -> Option<Grouped> {
        let is_value = [SubLinkType::EXPR_SUBLINK, SubLinkType::EXISTS_SUBLINK].contains(&select.kind());
        if !is_value || !select.is_one_aggregate() {
            return None;
        }

        let groups = self.copy_select(select);
        // SAFETY: Every query has a join tree.
        let filter = Some(Tree(unsafe { (*groups.query().jointree).quals })).filter(|filter| !filter.0.is_null())?;
        let (correlated, rest): (Vec<Tree>, Vec<Tree>) =
            self.conjuncts(filter).into_iter().partition(|own| !own.literals().is_empty());
        let keys: Vec<(Tree, Oid, Tree)> = correlated.into_iter().map(correlation).collect::<Option<_>>()?;

        let empty = self.copy_select(select);
        // SAFETY: Both queries are fresh copies, and the new outputs are numbered after the last.
        self.0.run(|| unsafe {
            for (own, filter) in [(groups, self.all(rest)), (empty, self.any([]))] {
                (*own.0).subLinkType = SubLinkType::EXISTS_SUBLINK;
                (*own.query().jointree).quals = filter.0;
            }
            let query = (*groups.0).subselect.cast::<Query>();
            for (key, number) in keys.iter().zip(select.targets().len() as i16 + 1..) {
                let target = pg_sys::makeTargetEntry(key.0.0.cast(), number, text::palloced("key"), false);
                (*query).targetList = pg_sys::lappend((*query).targetList, target.cast());
            }
        });

        // Groups that no row asks for are computed too, so nothing may fail on them.
        let is_safe = groups.tree().literals().is_empty() && groups.tree().risk() < super::tree::Risk::Partial;
        let keys: Vec<(Oid, Tree)> = keys.into_iter().map(|key| (key.1, key.2)).collect();
        (is_safe && !keys.is_empty()).then_some(Grouped { groups, empty, keys })
    }

    /// Gives other names to the tables in the subqueries of a tree that go by a reserved one.
    pub fn shelter(&self, tree: Tree, is_reserved: &dyn Fn(&str) -> bool) {
        for entry in find::<Query>(tree, NodeTag::T_Query).into_iter().flat_map(entries) {
            // SAFETY: Every entry has an `eref`. The new alias keeps the names of the old one's columns.
            self.0.run(|| unsafe {
                let alias = (*entry).alias.as_ref();
                let table =
                    ((*entry).rtekind == RTEKind::RTE_RELATION).then(|| super::names::table_name((*entry).relid));
                let name = match (alias, table.flatten()) {
                    (None, Some(table)) => table.name,
                    _ => text::from_c((*(*entry).eref).aliasname).unwrap_or_default(),
                };
                if is_reserved(&name) {
                    let other = text::palloced(&format!("inner_{name}"));
                    (*entry).alias = pg_sys::makeAlias(other, alias.map_or(null_mut(), |alias| alias.colnames));
                    (*(*entry).eref).aliasname = other;
                }
            });
        }
    }
}

/// The query's own side, the operator and the other side of `column = parameter`, if `GROUP BY` would agree with it.
fn correlation(condition: Tree) -> Option<(Tree, Oid, Tree)> {
    let operands = condition.operands()?;
    let is_outer =
        |side: Tree| find::<Node>(side, NodeTag::T_Var).is_empty() && find::<Node>(side, NodeTag::T_SubLink).is_empty();
    let (own, operator, outer) = match operands.sides {
        [own, outer] if is_outer(outer) => (own, operands.operator, outer),
        // SAFETY: It only searches a cache.
        [outer, own] if is_outer(outer) => (own, unsafe { pg_sys::get_commutator(operands.operator) }, outer),
        _ => return None,
    };

    let ty = own.ty();
    let is_equality =
        ty.oid == ty.base && ty.collation == operands.collation && super::runtime::is_equality_of(operator, &ty);
    (is_equality && own.literals().is_empty()).then_some((own, operator, outer))
}

/// The range table of a query that [`find`] gave.
fn entries(query: *mut Query) -> Vec<*mut RangeTblEntry> {
    // SAFETY: A range table is a list of entries.
    unsafe { list_items((*query).rtable) }
}

impl Select {
    /// The subquery that an expression is, if it is no more than that.
    pub fn of(tree: Tree) -> Option<Self> {
        // SAFETY: It reads the tag of a node.
        (unsafe { (*tree.0).type_ } == NodeTag::T_SubLink).then_some(Self(tree.0.cast()))
    }

    /// It as an expression.
    pub fn tree(self) -> Tree {
        Tree(self.0.cast())
    }

    /// Whether another is the same but for its place in the text.
    pub fn is_same(self, other: Self) -> bool {
        // SAFETY: Both are nodes.
        unsafe { pg_sys::equal(self.0.cast(), other.0.cast()) }
    }

    fn link(self) -> SubLink {
        // SAFETY: The invariant of this type.
        unsafe { *self.0 }
    }

    fn kind(self) -> SubLinkType::Type {
        self.link().subLinkType
    }

    fn query(self) -> Query {
        // SAFETY: An analysed subquery is a query.
        unsafe { *self.link().subselect.cast() }
    }

    fn entries(self) -> Vec<*mut RangeTblEntry> {
        entries(self.link().subselect.cast())
    }

    fn outputs(self) -> impl Iterator<Item = pg_sys::TargetEntry> {
        // SAFETY: A target list is a list of targets.
        unsafe { list_items::<pg_sys::TargetEntry>(self.query().targetList).into_iter().map(|target| *target) }
            .filter(|target| !target.resjunk)
    }

    fn targets(self) -> Vec<Tree> {
        self.outputs().map(|target| Tree(target.expr.cast())).collect()
    }

    /// The name and the type of each output.
    pub fn columns(self) -> Vec<(String, Type)> {
        // SAFETY: A name is null or a string.
        let name = |target: &pg_sys::TargetEntry| unsafe { text::from_c(target.resname) }.unwrap_or_default();
        self.outputs().map(|target| (name(&target), Tree(target.expr.cast()).ty())).collect()
    }

    /// Whether it is `EXISTS`, for which no output counts.
    pub fn is_exists(self) -> bool {
        self.kind() == SubLinkType::EXISTS_SUBLINK
    }

    /// The comparison of `IN` or `ANY`.
    pub fn any_test(self) -> Option<Tree> {
        (self.kind() == SubLinkType::ANY_SUBLINK).then_some(Tree(self.link().testexpr))
    }

    /// The output that a node of [`Self::any_test`] stands for.
    pub fn tested_output(node: Tree) -> Option<usize> {
        // SAFETY: The node is read as a `Param` only after its tag is seen.
        let parameter = unsafe { ((*node.0).type_ == NodeTag::T_Param).then(|| *node.0.cast::<pg_sys::Param>()) }?;
        (parameter.paramkind == pg_sys::ParamKind::PARAM_SUBLINK).then(|| parameter.paramid as usize - 1)
    }

    /// Whether it has a `GROUP BY`, a window or a set operation.
    pub fn combines_groups(self) -> bool {
        let query = self.query();
        query.hasWindowFuncs
            || !(query.groupClause.is_null() && query.groupingSets.is_null() && query.setOperations.is_null())
    }

    fn is_cut(self) -> bool {
        let query = self.query();
        let has_limit = !(query.limitCount.is_null() && query.limitOffset.is_null());
        has_limit || query.hasDistinctOn || query.hasTargetSRFs || !query.havingQual.is_null()
    }

    /// Whether each output row comes from one row of its `FROM`, whatever the others are.
    fn is_row_wise(self) -> bool {
        !(self.combines_groups() || self.is_cut() || self.query().hasAggs)
    }

    fn is_one_aggregate(self) -> bool {
        let query = self.query();
        let is_plain = query.sortClause.is_null() && query.distinctClause.is_null();
        query.hasAggs && is_plain && !self.combines_groups() && !self.is_cut()
    }

    /// The parts of its `FROM` and `WHERE` that lie on no nullable side of a join.
    fn preserved(self) -> Vec<*mut Node> {
        let mut preserved = Vec::new();
        let mut pending: Vec<*mut Node> = vec![self.query().jointree.cast()];
        while let Some(node) = pending.pop() {
            preserved.push(node);
            // SAFETY: Each node is cast to the type that its tag names.
            unsafe {
                let join = node.cast::<pg_sys::JoinExpr>();
                match (*node).type_ {
                    NodeTag::T_FromExpr => pending.extend(list_items((*node.cast::<pg_sys::FromExpr>()).fromlist)),
                    NodeTag::T_JoinExpr => match (*join).jointype {
                        pg_sys::JoinType::JOIN_INNER => pending.extend([(*join).larg, (*join).rarg]),
                        pg_sys::JoinType::JOIN_LEFT => pending.push((*join).larg),
                        pg_sys::JoinType::JOIN_RIGHT => pending.push((*join).rarg),
                        _ => {}
                    },
                    _ => {}
                }
            }
        }
        preserved
    }

    fn places(self) -> Vec<usize> {
        // SAFETY: A node is read as a reference only after its tag is seen.
        let place = |node: *mut Node| unsafe {
            ((*node).type_ == NodeTag::T_RangeTblRef).then(|| (*node.cast::<pg_sys::RangeTblRef>()).rtindex as usize)
        };
        self.preserved().into_iter().filter_map(place).collect()
    }

    fn is_from_one_table(self) -> bool {
        self.preserved().len() == 2 && self.places().len() == 1
    }

    /// The conditions that every row of its `FROM` meets.
    fn conditions(self) -> Vec<Tree> {
        // SAFETY: Each node is cast to the type that its tag names.
        let condition = |node: *mut Node| unsafe {
            let join = node.cast::<pg_sys::JoinExpr>();
            match (*node).type_ {
                NodeTag::T_FromExpr => (*node.cast::<pg_sys::FromExpr>()).quals,
                NodeTag::T_JoinExpr if (*join).jointype == pg_sys::JoinType::JOIN_INNER => (*join).quals,
                _ => null_mut(),
            }
        };
        self.preserved().into_iter().map(condition).filter(|own| !own.is_null()).map(Tree).collect()
    }

    /// What it adds up, with the `FILTER` of that, if it gives just `count` or `sum`. With `exists`, its rows count.
    pub fn total(self, exists: bool) -> Option<(Total, Option<Tree>)> {
        if exists {
            return self.is_row_wise().then_some((Total::Exists, None));
        }
        let &[mut target] = &self.targets()[..] else { return None };
        if !self.is_one_aggregate() {
            return None;
        }

        // SAFETY: Each node is cast to the type that its tag names.
        unsafe {
            let is_coalesced = (*target.0).type_ == NodeTag::T_CoalesceExpr;
            if is_coalesced {
                let &[first, last] = &list_items::<Node>((*target.0.cast::<pg_sys::CoalesceExpr>()).args)[..] else {
                    return None;
                };
                let zero = text::from_c(pg_sys::deparse_expression(last, null_mut(), false, false));
                target = (zero.as_deref() == Some("0")).then_some(Tree(first))?;
            }

            let call = ((*target.0).type_ == NodeTag::T_Aggref).then(|| *target.0.cast::<pg_sys::Aggref>())?;
            let value = list_items::<pg_sys::TargetEntry>(call.args).first().map(|&own| Tree((*own).expr.cast()));
            let total = match call.aggfnoid.to_u32() {
                _ if !call.aggdistinct.is_null() => return None,
                pg_sys::F_COUNT_ | pg_sys::F_COUNT_ANY => Total::Count(value),
                pg_sys::F_SUM_INT2 | pg_sys::F_SUM_INT4 | pg_sys::F_SUM_INT8 | pg_sys::F_SUM_NUMERIC => {
                    Total::Sum(value?, is_coalesced)
                }
                _ => return None,
            };
            Some((total, Some(Tree(call.aggfilter.cast())).filter(|filter| !filter.0.is_null())))
        }
    }

    /// The tables and views that it names, at any depth.
    pub fn reads(self) -> Vec<Read> {
        let places = self.places();
        let mut reads = Vec::new();
        for query in find::<Query>(self.tree(), NodeTag::T_Query) {
            let is_own = query.cast() == self.link().subselect;
            for (entry, place) in entries(query).into_iter().zip(1..) {
                // SAFETY: The entry is the query's.
                let entry = unsafe { &mut *entry };

                // A view's query may have entries for the view itself, which it does not read.
                if entry.rtekind == RTEKind::RTE_RELATION && entry.inFromCl {
                    let is_whole = is_own && places.contains(&place) && entry.tablesample.is_null();
                    reads.push(Read {
                        relation: entry.relid,
                        is_view: entry.relkind as u8 == pg_sys::RELKIND_VIEW,
                        columns: selected_columns(query, entry),
                        place: is_whole.then_some(place),
                        only: !entry.inh,
                    });
                }
            }
        }
        reads
    }
}

/// The columns of an entry of `query` that need the right to select.
fn selected_columns(query: *mut Query, entry: &mut RangeTblEntry) -> Vec<i16> {
    #[cfg(feature = "pg15")]
    let (selected, _) = (entry.selectedCols, query);
    #[cfg(not(feature = "pg15"))]
    // SAFETY: Each table in a `FROM` has such a record in its own query.
    let selected = unsafe { (*pg_sys::getRTEPermissionInfo((*query).rteperminfos, entry)).selectedCols };

    // SAFETY: The set is null or whole.
    let next = |&last: &i32| Some(unsafe { pg_sys::bms_next_member(selected, last) }).filter(|&next| next >= 0);
    let members = std::iter::successors(Some(-1), next).skip(1);
    members.map(|member| (member + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16).collect()
}
