//! Traces an event pattern. It must start afresh for every event, which gives the attempt a key, and all that the
//! attempt then waits for must have that key.

use super::reads::{of_crontab, of_duration};
use super::refusals::listed;
use super::terms::{Home, Scope, Term, nth};
use super::tracer::Tracer;
use crate::epl::{Result, descend};
use crate::expr::Expr;
use crate::plan::model::{Capture, Node, Owner, Pattern, Port, Timer, Wait};

/// Whether a pattern cannot match before it has had an event.
pub(super) fn needs_event(pattern: &Pattern) -> bool {
    // A node comes after its parts.
    let mut needs: Vec<bool> = Vec::new();
    for node in &pattern.nodes {
        needs.push(match node {
            Node::Wait(wait) => !wait.wants_timer,
            Node::Every { body, .. } | Node::Guard { body, .. } => needs[*body],
            Node::Not(_) => false,
            Node::And(parts) => parts.iter().any(|&part| needs[part]),
            Node::Or(parts) => parts.iter().all(|&part| needs[part]),
            Node::Sequence(steps) => steps.iter().any(|&(step, _)| needs[step]),
            Node::Repeat { body, until, .. } => needs[*body] && until.is_none_or(|until| needs[until]),
        });
    }
    needs.pop().unwrap_or_default()
}

/// Whether what waits for a pattern's first event is the same before and after every event.
fn starts_afresh(nodes: &[Node], node: usize) -> bool {
    let is_filter = |node: usize| matches!(nodes[node], Node::Wait(Wait { timer: None, stays: false, .. }));
    descend(|| match &nodes[node] {
        Node::Wait(wait) => wait.stays && wait.timer.is_none(),
        Node::Every { body, distinct: Some(_) } => matches!(nodes[*body], Node::Wait(_)) && starts_afresh(nodes, *body),
        Node::Every { body, distinct: None } => match &nodes[*body] {
            Node::Wait(wait) => !wait.stays && !wait.wants_timer,
            Node::Or(parts) => parts.iter().all(|&part| is_filter(part)),
            _ => false,
        },
        Node::Or(parts) => parts.iter().all(|&part| starts_afresh(nodes, part)),
        Node::Sequence(steps) => starts_afresh(nodes, steps[0].0),
        _ => false,
    })
}

pub(super) fn of_timer(timer: &Timer) -> Vec<&Expr> {
    match timer {
        Timer::After(period) => of_duration(period).into(),
        Timer::At(crontabs) => crontabs.iter().flat_map(of_crontab).collect(),
        Timer::Schedule { iso, date, period, repetitions } => {
            [iso, date, repetitions].into_iter().flatten().chain(period.iter().flat_map(of_duration)).collect()
        }
    }
}

struct Walk<'t, 'a> {
    tracer: &'t mut Tracer<'a>,
    pattern: &'t Pattern,
    /// In the order of the filters.
    ports: Vec<&'a Port>,
    /// The tags that have been set so far, in turn.
    set: Vec<usize>,
}

impl<'a> Tracer<'a> {
    fn walk<'t>(&'t mut self, pattern: &'t Pattern, owner: Owner) -> Walk<'t, 'a> {
        let mut ports: Vec<_> = self.ports(owner).collect();
        ports.sort_by_key(|port| port.filter);
        Walk { tracer: self, pattern, ports, set: Vec::new() }
    }

    pub fn first_port_with_events(&self, owner: Owner) -> Option<&'a Port> {
        self.ports(owner).find(|port| self.has_events(self.links.node_of(port.stream)))
    }

    /// Gives `scope` the tags of a match, and its home unless it has one already.
    pub fn pattern(&mut self, pattern: &Pattern, owner: Owner, scope: &mut Scope) -> Result<()> {
        let root = pattern.nodes.len() - 1;
        if scope.home == Home::Everywhere {
            if starts_afresh(&pattern.nodes, root) {
                return self.walk(pattern, owner).open(root, scope);
            }
            scope.home = match self.first_port_with_events(owner) {
                _ if !needs_event(pattern) => return Err(self.in_every_engine()),
                Some(port) => self.arrival(port, scope).home,
                None => Home::Nowhere,
            };
            if !self.has_one_key(scope.home) {
                let cause = "this pattern does not start afresh at every event, so one key's events hold up another's";
                let fix = "start it with `every` and one filter, or put it in a context with `partition by KEY`";
                return Err(self.mixes(scope.home, cause, Some(fix), &[]));
            }
        }
        self.walk(pattern, owner).follow(root, scope)
    }

    /// A pattern that runs at the scope's home, and that need not have matched for the scope to go on.
    pub fn optional_pattern(&mut self, pattern: &Pattern, owner: Owner, scope: &mut Scope) -> Result<()> {
        self.walk(pattern, owner).perhaps(pattern.nodes.len() - 1, scope)
    }
}

impl Walk<'_, '_> {
    /// A part that [starts afresh](starts_afresh).
    fn open(&mut self, node: usize, scope: &mut Scope) -> Result<()> {
        let pattern = self.pattern;
        descend(|| match &pattern.nodes[node] {
            Node::Wait(Wait { filter: Some(filter), timer, .. }) => {
                self.tracer.reads(timer.iter().flat_map(of_timer), scope)?;
                scope.home = self.filter(*filter, scope)?;
                Ok(())
            }
            Node::Every { body, distinct } => {
                self.open(*body, scope)?;
                let Some((keys, expiry)) = distinct else { return Ok(()) };
                let (values, expiry) = (scope.terms(keys), || expiry.iter().flat_map(of_duration));
                self.tracer.reads(keys.iter().chain(expiry()), scope)?;
                // Values are forgotten in the order in which they came, so a longer period holds up the others.
                let is_even = expiry().all(|part| part.reads().streams == 0);
                if !self.tracer.separates(scope.home, if is_even { &values } else { &[] }) {
                    let cause = format!("`every-distinct` remembers {} for all keys", listed(&values));
                    let fix = "add the event's `KEY` to `every-distinct`, with a fixed period";
                    return Err(self.tracer.mixes(scope.home, &cause, Some(fix), &values));
                }
                Ok(())
            }
            Node::Or(parts) => self.open_either(parts, scope),
            Node::Sequence(steps) => {
                self.open(steps[0].0, scope)?;
                if steps.iter().any(|(_, limit)| limit.is_some()) && !self.tracer.has_one_key(scope.home) {
                    let fix = "put the pattern in a context with `partition by KEY`";
                    return Err(self.tracer.mixes(
                        scope.home,
                        "`-[n]>` counts the matches of all keys",
                        Some(fix),
                        &[],
                    ));
                }
                self.steps(&steps[1..], scope)
            }
            _ => Err(self.tracer.in_every_engine()),
        })
    }

    /// Afterwards a tag is known only so far as every branch puts the key in it.
    fn open_either(&mut self, parts: &[usize], scope: &mut Scope) -> Result<()> {
        let mut merged: Option<(usize, Vec<Term>)> = None;
        for &part in parts {
            let (mark, mut branch) = (self.tracer.equal.mark(), scope.clone());
            self.open(part, &mut branch)?;
            if let Home::With(event) = branch.home {
                let either = merged.as_ref().map_or_else(|| self.tracer.stand_in(event), |(either, _)| *either);
                let tags = branch.streams.iter().map(|tag| self.tracer.equal.key_parts(tag, event, either));
                let tags = match &merged {
                    Some((_, earlier)) => tags.zip(earlier).map(|(tag, earlier)| tag.or(earlier)).collect(),
                    None => tags.collect(),
                };
                merged = Some((either, tags));
            }
            self.tracer.equal.forget_since(mark);
        }
        (scope.home, scope.streams) =
            merged.map_or((Home::Nowhere, vec![]), |(either, tags)| (Home::With(either), tags));
        Ok(())
    }

    /// A part that runs for one key.
    fn follow(&mut self, node: usize, scope: &mut Scope) -> Result<()> {
        let pattern = self.pattern;
        descend(|| match &pattern.nodes[node] {
            Node::Wait(Wait { filter, timer, wants_timer, .. }) => {
                self.tracer.reads(timer.iter().flat_map(of_timer), scope)?;
                let Some(filter) = *filter else { return Ok(()) };
                let wait = |walk: &mut Self, scope: &mut Scope| {
                    let home = walk.filter(filter, scope)?;
                    walk.tracer.tie(home, scope.home, "its filter")
                };
                if *wants_timer { self.aside(scope, wait).map(drop) } else { wait(self, scope) }
            }
            Node::Every { body, distinct } => {
                self.follow(*body, scope)?;
                let Some((keys, expiry)) = distinct else { return Ok(()) };
                self.tracer.reads(keys.iter().chain(expiry.iter().flat_map(of_duration)), scope)
            }
            Node::Not(body) => self.perhaps(*body, scope),
            Node::Or(parts) | Node::And(parts) => {
                let (start, first) = (scope.clone(), self.set.len());
                for &part in parts {
                    let before = self.set.len();
                    let tags = self.aside(&mut start.clone(), |walk, scope| walk.follow(part, scope))?;
                    for &tag in &self.set[before..] {
                        let is_sure =
                            matches!(pattern.nodes[node], Node::And(_)) && !self.set[first..before].contains(&tag);
                        scope.set(tag, if is_sure { nth(&tags, tag) } else { Term::Unknown });
                    }
                }
                Ok(())
            }
            Node::Sequence(steps) => self.steps(steps, scope),
            Node::Repeat { low, high, body, until, .. } => {
                self.tracer.reads(low.iter().chain(high), scope)?;
                std::iter::once(body).chain(until).try_for_each(|&part| self.perhaps(part, scope))
            }
            Node::Guard { body, within, most, condition } => {
                self.tracer.reads(within.iter().flat_map(of_timer).chain(most), scope)?;
                self.follow(*body, scope)?;
                self.tracer.reads(condition, scope)
            }
        })
    }

    fn steps(&mut self, steps: &[(usize, Option<Expr>)], scope: &mut Scope) -> Result<()> {
        self.tracer.settings(steps.iter().flat_map(|(_, limit)| limit))?;
        steps.iter().try_for_each(|&(step, _)| self.follow(step, scope))
    }

    fn perhaps(&mut self, node: usize, scope: &mut Scope) -> Result<()> {
        self.aside(scope, |walk, scope| walk.follow(node, scope)).map(drop)
    }

    /// Checks a part, and then forgets its equalities and its tags. Gives the parts of the tags that hold the key.
    fn aside(
        &mut self,
        scope: &mut Scope,
        check: impl FnOnce(&mut Self, &mut Scope) -> Result<()>,
    ) -> Result<Vec<Term>> {
        let (mark, before, mut inner) = (self.tracer.equal.mark(), self.set.len(), scope.clone());
        check(self, &mut inner)?;
        let keyed = match scope.home {
            Home::With(event) => {
                inner.streams.iter().map(|tag| self.tracer.equal.key_parts(tag, event, event)).collect()
            }
            _ => Vec::new(),
        };
        self.tracer.equal.forget_since(mark);
        self.set[before..].iter().for_each(|&tag| scope.set(tag, Term::Unknown));
        Ok(keyed)
    }

    /// Sets a filter's tags, and gives the home of its event.
    fn filter(&mut self, filter: usize, scope: &mut Scope) -> Result<Home> {
        let (tracer, plan) = (&mut *self.tracer, &self.pattern.filters[filter]);
        let arrived = tracer.arrival(self.ports[filter], scope);
        tracer.equal.assume(&plan.condition, &arrived);
        tracer.note_division(arrived.home);
        tracer.reads(&plan.condition, &arrived)?;
        tracer.contained(&plan.contained, arrived.input.clone(), &arrived)?;
        for &(tag, capture) in &plan.captures {
            let held = match capture {
                _ if !plan.contained.is_empty() => Term::Unknown,
                Capture::Whole => arrived.input.clone(),
                Capture::Evidence => Term::Unknown,
                Capture::Projected(layout) => tracer.project(&tracer.plan.projections[layout], &arrived)?,
            };
            scope.set(tag, held);
            self.set.push(tag);
        }
        Ok(arrived.home)
    }
}
