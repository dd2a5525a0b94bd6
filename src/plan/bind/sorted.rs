//! Binds the methods that find events by their key in a `sorted` aggregate.

use super::coerce;
use crate::epl::Result;
use crate::epl::ast::Call;
use crate::expr::{Env, Expr, Function, Look, Nowhere, Type, Value};
use crate::plan::Planner;
use crate::plan::model::{Aggregate, AggregateFunction, Slot};
use crate::plan::scope::{Scope, Typed};

/// The events of one key, and that key.
type Run<'a> = (Value, &'a [Value]);

fn runs<'a>(key: &Expr, events: &'a [Value]) -> Vec<Run<'a>> {
    let key_of = |event: &Value| key.eval(&Env::new(&Nowhere).on(std::slice::from_ref(event)));
    events.chunk_by(|a, b| key_of(a) == key_of(b)).map(|run| (key_of(&run[0]), run)).collect()
}

impl Planner<'_> {
    fn sorted_aggregate(&self, list: &Expr) -> Option<&Aggregate> {
        let aggregate = match list {
            Expr::Table(id, Look::Column(column), _) => {
                &self.catalog.stores[*id].table()?.aggregates.iter().find(|found| found.column == *column)?.aggregate
            }
            Expr::Aggregate(slot) => {
                let aggregation = &self.collector.as_ref()?.aggregation;
                let Slot::Aggregate { grouping, index, .. } = aggregation.slots.get(*slot)? else { return None };
                &aggregation.groupings[*grouping].aggregates[*index]
            }
            _ => return None,
        };
        matches!(aggregate.function, AggregateFunction::Sorted(_)).then_some(aggregate)
    }

    pub(super) fn sorted_method(&mut self, (list, ty): &Typed, call: &Call, scope: &Scope) -> Result<Option<Typed>> {
        let Some(Aggregate { extras, function: AggregateFunction::Sorted(descending), key_type, .. }) =
            self.sorted_aggregate(list).cloned()
        else {
            return Ok(None);
        };
        let (key, name) =
            (extras[0].clone(), call.name.lower().replace("minby", "firstevent").replace("maxby", "lastevent"));
        let split = ["keys", "key", "events", "event", "between"]
            .iter()
            .find_map(|part| Some((name.strip_suffix(part)?, *part)));
        let Some((which, part)) = split.map(|(which, part)| (which.to_owned(), part)) else { return Ok(None) };
        let result = match (which.as_str(), part, call.args.len()) {
            ("count", "keys", 0) => Type::Int,
            ("contains", "key", 1) => Type::Bool,
            ("events", "between", 4) => ty.clone(),
            ("first" | "last", _, 0) | ("get" | "floor" | "lower" | "ceiling" | "higher", _, 1) => match part {
                "key" => key_type.clone(),
                "event" => ty.element().unwrap_or(ty).clone(),
                _ => ty.clone(),
            },
            _ => return Ok(None),
        };
        let mut args = vec![list.clone()];
        for (at, arg) in self.bind_all(&call.args, scope)?.into_iter().enumerate() {
            args.push(if at % 2 == 0 { coerce(arg, &key_type) } else { arg.0 });
        }
        let label = format!("sorted {name} {key:?} {descending:?}");
        let find = move |args: &[Value]| {
            let runs = runs(&key, args[0].as_list().unwrap_or_default());
            let order =
                |run: &Run<'_>, at: usize| if descending[0] { args[at].cmp(&run.0) } else { run.0.cmp(&args[at]) };
            let inside = |run: &&Run<'_>| {
                let beyond = |at: usize, order: std::cmp::Ordering| {
                    order.is_gt() || (order.is_eq() && args[at] == Value::Bool(true))
                };
                beyond(2, order(run, 1)) && beyond(4, order(run, 3).reverse())
            };
            let found = match which.as_str() {
                "count" => return Some(Value::Int(runs.len() as i32)),
                "contains" => return Some(runs.iter().any(|run| order(run, 1).is_eq()).into()),
                "events" => return Some(Value::list(runs.iter().filter(inside).flat_map(|run| run.1).cloned())),
                "first" => runs.first(),
                "last" => runs.last(),
                "get" => runs.iter().find(|run| order(run, 1).is_eq()),
                "floor" => runs.iter().rfind(|run| order(run, 1).is_le()),
                "lower" => runs.iter().rfind(|run| order(run, 1).is_lt()),
                "ceiling" => runs.iter().find(|run| order(run, 1).is_ge()),
                _ => runs.iter().find(|run| order(run, 1).is_gt()),
            }?;
            Some(match part {
                "key" => found.0.clone(),
                "event" => found.1[0].clone(),
                _ => Value::list(found.1.iter().cloned()),
            })
        };
        Ok(Some((Function::new(&label, find).of(args), result)))
    }
}
