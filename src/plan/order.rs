//! The order in which a rule's literals get their rows. It knows nothing of the server.
//!
//! All walks of a rule follow one spanning tree of its literals. So two transactions that write
//! rows of one instance meet on an edge of that tree, where they take conflicting locks. The tree
//! depends on the rule and its tables' keys alone, never on statistics, so all backends agree on it.

use crate::ids::{LiteralId, Literals};

/// How well one literal narrows another down. More is better.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    /// Whether one is a query that needs the other's row.
    pub is_lateral: bool,
    /// Whether the equalities between them cover a unique key of either.
    pub is_key: bool,
    pub equalities: usize,
}

/// A literal that gives a binding values.
#[derive(Clone, Copy)]
pub struct Node {
    pub literal: LiteralId,
    /// For a query, the literals that must have their rows first.
    pub needs: Option<Literals>,
}

/// A spanning tree of the nodes, on which the other literals hang as leaves.
pub struct Tree {
    /// The tables, then the queries, each after those that it needs.
    nodes: Vec<Node>,
    /// Each from the literal that was placed first.
    edges: Vec<(LiteralId, LiteralId)>,
}

/// One literal of a walk.
#[derive(Debug, PartialEq, Eq)]
pub struct Visit {
    pub literal: LiteralId,
    /// The edges that it crosses, each from a known literal. One from what a query needs has no writer.
    pub edges: Vec<(LiteralId, LiteralId)>,
    /// A query that stands between it and what is known, and needs nothing else.
    pub through: Option<LiteralId>,
}

impl Tree {
    /// The tree of the best links. Of equal ones it takes those of earlier literals. A leaf may have no link at all.
    pub fn span(nodes: Vec<Node>, leaves: &[LiteralId], link: impl Fn(LiteralId, LiteralId) -> Option<Link>) -> Self {
        let best = |placed: &[LiteralId], far: LiteralId| {
            placed.iter().rev().filter_map(|&near| Some((link(near, far)?, near, far))).max_by_key(|edge| edge.0)
        };

        let mut placed: Vec<LiteralId> = nodes.iter().map(|node| node.literal).take(1).collect();
        let mut edges = Vec::new();
        loop {
            // No lock lies between a query and what it needs, so it must not be what joins two of those.
            let waits = |node: &Node| {
                let needed = nodes.iter().filter(|other| node.needs.is_some_and(|needs| needs.has(other.literal)));
                needed.clone().count() > 1 && !needed.into_iter().all(|other| placed.contains(&other.literal))
            };
            let open = nodes.iter().rev().filter(|node| !placed.contains(&node.literal) && !waits(node));
            let Some((_, near, far)) = open.filter_map(|far| best(&placed, far.literal)).max_by_key(|edge| edge.0)
            else {
                break;
            };
            edges.push((near, far));
            placed.push(far);
        }

        edges.extend(leaves.iter().filter_map(|&leaf| best(&placed, leaf)).map(|(_, near, far)| (near, far)));
        Self { nodes, edges }
    }

    /// The node that a leaf hangs on, if any.
    pub fn stem(&self, leaf: LiteralId) -> Option<LiteralId> {
        self.edges.iter().find(|edge| edge.1 == leaf).map(|edge| edge.0)
    }

    /// The way from `seed` to all nodes. Tables come before queries, so that their conditions guard those.
    pub fn walk(&self, seed: LiteralId) -> Vec<Visit> {
        let mut known = Literals::of(seed);
        let mut walk = Vec::new();
        while let Some(visit) = self.next(known) {
            known |= Literals::of(visit.literal);
            walk.push(visit);
        }
        walk
    }

    fn next(&self, known: Literals) -> Option<Visit> {
        let open = || self.nodes.iter().filter(|node| !known.has(node.literal));
        let is_ready = |node: &&Node| node.needs.is_none_or(|needs| needs.is_within(known));
        let is_adjacent = |node: &&Node| self.neighbours(node.literal, known).next().is_some();
        if let Some(node) = open().filter(is_adjacent).find(is_ready) {
            return Some(Visit { literal: node.literal, edges: self.crossed(node, known), through: None });
        }

        // What is next waits for a literal further on, or the seed hangs on nothing.
        let waiting = open().find(is_adjacent);
        let needs = waiting.and_then(|query| query.needs).unwrap_or_default();
        let node = open().filter(is_ready).find(|node| needs.has(node.literal)).or_else(|| open().find(is_ready))?;

        let mut edges = self.crossed(node, known);
        edges.extend(waiting.into_iter().flat_map(|query| self.crossed(query, known)));
        let is_all_it_needs = node.needs.is_none() && needs.is_within(known | Literals::of(node.literal));
        Some(Visit {
            literal: node.literal,
            edges,
            through: waiting.filter(|_| is_all_it_needs).map(|query| query.literal),
        })
    }

    fn neighbours(&self, literal: LiteralId, among: Literals) -> impl Iterator<Item = LiteralId> {
        let both_ways = self.edges.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
        both_ways.filter(move |&(near, far)| far == literal && among.has(near)).map(|edge| edge.0)
    }

    fn crossed(&self, node: &Node, known: Literals) -> Vec<(LiteralId, LiteralId)> {
        let writers = self.neighbours(node.literal, known).filter(|&near| !node.needs.unwrap_or_default().has(near));
        writers.map(|near| (near, node.literal)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Link = Link { is_lateral: false, is_key: true, equalities: 1 };
    const TWO_COLUMNS: Link = Link { is_lateral: false, is_key: false, equalities: 2 };
    const LATERAL: Link = Link { is_lateral: true, is_key: false, equalities: 0 };

    fn ids<const N: usize>() -> [LiteralId; N] {
        std::array::from_fn(LiteralId::new)
    }

    fn tables(literals: &[LiteralId]) -> Vec<Node> {
        literals.iter().map(|&literal| Node { literal, needs: None }).collect()
    }

    fn links(given: &[(LiteralId, LiteralId, Link)]) -> impl Fn(LiteralId, LiteralId) -> Option<Link> {
        move |a, b| {
            Some(
                given
                    .iter()
                    .find(|own| [(a, b), (b, a)].contains(&(own.0, own.1)))
                    .map_or(Link::default(), |own| own.2),
            )
        }
    }

    fn crossed(tree: &Tree, seed: LiteralId) -> Vec<(LiteralId, LiteralId)> {
        tree.walk(seed).into_iter().flat_map(|visit| visit.edges).collect()
    }

    #[test]
    fn keys_beat_more_equalities() {
        let [hours, jobs, sites] = ids();
        let given = [(hours, jobs, KEY), (jobs, sites, KEY), (hours, sites, TWO_COLUMNS)];
        let tree = Tree::span(tables(&[hours, jobs, sites]), &[], links(&given));

        assert_eq!(crossed(&tree, hours), [(hours, jobs), (jobs, sites)]);
        assert_eq!(crossed(&tree, sites), [(sites, jobs), (jobs, hours)]);
    }

    #[test]
    fn a_leaf_starts_a_walk_but_is_never_reached() {
        let [a, b, absent] = ids();
        let tree = Tree::span(tables(&[a, b]), &[absent], links(&[(b, absent, KEY)]));

        assert_eq!(tree.stem(absent), Some(b));
        assert_eq!(crossed(&tree, absent), [(absent, b), (b, a)]);
        assert_eq!(crossed(&tree, a), [(a, b)]);
    }

    #[test]
    fn a_leaf_without_a_link_reaches_every_node_unlocked() {
        let [row, watch] = ids();
        let tree = Tree::span(tables(&[row]), &[watch], |_, _| None);

        assert_eq!(tree.stem(watch), None);
        assert_eq!(tree.walk(watch), [Visit { literal: row, edges: vec![], through: None }]);
    }

    #[test]
    fn two_tables_that_a_query_needs_have_an_edge_of_their_own() {
        let [a, b, query] = ids();
        let mut nodes = tables(&[a, b]);
        nodes.push(Node { literal: query, needs: Some(Literals::of(a) | Literals::of(b)) });
        let tree = Tree::span(nodes, &[], links(&[(a, b, KEY), (a, query, LATERAL), (b, query, LATERAL)]));

        assert_eq!(crossed(&tree, a), [(a, b)]);
        assert_eq!(crossed(&tree, b), [(b, a)]);
    }

    #[test]
    fn a_table_behind_a_function_is_reached_through_it() {
        let [note, element, tag] = ids();
        let nodes =
            vec![Node { literal: note, needs: None }, Node { literal: element, needs: Some(Literals::of(note)) }];
        let tree = Tree::span(nodes, &[tag], links(&[(note, element, LATERAL), (element, tag, KEY)]));

        assert_eq!(tree.walk(note), [Visit { literal: element, edges: vec![], through: None }]);
        assert_eq!(tree.walk(tag)[0], Visit { literal: note, edges: vec![(tag, element)], through: Some(element) });
        assert_eq!(tree.walk(tag)[1].literal, element);
    }
}
