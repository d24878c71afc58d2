//! The order in which a rule's literals get their rows. It knows nothing of the server.
//!
//! All walks of a rule follow one spanning tree of its literals. So two transactions that write
//! rows of one instance meet on an edge of that tree, where they take conflicting locks. The tree
//! depends on the rule and its tables' keys alone, never on statistics, so all backends agree on it.

use crate::ids::{LiteralId, Literals};

/// How well the equalities between two literals narrow one down from the other. More is better.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    /// Whether they cover a unique key of either.
    pub is_key: bool,
    pub equalities: usize,
}

/// A spanning tree of the positive literals, on which the others hang as leaves.
pub struct Tree {
    positives: Literals,
    /// Each from the literal that was placed first.
    edges: Vec<(LiteralId, LiteralId)>,
}

impl Tree {
    /// The tree of the best links. Of equal ones it takes those of earlier literals.
    pub fn span(positives: &[LiteralId], leaves: &[LiteralId], link: impl Fn(LiteralId, LiteralId) -> Link) -> Self {
        let best = |placed: &[LiteralId], far: LiteralId| {
            placed.iter().rev().map(|&near| (link(near, far), near, far)).max_by_key(|edge| edge.0)
        };

        let mut placed: Vec<LiteralId> = positives.iter().copied().take(1).collect();
        let mut edges = Vec::new();
        loop {
            let open = positives.iter().rev().filter(|literal| !placed.contains(literal));
            let Some((_, near, far)) = open.filter_map(|&far| best(&placed, far)).max_by_key(|edge| edge.0) else {
                break;
            };
            edges.push((near, far));
            placed.push(far);
        }

        edges.extend(leaves.iter().filter_map(|&leaf| best(&placed, leaf)).map(|(_, near, far)| (near, far)));
        Self { positives: positives.iter().copied().collect(), edges }
    }

    /// The edges to cross, each from a known literal, to reach all positive literals from `seed`.
    pub fn walk(&self, seed: LiteralId) -> Vec<(LiteralId, LiteralId)> {
        let mut known = Literals::of(seed);
        let mut walk = Vec::new();
        loop {
            let mut both_ways = self.edges.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
            let is_next = |&(near, far): &(_, _)| known.has(near) && !known.has(far) && self.positives.has(far);
            let Some((near, far)) = both_ways.find(is_next) else { return walk };
            known |= Literals::of(far);
            walk.push((near, far));
        }
    }

    /// The positive literal that a leaf hangs on, if the rule has any.
    pub fn stem(&self, leaf: LiteralId) -> Option<LiteralId> {
        self.edges.iter().find(|edge| edge.1 == leaf).map(|edge| edge.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Link = Link { is_key: true, equalities: 1 };
    const TWO_COLUMNS: Link = Link { is_key: false, equalities: 2 };

    fn ids<const N: usize>() -> [LiteralId; N] {
        std::array::from_fn(LiteralId::new)
    }

    fn links(given: &[(LiteralId, LiteralId, Link)]) -> impl Fn(LiteralId, LiteralId) -> Link {
        move |a, b| {
            given.iter().find(|own| [(a, b), (b, a)].contains(&(own.0, own.1))).map(|own| own.2).unwrap_or_default()
        }
    }

    #[test]
    fn keys_beat_more_equalities() {
        let [hours, jobs, sites] = ids();
        let given = [(hours, jobs, KEY), (jobs, sites, KEY), (hours, sites, TWO_COLUMNS)];
        let tree = Tree::span(&[hours, jobs, sites], &[], links(&given));

        assert_eq!(tree.walk(hours), [(hours, jobs), (jobs, sites)]);
        assert_eq!(tree.walk(sites), [(sites, jobs), (jobs, hours)]);
    }

    #[test]
    fn a_leaf_starts_a_walk_but_is_never_reached() {
        let [a, b, absent] = ids();
        let tree = Tree::span(&[a, b], &[absent], links(&[(b, absent, KEY)]));

        assert_eq!(tree.stem(absent), Some(b));
        assert_eq!(tree.walk(absent), [(absent, b), (b, a)]);
        assert_eq!(tree.walk(a), [(a, b)]);
    }

    #[test]
    fn a_leaf_of_a_rule_without_rows_has_no_stem() {
        let [absent] = ids();
        let tree = Tree::span(&[], &[absent], links(&[]));

        assert_eq!(tree.stem(absent), None);
        assert_eq!(tree.walk(absent), []);
    }
}
