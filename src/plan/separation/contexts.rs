//! Traces a context. Its partitions are either alike in every engine, since no event opens or closes one, or each in
//! the engine of one key.

use super::patterns::{needs_event, of_timer};
use super::refusals::listed;
use super::terms::{Home, Scope, Term};
use super::tracer::Tracer;
use crate::epl::Result;
use crate::plan::model::{Body, Level, Owner, Pattern, Plan};

impl<'a> Tracer<'a> {
    /// Gives the statement the home and the properties of a partition.
    pub fn context(&mut self, declaration: &'a Plan) -> Result<()> {
        let Body::Context { levels, .. } = &declaration.body else { return Ok(()) };
        let (statement, mut scope) = (std::mem::replace(&mut self.plan, declaration), Scope::default());
        for (number, level) in levels.iter().enumerate() {
            if let Some(start) = &level.start {
                self.start(level, start, Owner::Edge { level: number, end: false }, &mut scope)?;
            }
            // Even partitions that time opens are counted from each engine's own start.
            if scope.home != Home::Everywhere || level.start.is_some() || level.end.is_some() {
                scope.set(level.base + Level::ID, Term::Serial);
            }
            self.reads(level.distinct.iter().flatten().chain(level.end_time.iter().flat_map(of_timer)), &scope)?;
            if let Some(end) = &level.end {
                self.optional_pattern(end, Owner::Edge { level: number, end: true }, &mut scope)?;
            }
        }
        self.plan = statement;
        self.base = Scope { home: scope.home, context: scope.streams.into(), ..Scope::default() };
        Ok(())
    }

    fn start(&mut self, level: &Level, start: &Pattern, owner: Owner, scope: &mut Scope) -> Result<()> {
        let is_everywhere = scope.home == Home::Everywhere;
        let (port, opens_at_once) = (self.first_port_with_events(owner), !level.initial.is_empty());
        let is_alike = port.is_none() && (opens_at_once || !needs_event(start));
        if if is_everywhere { is_alike } else { opens_at_once } {
            return self.optional_pattern(start, owner, scope);
        }
        if let Some(port) = port.filter(|_| is_everywhere && (opens_at_once || !level.overlapping)) {
            let (home, fix) = (self.arrival(port, scope).home, "nest the context inside `partition by KEY`");
            return Err(self.mixes(home, "one key's event starts this context for all keys", Some(fix), &[]));
        }
        let division = self.division.clone();
        self.pattern(start, owner, scope)?;
        let Some(distinct) = level.distinct.as_ref().filter(|_| is_everywhere) else { return Ok(()) };
        let values = match &scope.terms(distinct)[..] {
            [Term::Record(None, key)] => key.to_vec(),
            values => values.to_vec(),
        };
        if !self.separates(scope.home, &values) {
            let cause = format!("this statement's context is partitioned by {}", listed(&values));
            return Err(self.mixes(scope.home, &cause, Some("add `KEY` to the context's keys"), &values));
        }
        // Which of its values hold the key does not depend on which of its streams have a source yet.
        if let Home::With(event) = scope.home
            && !self.has_one_key(scope.home)
        {
            let holding = (0..values.len()).filter(|&at| self.equal.holds_key(&values[at], event));
            self.division = division.into_iter().chain(holding.map(|at| format!("key{at}"))).collect();
        }
        Ok(())
    }
}
