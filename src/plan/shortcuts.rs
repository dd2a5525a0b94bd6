//! Finds the selects whose answers can be had with less state or less work.

use super::Planner;
use super::model::{AggregateFunction, Feed, Origin, Reclaim, Recognize, ResultKind, Select, Summary, Window};
use crate::expr::Expr;

impl Select {
    /// The commonest aggregation: one stream, and one new row for each group.
    #[inline]
    pub(crate) fn is_by_group(&self) -> bool {
        let (plan, aggregation) = (&self.results, &self.results.aggregation);
        let is_simple = aggregation.levels.is_empty() && aggregation.groupings.len() == 1 && self.join.is_none();
        let ages = matches!(aggregation.reclaim, Reclaim::Aged { .. });
        let by_group = matches!(plan.kind, ResultKind::RowForAll | ResultKind::RowPerGroup);
        is_simple && !ages && by_group && !plan.removes && plan.into_table.is_none()
    }

    /// Whether events that leave can change what it emits.
    #[inline]
    pub(crate) fn wants_removes(&self) -> bool {
        self.results.removes
            || self.results.kind != ResultKind::Plain
            || self.rate.is_some()
            || self.recognize.is_some()
            || self.diagnose.is_some()
            || self.lasting.is_some()
    }
}

impl Recognize {
    fn find_unread_variables(&mut self) {
        let by_conditions = self.variables.iter().flat_map(|variable| &variable.reads);
        let read = by_conditions.fold(self.measures.reads().streams, |read, at| read | 1 << at);
        for (at, variable) in self.variables.iter_mut().enumerate() {
            variable.is_only_counted = read >> at & 1 == 0;
        }
    }
}

impl Planner<'_> {
    pub(super) fn find_shortcuts(&self, select: &mut Select) {
        let slides = |feed: &Feed| {
            matches!(
                (&feed.origin, &feed.window),
                (
                    Origin::Events,
                    Some(Window::Time(_) | Window::Length(_) | Window::Unique(_) | Window::KeepAll) | None
                )
            )
        };
        select.expires_unseen = select.join.is_some() && !select.wants_removes() && self.feeds.iter().all(slides);
        select.summary = self.summary(select);
        let is_bare = matches!(&self.feeds[..], [feed @ Feed { origin: Origin::Events, window: None, .. }]
            if feed.contained.is_empty() && self.layouts[feed.projection].projection.priors.is_empty());
        select.reuses_rows = select.summary.is_some() || (is_bare && select.recognize.is_some());
        // A row that leaves a window has the others matched again.
        select.recognize.iter_mut().filter(|_| is_bare).for_each(Recognize::find_unread_variables);
    }

    fn summary(&self, select: &mut Select) -> Option<Summary> {
        let [feed @ Feed { origin: Origin::Events, window: Some(window), .. }] = &self.feeds[..] else { return None };
        let projection = &self.layouts[feed.projection].projection;
        let is_direct = select.rate.is_none()
            && select.recognize.is_none()
            && select.diagnose.is_none()
            && select.lasting.is_none()
            && feed.contained.is_empty()
            && projection.priors.is_empty();
        let is_steady = select.condition.iter().all(|condition| !condition.reads().state);
        if !(select.is_by_group() && is_direct && is_steady && self.subqueries.is_empty() && !self.looks_into_windows) {
            return None;
        }
        let keeps_groups = matches!(select.results.aggregation.reclaim, Reclaim::Never);
        let grouping = &mut select.results.aggregation.groupings[0];
        let inputs = || {
            grouping
                .aggregates
                .iter()
                .flat_map(|aggregate| aggregate.extras.iter().chain(&aggregate.filter).chain([&aggregate.value]))
        };
        if grouping.keys.iter().any(|key| key.reads().state) {
            return None;
        }
        match window {
            // `first`, `last` and `window` know an event that leaves by its identity.
            Window::Time(_) | Window::Length(_)
                if grouping.aggregates.iter().all(|aggregate| aggregate.function != AggregateFunction::Window) => {}
            Window::Batch(batch)
                if batch.time.is_none()
                    && batch.condition.is_none()
                    && !keeps_groups
                    && inputs().all(|input| !input.reads().state)
                    && !grouping.aggregates.iter().any(|aggregate| aggregate.outlives_events()) =>
            {
                // Each batch starts its groups afresh, so nothing ever leaves them.
                grouping.aggregates.iter_mut().for_each(|aggregate| {
                    aggregate.ever = matches!(aggregate.function, AggregateFunction::Extreme { .. })
                });
            }
            _ => return None,
        }
        let slot_of =
            |(part, key): (usize, &Expr)| if let Expr::Slot(0, slot) = key { Some((*slot, part)) } else { None };
        let mut keyed: Vec<_> = grouping.keys.iter().enumerate().filter_map(slot_of).collect();
        keyed.sort_unstable();
        keyed.dedup_by_key(|(slot, _)| *slot);
        let kept = (0..projection.slots.len()).filter(|slot| keyed.iter().all(|(own, _)| own != slot)).collect();
        Some(Summary { kept, keyed })
    }
}
