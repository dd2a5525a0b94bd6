//! Traces one stream of a statement through its filter, its nested events and its windows.

use super::reads::of_duration;
use super::refusals::listed;
use super::stages::any_part;
use super::terms::{Home, Scope, Term};
use super::tracer::Tracer;
use crate::epl::Result;
use crate::expr::Expr;
use crate::plan::model::{Contained, Feed, Origin, Owner, Port, Projection, Statistics, Window, WindowCondition};

/// A stream as the statement sees it.
pub(super) struct Stream {
    pub row: Term,
    pub home: Home,
    /// Its home again, if its window keeps the events of several keys in one order.
    pub mixed: Option<Home>,
}

impl Tracer<'_> {
    pub fn feed(&mut self, feed: &Feed, owner: Owner) -> Result<Stream> {
        let mut scope = self.base.clone();
        match &feed.origin {
            Origin::Pattern(pattern) => self.pattern(pattern, owner, &mut scope)?,
            Origin::Store(store) | Origin::Changes(store) => (scope.input, scope.home) = self.row_of(*store),
            Origin::Events => self.ports(owner).for_each(|port| scope = self.arrival(port, &scope)),
        }
        self.equal.assume(&feed.condition, &scope);
        self.note_division(scope.home);
        self.reads(&feed.condition, &scope)?;
        let home = scope.home;
        if matches!(feed.origin, Origin::Store(_)) {
            return Ok(Stream { row: scope.input, home, mixed: None });
        }
        scope.input = self.contained(&feed.contained, scope.input.clone(), &scope)?;
        let mut row = self.project(&self.plan.projections[feed.projection], &scope)?;
        let mut is_ordered_by_key = self.has_one_key(home);
        if let Some(window) = &feed.window {
            let scope = Scope { home, ..self.base.on([row.clone()]) };
            self.window(window, &scope)?;
            is_ordered_by_key |= matches!(window, Window::Grouped(keys, _) if self.separates(home, &scope.terms(keys)));
            row = match window {
                Window::Grouped(_, inner) if let Window::Statistics(_, plan) = &**inner => statistics(plan, &scope),
                _ if any_part(window, |part| matches!(part, Window::Statistics(..))) => Term::Unknown,
                _ => row,
            };
        }
        Ok(Stream { row, home, mixed: (!is_ordered_by_key).then_some(home) })
    }

    /// A scope whose input is an event that has passed a port.
    pub fn arrival(&mut self, port: &Port, scope: &Scope) -> Scope {
        let (input, home) = self.any_of(self.links.node_of(port.stream));
        let scope = Scope { input, home, ..scope.clone() };
        self.equal.assume(&port.conditions, &scope);
        scope
    }

    /// A nested event stays in the engine of the event around it, but only that one's fields hold the key.
    pub fn contained(&mut self, steps: &[Contained], event: Term, scope: &Scope) -> Result<Term> {
        let Some(last) = steps.last() else { return Ok(event) };
        let scope = scope.on([event]);
        self.reads(steps.iter().flat_map(|step| [&step.events, &step.row].into_iter().chain(&step.condition)), &scope)?;
        Ok(scope.term(&last.row))
    }

    pub fn project(&mut self, projection: &Projection, scope: &Scope) -> Result<Term> {
        if !projection.priors.is_empty() && !self.has_one_key(scope.home) {
            let fix = "use `prev` with `#groupwin(KEY)#length(…)`";
            return Err(self.mixes(scope.home, "`prior` looks at the events of all keys", Some(fix), &[]));
        }
        self.reads(projection.slots.iter().chain(projection.extract.iter().map(|extract| &extract.text)), scope)?;
        let mut slots = scope.terms(&projection.slots);
        projection.priors.iter().for_each(|&(slot, _)| slots[slot] = Term::Unknown);
        Ok(Term::Record(None, slots.into()))
    }

    /// `scope` holds the arriving row.
    pub fn window(&mut self, window: &Window, scope: &Scope) -> Result<()> {
        self.window_reads(window, scope)?;
        self.window_state(window, scope)
    }

    fn window_state(&self, window: &Window, scope: &Scope) -> Result<()> {
        let grouped = |what: &str| (format!("{what} the events of all keys"), "put `#groupwin(KEY)` before it", vec![]);
        let (cause, fix, values) = match window {
            _ if self.has_one_key(scope.home) => return Ok(()),
            Window::KeepAll | Window::Time(_) | Window::Expiring { .. } => return Ok(()),
            Window::Batch(batch) if batch.size.is_none() && batch.time.is_none() && batch.condition.is_none() => {
                return Ok(());
            }
            Window::Unique(keys) | Window::FirstUnique(keys) | Window::Grouped(keys, _)
                if self.separates(scope.home, &scope.terms(keys)) =>
            {
                return Ok(());
            }
            Window::Intersection(parts) | Window::Union(parts) => {
                return parts.iter().try_for_each(|part| self.window_state(part, scope));
            }
            Window::Grouped(_, inner) if self.window_state(inner, scope).is_ok() => return Ok(()),
            Window::Grouped(keys, _) => {
                let values = scope.terms(keys);
                (format!("`#groupwin` keeps a window for each {}", listed(&values)), "add `KEY` to `#groupwin`", values)
            }
            Window::Unique(keys) | Window::FirstUnique(keys) if keys.is_empty() => (
                "this window keeps one event for all keys".to_owned(),
                "use `#unique(KEY)` or `#firstunique(KEY)`",
                vec![],
            ),
            Window::Unique(keys) | Window::FirstUnique(keys) => {
                let values = scope.terms(keys);
                (format!("this window is unique by {}", listed(&values)), "add `KEY` to the window's fields", values)
            }
            Window::Length(_) | Window::FirstLength(_) => grouped("this window counts"),
            Window::Sorted { .. } => grouped("this window ranks"),
            Window::Statistics(..) => grouped("this window sums up"),
            Window::ExternallyTimed { .. }
            | Window::Accumulating(_)
            | Window::FirstTime(_)
            | Window::While(_)
            | Window::Batch(_) => grouped("what this window keeps depends on"),
        };
        Err(self.mixes(scope.home, &cause, Some(fix), &values))
    }

    fn window_reads(&mut self, window: &Window, scope: &Scope) -> Result<()> {
        match window {
            Window::KeepAll => Ok(()),
            Window::Length(size) | Window::FirstLength(size) => self.settings([size]),
            Window::Time(period) | Window::Accumulating(period) | Window::FirstTime(period) => {
                self.settings(of_duration(period))
            }
            Window::ExternallyTimed { time, period } | Window::Expiring { time, period } => {
                self.settings(of_duration(period))?;
                self.reads([time], scope)
            }
            Window::Unique(keys) | Window::FirstUnique(keys) => self.reads(keys, scope),
            Window::Sorted { size, unique, order } => {
                self.settings([size])?;
                self.reads(unique.iter().flatten().chain(order.iter().map(|(key, _)| key)), scope)
            }
            Window::While(condition) => self.window_condition(condition),
            Window::Batch(batch) => {
                self.settings(batch.size.iter().chain(&batch.origin).chain(batch.period.iter().flat_map(of_duration)))?;
                batch.condition.iter().try_for_each(|(condition, _)| self.window_condition(condition))?;
                self.reads(&batch.time, scope)
            }
            Window::Grouped(keys, inner) => self.reads(keys, scope).and_then(|()| self.window_reads(inner, scope)),
            Window::Intersection(parts) | Window::Union(parts) => {
                parts.iter().try_for_each(|part| self.window_reads(part, scope))
            }
            Window::Statistics(inner, plan) => {
                self.reads(plan.inputs.iter().chain(&plan.extras), scope)?;
                inner.iter().try_for_each(|inner| self.window_reads(inner, scope))?;
                plan.then.iter().try_for_each(|then| self.window_reads(then, &scope.on([])))
            }
        }
    }

    /// It is also evaluated when no event has come.
    fn window_condition(&mut self, plan: &WindowCondition) -> Result<()> {
        self.settings([&plan.condition])?;
        self.aggregation(&plan.aggregation, &self.base.clone())
    }
}

/// A row of statistics ends with the keys of its group.
fn statistics(plan: &Statistics, scope: &Scope) -> Term {
    let keys: &[Expr] = &plan.extras[plan.extras.len() - plan.keys..];
    let figures = std::iter::repeat_n(Term::Unknown, plan.shape.fields.len() - keys.len());
    Term::Record(Some(plan.shape.clone()), figures.chain(scope.terms(keys)).collect())
}
