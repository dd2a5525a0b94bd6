//! Plans `create model`.

use std::cmp::Reverse;
use std::sync::Arc;

use super::bind::{coerce, column};
use super::catalog::Space;
use super::model::{Body, ClassEvent, Classes, Links, Listing, Model, Rule, lineage};
use super::scope::Scope;
use super::{Planned, Planner};
use crate::epl::ast::{self, Call, ClassRule, Name};
use crate::epl::{Problem, Result, refuse};
use crate::expr::graph::Edges;
use crate::expr::{EventType, Expr, Type, Value};

/// Each step through a model tries its rules in turn.
const MAX_RULES: usize = 2000;

impl Model {
    pub(super) fn node_type(&self) -> Type {
        self.node.clone().map_or(Type::Text, Type::Event)
    }
}

impl Planner<'_> {
    pub(super) fn model(&mut self, model: &ast::Model) -> Result<Planned> {
        let (ast::Model::Edges { name, .. } | ast::Model::Classes { name, .. }) = model;
        if self.context.is_some() {
            refuse!(name.span, "a model belongs to no context, though statements in one can use it");
        }
        let (links, node) = match model {
            ast::Model::Edges { edges, problems, symptoms, .. } => {
                let (edges, probability) =
                    self.model_edges(edges, 2, &Type::Double, "Causes(cause, effect [, probability])")?;
                let problems =
                    problems.as_ref().map(|call| self.listing(call, 1, Some(Type::Double), "Problems(name [, prior])"));
                let symptoms = symptoms.as_ref().map(|call| self.listing(call, 1, None, "Symptoms(name)"));
                (
                    Links::Table {
                        edges,
                        probability,
                        problems: problems.transpose()?,
                        symptoms: symptoms.transpose()?,
                    },
                    None,
                )
            }
            ast::Model::Classes { objects, relations, rules, .. } => {
                let objects = self.listing(objects, 2, Some(Type::Text), "Objects(id, class)")?;
                let relations = relations
                    .as_ref()
                    .map(|call| self.model_edges(call, 3, &Type::Text, "Relations(src, dst, relation)"));
                let relations = relations.transpose()?.and_then(|(edges, relation)| Some((edges, relation?)));
                let (parents, problems, symptoms, planned) = Default::default();
                let mut classes = Classes { objects, relations, parents, problems, symptoms, rules: planned };
                self.class_rules(name, rules, &mut classes)?;
                let node = EventType::new("", ["object", "name"].map(|field| (field.to_owned(), Type::Text)));
                (Links::Classes(classes), Some(Arc::new(node)))
            }
        };
        let stores = self.uses.iter().filter_map(|symbol| self.catalog.store_of(symbol)).collect();
        self.define(Space::Model, name, self.catalog.models.len())?;
        self.catalog.models.push(Arc::new(Model { stores, links, node }));
        Ok((Body::Declaration, None))
    }

    /// A table, and those of its values that are given, of which `needed` must be.
    fn model_table(&mut self, call: &Call, needed: usize, types: &[Type], form: &str) -> Result<(usize, Vec<Expr>)> {
        let (store, scope) = self.store_call(call)?;
        if self.catalog.stores[store].table().is_none_or(|table| !table.aggregates.is_empty()) {
            refuse!(call.name.span, "a model is drawn from tables that have no aggregates");
        }
        if !(needed..=types.len()).contains(&call.args.len()) {
            refuse!(call.name.span, "expected a table and its columns, as in `{form}`");
        }
        let value = |(arg, wanted): (&ast::Expr, &Type)| match self.row_value(arg, &scope)? {
            (_, ty) if wanted.is_numeric() && !ty.is_numeric() => {
                refuse!(arg.span, "expected a number, but this is {ty}")
            }
            value => Ok(coerce(value, wanted)),
        };
        Ok((store, call.args.iter().zip(types).map(value).collect::<Result<_>>()?))
    }

    fn model_edges(&mut self, call: &Call, needed: usize, third: &Type, form: &str) -> Result<(Edges, Option<Expr>)> {
        let (store, values) = self.model_table(call, needed, &[Type::Text, Type::Text, third.clone()], form)?;
        let ends = [0, 1].map(|end| column(values[end].clone()));
        Ok((Edges { store, ends, condition: None }, values.get(2).cloned()))
    }

    fn listing(&mut self, call: &Call, needed: usize, detail: Option<Type>, form: &str) -> Result<Listing> {
        let (store, values) =
            self.model_table(call, needed, &Vec::from_iter([Type::Text].into_iter().chain(detail)), form)?;
        Ok(Listing { store, name: column(values[0].clone()), detail: values.get(1).cloned() })
    }

    fn probability(&mut self, written: &Option<ast::Expr>) -> Result<Option<f64>> {
        let Some(written) = written else { return Ok(None) };
        match self.number(written, &Scope::default())?.0.as_const().and_then(Value::as_double) {
            Some(chance) if chance > 0.0 && chance <= 1.0 => Ok(Some(chance)),
            _ => refuse!(written.span, "a probability is a constant above 0 and at most 1"),
        }
    }

    fn class_rules(&mut self, model: &Name, rules: &[ClassRule], classes: &mut Classes) -> Result<()> {
        if rules.len() > MAX_RULES {
            refuse!(model.span, "a model has at most {MAX_RULES} rules");
        }
        let text = |name: &Name| Value::text(&name.text);
        let event = |event: &ast::ClassEvent| ClassEvent { class: text(&event.class), name: text(&event.name) };
        for rule in rules {
            match rule {
                ClassRule::Extends(class, parent) => {
                    if classes.parents.iter().any(|(known, _)| *known == text(class)) {
                        refuse!(class.span, "`{class}` already extends a class");
                    }
                    if lineage(&classes.parents, &text(parent)).any(|above| *above == text(class)) {
                        refuse!(parent.span, "`{class}` would extend itself");
                    }
                    classes.parents.push((text(class), text(parent)));
                }
                ClassRule::Problem(problem, prior) => classes.problems.push((event(problem), self.probability(prior)?)),
                ClassRule::Symptom(symptom) => classes.symptoms.push(event(symptom)),
                ClassRule::Causes { cause, effect, via, probability } => {
                    if let (Some((_, relation)), None) = (via, &classes.relations) {
                        refuse!(relation.span, "`via` needs a table of `relations`");
                    }
                    classes.rules.push(Rule {
                        ends: [event(cause), event(effect)],
                        via: via.as_ref().map(|(reverse, relation)| (*reverse, text(relation))),
                        probability: self.probability(probability)?.unwrap_or(1.0),
                    });
                }
            }
        }
        let Classes { parents, problems, rules: planned, .. } = classes;
        let depth = |event: &ClassEvent| Reverse(lineage(parents, &event.class).count());
        problems.sort_by_cached_key(|(problem, _)| depth(problem));
        planned.sort_by_cached_key(|rule| rule.ends.each_ref().map(depth));
        check_loose_ends(rules)
    }
}

/// A misspelt name would silently cut a chain of causes.
fn check_loose_ends(rules: &[ClassRule]) -> Result<()> {
    // What can be set off, and what leads to something that can be seen.
    let (mut raised, mut heeded) = (Vec::new(), Vec::new());
    for rule in rules {
        match rule {
            ClassRule::Extends(..) => {}
            ClassRule::Problem(problem, _) => raised.push(&problem.name),
            ClassRule::Symptom(symptom) => heeded.push(&symptom.name),
            ClassRule::Causes { cause, effect, .. } => {
                raised.push(&effect.name);
                heeded.push(&cause.name);
            }
        }
    }
    let faults = ["is not a symptom, and causes nothing", "is not a problem, and nothing causes it"];
    for (names, others, fault) in [(&raised, &heeded, faults[0]), (&heeded, &raised, faults[1])] {
        if let Some(loose) = names.iter().find(|name| others.iter().all(|other| other.text != name.text)) {
            let problem = Problem::new(loose.span, format!("`{loose}` {fault}"));
            return Err(problem.suggest(&loose.text, others.iter().map(|other| other.text.as_str())));
        }
    }
    Ok(())
}
