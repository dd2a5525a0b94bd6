//! Says what mixes the keys, and what to write instead.

use super::Stage;
use super::links::{Links, Node};
use super::terms::{Atom, Home, Path, Term};
use super::tracer::Tracer;
use crate::epl::Problem;

pub(super) fn describe(stage: Stage) -> &'static str {
    match stage {
        Stage::Sourced => "in the engines that read the sources",
        Stage::Rekeyed => "in the engines of `@Rekey`",
        Stage::Global => "in the one engine of `@Global`",
    }
}

/// How to get a stream, a store or a variable into a later stage.
pub(super) fn bring(links: &Links<'_>, node: Node, stage: Stage, key: Option<&str>) -> String {
    let name = links.name(node);
    let (annotation, copy) = match (stage, key) {
        (Stage::Global, _) => ("@Global".to_owned(), format!("All{name}")),
        (_, None) => ("@Rekey(…)".to_owned(), format!("Rekeyed{name}")),
        (_, Some(key)) => {
            let (first, rest) = key.split_at(key.ceil_char_boundary(1));
            (format!("@Rekey({key})"), format!("{name}By{}{rest}", first.to_uppercase()))
        }
    };
    match node {
        Node::Stream(_) => format!("read `{copy}` from `{annotation} insert into {copy} select * from {name}`"),
        Node::Store(_) => format!("fill `{name}` from a stream of `{annotation} insert into …`"),
        Node::Variable(_) => format!("set `{name}` from a stream of `{annotation} insert into …`"),
    }
}

/// The fields among some values, for a message.
pub(super) fn listed(values: &[Term]) -> String {
    let name = |value: &Term| match value {
        Term::Value(Atom::Field(_, path), _) => Some(format!("`{}`", path.join("."))),
        _ => None,
    };
    let names: Option<Vec<_>> = values.iter().map(name).collect();
    names.filter(|names| !names.is_empty()).map_or("values that are not the key".to_owned(), |names| names.join(", "))
}

impl Tracer<'_> {
    fn key_name(&self, event: usize) -> Option<String> {
        self.events[event].keys.first().map(|path| path.join("."))
    }

    fn keyed_by(&self, event: usize) -> String {
        let name = self.links.name(self.events[event].node);
        match self.key_name(event) {
            Some(key) => format!("`{name}` is keyed by `{key}`"),
            None => format!("`{name}` is divided among the engines with no string or whole number that holds the key"),
        }
    }

    fn problem(&self, cause: String, remedies: impl IntoIterator<Item = String>) -> Box<Problem> {
        Problem::new(self.links.plans[self.number].span, cause).help(Vec::from_iter(remedies).join("; or "))
    }

    /// The ways to divide an event's stream otherwise, if the statement would be right with `key` as its key.
    fn crossings(&self, event: usize, key: Option<&Path>) -> impl Iterator<Item = String> {
        let node = self.events[event].node;
        let key = key.filter(|path| path.len() == 1 && self.stage == Stage::Sourced).map(|path| path[0].as_str());
        let rekey = key.map(|key| bring(self.links, node, Stage::Rekeyed, Some(key)));
        rekey.into_iter().chain([bring(self.links, node, Stage::Global, None)])
    }

    /// State that is kept apart only by `values`. In `fix`, KEY stands for the key's name.
    pub fn mixes(&self, home: Home, cause: &str, fix: Option<&str>, values: &[Term]) -> Box<Problem> {
        let Home::With(event) = home else { return self.in_every_engine() };
        let other = values.iter().find_map(|value| match value {
            Term::Value(Atom::Field(event, path), _) => Some((*event, path)),
            _ => None,
        });
        let fix = match self.key_name(event) {
            Some(key) => fix.map(|fix| fix.replace("KEY", &key)),
            None => self.keep_key(event),
        };
        let crossings = self.crossings(other.map_or(event, |(event, _)| event), other.map(|(_, path)| path));
        self.problem(format!("{}, but {cause}", self.keyed_by(event)), fix.into_iter().chain(crossings))
    }

    /// An event that is wanted at `home`, but may be in any engine.
    pub fn untied(&self, event: usize, home: Home, by: &str) -> Box<Problem> {
        let Home::With(other) = home else {
            return self.mixes(Home::With(event), "every engine would need all of it here", None, &[]);
        };
        let fields = || self.equal.fields();
        let compared = fields().find(|&(own, _, least)| {
            own == event && !self.equal.is_key(least, event) && fields().any(|(of, _, its)| of != event && its == least)
        });
        let (name, subject) = (self.links.name(self.events[other].node), self.keyed_by(event));
        let (cause, fix) = match (self.key_name(event), self.key_name(other)) {
            (Some(_), Some(theirs)) => (
                format!("{subject}, but {by} does not make that equal to the `{theirs}` of `{name}`"),
                Some("relate the two keys with `=`".to_owned()),
            ),
            (None, _) => (format!("{subject}, and {by} relates it to `{name}`"), self.keep_key(event)),
            (_, None) => {
                (format!("{}, and {by} relates it to other events", self.keyed_by(other)), self.keep_key(other))
            }
        };
        let crossings = Vec::from_iter(self.crossings(event, compared.map(|(_, path, _)| path))).join("; or ");
        self.problem(cause, fix.into_iter().chain([format!("{crossings}; the other streams must then do the same")]))
    }

    /// The remedy for a stream or a store that has lost its key.
    fn keep_key(&self, event: usize) -> Option<String> {
        let node = self.events[event].node;
        let is_source = matches!(node, Node::Stream(stream) if self.links.sources.contains_key(&stream));
        (!is_source).then(|| format!("let every statement that writes `{}` pass the key on", self.links.name(node)))
    }

    pub fn in_every_engine(&self) -> Box<Problem> {
        let inputs = self.links.inputs[self.number].iter();
        let divided = inputs.copied().find(|node| self.columns.contains_key(node));
        let cause = "this statement needs no event to give a row, so every engine would give one";
        let remedy = divided.map_or("read streams of `@Global insert into …`".to_owned(), |node| {
            bring(self.links, node, Stage::Global, None)
        });
        self.problem(cause.to_owned(), [remedy])
    }
}
