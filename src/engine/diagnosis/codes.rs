//! The part of a model that has been needed since its tables last changed: the symptoms that each problem causes,
//! and the problems that can cause each symptom. Its numbers depend on what was asked first, so no answer may.

use std::sync::Arc;

use foldhash::HashMap;

use super::links::{Node, Reader};
use crate::engine::graph::{BACKWARDS, FORWARDS, Reach};

#[derive(Default)]
pub(in crate::engine) struct Codes {
    pub(super) problems: Vec<Problem>,
    /// The length of each problem's code, in a list that is small enough to stay in the cache.
    pub(super) sizes: Vec<u32>,
    pub(super) symptoms: Vec<Symptom>,
    pub(super) scratch: super::decode::Scratch,
    problem_numbers: HashMap<Node, u32>,
    /// Only nodes that the model knows, so that stray alarms do not make it grow.
    symptom_numbers: HashMap<Node, u32>,
    /// Whoever keeps its numbers can tell by this whether they still hold.
    pub(super) edition: Arc<()>,
    bytes: usize,
}

pub(super) struct Problem {
    pub node: Node,
    pub prior: Option<f64>,
    /// Its symptoms in the order of their nodes, each with its probability.
    pub code: Vec<(u32, f64)>,
}

/// The symptoms of a cycle are one, named after the least of them.
pub(super) struct Symptom {
    pub node: Node,
    /// In the order of their nodes, once they have been looked for.
    pub candidates: Option<Vec<u32>>,
}

impl Codes {
    /// The number of a symptom that some problem can cause. Its candidates are then known.
    pub(super) fn symptom(&mut self, node: &Node, reader: Reader<'_, '_>) -> Option<u32> {
        let known = self.symptom_numbers.get(node).copied();
        if known.is_some_and(|number| self.symptoms[number as usize].candidates.is_some()) {
            return known;
        }
        let above = Reach::of(node.clone(), |node| reader.neighbours(node, BACKWARDS));
        let as_problem = |(node, &part): (&Node, &usize)| {
            reader.as_problem(node, above.exits[part].is_empty()).map(|prior| (node.clone(), prior))
        };
        let mut problems = Vec::from_iter(above.nodes.iter().filter_map(as_problem));
        problems.sort_by(|a, b| a.0.cmp(&b.0));
        let numbers = problems.into_iter().map(|(problem, prior)| self.problem(problem, prior, reader));
        let candidates: Vec<u32> = numbers.collect::<Option<_>>()?;
        let number = *self.symptom_numbers.get(node)?;
        self.bytes += size_of_val(&candidates[..]);
        self.symptoms[number as usize].candidates = Some(candidates);
        Some(number)
    }

    pub(super) fn candidates(&self, symptom: u32) -> &[u32] {
        self.symptoms[symptom as usize].candidates.as_deref().unwrap_or_default()
    }

    /// The numbers of all the model's problems, in the order of their nodes.
    pub(super) fn all_problems(&mut self, reader: Reader<'_, '_>) -> Option<Vec<u32>> {
        let mut numbers = Vec::new();
        for node in reader.possible_problems() {
            let is_root = || Reach::of(node.clone(), |node| reader.neighbours(node, BACKWARDS)).parts.len() == 1;
            if let Some(prior) =
                reader.as_problem(&node, false).or_else(|| reader.as_problem(&node, true).filter(|_| is_root()))
            {
                numbers.push(self.problem(node, prior, reader)?);
            }
        }
        Some(numbers)
    }

    /// Probabilities multiply along a path, and paths that join act as independent chances.
    /// Gives nothing once the codes are over the cap on state.
    fn problem(&mut self, node: Node, prior: Option<f64>, reader: Reader<'_, '_>) -> Option<u32> {
        if let Some(&number) = self.problem_numbers.get(&node) {
            return Some(number);
        }
        reader.cx.can_hold(self.bytes).then_some(())?;
        let below = Reach::of(node.clone(), |node| reader.neighbours(node, FORWARDS));
        let (mut spared, mut code) = (vec![1.0; below.parts.len()], Vec::new());
        spared[0] = 0.0;
        for (part, exits) in below.exits.iter().enumerate() {
            let chance = 1.0 - spared[part];
            exits.iter().for_each(|&(next, link)| spared[next] *= 1.0 - chance * link);
            let has_cause = part > 0 || !reader.neighbours(&node, BACKWARDS).is_empty();
            let members = Vec::from_iter(below.members(part).filter(|member| reader.is_symptom(member, has_cause)));
            code.extend(self.merged_symptom(&members).map(|number| (number, chance)));
        }
        code.sort_by(|a, b| self.symptoms[a.0 as usize].node.cmp(&self.symptoms[b.0 as usize].node));
        self.bytes += size_of::<Problem>() + size_of_val(&code[..]);
        let number = self.problems.len() as u32;
        self.problem_numbers.insert(node.clone(), number);
        self.sizes.push(code.len() as u32);
        self.problems.push(Problem { node, prior, code });
        Some(number)
    }

    fn merged_symptom(&mut self, members: &[&Node]) -> Option<u32> {
        let least = *members.iter().min()?;
        Some(self.symptom_numbers.get(least).copied().unwrap_or_else(|| {
            let number = self.symptoms.len() as u32;
            self.symptoms.push(Symptom { node: least.clone(), candidates: None });
            self.symptom_numbers.extend(members.iter().map(|&member| (member.clone(), number)));
            number
        }))
    }
}
