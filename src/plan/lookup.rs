//! Finds in a condition the equalities and ranges that an index can answer.

use super::catalog::{Store, StoreKind};
use super::model::{IndexKey, Lookup, Window};
use crate::epl::ast::Comparison;
use crate::expr::{Expr, Function, Reads, Type, operators};

/// The two sides of a comparison, with the one that passes `first` first, and the operator for that order.
fn sides(
    condition: &Expr,
    first: impl Fn(Reads) -> bool,
    second: impl Fn(Reads) -> bool,
) -> Option<(Comparison, [Expr; 2])> {
    let Expr::Compare(op, pair) = condition else { return None };
    let fits = |a: &Expr, b: &Expr| {
        (first(a.reads()) && !a.reads().nothing() && second(b.reads())).then(|| [a.clone(), b.clone()])
    };
    fits(&pair[0], &pair[1])
        .map(|pair| (*op, pair))
        .or_else(|| fits(&pair[1], &pair[0]).map(|pair| (op.mirrored(), pair)))
}

pub(super) fn equality(
    condition: &Expr,
    first: impl Fn(Reads) -> bool,
    second: impl Fn(Reads) -> bool,
) -> Option<[Expr; 2]> {
    sides(condition, first, second)
        .filter(|(op, _)| matches!(op, Comparison::Equal | Comparison::Is))
        .map(|(_, pair)| pair)
}

impl IndexKey {
    pub(super) fn new(stream: usize, equal: Vec<Expr>, ordered: Option<Expr>) -> IndexKey {
        IndexKey { signature: format!("{stream} {equal:?} {ordered:?}").into(), stream, equal, ordered }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.equal.is_empty() && self.ordered.is_none()
    }
}

impl Lookup {
    /// Lets a lookup in stream 0 use the key of a `unique` window, if it gives all of that.
    pub(super) fn use_window_key(&mut self, store: &Store) {
        let StoreKind::Window { window: Window::Unique(keys) | Window::FirstUnique(keys), .. } = &store.kind else {
            return;
        };
        // Numbers of no fixed type can be equal and yet be different keys.
        let is_typed = |key: &Expr| matches!(key, Expr::Member(_, field) if store.ty.field(&field.name).is_some_and(|(_, ty)| ty != Type::Any));
        let probe = |key: &Expr| {
            self.key
                .equal
                .iter()
                .position(|own| is_typed(key) && own.signature() == key.signature())
                .map(|at| self.probes[at].clone())
        };
        self.window_key = keys.iter().map(probe).collect();
    }
}

/// How to find the rows of `stream` that may meet all these conditions, when the streams in `known` have their events.
pub(super) fn lookup(conjuncts: &[Expr], stream: usize, known: u128) -> Lookup {
    let of_row = |reads: Reads| reads.only_stream(stream);
    let is_known = |reads: Reads| reads.streams & !known == 0;
    let (equal, probes) =
        conjuncts.iter().filter_map(|part| equality(part, of_row, is_known)).map(|[key, probe]| (key, probe)).unzip();
    let mut found = Lookup { probes, ..Lookup::default() };
    let mut ordered: Option<Expr> = None;
    // With an equality there are few rows to try, and a hash index costs less to keep.
    for (key, low, high) in
        conjuncts.iter().filter(|_| found.probes.is_empty()).filter_map(|part| bounds(part, of_row, is_known))
    {
        if ordered.get_or_insert_with(|| key.clone()).signature() == key.signature() {
            (found.low, found.high) = (found.low.take().or(low), found.high.take().or(high));
        }
    }
    Lookup { key: IndexKey::new(stream, equal, ordered), ..found }
}

/// A value of the row, and the least and the most that the condition lets it be.
pub(super) fn bounds(
    condition: &Expr,
    of_row: impl Fn(Reads) -> bool,
    is_known: impl Fn(Reads) -> bool,
) -> Option<(Expr, Option<Expr>, Option<Expr>)> {
    if let Expr::Call(function, args) = condition
        && function.name().starts_with(operators::WITHIN)
    {
        let (value, ends) = args.split_first()?;
        let least = Function::new("least", |ends| ends.iter().min().cloned()).of(ends.to_vec());
        let most = Function::new("most", |ends| ends.iter().max().cloned()).of(ends.to_vec());
        return if of_row(value.reads()) && is_known(least.reads()) {
            Some((value.clone(), Some(least), Some(most)))
        } else {
            (of_row(most.reads()) && is_known(value.reads())).then(|| (most, Some(value.clone()), None))
        };
    }
    match sides(condition, of_row, is_known)? {
        (Comparison::Less | Comparison::LessOrEqual, [key, high]) => Some((key, None, Some(high))),
        (Comparison::Greater | Comparison::GreaterOrEqual, [key, low]) => Some((key, Some(low), None)),
        _ => None,
    }
}
