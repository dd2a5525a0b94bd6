//! Traces a join: the events of a combination must all have one key.

use super::feeds::Stream;
use super::terms::{Home, Scope, Term};
use super::tracer::Tracer;
use crate::epl::Result;
use crate::epl::ast::Keep;
use crate::expr::Expr;
use crate::plan::model::{Origin, Select, Step};

fn all_steps(steps: &[Step]) -> Vec<&Step> {
    steps.iter().flat_map(|step| std::iter::once(step).chain(all_steps(&step.then))).collect()
}

/// The streams that these steps never leave null.
fn required(steps: &[Step]) -> Vec<usize> {
    let steps = steps.iter().filter(|step| !step.optional);
    steps.flat_map(|step| std::iter::once(step.stream).chain(required(&step.then))).collect()
}

impl Tracer<'_> {
    /// The scope of one combination of the streams, of which there may be one or none. `condition` holds of it.
    pub fn combine(&mut self, select: &Select, streams: &[Stream], condition: Option<&Expr>) -> Result<Scope> {
        let mut scope = self.base.on(streams.iter().map(|stream| stream.row.clone()));
        scope.mixed = streams.iter().map(|stream| stream.mixed).collect();
        let routes = select.join.as_ref().map_or(&[][..], |join| &join.routes);
        if routes.iter().flat_map(|route| all_steps(route)).any(|step| step.optional) {
            self.outer_join(select, routes, streams, &mut scope)?;
            self.equal.assume(condition, &scope);
            return Ok(scope);
        }
        // Every route checks all the conditions.
        let steps = routes.first().map(|route| all_steps(route)).unwrap_or_default();
        let conditions = || steps.iter().flat_map(|step| &step.condition);
        self.equal.assume(conditions().chain(condition), &scope);
        let homes = || streams.iter().map(|stream| stream.home);
        let by = if scope.home == Home::Everywhere { "the join" } else { "the context" };
        if scope.home == Home::Everywhere {
            let first = homes().find(|home| matches!(home, Home::With(_)));
            scope.home = homes().find(|&home| home == Home::Nowhere).or(first).unwrap_or(Home::Nowhere);
        }
        homes().try_for_each(|home| self.tie(home, scope.home, by))?;
        self.reads(conditions(), &scope)?;
        Ok(scope)
    }

    /// An event that finds no partner in its own engine must have none in another, so `where` is no help.
    fn outer_join(
        &mut self,
        select: &Select,
        routes: &[Vec<Step>],
        streams: &[Stream],
        scope: &mut Scope,
    ) -> Result<()> {
        let is_snapshot = select.rate.as_ref().is_some_and(|rate| rate.keep == Keep::Snapshot);
        let unidirectional = select.join.as_ref().map_or(&[][..], |join| &join.unidirectional);
        let (mut present, mut first) = (Vec::from_iter(0..streams.len()), None);
        for (at, stream) in streams.iter().enumerate() {
            let is_table = matches!(self.plan.feeds[at].origin, Origin::Store(_));
            if !is_snapshot && (is_table || !(unidirectional.is_empty() || unidirectional.contains(&at))) {
                continue;
            }
            let home = match (stream.home, self.base.home) {
                (Home::Nowhere, _) => continue,
                (Home::Everywhere, Home::Everywhere) if is_snapshot => return Err(self.in_every_engine()),
                (Home::Everywhere, Home::Everywhere) => continue,
                (home, Home::Everywhere) => home,
                (home, partition) => self.tie(home, partition, "the context").map(|()| partition)?,
            };
            self.route(&routes[at], streams, &Scope { home, ..scope.clone() })?;
            let sure = required(&routes[at]);
            present.retain(|stream| *stream == at || sure.contains(stream));
            first = first.or(Some(home));
        }
        if scope.home == Home::Everywhere {
            scope.home =
                if let Some(Home::With(event)) = first { Home::With(self.stand_in(event)) } else { Home::Nowhere };
        }
        for (at, stream) in streams.iter().enumerate() {
            match present.contains(&at) {
                true => self.put_together(stream.home, scope.home),
                false => scope.set(at, Term::Unknown),
            }
        }
        Ok(())
    }

    fn route(&mut self, steps: &[Step], streams: &[Stream], scope: &Scope) -> Result<()> {
        for step in steps {
            let mark = self.equal.mark();
            self.equal.assume(&step.condition, scope);
            self.tie(streams[step.stream].home, scope.home, "the outer join's `on`")?;
            self.reads(&step.condition, scope)?;
            self.route(&step.then, streams, scope)?;
            self.equal.forget_since(mark);
        }
        Ok(())
    }
}
