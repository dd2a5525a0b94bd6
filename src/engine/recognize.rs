//! `match_recognize`. A partial match is a state of the automaton and a run of its partition's latest rows, so the
//! rows are kept once for all of them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::slice::from_ref;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::NEVER;
use super::collections::{Identity, Keyed};
use super::commons::Cx;
use super::delta::{Delta, Events};
use crate::epl::ast::Skip;
use crate::expr::{Tuple, Value};
use crate::plan::model::Recognize;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Recognizer {
    partitions: Keyed<Partition>,
    /// Matches that wait for their interval to pass, by its end and their first row's number.
    due: BTreeMap<(i64, u64), Tuple>,
    arrivals: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Partition {
    rows: VecDeque<Arrival>,
    partials: Vec<Partial>,
    /// Whole matches that wait for their interval.
    waiting: Vec<Partial>,
    /// The rows that `prev` can reach, newest first.
    history: Tuple,
}

#[derive(Clone, Serialize, Deserialize)]
struct Arrival {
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
        let mut longer = self.clone();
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

impl Partition {
    fn position(&self, number: u64) -> usize {
        self.rows.partition_point(|row| row.number < number)
    }

    /// What a variable stands for in a match.
    fn variable(&self, plan: &Recognize, partial: &Partial, variable: usize) -> Value {
        let (mut at, mut rows) = (self.position(partial.begin), Vec::new());
        for &(state, count) in &partial.runs {
            if plan.states[state as usize].variable == variable {
                rows.extend(self.rows.range(at..at + count as usize).map(|arrival| arrival.row.clone()));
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

    /// Offers a row to every partial match and to a new one. Gives the whole matches that end with it, and the first
    /// rows of the partial matches that it ends one way of continuing.
    fn advance(
        &mut self,
        plan: &Recognize,
        arrival: Arrival,
        streams: &mut [Value],
        cx: &Cx<'_>,
    ) -> (Vec<Partial>, Vec<u64>) {
        let (tested, fresh) = (plan.variables.len(), Partial { begin: arrival.number, runs: SmallVec::new() });
        streams[tested] = arrival.row.clone();
        if plan.history > 0 {
            streams[tested + 1..][..self.history.len()].clone_from_slice(&self.history);
            streams[tested + 1 + self.history.len()..].fill(Value::Null);
        }
        // A condition that reads no other variable has one answer for all partial matches.
        let mut answers: SmallVec<[Option<bool>; 8]> = SmallVec::from_elem(None, tested);
        let (mut longer, mut whole, mut ended) = (Vec::new(), Vec::new(), Vec::new());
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
                    whole.extend(taker.accepts.then(|| partial.taking(state)));
                    longer.extend((!taker.next.is_empty()).then(|| partial.taking(state)));
                }
            }
        }
        self.partials = longer;
        if plan.history > 0 {
            self.history.resize(plan.history.min(self.history.len() + 1), Value::Null);
            self.history.rotate_right(1);
            self.history[0] = arrival.row.clone();
        }
        if !(self.partials.is_empty() && whole.is_empty()) {
            self.rows.push_back(arrival);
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
                self.partials.retain(survives);
            }
        }
    }

    /// Forgets the rows that no match holds. True if nothing at all is left.
    fn trim(&mut self) -> bool {
        let needed = self.partials.iter().chain(&self.waiting).map(|partial| partial.begin).min().unwrap_or(u64::MAX);
        while self.rows.pop_front_if(|row| row.number < needed).is_some() {}
        self.rows.is_empty() && self.history.is_empty()
    }
}

impl Recognizer {
    pub fn deadline(&self) -> i64 {
        self.due.first_key_value().map_or(NEVER, |(&(due, _), _)| due)
    }

    pub fn update(&mut self, plan: &Recognize, change: &mut Delta, cx: &Cx<'_>) -> Delta {
        let key = |row: &Value| cx.env().on(from_ref(row)).tuple(&plan.partition_by);
        let mut out = Delta::default();
        let mut streams: SmallVec<[Value; 8]> =
            SmallVec::from_elem(Value::Null, plan.variables.len() + 1 + plan.history);
        change.old.iter().for_each(|row| self.withdraw(plan, &key(row), row, &mut streams, cx));
        for row in change.new.drain(..) {
            self.arrivals += 1;
            let id = self.partitions.find_or_insert(key(&row), Partition::default);
            let partition = &mut self.partitions[id];
            let (mut whole, ended) =
                partition.advance(plan, Arrival { row, number: self.arrivals, time: cx.now() }, &mut streams, cx);
            if let Some(interval) = plan.interval.as_ref().and_then(|interval| interval.eval(&cx.env())) {
                let mut deadlines = Vec::new();
                for found in std::mem::take(&mut whole) {
                    let due = interval.after(partition.rows[partition.position(found.begin)].time);
                    let is_final = plan.or_terminated && plan.states[found.state()].next.is_empty();
                    if due <= cx.now() || is_final {
                        whole.push(found);
                    } else {
                        deadlines.push((due, found.begin));
                        partition.waiting.push(found);
                    }
                }
                whole.extend(partition.waiting.extract_if(.., |waiting| ended.contains(&waiting.begin)));
                self.due.extend(deadlines.into_iter().map(|deadline| (deadline, self.partitions.key(id).clone())));
            }
            let partition = &mut self.partitions[id];
            if !whole.is_empty() {
                // With an interval, only a match that has waited for it makes others be skipped.
                partition.report(plan, whole, plan.interval.is_none(), cx, &mut out.new);
            }
            if partition.trim() {
                self.partitions.remove(id);
            }
        }
        out
    }

    /// A row has left the window. The oldest takes its partial matches with it; after any other, the rows that are
    /// left are matched again. A whole match that waits for its interval outlives its oldest rows.
    fn withdraw(&mut self, plan: &Recognize, key: &[Value], row: &Value, streams: &mut [Value], cx: &Cx<'_>) {
        let Some(id) = self.partitions.find(key) else { return };
        let partition = &mut self.partitions[id];
        let Some(at) = partition.rows.iter().position(|arrival| arrival.row.is(row)) else { return };
        let number = partition.rows[at].number;
        let first = partition.partials.iter().map(|partial| partial.begin).min().unwrap_or(u64::MAX);
        if first >= number {
            partition.partials.retain(|partial| partial.begin > number);
        } else {
            let mut waiting = std::mem::take(&mut partition.waiting);
            waiting.retain(|found| found.begin > number || partition.position(found.begin) + found.len() <= at);
            partition.rows.remove(at);
            let mut again = Partition::default();
            for arrival in partition.rows.iter().filter(|arrival| arrival.number >= first) {
                again.advance(plan, arrival.clone(), streams, cx);
            }
            *partition = Partition { waiting, rows: std::mem::take(&mut partition.rows), ..again };
        }
        if partition.trim() {
            self.partitions.remove(id);
        }
    }

    pub fn expire(&mut self, plan: &Recognize, cx: &Cx<'_>) -> Delta {
        let mut out = Delta::default();
        while let Some(entry) = self.due.first_entry().filter(|entry| entry.key().0 <= cx.now()) {
            let ((_, begin), key) = entry.remove_entry();
            let Some(id) = self.partitions.find(&key) else { continue };
            let partition = &mut self.partitions[id];
            let matches = partition.waiting.extract_if(.., |waiting| waiting.begin == begin).collect();
            partition.report(plan, matches, !plan.all_matches, cx, &mut out.new);
            if partition.trim() {
                self.partitions.remove(id);
            }
        }
        out
    }
}
