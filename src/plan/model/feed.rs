//! The plan of one stream of a statement: where its events come from, what is kept of them, and for how long.

use std::sync::Arc;

use super::{Aggregation, Gathering, Pattern, SortKeys};
use crate::expr::calendar::Duration;
use crate::expr::regex::Regex;
use crate::expr::{Expr, Shape, Type};

#[derive(Debug)]
pub(crate) struct Feed {
    pub origin: Origin,
    /// The part of the filter that reads more than the event.
    pub condition: Option<Expr>,
    pub contained: Vec<Contained>,
    pub projection: usize,
    pub window: Option<Window>,
}

impl Feed {
    /// What is evaluated to decide whether it takes an event that has passed its port. As in Esper, the conditions on
    /// nested events are no part of that.
    pub fn filter_parts(&self) -> impl Iterator<Item = &Expr> {
        let pattern = if let Origin::Pattern(pattern) = &self.origin { Some(&**pattern) } else { None };
        self.condition.iter().chain(pattern.into_iter().flat_map(Pattern::filter_parts))
    }
}

#[derive(Debug)]
pub(crate) enum Origin {
    Events,
    /// A named window's arrivals and departures.
    Changes(usize),
    /// A table, or in an on-demand query a named window too, which is read where it is.
    Store(usize),
    Pattern(Box<Pattern>),
}

/// Turns an arriving event into the row that a statement keeps: only what something later reads.
#[derive(Default, Debug)]
pub(crate) struct Projection {
    /// Its groups are the streams that the slots read.
    pub extract: Option<Extract>,
    pub slots: Vec<Expr>,
    /// Slots that take their value from so many events earlier.
    pub priors: Vec<(usize, usize)>,
}

#[derive(Debug)]
pub(crate) struct Extract {
    pub text: Expr,
    pub regex: Arc<Regex>,
    pub groups: Vec<(usize, Type)>,
}

/// One step into an event's nested events. Its expressions read the event as stream 0 and each step's as the next.
#[derive(Debug)]
pub(crate) struct Contained {
    pub events: Expr,
    pub condition: Option<Expr>,
    /// What the last step passes on.
    pub row: Expr,
}

/// Expressions of an event read it as stream 0. Sizes and periods are evaluated once, when the window is made.
#[derive(Debug)]
pub(crate) enum Window {
    KeepAll,
    Length(Expr),
    Time(Duration),
    ExternallyTimed {
        time: Expr,
        period: Duration,
    },
    /// `time_order` and `timetolive`: each event leaves a period after its own time.
    Expiring {
        time: Expr,
        period: Duration,
    },
    Accumulating(Duration),
    FirstLength(Expr),
    FirstTime(Duration),
    Unique(Vec<Expr>),
    FirstUnique(Vec<Expr>),
    Sorted {
        size: Expr,
        unique: Option<Vec<Expr>>,
        order: SortKeys,
    },
    While(Box<WindowCondition>),
    Batch(Box<Batch>),
    Grouped(Vec<Expr>, Box<Window>),
    Intersection(Vec<Window>),
    Union(Vec<Window>),
    Statistics(Option<Box<Window>>, Statistics),
}

/// The condition of `expr` or `expr_batch`. Its streams are the event, the oldest and newest events,
/// the count, the expired count, and the oldest and newest arrival times.
#[derive(Debug)]
pub(crate) struct WindowCondition {
    pub condition: Expr,
    pub aggregation: Aggregation,
}

#[derive(Default, Debug)]
pub(crate) struct Batch {
    pub size: Option<Expr>,
    pub period: Option<Duration>,
    /// A time on which a period ends.
    pub origin: Option<Expr>,
    /// The events' own time, in place of the clock.
    pub time: Option<Expr>,
    /// With whether the event that meets it is in the batch.
    pub condition: Option<(WindowCondition, bool)>,
    pub force_update: bool,
    pub start_eager: bool,
}

#[derive(Debug)]
pub(crate) struct Statistics {
    pub kind: Statistic,
    pub inputs: Vec<Expr>,
    /// Values of the latest event, which follow the statistics in each row.
    pub extras: Vec<Expr>,
    pub shape: Arc<Shape>,
    /// How many of the extras, at their end, are keys of `groupwin`.
    pub keys: usize,
    /// A window over the rows of statistics.
    pub then: Option<Box<Window>>,
    pub evidence: Option<Gathering>,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Statistic {
    Size,
    Univariate,
    WeightedAverage,
    Regression,
    Correlation,
}

impl Window {
    /// Whether events leave in the order in which they came.
    pub fn is_fifo(&self) -> bool {
        matches!(
            self,
            Window::KeepAll | Window::Length(_) | Window::Time(_) | Window::Accumulating(_) | Window::Batch(_)
        )
    }

    /// The conditions of its `expr` and `expr_batch` windows.
    pub fn conditions(&self) -> Vec<&Expr> {
        match self {
            Window::While(plan) => vec![&plan.condition],
            Window::Batch(plan) => plan.condition.iter().map(|(plan, _)| &plan.condition).collect(),
            Window::Grouped(_, inner) | Window::Statistics(Some(inner), _) => inner.conditions(),
            Window::Intersection(parts) | Window::Union(parts) => parts.iter().flat_map(Window::conditions).collect(),
            _ => Vec::new(),
        }
    }

    pub fn reads_variable(&self, id: usize) -> bool {
        self.conditions().iter().any(|condition| condition.reads_variable(id))
    }

    pub fn is_batch(&self) -> bool {
        match self {
            Window::Batch(_) => true,
            Window::Grouped(_, inner) => inner.is_batch(),
            Window::Intersection(parts) | Window::Union(parts) => parts.iter().any(Window::is_batch),
            _ => false,
        }
    }
}

impl Feed {
    /// Whether its events stay for a time, and then leave.
    pub fn keeps_events(&self) -> bool {
        self.window.is_some() || matches!(self.origin, Origin::Changes(_) | Origin::Store(_))
    }
}
