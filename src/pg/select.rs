//! The queries in a rule: what they read, and copies of them that read something else.
//!
//! A [`Select`] lives in the [`Arena`] that made it, and whatever changes one copies it first. The rows
//! of the rule's literals are parameters in it, at any depth.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, Query, RTEKind, RangeTblEntry, SubLink, SubLinkType};

use super::node::{self, match_node};
use super::parse::ColumnResolver;
use super::pointer::{Ptr, follow, string};
use super::relation::Relation;
use super::tree::{Arena, Tree};
use super::{Oid, Type, names, report, sys, text};
use crate::error::Result;

/// A subquery, with what an expression makes of its rows.
#[derive(Clone, Copy)]
pub struct Select(Tree);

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

/// A correlated aggregate, for all of its groups at once.
pub struct Grouped {
    /// The query without its correlation, and with its own side of each equality as further outputs.
    pub groups: Select,
    /// The query over no rows.
    pub empty: Select,
    /// For each further output, the operator of `output = value` and that value.
    pub keys: Vec<(Oid, Tree)>,
}

type Replace<'a> = &'a mut dyn FnMut(Ptr<Node>) -> Result<Option<*mut Node>>;

/// The server calls this for each node of a tree that it copies.
unsafe extern "C-unwind" fn mutate(node: *mut Node, replace: *mut c_void) -> *mut Node {
    type Callback = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

    // SAFETY: The server passes null or a part of the tree, and the closure of `Arena::replace`. It checks the
    // stack's depth. Version 15 declares the callback without its parameters, and calls it with them.
    unsafe {
        report::boundary(|| {
            let Some(part) = Ptr::new(node) else { return Ok(node) };
            if let Some(replaced) = (*replace.cast::<Replace>())(part)? {
                return Ok(replaced);
            }

            let again: Callback = mutate;
            #[cfg(feature = "pg15")]
            let again = std::mem::transmute::<Callback, unsafe extern "C-unwind" fn() -> *mut Node>(again);
            #[cfg(feature = "pg15")]
            return Ok(pg_sys::expression_tree_mutator(node, Some(again), replace));
            #[cfg(not(feature = "pg15"))]
            return Ok(pg_sys::expression_tree_mutator_impl(node, Some(again), replace));
        })
    }
}

impl Arena {
    /// A copy of an expression in which `replace` may put another tree for each part, outside subqueries.
    fn replace(&self, tree: Tree, mut replace: impl FnMut(Tree) -> Result<Option<Tree>>) -> Tree {
        let mut replace: Replace = &mut |part| Ok(replace(self.tree(part))?.map(|other| self.part(other).raw()));
        let (root, replace) = (self.part(tree).raw(), (&raw mut replace).cast());

        // SAFETY: The guard stands for the server as the caller, and `replace` outlives the call.
        self.tree(
            self.memory().run(|| unsafe { Ptr::new(pg_sys::ffi::pg_guard_ffi_boundary(|| mutate(root, replace))) }),
        )
    }

    /// An expression with what `lift` makes of each of its outermost subqueries.
    pub fn lift(&self, tree: Tree, lift: &mut dyn FnMut(Select) -> Result<Tree>) -> Tree {
        self.replace(tree, |part| Select::of(part).map(&mut *lift).transpose())
    }

    /// The query of a view, which the caller has locked.
    pub fn view(&self, view: Oid) -> Select {
        let view = Relation::existing(view);
        assert!(!view.data().rd_rules.is_null(), "a view has a rule");

        // SAFETY: The view is open while its query is copied, and the copy is the only part of the new node.
        Select(self.tree(unsafe {
            let query = Ptr::new(pg_sys::get_view_query(view.data().raw())).expect("a view has a query");
            let subselect = query.copy_to(self.memory()).node().raw();
            node::make(
                self.memory(),
                SubLink { subLinkType: SubLinkType::EXISTS_SUBLINK, subselect, ..Default::default() },
            )
        }))
    }

    fn copy_select(&self, select: Select) -> Select {
        Select(self.tree(self.copy(select.0)))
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
        let target = |part| Ok(output(part).map(|column: usize| self.tree(self.copy(targets[column]))));
        let inside = |condition: &Tree| self.replace(*condition, target);
        let pushed: Vec<Tree> = further.iter().filter(|_| select.is_row_wise()).map(inside).collect();

        let all: Vec<Tree> =
            select.conditions().into_iter().chain(pushed).flat_map(|own| self.conjuncts(own)).collect();
        let own: Vec<Tree> = all.iter().filter_map(|&condition| self.on_table(condition, place, resolve)).collect();
        let is_complete = own.len() == all.len() && select.is_from_one_table();
        (own, is_complete)
    }

    /// An expression of a query with parameters for its columns, if they are all of the table at `place`.
    pub fn on_table(&self, tree: Tree, place: usize, resolve: ColumnResolver) -> Option<Tree> {
        let is_own = |column: Ptr<pg_sys::Var>| column.varno as usize == place && column.varattno >= 0;
        let is_simple = !tree.has_query() && !tree.has::<pg_sys::Aggref>();
        (is_simple && node::find(tree.node()).all(is_own)).then(|| self.with_parameters(tree, place, resolve))
    }

    /// A copy in which the table at `place` is the `WITH` query of this name, whose columns have the same names.
    pub fn reading(&self, select: Select, place: usize, name: &str) -> Select {
        let copy = self.copy_select(select);
        let entry = entries(copy.query()).nth(place - 1).expect("a table has its place");
        let shown = follow!(entry.eref).expect("an entry has a name");

        let count = node::nodes(follow!(shown.colnames)).count() as i16;
        let column = |number| node::name(self.memory(), &names::column_name(entry.relid, number).unwrap_or_default());
        let columns = node::list(self.memory(), (1..=count).map(column));

        // SAFETY: The entry is the copy's own. It gets all that the server reads to write a `WITH` query's name.
        self.memory().run(|| unsafe {
            let entry = &mut *entry.raw();
            entry.rtekind = RTEKind::RTE_CTE;
            entry.ctename = text::palloced(name);
            entry.relid = Oid::INVALID;
            entry.alias = pg_sys::makeAlias(shown.aliasname, null_mut());
            entry.eref = pg_sys::makeAlias(shown.aliasname, columns);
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
        let from = groups.join_tree();
        let filter = groups.0.part(follow!(from.quals)?);
        let (correlated, rest): (Vec<Tree>, Vec<Tree>) =
            self.conjuncts(filter).into_iter().partition(|own| !own.literals().is_empty());
        let keys: Vec<(Tree, Oid, Tree)> = correlated.into_iter().map(correlation).collect::<Option<_>>()?;

        let empty = self.copy_select(select);
        // SAFETY: Both queries are fresh copies, and the new outputs are numbered after the last.
        self.memory().run(|| unsafe {
            for (own, filter) in [(groups, self.all(rest)), (empty, self.any([]))] {
                (*own.link().raw()).subLinkType = SubLinkType::EXISTS_SUBLINK;
                (*own.join_tree().raw()).quals = self.part(filter).raw();
            }
            let query = groups.query().raw();
            for (key, number) in keys.iter().zip(select.targets().len() as i16 + 1..) {
                let target =
                    pg_sys::makeTargetEntry(self.part(key.0).raw().cast(), number, text::palloced("key"), false);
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
        for entry in node::find(self.part(tree)).flat_map(entries) {
            let shown = follow!(entry.eref).expect("an entry has a name");
            let is_bare_table = entry.rtekind == RTEKind::RTE_RELATION && entry.alias.is_null();
            let table = is_bare_table.then(|| names::table_name(entry.relid)).flatten();
            let name = table.map(|table| table.name).or_else(|| string(follow!(shown.aliasname))).unwrap_or_default();
            if !is_reserved(&name) {
                continue;
            }

            let columns = follow!(entry.alias).map_or(null_mut(), |alias| alias.colnames);
            // SAFETY: The new alias is in the tree's arena, and keeps the names of the old one's columns.
            self.memory().run(|| unsafe {
                let other = text::palloced(&format!("inner_{name}"));
                (*entry.raw()).alias = pg_sys::makeAlias(other, columns);
                (*shown.raw()).aliasname = other;
            });
        }
    }
}

/// The query's own side, the operator and the other side of `column = parameter`, if `GROUP BY` would agree with it.
fn correlation(condition: Tree) -> Option<(Tree, Oid, Tree)> {
    let operands = condition.operands()?;
    let is_outer = |side: Tree| !side.has::<pg_sys::Var>() && !side.has_query();
    let (own, operator, outer) = match operands.sides {
        [own, outer] if is_outer(outer) => (own, operands.operator, outer),
        [outer, own] if is_outer(outer) => (own, sys::get_commutator(operands.operator), outer),
        _ => return None,
    };

    let ty = own.ty();
    let is_equality =
        ty.oid == ty.base && ty.collation == operands.collation && super::runtime::is_equality_of(operator, &ty);
    (is_equality && own.literals().is_empty()).then_some((own, operator, outer))
}

/// The range table of a query.
fn entries(query: Ptr<Query>) -> impl Iterator<Item = Ptr<RangeTblEntry>> {
    node::items(follow!(query.rtable))
}

impl Select {
    /// The subquery that an expression is, if it is no more than that.
    pub fn of(tree: Tree) -> Option<Self> {
        tree.get::<SubLink>().map(|_| Self(tree))
    }

    /// It as an expression.
    pub fn tree(self) -> Tree {
        self.0
    }

    /// Whether another is the same but for its place in the text.
    pub fn is_same(self, other: Self) -> bool {
        // SAFETY: Both are nodes.
        unsafe { pg_sys::equal(self.0.node().raw().cast(), other.0.node().raw().cast()) }
    }

    fn link(&self) -> Ptr<'_, SubLink> {
        self.0.get().expect("a subquery is a SubLink")
    }

    fn kind(self) -> SubLinkType::Type {
        self.link().subLinkType
    }

    pub(super) fn query(&self) -> Ptr<'_, Query> {
        let link = self.link();
        follow!(link.subselect).and_then(Ptr::cast).expect("a subquery is analysed")
    }

    fn join_tree(&self) -> Ptr<'_, pg_sys::FromExpr> {
        let query = self.query();
        follow!(query.jointree).expect("a query has a join tree")
    }

    /// The name and the value of each output.
    fn outputs(&self) -> impl Iterator<Item = (Option<String>, Tree)> {
        let query = self.query();
        let targets = node::items::<pg_sys::TargetEntry>(follow!(query.targetList)).filter(|target| !target.resjunk);
        targets.filter_map(|target| Some((string(follow!(target.resname)), self.0.part(follow!(target.expr)?))))
    }

    pub fn targets(self) -> Vec<Tree> {
        self.outputs().map(|(_, value)| value).collect()
    }

    /// The name and the type of each output.
    pub fn columns(self) -> Vec<(String, Type)> {
        self.outputs().map(|(name, value)| (name.unwrap_or_default(), value.ty())).collect()
    }

    /// Whether it is `EXISTS`, for which no output counts.
    pub fn is_exists(self) -> bool {
        self.kind() == SubLinkType::EXISTS_SUBLINK
    }

    /// The comparison of `IN` or `ANY`.
    pub fn any_test(self) -> Option<Tree> {
        let link = self.link();
        follow!(link.testexpr).filter(|_| link.subLinkType == SubLinkType::ANY_SUBLINK).map(|test| self.0.part(test))
    }

    /// The output that a node of [`Self::any_test`] stands for.
    pub fn tested_output(node: Tree) -> Option<usize> {
        let parameter = node.get::<pg_sys::Param>()?;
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
    pub(super) fn is_row_wise(self) -> bool {
        !(self.combines_groups() || self.is_cut() || self.query().hasAggs)
    }

    pub(super) fn is_one_aggregate(self) -> bool {
        let query = self.query();
        let is_plain = query.sortClause.is_null() && query.distinctClause.is_null();
        query.hasAggs && is_plain && !self.combines_groups() && !self.is_cut()
    }

    /// The parts of its `FROM` and `WHERE` that lie on no nullable side of a join.
    fn preserved(&self) -> Vec<Ptr<'_, Node>> {
        let mut preserved = Vec::new();
        let mut pending = vec![self.join_tree().node()];

        while let Some(part) = pending.pop() {
            preserved.push(part);
            match_node!(part {
                FromExpr(from) => pending.extend(node::nodes(follow!(from.fromlist))),
                JoinExpr(join) => pending.extend(preserved_sides(join)),
                _ => {},
            });
        }
        preserved
    }

    fn places(self) -> Vec<usize> {
        let references = self.preserved().into_iter().filter_map(Ptr::cast::<pg_sys::RangeTblRef>);
        references.map(|reference| reference.rtindex as usize).collect()
    }

    fn is_from_one_table(self) -> bool {
        self.preserved().len() == 2 && self.places().len() == 1
    }

    /// The conditions that every row of its `FROM` meets.
    fn conditions(self) -> Vec<Tree> {
        let condition = |part: Ptr<Node>| {
            let condition = match_node!(part {
                FromExpr(from) => follow!(from.quals),
                JoinExpr(join) => follow!(join.quals).filter(|_| join.jointype == pg_sys::JoinType::JOIN_INNER),
                _ => None,
            });
            condition.map(|condition| self.0.part(condition))
        };
        self.preserved().into_iter().filter_map(condition).collect()
    }

    /// The tables and views that it names, at any depth.
    pub fn reads(self) -> Vec<Read> {
        let places = self.places();
        let mut reads = Vec::new();

        for query in node::find::<Query>(self.0.node()) {
            let is_own = query.raw() == self.query().raw();
            for (entry, place) in entries(query).zip(1..) {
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

/// The sides of a join that are not nullable.
fn preserved_sides(join: Ptr<pg_sys::JoinExpr>) -> impl Iterator<Item = Ptr<Node>> {
    let sides = match join.jointype {
        pg_sys::JoinType::JOIN_INNER => [follow!(join.larg), follow!(join.rarg)],
        pg_sys::JoinType::JOIN_LEFT => [follow!(join.larg), None],
        pg_sys::JoinType::JOIN_RIGHT => [None, follow!(join.rarg)],
        _ => [None, None],
    };
    sides.into_iter().flatten()
}

/// The columns of an entry of `query` that need the right to select.
fn selected_columns(query: Ptr<Query>, entry: Ptr<RangeTblEntry>) -> Vec<i16> {
    #[cfg(feature = "pg15")]
    let (rights, _) = (Some(entry), query);
    #[cfg(not(feature = "pg15"))]
    let rights = node::items::<pg_sys::RTEPermissionInfo>(follow!(query.rteperminfos))
        .nth((entry.perminfoindex as usize).wrapping_sub(1));
    let rights = rights.expect("a table in a FROM has its rights");

    let next = |&last: &i32| Some(sys::bms_next_member(follow!(rights.selectedCols), last)).filter(|&next| next >= 0);
    let members = std::iter::successors(Some(-1), next).skip(1);
    members.map(|member| (member + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16).collect()
}
