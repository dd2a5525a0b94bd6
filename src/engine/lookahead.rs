//! Fetches the memory that the next few events will need, so that their cache misses overlap. It changes no answer.

use super::Engine;
use super::collections::prefetch;
use super::routing::{Hit, Routes};
use super::statement::Statement;
use crate::expr::arrays::Columns;
use crate::expr::{Expr, Field};
use crate::plan::model::{Body, Origin, Plan};

/// How many hits are prepared for at once.
pub(super) const AHEAD: usize = 32;
/// The statements of a stream with fewer ports than this stay in the cache by themselves.
const MANY_PORTS: usize = 400;
/// A larger plan is fetched only in part.
const MOST_LINES: usize = 48;

/// What is known of a statement's use of memory before it runs.
#[derive(Default)]
pub(super) struct Footprint {
    /// The cache lines of its plan that an event reads.
    plan: Box<[usize]>,
    /// The field of an event that picks its group or its partition of rows.
    key: Option<Field>,
}

impl Footprint {
    pub fn of(plan: &Plan) -> Footprint {
        let (Body::Select(select), [feed], None) = (&plan.body, &plan.feeds[..], plan.context) else {
            return Footprint::default();
        };
        let Some(projection) = plan.projections.get(feed.projection) else { return Footprint::default() };
        let (results, groupings) = (&select.results, &select.results.aggregation.groupings);
        let mut lines = Vec::from_iter(prefetch::lines(plan).chain(prefetch::lines(&**select)));
        lines.extend(prefetch::lines(feed).chain(prefetch::lines(projection)).chain(prefetch::lines(&groupings[..])));
        lines.extend(prefetch::lines(&results.aggregation.slots[..]));
        lines.extend(groupings.iter().flat_map(|grouping| prefetch::lines(&grouping.aggregates[..])));
        lines.extend(select.summary.iter().flat_map(|summary| prefetch::lines(&summary.kept[..])));
        for expr in projection.slots.iter().chain(&select.condition).chain(&results.having) {
            expr.visit(&mut |part| lines.extend(prefetch::lines(part)));
        }
        lines.sort_unstable();
        lines.dedup();
        lines.truncate(MOST_LINES);
        let keys =
            select.recognize.as_ref().map(|plan| &plan.partition_by).or(groupings.first().map(|first| &first.keys));
        let key = match (keys.map(Vec::as_slice), &feed.origin) {
            (Some([Expr::Slot(0, slot)]), Origin::Events) if let Expr::Input(field) = &projection.slots[*slot] => {
                Some(field.clone()).filter(|field| !field.is_dynamic())
            }
            _ => None,
        };
        Footprint { plan: lines.into(), key }
    }

    pub fn has_key(&self) -> bool {
        self.key.is_some()
    }
}

impl Engine {
    #[inline(never)]
    pub(super) fn look_ahead(&self, routes: &Routes, batch: &Columns, hits: &[Hit]) {
        if routes.targets.len() >= MANY_PORTS {
            return self.fetch_statements(routes, hits);
        }
        for &hit in hits.iter().filter(|_| routes.has_keys) {
            let statement = &self.statements[routes.targets[hit as u32 as usize].statement as usize];
            if let (Some(field), Some(instance)) = (&statement.footprint.key, statement.state.instances.get(0)) {
                instance.select.prefetch_key(|| batch.column(field).get((hit >> 32) as usize));
            }
        }
    }

    /// Each pass follows the pointers in what the pass before has fetched.
    fn fetch_statements(&self, routes: &Routes, hits: &[Hit]) {
        let targets = || hits.iter().map(|&hit| routes.targets[hit as u32 as usize]);
        for target in targets() {
            let statement = &self.statements[target.statement as usize];
            if target.is_columnar {
                prefetch::item(&statement.state.events_in)
            } else {
                prefetch::item(statement)
            }
            prefetch::item(self.commons.outbox.count(target.statement as usize));
        }
        let statements =
            || targets().filter(|target| !target.is_columnar).map(|target| &self.statements[target.statement as usize]);
        for Statement { footprint, state, .. } in statements() {
            prefetch::item(&footprint.plan[..]);
            state.instances.prefetch_first();
        }
        for Statement { footprint, state, .. } in statements() {
            footprint.plan.iter().copied().for_each(prefetch::line);
            state.instances.get(0).into_iter().for_each(prefetch::item);
        }
        let instances = || statements().filter_map(|statement| statement.state.instances.get(0));
        for instance in instances() {
            prefetch::item(&instance.feeds[..]);
            instance.select.prefetch_parts();
        }
        instances().for_each(|instance| instance.select.prefetch_window());
    }
}
