//! Programs of any size whose cheapest repair is known.

use aic_engine::{Atom, Lit, Offer, Program};

fn add(program: &mut Program, needs: &[Atom], does: &[Atom]) {
    let needs: Vec<Lit> = needs.iter().copied().map(Lit::flips).collect();
    program.add_rule(needs.chunks(1), does, &[]);
}

fn empty(atoms: u32) -> Program {
    Program::new(vec![1; atoms as usize])
}

/// Independent choices between two atoms.
pub fn pairs(atoms: u32) -> Program {
    let mut program = empty(atoms);
    (0..atoms / 2).for_each(|pair| add(&mut program, &[], &[2 * pair, 2 * pair + 1]));
    program
}

/// A violation with the head `top`, where atom 1 sets off each later atom in turn.
pub fn cascade(atoms: u32, top: &[Atom]) -> Program {
    let mut program = empty(atoms);
    add(&mut program, &[], top);
    (2..atoms).for_each(|atom| add(&mut program, &[atom - 1], &[atom]));
    program
}

/// A cascade whose last atom supports its first.
pub fn ring(atoms: u32) -> Program {
    let mut program = cascade(atoms, &[0, 1]);
    add(&mut program, &[atoms - 1], &[1]);
    program
}

/// Atom 0, or else all the others.
pub fn star(atoms: u32) -> Program {
    let mut program = empty(atoms);
    (1..atoms).for_each(|atom| add(&mut program, &[], &[0, atom]));
    program
}

/// One rule that offers every atom.
pub fn wide(atoms: u32) -> Program {
    let mut program = empty(atoms);
    add(&mut program, &[], &Vec::from_iter(0..atoms));
    program
}

/// One of each two neighbours.
pub fn path(atoms: u32) -> Program {
    let mut program = empty(atoms);
    (1..atoms).for_each(|atom| add(&mut program, &[], &[atom - 1, atom]));
    program
}

/// One group, in parts of that size.
pub fn clique(atoms: u32, part: usize) -> Program {
    let mut program = empty(atoms);
    program.add_group(Vec::from_iter(0..atoms).chunks(part), Offer::Both);
    program
}

/// One more pigeon than holes: no repair, and no short proof of that.
pub fn pigeons(holes: u32) -> Program {
    let mut program = empty(holes * (holes + 1));
    for pigeon in 0..=holes {
        add(&mut program, &[], &Vec::from_iter(pigeon * holes..(pigeon + 1) * holes));
        for other in 0..pigeon {
            for hole in 0..holes {
                add(&mut program, &[pigeon * holes + hole, other * holes + hole], &[]);
            }
        }
    }
    program
}
