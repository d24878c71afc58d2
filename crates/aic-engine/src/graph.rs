//! Components of graphs, without recursion, since a cascade can be a million deep.

use crate::limits::Meter;
use crate::lists::Lists;
use crate::lit::NONE;

/// Disjoint sets. A parent is never above its child, so each set goes by its lowest member.
pub(crate) struct Partition(Vec<u32>);

impl Partition {
    pub fn new(len: usize) -> Self {
        Self((0..len as u32).collect())
    }

    /// The sets that [`Partition::lowest`] gave.
    pub fn from_lowest(lowest: Vec<u32>) -> Self {
        Self(lowest)
    }

    /// For each node, the lowest member of its set.
    pub fn lowest(mut self) -> Vec<u32> {
        for node in 0..self.0.len() {
            self.0[node] = self.0[self.0[node] as usize];
        }
        self.0
    }

    pub fn find(&mut self, mut node: u32) -> u32 {
        loop {
            let parent = self.0[node as usize];
            if parent == node {
                return node;
            }
            self.0[node as usize] = self.0[parent as usize];
            node = self.0[node as usize];
        }
    }

    pub fn join(&mut self, a: u32, b: u32) {
        let (a, b) = (self.find(a), self.find(b));
        self.0[a.max(b) as usize] = a.min(b);
    }

    /// Numbers the sets whose lowest member is `wanted`, in the order of those members. Returns
    /// each node's number, [`NONE`] for the other sets, and how many numbers there are.
    pub fn number(mut self, wanted: impl Fn(u32) -> bool) -> (Vec<u32>, usize) {
        let mut count = 0;
        for node in 0..self.0.len() {
            let parent = self.0[node] as usize;
            self.0[node] = if parent != node {
                self.0[parent]
            } else if wanted(node as u32) {
                count += 1;
                count - 1
            } else {
                NONE
            };
        }
        (self.0, count as usize)
    }
}

/// Numbers the strongly connected components (Tarjan), so that no edge leads to a higher number.
/// Returns each node's number and how many there are.
pub(crate) fn strong_components(edges: &Lists<u32>, meter: &Meter) -> (Vec<u32>, usize) {
    let mut component = vec![NONE; edges.len()];
    // The lowest place on `open` that a node is known to reach.
    let mut low = vec![NONE; edges.len()];
    let mut open: Vec<u32> = Vec::new();
    let mut path: Vec<(u32, u32)> = Vec::new();
    let mut count = 0;
    for root in 0..edges.len() as u32 {
        if low[root as usize] == NONE {
            path.push((root, 0));
        }
        while let Some((node, next)) = path.last_mut() {
            meter.tick(1);
            let at = *node as usize;
            if low[at] == NONE {
                low[at] = open.len() as u32;
                open.push(*node);
            }
            match edges.get(at).get(*next as usize) {
                Some(&to) if low[to as usize] == NONE => path.push((to, 0)),
                Some(&to) => {
                    if component[to as usize] == NONE {
                        low[at] = low[at].min(low[to as usize]);
                    }
                    *next += 1;
                }
                None => {
                    if open[low[at] as usize] == *node {
                        let members = open.drain(low[at] as usize..);
                        members.for_each(|member| component[member as usize] = count);
                        count += 1;
                    }
                    path.pop();
                }
            }
        }
    }
    (component, count as usize)
}
