//! What is known of an expression's value without any event: which field or constant it is a copy of, and which of
//! those are equal.

use std::rc::Rc;
use std::sync::Arc;

use indexmap::IndexMap;

use crate::epl::ast::Comparison;
use crate::expr::{EventType, Expr, Shape, Type, Value};

/// A field, perhaps of a nested event.
pub(super) type Path = Vec<String>;

/// The values that can be keys. Any others can be equal and yet be written differently, as 1 and 1.0 are.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Text,
    Whole,
}

impl Kind {
    pub fn of(ty: &Type) -> Option<Kind> {
        if ty.is_whole() { Some(Kind::Whole) } else { (*ty == Type::Text).then_some(Kind::Text) }
    }
}

/// The numbers are those of the tracer's events. Constants sort first, so one stands for all that equals it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Atom {
    Constant(Value),
    /// The value that chose an event's engine, whether or not a field still holds it.
    Key(usize),
    Field(usize, Path),
}

/// A part of an event that may be absent is unknown, since its null would not be the key.
#[derive(Clone, Default)]
pub(super) enum Term {
    #[default]
    Unknown,
    /// `context.id`, which each engine counts for itself.
    Serial,
    Value(Atom, Kind),
    Event(usize, Path, Arc<EventType>),
    Record(Option<Arc<Shape>>, Rc<[Term]>),
    /// A list that is not empty, with its first element.
    List(Rc<Term>),
}

impl Term {
    pub fn member(&self, name: &str) -> Term {
        match self {
            Term::Event(event, path, ty) if let Some(at) = ty.shape.find(name) => {
                let path = [&path[..], &[name.to_owned()]].concat();
                match &ty.types[at] {
                    Type::Event(nested) => Term::Event(*event, path, nested.clone()),
                    ty => Kind::of(ty).map_or(Term::Unknown, |kind| Term::Value(Atom::Field(*event, path), kind)),
                }
            }
            Term::Record(Some(shape), _) if let Some(at) = shape.find(name) => self.element(at),
            _ => Term::Unknown,
        }
    }

    fn element(&self, at: usize) -> Term {
        if let Term::Record(_, parts) = self { nth(parts, at) } else { Term::Unknown }
    }

    /// What holds whichever of the two it is.
    pub fn or(&self, other: &Term) -> Term {
        match (self, other) {
            (Term::Value(a, kind), Term::Value(b, other)) if a == b && kind == other => self.clone(),
            (Term::Record(shape, a), Term::Record(other, b))
                if shape.as_ref().map(|shape| &shape.fields) == other.as_ref().map(|shape| &shape.fields) =>
            {
                Term::Record(shape.clone(), a.iter().zip(b.iter()).map(|(a, b)| a.or(b)).collect())
            }
            _ => Term::Unknown,
        }
    }
}

pub(super) fn nth(terms: &[Term], at: usize) -> Term {
    terms.get(at).cloned().unwrap_or_default()
}

/// In which engines something happens.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Home {
    /// It needs a stream that has no events yet.
    Nowhere,
    #[default]
    Everywhere,
    /// In the engine of this event's key.
    With(usize),
}

/// What an expression can read at one point of a statement.
#[derive(Clone, Default)]
pub(super) struct Scope {
    pub home: Home,
    pub input: Term,
    pub streams: Vec<Term>,
    /// The homes of the streams whose windows keep the events of several keys in one order.
    pub mixed: Vec<Option<Home>>,
    pub aggregates: Vec<Term>,
    pub context: Rc<[Term]>,
    pub outer: Option<Rc<Scope>>,
}

impl Scope {
    pub fn on(&self, streams: impl IntoIterator<Item = Term>) -> Scope {
        Scope { streams: streams.into_iter().collect(), ..self.clone() }
    }

    pub fn set(&mut self, stream: usize, term: Term) {
        self.streams.resize(self.streams.len().max(stream + 1), Term::Unknown);
        self.streams[stream] = term;
    }

    pub fn term(&self, expr: &Expr) -> Term {
        match expr {
            Expr::Const(value) if value.as_text().is_some() => Term::Value(Atom::Constant(value.clone()), Kind::Text),
            Expr::Const(Value::Int(value)) => Term::Value(Atom::Constant(Value::Long((*value).into())), Kind::Whole),
            Expr::Const(value @ Value::Long(_)) => Term::Value(Atom::Constant(value.clone()), Kind::Whole),
            Expr::Input(field) => self.input.member(&field.name),
            Expr::WholeInput => self.input.clone(),
            Expr::Stream(stream) => nth(&self.streams, *stream),
            Expr::Slot(stream, at) => nth(&self.streams, *stream).element(*at),
            Expr::Element(of, at) => self.term(of).element(*at),
            Expr::Member(of, field) => self.term(of).member(&field.name),
            Expr::Outer(inner) if let Some(outer) = &self.outer => outer.term(inner),
            Expr::Context(property) => nth(&self.context, *property),
            Expr::Aggregate(slot) => nth(&self.aggregates, *slot),
            Expr::New(shape, parts) => Term::Record(shape.clone(), self.terms(parts).into()),
            Expr::Cast(inner, to @ (Type::Long | Type::Text)) => match self.term(inner) {
                Term::Value(atom, kind) if Kind::of(to) == Some(kind) => Term::Value(atom, kind),
                _ => Term::Unknown,
            },
            Expr::Call(function, args)
                if let ("[]", [list, Expr::Const(Value::Int(0))]) = (function.name(), &args[..]) =>
            {
                if let Term::List(first) = self.term(list) { Term::clone(&first) } else { Term::Unknown }
            }
            _ => Term::Unknown,
        }
    }

    pub fn terms<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Vec<Term> {
        exprs.into_iter().map(|expr| self.term(expr)).collect()
    }
}

/// Classes of equal atoms. Each entry leads to a lesser atom of its class, and the latest can be taken back.
#[derive(Default)]
pub(super) struct Equalities(IndexMap<Atom, Atom>);

impl Equalities {
    pub fn least<'a>(&'a self, mut atom: &'a Atom) -> &'a Atom {
        while let Some(lesser) = self.0.get(atom) {
            atom = lesser;
        }
        atom
    }

    pub fn join(&mut self, a: &Atom, b: &Atom) {
        let (a, b) = (self.least(a), self.least(b));
        if a != b {
            self.0.insert(a.max(b).clone(), a.min(b).clone());
        }
    }

    pub fn is_key(&self, atom: &Atom, event: usize) -> bool {
        self.least(atom) == self.least(&Atom::Key(event))
    }

    /// The fields that are equal to something else, each with the least of its class. Some come twice.
    pub fn fields(&self) -> impl Iterator<Item = (usize, &Path, &Atom)> {
        self.0.iter().flat_map(|(greater, lesser)| [greater, lesser]).filter_map(|atom| match atom {
            Atom::Field(event, path) => Some((*event, path, self.least(atom))),
            _ => None,
        })
    }

    pub fn equate(&mut self, a: &Term, b: &Term) {
        if let (Term::Value(a, kind), Term::Value(b, other)) = (a, b)
            && kind == other
        {
            self.join(a, b);
        }
    }

    /// Takes it that these conditions hold. `is` counts, since all null keys are in one engine.
    pub fn assume<'e>(&mut self, conditions: impl IntoIterator<Item = &'e Expr>, scope: &Scope) {
        let mut conditions: Vec<_> = conditions.into_iter().collect();
        while let Some(condition) = conditions.pop() {
            match condition {
                Expr::And(parts) => conditions.extend(parts),
                Expr::Compare(Comparison::Equal | Comparison::Is, pair) => {
                    self.equate(&scope.term(&pair[0]), &scope.term(&pair[1]))
                }
                _ => {}
            }
        }
    }

    pub fn mark(&self) -> usize {
        self.0.len()
    }

    pub fn forget_since(&mut self, mark: usize) {
        self.0.truncate(mark);
    }

    /// Only the parts of a term that hold an event's key, as the key of `named`.
    pub fn key_parts(&self, term: &Term, event: usize, named: usize) -> Term {
        let of = |part: &Term| self.key_parts(part, event, named);
        match term {
            Term::Value(atom, kind) if self.is_key(atom, event) => Term::Value(Atom::Key(named), *kind),
            Term::Event(_, _, ty) => {
                Term::Record(Some(ty.shape.clone()), ty.names().map(|name| of(&term.member(name))).collect())
            }
            Term::Record(shape, parts) => Term::Record(shape.clone(), parts.iter().map(of).collect()),
            Term::Serial => Term::Serial,
            _ => Term::Unknown,
        }
    }

    pub fn holds_key(&self, term: &Term, event: usize) -> bool {
        match term {
            Term::Value(atom, _) => self.is_key(atom, event),
            Term::Event(_, _, ty) => ty.names().any(|name| self.holds_key(&term.member(name), event)),
            Term::Record(_, parts) => parts.iter().any(|part| self.holds_key(part, event)),
            _ => false,
        }
    }

    /// The columns of a row of this type that hold an event's key.
    pub fn key_columns(&self, row: &Term, ty: &EventType, event: usize) -> Vec<Path> {
        let mut found = Vec::new();
        for (name, ty) in ty.names().zip(&ty.types) {
            let rests = match (row.member(name), ty) {
                (Term::Value(atom, kind), _) if Kind::of(ty) == Some(kind) && self.is_key(&atom, event) => vec![vec![]],
                (nested @ (Term::Event(..) | Term::Record(..)), Type::Event(ty)) => {
                    self.key_columns(&nested, ty, event)
                }
                _ => continue,
            };
            found.extend(rests.into_iter().map(|rest| [vec![name.to_owned()], rest].concat()));
        }
        found
    }
}
