//! Orders the filters of a pattern, for an event that passes several of them: `a=A until b=A(v > 6)`.
//!
//! Seen from outside, Esper acts as if it filed filters in a tree with one level for each simple condition. It tries
//! the more specific filter first, sibling conditions in the order of their first use, and bounds from low to high.

use super::model::{Node, Pattern, Port};
use crate::epl::ast::Comparison;
use crate::expr::{Expr, Value, operators};

/// A simple condition: its kind, which orders those of one filter, what it tests, and its bound.
type Test = (u8, String, Value);

const OTHER: u8 = u8::MAX;

fn test(condition: &Expr) -> Test {
    let of_event = |expr: &Expr| expr.reads().only_input() && expr.reads().input;
    let other = (OTHER, String::new(), Value::Null);
    match condition {
        Expr::Compare(op, pair) => {
            let (op, tested, bound) =
                if of_event(&pair[0]) { (*op, &pair[0], &pair[1]) } else { (op.mirrored(), &pair[1], &pair[0]) };
            let kind = match op {
                _ if !of_event(tested) || bound.reads().input => return other,
                Comparison::Equal | Comparison::Is => 0,
                Comparison::NotEqual | Comparison::IsNot => 4,
                _ => 3,
            };
            (kind, format!("{op:?} {tested:?}"), bound.as_const().filter(|_| kind == 3).cloned().into())
        }
        Expr::Or(parts)
            if parts.windows(2).all(|pair| test(&pair[0]) == test(&pair[1]))
                && let Some((0, tested, _)) = parts.first().map(test) =>
        {
            (1, format!("in {tested}"), Value::Null)
        }
        Expr::Call(function, args) if function.name().starts_with(operators::WITHIN) && of_event(&args[0]) => {
            (2, format!("{} {:?}", function.name(), args[0]), args[1].as_const().cloned().into())
        }
        _ => other,
    }
}

#[derive(Default)]
struct Tree {
    branches: Vec<(Test, Tree)>,
    filters: Vec<usize>,
}

impl Tree {
    fn add(&mut self, filter: usize, mut tests: Vec<Test>) {
        let is_known = |test: &Test| test.0 != OTHER && self.branches.iter().any(|(known, _)| known.1 == test.1);
        let Some(next) = tests.iter().position(is_known).or((!tests.is_empty()).then_some(0)) else {
            return self.filters.push(filter);
        };
        let test = tests.remove(next);
        let at = self.branches.iter().position(|(known, _)| *known == test).unwrap_or_else(|| {
            let siblings = || self.branches.iter().enumerate().filter(|(_, (known, _))| known.1 == test.1);
            let higher = siblings().find(|(_, (known, _))| known.2 > test.2).map(|(at, _)| at);
            let at = higher.or(siblings().next_back().map(|(at, _)| at + 1)).unwrap_or(self.branches.len());
            self.branches.insert(at, (test, Tree::default()));
            at
        });
        self.branches[at].1.add(filter, tests);
    }

    fn list(self, order: &mut Vec<usize>) {
        self.branches.into_iter().for_each(|(_, branch)| branch.list(order));
        order.extend(self.filters);
    }
}

/// The filters below a node, in the order in which they start to wait.
fn starting(pattern: &Pattern, node: usize, filters: &mut Vec<usize>) {
    let parts = match &pattern.nodes[node] {
        Node::Wait(wait) => return filters.extend(wait.filter),
        Node::Every { body, .. } | Node::Not(body) | Node::Guard { body, .. } => vec![*body],
        Node::And(parts) | Node::Or(parts) => parts.clone(),
        Node::Sequence(steps) => steps.iter().map(|&(step, _)| step).collect(),
        Node::Repeat { body, until, .. } => until.iter().chain([body]).copied().collect(),
    };
    parts.into_iter().for_each(|part| starting(pattern, part, filters));
}

/// Puts a pattern's ports, which are in the order of its filters, in the order in which an event is offered to them.
pub(super) fn arrange(pattern: &Pattern, ports: &mut [Port]) {
    const MAX_TESTS: usize = 32;
    let (mut filters, mut tree, mut order) = (Vec::new(), Tree::default(), Vec::new());
    starting(pattern, pattern.nodes.len() - 1, &mut filters);
    for filter in filters {
        let correlated = pattern.filters[filter].condition.clone().map(Expr::into_conjuncts).unwrap_or_default();
        let mut tests: Vec<_> = ports[filter].conditions.iter().chain(&correlated).take(MAX_TESTS).map(test).collect();
        tests.sort_by_key(|test| test.0);
        tests.dedup();
        tree.add(filter, tests);
    }
    tree.list(&mut order);
    ports.sort_by_cached_key(|port| order.iter().position(|&filter| filter == port.filter));
}
