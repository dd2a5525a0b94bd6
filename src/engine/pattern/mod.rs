//! Event patterns. A running pattern is a tree of instances of the plan's nodes. Each tells its parent when it turns
//! true, with the tags so far, or false for good. The leaves wait in a hash index for events, and in queues for time.

mod logic;
mod tags;
mod waiting;

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub(super) use self::tags::Tags;
use self::waiting::Timers;
use super::collections::{Chains, Id, Identity, Keyed, Link, Ring, Slab};
use super::commons::Cx;
use crate::plan::model::{Pairing, Pattern};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Machine {
    instances: Slab<Instance>,
    timers: Timers,
    created: u64,
    /// The instances that wait for an event, by their filter and its key.
    #[serde(skip)]
    waiting: Option<Chains>,
    /// Those whose filter has a range but no key.
    #[serde(skip)]
    ranged: Option<Box<waiting::Ranged>>,
    /// The instances that the current event satisfies, with the tags that it gives them.
    #[serde(skip)]
    hits: Vec<Hit>,
    /// Whole matches not yet taken, each with the owner of its root.
    #[serde(skip)]
    pub matches: VecDeque<(Id, Tags)>,
    #[serde(skip)]
    depth: usize,
}

#[derive(Serialize, Deserialize)]
struct Instance {
    /// Its number in the order of creation. Slots are reused; this is not.
    serial: u64,
    node: u32,
    /// For a root, its owner.
    parent: Id,
    children: Ring,
    siblings: Link,
    timer: Link,
    due: i64,
    /// The tags that it started with.
    tags: Tags,
    memory: Option<Box<Memory>>,
}

#[derive(Default, Serialize, Deserialize)]
struct Memory {
    /// For `and`, the matches of each part; for a repetition, its own.
    matches: Vec<Vec<Tags>>,
    /// For `every-distinct`, when each key is forgotten.
    seen: Keyed<i64>,
    /// Matches so far, or running instances of each step.
    counts: SmallVec<[i64; 2]>,
}

/// The `node` of the instance above a whole pattern.
const ROOT: u32 = u32::MAX;

/// An instance, which may have ended since.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Handle(Id, u64);

struct Hit {
    instance: Handle,
    tags: Tags,
    consume: i32,
    claim: Claim,
}

/// What a [pairing](Pairing) makes of a hit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    Sure,
    /// A newer match has taken its place.
    Displaced,
    /// Only the one with the last filter takes the event.
    Contested(usize),
}

/// A machine with what it needs to act.
struct Run<'a, 'c> {
    machine: &'a mut Machine,
    plan: &'a Pattern,
    cx: &'a Cx<'c>,
}

impl Machine {
    fn run<'a, 'c>(&'a mut self, plan: &'a Pattern, cx: &'a Cx<'c>) -> Run<'a, 'c> {
        let mut run = Run { machine: self, plan, cx };
        if run.machine.waiting.is_none() {
            run.index_waiting();
        }
        run
    }

    /// Starts the pattern once more. Its matches are marked with `owner`.
    pub fn start(&mut self, plan: &Pattern, owner: Id, tags: Tags, cx: &Cx<'_>) -> Handle {
        let mut run = self.run(plan, cx);
        let root = run.create(ROOT, owner, Tags::default());
        run.start(plan.nodes.len() - 1, root.0, tags);
        root
    }

    pub fn stop(&mut self, plan: &Pattern, root: Handle, cx: &Cx<'_>) {
        let mut run = self.run(plan, cx);
        if run.is_alive(root) {
            run.end(root.0);
        }
    }

    /// Lets the event that was offered take effect.
    #[inline]
    pub fn deliver(&mut self, plan: &Pattern, cx: &Cx<'_>) {
        if self.hits.is_empty() {
            return;
        }
        let mut hits = std::mem::take(&mut self.hits);
        let highest = hits.iter().map(|hit| hit.consume).max().unwrap_or(0);
        let mut run = self.run(plan, cx);
        let winner = (plan.pairing == Pairing::Chronicle)
            .then(|| hits.iter().filter(|hit| hit.consume == highest).map(|hit| hit.claim).max())
            .flatten();
        for Hit { instance, tags, claim, .. } in hits.drain(..).filter(|hit| hit.consume == highest) {
            match claim {
                _ if !run.is_alive(instance) => {}
                Claim::Displaced => run.turn_false(instance.0),
                Claim::Contested(_) if Some(claim) != winner => {}
                _ => run.event_arrived(instance.0, tags),
            }
        }
        self.hits = hits;
        self.apply_annotations(plan, cx);
    }

    #[inline]
    pub fn deadline(&self) -> i64 {
        self.timers.deadline()
    }

    pub fn fire_timers(&mut self, plan: &Pattern, cx: &Cx<'_>) {
        let mut run = self.run(plan, cx);
        while let Some(id) = run.next_due() {
            run.time_arrived(id);
        }
        self.apply_annotations(plan, cx);
    }

    /// `@SuppressOverlappingMatches` and `@DiscardPartialsOnMatch`.
    fn apply_annotations(&mut self, plan: &Pattern, cx: &Cx<'_>) {
        if !(plan.suppress_overlapping || plan.discard_partials) || self.matches.is_empty() {
            return;
        }
        let mut used = foldhash::HashSet::default();
        self.matches.retain(|(_, tags)| {
            let overlaps = events(tags).any(|event| used.contains(&event));
            used.extend(events(tags));
            !(overlaps && plan.suppress_overlapping)
        });
        if plan.discard_partials {
            let shares = |tags: &Tags| events(tags).any(|event| used.contains(&event));
            let remembers = |instance: &Instance| {
                instance.memory.iter().flat_map(|memory| memory.matches.iter().flatten()).any(shares)
            };
            let partial = self.instances.iter().filter(|(_, instance)| shares(&instance.tags) || remembers(instance));
            let mut doomed: Vec<_> = partial.map(|(id, instance)| Handle(id, instance.serial)).collect();
            doomed.sort_by_key(|handle| handle.1);
            let mut run = self.run(plan, cx);
            doomed.into_iter().for_each(|instance| _ = run.is_alive(instance).then(|| run.turn_false(instance.0)));
        }
    }
}

/// The identities of the events in a match.
fn events(tags: &Tags) -> impl Iterator<Item = usize> {
    tags.iter()
        .flat_map(|tag| tag.as_list().unwrap_or(std::slice::from_ref(tag)).addresses())
        .filter(|&address| address != 0)
}

impl Run<'_, '_> {
    #[inline]
    fn is_alive(&self, Handle(id, serial): Handle) -> bool {
        self.machine.instances.get(id).is_some_and(|instance| instance.serial == serial)
    }

    #[inline]
    fn handle(&self, id: Id) -> Handle {
        Handle(id, self.machine.instances[id].serial)
    }

    #[inline]
    fn create(&mut self, node: u32, parent: Id, tags: Tags) -> Handle {
        let Machine { instances, created, .. } = self.machine;
        *created += 1;
        let (children, siblings, timer) = Default::default();
        let id = instances.insert(Instance {
            serial: *created,
            node,
            parent,
            children,
            siblings,
            timer,
            due: super::NEVER,
            tags,
            memory: None,
        });
        if node != ROOT {
            let mut children = instances[parent].children;
            children.push(id, instances, |instances, id| &mut instances[id].siblings);
            instances[parent].children = children;
        }
        Handle(id, *created)
    }

    /// Ends an instance and all below it, telling no one.
    fn end(&mut self, id: Id) {
        while let Some(child) = self.machine.instances[id].children.first() {
            self.end(child);
        }
        self.stop_waiting(id);
        let instances = &mut self.machine.instances;
        let Instance { node, parent, .. } = instances[id];
        if node != ROOT {
            let mut children = instances[parent].children;
            children.remove(id, instances, |instances, id| &mut instances[id].siblings);
            instances[parent].children = children;
        }
        instances.discard(id);
    }
}
