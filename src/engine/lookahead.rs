//! Fetches the memory that the next few events will need, so that their cache misses overlap. It changes no answer.

use super::Engine;
use super::collections::Id;
use super::collections::prefetch::{self, AHEAD, Ahead};
use super::commons::Partition;
use super::reach::Reach;
use super::routing::{Hit, Routes};
use super::statement::Statement;
use crate::expr::Input;
use crate::expr::arrays::Columns;
use crate::plan::model::{Body, Feed, Plan, Projection, Select};

/// The statements of a stream with fewer ports than this stay in the cache by themselves.
const MANY_PORTS: usize = 400;
/// A larger plan is fetched only in part.
const MOST_LINES: usize = 48;

/// What is known of a statement's use of memory before it runs.
#[derive(Default)]
pub(super) struct Footprint {
    /// The cache lines of its plan that an event reads.
    plan: Box<[usize]>,
    reaches: Box<[Reach]>,
    /// An event picks a partition of its context by a key.
    is_partitioned: bool,
    /// An event goes round the state of its feed.
    skips_feed: bool,
}

impl Footprint {
    pub fn of(plan: &Plan, runs_own_plan: bool) -> Footprint {
        if plan.context.is_some() {
            let is_partitioned = plan.ports.iter().any(|port| !port.partition_key.is_empty());
            return Footprint { is_partitioned, ..Footprint::default() };
        }
        let mut footprint = Footprint { reaches: Reach::all_of(plan), ..Footprint::default() };
        if let (Body::Select(select), [feed]) = (&plan.body, &plan.feeds[..])
            && let Some(projection) = plan.projections.get(feed.projection)
        {
            footprint.skips_feed = select.reuses_rows;
            if runs_own_plan {
                footprint.plan = lines_of(plan, select, feed, projection).into();
            }
        }
        footprint
    }

    pub fn has_key(&self) -> bool {
        !self.reaches.is_empty() || self.is_partitioned
    }
}

fn lines_of(plan: &Plan, select: &Select, feed: &Feed, projection: &Projection) -> Vec<usize> {
    let (results, groupings) = (&select.results, &select.results.aggregation.groupings);
    let mut lines = Vec::from_iter(prefetch::lines(plan).chain(prefetch::lines(select)));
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
    lines
}

impl Engine {
    #[inline(never)]
    pub(super) fn look_ahead(&self, routes: &Routes, batch: &Columns, hits: &[Hit]) {
        if routes.targets.len() >= MANY_PORTS {
            return self.fetch_statements(routes, hits);
        }
        if !routes.has_keys {
            return;
        }
        // By target and then by row, so that each target's misses overlap.
        let mut hits = Ahead::from_iter(hits.iter().map(|hit| hit.rotate_left(32)));
        hits.sort_unstable();
        let mut partitions = Ahead::new();
        for hits in hits.chunk_by(|a, b| a >> 32 == b >> 32) {
            let target = routes.targets[(hits[0] >> 32) as usize];
            let (statement, rows) = (
                &self.statements[target.statement as usize],
                Ahead::from_iter(hits.iter().map(|&hit| hit as u32 as usize)),
            );
            let reaches = statement.footprint.reaches.iter().filter(|reach| reach.port == target.port);
            reaches.for_each(|reach| reach.prefetch(self, statement, batch, &rows));
            if statement.footprint.is_partitioned {
                for slot in statement.prefetch_slots(target.port, rows.iter().map(|&row| Input::Cell(batch, row))) {
                    self.commons.alarms.prefetch(target.statement as usize, slot);
                    partitions.push((statement, slot));
                }
            }
        }
        fetch_instances(&partitions);
    }

    /// Fetches the partitions whose alarms ring together.
    #[inline]
    pub(super) fn look_ahead_to_alarms(&self, ringing: &[(usize, Partition)]) {
        if ringing.len() > 1 {
            let slots =
                ringing.iter().take(AHEAD).map(|(number, partition)| (&self.statements[*number], partition.slot));
            fetch_instances(&Ahead::from_iter(slots));
        }
    }

    fn fetch_statements(&self, routes: &Routes, hits: &[Hit]) {
        let mut running = Ahead::new();
        hits.iter().for_each(|&hit| prefetch::item(&routes.targets[hit as u32 as usize]));
        for target in hits.iter().map(|&hit| routes.target(hit)) {
            let statement = &self.statements[target.statement as usize];
            if target.is_columnar {
                self.commons.outbox.prefetch(target.statement as usize);
                prefetch::item(&statement.state.events_in);
                prefetch::item(&statement.state.is_off);
            } else {
                prefetch::item(statement);
                running.push((statement, 0));
            }
        }
        running.iter().for_each(|(statement, _)| prefetch::item(&statement.footprint.plan[..]));
        fetch_instances(&running);
        running.iter().flat_map(|(statement, _)| &statement.footprint.plan).copied().for_each(prefetch::line);
    }
}

/// Each pass follows the pointers in what the pass before has fetched.
fn fetch_instances(slots: &[(&Statement, Id)]) {
    slots.iter().for_each(|(statement, slot)| statement.state.instances.prefetch(*slot));
    let instances = || slots.iter().filter_map(|&(it, slot)| Some((it, it.state.instances.get(slot)?)));
    instances().for_each(|(_, instance)| prefetch::item(instance));
    for (statement, instance) in instances() {
        if !statement.footprint.skips_feed {
            prefetch::item(&instance.feeds[..]);
            prefetch::item(&instance.properties[..]);
        }
        instance.select.prefetch_parts();
    }
    for (_, instance) in instances() {
        instance.properties.iter().for_each(prefetch::row);
        instance.select.prefetch_window();
    }
}
