//! Binds the methods of lists: the enumeration methods with their lambdas, and a few of Java's.

use super::coerce;
use super::names::element_at;
use crate::epl::ast::{self, Call, ExprKind as K, Name};
use crate::epl::{Result, refuse};
use crate::expr::enumeration::{Enumeration, Method as M};
use crate::expr::{Expr, Function, Type, Value};
use crate::plan::Planner;
use crate::plan::model::Answer;
use crate::plan::scope::{Scope, Typed};

/// Each method with the fewest and the most lambdas that it takes.
const METHODS: [(&str, M, usize, usize); 31] = [
    ("aggregate", M::Aggregate, 1, 1),
    ("allOf", M::AllOf, 1, 1),
    ("anyOf", M::AnyOf, 1, 1),
    ("arrayOf", M::ArrayOf, 0, 1),
    ("average", M::Average, 0, 1),
    ("countOf", M::CountOf, 0, 1),
    ("distinctOf", M::DistinctOf, 0, 1),
    ("except", M::Except, 0, 0),
    ("firstOf", M::FirstOf, 0, 1),
    ("groupBy", M::GroupBy, 1, 2),
    ("intersect", M::Intersect, 0, 0),
    ("lastOf", M::LastOf, 0, 1),
    ("leastFrequent", M::LeastFrequent, 0, 1),
    ("max", M::Max, 0, 1),
    ("maxBy", M::MaxBy, 1, 1),
    ("min", M::Min, 0, 1),
    ("minBy", M::MinBy, 1, 1),
    ("mostFrequent", M::MostFrequent, 0, 1),
    ("orderBy", M::OrderBy, 0, 1),
    ("orderByDesc", M::OrderByDesc, 0, 1),
    ("reverse", M::Reverse, 0, 0),
    ("selectFrom", M::SelectFrom, 1, 1),
    ("sequenceEqual", M::SequenceEqual, 0, 0),
    ("sumOf", M::SumOf, 0, 1),
    ("take", M::Take, 0, 0),
    ("takeLast", M::TakeLast, 0, 0),
    ("takeWhile", M::TakeWhile, 1, 1),
    ("takeWhileLast", M::TakeWhileLast, 1, 1),
    ("toMap", M::ToMap, 2, 2),
    ("union", M::Union, 0, 0),
    ("where", M::Where, 1, 1),
];

pub(super) fn names<'a>() -> impl Iterator<Item = &'a str> {
    METHODS.iter().map(|(name, ..)| *name)
}

pub(super) fn is_list_method(name: &Name) -> bool {
    names().any(|known| name.is(known))
}

pub(in crate::plan) fn enumerate(
    method: M,
    list: Expr,
    argument: Option<Expr>,
    lambdas: Vec<Expr>,
    first_local: usize,
) -> Expr {
    Expr::Enumerate(Enumeration { method, list, argument, lambdas, first_local }.into())
}

/// The list of `value` for each `item` of a list.
pub(in crate::plan) fn map_list(list: Expr, item: usize, value: Expr) -> Expr {
    enumerate(M::ArrayOf, list, None, vec![value], item)
}

impl Planner<'_> {
    pub(super) fn list_method(&mut self, (list, ty): &Typed, call: &Call, scope: &Scope) -> Result<Option<Typed>> {
        let element = ty.element().unwrap_or(ty);
        let Some(&(name, method, fewest, most)) = METHODS
            .iter()
            .find(|(name, ..)| call.name.is(name))
            .filter(|(_, method, ..)| !(matches!(method, M::MinBy | M::MaxBy) && call.args.is_empty()))
        else {
            return self.collection_method(list.clone(), element, call, scope);
        };
        let takes_value = matches!(
            method,
            M::Aggregate | M::Take | M::TakeLast | M::Union | M::Intersect | M::Except | M::SequenceEqual
        );
        let split = call
            .args
            .split_at_checked(takes_value.into())
            .filter(|(_, lambdas)| (fewest..=most).contains(&lambdas.len()));
        let Some((value, lambdas)) = split else {
            refuse!(call.name.span, "`{name}` does not take {} arguments", call.args.len())
        };
        let mut argument = value.first().map(|value| self.list_argument(method, value, element, scope)).transpose()?;
        let local = self.fresh_local();
        let mut parameters = vec![(local, element.clone()), (local + 1, Type::Int), (local + 2, Type::Int)];
        if let (M::Aggregate, Some((_, ty))) = (method, &argument) {
            parameters.insert(0, (local + 3, ty.clone()));
        }
        let mut bodies =
            lambdas.iter().map(|lambda| self.lambda(lambda, &parameters, scope)).collect::<Result<Vec<_>>>()?;
        let value = bodies.first().map_or(element, |(_, ty)| ty).clone();
        let span = lambdas.first().map_or(call.name.span, |lambda| lambda.span);
        let result = match method {
            M::AllOf | M::AnyOf | M::CountOf | M::Where | M::FirstOf | M::LastOf | M::TakeWhile | M::TakeWhileLast
                if !bodies.is_empty() && value != Type::Bool =>
            {
                refuse!(span, "`{name}` needs a condition, but this is {value}")
            }
            M::SumOf | M::Average if !value.is_numeric() => {
                refuse!(span, "`{name}` needs numbers, but this is {value}")
            }
            M::Min | M::Max | M::OrderBy | M::OrderByDesc | M::MostFrequent | M::LeastFrequent
                if bodies.is_empty() && value.event().is_some() =>
            {
                refuse!(span, "`{name}` of events needs a lambda, as in `{name}(e => e.id)`")
            }
            M::Aggregate => {
                // The result so far has one type, so the body is bound again if it is wider than the seed.
                let Some(wider) = parameters[0].1.common(&value) else {
                    refuse!(span, "this is {value}, but the seed is {}", parameters[0].1)
                };
                if wider != parameters[0].1 {
                    parameters[0].1 = wider.clone();
                    bodies = vec![self.lambda(&lambdas[0], &parameters, scope)?];
                }
                bodies = bodies.into_iter().map(|body| (coerce(body, &wider), wider.clone())).collect();
                argument = argument.map(|seed| (coerce(seed, &wider), wider.clone()));
                wider
            }
            M::AllOf | M::AnyOf | M::SequenceEqual => Type::Bool,
            M::CountOf => Type::Int,
            M::Average => Type::Double,
            M::SumOf | M::Min | M::Max | M::MostFrequent | M::LeastFrequent => value,
            M::FirstOf | M::LastOf | M::MinBy | M::MaxBy => element.clone(),
            M::SelectFrom | M::ArrayOf => value.list(),
            M::GroupBy | M::ToMap => Type::Map,
            _ => ty.clone(),
        };
        let bodies = bodies.into_iter().map(|(body, _)| body).collect();
        let call = enumerate(method, list.clone(), argument.map(|(value, _)| value), bodies, local);
        Ok(Some((if result == Type::Map { Expr::Cast(call.into(), Type::Map) } else { call }, result)))
    }

    fn list_argument(&mut self, method: M, value: &ast::Expr, element: &Type, scope: &Scope) -> Result<Typed> {
        let other = match (method, &value.kind) {
            (M::Aggregate, _) => return self.bind(value, scope),
            (M::Take | M::TakeLast, _) => return self.number(value, scope),
            (_, K::Subquery(select)) => self.list_subquery(select, scope, Answer::List)?,
            _ => self.bind(value, scope)?,
        };
        if other.1.element().and_then(|other| other.common(element)).is_none() {
            refuse!(value.span, "expected {element}[], but this is {}", other.1);
        }
        Ok(other)
    }

    fn lambda(&mut self, lambda: &ast::Expr, parameters: &[(usize, Type)], scope: &Scope) -> Result<Typed> {
        let K::Lambda(names, body) = &lambda.kind else {
            refuse!(lambda.span, "expected a lambda, such as `x => x > 1`")
        };
        if names.len() > parameters.len() || names.len() + 2 < parameters.len() {
            refuse!(lambda.span, "this lambda takes from {} to {} parameters", parameters.len() - 2, parameters.len());
        }
        if let Some(taken) = names.iter().find(|name| scope.names.iter().any(|(known, _)| *known == name.text)) {
            refuse!(taken.span, "`{taken}` already names a parameter here");
        }
        let places = parameters.iter().map(|(id, ty)| (Expr::Local(*id), ty.clone()).into());
        self.bind(body, &scope.with(names.iter().map(|name| name.text.clone()).zip(places)))
    }

    /// Java's methods of collections, and those of a table's `window` and `sorted` columns.
    fn collection_method(&mut self, list: Expr, element: &Type, call: &Call, scope: &Scope) -> Result<Option<Typed>> {
        let size = Function::new("size", |args| Some((args[0].as_list()?.len() as i32).into()));
        let from_end =
            Function::new("from end", |args| args[0].as_list()?.iter().nth_back(args[1].as_index()?).cloned());
        let name = call.name.lower();
        Ok(Some(match (name.as_str(), &call.args[..]) {
            ("size" | "countevents", []) => (size.of(vec![list]), Type::Int),
            ("isempty", []) => {
                (Expr::compare(ast::Comparison::Equal, size.of(vec![list]), Expr::constant(0)), Type::Bool)
            }
            ("get", [index]) => (element_at(list, self.whole_number(index, scope)?), element.clone()),
            ("contains", [item]) => {
                let contains =
                    Function::new("list contains", |args| Some(args[0].as_list()?.contains(&args[1]).into()));
                (contains.of(vec![list, self.bind(item, scope)?.0]), Type::Bool)
            }
            ("sorted" | "listreference", []) => (list, element.clone().list()),
            ("first" | "last" | "window" | "minby" | "maxby", args) if let Some(ty) = element.event() => {
                let local = self.fresh_local();
                let item = crate::plan::scope::Source::new(None, (Expr::Local(local), Type::Event(ty.clone())).into());
                let (values, ty) = match args.first().filter(|arg| !matches!(arg.kind, K::Star(_))) {
                    Some(value) => {
                        self.bind(value, &Scope::of([item])).map(|(value, ty)| (map_list(list, local, value), ty))?
                    }
                    None => (list, element.clone()),
                };
                let index = args.get(1).map_or(Ok(Expr::constant(0)), |index| self.whole_number(index, scope))?;
                match name.as_str() {
                    "window" => (values, ty.list()),
                    "first" | "minby" => (element_at(values, index), ty),
                    _ => (from_end.of(vec![values, index]), ty),
                }
            }
            _ => return Ok(None),
        }))
    }

    /// An aggregate function of the values in a list, as `measures` needs.
    pub(super) fn aggregate_of_list(&mut self, call: &Call, (list, ty): Typed, scope: &Scope) -> Result<Typed> {
        let local = self.fresh_local();
        let known = enumerate(M::SelectFrom, list.clone(), None, Vec::new(), local);
        let known = if call.distinct { enumerate(M::DistinctOf, known, None, Vec::new(), local) } else { known };
        let of = |method| enumerate(method, known.clone(), None, Vec::new(), local);
        let statistic = |name: &str, body: fn(&mut [f64]) -> Option<f64>| {
            let apply = move |args: &[Value]| {
                let mut numbers: Vec<f64> = args[0].as_list()?.iter().filter_map(Value::as_double).collect();
                (!numbers.is_empty()).then(|| body(&mut numbers))?.map(Value::Double)
            };
            (Function::new(name, apply).of(vec![known.clone()]), Type::Double)
        };
        fn deviations(numbers: &[f64]) -> impl Iterator<Item = f64> {
            let mean = numbers.iter().sum::<f64>() / numbers.len() as f64;
            numbers.iter().map(move |number| (number - mean).abs())
        }
        let index = call.args.get(1).map_or(Ok(Expr::constant(0)), |index| self.whole_number(index, scope));
        Ok(match call.name.lower().trim_end_matches("ever") {
            "sum" | "avg" | "median" | "stddev" | "avedev" if !ty.is_numeric() => {
                refuse!(call.name.span, "`{}` needs numbers, but this is {ty}", call.name)
            }
            "count" => {
                (Expr::Cast(Expr::Coalesce(vec![of(M::CountOf), Expr::constant(0)]).into(), Type::Long), Type::Long)
            }
            "sum" => (of(M::SumOf), ty),
            "avg" => (of(M::Average), Type::Double),
            "min" => (of(M::Min), ty),
            "max" => (of(M::Max), ty),
            "first" => (element_at(list, index?), ty),
            "last" => (element_at(enumerate(M::Reverse, list, None, Vec::new(), local), index?), ty),
            "window" => (list, ty.list()),
            "median" => statistic("median", |numbers| {
                numbers.sort_by(f64::total_cmp);
                Some((numbers[(numbers.len() - 1) / 2] + numbers[numbers.len() / 2]) / 2.0)
            }),
            "stddev" => statistic("stddev", |numbers| {
                (numbers.len() > 1).then(|| {
                    (deviations(numbers).map(|gap| gap * gap).sum::<f64>() / (numbers.len() - 1) as f64).sqrt()
                })
            }),
            "avedev" => statistic("avedev", |numbers| Some(deviations(numbers).sum::<f64>() / numbers.len() as f64)),
            _ => refuse!(call.name.span, "`{}` cannot be used in measures", call.name),
        })
    }
}
