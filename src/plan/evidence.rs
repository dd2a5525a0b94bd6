//! `@Evidence`: finds the statements that lead to one that has it, and makes their plans pass evidence on.
//!
//! Tracing is done to a finished plan, and only adds to the end of what the statement keeps. So it changes no answer,
//! and a statement that becomes traced, or stops being so, can keep its state.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::Planner;
use super::aggregates::Departures;
use super::catalog::{Catalog, StoreKind};
use super::model::{
    Action, Aggregate, AggregateFunction, Body, Capture, Gathering, InsertTarget, Level, Node, Origin, Owner, Pattern,
    Pick, Plan, Port, ResultKind, Results, Slot, Trigger, Window,
};
use crate::epl::ast::{self, ExprKind};
use crate::epl::{Problem, Result, refuse};
use crate::expr::evidence::COLUMN;
use crate::expr::{Expr, Type};

const DEFAULT_ENTRIES: usize = 20;
const MOST_ENTRIES: usize = 100;

impl Planner<'_> {
    fn evidence_annotation(&self) -> Option<&ast::Annotation> {
        self.statement.annotations.iter().rfind(|annotation| annotation.name.is("Evidence"))
    }

    pub(super) fn wants_evidence(&self) -> bool {
        self.evidence_annotation().is_some()
    }

    /// How many entries the statement's alerts show.
    pub(super) fn evidence_shown(&self, is_named: bool, (body, output): &super::Planned) -> Result<Option<usize>> {
        let Some(ast::Annotation { name, values }) = self.evidence_annotation() else { return Ok(None) };
        let has_events = match body {
            Body::Store { id, .. } => self.catalog.stores[*id].table().is_none(),
            body => matches!(body, Body::Select(_) | Body::Trigger(_)),
        };
        let Some(output) = output.as_ref().filter(|_| is_named && has_events && !self.on_demand) else {
            refuse!(name.span, "@Evidence is for a select, an `on` statement or a named window that has a @name")
        };
        if output.shape.find(COLUMN).is_some() {
            let problem =
                Problem::new(name.span, format!("@Evidence adds a column `{COLUMN}`, and there is one already"));
            return Err(problem.help("give that column another name with `as`"));
        }
        match &values[..] {
            [] => Ok(Some(DEFAULT_ENTRIES)),
            [(_, ast::Expr { kind: ExprKind::Int(count), .. })] if (1..=MOST_ENTRIES as i32).contains(count) => {
                Ok(Some(*count as usize))
            }
            _ => refuse!(name.span, "@Evidence takes one number from 1 to {MOST_ENTRIES}, as in @Evidence(10)"),
        }
    }
}

/// For each statement, the most entries that any alert which it leads to shows. `is_apart` says that two statements
/// run in different engines.
pub(crate) fn limits(
    plans: &[&Plan],
    catalog: &Catalog,
    is_apart: impl Fn(usize, usize) -> bool,
) -> Vec<Option<usize>> {
    let mut limits = vec![None; plans.len()];
    let mut alerts = Vec::from_iter((0..plans.len()).filter(|&number| plans[number].evidence.is_some()));
    if alerts.is_empty() {
        return limits;
    }
    // The statements that give events to the readers of each type, and the one that declares each context.
    let (mut writers, mut contexts) = (BTreeMap::<&str, Vec<usize>>::new(), BTreeMap::new());
    for (number, plan) in plans.iter().enumerate() {
        for ty in plan.fed_streams(catalog).map(|stream| &catalog.streams[stream].ty) {
            let names = ty.ancestors.iter().map(String::as_str).chain([ty.name()]);
            names.for_each(|name| writers.entry(name).or_default().push(number));
        }
        if let Body::Context { id, .. } = plan.body {
            contexts.insert(id, number);
        }
    }
    alerts.sort_by_key(|&number| Reverse(plans[number].evidence));
    for alert in alerts {
        let mut pending = vec![alert];
        while let Some(number) = pending.pop() {
            if limits[number].is_some() {
                continue;
            }
            limits[number] = plans[alert].evidence;
            let read = plans[number].witnessed_streams(catalog).into_iter();
            let upstream = read.filter_map(|stream| writers.get(catalog.streams[stream].ty.name())).flatten();
            let context = plans[number].context.and_then(|context| contexts.get(&context));
            pending.extend(upstream.chain(context).filter(|&&other| !is_apart(number, other)));
        }
    }
    limits
}

/// A table's rows have no evidence, so it gives none.
fn stream_of(target: InsertTarget, catalog: &Catalog) -> Option<usize> {
    match target {
        InsertTarget::Stream(stream) => Some(stream),
        InsertTarget::Store(store) if let StoreKind::Window { stream, .. } = catalog.stores[store].kind => Some(stream),
        InsertTarget::Store(_) => None,
    }
}

impl Plan {
    /// The streams and named windows whose rows it makes. A named window counts as making its own.
    fn fed_streams(&self, catalog: &Catalog) -> impl Iterator<Item = usize> {
        let targets = match &self.body {
            Body::Select(select) => Vec::from_iter(select.insert.iter().map(|insert| insert.target)),
            Body::Store { id, .. } => vec![InsertTarget::Store(*id)],
            Body::Trigger(trigger) => match &**trigger {
                Trigger::Select { insert, .. } => insert.iter().map(|insert| insert.target).collect(),
                Trigger::Split { branches, .. } => branches.iter().map(|branch| branch.insert.target).collect(),
                Trigger::Merge { rows, clauses, .. } => {
                    let target = |(action, _): &(Action, _)| match action {
                        Action::Insert(insert, _) => Some(insert.target),
                        Action::Update(_) => Some(InsertTarget::Store(rows.store)),
                        _ => None,
                    };
                    clauses.iter().flat_map(|clause| &clause.actions).filter_map(target).collect()
                }
                Trigger::Set(_) | Trigger::Switch(_) => Vec::new(),
            },
            _ => Vec::new(),
        };
        targets.into_iter().filter_map(|target| stream_of(target, catalog))
    }

    /// The streams and named windows whose rows can be behind its own.
    fn witnessed_streams(&self, catalog: &Catalog) -> Vec<usize> {
        let takes = |pattern: &Pattern, port: &Port| !pattern.filters[port.filter].cancels;
        let counts = |port: &&Port| match (port.owner, &self.body) {
            (Owner::Feed(feed), _) if let Origin::Pattern(pattern) = &self.feeds[feed].origin => takes(pattern, port),
            (Owner::Feed(_), _) => true,
            (Owner::Edge { level, end }, Body::Context { levels, .. }) => {
                (end || levels[level].is_initiated) && levels[level].edge(end).is_some_and(|edge| takes(edge, port))
            }
            _ => false,
        };
        let store = match &self.body {
            Body::Store { id, .. } => Some(*id),
            Body::Trigger(trigger) if let Trigger::Select { rows, .. } | Trigger::Merge { rows, .. } = &**trigger => {
                Some(rows.store)
            }
            _ => None,
        };
        let store = store.and_then(|store| stream_of(InsertTarget::Store(store), catalog));
        self.ports.iter().filter(counts).map(|port| port.stream).chain(store).collect()
    }

    /// Makes each of its rows carry up to `limit` entries.
    pub(crate) fn trace(&mut self, limit: usize) {
        (self.traced, self.fields_read) = (Some(limit), None);
        let never_leave = self.feeds.iter().any(|feed| feed.departures() == Departures::Never);
        for feed in &mut self.feeds {
            let is_named_window = matches!(feed.origin, Origin::Changes(_));
            feed.window.iter_mut().for_each(|window| window.trace(Gathering { limit, ever: !is_named_window }));
            match &mut feed.origin {
                Origin::Store(_) => continue,
                Origin::Pattern(pattern) => _ = pattern.trace(pattern.width()),
                Origin::Events | Origin::Changes(_) => {}
            }
            self.projections[feed.projection].slots.push(Expr::Evidence);
        }
        match &mut self.body {
            Body::Select(select) => {
                let mut ever = never_leave || select.recognize.is_some();
                if let Some(recognize) = &mut select.recognize {
                    add_evidence(&mut recognize.measures, [Expr::Evidence]);
                    recognize.variables.iter_mut().for_each(|variable| variable.is_only_counted = false);
                }
                if let (Some(summary), [feed]) = (&mut select.summary, &self.feeds[..]) {
                    summary.kept.push(self.projections[feed.projection].slots.len() - 1);
                    // Each batch starts its groups afresh.
                    ever = matches!(feed.window, Some(Window::Batch(_)));
                }
                select.results.trace(Gathering { limit, ever });
            }
            // What else a trigger makes gets its evidence as it runs.
            Body::Trigger(trigger) => {
                if let Trigger::Select { results, .. } = &mut **trigger {
                    results.trace(Gathering { limit, ever: true })
                }
            }
            Body::Context { levels, .. } => trace_levels(levels),
            _ => {}
        }
    }
}

fn add_evidence(row: &mut Expr, sources: impl IntoIterator<Item = Expr>) {
    *row = Expr::Traced([std::mem::replace(row, Expr::NULL)].into_iter().chain(sources).collect());
}

impl Results {
    /// A row has the evidence of each group that it aggregates, and that of its own events if it has any.
    fn trace(&mut self, gathering: Gathering) {
        let (aggregation, mut sources) = (&mut self.aggregation, Vec::new());
        for (grouping, groups) in aggregation.groupings.iter_mut().enumerate() {
            if groups.aggregates.is_empty() && !(grouping == 0 && self.into_table.is_some()) {
                continue;
            }
            sources.push(Expr::Aggregate(aggregation.slots.len()));
            aggregation.slots.push(Slot::Aggregate { grouping, index: groups.aggregates.len(), pick: Pick::All });
            groups.aggregates.push(Aggregate {
                function: AggregateFunction::Evidence(gathering),
                value: Expr::constant(true),
                extras: Vec::new(),
                key_type: Type::Null,
                filter: None,
                distinct: false,
                joined: None,
                unsteady: false,
                ever: false,
            });
        }
        let is_of_group = matches!(self.kind, ResultKind::RowForAll | ResultKind::RowPerGroup) && !sources.is_empty();
        add_evidence(&mut self.row, sources.into_iter().chain((!is_of_group).then_some(Expr::Evidence)));
    }
}

impl Window {
    /// Statistics are rows of their own, which need the evidence of the events that they are of.
    fn trace(&mut self, gathering: Gathering) {
        match self {
            Window::Statistics(inner, statistics) => {
                statistics.evidence = Some(Gathering { ever: gathering.ever && inner.is_none(), ..gathering });
                inner.iter_mut().for_each(|inner| inner.trace(gathering));
            }
            Window::Grouped(_, inner) => inner.trace(gathering),
            Window::Intersection(parts) | Window::Union(parts) => {
                parts.iter_mut().for_each(|part| part.trace(gathering))
            }
            _ => {}
        }
    }
}

impl Pattern {
    /// The first tag that it does not set.
    fn width(&self) -> usize {
        self.filters.iter().flat_map(|filter| &filter.captures).map(|&(tag, _)| tag + 1).max().unwrap_or(0)
    }

    /// Gives each filter that can be part of a match a tag for its event's evidence. Returns the next free tag.
    fn trace(&mut self, mut next: usize) -> usize {
        // The new tags under each node. A node comes after its parts, and is a part of one other.
        let mut under = Vec::<Vec<usize>>::new();
        for node in &mut self.nodes {
            let mut of = |part: usize| std::mem::take(&mut under[part]);
            let tags = match node {
                Node::Wait(wait) => match wait.filter.map(|filter| &mut self.filters[filter]) {
                    Some(filter) if !filter.cancels => {
                        filter.captures.push((next, Capture::Evidence));
                        next += 1;
                        vec![next - 1]
                    }
                    _ => Vec::new(),
                },
                Node::Every { body, .. } | Node::Not(body) | Node::Guard { body, .. } => of(*body),
                Node::And(parts) | Node::Or(parts) => parts.iter().copied().flat_map(of).collect(),
                Node::Sequence(steps) => steps.iter().map(|&(step, _)| step).flat_map(of).collect(),
                Node::Repeat { body, until, tags, .. } => {
                    let repeated = of(*body);
                    tags.extend(&repeated);
                    [repeated, until.map(of).unwrap_or_default()].concat()
                }
            };
            under.push(tags);
        }
        next
    }
}

/// The events that start and end a partition become further properties of it.
fn trace_levels(levels: &mut [Level]) {
    let width = |level: &Level| {
        let edges = level.start.iter().chain(&level.end);
        edges.map(Pattern::width).fold(level.base + Level::FIXED_PROPERTIES, usize::max)
    };
    let mut next = levels.iter().map(width).max().unwrap_or(0);
    for level in levels {
        for edge in level.start.iter_mut().filter(|_| level.is_initiated).chain(&mut level.end) {
            next = edge.trace(next);
        }
    }
}
