//! The plan of what a select makes of its events: aggregates, groups, order and the rate of output.

use crate::epl::ast::Keep;
use crate::expr::calendar::Duration;
use crate::expr::crontab::Crontab;
use crate::expr::{Expr, Type};

/// Expressions, each with whether it descends.
pub(crate) type SortKeys = Vec<(Expr, bool)>;

#[derive(Debug)]
pub(crate) struct Results {
    pub kind: ResultKind,
    pub aggregation: Aggregation,
    /// Makes one row of output.
    pub row: Expr,
    pub having: Option<Expr>,
    pub order: SortKeys,
    pub distinct: bool,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    /// Whether anything reads the remove stream.
    pub removes: bool,
    pub into_table: Option<IntoTable>,
}

/// Esper's five kinds of query.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum ResultKind {
    Plain,
    RowForAll,
    RowPerEvent,
    RowPerGroup,
    GroupedRowPerEvent,
}

#[derive(Debug)]
pub(crate) struct IntoTable {
    pub store: usize,
    pub key: Vec<Expr>,
    /// Each aggregate, with its place among the table's.
    pub aggregates: Vec<(usize, Aggregate)>,
}

#[derive(Default, Debug)]
pub(crate) struct Aggregation {
    /// The first is the statement's own `group by`; the others come from `group_by:` arguments.
    pub groupings: Vec<Grouping>,
    /// For a rollup, which keys each level keeps.
    pub levels: Vec<Vec<bool>>,
    /// What each [`Expr::Aggregate`] reads.
    pub slots: Vec<Slot>,
    pub reclaim: Reclaim,
}

/// When a group is freed.
#[derive(Default, Debug)]
pub(crate) enum Reclaim {
    /// When its last event has left.
    #[default]
    Empty,
    Never,
    /// When it has had no event for longer than `age`. That is checked at most once in `every`.
    Aged {
        age: Box<Duration>,
        every: Box<Duration>,
    },
}

#[derive(Default, Debug)]
pub(crate) struct Grouping {
    pub keys: Vec<Expr>,
    pub aggregates: Vec<Aggregate>,
}

#[derive(Debug)]
pub(crate) enum Slot {
    Aggregate {
        grouping: usize,
        index: usize,
        pick: Pick,
    },
    /// A key of a rollup, which is null at the levels that leave it out.
    Key(usize),
    /// 1 at those levels, else 0.
    RolledUp(usize),
}

/// Which of the values that an aggregate holds is wanted.
#[derive(Clone, Debug)]
pub(crate) enum Pick {
    All,
    First(Expr),
    Last(Expr),
}

#[derive(Clone, Debug)]
pub(crate) struct Aggregate {
    pub function: AggregateFunction,
    pub value: Expr,
    /// Sort keys, or the quantity of `rate`.
    pub extras: Vec<Expr>,
    /// The type of the first sort key.
    pub key_type: Type,
    pub filter: Option<Expr>,
    pub distinct: bool,
    /// In a join, the one stream that its value is of.
    pub joined: Option<usize>,
    /// It ignores events that leave.
    pub ever: bool,
    /// Its value or filter reads state, so an event that leaves may not undo what it did.
    pub unsteady: bool,
}

impl Aggregate {
    /// Whether it can have a value after all its events have left.
    pub fn outlives_events(&self) -> bool {
        self.ever
            || self.unsteady
            || matches!(self.function, AggregateFunction::Leaving | AggregateFunction::RateOfTimes)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum AggregateFunction {
    Count,
    SumInt,
    SumLong,
    SumFloat,
    SumDouble,
    Average,
    Deviation,
    MeanDeviation,
    Median,
    /// `min` or `max`. It keeps less if events leave in the order in which they came.
    Extreme {
        max: bool,
        fifo: bool,
    },
    Window,
    First,
    Last,
    /// With which keys descend.
    Sorted(Vec<bool>),
    /// `maxbyever` and `minbyever`: the first in this order.
    Best(Vec<bool>),
    Nth(usize),
    RateOver(i64),
    RateOfTimes,
    Leaving,
    Evidence(Gathering),
}

/// How the evidence of a set of events is kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Gathering {
    pub limit: usize,
    /// No event leaves, so what is older than the newest `limit` can be dropped.
    pub ever: bool,
}

#[derive(Debug)]
pub(crate) struct OutputRate {
    pub after: Option<Pace>,
    pub keep: Keep,
    pub pace: Option<Pace>,
    pub terminated: Option<When>,
}

#[derive(Debug)]
pub(crate) enum Pace {
    Period(Duration),
    Events(Expr),
    At(Crontab),
    When(When),
}

/// Its expressions read five streams: the counts of inserts and removes, their totals, and the last output's time.
#[derive(Debug)]
pub(crate) struct When {
    pub condition: Option<Expr>,
    pub then: Vec<(usize, Expr)>,
}

/// A select that only aggregates one time, length or batch window. It keeps no events, just what takes them out again.
#[derive(Debug)]
pub(crate) struct Summary {
    /// The slots that are kept for each event of a sliding window.
    pub kept: Vec<usize>,
    /// The slots that are parts of its group's key, each with its place there.
    pub keyed: Vec<(usize, usize)>,
}
