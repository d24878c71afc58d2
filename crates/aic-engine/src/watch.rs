//! Forward chaining in linear time. A rule waits on some sets of atoms, and wakes exactly once:
//! when one atom of each set has been released.

use crate::Atom;
use crate::lit::NONE;

pub(crate) struct Watch {
    /// For each atom, its first link.
    first: Vec<u32>,
    /// The next link of the same atom, and the set that this one belongs to.
    links: Vec<(u32, u32)>,
    /// For each set, its rule until one of its atoms is released.
    owner: Vec<u32>,
    /// For each rule, the number of sets that it still waits on.
    waiting: Vec<u32>,
}

impl Watch {
    pub fn new(atoms: usize, rules: usize) -> Self {
        let (first, waiting) = (vec![NONE; atoms], vec![0; rules]);
        Self { first, links: Vec::new(), owner: Vec::new(), waiting }
    }

    pub fn wait(&mut self, rule: u32, any_of: impl IntoIterator<Item = Atom>) {
        let set = self.owner.len() as u32;
        self.owner.push(rule);
        self.waiting[rule as usize] += 1;
        for atom in any_of {
            let next = std::mem::replace(&mut self.first[atom as usize], self.links.len() as u32);
            self.links.push((next, set));
        }
    }

    pub fn is_awake(&self, rule: u32) -> bool {
        self.waiting[rule as usize] == 0
    }

    pub fn release(&mut self, atom: Atom, mut wake: impl FnMut(u32)) {
        let mut link = std::mem::replace(&mut self.first[atom as usize], NONE);
        while link != NONE {
            let (next, set) = self.links[link as usize];
            let rule = std::mem::replace(&mut self.owner[set as usize], NONE);
            if rule != NONE {
                self.waiting[rule as usize] -= 1;
                if self.is_awake(rule) {
                    wake(rule);
                }
            }
            link = next;
        }
    }
}
