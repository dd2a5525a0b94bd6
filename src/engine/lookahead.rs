//! Fetches the memory that the next few events will need, so that their cache misses overlap. It changes no answer.

use super::Engine;
use super::collections::Id;
use super::collections::prefetch::{self, Ahead};
use super::feed::FeedState;
use super::pattern;
use super::routing::{Hit, Routes};
use super::statement::Statement;
use super::window::WindowState;
use crate::expr::arrays::Columns;
use crate::expr::{Expr, Field, Input, Value};
use crate::plan::model::{Body, Feed, Origin, Owner, Plan, Port, Projection, Select, Window};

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
    /// For each port, how its events pick the partial matches of a pattern.
    awaited: Box<[Option<Awaited>]>,
    /// An event picks a partition of its context by a key.
    is_partitioned: bool,
    /// An event goes round the state of its feed.
    skips_feed: bool,
}

/// A pattern's filter, and the fields of an event that are its key.
struct Awaited {
    filter: usize,
    key: Box<[Field]>,
}

impl Awaited {
    fn of(port: &Port, feed: &Feed) -> Option<Awaited> {
        let (Origin::Pattern(pattern), Owner::Feed(_)) = (&feed.origin, port.owner) else { return None };
        let key = pattern.filters.get(port.filter)?.key.iter().map(|[of_event, _]| static_field(of_event));
        let key = key.collect::<Option<Box<[Field]>>>().filter(|key| !key.is_empty())?;
        Some(Awaited { filter: port.filter, key })
    }
}

fn static_field(expr: &Expr) -> Option<Field> {
    if let Expr::Input(field) = expr { Some(field.clone()).filter(|field| !field.is_dynamic()) } else { None }
}

impl Footprint {
    pub fn of(plan: &Plan, runs_own_plan: bool) -> Footprint {
        let (Body::Select(select), [feed], None) = (&plan.body, &plan.feeds[..], plan.context) else {
            let is_partitioned = plan.context.is_some() && plan.ports.iter().any(|port| !port.partition_key.is_empty());
            return Footprint { is_partitioned, ..Footprint::default() };
        };
        let Some(projection) = plan.projections.get(feed.projection) else { return Footprint::default() };
        let keys = match (&select.recognize, &feed.window) {
            (Some(recognize), _) => Some(&recognize.partition_by),
            (_, Some(Window::Grouped(keys, ..))) => Some(keys),
            _ => select.results.aggregation.groupings.first().map(|first| &first.keys),
        };
        let key = match (keys.map(Vec::as_slice), &feed.origin) {
            (Some([Expr::Slot(0, slot)]), Origin::Events) => projection.slots.get(*slot).and_then(static_field),
            _ => None,
        };
        let lines = if runs_own_plan { lines_of(plan, select, feed, projection) } else { Vec::new() };
        let mut awaited = Vec::from_iter(plan.ports.iter().map(|port| Awaited::of(port, feed)));
        while awaited.pop_if(|last| last.is_none()).is_some() {}
        Footprint {
            plan: lines.into(),
            key,
            awaited: awaited.into(),
            is_partitioned: false,
            skips_feed: select.reuses_rows,
        }
    }

    pub fn has_key(&self) -> bool {
        self.key.is_some() || !self.awaited.is_empty() || self.is_partitioned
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
        let (mut partitions, mut waiting) = (Ahead::new(), Ahead::new());
        let target = |hit: Hit| routes.targets[hit as u32 as usize];
        // Hits that follow one another are mostly for one statement, which is then looked at once.
        for hits in hits.chunk_by(|a, b| *a as u32 == *b as u32) {
            let (target, rows) = (target(hits[0]), hits.iter().map(|hit| (hit >> 32) as usize));
            let statement = &self.statements[target.statement as usize];
            if let (Some(field), Some(instance)) = (&statement.footprint.key, statement.state.instances.get(0)) {
                let column = batch.column(field);
                let keys = || rows.clone().map(|row| column.get(row));
                instance.select.prefetch_keys(keys());
                if let [FeedState { window: Some(WindowState::Grouped(windows)), .. }] = &instance.feeds[..] {
                    windows.prefetch_keys(keys());
                }
            } else if let Some(Some(Awaited { filter, key })) = statement.footprint.awaited.get(target.port as usize)
                && let Some(instance) = statement.state.instances.get(0)
                && let Some(machine) = instance.feeds.first().and_then(FeedState::machine)
                && machine.outgrows_cache()
            {
                let key_of = |row| key.iter().map(move |field| batch.column(field).get(row));
                waiting.extend(rows.filter_map(|row| Some((machine, machine.first_waiting(*filter, key_of(row))?))));
            } else if statement.footprint.is_partitioned {
                let slots = rows.filter_map(|row| statement.slots(target.port, Input::Cell(batch, row)).next());
                partitions.extend(slots.map(|slot| (statement, slot)));
            }
        }
        fetch_instances(&partitions);
        pattern::prefetch_waiting(&waiting);
    }

    fn fetch_statements(&self, routes: &Routes, hits: &[Hit]) {
        let mut running = Ahead::new();
        hits.iter().for_each(|&hit| prefetch::item(&routes.targets[hit as u32 as usize]));
        for target in hits.iter().map(|&hit| routes.targets[hit as u32 as usize]) {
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
        instance.properties.iter().filter_map(Value::as_row).for_each(|row| prefetch::line(row.address()));
        instance.select.prefetch_window();
    }
}
