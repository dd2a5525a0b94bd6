//! Plans a join: for an event of each stream, in which order to look up the others, and through which indexes.

use super::Planner;
use super::aggregates::Departures;
use super::lookup::lookup;
use super::model::{Join, Origin, Step};
use super::scope::Scope;
use crate::epl::ast::{self, Comparison};
use crate::epl::{Problem, Result, refuse};
use crate::expr::Expr;

/// Two streams that an outer join's `on` relates, and whether each one's events stay when the other has no match.
struct Edge {
    streams: [usize; 2],
    keeps: [bool; 2],
    conjuncts: Vec<Expr>,
}

impl Planner<'_> {
    /// Takes from `condition` the parts that the join checks itself.
    pub(super) fn join(
        &mut self,
        select: &ast::Select,
        scope: &Scope,
        condition: &mut Option<Expr>,
    ) -> Result<Option<Join>> {
        let count = select.from.len();
        let unidirectional: Vec<_> = (0..count).filter(|&stream| select.from[stream].unidirectional).collect();
        let reads_store = self.feeds.iter().any(|feed| matches!(feed.origin, Origin::Store(_)));
        if count < 2 && !reads_store {
            return match unidirectional.first() {
                Some(_) => refuse!(select.from[0].span, "`unidirectional` only means something in a join"),
                None => Ok(None),
            };
        }
        self.check_join_streams(select, &unidirectional)?;
        let mut edges = Vec::new();
        for (at, join) in select.joins.iter().enumerate() {
            let conjuncts =
                self.optional_condition(join.on.as_ref(), scope)?.map(Expr::into_conjuncts).unwrap_or_default();
            let streams = conjuncts.iter().fold(0, |streams, part| streams | part.reads().streams);
            let other = streams & !(1 << (at + 1));
            if let Some(on) =
                join.on.as_ref().filter(|_| other.count_ones() != 1 || other > 1 << at || other == streams)
            {
                refuse!(on.span, "`on` relates the stream just joined to one stream before it");
            }
            let is_equality = |part: &Expr| matches!(part, Expr::Compare(Comparison::Equal | Comparison::Is, _));
            if let Some(on) = join.on.as_ref().filter(|_| !conjuncts.iter().all(is_equality)) {
                return Err(Problem::new(on.span, "`on` takes only equalities, joined by `and`")
                    .help("put other conditions in `where`"));
            }
            let earlier = if other == 0 { at } else { other.trailing_zeros() as usize };
            edges.push(Edge { streams: [earlier, at + 1], keeps: [join.keeps_left, join.keeps_right], conjuncts });
        }
        let outer = edges.iter().any(|edge| edge.keeps.contains(&true));
        // In these joins Esper answers `on` from its index alone, where null finds null.
        for part in
            edges.iter_mut().flat_map(|edge| &mut edge.conjuncts).filter(|_| outer || !unidirectional.is_empty())
        {
            if let Expr::Compare(op @ Comparison::Equal, _) = part {
                *op = Comparison::Is;
            }
        }
        let routes = if outer {
            let required = edges.iter().filter(|edge| edge.keeps == [false; 2]).flat_map(|edge| edge.streams);
            let present = required.map(|stream| Expr::compare(Comparison::IsNot, Expr::Stream(stream), Expr::NULL));
            *condition = Expr::all(present.chain(condition.take()).collect());
            (0..count).map(|stream| outer_steps(stream, None, &edges)).collect()
        } else {
            let mut conjuncts: Vec<_> = edges.into_iter().flat_map(|edge| edge.conjuncts).collect();
            conjuncts.extend(condition.take().into_iter().flat_map(Expr::into_conjuncts));
            let is_early = |part: &&Expr| !part.reads().state && part.reads().streams.count_ones() > 1;
            *condition = Expr::all(conjuncts.iter().filter(|part| !is_early(part)).cloned().collect());
            let early: Vec<_> = conjuncts.iter().filter(is_early).cloned().collect();
            (0..count).map(|stream| inner_steps(1 << stream, count, &conjuncts, &early)).collect()
        };
        Ok(Some(Join { routes, unidirectional }))
    }

    fn check_join_streams(&self, select: &ast::Select, unidirectional: &[usize]) -> Result<()> {
        let all_full = select.joins.len() + 1 == select.from.len()
            && select.joins.iter().all(|join| join.keeps_left && join.keeps_right);
        if unidirectional.len() > 1 && !(all_full && unidirectional.len() == select.from.len()) {
            refuse!(
                select.from[unidirectional[1]].span,
                "only one stream can be unidirectional, unless all are in a full outer join"
            );
        }
        let with_tables = self.feeds.iter().filter(|feed| !matches!(feed.origin, Origin::Store(_))).count() == 1;
        for (stream, feed) in select.from.iter().zip(&self.feeds) {
            if matches!(&feed.origin, Origin::Pattern(pattern) if pattern.suppress_overlapping || pattern.discard_partials)
            {
                refuse!(
                    stream.span,
                    "a pattern in a join takes no @SuppressOverlappingMatches or @DiscardPartialsOnMatch"
                );
            }
            if stream.unidirectional && (feed.window.is_some() || matches!(feed.origin, Origin::Store(_))) {
                refuse!(
                    stream.span,
                    "a unidirectional stream keeps no events, so it cannot have a window or be a table"
                );
            }
            if !stream.unidirectional && feed.departures() == Departures::Never && !with_tables {
                return Err(Problem::new(stream.span, "a stream in a join needs a window")
                    .help("add one, such as #time(1 min) or #lastevent, or mark the stream `unidirectional`"));
            }
        }
        Ok(())
    }
}

/// Looks up next the stream that the most equalities tie to those already known.
fn inner_steps(known: u128, count: usize, conjuncts: &[Expr], early: &[Expr]) -> Vec<Step> {
    let candidates = (0..count)
        .rev()
        .filter(|stream| known >> stream & 1 == 0)
        .map(|stream| (stream, lookup(conjuncts, stream, known)));
    let Some((stream, lookup)) =
        candidates.max_by_key(|(_, lookup)| (lookup.probes.len(), lookup.key.ordered.is_some()))
    else {
        return Vec::new();
    };
    let known = known | 1 << stream;
    let settled = |part: &&Expr| part.reads().streams & !known == 0 && part.reads().streams >> stream & 1 == 1;
    let condition = Expr::all(early.iter().filter(settled).cloned().collect());
    vec![Step { stream, lookup, condition, optional: false, then: inner_steps(known, count, conjuncts, early) }]
}

fn outer_steps(from: usize, parent: Option<usize>, edges: &[Edge]) -> Vec<Step> {
    let step = |edge: &Edge| {
        let side = edge.streams.iter().position(|&stream| stream == from)?;
        let stream = Some(edge.streams[1 - side]).filter(|&stream| Some(stream) != parent)?;
        Some(Step {
            stream,
            lookup: lookup(&edge.conjuncts, stream, 1 << from),
            condition: Expr::all(edge.conjuncts.clone()),
            optional: edge.keeps[side],
            then: outer_steps(stream, Some(from), edges),
        })
    };
    edges.iter().filter_map(step).collect()
}
