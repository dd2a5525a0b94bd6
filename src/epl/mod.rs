//! EPL text to syntax tree. Nothing here knows what a name means.

pub(crate) mod ast;
mod lexer;
mod parser;
mod print;
mod problem;

pub(crate) use lexer::fingerprint;
pub(crate) use parser::{parse_module, parse_query};
pub(crate) use print::UNNAMED_SUBQUERY;
pub use problem::Diagnostic;
pub(crate) use problem::{Problem, Result, Span, nearest, refuse};

/// Runs one level of a recursion, on more stack if need be. Unoptimised, a level can take tens of kilobytes.
pub(crate) fn descend<T>(level: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(512 << 10, 4 << 20, level)
}
