//! What an expression can ask of a table of edges or of a causal model.

use std::sync::Arc;

use super::Expr;

#[derive(Debug)]
pub(crate) enum Question {
    Reachable(Edges),
    Path(Edges),
    Roots(Edges),
    /// Of the model with this id.
    Codebook(usize),
    Ambiguous(usize),
}

/// The rows of a table or a named window, each of which leads from one node to another.
#[derive(Debug)]
pub(crate) struct Edges {
    pub store: usize,
    /// Where an edge starts, and where it ends.
    pub ends: [Column; 2],
    pub condition: Option<Expr>,
}

/// A value of a store's row, which is stream 0, by which rows can be found.
#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub value: Expr,
    /// That of its index.
    pub signature: Arc<str>,
}
