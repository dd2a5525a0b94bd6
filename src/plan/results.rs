//! Plans a select's columns, groups, having, order and limit, and settles which of Esper's five kinds of query it is.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Planner;
use super::aggregates::{Collector, Departures, position_or_push};
use super::bind::assign;
use super::catalog::Space;
use super::model::{Insert, IntoTable, ResultKind, Results, Slot};
use super::scope::Scope;
use crate::epl::ast::{self, Direction, ExprKind as K};
use crate::epl::{Result, refuse};
use crate::expr::{EventType, Expr, Look, Row, Shape, Type};

/// A cube of more keys than make this many levels would update that many groups for each event.
const MAX_LEVELS: usize = 1024;

pub(super) struct Selected {
    pub results: Results,
    pub ty: Arc<EventType>,
    pub insert: Option<Insert>,
}

impl Planner<'_> {
    pub(super) fn results(&mut self, select: &ast::Select, scope: &Scope, departures: Departures) -> Result<Selected> {
        let is_whole =
            matches!(&self.statement.body, ast::Body::Select(own) if std::ptr::eq(&**own, select)) && !self.on_demand;
        if let (Some(period), false) = (&select.lasting, is_whole) {
            refuse!(period.span, "`having … for` is for a select that is a statement of its own");
        }
        if let (Some(clause), false) = (&select.diagnose, is_whole) {
            refuse!(clause.span, "`diagnose` is for a select that is a statement of its own");
        }
        let (mut keys, mut key_types) = (Vec::new(), Vec::new());
        let mut levels = vec![Vec::new()];
        for grouping in &select.group_by {
            let sets = self.grouping_sets(grouping, scope, &mut keys)?;
            if levels.len() * sets.len() > MAX_LEVELS {
                refuse!(grouping.span, "this makes more than {MAX_LEVELS} levels of groups");
            }
            levels = levels.iter().flat_map(|level| sets.iter().map(move |set| [&level[..], set].concat())).collect();
        }
        key_types.extend(keys.iter().map(|(_, ty)| ty.clone()));
        let keys: Vec<Expr> = keys.into_iter().map(|(key, _)| key).collect();
        let mut collector = Collector::new(keys.clone(), departures.through(&keys));
        if select.group_by.iter().any(is_rollup) {
            collector.aggregation.levels =
                levels.iter().map(|level| (0..keys.len()).map(|key| level.contains(&key)).collect()).collect();
            if collector.aggregation.levels.iter().collect::<BTreeSet<_>>().len() < levels.len() {
                refuse!(select.group_by[0].span, "this names one level of groups twice");
            }
        }
        if let Some(name) = &select.into_table {
            let id = self.require(Space::Table, name)?;
            let store = self.catalog.stores[id].clone();
            self.check_context(store.context, name)?;
            self.flow.writes.insert(name.text.clone());
            let columns = store.table().map_or(&[][..], |table| &table.key);
            if columns.len() != keys.len() {
                refuse!(
                    name.span,
                    "`{name}` has {} primary keys, but the statement groups by {}",
                    columns.len(),
                    keys.len()
                );
            }
            let part = |((key, ty), &column): ((&Expr, _), &usize)| {
                assign((key.clone(), ty), &store.ty.types[column], name.span, "the table's key")
            };
            collector.table =
                Some((id, keys.iter().zip(key_types).zip(columns).map(part).collect::<Result<_>>()?, None));
        }
        let outer = self.collector.replace(collector);
        let selected = self.result_clauses(select, scope, &keys);
        self.collector = outer;
        selected
    }

    fn result_clauses(&mut self, select: &ast::Select, scope: &Scope, keys: &[Expr]) -> Result<Selected> {
        let keyed = match &scope.sources[..] {
            [only]
                if let Some(ty) = only.place.ty.event()
                    && scope.outer.is_none()
                    && keys.is_empty() =>
            {
                self.partition_keys(ty)
            }
            _ => Vec::new(),
        };
        let scope = &Scope { columns: keyed, ..scope.clone() };
        let mut columns = self.columns(&select.items, scope)?;
        if select.insert.is_none() && scope.outer.is_none() {
            columns.values.iter_mut().for_each(|(_, value)| self.show_missing_row(value));
        }
        let shown: Vec<Expr> = columns.values.iter().map(|(_, (value, _))| value.clone()).collect();
        let (wildcard, aliases) = (columns.wildcard, columns.aliases(&select.items));
        let selects_aggregate = self
            .collector
            .as_ref()
            .is_some_and(|collector| !collector.aggregation.slots.is_empty() || !collector.into_table.is_empty());
        let (row, ty, insert) = self.row(columns, select.insert.as_ref())?;
        let having = self.optional_condition(select.having.as_ref(), scope)?;
        let aggregated = selects_aggregate
            || self.collector.as_ref().is_some_and(|collector| !collector.aggregation.slots.is_empty());
        let subqueries = self.subqueries.len();
        let ordering = Scope { columns: [aliases, scope.columns.clone()].concat(), ..scope.clone() };
        let order = select.order_by.iter().map(|(key, descending)| Ok((self.bind(key, &ordering)?.0, *descending)));
        let order: Vec<_> = order.collect::<Result<_>>()?;
        if let Some((key, _)) = select.order_by.first().filter(|_| self.subqueries.len() > subqueries) {
            refuse!(key.span, "`order by` cannot hold a subquery");
        }
        let Collector { aggregation, table, into_table, arguments, .. } = self.collector.take().unwrap_or_default();
        let mut count = |count: &Option<ast::Expr>| {
            count.as_ref().map(|count| self.whole_number(count, &Scope::default())).transpose()
        };
        let (limit, offset) = (count(&select.limit)?, count(&select.offset)?);

        let grouped = properties(keys);
        let of_having = properties(having.as_slice());
        if let (Some(having), false) = (&select.having, keys.is_empty())
            && of_having.difference(&grouped).any(|property| !properties(&arguments).contains(property))
            && aggregation.slots.iter().any(|slot| matches!(slot, Slot::Aggregate { .. }))
        {
            refuse!(having.span, "a property in `having` must be in `group by` or inside an aggregate");
        }
        if let (Some((key, _)), false) = (select.order_by.first(), aggregated || aggregation.slots.is_empty()) {
            refuse!(key.span, "an aggregate in `order by` must be in the select list too");
        }
        let of_locals = aggregation.groupings.iter().skip(1).flat_map(|grouping| properties(&grouping.keys));
        let mut per_event = properties(&shown);
        per_event.extend(of_having.into_iter().chain(of_locals));
        // As in Esper, sorting groups by a property that is not selected gives a row for each event.
        let sorted_by = properties(&order.iter().map(|(key, _)| key.clone()).collect::<Vec<_>>());
        let shows_order = keys.is_empty() || sorted_by.is_subset(&properties(&shown));
        let by_group = !wildcard && shows_order && per_event.is_subset(&grouped);
        let kind = match (keys.is_empty() && aggregation.levels.is_empty(), by_group) {
            (true, _) if !aggregated => ResultKind::Plain,
            (true, true) => ResultKind::RowForAll,
            (true, false) => ResultKind::RowPerEvent,
            (false, true) => ResultKind::RowPerGroup,
            (false, false) if !aggregation.levels.is_empty() => {
                refuse!(select.span, "with a rollup, every column must be a key or an aggregate")
            }
            (false, false) => ResultKind::GroupedRowPerEvent,
        };
        if let (Some(name), true) = (&select.into_table, into_table.is_empty()) {
            refuse!(name.span, "`into table` needs an aggregate named after one of the table's columns");
        }
        let into_table = table.map(|(store, key, _)| IntoTable { store, key, aggregates: into_table });
        let removes = select.direction != Direction::Inserts
            || insert.as_ref().is_some_and(|insert| insert.direction != Direction::Inserts);
        let results = Results {
            kind,
            aggregation,
            row,
            having,
            order,
            distinct: select.distinct,
            limit,
            offset,
            removes,
            into_table,
        };
        Ok(Selected { results, ty, insert })
    }

    /// Esper shows a table's row, or a subquery's several columns, as a map that is empty when there is no row.
    fn show_missing_row(&self, (value, ty): &mut super::scope::Typed) {
        let is_row = match value {
            Expr::Table(_, Look::Row, _) => true,
            Expr::Subquery(id, None) => {
                ty.event().is_some_and(|ty| ty.name().is_empty())
                    && matches!(self.subqueries[*id].results.row, Expr::New(..))
            }
            _ => false,
        };
        if is_row {
            let empty = Expr::constant(Row::new(&Shape::new("", Vec::new()), []));
            (*value, *ty) = (Expr::Coalesce(vec![value.clone(), empty]), Type::Map);
        }
    }

    /// The sets of keys that one item of `group by` stands for.
    fn grouping_sets(
        &mut self,
        grouping: &ast::Expr,
        scope: &Scope,
        keys: &mut Vec<super::scope::Typed>,
    ) -> Result<Vec<Vec<usize>>> {
        let Some(call) = grouping.as_function().filter(|_| is_rollup(grouping)) else {
            let parts = if let K::Tuple(parts) = &grouping.kind { &parts[..] } else { std::slice::from_ref(grouping) };
            let mut set = Vec::new();
            for part in parts {
                let key = self.bind(part, scope)?;
                if key.0.reads().subquery {
                    refuse!(part.span, "`group by` cannot hold a subquery");
                }
                set.push(position_or_push(keys, key, |(key, _)| key.signature()));
            }
            return Ok(vec![set]);
        };
        let parts =
            call.args.iter().map(|arg| self.grouping_sets(arg, scope, keys)).collect::<Result<Vec<_>>>()?.concat();
        Ok(match call.name.lower().as_str() {
            "sets" => parts,
            "rollup" => (0..=parts.len()).rev().map(|kept| parts[..kept].concat()).collect(),
            _ if parts.len() > MAX_LEVELS.ilog2() as usize => {
                refuse!(grouping.span, "this makes more than {MAX_LEVELS} levels of groups")
            }
            _ => {
                let kept =
                    |mask: usize| parts.iter().rev().enumerate().rev().filter(move |(bit, _)| mask >> bit & 1 == 1);
                (0..1 << parts.len())
                    .rev()
                    .map(|mask| kept(mask).flat_map(|(_, part)| part.clone()).collect())
                    .collect()
            }
        })
    }
}

fn is_rollup(grouping: &ast::Expr) -> bool {
    grouping.as_function().is_some_and(|call| ["rollup", "cube", "sets"].iter().any(|name| call.name.is(name)))
}

/// The properties of events that these expressions read outside their aggregates.
fn properties(exprs: &[Expr]) -> BTreeSet<String> {
    fn is_path(expr: &Expr) -> bool {
        match expr {
            Expr::Element(of, _) | Expr::Member(of, _) => is_path(of),
            _ => matches!(expr, Expr::Stream(_) | Expr::Slot(..)),
        }
    }
    fn gather(expr: &Expr, found: &mut BTreeSet<String>) {
        match expr {
            Expr::Outer(_) => {}
            _ if is_path(expr) || matches!(expr, Expr::Previous { .. }) => _ = found.insert(expr.signature()),
            _ => expr.children().into_iter().for_each(|child| gather(child, found)),
        }
    }
    let mut found = BTreeSet::new();
    exprs.iter().for_each(|expr| gather(expr, &mut found));
    found
}
