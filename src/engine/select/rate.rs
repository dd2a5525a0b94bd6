//! Decides *when* a statement with an `output` clause emits.

use serde::{Deserialize, Serialize};

use super::holding::Held;
use super::results::{Made, Moment, Output, process};
use crate::engine::NEVER;
use crate::engine::collections::Keyed;
use crate::engine::commons::Cx;
use crate::engine::delta::Delta;
use crate::engine::groups::Groups;
use crate::epl::ast::{Direction, Keep};
use crate::expr::{Env, Value};
use crate::plan::model::{OutputRate, Pace, ResultKind, Select, When};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct RateState {
    pub held: Held,
    /// For `after`: how many more events, or until when, output is suppressed.
    quiet_events: i64,
    quiet_until: i64,
    gate: Gate,
    /// For `output first`: whether this period has had its output, or with groups each one's own gate.
    spoken: bool,
    gates: Keyed<Gate>,
}

/// Counts what has happened since the last output.
#[derive(Default, Serialize, Deserialize)]
struct Gate {
    counts: [i64; 2],
    totals: [i64; 2],
    last: Option<i64>,
    /// The time from which periods are counted.
    origin: Option<i64>,
    due: Option<i64>,
}

impl Gate {
    fn streams(&self) -> [Value; 5] {
        let [a, b, c, d] =
            [self.counts[0], self.counts[1], self.totals[0], self.totals[1]].map(|count| Value::Int(count as i32));
        [a, b, c, d, self.last.unwrap_or(0).into()]
    }

    fn meets(&self, when: &When, cx: &Cx<'_>) -> bool {
        cx.env().on(&self.streams()).passes(&when.condition)
    }

    fn open(&mut self, when: Option<&When>, cx: &mut Cx<'_>) {
        when.iter().for_each(|when| cx.assign(&when.then, &self.streams()));
        (self.counts, self.last) = ([0; 2], Some(cx.now()));
    }

    fn schedule(&mut self, pace: &Pace, env: &Env<'_>) {
        let now = env.world.now();
        self.due = match pace {
            Pace::Period(period) => period
                .eval(env)
                .filter(|period| period.is_positive())
                .map(|period| period.next(*self.origin.get_or_insert(now), now)),
            Pace::At(crontab) => crontab.next(now, env),
            _ => None,
        };
    }

    fn count(&mut self, counts: [i64; 2]) {
        for (side, count) in counts.into_iter().enumerate() {
            self.counts[side] += count;
            self.totals[side] += count;
        }
    }

    /// Counts a change, and says whether it is now time for output.
    fn update(&mut self, pace: Option<&Pace>, counts: [i64; 2], cx: &mut Cx<'_>) -> bool {
        self.count(counts);
        let (ready, when) = match pace {
            Some(Pace::Events(count)) => (
                count.eval(&cx.env()).as_long().is_some_and(|count| self.counts.iter().any(|&so_far| so_far >= count)),
                None,
            ),
            Some(Pace::When(when)) => (self.due.is_none() && self.meets(when, cx), Some(when)),
            // A period that a variable gives is read again at each change.
            Some(timed) if self.due.is_none() || matches!(timed, Pace::Period(period) if period.fixed().is_none()) => {
                self.schedule(timed, &cx.env());
                (false, None)
            }
            _ => (false, None),
        };
        if ready {
            self.open(when, cx);
        }
        ready
    }

    /// For `output first` with groups: whether one more event of the group is let through.
    fn lets_through(&mut self, pace: Option<&Pace>, arriving: bool, env: &Env<'_>) -> bool {
        self.count([arriving.into(), (!arriving).into()]);
        let now = env.world.now();
        let ready = match pace {
            Some(Pace::When(when)) => env.on(&self.streams()).passes(&when.condition),
            _ if self.last.is_none() => true,
            Some(Pace::Events(count)) => {
                count.eval(env).as_long().is_some_and(|count| self.counts.iter().any(|&so_far| so_far >= count))
            }
            _ => self.due.is_some_and(|due| due <= now),
        };
        if ready {
            (self.counts, self.last, self.origin) = ([0; 2], Some(now), None);
            pace.into_iter().for_each(|pace| self.schedule(pace, env));
        }
        ready
    }
}

impl RateState {
    pub fn new(plan: &OutputRate, cx: &Cx<'_>) -> RateState {
        let (mut state, env) = (RateState { quiet_until: i64::MIN, ..RateState::default() }, cx.env());
        state.gate.last = Some(cx.now());
        match &plan.after {
            // The change that passes the count is itself let through.
            Some(Pace::Events(count)) => state.quiet_events = count.eval(&env).as_long().unwrap_or(0).saturating_add(1),
            Some(Pace::Period(period)) => state.quiet_until = period.eval(&env).unwrap_or_default().after(cx.now()),
            _ => {}
        }
        // The first event starts the clock, unless there are no events.
        let streamless = cx.plan.feeds.iter().all(|feed| matches!(feed.origin, crate::plan::model::Origin::Store(_)));
        plan.pace.iter().filter(|_| streamless).for_each(|pace| state.gate.schedule(pace, &env));
        state
    }

    #[inline]
    pub fn deadline(&self) -> i64 {
        self.gate.due.unwrap_or(NEVER)
    }

    fn is_quiet(&self, now: i64) -> bool {
        self.quiet_events > 0 || now < self.quiet_until
    }

    /// Counts events towards `after`, and says whether it is over.
    fn wait(&mut self, events: i64, now: i64) -> bool {
        self.quiet_events = (self.quiet_events - events).max(0);
        !self.is_quiet(now)
    }

    /// Takes a change. True if what is held is now to be released.
    pub fn update(
        &mut self,
        select: &Select,
        plan: &OutputRate,
        groups: &mut Groups,
        change: Delta,
        cx: &mut Cx<'_>,
    ) -> bool {
        let counts = [&change.new, &change.old].map(|events| (events.len() / select.width()) as i64);

        if plan.pace.is_none() && plan.terminated.is_none() {
            let output = Output::of_change(select, groups, &change, cx);
            if self.wait(output.new.len() as i64, cx.now()) {
                select.publish(output, cx);
            }
        } else if !self.wait(counts[0], cx.now()) {
            match plan.keep {
                Keep::Default if select.results.kind == ResultKind::Plain => {
                    self.held.pass_over(select, plan.keep, groups, &change, cx)
                }
                Keep::Default | Keep::All | Keep::Last => self.held.hold(select, plan.keep, groups, change, cx),
                _ => self.held.pass_over(select, plan.keep, groups, &change, cx),
            }
        } else if plan.keep == Keep::First && select.results.kind.is_grouped() {
            self.first_of_groups(select, plan, groups, &change, cx);
        } else if plan.keep == Keep::First {
            let output = Output::of_change(select, groups, &change, cx);
            if !self.spoken && (output.is_empty() || (select.direction == Direction::Removes && output.old.is_empty()))
            {
                return false;
            }
            if !std::mem::replace(&mut self.spoken, true) {
                select.publish(output, cx);
            }
            self.spoken &= !self.gate.update(plan.pace.as_ref(), counts, cx);
        } else {
            self.held.hold(select, plan.keep, groups, change, cx);
            return self.gate.update(plan.pace.as_ref(), counts, cx);
        }
        false
    }

    fn first_of_groups(
        &mut self,
        select: &Select,
        plan: &OutputRate,
        groups: &mut Groups,
        change: &Delta,
        cx: &mut Cx<'_>,
    ) {
        let (now, pace) = (cx.now(), plan.pace.as_ref());
        // A gate whose period has passed is as good as none.
        self.gates.remove_oldest_while(|gate| gate.due.is_some_and(|due| due <= now));
        let (mut output, mut before, mut passed) =
            (Output::default(), Keyed::<Option<Made>>::default(), Keyed::default());
        let shows_old = select.results.removes && select.results.kind == ResultKind::RowPerGroup;
        process(select, groups, change, cx, |moment, maker, streams, group| {
            let key = group.map(|id| maker.groups.key(id).clone()).unwrap_or_default();
            match moment {
                Moment::Before if shows_old => _ = before.insert(key, maker.row(streams, group, false)),
                Moment::Arrived | Moment::Left => {
                    if !maker.passes_having(streams, group, moment == Moment::Arrived) {
                        return;
                    }
                    let id = self.gates.find_or_insert(key.clone(), Gate::default);
                    if self.gates[id].lets_through(pace, moment == Moment::Arrived, maker.env) {
                        let old = if shows_old && maker.plan.having.is_some() {
                            maker.row(streams, group, false)
                        } else {
                            before.get(&key).cloned().flatten()
                        };
                        passed.insert(key, (maker.row(streams, group, true), old));
                    }
                }
                _ => {}
            }
        });
        for (_, (new, old)) in passed.iter() {
            output.new.extend(new.clone());
            output.old.extend(old.clone());
        }
        if let Some(Pace::When(when)) = pace {
            passed.iter().for_each(|_| cx.assign(&when.then, &[]));
        }
        select.publish(output, cx);
    }

    /// True if what is held is now to be released.
    pub fn on_time(&mut self, plan: &OutputRate, cx: &mut Cx<'_>) -> bool {
        let Some(pace) = plan.pace.as_ref().filter(|_| self.deadline() <= cx.now()) else { return false };
        self.gate.open(if let Pace::When(when) = pace { Some(when) } else { None }, cx);
        self.gate.schedule(pace, &cx.env());
        self.spoken = false;
        plan.keep != Keep::First && !self.is_quiet(cx.now())
    }

    /// As in Esper, output that a variable asks for waits until the clock next moves.
    pub fn on_variable(&mut self, select: &Select, plan: &OutputRate, cx: &Cx<'_>) {
        // Groups that each have their first output ask when an event of theirs comes.
        let asks = plan.keep == Keep::First && select.results.kind.is_grouped();
        if !asks && matches!(&plan.pace, Some(Pace::When(when)) if self.gate.meets(when, cx)) {
            self.gate.due = Some(cx.now());
        }
    }

    pub fn terminate(&mut self, plan: &OutputRate, cx: &mut Cx<'_>) -> bool {
        let Some(when) = plan.terminated.as_ref().filter(|when| self.gate.meets(when, cx)) else { return false };
        self.gate.open(Some(when), cx);
        !self.is_quiet(cx.now())
    }
}
