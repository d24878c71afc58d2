//! Finding rules, and reporting on them.
