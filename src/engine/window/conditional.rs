//! The `expr` window, which lets its oldest events go until a condition holds, and the condition of `expr_batch`.

use std::slice::from_ref;

use serde::{Deserialize, Serialize};

use crate::engine::collections::Queue;
use crate::engine::delta::Delta;
use crate::engine::groups::Groups;
use crate::expr::{Env, Value};
use crate::plan::model::WindowCondition;

#[derive(Default, Serialize, Deserialize)]
pub(in crate::engine) struct Conditional {
    /// Each with its time of arrival.
    pub events: Queue<i64>,
    aggregates: Groups,
    /// When a variable that the condition reads was set, if it has not been evaluated since.
    pub unsettled: Option<i64>,
}

impl Conditional {
    pub fn add(&mut self, plan: Option<&WindowCondition>, event: Value, time: i64, env: &Env<'_>) {
        plan.iter().for_each(|plan| self.aggregates.apply(&plan.aggregation, true, &env.on(from_ref(&event))));
        self.events.push(event, time);
    }

    pub fn remove(&mut self, plan: Option<&WindowCondition>, event: &Value, env: &Env<'_>) -> bool {
        let held = self.events.remove(event).is_some();
        plan.filter(|_| held)
            .iter()
            .for_each(|plan| self.aggregates.apply(&plan.aggregation, false, &env.on(from_ref(event))));
        held
    }

    /// Empties it, and gives back the events.
    pub fn clear(&mut self, spare: Queue<i64>) -> Queue<i64> {
        self.aggregates = Groups::default();
        std::mem::replace(&mut self.events, spare)
    }

    /// A plain property means the oldest event's if `of_oldest`, else the newest's.
    pub fn holds(&self, plan: &WindowCondition, of_oldest: bool, expired: usize, env: &Env<'_>) -> bool {
        let (Some((oldest, since)), Some((newest, at))) = (self.events.oldest(), self.events.newest_first().next())
        else {
            return false;
        };
        let [count, expired] = [self.events.len(), expired].map(|count| Value::Int(count as i32));
        let event = if of_oldest { oldest } else { newest }.clone();
        let streams = [event, oldest.clone(), newest.clone(), count, expired, Value::Long(*since), Value::Long(*at)];
        self.aggregates
            .reading(&plan.aggregation, self.aggregates.find(&[]), &env.on(&streams), |env| plan.condition.holds(env))
    }

    pub fn update(&mut self, plan: &WindowCondition, mut change: Delta, env: &Env<'_>) -> Delta {
        change.old.retain(|event| self.remove(Some(plan), event, env));
        change.new.iter().for_each(|event| self.add(Some(plan), event.clone(), env.world.now(), env));
        let mut expired = 0;
        while let Some((oldest, _)) = self.events.oldest().filter(|_| !self.holds(plan, true, expired, env)).cloned() {
            self.remove(Some(plan), &oldest, env);
            change.old.push(oldest);
            expired += 1;
        }
        change
    }
}
