//! A unary counter over literals, built only as high as it is asked (Martins et al.'s incremental
//! totalizer). Output `k` of a node is implied whenever more than `k` of its inputs hold.

use super::Solver;
use crate::Lit;
use crate::limits::Result;

pub(crate) struct Totalizer {
    /// The inputs, then the inner nodes. The `i`th inner node sums nodes `2i` and `2i + 1`.
    outputs: Vec<Vec<Lit>>,
    sizes: Vec<usize>,
}

impl Totalizer {
    pub fn new(inputs: impl Iterator<Item = Lit>) -> Self {
        let mut outputs: Vec<_> = inputs.map(|lit| vec![lit]).collect();
        let mut sizes = vec![1; outputs.len()];
        for inner in 0..outputs.len().saturating_sub(1) {
            sizes.push(sizes[2 * inner] + sizes[2 * inner + 1]);
            outputs.push(Vec::new());
        }
        Self { outputs, sizes }
    }

    /// A literal that holds if more than `count` inputs do, unless there are not that many.
    pub fn exceeds(&mut self, count: usize, solver: &mut Solver) -> Result<Option<Lit>> {
        let inputs = self.outputs.len().div_ceil(2);
        if count >= inputs {
            return Ok(None);
        }
        let mut clause = Vec::new();
        for node in inputs..self.outputs.len() {
            let left = 2 * (node - inputs);
            for sum in self.outputs[node].len() + 1..=self.sizes[node].min(count + 1) {
                let output = solver.fresh()?;
                self.outputs[node].push(output);
                let (a, b) = (&self.outputs[left], &self.outputs[left + 1]);
                for from_a in sum.saturating_sub(b.len())..=sum.min(a.len()) {
                    clause.clear();
                    clause.push(output);
                    clause.extend(a[..from_a].last().map(|&lit| !lit));
                    clause.extend(b[..sum - from_a].last().map(|&lit| !lit));
                    solver.add(&clause)?;
                }
            }
        }
        Ok(self.outputs.last().map(|root| root[count]))
    }
}
