//! The enumeration methods: `where`, `selectFrom`, `sumOf` and the rest, over a list and with lambdas.

use indexmap::IndexMap;

use super::operators::{MAX_MADE, arithmetic};
use super::{Env, Expr, Row, Shape, Value};
use crate::epl::ast::Arithmetic;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    Aggregate,
    AllOf,
    AnyOf,
    Average,
    CountOf,
    DistinctOf,
    Except,
    FirstOf,
    GroupBy,
    Intersect,
    LastOf,
    LeastFrequent,
    Max,
    MaxBy,
    Min,
    MinBy,
    MostFrequent,
    OrderBy,
    OrderByDesc,
    Reverse,
    SelectFrom,
    SequenceEqual,
    SumOf,
    Take,
    TakeLast,
    TakeWhile,
    TakeWhileLast,
    ToMap,
    Union,
    Where,
    /// `selectFrom` that keeps nulls.
    ArrayOf,
}

#[derive(Clone, Debug)]
pub(crate) struct Enumeration {
    pub method: Method,
    pub list: Expr,
    pub argument: Option<Expr>,
    /// They see four locals, from `first_local`: the item, its index, the list's size, and the result so far.
    pub lambdas: Vec<Expr>,
    pub first_local: usize,
}

impl Enumeration {
    pub fn parts(&self) -> impl Iterator<Item = &Expr> {
        std::iter::once(&self.list).chain(&self.argument).chain(&self.lambdas)
    }

    pub fn locals(&self) -> std::ops::Range<usize> {
        self.first_local..self.first_local + 4
    }

    pub fn eval(&self, env: &Env<'_>) -> Option<Value> {
        use Method as M;
        let list = self.list.eval(env);
        let items = list.as_list()?;
        let argument = self.argument.as_ref().map(|argument| argument.eval(env)).unwrap_or_default();
        let size = Value::Int(items.len() as i32);
        let call = |lambda: usize, at: usize, index: usize, so_far: &Value| match self.lambdas.get(lambda) {
            Some(body) => env.binding(self.first_local, &[&items[at], &Value::Int(index as i32), &size, so_far], body),
            None => items[at].clone(),
        };
        let value = |at: usize| call(0, at, at, &Value::Null);
        let passes = |at: &usize| self.lambdas.is_empty() || value(*at).as_bool() == Some(true);
        // Esper's methods that pick items keep one for which the condition is unknown.
        let keeps = |at: &usize| self.lambdas.is_empty() || value(*at).as_bool() != Some(false);
        let places = 0..items.len();
        let pick = |places: &mut dyn Iterator<Item = usize>| Value::list(places.map(|at| items[at].clone()));
        let known = || places.clone().map(|at| (value(at), at)).filter(|(value, _)| !value.is_null());
        let count = argument.as_long().map(|count| count.clamp(0, items.len() as i64) as usize);
        let others = argument.as_list().unwrap_or_default();
        let among_others = |wanted: bool| {
            let others: foldhash::HashSet<&Value> = others.iter().collect();
            pick(&mut places.clone().filter(|&at| others.contains(&items[at]) == wanted))
        };
        let groups = || {
            let mut groups = IndexMap::<Value, Vec<usize>>::new();
            places.clone().for_each(|at| groups.entry(value(at)).or_default().push(at));
            groups
        };
        let map = |entry: &dyn Fn(&[usize]) -> Value| {
            let groups = groups();
            let shape = Shape::new("", groups.keys().map(Value::to_string).collect());
            Value::Event(Row::new(&shape, groups.values().map(|places| entry(places))))
        };
        let mapped = |at: usize| call(1, at, at, &Value::Null);
        Some(match self.method {
            M::Aggregate => places.fold(argument.clone(), |so_far, at| call(0, at, at, &so_far)),
            M::AllOf => places.clone().all(|at| passes(&at)).into(),
            M::AnyOf => places.clone().any(|at| passes(&at)).into(),
            M::CountOf => (places.filter(keeps).count() as i32).into(),
            M::Where => pick(&mut places.filter(keeps)),
            M::FirstOf => items[places.clone().find(keeps)?].clone(),
            M::LastOf => items[places.clone().rfind(keeps)?].clone(),
            M::SelectFrom => Value::list(known().map(|(value, _)| value)),
            M::ArrayOf => Value::list(places.map(value)),
            M::SumOf => {
                known().map(|(value, _)| value).reduce(|sum, value| arithmetic(Arithmetic::Add, &sum, &value))?
            }
            M::Average => {
                let numbers: Vec<f64> = known().filter_map(|(value, _)| value.as_double()).collect();
                (!numbers.is_empty()).then(|| numbers.iter().sum::<f64>() / numbers.len() as f64)?.into()
            }
            M::Min => known().min()?.0,
            M::Max => known().max()?.0,
            M::MinBy => items[known().min()?.1].clone(),
            M::MaxBy => items[known().rev().max_by(|a, b| a.0.cmp(&b.0))?.1].clone(),
            M::MostFrequent => groups().into_iter().rev().max_by_key(|(_, places)| places.len())?.0,
            M::LeastFrequent => groups().into_iter().min_by_key(|(_, places)| places.len())?.0,
            M::DistinctOf => pick(&mut groups().values().map(|places| places[0])),
            M::OrderBy | M::OrderByDesc => {
                let mut keyed: Vec<_> = places.map(|at| (value(at), at)).collect();
                keyed.sort_by(|a, b| if self.method == M::OrderBy { a.0.cmp(&b.0) } else { b.0.cmp(&a.0) });
                pick(&mut keyed.into_iter().map(|(_, at)| at))
            }
            M::Reverse => pick(&mut places.rev()),
            M::Take => pick(&mut (0..count?)),
            M::TakeLast => pick(&mut (items.len() - count?..items.len())),
            M::TakeWhile => pick(&mut places.take_while(passes)),
            M::TakeWhileLast => {
                let holds = |&(index, at): &(usize, usize)| call(0, at, index, &Value::Null).as_bool() == Some(true);
                pick(&mut (items.len() - places.rev().enumerate().take_while(holds).count()..items.len()))
            }
            M::Union if items.len() + others.len() > MAX_MADE => return None,
            M::Union => Value::list(items.iter().chain(others).cloned()),
            M::Intersect if others.is_empty() => list.clone(),
            M::Intersect => among_others(true),
            M::Except => among_others(false),
            M::SequenceEqual => (argument.as_list() == Some(items)).into(),
            M::GroupBy => map(&|places| Value::list(places.iter().map(|&at| mapped(at)))),
            M::ToMap => map(&|places| places.last().map_or(Value::Null, |&at| mapped(at))),
        })
    }
}
