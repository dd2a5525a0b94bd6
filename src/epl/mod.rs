//! EPL text to syntax tree. Nothing here knows what a name means.

pub(crate) mod ast;
mod lexer;
mod parser;
mod print;
mod problem;

pub(crate) use lexer::fingerprint;
pub(crate) use parser::{parse_module, parse_query};
pub use problem::Diagnostic;
pub(crate) use problem::{Problem, Result, Span, nearest, refuse};
