//! `diagnose` at run time. Symptoms that are linked by problems that could cause them are one incident, and a change
//! has only its own incident diagnosed again.

mod codebook;
mod codes;
mod decode;
mod links;
mod picture;

use std::collections::BTreeMap;
use std::slice::from_ref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub(super) use self::codebook::{ambiguous, codebook};
pub(super) use self::codes::Codes;
use self::decode::{Score, Search, Verdict};
use self::links::{Node, Reader};
pub(crate) use self::picture::ModelPicture;
use super::NEVER;
use super::collections::{Id, Keyed, List};
use super::commons::Cx;
use super::delta::{Delta, Events};
use super::evidence::Witnesses;
use crate::expr::{Row, Value, World};
use crate::plan::model::{Diagnose, Gathering};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Diagnoser {
    /// By their nodes. One that has cleared stays until its incident has been diagnosed without it.
    alarms: Keyed<Alarm>,
    incidents: List<Incident>,
    /// The alarms that have come or cleared since their last diagnosis, by when the next is due.
    unsettled: BTreeMap<(i64, u64), Id>,
    changes: u64,
    /// If the statement is traced, the evidence of each raised alarm.
    witnesses: BTreeMap<Id, Witnesses>,
    #[serde(skip)]
    index: Index,
}

#[derive(Default, Serialize, Deserialize)]
struct Alarm {
    /// How many events in the window stand for it.
    events: u64,
    incident: Option<Id>,
    unsettled: Option<(i64, u64)>,
    /// Its number in the model's codes, while it is raised.
    #[serde(skip)]
    symptom: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct Incident {
    alarms: Vec<Id>,
    rows: Events,
}

/// The raised alarms that each problem could cause.
#[derive(Default)]
struct Index {
    edition: Arc<()>,
    alarms: foldhash::HashMap<u32, SmallVec<[Id; 4]>>,
}

impl Diagnoser {
    pub fn deadline(&self) -> i64 {
        self.unsettled.first_key_value().map_or(NEVER, |(&(due, _), _)| due)
    }

    pub fn rows(&self) -> Events {
        self.incidents.iter().flat_map(|(_, incident)| &incident.rows).cloned().collect()
    }

    pub fn forget_evidence(&mut self) {
        self.witnesses.clear();
    }

    pub fn update(&mut self, plan: &Diagnose, change: &Delta, cx: &Cx<'_>) -> Delta {
        let mut work = self.work(plan, cx);
        let settle = plan.settle.as_ref().and_then(|period| period.eval(&cx.env()));
        let due = settle.map_or(cx.now(), |period| period.after(cx.now()));
        change.new.iter().for_each(|event| work.count(event, true, due));
        change.old.iter().for_each(|event| work.count(event, false, due));
        // No one hears a statement that is starting, so what it finds then waits for the clock.
        if cx.commons.muted { Delta::default() } else { work.settle() }
    }

    pub fn expire(&mut self, plan: &Diagnose, cx: &Cx<'_>) -> Delta {
        self.work(plan, cx).settle()
    }

    /// The model has changed.
    pub fn review(&mut self, plan: &Diagnose, cx: &Cx<'_>) -> Delta {
        let diagnosed = self.incidents.iter().flat_map(|(_, incident)| &incident.alarms).copied().collect();
        self.work(plan, cx).diagnose(diagnosed)
    }

    fn work<'a, 'c>(&'a mut self, plan: &'a Diagnose, cx: &'a Cx<'c>) -> Work<'a, 'c> {
        let codes = cx.commons.models[plan.model].borrow_mut();
        let mut work = Work { state: self, plan, reader: Reader::new(plan.model, cx), codes };
        if !Arc::ptr_eq(&work.state.index.edition, &work.codes.edition) {
            work.state.index = Index { edition: work.codes.edition.clone(), ..Index::default() };
            let raised = work.state.alarms.ids().filter(|&id| work.state.alarms[id].events > 0);
            raised.collect::<Vec<_>>().into_iter().for_each(|id| work.file(id));
        }
        work
    }
}

struct Work<'a, 'c> {
    state: &'a mut Diagnoser,
    plan: &'a Diagnose,
    reader: Reader<'a, 'c>,
    codes: std::cell::RefMut<'a, Codes>,
}

impl Work<'_, '_> {
    fn node(&self, id: Id) -> Node {
        let key = self.state.alarms.key(id);
        [key[0].clone(), key[1].clone()]
    }

    fn file(&mut self, id: Id) {
        let node = self.node(id);
        let symptom = self.codes.symptom(&node, self.reader);
        self.state.alarms[id].symptom = symptom;
        for &problem in symptom.map_or(&[][..], |symptom| self.codes.candidates(symptom)) {
            self.state.index.alarms.entry(problem).or_default().push(id);
        }
    }

    fn unfile(&mut self, id: Id) {
        let symptom = self.state.alarms[id].symptom.take();
        for &problem in symptom.map_or(&[][..], |symptom| self.codes.candidates(symptom)) {
            if let std::collections::hash_map::Entry::Occupied(mut alarms) = self.state.index.alarms.entry(problem) {
                alarms.get_mut().retain(|other| *other != id);
                alarms.get().is_empty().then(|| alarms.remove());
            }
        }
    }

    fn count(&mut self, event: &Value, is_arriving: bool, due: i64) {
        let env = self.reader.cx.env().on(from_ref(event));
        let id = self.state.alarms.find_or_insert(env.tuple(&self.plan.symptom), Alarm::default);
        let events = &mut self.state.alarms[id].events;
        *events = if is_arriving { *events + 1 } else { events.saturating_sub(1) };
        match self.reader.cx.plan.traced {
            Some(_) if *events == 0 => _ = self.state.witnesses.remove(&id),
            Some(limit) => {
                let witnesses = self.state.witnesses.entry(id).or_default();
                witnesses.change(Gathering { limit, ever: false }, from_ref(event), is_arriving);
            }
            None => {}
        }
        match (is_arriving, *events) {
            (true, 1) => self.file(id),
            (false, 0) => self.unfile(id),
            _ => return,
        }
        let Diagnoser { alarms, unsettled, changes, .. } = self.state;
        *changes += 1;
        unsettled.insert(*alarms[id].unsettled.get_or_insert((due, *changes)), id);
    }

    fn settle(mut self) -> Delta {
        let due = self.state.unsettled.range(..=(self.reader.cx.now(), u64::MAX));
        let due = Vec::from_iter(due.map(|(_, &id)| id));
        if due.is_empty() { Delta::default() } else { self.diagnose(due) }
    }

    /// Diagnoses the incidents of these alarms, and those that they have joined or left.
    fn diagnose(&mut self, mut pending: Vec<Id>) -> Delta {
        let (mut change, mut fresh) = (Delta::default(), Vec::new());
        let (mut visited, mut followed) = (foldhash::HashSet::default(), foldhash::HashSet::default());
        let mut next = 0;
        while let Some(&first) = pending.get(next) {
            next += 1;
            let mut members = Vec::from_iter(visited.insert(first).then_some(first));
            let mut at = 0;
            while let Some(&id) = members.get(at) {
                at += 1;
                let Diagnoser { alarms, incidents, unsettled, index, .. } = self.state;
                alarms[id].unsettled.take().map(|place| unsettled.remove(&place));
                if let Some(old) = alarms[id].incident.take().and_then(|incident| incidents.remove(incident)) {
                    old.alarms.iter().for_each(|&other| alarms[other].incident = None);
                    pending.extend(old.alarms);
                    change.old.extend(old.rows);
                }
                let problems = alarms[id]
                    .symptom
                    .filter(|_| alarms[id].events > 0)
                    .map_or(&[][..], |symptom| self.codes.candidates(symptom));
                let linked = problems.iter().filter_map(|problem| {
                    index.alarms.get(problem).filter(|alarms| alarms.len() > 1 && followed.insert(*problem))
                });
                members.extend(linked.flatten().copied().filter(|&other| visited.insert(other)));
            }
            if members.first().is_some_and(|&id| self.state.alarms[id].events == 0) {
                self.state.alarms.remove(first);
            } else if !members.is_empty() {
                members.sort_by(|&a, &b| self.state.alarms.key(a).cmp(self.state.alarms.key(b)));
                fresh.push(members);
            }
        }
        // The order of the index is not kept through a snapshot, so it must not show.
        fresh.sort_by(|a, b| self.state.alarms.key(a[0]).cmp(self.state.alarms.key(b[0])));
        change.old.sort();
        if fresh.is_empty() {
            return change;
        }
        // A row that has not changed stays the very same row.
        let mut withdrawn =
            indexmap::IndexSet::<_, foldhash::fast::RandomState>::from_iter(std::mem::take(&mut change.old));
        let mut kept = vec![false; withdrawn.len()];
        for members in fresh {
            let mut rows = self.explain(&members);
            for row in &mut rows {
                match withdrawn.get_full(&*row) {
                    Some((place, same)) => (*row, kept[place]) = (same.clone(), true),
                    None => change.new.push(row.clone()),
                }
            }
            let incident = self.state.incidents.push(Incident { alarms: members.clone(), rows });
            members.into_iter().for_each(|id| self.state.alarms[id].incident = Some(incident));
        }
        change.old.extend(withdrawn.drain(..).zip(kept).filter_map(|(row, is_kept)| (!is_kept).then_some(row)));
        change
    }

    /// A weight that a variable has put out of range has its default.
    fn score(&self) -> Score {
        let (plan, env) = (self.plan, self.reader.cx.env());
        let [first, spurious, third] = [0, 1, 2].map(|at| {
            let given = plan.weights[at].eval(&env).as_double();
            given
                .filter(|&given| Diagnose::is_weight(plan.by_likelihood, given))
                .unwrap_or(Diagnose::weights(plan.by_likelihood)[at].1)
        });
        if plan.by_likelihood {
            Score::Likelihood { loss: first, spurious, prior: third }
        } else {
            Score::Distance { lost: first, spurious, fault: third }
        }
    }

    fn evidence(&self, alarms: &[&Node]) -> Vec<Value> {
        let Some(limit) = self.reader.cx.plan.traced else { return Vec::new() };
        let witnesses = |node: &&Node| self.state.witnesses.get(&self.state.alarms.find(*node)?);
        alarms.iter().filter_map(witnesses).map(|witnesses| witnesses.newest(limit)).collect()
    }

    /// The rows of one incident, whose alarms are sorted.
    fn explain(&mut self, members: &[Id]) -> Events {
        let (plan, score) = (self.plan, self.score());
        let alarms = Vec::from_iter(members.iter().map(|&id| (self.state.alarms[id].symptom, self.node(id))));
        let seen = indexmap::IndexSet::<_, foldhash::fast::RandomState>::from_iter(
            alarms.iter().filter_map(|(symptom, _)| *symptom),
        );
        let verdicts = if seen.is_empty() {
            vec![Verdict::of_stray(score)]
        } else {
            let seen = Vec::from_iter(seen.iter().copied());
            let mut scratch = std::mem::take(&mut self.codes.scratch);
            let mut search = Search::new(&self.codes, &mut scratch, score, &seen);
            search.run(plan.faults, plan.without_null);
            let verdicts = search.verdicts(plan.top, plan.without_null);
            drop(search);
            self.codes.scratch = scratch;
            verdicts
        };
        let row = |verdict: Verdict| {
            let problem = verdict.problem.map(|problem| &self.codes.problems[problem as usize]);
            let code = problem.iter().flat_map(|problem| &problem.code).map(|&(symptom, _)| symptom);
            let among = |symptoms: foldhash::HashSet<u32>| {
                let is_among =
                    |symptom: &Option<u32>| symptom.map_or(problem.is_none(), |symptom| symptoms.contains(&symptom));
                Vec::from_iter(alarms.iter().filter(|(symptom, _)| is_among(symptom)).map(|(_, node)| node))
            };
            let matched = if problem.is_some() { among(code.clone().collect()) } else { Vec::new() };
            let missing = code
                .filter(|symptom| !seen.contains(symptom))
                .map(|symptom| &self.codes.symptoms[symptom as usize].node);
            let [object, name] = problem.map(|problem| problem.node.clone()).unwrap_or_default();
            // Rounded, so that the last bits of a sum make no revision.
            let [cost, certainty] = [Some(verdict.cost), verdict.certainty]
                .map(|figure| Value::from(figure.map(|figure| (figure * 1e6).round() / 1e6 + 0.0)));
            let unexplained = among(verdict.unexplained.into_iter().collect());
            let evidence = self.evidence(if problem.is_some() { &matched } else { &unexplained });
            let lists = [self.reader.show(matched), self.reader.show(missing), self.reader.show(unexplained)];
            let values = [object, name, Value::Int(verdict.rank as i32), cost, certainty, verdict.tied.into()];
            let row = Row::new(&plan.shape, Vec::from_iter(values.into_iter().chain(lists)));
            self.reader.cx.traced(row.into(), &evidence)
        };
        verdicts.into_iter().map(row).collect()
    }
}
