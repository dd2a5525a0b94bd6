//! The state of one aggregate. An event enters or leaves in constant time, or logarithmic time where order matters.

use std::collections::{BTreeMap, VecDeque};
use std::slice::from_ref;

use serde::{Deserialize, Serialize};

use super::collections::{Queue, SortKey, prefetch};
use super::evidence::Witnesses;
use crate::expr::{Env, Tuple, Value};
use crate::plan::model::{Aggregate, AggregateFunction as F, Pick};

#[derive(Default, Serialize, Deserialize)]
pub(super) enum Accumulator {
    /// No event has entered. The first one gives it its form.
    #[default]
    Empty,
    Whole {
        count: i64,
        sum: i64,
    },
    Fraction {
        count: i64,
        sum: f64,
    },
    One(Value),
    Large(Box<Large>),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Large {
    Distinct(Multiset, Accumulator),
    Moments {
        count: f64,
        mean: f64,
        squares: f64,
    },
    Values(Multiset),
    /// The lower and the upper half.
    Halves([Multiset; 2]),
    /// The values that may yet be the extreme, best first.
    Contenders(VecDeque<Value>),
    /// Each event once, with its value and how many of a join's combinations hold it.
    Window(Queue<(Value, u32), Tuple>),
    Sorted(BTreeMap<SortKey, VecDeque<Value>>),
    Best(SortKey, Value),
    Recent {
        values: VecDeque<Value>,
        count: usize,
    },
    Arrivals {
        times: VecDeque<i64>,
        full: bool,
    },
    Span {
        quantity: f64,
        latest: i64,
        left: Option<i64>,
    },
    Evidence(Witnesses),
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Multiset {
    counts: BTreeMap<Value, u32>,
    len: usize,
}

impl Multiset {
    /// Whether the value is new.
    fn insert(&mut self, value: Value) -> bool {
        let count = self.counts.entry(value).or_default();
        *count += 1;
        self.len += 1;
        *count == 1
    }

    /// Whether that was the last of the value.
    fn remove(&mut self, value: &Value) -> bool {
        let Some(count) = self.counts.get_mut(value) else { return false };
        *count -= 1;
        self.len -= 1;
        *count == 0 && self.counts.remove(value).is_some()
    }

    fn change(&mut self, value: Value, entering: bool) -> bool {
        if entering { self.insert(value) } else { self.remove(&value) }
    }

    fn extreme(&self, max: bool) -> Option<&Value> {
        if max { self.counts.keys().next_back() } else { self.counts.keys().next() }
    }
}

impl Accumulator {
    #[inline]
    pub fn prefetch(&self) {
        if let Accumulator::Large(large) = self {
            prefetch::item(&**large);
        }
    }

    /// Follows the pointer in what [`Accumulator::prefetch`] has fetched.
    #[inline]
    pub fn prefetch_values(&self) {
        if let Accumulator::Large(large) = self
            && let Large::Contenders(values) | Large::Recent { values, .. } = &**large
        {
            values.front().into_iter().chain(values.back()).for_each(prefetch::item);
        }
    }

    #[inline(always)]
    pub fn apply(&mut self, plan: &Aggregate, entering: bool, env: &Env<'_>) {
        if (!entering && plan.ever) || !env.passes(&plan.filter) {
            return;
        }
        if plan.distinct {
            return self.apply_distinct(plan, entering, env);
        }
        plan.value.with_value(env, |value| match (&mut *self, value) {
            (Accumulator::Fraction { count: count @ 2.., sum }, Value::Double(number)) => {
                (*count, *sum) = if entering { (*count + 1, *sum + number) } else { (*count - 1, *sum - number) };
            }
            (Accumulator::Whole { count: count @ 2.., .. }, Value::Bool(_)) => *count += if entering { 1 } else { -1 },
            _ => self.take(plan, value, entering, env),
        });
    }

    #[inline(never)]
    fn apply_distinct(&mut self, plan: &Aggregate, entering: bool, env: &Env<'_>) {
        if let Large::Distinct(seen, inner) = self.large(|| Large::Distinct(Multiset::default(), Accumulator::Empty)) {
            let value = plan.value.eval(env);
            if seen.change(value.clone(), entering) {
                inner.take(plan, &value, entering, env);
            }
        }
    }

    #[inline(never)]
    fn take(&mut self, plan: &Aggregate, value: &Value, entering: bool, env: &Env<'_>) {
        let step = if entering { 1 } else { -1 };
        match (&plan.function, &mut *self) {
            (F::Count | F::SumInt | F::SumLong | F::SumFloat | F::SumDouble | F::Average, _) if value.is_null() => {}
            (_, Accumulator::Whole { count: 1, .. } | Accumulator::Fraction { count: 1, .. }) if !entering => {
                *self = Accumulator::Empty
            }
            (_, Accumulator::Whole { count, sum }) => {
                *count += step;
                *sum = sum.wrapping_add(value.as_long().unwrap_or(0).wrapping_mul(step));
            }
            (_, Accumulator::Fraction { count, sum }) => {
                *count += step;
                *sum += value.as_double().unwrap_or(0.0) * step as f64;
            }
            (F::Count | F::SumInt | F::SumLong, _) if entering => {
                *self = Accumulator::Whole { count: 1, sum: value.as_long().unwrap_or(0) }
            }
            (F::SumFloat | F::SumDouble | F::Average, _) if entering => {
                *self = Accumulator::Fraction { count: 1, sum: value.as_double().unwrap_or(0.0) };
            }
            _ => self.take_rarer(plan, value, entering, env),
        }
    }

    fn large(&mut self, make: impl FnOnce() -> Large) -> &mut Large {
        if !matches!(self, Accumulator::Large(_)) {
            *self = Accumulator::Large(make().into());
        }
        let Accumulator::Large(large) = self else { unreachable!("it was just made so") };
        large
    }

    #[inline(never)]
    fn take_rarer(&mut self, plan: &Aggregate, value: &Value, entering: bool, env: &Env<'_>) {
        let held = if let Accumulator::One(held) = self { Some(&*held) } else { None };
        let make: fn() -> Large = match &plan.function {
            F::Extreme { .. } | F::Deviation | F::MeanDeviation | F::Median | F::First | F::Last | F::Nth(_)
                if value.is_null() =>
            {
                return;
            }
            F::Extreme { max, .. } if plan.ever && held.is_some_and(|held| (held < value) != *max) => return,
            F::First if held.is_some() => return,
            F::Leaving if entering => return,
            F::First | F::Last | F::Leaving => return *self = Accumulator::One(value.clone()),
            F::Extreme { .. } if plan.ever => return *self = Accumulator::One(value.clone()),
            F::Extreme { fifo: true, .. } if !plan.distinct => || Large::Contenders(VecDeque::new()),
            F::Extreme { .. } | F::MeanDeviation => || Large::Values(Multiset::default()),
            F::Deviation => || Large::Moments { count: 0.0, mean: 0.0, squares: 0.0 },
            F::Median => || Large::Halves(Default::default()),
            F::Window => || Large::Window(Queue::default()),
            F::Sorted(_) => || Large::Sorted(BTreeMap::new()),
            F::Best(_) => || Large::Best(SortKey::default(), Value::Null),
            F::Nth(_) => || Large::Recent { values: VecDeque::new(), count: 0 },
            F::RateOver(_) => || Large::Arrivals { times: VecDeque::new(), full: false },
            F::RateOfTimes => || Large::Span { quantity: 0.0, latest: 0, left: None },
            F::Evidence(_) => || Large::Evidence(Witnesses::default()),
            _ => return,
        };
        self.large(make).take(plan, value.clone(), entering, env);
    }

    #[inline(always)]
    pub fn value(&self, plan: &Aggregate, pick: &Pick, env: &Env<'_>) -> Value {
        match (self, &plan.function) {
            (Accumulator::Whole { count, .. }, F::Count) => Value::Long(*count),
            (Accumulator::Fraction { count, sum }, F::Average) => Value::Double(sum / *count as f64),
            _ => self.value_rarer(plan, pick, env),
        }
    }

    #[inline(never)]
    fn value_rarer(&self, plan: &Aggregate, pick: &Pick, env: &Env<'_>) -> Value {
        match (self, &plan.function) {
            (Accumulator::Whole { sum, .. }, F::SumInt) => Value::Int(*sum as i32),
            (Accumulator::Whole { sum, .. }, _) => Value::Long(*sum),
            (Accumulator::Fraction { sum, .. }, F::SumFloat) => Value::Float(*sum as f32),
            (Accumulator::Fraction { sum, .. }, _) => Value::Double(*sum),
            (Accumulator::One(value), _) => value.clone(),
            (Accumulator::Large(large), _) => large.value(plan, pick, env).into(),
            (Accumulator::Empty, F::Count) => Value::Long(0),
            (Accumulator::Empty, F::Leaving) => Value::Bool(false),
            (Accumulator::Empty, _) => Value::Null,
        }
    }
}

impl Large {
    fn take(&mut self, plan: &Aggregate, value: Value, entering: bool, env: &Env<'_>) {
        let sort_key = |descending: &[bool]| {
            let env = env.on(from_ref(&value));
            SortKey::new(plan.extras.iter().map(|key| key.eval(&env)).zip(descending.iter().copied()))
        };
        match (self, &plan.function) {
            (Large::Contenders(values), F::Extreme { max, .. }) if entering => {
                while values.back().is_some_and(|last| if *max { *last < value } else { *last > value }) {
                    values.pop_back();
                }
                values.push_back(value);
            }
            (Large::Contenders(values), _) => _ = values.pop_front_if(|best| *best == value),
            (Large::Values(values), _) => _ = values.change(value, entering),
            (Large::Moments { count, mean, squares }, _) => {
                let (number, step) = (value.as_double().unwrap_or(0.0), if entering { 1.0 } else { -1.0 });
                let gap = number - *mean;
                *count = (*count + step).max(0.0);
                *mean = if *count == 0.0 { 0.0 } else { *mean + step * gap / *count };
                *squares = if *count <= 1.0 { 0.0 } else { *squares + step * gap * (number - *mean) };
            }
            (Large::Halves(halves), _) => {
                let upper = halves[0].extreme(true).is_some_and(|middle| value > *middle);
                halves[usize::from(upper)].change(value, entering);
                let from = usize::from(halves[1].len > halves[0].len);
                if (from == 1 || halves[0].len > halves[1].len + 1)
                    && let Some(moved) = halves[from].extreme(from == 0).cloned()
                {
                    halves[from].remove(&moved);
                    halves[1 - from].insert(moved);
                }
            }
            (Large::Window(values), _) => {
                let event = plan.joined.and_then(|stream| env.streams.get(stream..=stream)).unwrap_or(env.streams);
                match (plan.joined.is_some() || !entering).then(|| values.find(event)).flatten() {
                    None => _ = entering.then(|| values.push(event.into(), (value, 1))),
                    Some(id) if entering => values.item_mut(id).1 += 1,
                    Some(id) if values[id].1.1 > 1 => values.item_mut(id).1 -= 1,
                    Some(id) => _ = values.take(id),
                }
            }
            (Large::Sorted(order), F::Sorted(descending)) if entering => {
                order.entry(sort_key(descending)).or_default().push_back(value)
            }
            (Large::Sorted(order), F::Sorted(descending)) => {
                let key = sort_key(descending);
                let Some(tied) = order.get_mut(&key) else { return };
                tied.iter().position(|held| *held == value).and_then(|at| tied.remove(at));
                if tied.is_empty() {
                    order.remove(&key);
                }
            }
            (Large::Best(best, held), F::Best(descending)) => {
                let key = sort_key(descending);
                // As in Esper, a null key holds the place only until the next event.
                if held.is_null() || key < *best || best.is_null() {
                    (*best, *held) = (key, value);
                }
            }
            (Large::Recent { values, count }, F::Nth(back)) => {
                *count = if entering { *count + 1 } else { count.saturating_sub(1) };
                entering.then(|| values.push_front(value));
                values.truncate((*count).min(back + 1));
            }
            (Large::Arrivals { times, full }, F::RateOver(period)) => {
                times.push_back(env.world.now());
                while times.pop_front_if(|time| env.world.now().saturating_sub(*time) >= *period).is_some() {
                    *full = true;
                }
            }
            (Large::Evidence(witnesses), F::Evidence(plan)) => witnesses.change(*plan, env.streams, entering),
            (Large::Span { quantity, latest, left }, _) => {
                let amount =
                    plan.extras.first().map_or(Some(1.0), |amount| amount.eval(env).as_double()).unwrap_or(0.0);
                match value.as_long() {
                    Some(time) if entering => (*quantity, *latest) = (*quantity + amount, time),
                    Some(time) => (*quantity, *left) = (*quantity - amount, Some(time)),
                    None => {}
                }
            }
            _ => {}
        }
    }

    #[inline(never)]
    fn value(&self, plan: &Aggregate, pick: &Pick, env: &Env<'_>) -> Option<Value> {
        fn choose<'a>(
            pick: &Pick,
            env: &Env<'_>,
            mut forwards: impl Iterator<Item = &'a Value>,
            mut backwards: impl Iterator<Item = &'a Value>,
        ) -> Option<Value> {
            match pick {
                Pick::All => backwards.next().map(|_| Value::list(forwards.cloned())),
                Pick::First(index) => forwards.nth(index.eval(env).as_index()?).cloned(),
                Pick::Last(index) => backwards.nth(index.eval(env).as_index()?).cloned(),
            }
        }
        Some(match (self, &plan.function) {
            (Large::Distinct(_, inner), _) => inner.value(plan, pick, env),
            (Large::Contenders(values), _) => values.front()?.clone(),
            (Large::Values(values), F::Extreme { max, .. }) => values.extreme(*max)?.clone(),
            (Large::Values(values), _) => {
                let numbers =
                    values.counts.iter().map(|(value, &count)| (value.as_double().unwrap_or(0.0), f64::from(count)));
                let total = (values.len > 0).then_some(values.len as f64)?;
                let mean = numbers.clone().map(|(number, count)| number * count).sum::<f64>() / total;
                (numbers.map(|(number, count)| (number - mean).abs() * count).sum::<f64>() / total).into()
            }
            (Large::Moments { count, squares, .. }, _) => {
                (*count > 1.0).then(|| (squares.max(0.0) / (count - 1.0)).sqrt()).into()
            }
            (Large::Halves([lower, upper]), _) => {
                let low = lower.extreme(true)?.as_double()?;
                if lower.len > upper.len { low } else { (low + upper.extreme(false)?.as_double()?) / 2.0 }.into()
            }
            (Large::Window(values), _) => choose(
                pick,
                env,
                values.iter().map(|(_, (_, (value, _)))| value),
                values.newest_first().map(|(_, (value, _))| value),
            )?,
            (Large::Sorted(order), _) => choose(pick, env, order.values().flatten(), order.values().flatten().rev())?,
            (Large::Best(_, held), _) => held.clone(),
            (Large::Recent { values, .. }, F::Nth(back)) => values.get(*back)?.clone(),
            (Large::Arrivals { times, full }, F::RateOver(period)) => {
                full.then(|| times.len() as f64 * 1000.0 / *period as f64).into()
            }
            (Large::Span { quantity, latest, left }, _) => {
                (quantity * 1000.0 / latest.saturating_sub((*left)?) as f64).into()
            }
            (Large::Evidence(witnesses), F::Evidence(plan)) => witnesses.newest(plan.limit),
            _ => return None,
        })
    }
}
