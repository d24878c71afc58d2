//! Finds rules that are nearly true of a schema.
