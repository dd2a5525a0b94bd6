//! Says in words what a plan does and what bounds its state, and warns where nothing does.

use super::catalog::{Catalog, StoreKind};
use super::model::{
    Answer, Body, Feed, Level, Lookup, Node, Origin, Pattern, Plan, ResultKind, Results, Select, Step, Trigger, Wait,
    Window,
};
use crate::epl::Problem;

/// One part of a plan. `unbounded` is the remedy, if its state can grow with every event.
struct Note {
    text: String,
    unbounded: Option<&'static str>,
}

#[derive(Default)]
struct Notes(Vec<Note>);

impl Plan {
    pub fn explain(&self, catalog: &Catalog) -> Vec<String> {
        let line = |note: Note| if note.unbounded.is_some() { format!("{} (unbounded)", note.text) } else { note.text };
        Notes::of(self, catalog).0.into_iter().map(line).collect()
    }
}

pub(super) fn warn_of_unbounded_state(plan: &mut Plan, catalog: &Catalog) {
    // A partition that ends takes its state with it.
    if plan.context.is_some_and(|context| catalog.contexts[context].levels.iter().any(|level| level.ends)) {
        return;
    }
    for Note { text, unbounded } in Notes::of(plan, catalog).0 {
        plan.warnings
            .extend(unbounded.map(|remedy| *Problem::new(plan.span, format!("unbounded state: {text}")).help(remedy)));
    }
}

fn index(lookup: &Lookup) -> String {
    match (lookup.key.equal.len(), &lookup.key.ordered) {
        (0, None) => "a scan".to_owned(),
        (0, Some(_)) => "a sorted index".to_owned(),
        (keys, _) => format!("a hash index on {keys} key(s)"),
    }
}

/// What a window holds, and whether that has a bound.
fn holds(window: &Window) -> (String, bool) {
    let each =
        |parts: &[Window], between: &str| parts.iter().map(|part| holds(part).0).collect::<Vec<_>>().join(between);
    let text = match window {
        Window::KeepAll => return ("every event".to_owned(), false),
        Window::Length(_) | Window::FirstLength(_) | Window::Sorted { .. } => "a fixed number of events",
        Window::Time(_) | Window::FirstTime(_) | Window::ExternallyTimed { .. } => "the events of a period",
        Window::Expiring { .. } => "each event until its own time",
        Window::Accumulating(_) => "events until a quiet period",
        Window::Unique(keys) | Window::FirstUnique(keys) if keys.is_empty() => "one event",
        Window::Unique(_) | Window::FirstUnique(_) => "one event for each key",
        Window::While(_) => "events while a condition holds",
        Window::Batch(_) => "this batch and the last",
        Window::Grouped(_, inner) => return (format!("for each key, {}", holds(inner).0), holds(inner).1),
        Window::Intersection(parts) => {
            return (format!("what all keep of: {}", each(parts, "; ")), parts.iter().any(|part| holds(part).1));
        }
        Window::Union(parts) => {
            return (format!("what any keeps of: {}", each(parts, "; ")), parts.iter().all(|part| holds(part).1));
        }
        Window::Statistics(Some(inner), _) => return (format!("statistics of {}", holds(inner).0), holds(inner).1),
        Window::Statistics(None, _) => "running statistics",
    };
    (text.to_owned(), true)
}

impl Pattern {
    /// Whether a node can be true more than once.
    pub(super) fn repeats(&self, node: usize) -> bool {
        match &self.nodes[node] {
            Node::Wait(wait) => wait.stays,
            Node::Every { .. } => true,
            Node::Not(_) | Node::Repeat { .. } => false,
            Node::And(parts) | Node::Or(parts) => parts.iter().any(|&part| self.repeats(part)),
            Node::Sequence(steps) => steps.iter().any(|&(step, _)| self.repeats(step)),
            Node::Guard { body, .. } => self.repeats(*body),
        }
    }

    /// Whether time alone is sure to end a node.
    fn times_out(&self, node: usize) -> bool {
        match &self.nodes[node] {
            Node::Wait(Wait { timer, .. }) => timer.is_some(),
            Node::Every { .. } | Node::Not(_) => false,
            Node::And(parts) => {
                let (nots, others): (Vec<usize>, _) =
                    parts.iter().partition(|&&part| matches!(self.nodes[part], Node::Not(_)));
                others.iter().all(|&part| self.times_out(part))
                    || nots.iter().any(|&part| matches!(self.nodes[part], Node::Not(body) if self.times_out(body)))
            }
            Node::Or(parts) => parts.iter().any(|&part| self.times_out(part)),
            Node::Sequence(steps) => steps.iter().all(|&(step, _)| self.times_out(step)),
            Node::Repeat { body, until, .. } => self.times_out(until.unwrap_or(*body)),
            Node::Guard { body, within, .. } => within.is_some() || self.times_out(*body),
        }
    }

    /// Whether partial matches or keys can pile up under a node with no time limit.
    fn piles_up(&self, node: usize) -> bool {
        match &self.nodes[node] {
            Node::Wait(_) | Node::Guard { within: Some(_), .. } => false,
            Node::Every { distinct: Some((_, None)), .. } => true,
            Node::Every { body, .. } | Node::Not(body) | Node::Guard { body, .. } | Node::Repeat { body, .. } => {
                self.piles_up(*body)
            }
            Node::And(parts) => {
                let positive = parts.iter().filter(|&&part| !matches!(self.nodes[part], Node::Not(_))).count();
                parts.iter().any(|&part| self.piles_up(part) || (positive > 1 && self.repeats(part)))
            }
            Node::Or(parts) => parts.iter().any(|&part| self.piles_up(part)),
            Node::Sequence(steps) => {
                let mut after_repeat = steps.iter().skip_while(|&&(step, _)| !self.repeats(step)).skip(1);
                steps.iter().any(|&(step, _)| self.piles_up(step))
                    || after_repeat.any(|(step, limit)| limit.is_none() && !self.times_out(*step))
            }
        }
    }
}

impl Notes {
    fn add(&mut self, text: impl Into<String>, unbounded: Option<&'static str>) {
        self.0.push(Note { text: text.into(), unbounded });
    }

    fn of(plan: &Plan, catalog: &Catalog) -> Notes {
        let mut notes = Notes::default();
        if let Some(context) = plan.context {
            notes.add(format!("runs once in each partition of {}", catalog.contexts[context].name), None);
        }
        for port in &plan.ports {
            let keyed = if port.partition_key.is_empty() { "" } else { ", sent to its partition by a hash index" };
            let name = catalog.streams[port.stream].ty.name();
            notes.add(format!("reads {name} through {} shared column filter(s){keyed}", port.conditions.len()), None);
        }
        if plan.projections.iter().any(|projection| projection.extract.is_some()) {
            notes.add("extracts named groups, running its regex once an event", None);
        }
        plan.feeds.iter().for_each(|feed| notes.feed(feed));
        for subquery in &plan.subqueries {
            let lookup = if let Answer::Contains(lookup) = &subquery.answer { &**lookup } else { &subquery.lookup };
            let how = if subquery.running { "running aggregates".to_owned() } else { index(lookup) };
            let keeps_all = !subquery.running
                && subquery.feed.window.is_none()
                && matches!(subquery.feed.origin, Origin::Events | Origin::Pattern(_));
            notes.add(format!("a subquery is answered by {how}"), keeps_all.then_some("give its stream a window"));
            notes.feed(&subquery.feed);
        }
        match &plan.body {
            Body::Declaration => notes.add("a declaration, with no state", None),
            Body::Columnar(..) => notes.add("computes its columns from each batch, with no state", None),
            Body::Select(select) => notes.select(select, plan),
            Body::Trigger(trigger) => match &**trigger {
                Trigger::Select { rows, .. } | Trigger::Merge { rows, .. } => {
                    notes.add(
                        format!("finds rows of {} by {}", catalog.stores[rows.store].ty.name(), index(&rows.lookup)),
                        None,
                    );
                }
                Trigger::Switch(switch) => notes.add(format!("switches `{}`", switch.statement), None),
                Trigger::Set(_) => notes.add("sets variables", None),
                Trigger::Split { branches, .. } => {
                    notes.add(format!("splits into {} branch(es)", branches.len()), None)
                }
            },
            Body::Rewrite { .. } => notes.add("changes events before other statements see them", None),
            Body::Store { id, .. } => match &catalog.stores[*id].kind {
                StoreKind::Window { window, .. } => notes.window(window),
                StoreKind::Table(_) => {
                    notes.add("a table holds one row for each primary key, until it is deleted", None)
                }
            },
            Body::UniqueIndex { .. } => notes.add("a hash index refuses a second row with one key", None),
            Body::Variable { .. } => notes.add("holds one value", None),
            Body::Context { levels, .. } => levels.iter().for_each(|level| notes.level(level)),
        }
        if let Some(limit) = plan.evidence {
            notes.add(format!("it and the statements that feed it keep up to {limit} events with each row"), None);
        }
        notes
    }

    fn feed(&mut self, feed: &Feed) {
        if let Origin::Pattern(pattern) = &feed.origin {
            let indexed = pattern.filters.iter().filter(|filter| !filter.key.is_empty()).count();
            self.add(
                format!(
                    "a pattern waits on {} filter(s), {indexed} of them through a hash index",
                    pattern.filters.len()
                ),
                None,
            );
            if pattern.piles_up(pattern.nodes.len() - 1) {
                self.add(
                    "`every` starts matches that wait with no time limit",
                    Some("add `where timer:within(…)`, or a period to every-distinct"),
                );
            } else {
                self.add("partial matches are fixed in number or end with a timer", None);
            }
        }
        feed.window.iter().for_each(|window| self.window(window));
    }

    fn window(&mut self, window: &Window) {
        let (text, bounded) = holds(window);
        self.add(
            format!("a window holds {text}"),
            (!bounded).then_some("add #time(…) or #length(…), or see that rows are deleted"),
        );
    }

    fn select(&mut self, select: &Select, plan: &Plan) {
        for (stream, steps) in select.join.iter().flat_map(|join| join.routes.iter().enumerate()) {
            self.steps(stream, steps);
        }
        let windowed = plan.feeds.iter().all(|feed| feed.departures() != super::aggregates::Departures::Never);
        if let Some(recognize) = &select.recognize {
            let bound = if windowed { "its window" } else { "rows that break them" };
            self.add(
                format!("match_recognize runs {} states; partial matches end with {bound}", recognize.states.len()),
                None,
            );
        }
        self.results(&select.results, windowed && select.recognize.is_none());
        if select.diagnose.is_some() {
            self.add("diagnoses each incident among the symptoms in its window", None);
        }
        if select.lasting.is_some() {
            self.add("holds a row for each group whose condition is true", None);
        }
        if select.rate.is_some() {
            self.add("holds rows back until its next output", None);
        }
    }

    fn steps(&mut self, from: usize, steps: &[Step]) {
        for step in steps {
            self.add(
                format!(
                    "an event of stream {} finds those of stream {} by {}",
                    from + 1,
                    step.stream + 1,
                    index(&step.lookup)
                ),
                None,
            );
            self.steps(from, &step.then);
        }
    }

    fn results(&mut self, results: &Results, windowed: bool) {
        let count: usize = results.aggregation.groupings.iter().map(|grouping| grouping.aggregates.len()).sum();
        match results.kind {
            ResultKind::Plain => self.add("makes a row for each event", None),
            ResultKind::RowForAll | ResultKind::RowPerEvent => self.add(format!("keeps {count} aggregate(s)"), None),
            _ if windowed => self.add(
                format!("keeps {count} aggregate(s) for each group, in a hash index, until its events have left"),
                None,
            ),
            _ => self.add(format!("keeps {count} aggregate(s) for each key ever seen, in a hash index"), None),
        }
    }

    fn level(&mut self, level: &Level) {
        match (&level.start, &level.end) {
            (_, Some(_)) => self.add("partitions end, and take their state with them", None),
            (Some(_), None) if level.overlapping => {
                self.add("partitions open and never end", Some("add `terminated after …`"))
            }
            _ => self.add("a fixed number of partitions", None),
        }
    }
}
