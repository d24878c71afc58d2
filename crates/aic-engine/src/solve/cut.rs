//! A minimum cut in a network whose edges have no limit, by pushing and relabelling.
//!
//! Nodes start with a surplus or a deficit. Surplus moves along any edge, and back along one that
//! has carried some. A node's height never exceeds its distance from a deficit.

use crate::limits::{Budget, Meter, Result};
use crate::lists::Lists;
use crate::lit::NONE;
use std::collections::VecDeque;

#[derive(Default)]
pub(super) struct Network {
    /// For each node its surplus, or below zero its deficit. Each kind must sum to an `i64`.
    pub balance: Vec<i64>,
    pub edges: Vec<(u32, u32)>,
}

impl Network {
    pub fn node(&mut self) -> u32 {
        self.balance.push(0);
        self.balance.len() as u32 - 1
    }

    /// For each node, whether it is on the side of the deficits in every minimum cut.
    pub fn short_side(self, meter: &Meter, budget: &mut Budget) -> Result<Vec<bool>> {
        let Self { balance, edges } = self;
        let _charge = meter.reserve(24 * edges.len() + 20 * balance.len())?;
        let arcs = Lists::bucket(balance.len(), meter, || {
            edges
                .iter()
                .zip(0u32..)
                .flat_map(|(&(from, to), edge)| [(from, (to, 2 * edge)), (to, (from, 2 * edge + 1))])
        });
        let mut flow = Flow {
            arcs,
            carried: vec![0; edges.len()],
            height: vec![NONE; balance.len()],
            next: vec![0; balance.len()],
            active: VecDeque::new(),
            balance,
            meter,
        };
        let round = flow.height.len() + flow.carried.len();
        loop {
            flow.measure();
            if flow.active.is_empty() {
                return Ok(flow.height.iter().map(|&height| height != NONE).collect());
            }
            budget.ensure()?;
            budget.spend(round as u64);
            let mut work = 0;
            while work < 2 * round
                && let Some(node) = flow.active.pop_front()
            {
                work += flow.discharge(node as usize);
            }
        }
    }
}

struct Flow<'a> {
    /// For each node, its neighbours and the ways there: twice the edge, plus one if against it.
    arcs: Lists<(u32, u32)>,
    carried: Vec<u64>,
    balance: Vec<i64>,
    /// [`NONE`] where no deficit can be reached.
    height: Vec<u32>,
    /// For each node, the first arc that may lead down.
    next: Vec<u32>,
    active: VecDeque<u32>,
    meter: &'a Meter<'a>,
}

impl Flow<'_> {
    fn room(&self, way: u32) -> u64 {
        if way & 1 == 0 { u64::MAX } else { self.carried[way as usize / 2] }
    }

    /// Makes the heights exact and queues the surpluses, the highest first so that they merge.
    fn measure(&mut self) {
        self.next.fill(0);
        self.active.clear();
        let mut order = Vec::with_capacity(self.height.len());
        for (node, height) in self.height.iter_mut().enumerate() {
            *height = if self.balance[node] < 0 { 0 } else { NONE };
            order.extend((*height == 0).then_some(node as u32));
        }
        let mut done = 0;
        while let Some(&node) = order.get(done) {
            done += 1;
            let arcs = self.arcs.get(node as usize);
            self.meter.tick(1 + arcs.len());
            for &(other, way) in arcs {
                if self.height[other as usize] == NONE && self.room(way ^ 1) > 0 {
                    self.height[other as usize] = self.height[node as usize] + 1;
                    order.push(other);
                    if self.balance[other as usize] > 0 {
                        self.active.push_front(other);
                    }
                }
            }
        }
    }

    /// Pushes a node's surplus down, and raises the node if some is left. Returns the work done.
    fn discharge(&mut self, node: usize) -> usize {
        let (arcs, start) = (self.arcs.get(node), self.next[node] as usize);
        for (index, &(other, way)) in arcs.iter().enumerate().skip(start) {
            self.meter.tick(1);
            if self.height[other as usize] >= self.height[node] || self.room(way) == 0 {
                continue;
            }
            let amount = self.room(way).min(self.balance[node] as u64) as i64;
            let carried = &mut self.carried[way as usize / 2];
            *carried = carried.saturating_add_signed(if way & 1 == 0 { amount } else { -amount });
            if (1 - amount..=0).contains(&self.balance[other as usize]) {
                self.active.push_back(other);
            }
            self.balance[other as usize] += amount;
            self.balance[node] -= amount;
            if self.balance[node] == 0 {
                self.next[node] = index as u32;
                return 1 + index - start;
            }
        }
        let open = arcs.iter().filter(|arc| self.room(arc.1) > 0);
        let lowest = open.map(|arc| self.height[arc.0 as usize]).min().unwrap_or(NONE);
        (self.height[node], self.next[node]) = (lowest.saturating_add(1), 0);
        if self.height[node] != NONE {
            self.active.push_back(node as u32);
        }
        1 + 2 * arcs.len() - start
    }
}
