//! `size`, `uni`, `weighted_avg`, `linest` and `correl`: each change of a window replaces one row of statistics.

use std::slice::from_ref;

use serde::{Deserialize, Serialize};

use super::WindowState;
use crate::engine::NEVER;
use crate::engine::delta::Delta;
use crate::engine::evidence::Witnesses;
use crate::expr::{Env, Row, Tuple, Value};
use crate::plan::model::{Statistic, Statistics as Plan, Window};

#[derive(Default, Serialize, Deserialize)]
pub(in crate::engine) struct Statistics {
    inner: Option<WindowState>,
    sums: Sums,
    extras: Tuple,
    latest: Option<Value>,
    then: Option<WindowState>,
    witnesses: Witnesses,
}

#[derive(Default, Serialize, Deserialize)]
struct Sums {
    count: i64,
    x: f64,
    y: f64,
    xx: f64,
    yy: f64,
    xy: f64,
}

impl Statistics {
    pub fn new(inner: Option<&Window>, plan: &Plan, env: &Env<'_>) -> Statistics {
        let [inner, then] =
            [inner, plan.then.as_deref()].map(|window| window.map(|window| WindowState::new(window, env)));
        Statistics { inner, then, ..Statistics::default() }
    }

    /// The row of no events, which a join starts with.
    pub fn seed(&mut self, plan: &Plan) -> Option<Value> {
        plan.then.is_none().then(|| self.latest.insert(self.row(plan)).clone())
    }

    pub fn events(&self) -> Box<dyn Iterator<Item = &Value> + '_> {
        self.then.as_ref().map_or_else(|| Box::new(self.latest.iter()) as _, WindowState::events)
    }

    pub fn deadline(&self, inner: Option<&Window>, plan: &Plan) -> i64 {
        let windows = [self.inner.as_ref().zip(inner), self.then.as_ref().zip(plan.then.as_deref())];
        windows.into_iter().flatten().map(|(state, window)| state.deadline(window)).min().unwrap_or(NEVER)
    }

    pub fn on_variable(&mut self, inner: &Window, now: i64) {
        self.inner.iter_mut().for_each(|state| state.on_variable(inner, now));
    }

    pub fn update(&mut self, inner: Option<&Window>, plan: &Plan, change: Delta, env: &Env<'_>) -> Delta {
        let change = match self.inner.as_mut().zip(inner) {
            Some((state, inner)) => state.update(inner, change, env),
            None => change,
        };
        self.summarise(plan, change, env)
    }

    pub fn expire(&mut self, inner: Option<&Window>, plan: &Plan, env: &Env<'_>) -> Delta {
        match self.inner.as_mut().zip(inner).filter(|(state, inner)| state.deadline(inner) <= env.world.now()) {
            Some((state, inner)) => {
                let change = state.expire(inner, env);
                self.summarise(plan, change, env)
            }
            None => self
                .then
                .as_mut()
                .zip(plan.then.as_deref())
                .map(|(state, then)| state.expire(then, env))
                .unwrap_or_default(),
        }
    }

    fn summarise(&mut self, plan: &Plan, change: Delta, env: &Env<'_>) -> Delta {
        if !change.is_change() {
            return change;
        }
        // `size` says nothing when it is the same.
        let same_size = plan.kind == Statistic::Size && change.new.len() == change.old.len();
        if let (None, Some(first)) = (&self.latest, change.new.first()) {
            self.extras = env.on(from_ref(first)).tuple(&plan.extras);
            self.extras[..plan.extras.len() - plan.keys].fill(Value::Null);
        }
        let before = self.latest.take().unwrap_or_else(|| self.row(plan));
        for (events, sign) in [(&change.new, 1), (&change.old, -1)] {
            for event in events {
                let inputs: Option<Vec<f64>> =
                    env.on(from_ref(event)).tuple(&plan.inputs).iter().map(Value::as_double).collect();
                inputs.iter().for_each(|inputs| self.sums.add(inputs, sign));
            }
        }
        match plan.evidence {
            Some(gathering) => {
                self.witnesses.change(gathering, &change.new, true);
                self.witnesses.change(gathering, &change.old, false);
            }
            // It was traced once, and has just missed a change.
            None if !self.witnesses.is_empty() => self.witnesses = Witnesses::default(),
            None => {}
        }
        if let Some(newest) = change.new.last() {
            self.extras = env.on(from_ref(newest)).tuple(&plan.extras);
        }
        let after = self.latest.insert(self.row(plan)).clone();
        if same_size {
            return Delta::default();
        }
        if let Some((state, then)) = self.then.as_mut().zip(plan.then.as_deref()) {
            return state.update(then, Delta { new: vec![after], ..Delta::default() }, env);
        }
        Delta { new: [after].into_iter().collect(), old: [before].into_iter().collect(), forced: false }
    }

    fn row(&self, plan: &Plan) -> Value {
        let mut values = self.sums.values(plan.kind);
        values.extend(self.extras.iter().cloned());
        values.resize(plan.shape.fields.len(), Value::Null);
        let evidence = plan.evidence.map(|gathering| self.witnesses.newest(gathering.limit));
        values.extend(evidence.filter(|evidence| !evidence.is_null()));
        Row::new(&plan.shape, values).into()
    }
}

impl Sums {
    fn add(&mut self, inputs: &[f64], sign: i64) {
        let [x, y] = [0, 1].map(|at| inputs.get(at).copied().unwrap_or(0.0));
        self.count += sign;
        if self.count <= 0 {
            return *self = Sums::default();
        }
        for (sum, term) in
            [(&mut self.x, x), (&mut self.y, y), (&mut self.xx, x * x), (&mut self.yy, y * y), (&mut self.xy, x * y)]
        {
            *sum += sign as f64 * term;
        }
    }

    /// What is undefined is NaN, as in Esper.
    fn values(&self, kind: Statistic) -> Vec<Value> {
        let (n, count) = (self.count as f64, Value::Long(self.count));
        let (spread_x, spread_y, joint) =
            (self.xx - self.x * self.x / n, self.yy - self.y * self.y / n, self.xy - self.x * self.y / n);
        let variance = |spread: f64| if self.count < 2 { f64::NAN } else { spread / (n - 1.0) };
        let of = |sum: f64, spread: f64| [sum / n, (spread / n).sqrt(), variance(spread).sqrt(), sum, variance(spread)];
        let numbers = |numbers: &[f64]| numbers.iter().map(|&number| Value::Double(number)).collect::<Vec<_>>();
        let ([mean, population, sample, _, variance], slope) =
            (of(self.x, spread_x), if spread_x == 0.0 { f64::NAN } else { joint / spread_x });
        match kind {
            Statistic::Size => vec![count],
            Statistic::Univariate => [vec![count], numbers(&[self.x, sample, population, variance, mean])].concat(),
            Statistic::WeightedAverage => numbers(&[if self.y == 0.0 { f64::NAN } else { self.xy / self.y }]),
            Statistic::Correlation => numbers(&[joint / (spread_x * spread_y).sqrt()]),
            Statistic::Regression => {
                let line =
                    [&[slope, self.y / n - slope * mean][..], &of(self.x, spread_x), &of(self.y, spread_y)].concat();
                [numbers(&line), vec![count.clone(), count], numbers(&[self.x, self.xx, self.xy, self.y, self.yy])]
                    .concat()
            }
        }
    }
}
