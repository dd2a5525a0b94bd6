//! Checks what a select makes of its combinations: groups, order, and the rate of output.

use super::links::Node;
use super::reads::{of_aggregate, of_crontab, of_duration};
use super::refusals::listed;
use super::terms::{Home, Scope, Term, nth};
use super::tracer::Tracer;
use crate::epl::Result;
use crate::epl::ast::Keep;
use crate::expr::Expr;
use crate::plan::model::{
    Aggregate, Aggregation, Feed, IntoTable, Origin, OutputRate, Pace, Reclaim, ResultKind, Results, Select, Slot, When,
};

const IN_A_CONTEXT: Option<&str> = Some("put the statement in a context with `partition by KEY`");

/// The values of some keys of `group by`. One that a level of a rollup leaves out is unknown.
fn group_key(aggregation: &Aggregation, keys: &[Expr], scope: &Scope) -> Vec<Term> {
    let is_kept = |at: usize| aggregation.levels.iter().all(|kept| kept[at]);
    keys.iter().enumerate().map(|(at, key)| if is_kept(at) { scope.term(key) } else { Term::Unknown }).collect()
}

fn of_when(when: &When) -> impl Iterator<Item = &Expr> {
    when.condition.iter().chain(when.then.iter().map(|(_, value)| value))
}

fn of_pace(pace: &Pace) -> Vec<&Expr> {
    match pace {
        Pace::Period(period) => of_duration(period).into(),
        Pace::Events(count) => vec![count],
        Pace::At(crontab) => of_crontab(crontab),
        Pace::When(when) => of_when(when).collect(),
    }
}

impl Tracer<'_> {
    /// Checks what a row of output reads, and gives it.
    pub fn row(&mut self, results: &Results, scope: &Scope) -> Result<Term> {
        let aggregation = &results.aggregation;
        self.aggregation(aggregation, scope)?;
        self.settings(results.limit.iter().chain(&results.offset))?;
        let keys = group_key(aggregation, &aggregation.groupings[0].keys, scope);
        let slot = |slot: &Slot| if let Slot::Key(at) = slot { nth(&keys, *at) } else { Term::Unknown };
        let mut scope = Scope { aggregates: aggregation.slots.iter().map(slot).collect(), ..scope.clone() };
        if results.kind == ResultKind::RowForAll {
            scope.streams.clear();
        }
        let order = results.order.iter().map(|(key, _)| key);
        self.reads(order.chain(&results.having).chain([&results.row]), &scope)?;
        Ok(scope.term(&results.row))
    }

    /// [`Tracer::row`] for a select whose results last from one event to the next.
    pub fn results(&mut self, select: &Select, scope: &Scope) -> Result<Term> {
        let (results, home) = (&select.results, scope.home);
        let keys = group_key(&results.aggregation, &results.aggregation.groupings[0].keys, scope);
        let is_stepwise = self.takes_single_events(select);
        if !self.has_one_key(home) {
            let starts_anew = select.join.as_ref().is_some_and(|join| !join.unidirectional.is_empty());
            if !(is_stepwise && starts_anew && results.into_table.is_none()) {
                self.groups(select, &keys, scope)?;
            }
            select.rate.iter().try_for_each(|rate| self.rate(rate, &keys, home))?;
        }
        if let Some(rate) = &select.rate {
            let paces = rate.after.iter().chain(&rate.pace).flat_map(of_pace);
            self.settings(paces.chain(rate.terminated.iter().flat_map(of_when)))?;
        }
        if let Reclaim::Aged { age, every } = &results.aggregation.reclaim {
            self.settings([age, every].into_iter().flat_map(|period| of_duration(period)))?;
        }
        self.settings(select.lasting.iter().flat_map(|period| of_duration(period)))?;
        results.into_table.iter().try_for_each(|table| self.aggregate_into(table, &results.aggregation, scope))?;
        let row = self.row(results, scope)?;
        if is_stepwise || self.has_one_key(home) {
            return Ok(row);
        }
        if results.limit.is_some() || results.offset.is_some() || !results.order.is_empty() {
            return Err(self.mixes(home, "`order by` and `limit` rank the rows of all keys", IN_A_CONTEXT, &[]));
        }
        if results.distinct && !self.separates(home, std::slice::from_ref(&row)) {
            return Err(self.mixes(home, "`distinct` compares the rows of all keys", Some("select `KEY` too"), &[]));
        }
        Ok(row)
    }

    /// Whether all the rows that it gives at once come from one event.
    fn takes_single_events(&self, select: &Select) -> bool {
        let unidirectional = select.join.as_ref().map_or(&[][..], |join| &join.unidirectional);
        let is_single = |(at, feed): (usize, &Feed)| match feed.origin {
            _ if !unidirectional.is_empty() && !unidirectional.contains(&at) => true,
            Origin::Store(_) => true,
            Origin::Events => feed.window.is_none(),
            Origin::Changes(_) | Origin::Pattern(_) => false,
        };
        let waits = select.rate.is_some() || select.lasting.is_some() || select.recognize.is_some();
        !waits && self.plan.feeds.iter().enumerate().all(is_single)
    }

    fn groups(&self, select: &Select, keys: &[Term], scope: &Scope) -> Result<()> {
        let (results, home) = (&select.results, scope.home);
        let (aggregation, own) = (&results.aggregation, &results.aggregation.groupings[0]);
        let has_no_groups = matches!(results.kind, ResultKind::Plain | ResultKind::RowPerEvent)
            && own.aggregates.is_empty()
            && results.into_table.is_none()
            && select.lasting.is_none();
        if !has_no_groups && !self.separates(home, keys) {
            let (cause, fix) = match &own.keys[..] {
                [] => ("this statement sums up the events of all keys".to_owned(), "add `group by KEY`"),
                all if self.separates(home, &scope.terms(all)) => {
                    ("a level of this rollup adds up all keys".to_owned(), "use `group by KEY, rollup(…)`")
                }
                _ => (format!("this statement groups by {}", listed(keys)), "add `KEY` to `group by`"),
            };
            return Err(self.mixes(home, &cause, Some(fix), keys));
        }
        for values in aggregation.groupings[1..].iter().map(|local| scope.terms(&local.keys)) {
            if !self.separates(home, &values) {
                let cause = "an aggregate's `group_by:` spans several keys";
                return Err(self.mixes(home, cause, Some("add `KEY` to `group_by:`"), &values));
            }
        }
        // An emptied group that still has a value is freed by the next event, of whatever key.
        let lingers = own.aggregates.iter().any(Aggregate::outlives_events)
            && self.plan.feeds.iter().any(Feed::keeps_events)
            && (results.removes || select.rate.is_some());
        match aggregation.reclaim {
            Reclaim::Aged { .. } => {
                let cause = "`reclaim_group_aged` frees a group when an event of any key comes";
                Err(self.mixes(home, cause, Some("use a time window"), &[]))
            }
            Reclaim::Empty if lingers => {
                let cause = "an aggregate that outlives its events is forgotten when an event of any key comes";
                Err(self.mixes(home, cause, Some("add `@Hint('disable_reclaim_group')`"), &[]))
            }
            _ => Ok(()),
        }
    }

    fn rate(&self, rate: &OutputRate, keys: &[Term], home: Home) -> Result<()> {
        let is_grouped = self.separates(home, keys);
        if matches!(rate.keep, Keep::First | Keep::Last) && !is_grouped {
            let cause = "`output first` and `output last` choose among the rows of all keys";
            return Err(self.mixes(home, cause, Some("add `group by KEY`"), &[]));
        }
        // With `output first`, each group has a count of its own.
        let counts = matches!(rate.after, Some(Pace::Events(_)))
            || matches!(rate.pace, Some(Pace::When(_)))
            || (matches!(rate.pace, Some(Pace::Events(_))) && rate.keep != Keep::First)
            || rate.terminated.as_ref().is_some_and(|when| when.condition.is_some());
        if counts { Err(self.mixes(home, "`output` counts the events of all keys", IN_A_CONTEXT, &[])) } else { Ok(()) }
    }

    fn aggregate_into(&mut self, plan: &IntoTable, aggregation: &Aggregation, scope: &Scope) -> Result<()> {
        self.reads(plan.aggregates.iter().flat_map(|(_, aggregate)| of_aggregate(aggregate)), scope)?;
        self.reads(plan.aggregates.iter().flat_map(|(_, aggregate)| &aggregate.extras), &scope.on([]))?;
        let declared = &self.links.catalog.stores[plan.store];
        let mut row = vec![Term::Unknown; declared.ty.types.len()];
        let columns = declared.table().into_iter().flat_map(|table| &table.key);
        columns.zip(group_key(aggregation, &plan.key, scope)).for_each(|(&column, value)| row[column] = value);
        self.write(Node::Store(plan.store), &Term::Record(Some(declared.ty.shape.clone()), row.into()), scope.home);
        Ok(())
    }
}
