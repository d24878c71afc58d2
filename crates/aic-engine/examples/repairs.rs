//! Prints the repairs of a small program under every semantics.
//!
//! `cargo run -p aic-engine --example repairs -- 'a, b -> -a | -b.' a b` takes a program and facts.

use aic_engine::notation::{Error, solve};
use aic_engine::{Limits, Request, Semantics};

const CIRCULAR: [&str; 3] = ["a, b -> -a. a, not b -> -a. not a, b -> -b.", "a", "b"];

fn main() -> Result<(), Error> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let mut input: Vec<&str> = arguments.iter().map(String::as_str).collect();
    if input.is_empty() {
        input.extend(CIRCULAR);
    }
    let (program, facts) = (input[0], &input[1..]);
    println!("{program}\nfacts: {}\n", facts.join(", "));
    for semantics in Semantics::ALL {
        let found = solve(facts, program, Request::One(semantics), Some(10), Limits::default())?;
        let sets: Vec<String> = found.repairs.iter().map(|r| format!("{{{}}}", r.join(", "))).collect();
        let listed = if sets.is_empty() { "none".to_owned() } else { sets.join(" ") };
        println!("{:>14}: {listed}{}", semantics.name(), if found.more { " …" } else { "" });
    }
    Ok(())
}
