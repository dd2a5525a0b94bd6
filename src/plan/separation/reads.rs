//! Checks what an expression reads besides its own events: subqueries, tables, graphs and earlier events.

use std::rc::Rc;

use super::terms::{Home, Scope, Term};
use super::tracer::Tracer;
use crate::epl::{Result, descend};
use crate::expr::calendar::Duration;
use crate::expr::crontab::{Choice, Crontab};
use crate::expr::graph::Question;
use crate::expr::{Expr, Look};
use crate::plan::model::{Aggregate, Aggregation, Answer, Owner, Pick, ResultKind, Slot};

impl Tracer<'_> {
    pub fn reads<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>, scope: &Scope) -> Result<()> {
        exprs.into_iter().try_for_each(|expr| descend(|| self.read(expr, scope)))
    }

    fn read(&mut self, expr: &Expr, scope: &Scope) -> Result<()> {
        match expr {
            Expr::Outer(inner) if let Some(outer) = &scope.outer => return self.read(inner, outer),
            Expr::Subquery(id, _) => self.subquery(*id, scope)?,
            Expr::Table(store, Look::Keys, _) => self.reads_whole(*store, "`keys()` needs all of its rows")?,
            Expr::Table(store, _, key) => self.table_row(*store, key, scope)?,
            Expr::Graph(question, _)
                if let Question::Reachable(edges) | Question::Path(edges) | Question::Roots(edges) = &**question =>
            {
                self.reads_whole(edges.store, "following its edges needs all of its rows")?;
                self.reads(edges.ends.iter().map(|end| &end.value).chain(&edges.condition), &scope.on([]))?;
            }
            Expr::Previous { stream, .. } if let Some(&Some(home)) = scope.mixed.get(*stream) => {
                let fix = "put `#groupwin(KEY)` before the window";
                return Err(self.mixes(home, "`prev` and its kin look at the events of all keys", Some(fix), &[]));
            }
            Expr::Context(_) | Expr::Stream(_) if matches!(scope.term(expr), Term::Serial) => {
                let (home, fix) =
                    (self.first_home().unwrap_or_default(), "tell partitions apart by their key or their start");
                return Err(self.mixes(home, "each engine counts `context.id` for itself", Some(fix), &[]));
            }
            _ => {}
        }
        self.reads(expr.children(), scope)
    }

    pub fn reads_whole(&mut self, store: usize, cause: &str) -> Result<()> {
        let (_, home) = self.row_of(store);
        if self.has_one_key(home) { Ok(()) } else { Err(self.mixes(home, cause, None, &[])) }
    }

    fn table_row(&mut self, store: usize, key: &[Expr], scope: &Scope) -> Result<()> {
        let (mark, (row, home)) = (self.equal.mark(), self.row_of(store));
        let declared = &self.links.catalog.stores[store];
        for (&column, value) in declared.table().iter().flat_map(|table| &table.key).zip(key) {
            self.equal.equate(&row.member(&declared.ty.shape.fields[column]), &scope.term(value));
        }
        self.tie(home, scope.home, "this access to the table")?;
        self.equal.forget_since(mark);
        Ok(())
    }

    fn subquery(&mut self, id: usize, outer: &Scope) -> Result<()> {
        let (plan, mark) = (&self.plan.subqueries[id], self.equal.mark());
        let stream = self.feed(&plan.feed, Owner::Subquery(id))?;
        let scope = Scope {
            home: if outer.home == Home::Everywhere { stream.home } else { outer.home },
            mixed: vec![stream.mixed],
            outer: Some(Rc::new(outer.clone())),
            ..self.base.on([stream.row])
        };
        // These answers tell whether any row has the index's key, whatever else `where` says of it.
        if plan.results.kind == ResultKind::Plain && matches!(plan.answer, Answer::ListOrNull | Answer::Contains(_)) {
            self.equal.assume(&plan.keys.1, &scope);
        } else {
            self.equal.assume(&plan.condition, &scope);
            for (key, probe) in plan.lookup.key.equal.iter().zip(&plan.lookup.probes) {
                self.equal.equate(&scope.term(key), &scope.term(probe));
            }
        }
        self.tie(stream.home, outer.home, "the subquery's `where`")?;
        self.reads(plan.condition.iter().chain(&plan.lookup.probes), &scope)?;
        self.row(&plan.results, &scope)?;
        self.equal.forget_since(mark);
        Ok(())
    }

    pub fn aggregation(&mut self, aggregation: &Aggregation, scope: &Scope) -> Result<()> {
        for grouping in &aggregation.groupings {
            self.reads(grouping.keys.iter().chain(grouping.aggregates.iter().flat_map(of_aggregate)), scope)?;
            // Sort keys read a whole event in place of the statement's streams.
            self.reads(grouping.aggregates.iter().flat_map(|aggregate| &aggregate.extras), &scope.on([]))?;
        }
        let picks = aggregation.slots.iter().filter_map(|slot| match slot {
            Slot::Aggregate { pick: Pick::First(index) | Pick::Last(index), .. } => Some(index),
            _ => None,
        });
        self.reads(picks, &scope.on([]))
    }
}

pub(super) fn of_duration(period: &Duration) -> [&Expr; 2] {
    [&period.months, &period.millis]
}

pub(super) fn of_crontab(crontab: &Crontab) -> Vec<&Expr> {
    fn of(choice: &Choice) -> Vec<&Expr> {
        match choice {
            Choice::Value(value) | Choice::Every(value) => vec![value],
            Choice::Range(low, high) => vec![low, high],
            Choice::List(choices) => choices.iter().flat_map(of).collect(),
            Choice::Last(day) | Choice::Weekday(day) => day.iter().collect(),
            Choice::Any | Choice::LastWeekday => Vec::new(),
        }
    }
    crontab.fields.iter().flat_map(of).collect()
}

pub(super) fn of_aggregate(aggregate: &Aggregate) -> impl Iterator<Item = &Expr> {
    std::iter::once(&aggregate.value).chain(&aggregate.filter)
}
