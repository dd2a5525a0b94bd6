//! The plans of causal models and of `diagnose`.

use std::sync::Arc;

use crate::expr::calendar::Duration;
use crate::expr::graph::{Column, Edges};
use crate::expr::{EventType, Expr, Shape, Value};

pub(crate) struct Model {
    /// The tables that it is drawn from.
    pub stores: Vec<usize>,
    pub links: Links,
    /// How a list shows a symptom or a problem: as a row of this type, or else by its name alone.
    pub node: Option<Arc<EventType>>,
}

pub(crate) enum Links {
    Table { edges: Edges, probability: Option<Expr>, problems: Option<Listing>, symptoms: Option<Listing> },
    Classes(Classes),
}

/// A table of names, perhaps with one more value for each.
pub(crate) struct Listing {
    pub store: usize,
    pub name: Column,
    pub detail: Option<Expr>,
}

pub(crate) struct Classes {
    /// The detail is an object's class.
    pub objects: Listing,
    /// With the name of each edge's relation.
    pub relations: Option<(Edges, Expr)>,
    /// Each class with the one that it extends.
    pub parents: Vec<(Value, Value)>,
    /// Each with its prior. Here and in `rules`, those of a subclass come first.
    pub problems: Vec<(ClassEvent, Option<f64>)>,
    pub symptoms: Vec<ClassEvent>,
    pub rules: Vec<Rule>,
}

pub(crate) struct ClassEvent {
    pub class: Value,
    pub name: Value,
}

pub(crate) struct Rule {
    /// The cause, and the effect.
    pub ends: [ClassEvent; 2],
    /// Whether the relation is followed backwards, and its name. Without one, both are on the same object.
    pub via: Option<(bool, Value)>,
    pub probability: f64,
}

/// A class, and then those that it inherits from.
pub(crate) fn lineage<'a>(parents: &'a [(Value, Value)], class: &'a Value) -> impl Iterator<Item = &'a Value> {
    let parent = |class: &&Value| parents.iter().find(|(child, _)| child == *class).map(|(_, parent)| parent);
    std::iter::successors(Some(class), parent)
}

#[derive(Debug)]
pub(crate) struct Diagnose {
    pub model: usize,
    /// An event's object and name.
    pub symptom: [Expr; 2],
    pub by_likelihood: bool,
    /// The arguments of the score, in the order of [`Diagnose::weights`].
    pub weights: [Expr; 3],
    pub faults: usize,
    pub top: usize,
    pub without_null: bool,
    pub settle: Option<Duration>,
    pub shape: Arc<Shape>,
}

impl Diagnose {
    /// The name and the default of each argument of a score.
    pub fn weights(by_likelihood: bool) -> [(&'static str, f64); 3] {
        if by_likelihood {
            [("loss", 0.05), ("spurious", 0.001), ("prior", 0.01)]
        } else {
            [("lost", 1.0), ("spurious", 10.0), ("fault", 0.0)]
        }
    }

    pub fn is_weight(by_likelihood: bool, weight: f64) -> bool {
        (0.0..=if by_likelihood { 1.0 } else { 1e4 }).contains(&weight)
    }
}
