//! What each operator of a pattern does when it starts, and when a part of it turns true or false.

use super::{Handle, Memory, ROOT, Run, Tags};
use crate::engine::NEVER;
use crate::engine::collections::Id;
use crate::expr::{Env, Expr, Value};
use crate::plan::model::{Node, Timer, Wait};

/// Parts that turn true as they start call one another; a pattern that goes deeper than this never stops.
const MAX_DEPTH: usize = 400;

const UNBOUNDED: i64 = i64::MIN;

impl Run<'_, '_> {
    fn memory(&mut self, id: Id) -> &mut Memory {
        self.machine.instances[id].memory.get_or_insert_default()
    }

    fn with_tags<T>(&self, id: Id, read: impl FnOnce(&Env<'_>) -> T) -> T {
        read(&self.cx.env().on(&self.machine.instances[id].tags))
    }

    fn number(&self, id: Id, expr: &Option<Expr>) -> Option<i64> {
        self.with_tags(id, |env| expr.as_ref()?.eval(env).as_long())
    }

    /// A repetition's bounds, as they were when it started.
    fn bounds(&self, id: Id, bounds: [&Option<Expr>; 2]) -> [Option<i64>; 2] {
        match self.machine.instances[id].memory.as_ref().map(|memory| &memory.counts[..]) {
            Some(&[low, high]) => [low, high].map(|bound| (bound != UNBOUNDED).then_some(bound)),
            _ => bounds.map(|bound| self.number(id, bound)),
        }
    }

    fn children(&self, id: Id) -> impl Iterator<Item = u32> {
        let instances = &self.machine.instances;
        instances[id].children.ids(|child| instances[child].siblings.next).map(|child| instances[child].node)
    }

    pub(super) fn start(&mut self, node: usize, parent: Id, tags: Tags) {
        if self.machine.depth > MAX_DEPTH {
            return self.cx.fail("its pattern turns true again and again without an event or the passing of time");
        }
        if !self.cx.can_hold(self.machine.instances.len() * size_of::<super::Instance>()) {
            return;
        }
        self.machine.depth += 1;
        let this = self.create(node as u32, parent, tags);
        match &self.plan.nodes[node] {
            Node::Wait(Wait { filter, timer, .. }) => {
                if let Some(filter) = filter {
                    self.await_event(this.0, *filter);
                }
                match timer {
                    Some(timer) if let Some(delay @ 1..) = timer.fixed_delay() => {
                        self.await_time(this.0, timer, self.cx.now().saturating_add(delay))
                    }
                    Some(timer) => self.start_timer(this.0, timer),
                    None => {}
                }
            }
            node => self.start_parts(this, node),
        }
        self.machine.depth -= 1;
    }

    #[inline(never)]
    fn start_parts(&mut self, this: Handle, node: &Node) {
        match node {
            Node::Wait(_) => {}
            Node::Every { body, .. } => self.restart(this, *body),
            Node::Not(body) => {
                self.start_part(this, *body);
                if self.is_alive(this) {
                    self.turn_true(this.0, self.machine.instances[this.0].tags.clone(), false);
                }
            }
            Node::And(parts) | Node::Or(parts) => {
                // Until all have started, one that ends at once must not look like the last.
                self.memory(this.0).counts.push(0);
                for (at, &part) in parts.iter().enumerate() {
                    if self.is_alive(this) {
                        self.memory(this.0).counts[0] = (parts.len() - at - 1) as i64;
                        self.start_part(this, part);
                    }
                }
            }
            Node::Sequence(steps) => self.start_part(this, steps[0].0),
            Node::Repeat { low, high, body, until, .. } => {
                if [low, high].into_iter().flatten().any(|bound| bound.as_const().is_none()) {
                    let bounds = [low, high].map(|bound| self.number(this.0, bound).unwrap_or(UNBOUNDED));
                    self.memory(this.0).counts.extend(bounds);
                }
                until.iter().chain([body]).for_each(|&part| self.start_part(this, part))
            }
            Node::Guard { body, within, .. } => {
                self.start_part(this, *body);
                within.iter().for_each(|timer| _ = self.is_alive(this).then(|| self.start_timer(this.0, timer)));
            }
        }
    }

    fn start_part(&mut self, this: Handle, part: usize) {
        if self.is_alive(this) {
            self.start(part, this.0, self.machine.instances[this.0].tags.clone());
        }
    }

    fn start_timer(&mut self, id: Id, timer: &Timer) {
        let now = self.cx.now();
        if matches!(timer, Timer::Schedule { .. }) {
            self.memory(id).counts.push(now);
        }
        match self.with_tags(id, |env| timer.due(now, env)) {
            Some(due) if due <= now => self.time_arrived(id),
            None if matches!(timer, Timer::Schedule { .. }) => self.turn_false(id),
            due => self.await_time(id, timer, due.unwrap_or(NEVER)),
        }
    }

    /// Starts the body of `every`. If that is decided at once it is dropped, since it always would be.
    fn restart(&mut self, this: Handle, body: usize) {
        self.memory(this.0).counts.push(0);
        let before = self.machine.created;
        self.start_part(this, body);
        if self.is_alive(this) && self.memory(this.0).counts.pop() == Some(1) {
            let instances = &self.machine.instances;
            let newest = instances[this.0].children.first().map(|first| instances[first].siblings.previous);
            if let Some(child) = newest.filter(|&child| instances[child].serial > before) {
                self.end(child);
            }
        }
    }

    /// Whether `every` is starting its body just now, in which case the body's signal is noted and goes no further.
    fn is_restarting(&mut self, id: Id) -> bool {
        self.memory(id).counts.last_mut().map(|decided| *decided = 1).is_some()
    }

    pub(super) fn event_arrived(&mut self, id: Id, tags: Tags) {
        match &self.plan.nodes[self.machine.instances[id].node as usize] {
            Node::Wait(Wait { wants_timer: false, stays, .. }) => self.turn_true(id, tags, !stays),
            _ => self.turn_false(id),
        }
    }

    pub(super) fn time_arrived(&mut self, id: Id) {
        let instance = &self.machine.instances[id];
        let Node::Wait(Wait { wants_timer: true, timer: Some(timer), stays, .. }) =
            &self.plan.nodes[instance.node as usize]
        else {
            return self.turn_false(id);
        };
        let started = instance.memory.as_ref().and_then(|memory| memory.counts.first()).filter(|_| *stays);
        let (tags, again) =
            (instance.tags.clone(), started.and_then(|&started| self.with_tags(id, |env| timer.due(started, env))));
        again.into_iter().for_each(|due| self.await_time(id, timer, due));
        self.turn_true(id, tags, again.is_none());
    }

    /// An instance is true. If it is `done` it ends, and can never be true again.
    fn turn_true(&mut self, id: Id, tags: Tags, done: bool) {
        let (part, parent) = (self.machine.instances[id].node as usize, self.machine.instances[id].parent);
        if done {
            self.end(id);
        }
        let this = self.handle(parent);
        let instance = &self.machine.instances[parent];
        if instance.node == ROOT {
            return self.machine.matches.push_back((instance.parent, tags));
        }
        match &self.plan.nodes[instance.node as usize] {
            Node::Sequence(steps) => self.step_true(this, steps, part, tags, done),
            node => self.part_true(this, node, part, tags, done),
        }
    }

    #[inline(never)]
    fn part_true(&mut self, this: Handle, node: &Node, part: usize, tags: Tags, done: bool) {
        let parent = this.0;
        match node {
            Node::Every { body, distinct } => {
                if self.is_restarting(parent) {
                    return;
                }
                let is_new = distinct.as_ref().is_none_or(|(keys, expiry)| {
                    let (env, now) = (self.cx.env().on(&tags), self.cx.now());
                    let (key, expires) = (env.tuple(keys), expiry.as_ref().and_then(|expiry| expiry.eval(&env)));
                    let seen = &mut self.memory(parent).seen;
                    seen.remove_oldest_while(|&forgotten| forgotten <= now);
                    seen.find(&key).is_none()
                        && seen.insert(key, expires.map_or(NEVER, |period| period.after(now))).is_none()
                });
                if !matches!(self.plan.nodes[*body], Node::Wait(Wait { stays: true, .. })) || distinct.is_none() {
                    self.restart(this, *body);
                }
                if is_new && self.is_alive(this) {
                    self.turn_true(parent, tags, false);
                }
            }
            Node::Not(_) if done => self.turn_false(parent),
            Node::And(parts) => self.conjunct_true(this, parts, part, tags),
            Node::Or(_) => self.turn_true(parent, tags, done),
            Node::Repeat { until, .. } if *until == Some(part) => self.finish_repeat(this, tags),
            Node::Repeat { low, high, body, until, tags: repeated, watched } => {
                let [low, high] = self.bounds(parent, [low, high]);
                let matches = &mut self.memory(parent).matches;
                matches.resize_with(1, Vec::new);
                if high.is_none_or(|high| (matches[0].len() as i64) < high) {
                    matches[0].push(tags.clone());
                }
                let full = high.is_some_and(|high| matches[0].len() as i64 >= high);
                if *watched {
                    let arrays: Vec<_> = repeated.iter().map(|&tag| (tag, array_of(&matches[0], tag))).collect();
                    let instances = &self.machine.instances;
                    let ending = instances[parent]
                        .children
                        .first()
                        .filter(|&first| Some(instances[first].node as usize) == *until);
                    ending.into_iter().for_each(|ending| self.retag(ending, &arrays));
                }
                if full && (low == high || until.is_none()) {
                    self.finish_repeat(this, tags);
                } else if done && !full {
                    self.start_part(this, *body);
                }
            }
            Node::Guard { most, condition, .. } => {
                let most = self.number(parent, most).unwrap_or(i64::MAX);
                let counts = &mut self.memory(parent).counts;
                counts.resize(1, 0);
                counts[0] += 1;
                let count = counts[0];
                match condition
                    .as_ref()
                    .map_or(Some(count <= most), |condition| condition.eval(&self.cx.env().on(&tags)).as_bool())
                {
                    Some(true) => self.turn_true(parent, tags, done || count == most),
                    None if !done => {}
                    _ => self.turn_false(parent),
                }
            }
            Node::Not(_) | Node::Wait(_) | Node::Sequence(_) => {}
        }
    }

    /// An instance can never be true again.
    pub(super) fn turn_false(&mut self, id: Id) {
        let (part, parent) = (self.machine.instances[id].node, self.machine.instances[id].parent);
        self.end(id);
        let Some(node) = self
            .machine
            .instances
            .get(parent)
            .filter(|_| part != ROOT)
            .and_then(|parent| self.plan.nodes.get(parent.node as usize))
        else {
            return;
        };
        let idle = self.machine.instances[parent].children.first().is_none();
        match node {
            Node::Every { body, .. } => {
                if !self.is_restarting(parent) {
                    // As in Esper, `every-distinct` forgets its keys when its pattern fails.
                    self.memory(parent).seen = Default::default();
                    self.restart(self.handle(parent), *body);
                }
            }
            Node::Not(_) | Node::Wait(_) => {}
            Node::Sequence(steps) => {
                self.count_step(parent, steps, part as usize, -1);
                _ = idle.then(|| self.turn_false(parent));
            }
            Node::Or(_) if !idle || self.memory(parent).counts[0] > 0 => {}
            _ => self.turn_false(parent),
        }
    }

    /// Counts an instance of a step that has a limit. False if there would be too many.
    #[inline]
    fn count_step(&mut self, id: Id, steps: &[(usize, Option<Expr>)], part: usize, change: i64) -> bool {
        let Some((at, (_, limit @ Some(_)))) = steps.iter().enumerate().find(|(_, (step, _))| *step == part) else {
            return true;
        };
        let limit = self.number(id, limit).unwrap_or(i64::MAX);
        let counts = &mut self.memory(id).counts;
        counts.resize(steps.len(), 0);
        let allowed = change < 0 || counts[at] < limit;
        counts[at] += if allowed { change } else { 0 };
        allowed
    }

    #[inline]
    fn step_true(&mut self, this: Handle, steps: &[(usize, Option<Expr>)], part: usize, tags: Tags, done: bool) {
        if done {
            self.count_step(this.0, steps, part, -1);
        }
        match steps.iter().skip_while(|(step, _)| *step != part).nth(1) {
            Some(&(next, _)) => _ = self.count_step(this.0, steps, next, 1).then(|| self.start(next, this.0, tags)),
            None => self.turn_true(this.0, tags, self.machine.instances[this.0].children.first().is_none()),
        }
    }

    /// Pairs a part's match with every earlier match of the other parts.
    fn conjunct_true(&mut self, this: Handle, parts: &[usize], part: usize, tags: Tags) {
        let at = parts.iter().position(|&known| known == part).unwrap_or_default();
        let is_not = |node: u32| matches!(self.plan.nodes[node as usize], Node::Not(_));
        let (running, others_running) = (
            self.children(this.0).any(|node| !is_not(node)),
            self.children(this.0).any(|node| node as usize != part && !is_not(node)),
        );
        let cx = self.cx;
        let memory = self.memory(this.0);
        let unstarted = memory.counts[0] > 0;
        memory.matches.resize_with(parts.len(), Vec::new);
        let mut combined = vec![tags.clone()];
        for (_, earlier) in memory.matches.iter().enumerate().filter(|(other, _)| *other != at) {
            if !cx.can_hold(combined.len().saturating_mul(earlier.len()).saturating_mul(size_of::<Tags>())) {
                return;
            }
            combined =
                combined.iter().flat_map(|so_far| earlier.iter().map(move |other| merged(so_far, other))).collect();
        }
        if others_running || unstarted || combined.is_empty() {
            memory.matches[at].push(tags);
        }
        let last = combined.len();
        for (number, tags) in (1..).zip(combined) {
            if self.is_alive(this) {
                self.turn_true(this.0, tags, !running && number == last);
            }
        }
    }

    /// Turns the repetitions' tags into arrays.
    fn finish_repeat(&mut self, this: Handle, mut tags: Tags) {
        let Node::Repeat { low, high, tags: repeated, .. } =
            &self.plan.nodes[self.machine.instances[this.0].node as usize]
        else {
            return;
        };
        let matches = self.memory(this.0).matches.pop().unwrap_or_default();
        if self.bounds(this.0, [low, high])[0].is_some_and(|low| (matches.len() as i64) < low) {
            return self.turn_false(this.0);
        }
        repeated.iter().for_each(|&tag| tags.set(tag, array_of(&matches, tag)));
        self.turn_true(this.0, tags, true);
    }
}

fn array_of(matches: &[Tags], tag: usize) -> Value {
    let held = matches.iter().filter_map(|tags| tags.get(tag)).filter(|held| !held.is_null());
    let events: Vec<_> = held.flat_map(|held| held.as_list().unwrap_or(std::slice::from_ref(held))).cloned().collect();
    (!events.is_empty()).then(|| Value::list(events)).into()
}

fn merged(tags: &Tags, other: &Tags) -> Tags {
    let mut tags = tags.clone();
    tags.merge(other);
    tags
}
