//! `match_recognize`. A partial match is a state of the automaton and a run of its partition's latest rows, so the
//! rows are kept once for all of them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::slice::from_ref;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::NEVER;
use super::collections::{Id, Identity, Keyed, prefetch};
use super::commons::Cx;
use super::delta::{Delta, Events};
use crate::epl::ast::Skip;
use crate::expr::{Tuple, Value};
use crate::plan::model::Recognize;

const MOST_SPARE: usize = 64;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Recognizer {
    partitions: Keyed<Partition>,
    /// Matches that wait for their interval to pass, by its end and their first row's number.
    due: BTreeMap<(i64, u64), Tuple>,
    arrivals: u64,
    /// What the conditions read.
    #[serde(skip)]
    streams: Vec<Value>,
    /// Emptied attempts, whose memory is used again.
    #[serde(skip)]
    #[expect(clippy::vec_box, reason = "the boxes are what is saved")]
    spare: Vec<Box<Attempts>>,
}

#[derive(Default, Serialize, Deserialize)]
struct Partition {
    /// For each `prev` in turn, its latest values, newest first.
    history: Tuple,
    /// Absent while no match is under way, as in most partitions at most times.
    attempts: Option<Box<Attempts>>,
}

#[derive(Default, Serialize, Deserialize)]
struct Attempts {
    rows: VecDeque<Arrival>,
    partials: Partials,
    /// Whole matches that wait for their interval.
    waiting: Vec<Partial>,
}

type Partials = SmallVec<[Partial; 2]>;

#[derive(Clone, Serialize, Deserialize)]
struct Arrival {
    /// Null if only variables that are merely counted have taken it.
    row: Value,
    number: u64,
    time: i64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Partial {
    /// The number of its first row.
    begin: u64,
    /// The states that took its rows, each with how many.
    runs: SmallVec<[(u32, u32); 3]>,
}

impl Partial {
    fn state(&self) -> usize {
        self.runs.last().map_or(0, |&(state, _)| state as usize)
    }

    fn len(&self) -> usize {
        self.runs.iter().map(|&(_, count)| count as usize).sum()
    }

    fn taking(&self, state: usize) -> Partial {
        let mut longer = Partial { begin: self.begin, runs: SmallVec::from_slice(&self.runs) };
        match longer.runs.last_mut() {
            Some((last, count)) if *last as usize == state => *count += 1,
            _ => longer.runs.push((state as u32, 1)),
        }
        longer
    }

    /// How well it suits the quantifier of each state: more is better.
    fn greed(&self, plan: &Recognize) -> Vec<i64> {
        let mut scores = vec![0; plan.states.len()];
        for &(state, count) in &self.runs {
            scores[state as usize] += i64::from(count) * i64::from(plan.states[state as usize].greed);
        }
        // As in Esper, the first row does not count against a reluctant quantifier.
        if let Some(&(first, _)) = self.runs.first() {
            scores[first as usize] -= i64::from(plan.states[first as usize].greed.min(0));
        }
        scores
    }
}

/// Puts what each `prev` means for the row being tested in their streams.
#[inline]
fn present(plan: &Recognize, history: &mut Tuple, streams: &mut [Value], cx: &Cx<'_>) {
    let (tested, mut start) = (plan.variables.len(), 0);
    if history.is_empty() {
        history.resize(plan.lookbacks.iter().map(|(_, back)| back).sum(), Value::Null);
    }
    for (at, (read, back)) in plan.lookbacks.iter().enumerate() {
        let newest = read.eval(&cx.env().on(streams));
        streams[tested + 1 + at] =
            history[start..start + back].iter_mut().fold(newest, |newer, value| std::mem::replace(value, newer));
        start += back;
    }
}

/// Whether the row being tested may be the first of a match.
#[inline]
fn may_start(plan: &Recognize, streams: &[Value], cx: &Cx<'_>) -> bool {
    let mut variables = plan.first.iter().map(|&state| &plan.variables[plan.states[state].variable]);
    variables.any(|variable| !variable.reads.is_empty() || cx.env().on(streams).passes(&variable.condition))
}

impl Attempts {
    fn position(&self, number: u64) -> usize {
        self.rows.partition_point(|row| row.number < number)
    }

    /// What a variable stands for in a match.
    fn variable(&self, plan: &Recognize, partial: &Partial, variable: usize) -> Value {
        let (mut at, mut rows) = (self.position(partial.begin), Vec::new());
        for &(state, count) in &partial.runs {
            if plan.states[state as usize].variable == variable {
                let taken = self.rows.range(at..at + count as usize).map(|arrival| &arrival.row);
                rows.extend(taken.filter(|row| !row.is_null()).cloned());
            }
            at += count as usize;
        }
        if plan.variables[variable].many && !rows.is_empty() { Value::list(rows) } else { rows.pop().into() }
    }

    fn measures(&self, plan: &Recognize, partial: &Partial, cx: &Cx<'_>) -> Value {
        let variables: Vec<_> =
            (0..plan.variables.len()).map(|variable| self.variable(plan, partial, variable)).collect();
        plan.measures.eval(&cx.env().on(&variables))
    }

    /// Offers the row being tested to every partial match and to a new one. Gives the whole matches that end with it,
    /// and the first rows of the partial matches that it ends one way of continuing.
    fn advance(
        &mut self,
        plan: &Recognize,
        number: u64,
        time: i64,
        streams: &mut [Value],
        cx: &Cx<'_>,
    ) -> (Vec<Partial>, Vec<u64>) {
        let (tested, fresh) = (plan.variables.len(), Partial { begin: number, runs: SmallVec::new() });
        // A condition that reads no other variable has one answer for all partial matches.
        let mut answers: SmallVec<[Option<bool>; 8]> = SmallVec::from_elem(None, tested);
        let (mut longer, mut whole, mut ended) = (Partials::new(), Vec::new(), Vec::new());
        let mut is_read = false;
        for partial in self.partials.iter().chain([&fresh]) {
            let next = if partial.runs.is_empty() { &plan.first } else { &plan.states[partial.state()].next };
            let is_whole = !partial.runs.is_empty() && plan.states[partial.state()].accepts;
            for &state in next {
                let (taker, variable) = (&plan.states[state], plan.states[state].variable);
                let wanted = &plan.variables[variable];
                let fits = answers[variable].filter(|_| wanted.reads.is_empty()).unwrap_or_else(|| {
                    wanted.reads.iter().for_each(|&read| streams[read] = self.variable(plan, partial, read));
                    cx.env().on(streams).passes(&wanted.condition)
                });
                answers[variable] = Some(fits);
                ended.extend((!fits && plan.or_terminated && is_whole).then_some(partial.begin));
                if fits && cx.can_hold(longer.len() * size_of::<Partial>()) {
                    is_read |= !wanted.is_only_counted;
                    whole.extend(taker.accepts.then(|| partial.taking(state)));
                    longer.extend((!taker.next.is_empty()).then(|| partial.taking(state)));
                }
            }
        }
        self.partials = longer;
        if !(self.partials.is_empty() && whole.is_empty()) {
            let row = if is_read { streams[tested].clone() } else { Value::Null };
            self.rows.push_back(Arrival { row, number, time });
        }
        (whole, ended)
    }

    /// Chooses which matches to report, and drops the partial matches that they rule out.
    fn report(&mut self, plan: &Recognize, mut matches: Vec<Partial>, skips: bool, cx: &Cx<'_>, out: &mut Events) {
        if !plan.all_matches {
            // The best match for each first row, and with `skip past last row` just the earliest.
            matches.sort_by_key(|found| found.begin);
            let best = |rivals: &[Partial]| {
                rivals.iter().min_by_key(|found| Reverse((found.len(), found.greed(plan)))).cloned()
            };
            let wanted = if plan.skip == Skip::PastLast { 1 } else { usize::MAX };
            matches = matches.chunk_by(|a, b| a.begin == b.begin).filter_map(best).take(wanted).collect();
        }
        for found in &matches {
            out.push(self.measures(plan, found, cx));
            let last = self.rows[self.position(found.begin) + found.len() - 1].number;
            let survives = |partial: &Partial| match plan.skip {
                Skip::PastLast => partial.begin > last,
                Skip::ToNext => partial.begin > found.begin,
                Skip::ToCurrent => true,
            };
            if !plan.all_matches {
                self.waiting.retain(survives);
            }
            if skips {
                self.partials.retain(|partial| survives(partial));
            }
        }
    }

    /// Forgets the rows that no match holds. True if nothing at all is left.
    fn trim(&mut self) -> bool {
        let needed = self.partials.iter().chain(&self.waiting).map(|partial| partial.begin).min().unwrap_or(u64::MAX);
        while self.rows.pop_front_if(|row| row.number < needed).is_some() {}
        self.rows.is_empty()
    }
}

impl Recognizer {
    pub fn deadline(&self) -> i64 {
        self.due.first_key_value().map_or(NEVER, |(&(due, _), _)| due)
    }

    pub fn update(&mut self, plan: &Recognize, change: &mut Delta, cx: &Cx<'_>) -> Delta {
        let mut out = Delta::default();
        *self.tested_row(plan) = Value::Null;
        change.old.iter().for_each(|row| self.withdraw(plan, row, cx));
        for row in change.new.drain(..) {
            *self.tested_row(plan) = row;
            self.test(plan, cx, &mut out.new);
        }
        out
    }

    /// Where a row goes before [`Recognizer::test`].
    #[inline]
    pub fn tested_row(&mut self, plan: &Recognize) -> &mut Value {
        if self.streams.is_empty() {
            self.streams.resize(plan.variables.len() + 1 + plan.lookbacks.len(), Value::Null);
        }
        &mut self.streams[plan.variables.len()]
    }

    /// Each pass follows the pointers in what the pass before has fetched.
    #[inline]
    pub fn prefetch_keys(&self, keys: &prefetch::Keys<'_>) {
        let ids = self.partitions.prefetch_keys(keys);
        let busy = prefetch::Ahead::from_iter(ids.iter().filter_map(|&id| self.partitions[id].attempts.as_deref()));
        busy.iter().copied().for_each(prefetch::item);
        let oldest = || busy.iter().filter_map(|attempts| attempts.rows.front());
        oldest().for_each(prefetch::item);
        // The newest row's neighbour is written next.
        busy.iter()
            .filter_map(|attempts| attempts.rows.back())
            .for_each(|newest| prefetch::line(std::ptr::from_ref(newest).addr() + size_of::<Arrival>()));
        oldest().for_each(|arrival| prefetch::row(&arrival.row));
    }

    #[inline]
    pub fn test(&mut self, plan: &Recognize, cx: &Cx<'_>, out: &mut Events) {
        self.arrivals += 1;
        let tested = plan.variables.len();
        let env = cx.env().on(&self.streams[tested..=tested]);
        let known = if plan.lookbacks.is_empty() {
            self.partitions.find_by(&plan.partition_by, &env)
        } else {
            let id = self.partitions.find_or_insert_by(&plan.partition_by, &env, Partition::default);
            present(plan, &mut self.partitions[id].history, &mut self.streams, cx);
            Some(id)
        };
        if known.is_some_and(|id| self.partitions[id].attempts.is_some()) || may_start(plan, &self.streams, cx) {
            let key = || cx.env().on(&self.streams[tested..=tested]).tuple(&plan.partition_by);
            let id = known.unwrap_or_else(|| self.partitions.push(key(), Partition::default()));
            self.attempt(plan, id, cx, out);
        }
    }

    /// Offers the row being tested to a partition's matches.
    #[inline(never)]
    fn attempt(&mut self, plan: &Recognize, id: Id, cx: &Cx<'_>, out: &mut Events) {
        let Some((key, partition)) = self.partitions.get_mut(id) else { return };
        let attempts = partition.attempts.get_or_insert_with(|| self.spare.pop().unwrap_or_default());
        let (mut whole, ended) = attempts.advance(plan, self.arrivals, cx.now(), &mut self.streams, cx);
        if let Some(interval) = plan.interval.as_ref().and_then(|interval| interval.eval(&cx.env())) {
            for found in std::mem::take(&mut whole) {
                let due = interval.after(attempts.rows[attempts.position(found.begin)].time);
                let is_final = plan.or_terminated && plan.states[found.state()].next.is_empty();
                if due <= cx.now() || is_final {
                    whole.push(found);
                } else {
                    self.due.insert((due, found.begin), key.clone());
                    attempts.waiting.push(found);
                }
            }
            whole.extend(attempts.waiting.extract_if(.., |waiting| ended.contains(&waiting.begin)));
        }
        if !whole.is_empty() {
            // With an interval, only a match that has waited for it makes partial ones be skipped.
            attempts.report(plan, whole, plan.interval.is_none(), cx, out);
        }
        self.tidy(id);
    }

    /// Frees what a partition no longer needs.
    fn tidy(&mut self, id: Id) {
        let partition = &mut self.partitions[id];
        let emptied = partition.attempts.take_if(|attempts| attempts.trim());
        self.spare.extend(emptied.filter(|attempts| self.spare.len() < MOST_SPARE && attempts.rows.capacity() <= 8));
        if partition.attempts.is_none() && partition.history.is_empty() {
            self.partitions.remove(id);
        }
    }

    /// A row has left the window. The oldest takes its partial matches with it; after any other, the rows that are
    /// left are matched again. A whole match that waits for its interval outlives its oldest rows.
    fn withdraw(&mut self, plan: &Recognize, row: &Value, cx: &Cx<'_>) {
        let Some(id) = self.partitions.find_by(&plan.partition_by, &cx.env().on(from_ref(row))) else { return };
        let Partition { history, attempts: Some(attempts) } = &mut self.partitions[id] else { return };
        let Some(at) = attempts.rows.iter().position(|arrival| arrival.row.is(row)) else { return };
        let number = attempts.rows[at].number;
        let first = attempts.partials.iter().map(|partial| partial.begin).min().unwrap_or(u64::MAX);
        if first >= number {
            attempts.partials.retain(|partial| partial.begin > number);
        } else {
            let mut waiting = std::mem::take(&mut attempts.waiting);
            waiting.retain(|found| found.begin > number || attempts.position(found.begin) + found.len() <= at);
            attempts.rows.remove(at);
            history.clear();
            let mut again = Attempts::default();
            for arrival in attempts.rows.iter().filter(|arrival| arrival.number >= first) {
                self.streams[plan.variables.len()] = arrival.row.clone();
                present(plan, history, &mut self.streams, cx);
                again.advance(plan, arrival.number, arrival.time, &mut self.streams, cx);
            }
            (attempts.partials, attempts.waiting) = (again.partials, waiting);
        }
        self.tidy(id);
    }

    pub fn expire(&mut self, plan: &Recognize, cx: &Cx<'_>) -> Delta {
        let mut out = Delta::default();
        while let Some(entry) = self.due.first_entry().filter(|entry| entry.key().0 <= cx.now()) {
            let ((_, begin), key) = entry.remove_entry();
            let Some(id) = self.partitions.find(&key) else { continue };
            let Some(attempts) = &mut self.partitions[id].attempts else { continue };
            let matches = attempts.waiting.extract_if(.., |waiting| waiting.begin == begin).collect();
            attempts.report(plan, matches, !plan.all_matches, cx, &mut out.new);
            self.tidy(id);
        }
        out
    }
}
