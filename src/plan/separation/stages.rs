//! Gives each statement the stage of what it reads, and refuses one that would need two.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use super::links::{Links, Node};
use super::patterns::needs_event;
use super::refusals::{bring, describe};
use super::terms::Kind;
use super::{Crossing, Refusal, Stage};
use crate::epl::{Problem, Result};
use crate::plan::model::{Body, Origin, Plan, Rekey, ResultKind, Trigger, Window};

/// What nothing has reached yet has no stage.
#[derive(Default)]
pub(super) struct Stages {
    pub of_statement: Vec<Option<Stage>>,
    pub of_node: HashMap<Node, Stage>,
    pub crossings: BTreeMap<usize, Crossing>,
}

impl Stages {
    pub fn new(links: &Links<'_>) -> std::result::Result<Stages, Refusal> {
        let mut stages = Stages { of_statement: vec![None; links.plans.len()], ..Stages::default() };
        for (number, plan) in links.plans.iter().enumerate() {
            stages.add_crossings(links, plan).map_err(|problem| (number, problem))?;
        }
        let sourced = links.sources.keys().map(|&stream| (links.node_of(stream), Stage::Sourced));
        let crossed = stages.crossings.iter().map(|(&stream, crossing)| (Node::Stream(stream), crossing.stage));
        let given: Vec<_> = sourced.chain(crossed).collect();
        stages.of_node.extend(given.iter().copied());
        let readers = |(node, stage): (Node, Stage)| links.readers(node).iter().map(move |&reader| (reader, stage));
        stages.spread(links, given.into_iter().flat_map(readers).collect());
        let timed = (0..links.plans.len()).filter(|&number| starts_itself(links.plans[number]));
        stages.spread(links, timed.map(|number| (number, Stage::Global)).collect());
        let mut named = HashMap::<&str, Vec<usize>>::default();
        for (number, plan) in links.plans.iter().enumerate().filter(|(_, plan)| plan.is_switchable()) {
            plan.name.iter().for_each(|name| named.entry(name).or_default().push(number));
        }
        for number in 0..links.plans.len() {
            stages
                .check_inputs(links, number)
                .and_then(|()| stages.check_outputs(links, number))
                .and_then(|()| stages.check_switch(links, number, &named))
                .map_err(|problem| (number, problem))?;
        }
        Ok(stages)
    }

    fn add_crossings(&mut self, links: &Links<'_>, plan: &Plan) -> Result<()> {
        let Some(rekey) = &plan.rekey else { return Ok(()) };
        for &stream in &plan.writes {
            let ty = &links.catalog.streams[stream].ty;
            let crossing = match rekey {
                Rekey::Global => Crossing { stage: Stage::Global, key: None },
                Rekey::By(field) => {
                    if let Some((_, found)) = ty.field(&field.text).filter(|(_, found)| Kind::of(found).is_none()) {
                        let cause = format!("a key is a string or a whole number, and `{field}` is {found}");
                        return Err(Problem::new(field.span, cause).help("convert it with cast(…, string)"));
                    }
                    Crossing { stage: Stage::Rekeyed, key: ty.shape.find(&field.text) }
                }
            };
            if links.sources.contains_key(&stream) {
                let cause = format!("`{}` comes from a source, which has already divided it", ty.name());
                return Err(Problem::new(plan.span, cause).help("insert into a new stream"));
            }
            if *self.crossings.entry(stream).or_insert(crossing) != crossing {
                return Err(self.disagreement(links, plan, stream));
            }
        }
        Ok(())
    }

    fn disagreement(&self, links: &Links<'_>, plan: &Plan, stream: usize) -> Box<Problem> {
        let ty = &links.catalog.streams[stream].ty;
        let key = self.crossings[&stream].key;
        let written = key.map_or("@Global".to_owned(), |key| format!("@Rekey({})", ty.shape.fields[key]));
        Problem::new(plan.span, format!("another statement inserts into `{}` with `{written}`", ty.name()))
            .help(format!("start this one with `{written}` too, or insert into a new stream"))
    }

    /// The first stage to reach something stays. A second is refused later.
    fn spread(&mut self, links: &Links<'_>, mut reached: VecDeque<(usize, Stage)>) {
        while let Some((number, stage)) = reached.pop_front() {
            if self.of_statement[number].is_some() {
                continue;
            }
            self.of_statement[number] = Some(stage);
            for &node in &links.outputs[number] {
                self.of_node.entry(node).or_insert_with(|| {
                    reached.extend(links.readers(node).iter().map(|&reader| (reader, stage)));
                    stage
                });
            }
        }
    }

    fn check_inputs(&self, links: &Links<'_>, number: usize) -> Result<()> {
        let span = links.plans[number].span;
        for &node in &links.outputs[number] {
            if matches!(node, Node::Store(store) if links.references.contains(&store)) {
                let cause = format!("a source fills `{}` alike in every engine", links.name(node));
                return Err(Problem::new(span, format!("{cause}, and this statement would change it in only one"))
                    .help("write to the source's topic, or keep these rows in another table"));
            }
        }
        let staged = || links.inputs[number].iter().filter_map(|&node| Some((*self.of_node.get(&node)?, node)));
        match staged().min().zip(staged().max()) {
            Some(((first, early), (last, late))) if first != last => {
                let [here, there] = [first, last].map(describe);
                let cause = format!("`{}` is {here}, but `{}` is {there}", links.name(early), links.name(late));
                Err(Problem::new(span, format!("{cause}, and this statement needs both"))
                    .help(bring(links, early, last, None)))
            }
            _ => Ok(()),
        }
    }

    fn check_outputs(&self, links: &Links<'_>, number: usize) -> Result<()> {
        let (plan, own) = (links.plans[number], self.of_statement[number]);
        if let (Some(Rekey::By(_)), Some(stage @ (Stage::Rekeyed | Stage::Global))) = (&plan.rekey, own) {
            let help = match stage {
                Stage::Global => "leave `@Rekey` out: in that engine no statement needs a key",
                _ => "use `@Global` here, or put `@Rekey` on a statement that reads the source's own events",
            };
            let cause = format!("this statement runs {}, from where `@Rekey` cannot divide events", describe(stage));
            return Err(Problem::new(plan.span, cause).help(help));
        }
        for &node in &links.outputs[number] {
            let Some(&stage) = self.of_node.get(&node) else { continue };
            let elsewhere = own.filter(|&own| own != stage);
            if let Node::Stream(stream) = node
                && self.crossings.contains_key(&stream)
            {
                if plan.rekey.is_none() && (stage == Stage::Rekeyed || elsewhere.is_some()) {
                    return Err(self.disagreement(links, plan, stream));
                }
            } else if let Some(own) = elsewhere {
                let (name, [here, there]) = (links.name(node), [own, stage].map(describe));
                let help = format!("insert into a new stream, or start all that insert into `{name}` with `@Global`");
                let cause = format!("this statement runs {here}, but `{name}` is {there}");
                return Err(Problem::new(plan.span, cause).help(help));
            }
        }
        Ok(())
    }

    /// A switch is seen only by the engine in which it is thrown.
    fn check_switch(&self, links: &Links<'_>, number: usize, named: &HashMap<&str, Vec<usize>>) -> Result<()> {
        let plan = links.plans[number];
        let (Body::Trigger(trigger), Some(stage)) = (&plan.body, self.of_statement[number]) else { return Ok(()) };
        let Trigger::Switch(switch) = &**trigger else { return Ok(()) };
        let name = &switch.statement;
        let mut targets = named.get(name.text.as_str()).into_iter().flatten().filter_map(|&at| self.of_statement[at]);
        if stage != Stage::Global || targets.any(|stage| stage != Stage::Global) {
            return Err(Problem::new(plan.span, format!("this would switch `{name}` in only one engine"))
                .help("let both statements read streams of `@Global insert into …`"));
        }
        Ok(())
    }
}

/// Whether a statement can give a row in an engine that has had no event for it.
pub(super) fn starts_itself(plan: &Plan) -> bool {
    let has =
        |wanted: fn(&Window) -> bool| plan.feeds.iter().flat_map(|feed| &feed.window).any(|it| any_part(it, wanted));
    let by_select = match &plan.body {
        Body::Select(select) => {
            let sums_up =
                select.results.kind == ResultKind::RowForAll || has(|it| matches!(it, Window::Statistics(..)));
            let is_asked = select.rate.as_ref().is_some_and(|rate| rate.terminated.is_some())
                || has(|it| matches!(it, Window::Batch(batch) if batch.start_eager));
            (sums_up && is_asked) || plan.feeds.iter().all(|feed| matches!(feed.origin, Origin::Store(_)))
        }
        _ => false,
    };
    by_select || plan.feeds.iter().any(|feed| matches!(&feed.origin, Origin::Pattern(pattern) if !needs_event(pattern)))
}

pub(super) fn any_part(window: &Window, wanted: fn(&Window) -> bool) -> bool {
    wanted(window)
        || match window {
            Window::Grouped(_, inner) => any_part(inner, wanted),
            Window::Intersection(parts) | Window::Union(parts) => parts.iter().any(|part| any_part(part, wanted)),
            Window::Statistics(inner, plan) => inner.iter().chain(&plan.then).any(|part| any_part(part, wanted)),
            _ => false,
        }
}
