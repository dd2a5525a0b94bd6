//! Everything that deployed modules have declared, by name.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::model::{Aggregate, IndexKey, Pick, Window};
use crate::epl::ast::{Declared, Name};
use crate::epl::{Problem, Result};
use crate::expr::{EventType, Expr, Type, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Space {
    Stream,
    Table,
    Variable,
    Context,
    Expression,
    Index,
    Model,
}

impl Space {
    fn noun(self) -> &'static str {
        ["event type", "table", "variable", "context", "expression", "index", "model"][self as usize]
    }
}

pub(crate) type Symbol = (Space, String);

#[derive(Clone, Default)]
pub(crate) struct Catalog {
    /// Each name's place in the list for its kind.
    names: BTreeMap<Space, BTreeMap<Arc<str>, usize>>,
    pub streams: Vec<Stream>,
    pub stores: Vec<Arc<Store>>,
    pub variables: Vec<Arc<Variable>>,
    pub contexts: Vec<Arc<Context>>,
    pub expressions: Vec<Arc<Declared>>,
    pub models: Vec<Arc<super::model::Model>>,
    /// The names of the statements that can be switched off and on.
    pub switchable: std::collections::BTreeSet<Arc<str>>,
}

#[derive(Clone)]
pub(crate) struct Stream {
    pub ty: Arc<EventType>,
    /// For a variant stream, the types that it takes; none means any.
    pub variant: Option<Vec<String>>,
    /// The named window of this name.
    pub store: Option<usize>,
}

/// A named window or a table.
pub(crate) struct Store {
    pub ty: Arc<EventType>,
    pub context: Option<usize>,
    pub kind: StoreKind,
}

pub(crate) enum StoreKind {
    Window { stream: usize, window: Window },
    Table(Table),
}

pub(crate) struct Table {
    pub key: Vec<usize>,
    pub primary: IndexKey,
    pub aggregates: Vec<TableAggregate>,
}

pub(crate) struct TableAggregate {
    pub column: usize,
    /// The function as it was declared, in lower case.
    pub name: String,
    pub aggregate: Aggregate,
    pub pick: Pick,
}

impl Store {
    pub fn table(&self) -> Option<&Table> {
        if let StoreKind::Table(table) = &self.kind { Some(table) } else { None }
    }
}

pub(crate) struct Variable {
    pub name: String,
    pub ty: Type,
    pub context: Option<usize>,
    pub constant: bool,
    /// A constant's value, if it is known without running anything.
    pub value: Option<Value>,
}

#[derive(Clone)]
pub(crate) struct Context {
    pub name: String,
    pub levels: Vec<ContextLevel>,
    /// The patterns that have a name, with their tags.
    pub groups: Vec<(String, Vec<Tag>)>,
}

/// A name, its place among the partition's properties, and its type.
pub(crate) type Tag = (String, usize, Type);

#[derive(Clone, Default)]
pub(crate) struct ContextLevel {
    pub name: String,
    /// The first of the partition's properties that belong to this level.
    pub base: usize,
    pub properties: Vec<ContextProperty>,
    /// For each event type that the level divides among its partitions, how.
    pub shares: Vec<(String, Share)>,
    pub ends: bool,
}

#[derive(Clone)]
pub(crate) struct ContextProperty {
    pub name: String,
    pub ty: Type,
    pub index: usize,
    /// Its place in the level's key, if it is part of that.
    pub part: Option<usize>,
    /// It can be named without `context.` before it.
    pub bare: bool,
}

#[derive(Clone)]
pub(crate) struct Share {
    pub conditions: Vec<Expr>,
    /// An event belongs to the partition whose key has these values.
    pub key: Vec<Expr>,
    /// Or to each whose numbered condition it meets.
    pub categories: Vec<Expr>,
}

impl Catalog {
    pub fn find(&self, space: Space, name: &str) -> Option<usize> {
        self.names.get(&space)?.get(name).copied()
    }

    pub fn names(&self, space: Space) -> impl Iterator<Item = &str> {
        self.names.get(&space).into_iter().flat_map(|names| names.keys().map(|name| &**name))
    }

    pub fn unknown(&self, spaces: &[Space], name: &Name) -> Box<Problem> {
        let nouns: Vec<_> = spaces.iter().map(|space| space.noun()).collect();
        Problem::new(name.span, format!("no {} is named `{name}`", nouns.join(" or ")))
            .suggest(&name.text, spaces.iter().flat_map(|&space| self.names(space)))
    }

    pub fn define(&mut self, space: Space, name: &Name, id: usize) -> Result<()> {
        let rivals: &[Space] = match space {
            Space::Stream => &[Space::Stream, Space::Table],
            Space::Variable => &[Space::Variable, Space::Table],
            Space::Table => &[Space::Table, Space::Stream, Space::Variable],
            _ => &[space],
        };
        if let Some(taken) = rivals.iter().find(|&&rival| self.find(rival, &name.text).is_some()) {
            return Err(Problem::new(name.span, format!("the {} `{name}` is already declared", taken.noun())));
        }
        self.names.entry(space).or_default().insert(name.text.as_str().into(), id);
        Ok(())
    }

    /// The store that a symbol names, if it names one.
    pub fn store_of(&self, (space, name): &Symbol) -> Option<usize> {
        match space {
            Space::Stream => self.streams[self.find(*space, name)?].store,
            Space::Table => self.find(*space, name),
            _ => None,
        }
    }
}
