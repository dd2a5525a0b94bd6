//! Binds aggregate functions, and collects the state that they need.

use super::Planner;
use super::bind::coerce;
use super::model::{Aggregate, AggregateFunction as F, Aggregation, Grouping, Pick, Slot};
use super::scope::{Scope, Typed};
use crate::epl::ast::{self, Call, ExprKind as K};
use crate::epl::{Problem, Result, refuse};
use crate::expr::{Expr, Function, Look, Type, Value};

/// How events leave the streams that aggregates read.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Departures {
    #[default]
    Never,
    InOrder,
    AnyOrder,
}

/// Whether one of these may answer otherwise when an event leaves than it did when the event came.
fn is_unsteady<'e>(exprs: impl IntoIterator<Item = &'e Expr>) -> bool {
    exprs.into_iter().any(|expr| expr.reads().state)
}

impl Departures {
    /// As the aggregates see them, once these expressions have chosen each event or given its value.
    pub fn through<'e>(self, exprs: impl IntoIterator<Item = &'e Expr>) -> Departures {
        if self == Departures::InOrder && is_unsteady(exprs) { Departures::AnyOrder } else { self }
    }
}

#[derive(Default)]
pub(super) struct Collector {
    pub aggregation: Aggregation,
    pub departures: Departures,
    /// In `measures`, aggregates run over repeated variables and keep no state.
    pub measuring: bool,
    /// With `into table`: the table, the row's key, and the column that is being planned.
    pub table: Option<(usize, Vec<Expr>, Option<usize>)>,
    pub into_table: Vec<(usize, Aggregate)>,
    /// What the aggregates read, and whether there are any.
    pub arguments: Vec<Expr>,
}

impl Collector {
    pub fn new(keys: Vec<Expr>, departures: Departures) -> Collector {
        let groupings = vec![Grouping { keys, aggregates: Vec::new() }];
        Collector {
            aggregation: Aggregation { groupings, ..Aggregation::default() },
            departures,
            ..Collector::default()
        }
    }

    fn slot(&mut self, slot: Slot) -> Expr {
        self.aggregation.slots.push(slot);
        Expr::Aggregate(self.aggregation.slots.len() - 1)
    }

    /// The key of a rollup that this expression is.
    fn rollup_key(&self, expr: &Expr) -> Option<usize> {
        let keys = &self.aggregation.groupings.first().filter(|_| !self.aggregation.levels.is_empty())?.keys;
        let signature = expr.signature();
        keys.iter().position(|key| key.signature() == signature)
    }
}

/// An aggregate, which of its values is wanted, and the type of that.
pub(super) type Bound = (Aggregate, Pick, Type);

impl Planner<'_> {
    /// In a rollup, a key is read from its group, since it is null at some levels.
    pub(super) fn rolled_up(&mut self, (expr, ty): &Typed) -> Option<Typed> {
        let collector = self.collector.as_mut()?;
        let key = collector.rollup_key(expr)?;
        Some((collector.slot(Slot::Key(key)), ty.clone()))
    }

    pub(super) fn grouping_id(&mut self, call: &Call, scope: &Scope) -> Result<Typed> {
        let mut bits = Vec::new();
        for arg in &call.args {
            let collector = self.collector.take();
            let key = self.bind(arg, scope);
            self.collector = collector;
            let key = key?.0;
            let bit = self
                .collector
                .as_mut()
                .and_then(|collector| Some(collector.slot(Slot::RolledUp(collector.rollup_key(&key)?))));
            let Some(bit) = bit else {
                refuse!(arg.span, "`{}` takes a key of rollup, cube or grouping sets", call.name)
            };
            bits.push(bit);
        }
        let number = |bits: &[Value]| {
            Some(Value::Int(bits.iter().fold(0, |id, bit| id << 1 | i32::from(*bit == Value::Int(1)))))
        };
        Ok((Function::new("grouping_id", number).of(bits), Type::Int))
    }

    pub(super) fn aggregate(&mut self, expr: &ast::Expr, call: &Call, scope: &Scope) -> Result<Typed> {
        // Taking the collector away refuses an aggregate inside this one.
        let Some(mut collector) = self.collector.take() else {
            return Err(Problem::new(expr.span, format!("the aggregate `{}` cannot be used here", call.name))
                .help("aggregates go in select, having and order by, and not inside one another"));
        };
        let scope = &Scope { columns: Vec::new(), ..scope.clone() };
        let result = if collector.measuring {
            let missing = || {
                Problem::new(expr.span, "an aggregate in measures reads one repeated variable, such as the B of `B+`")
            };
            self.over_repeated(call, scope).and_then(|found| found.ok_or_else(missing))
        } else {
            self.collect(&mut collector, call, scope)
        };
        self.collector = Some(collector);
        result
    }

    fn collect(&mut self, collector: &mut Collector, call: &Call, scope: &Scope) -> Result<Typed> {
        if let Some((table, key, Some(column))) = collector.table.clone() {
            let (place, aggregate, ty) = self.feeding_column(table, column, call, scope, collector.departures)?;
            collector.arguments.push(aggregate.value.clone());
            collector.into_table.push((place, aggregate));
            return Ok((Expr::Table(table, Look::Column(column), key), ty));
        }
        let (aggregate, pick, ty) = self.aggregate_function(call, scope, collector.departures)?;
        collector
            .arguments
            .extend(std::iter::once(&aggregate.value).chain(&aggregate.extras).chain(&aggregate.filter).cloned());
        let groupings = &mut collector.aggregation.groupings;
        let grouping = match named(call, "group_by") {
            None => 0,
            Some(keys) if !collector.aggregation.levels.is_empty() => {
                refuse!(keys.span, "`group_by:` cannot be used with a rollup")
            }
            Some(keys) => {
                let keys =
                    self.keys(if let K::Tuple(keys) = &keys.kind { keys } else { std::slice::from_ref(keys) }, scope)?;
                position_or_push(groupings, Grouping { keys, aggregates: Vec::new() }, |grouping| {
                    format!("{:?}", grouping.keys)
                })
            }
        };
        let index =
            position_or_push(&mut groupings[grouping].aggregates, aggregate, |aggregate| format!("{aggregate:?}"));
        Ok((collector.slot(Slot::Aggregate { grouping, index, pick }), ty))
    }

    /// An aggregate that feeds a table's column, which says how the state is kept.
    fn feeding_column(
        &mut self,
        table: usize,
        column: usize,
        call: &Call,
        scope: &Scope,
        departures: Departures,
    ) -> Result<(usize, Aggregate, Type)> {
        let store = self.catalog.stores[table].clone();
        let columns = store.table().map_or(&[][..], |table| &table.aggregates);
        let (name, ty) = (&store.ty.shape.fields[column], store.ty.types[column].clone());
        let Some(place) = columns.iter().position(|declared| declared.column == column) else {
            refuse!(call.name.span, "the column `{name}` is not an aggregate")
        };
        let declared = &columns[place];
        let unbounded = departures == Departures::Never && declared.aggregate.ever;
        let written = call.name.lower().replace("fm", "m");
        if written != declared.name && !(unbounded && format!("{written}ever") == declared.name) {
            refuse!(call.name.span, "the column `{name}` holds `{}`, not `{written}`", declared.name);
        }
        if matches!(declared.aggregate.function, F::Sorted(_) | F::Best(_)) {
            // The table gives the order, as expressions of the event in stream 0.
            let event = self.only_event(call, scope)?;
            let filter = self.optional_condition(named(call, "filter"), scope)?;
            return Ok((place, Aggregate { value: event.0, filter, ..declared.aggregate.clone() }, ty));
        }
        let (mut aggregate, _, found) = self.aggregate_function(call, scope, Departures::AnyOrder)?;
        let filtered = declared.aggregate.filter.is_some();
        if found != ty
            || aggregate.distinct != declared.aggregate.distinct
            || (filtered && aggregate.filter.is_none())
            || named(call, "group_by").is_some()
        {
            refuse!(call.name.span, "this aggregate differs from the column `{name}` in its type or its arguments");
        }
        (aggregate.function, aggregate.ever) = (declared.aggregate.function.clone(), declared.aggregate.ever);
        Ok((place, aggregate, ty))
    }

    /// The event of the statement's only stream.
    fn only_event(&mut self, call: &Call, scope: &Scope) -> Result<Typed> {
        let mut streams = scope.sources.iter().filter(|source| source.implicit);
        match (streams.next(), streams.next()) {
            (Some(only), None) => Ok(self.value(&only.place)),
            _ => refuse!(call.name.span, "`{}` must say which stream it means, as in `{}(a.*)`", call.name, call.name),
        }
    }

    pub(super) fn aggregate_function(&mut self, call: &Call, scope: &Scope, departures: Departures) -> Result<Bound> {
        let (mut aggregate, pick, ty) = self.aggregate_call(call, scope, departures)?;
        aggregate.unsteady = is_unsteady(aggregate.filter.iter().chain([&aggregate.value]));
        Ok((aggregate, pick, ty))
    }

    fn aggregate_call(&mut self, call: &Call, scope: &Scope, departures: Departures) -> Result<Bound> {
        let lower = call.name.lower().replace("fm", "m");
        let name = lower.trim_end_matches("ever");
        for arg in &call.args {
            if let K::Named(key, _) = &arg.kind
                && !key.is("filter")
                && !key.is("group_by")
            {
                return Err(Problem::new(key.span, format!("an aggregate has no argument `{key}:`"))
                    .suggest(&key.text, ["filter", "group_by"]));
            }
        }
        let mut args: Vec<_> = call.args.iter().filter(|arg| !matches!(arg.kind, K::Named(..))).collect();
        let indexed = ["first", "last", "nth"].contains(&lower.as_str());
        let takes_filter = !indexed && !["window", "sorted", "maxby", "minby", "rate"].contains(&name);
        let filter = if takes_filter && args.len() == 2 { args.pop() } else { named(call, "filter") };
        let mut aggregate = Aggregate {
            function: F::Count,
            value: Expr::constant(true),
            extras: Vec::new(),
            key_type: Type::Null,
            filter: self.optional_condition(filter, scope)?,
            distinct: call.distinct,
            joined: None,
            unsteady: false,
            ever: lower.ends_with("ever") || departures == Departures::Never,
        };
        if ["window", "sorted"].contains(&name) && departures == Departures::Never {
            return Err(Problem::new(call.name.span, format!("`{name}` needs a stream with a window"))
                .help("add one, such as #time(1 min)"));
        }
        let (mut pick, wrong_count) =
            (Pick::All, || Problem::new(call.name.span, format!("`{}` does not take these arguments", call.name)));
        let ty = match (name, &args[..]) {
            ("sorted" | "maxby" | "minby", _) => return self.ranking(aggregate, name, call, &args, scope),
            ("rate", [first, rest @ ..]) => return self.rate(aggregate, first, rest, scope, departures),
            ("leaving", []) => {
                aggregate.function = F::Leaving;
                aggregate.ever = false;
                Type::Bool
            }
            ("count", [ast::Expr { kind: K::Star(_), .. }]) if !call.distinct => Type::Long,
            ("count", [ast::Expr { kind: K::Star(None), .. }]) => return Err(wrong_count()),
            (_, [_, _, ..]) if !indexed || args.len() > 2 => return Err(wrong_count()),
            ("first" | "last" | "window", _) | (_, [_, ..]) => {
                let value = match args.first().map(|arg| &arg.kind) {
                    None | Some(K::Star(None)) if ["first", "last", "window", "count"].contains(&name) => {
                        self.only_event(call, scope)?
                    }
                    Some(K::Star(Some(stream))) => {
                        self.bind(&ast::Expr { kind: K::Name(stream.clone()), span: stream.span }, scope)?
                    }
                    _ if ["sum", "avg", "median", "stddev", "avedev"].contains(&name) => self.number(args[0], scope)?,
                    _ => self.bind(args[0], scope)?,
                };
                let (function, ty) = match (name, args.get(1)) {
                    ("nth", Some(back)) => (F::Nth(self.constant_count(back)?), value.1.clone()),
                    ("nth" | "leaving", _) => return Err(wrong_count()),
                    ("first" | "last", index) if !aggregate.ever => {
                        let index = index.map_or(Ok(Expr::constant(0)), |index| self.whole_number(index, scope))?;

                        pick = if name == "first" { Pick::First(index) } else { Pick::Last(index) };
                        (F::Window, value.1.clone())
                    }
                    _ => of_values(name, &value.1, departures.through(aggregate.filter.iter().chain([&value.0]))),
                };
                aggregate.value = if function == F::SumInt { coerce(value, &Type::Int) } else { value.0 };
                let streams = aggregate.value.reads().streams;
                aggregate.joined =
                    (self.feeds.len() > 1 && streams.count_ones() == 1).then(|| streams.trailing_zeros() as usize);
                aggregate.function = function;
                ty
            }
            _ => return Err(wrong_count()),
        };
        Ok((aggregate, pick, ty))
    }

    /// `sorted`, `maxby` and `minby`. Their sort keys read the event as stream 0, so that a table can supply them.
    fn ranking(
        &mut self,
        mut aggregate: Aggregate,
        name: &str,
        call: &Call,
        args: &[&ast::Expr],
        scope: &Scope,
    ) -> Result<Bound> {
        let keys: Vec<_> = args.iter().map(|arg| super::windows::ordering(arg)).collect();
        let Some((first, _)) = keys.first() else {
            refuse!(call.name.span, "`{}` needs something to order by", call.name)
        };
        let (key, key_type) = self.bind(first, scope)?;
        let streams = key.reads().streams;
        let read = scope
            .sources
            .iter()
            .find(|source| source.place.stream_index().is_some_and(|stream| streams == 1 << stream));
        let Some(source) = read else { refuse!(first.span, "expected a property of one stream") };
        let (event, ty) = self.value(&source.place);
        let alone = Scope::of([super::scope::Source { place: (Expr::Stream(0), ty.clone()).into(), ..source.clone() }]);
        aggregate.extras = keys.iter().map(|(key, _)| Ok(self.bind(key, &alone)?.0)).collect::<Result<_>>()?;
        aggregate.value = event;
        let descending = |flip: bool| keys.iter().map(|&(_, descending)| descending != flip).collect();
        let (function, pick, ty) = match name {
            "sorted" => (F::Sorted(descending(false)), Pick::All, ty.list()),
            _ if aggregate.ever => (F::Best(descending(name == "maxby")), Pick::All, ty),
            "minby" => (F::Sorted(descending(false)), Pick::First(Expr::constant(0)), ty),
            _ => (F::Sorted(descending(true)), Pick::First(Expr::constant(0)), ty),
        };
        Ok((Aggregate { function, key_type, ..aggregate }, pick, ty))
    }

    fn rate(
        &mut self,
        mut aggregate: Aggregate,
        first: &ast::Expr,
        rest: &[&ast::Expr],
        scope: &Scope,
        departures: Departures,
    ) -> Result<Bound> {
        let (time, _) = self.number(first, scope)?;
        if time.as_const().is_some() {
            let period = self.positive_duration(first, scope)?.fixed().unwrap_or_default();
            (aggregate.function, aggregate.ever) = (F::RateOver(period.after(0)), true);
        } else if departures == Departures::Never {
            refuse!(first.span, "`rate` of a time stamp needs a stream with a window");
        } else {
            (aggregate.function, aggregate.value) = (F::RateOfTimes, time);
        }
        for arg in rest {
            match self.bind(arg, scope)? {
                (filter, Type::Bool) => aggregate.filter = Some(filter),
                (quantity, ty) if ty.is_numeric() && aggregate.function == F::RateOfTimes => {
                    aggregate.extras = vec![quantity]
                }
                _ => refuse!(arg.span, "`rate` takes a period, or a time stamp and perhaps a quantity"),
            }
        }
        Ok((aggregate, Pick::All, Type::Double))
    }
}

/// The aggregates of one value and no other argument.
fn of_values(name: &str, ty: &Type, departures: Departures) -> (F, Type) {
    match (name, ty) {
        ("count", _) => (F::Count, Type::Long),
        ("sum", Type::Long) => (F::SumLong, Type::Long),
        ("sum", Type::Float) => (F::SumFloat, Type::Float),
        ("sum", Type::Double) => (F::SumDouble, Type::Double),
        ("sum", _) => (F::SumInt, Type::Int),
        ("avg", _) => (F::Average, Type::Double),
        ("stddev", _) => (F::Deviation, Type::Double),
        ("avedev", _) => (F::MeanDeviation, Type::Double),
        ("median", _) => (F::Median, Type::Double),
        ("window", _) => (F::Window, ty.clone().list()),
        ("first", _) => (F::First, ty.clone()),
        ("last", _) => (F::Last, ty.clone()),
        _ => (F::Extreme { max: name == "max", fifo: departures == Departures::InOrder }, ty.clone()),
    }
}

pub(super) fn named<'c>(call: &'c Call, name: &str) -> Option<&'c ast::Expr> {
    call.args
        .iter()
        .find_map(|arg| if let K::Named(key, value) = &arg.kind { key.is(name).then_some(&**value) } else { None })
}

pub(super) fn position_or_push<T>(items: &mut Vec<T>, item: T, signature: impl Fn(&T) -> String) -> usize {
    let wanted = signature(&item);
    items.iter().position(|known| signature(known) == wanted).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}
