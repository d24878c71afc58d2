//! A rule set's violations and cheapest repair, for someone who must approve it.
pub mod numbers;
