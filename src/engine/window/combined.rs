//! Windows made of windows: one for each key (`groupwin`), and the intersection or union of several.

use std::collections::BTreeSet;
use std::slice::from_ref;

use serde::{Deserialize, Serialize};

use super::WindowState;
use crate::engine::NEVER;
use crate::engine::collections::prefetch::{self, Keys};
use crate::engine::collections::{Id, Identity, Keyed, Queue};
use crate::engine::delta::{Delta, Events};
use crate::expr::{Env, Expr, Value};
use crate::plan::model::Window;

#[derive(Default, Serialize, Deserialize)]
pub(in crate::engine) struct Grouped {
    /// Each with its number in the order of creation.
    groups: Keyed<(u64, WindowState)>,
    deadlines: BTreeSet<(i64, u64, Id)>,
    created: u64,
}

impl Grouped {
    pub fn windows(&self) -> impl Iterator<Item = &WindowState> {
        self.groups.iter().map(|(_, (_, window))| window)
    }

    pub fn window(&self, key: &[Value]) -> Option<&WindowState> {
        self.groups.get(key).map(|(_, window)| window)
    }

    /// Each pass follows the pointers in what the pass before has fetched.
    pub fn prefetch_keys(&self, keys: &Keys<'_>) {
        let ids = self.groups.prefetch_keys(keys);
        let queues = || {
            ids.iter().filter_map(|&id| {
                if let WindowState::Sliding(it) = &self.groups[id].1 { Some(&it.events) } else { None }
            })
        };
        queues().for_each(|events| events.prefetch_front());
        queues().filter_map(|events| events.oldest()).for_each(|(event, _)| prefetch::row(event));
        queues().for_each(|events| events.first().into_iter().for_each(|id| events.prefetch_neighbours(id)));
    }

    pub fn deadline(&self) -> i64 {
        self.deadlines.first().map_or(NEVER, |&(due, ..)| due)
    }

    fn change(&mut self, id: Id, inner: &Window, act: impl FnOnce(&mut WindowState) -> Delta) -> Delta {
        let (number, window) = &mut self.groups[id];
        let before = window.deadline(inner);
        let change = act(window);
        let after = window.deadline(inner);
        if before != after {
            self.deadlines.remove(&(before, *number, id));
        }
        self.deadlines.extend((after != NEVER).then_some((after, *number, id)));
        if !change.old.is_empty() && window.is_spent(inner) {
            self.groups.remove(id);
        }
        change
    }

    pub fn update(&mut self, keys: &[Expr], inner: &Window, change: Delta, env: &Env<'_>) -> Delta {
        let mut shares = smallvec::SmallVec::<[(u64, Id, bool, Value); 2]>::new();
        for (event, arriving) in
            change.new.into_iter().map(|event| (event, true)).chain(change.old.into_iter().map(|event| (event, false)))
        {
            let id = self.groups.find_or_insert(env.on(from_ref(&event)).tuple(keys), || {
                self.created += 1;
                (self.created, WindowState::new(inner, env))
            });
            shares.push((self.groups[id].0, id, arriving, event));
        }
        shares.sort_by_key(|&(number, ..)| number);
        let mut out = Delta::default();
        for share in shares.chunk_by(|a, b| a.0 == b.0) {
            let of =
                |arriving: bool| share.iter().filter(|part| part.2 == arriving).map(|part| part.3.clone()).collect();
            out.append(self.change(share[0].1, inner, |window| {
                window.update(inner, Delta { new: of(true), old: of(false), forced: false }, env)
            }));
        }
        out
    }

    pub fn on_variable(&mut self, inner: &Window, now: i64) {
        for id in self.groups.iter().filter_map(|(key, _)| self.groups.find(key)).collect::<Vec<_>>() {
            self.change(id, inner, |window| {
                window.on_variable(inner, now);
                Delta::default()
            });
        }
    }

    pub fn expire(&mut self, inner: &Window, env: &Env<'_>) -> Delta {
        let due = self.deadlines.first().map(|&(.., id)| id);
        due.map_or_else(Delta::default, |id| self.change(id, inner, |window| window.expire(inner, env)))
    }
}

#[derive(Serialize, Deserialize)]
pub(in crate::engine) struct Combined {
    parts: Vec<WindowState>,
    /// For a union, with how many of the parts keep each.
    pub held: Queue<u32>,
}

fn without(events: &Events) -> Delta {
    Delta { old: events.clone(), ..Delta::default() }
}

impl Combined {
    pub fn new(plans: &[Window], env: &Env<'_>) -> Combined {
        Combined { parts: plans.iter().map(|plan| WindowState::new(plan, env)).collect(), held: Queue::default() }
    }

    pub fn deadline(&self, plans: &[Window]) -> i64 {
        self.parts.iter().zip(plans).map(|(part, plan)| part.deadline(plan)).min().unwrap_or(NEVER)
    }

    pub fn on_variable(&mut self, plans: &[Window], now: i64) {
        self.parts.iter_mut().zip(plans).for_each(|(part, plan)| part.on_variable(plan, now));
    }

    pub fn is_spent(&self, plans: &[Window]) -> bool {
        self.parts.iter().zip(plans).all(|(part, plan)| part.is_spent(plan))
    }

    /// An event stays while every part keeps it. If one part is a batch, that part alone says what is passed on.
    pub fn intersect(&mut self, plans: &[Window], change: Delta, env: &Env<'_>) -> Delta {
        let (mut leaving, mut refused) = (change.old.clone(), Events::new());
        // What the last part lets go is reported first, as in Esper.
        for (part, plan) in self.parts.iter_mut().zip(plans).rev().filter(|(_, plan)| !plan.is_batch()) {
            let own = part.update(plan, Delta { new: change.new.clone(), ..without(&change.old) }, env);
            if own.new.len() < change.new.len() {
                refused
                    .extend(change.new.iter().filter(|event| !own.new.iter().any(|taken| taken.is(*event))).cloned());
            }
            leaving.extend(own.old);
        }
        let new: Events = change.new.into_iter().filter(|event| !refused.iter().any(|other| other.is(event))).collect();
        new.iter().for_each(|event| _ = self.held.push(event.clone(), 1));
        leaving.extend(refused);
        self.settle(plans, Delta { new, old: leaving, forced: false }, env)
    }

    /// Takes what one part let go out of all the others.
    fn settle(&mut self, plans: &[Window], mut change: Delta, env: &Env<'_>) -> Delta {
        for (part, plan) in
            self.parts.iter_mut().zip(plans).filter(|(_, plan)| !plan.is_batch() && !change.old.is_empty())
        {
            part.update(plan, without(&change.old), env);
        }
        change.old.retain(|event| self.held.remove(event).is_some());
        let Some(batch) = plans.iter().position(Window::is_batch) else { return change };
        change.new.retain(|event| self.held.find(event).is_some());
        let released = self.parts[batch].update(&plans[batch], change, env);
        self.forget(plans, released, env)
    }

    /// The other parts forget a batch once it is released.
    fn forget(&mut self, plans: &[Window], released: Delta, env: &Env<'_>) -> Delta {
        for (part, plan) in self.parts.iter_mut().zip(plans).filter(|(_, plan)| !plan.is_batch()) {
            part.update(plan, without(&released.new), env);
        }
        released.new.iter().for_each(|event| _ = self.held.remove(event));
        released
    }

    /// An event stays while any part keeps it.
    pub fn unite(&mut self, plans: &[Window], mut change: Delta, env: &Env<'_>) -> Delta {
        let deleted = change.old.clone();
        change.old.retain(|event| self.held.remove(event).is_some());
        change.new.iter().for_each(|event| _ = self.held.push(event.clone(), plans.len() as u32));
        let mut refused = Events::new();
        for (at, plan) in plans.iter().enumerate() {
            let own = self.parts[at].update(plan, Delta { new: change.new.clone(), ..without(&deleted) }, env);
            if own.new.len() < change.new.len() && !plan.is_batch() {
                let not_taken = change.new.iter().filter(|event| !own.new.iter().any(|taken| taken.is(*event)));
                refused.extend(self.release(not_taken.cloned().collect()));
            }
            change.old.extend(self.release(own.old));
        }
        change.new.retain(|event| !refused.iter().any(|other| other.is(event)));
        change
    }

    /// One part lets these go. Gives back those that no part keeps any longer.
    fn release(&mut self, mut events: Events) -> Events {
        events.retain(|event| {
            let Some(id) = self.held.find(event) else { return false };
            *self.held.item_mut(id) -= 1;
            self.held[id].1 == 0 && self.held.take(id).is_some()
        });
        events
    }

    pub fn expire(&mut self, plans: &[Window], union: bool, env: &Env<'_>) -> Delta {
        let Some(at) = (0..plans.len()).find(|&at| self.parts[at].deadline(&plans[at]) <= env.world.now()) else {
            return Delta::default();
        };
        let own = self.parts[at].expire(&plans[at], env);
        match (union, plans[at].is_batch()) {
            (true, _) => Delta { old: self.release(own.old), ..Delta::default() },
            (false, true) => self.forget(plans, own, env),
            (false, false) => self.settle(plans, own, env),
        }
    }
}
