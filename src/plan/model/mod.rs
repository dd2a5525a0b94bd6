//! The typed plan of a statement: all that the engine needs to run it, and none of its state.

mod causes;
mod feed;
mod matching;
mod results;

use std::sync::Arc;

pub(crate) use causes::*;
pub(crate) use feed::*;
pub(crate) use matching::*;
pub(crate) use results::*;

use super::catalog::{Catalog, StoreKind, Symbol};
use crate::epl::ast::Direction;
use crate::epl::{Problem, Span};
use crate::expr::regex::Regex;
use crate::expr::{EventType, Expr};

pub(crate) struct Plan {
    pub name: Option<Arc<str>>,
    pub span: Span,
    pub priority: i32,
    /// `@Drop`: statements of lower rank do not see the events that this one takes.
    pub drops: bool,
    /// `@Off`.
    pub starts_off: bool,
    pub rekey: Option<Rekey>,
    /// `@Evidence`: how many entries its alerts show.
    pub evidence: Option<usize>,
    /// How many entries its rows carry, for its own alerts or for those that it leads to.
    pub traced: Option<usize>,
    pub context: Option<usize>,
    pub ports: Vec<Port>,
    pub projections: Vec<Projection>,
    pub feeds: Vec<Feed>,
    pub subqueries: Vec<Subquery>,
    pub body: Body,
    pub output: Option<Arc<EventType>>,
    pub defines: Vec<Symbol>,
    pub uses: Vec<Symbol>,
    /// The streams that it inserts into.
    pub writes: Vec<usize>,
    pub flow: super::flow::Flow,
    /// The names of the fields that it reads of arriving events; none if it keeps some whole.
    pub fields_read: Option<Vec<String>>,
    pub warnings: Vec<Problem>,
}

impl Plan {
    pub fn is_switchable(&self) -> bool {
        match &self.body {
            // The events in its windows would count in the table for ever.
            Body::Select(select) if select.results.into_table.is_some() => {
                self.feeds.iter().all(|feed| feed.window.is_none() && !matches!(feed.origin, Origin::Changes(_)))
            }
            body => matches!(body, Body::Select(_) | Body::Columnar(..) | Body::Trigger(_) | Body::Rewrite { .. }),
        }
    }

    /// Whether taking an event may change a table or a named window at once. A context does so through its statements.
    pub fn may_write_stores(&self) -> bool {
        match &self.body {
            Body::Select(select) | Body::Columnar(select, _) => {
                select.results.into_table.is_some()
                    || matches!(select.insert, Some(Insert { target: InsertTarget::Store(_), .. }))
            }
            body => matches!(body, Body::Trigger(_) | Body::Context { .. }),
        }
    }

    pub fn filters_read_stores(&self) -> bool {
        let feeds = self.feeds.iter().chain(self.subqueries.iter().map(|subquery| &subquery.feed));
        let levels = if let Body::Context { levels, .. } = &self.body { &levels[..] } else { &[] };
        let edges = levels.iter().flat_map(|level| level.start.iter().chain(&level.end));
        feeds.flat_map(Feed::filter_parts).chain(edges.flat_map(Pattern::filter_parts)).any(Expr::may_read_stores)
    }

    /// The model that it diagnoses by.
    pub fn model(&self) -> Option<usize> {
        if let Body::Select(select) = &self.body { Some(select.diagnose.as_ref()?.model) } else { None }
    }

    /// For a select of one stream's events, all that decides what it does with an event that has passed its port.
    pub fn form(&self) -> Option<String> {
        let (Body::Select(select), [feed @ Feed { origin: Origin::Events, .. }], None) =
            (&self.body, &self.feeds[..], self.context)
        else {
            return None;
        };
        let rest = (&self.projections, self.ports.len(), self.traced);
        self.subqueries.is_empty().then(|| format!("{select:?} {feed:?} {rest:?}"))
    }

    /// The conditions, of windows and of `output when`, that are evaluated again when a variable of theirs is set.
    pub fn watched_conditions<'a>(&'a self, catalog: &'a Catalog) -> Vec<&'a Expr> {
        let feeds = self.feeds.iter().chain(self.subqueries.iter().map(|subquery| &subquery.feed));
        let mut conditions: Vec<_> = feeds.flat_map(|feed| &feed.window).flat_map(Window::conditions).collect();
        match &self.body {
            Body::Select(select) => conditions.extend(select.output_condition()),
            Body::Store { id, .. } if let StoreKind::Window { window, .. } = &catalog.stores[*id].kind => {
                conditions.extend(window.conditions())
            }
            _ => {}
        }
        conditions
    }
}

/// How a cluster divides the events that a statement inserts. One engine ignores it.
pub(crate) enum Rekey {
    /// `@Rekey(field)`.
    By(crate::epl::ast::Name),
    /// `@Global`.
    Global,
}

/// A subscription to a stream.
pub(crate) struct Port {
    pub stream: usize,
    /// Conditions on the event alone. They are evaluated by column, once for all statements.
    pub conditions: Vec<Expr>,
    /// The text and the regex of `#extract`. An event that it cannot match need not be delivered.
    pub extracts: Option<(Expr, Arc<Regex>)>,
    /// Pairs of an event's value and a context partition's, which must be equal for the event to concern it.
    pub partition_key: Vec<[Expr; 2]>,
    /// It takes a named window's arrivals and departures rather than events.
    pub changes: bool,
    pub owner: Owner,
    /// Which of a pattern's filters it serves.
    pub filter: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owner {
    Feed(usize),
    Subquery(usize),
    /// The start or the end of a context's level.
    Edge {
        level: usize,
        end: bool,
    },
    Rewrite,
    /// It finds the partitions of a named window that an inserted row belongs to.
    Window,
}

pub(crate) enum Body {
    /// A schema, an index or an expression: nothing runs.
    Declaration,
    Select(Box<Select>),
    /// A select from one stream with no state. Its columns are computed from the batch itself.
    Columnar(Box<Select>, Vec<Expr>),
    Trigger(Box<Trigger>),
    Rewrite {
        condition: Option<Expr>,
        assignments: Vec<Assignment>,
    },
    /// A named window or a table, perhaps filled at first from another named window.
    Store {
        id: usize,
        fill: Option<(usize, Option<Expr>)>,
        /// In a context, what an inserted row must meet to belong to a partition.
        belongs: Option<Expr>,
    },
    UniqueIndex {
        store: usize,
        key: IndexKey,
    },
    Variable {
        id: usize,
        initial: Expr,
    },
    Context {
        id: usize,
        levels: Vec<Level>,
    },
}

#[derive(Debug)]
pub(crate) struct Select {
    pub join: Option<Join>,
    pub recognize: Option<Recognize>,
    pub diagnose: Option<Box<Diagnose>>,
    /// `having … for`.
    pub lasting: Option<Box<crate::expr::calendar::Duration>>,
    pub summary: Option<Summary>,
    /// Nothing shows when its windows let events go, so that can wait for the next event.
    pub expires_unseen: bool,
    /// It keeps few of its events, so each is written over the row of the one before.
    pub reuses_rows: bool,
    pub condition: Option<Expr>,
    pub results: Results,
    pub rate: Option<OutputRate>,
    pub direction: Direction,
    pub insert: Option<Insert>,
}

impl Select {
    /// The condition of `output when`.
    pub fn output_condition(&self) -> Option<&Expr> {
        if let Some(Pace::When(when)) = &self.rate.as_ref()?.pace { when.condition.as_ref() } else { None }
    }
}

#[derive(Debug)]
pub(crate) struct Insert {
    pub target: InsertTarget,
    pub direction: Direction,
    /// Of the inserted event: higher goes first.
    pub precedence: Option<Expr>,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum InsertTarget {
    Stream(usize),
    Store(usize),
}

/// What an index files a row under. The expressions read the row as stream `stream`.
#[derive(Clone, Debug, Default)]
pub(crate) struct IndexKey {
    pub stream: usize,
    pub equal: Vec<Expr>,
    pub ordered: Option<Expr>,
    /// Equal for keys that can share one index.
    pub signature: Arc<str>,
}

/// Narrows a set of rows to those that may meet a condition, which is then checked on each.
#[derive(Clone, Default, Debug)]
pub(crate) struct Lookup {
    pub key: IndexKey,
    pub probes: Vec<Expr>,
    pub low: Option<Expr>,
    pub high: Option<Expr>,
    /// The probes that give the key of a `unique` named window, if some do.
    pub window_key: Option<Vec<Expr>>,
}

#[derive(Debug)]
pub(crate) struct Join {
    /// For each stream, how to find the rest of a combination from one of its events.
    pub routes: Vec<Vec<Step>>,
    /// The streams whose events make output, if not all do.
    pub unidirectional: Vec<usize>,
}

#[derive(Debug)]
pub(crate) struct Step {
    pub stream: usize,
    pub lookup: Lookup,
    pub condition: Option<Expr>,
    /// The stream stays null if nothing matches, as in an outer join.
    pub optional: bool,
    /// The steps that depend on this one's stream.
    pub then: Vec<Step>,
}

pub(crate) struct Subquery {
    pub feed: Feed,
    pub lookup: Lookup,
    pub condition: Option<Expr>,
    pub results: Results,
    pub answer: Answer,
    /// The part of `where` that is on plain properties, and its index.
    /// Esper tells "no row has this key" from "no row meets `where`".
    pub keys: (Lookup, Option<Expr>),
    /// Its aggregates are kept up to date, grouped by the lookup's key, instead of being worked out when asked for.
    pub running: bool,
}

pub(crate) enum Answer {
    Exists,
    /// The value of the only row, else null.
    Single,
    List,
    /// A list, but null if no row has the lookup's key.
    ListOrNull,
    /// For `in`: the lookup with the selected value as its last key.
    Contains(Box<Lookup>),
}

/// In its expressions the store's row is stream 0, the trigger is stream 1, and the row before an update is stream 2.
pub(crate) enum Trigger {
    Select { rows: Box<Rows>, results: Box<Results>, insert: Option<Insert>, delete: bool },
    Merge { rows: Box<Rows>, clauses: Vec<Clause>, report: Report },
    Set(Vec<(usize, Expr)>),
    Switch(crate::epl::ast::Switch),
    Split { branches: Vec<Branch>, all: bool, unclaimed: Expr },
}

/// What a statement that changes a store puts on its own streams.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Report {
    Changes,
    Deleted,
}

pub(crate) struct Rows {
    pub store: usize,
    pub lookup: Lookup,
    pub condition: Option<Expr>,
}

pub(crate) struct Clause {
    pub matched: Option<bool>,
    pub condition: Option<Expr>,
    pub actions: Vec<(Action, Option<Expr>)>,
}

pub(crate) enum Action {
    Insert(Insert, Expr),
    Update(Vec<Assignment>),
    /// Empties these aggregates of a table's row.
    Reset(Vec<usize>),
    Set(Vec<(usize, Expr)>),
    Delete,
}

pub(crate) struct Assignment {
    pub field: crate::expr::Field,
    pub value: Expr,
}

/// With `contained`, it runs for each event nested in `parent`, which it reads as stream 0.
pub(crate) struct Branch {
    pub parent: Expr,
    pub contained: Vec<Contained>,
    pub condition: Option<Expr>,
    pub row: Expr,
    pub insert: Insert,
}

/// One level of a context. Its patterns' tags are the context's properties.
pub(crate) struct Level {
    pub start: Option<Pattern>,
    pub end: Option<Pattern>,
    pub overlapping: bool,
    /// What starts a partition is named for that, and is not just the first event of a key.
    pub is_initiated: bool,
    /// The event that ends a partition may start the next.
    pub restarts: bool,
    /// No two partitions under one parent have equal values of these.
    pub distinct: Option<Vec<Expr>>,
    /// The keys of the partitions that exist from the start.
    pub initial: Vec<crate::expr::Value>,
    /// The first of this level's properties: see the constants below.
    pub base: usize,
    pub replay: Replay,
    /// The length of a partition, if that is known when it starts.
    pub end_time: Option<Timer>,
}

impl Level {
    pub const KEY: usize = 0;
    pub const ID: usize = 1;
    pub const START_TIME: usize = 2;
    pub const END_TIME: usize = 3;
    pub const FIXED_PROPERTIES: usize = 4;

    pub fn edge(&self, end: bool) -> Option<&Pattern> {
        if end { &self.end } else { &self.start }.as_ref()
    }
}

/// What a new partition's statements see of the events that started it.
pub(crate) enum Replay {
    Nothing,
    Trigger,
    /// The events in these properties, each with its stream.
    Tags(Vec<(usize, usize)>),
}
