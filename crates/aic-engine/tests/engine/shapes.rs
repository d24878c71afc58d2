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

/// Groups of that size, of each of which five may stay. Costs are uneven where `costs` is above 1.
pub fn quotas(atoms: u32, size: u32, costs: u64) -> Program {
    let mut program = Program::new((0..atoms).map(|atom| 1 + u64::from(atom) % costs).collect());
    Vec::from_iter(0..atoms).chunks(size as usize).for_each(|rows| add_quota(&mut program, rows, 5));
    program
}

/// At most `most` of the rows may stay, and any may go.
pub fn add_quota(program: &mut Program, rows: &[Atom], most: u64) {
    let terms: Vec<(Lit, u64)> = rows.iter().map(|&row| (Lit::stays(row), 1)).collect();
    program.add_threshold([], &terms, most + 1, &Vec::from_iter(rows.chunks(1)));
}

/// One quota on half the atoms, each of which takes one of the others with it.
pub fn cascading_quota(atoms: u32) -> Program {
    let mut program = empty(atoms);
    add_quota(&mut program, &Vec::from_iter(0..atoms / 2), 5);
    (0..atoms / 2).for_each(|row| add(&mut program, &[row], &[atoms / 2 + row]));
    program
}

/// One quota on rows that weigh 1 and 3 in turn, of which half the weight may stay.
pub fn weighted_quota(atoms: u32) -> Program {
    let mut program = empty(atoms);
    let rows = Vec::from_iter(0..atoms);
    let terms: Vec<(Lit, u64)> = rows.iter().map(|&row| (Lit::stays(row), u64::from(1 + row % 2 * 2))).collect();
    program.add_threshold([], &terms, u64::from(atoms) + 1, &Vec::from_iter(rows.chunks(1)));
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
