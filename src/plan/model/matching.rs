//! The plans of event patterns and of `match_recognize`.

use super::Contained;
use crate::epl::ast::Skip;
use crate::expr::Expr;
use crate::expr::calendar::Duration;
use crate::expr::crontab::Crontab;

/// Its expressions read the tags as streams.
#[derive(Default, Debug)]
pub(crate) struct Pattern {
    /// The root is last.
    pub nodes: Vec<Node>,
    pub filters: Vec<PatternFilter>,
    pub suppress_overlapping: bool,
    pub discard_partials: bool,
    pub pairing: Pairing,
}

impl Pattern {
    /// What is evaluated to decide which partial matches take an event.
    pub fn filter_parts(&self) -> impl Iterator<Item = &Expr> {
        self.filters.iter().flat_map(|filter| {
            let bounds = filter.range.iter().flat_map(|range| range.low.iter().chain(&range.high));
            filter.key.iter().flatten().chain(bounds).chain(&filter.condition)
        })
    }
}

/// Which of the partial matches that wait for an event take it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Pairing {
    #[default]
    All,
    /// Just one: of those that are furthest along, the one that has waited longest.
    Chronicle,
    /// The newest at each filter. The others there end.
    Recent,
}

#[derive(Debug)]
pub(crate) enum Node {
    Wait(Wait),
    Every {
        body: usize,
        distinct: Option<(Vec<Expr>, Option<Duration>)>,
    },
    Not(usize),
    And(Vec<usize>),
    Or(Vec<usize>),
    /// Each step with the most instances of it that may wait at once.
    Sequence(Vec<(usize, Option<Expr>)>),
    /// It is `watched` if `until` reads the arrays of its tags while they grow.
    Repeat {
        low: Option<Expr>,
        high: Option<Expr>,
        body: usize,
        until: Option<usize>,
        tags: Vec<usize>,
        watched: bool,
    },
    Guard {
        body: usize,
        within: Option<Timer>,
        most: Option<Expr>,
        condition: Option<Expr>,
    },
}

/// Waits for an event, for a time, or for whichever comes first. The two commonest combinations,
/// `B where timer:within(…)` and `timer:interval(…) and not B`, are thus one node each.
#[derive(Debug)]
pub(crate) struct Wait {
    pub filter: Option<usize>,
    pub timer: Option<Timer>,
    /// The timer makes it true and the event false, rather than the other way round.
    pub wants_timer: bool,
    /// `every` of a filter or a schedule: it goes on waiting after a match.
    pub stays: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Timer {
    After(Duration),
    At(Vec<Crontab>),
    Schedule { iso: Option<Expr>, date: Option<Expr>, period: Option<Duration>, repetitions: Option<Expr> },
}

#[derive(Debug)]
pub(crate) struct PatternFilter {
    /// Pairs of an event's value and a waiting match's, by which the waiting matches are indexed.
    pub key: Vec<[Expr; 2]>,
    /// Waiting matches take an event in this order. With no `key`, they are indexed by it.
    pub range: Option<Range>,
    pub condition: Option<Expr>,
    pub contained: Vec<Contained>,
    /// The tags that it sets, and to what.
    pub captures: Vec<(usize, Capture)>,
    pub consume: i32,
    /// It is under `not`.
    pub cancels: bool,
}

/// A value of the waiting match, and the least and the most that an event lets it be.
#[derive(Debug)]
pub(crate) struct Range {
    pub value: Expr,
    pub low: Option<Expr>,
    pub high: Option<Expr>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Capture {
    Whole,
    Projected(usize),
    Evidence,
}

/// In its expressions each variable is a stream. After them come the row being tested and the value of each `prev`.
#[derive(Debug)]
pub(crate) struct Recognize {
    pub partition_by: Vec<Expr>,
    pub variables: Vec<RowVariable>,
    /// The places in the pattern at which a row can be taken.
    pub states: Vec<RowState>,
    pub first: Vec<usize>,
    pub measures: Expr,
    pub all_matches: bool,
    pub skip: Skip,
    pub interval: Option<Duration>,
    pub or_terminated: bool,
    /// What each `prev` reads of the row being tested, and from how many rows back.
    pub lookbacks: Vec<(Expr, usize)>,
}

#[derive(Debug)]
pub(crate) struct RowVariable {
    pub many: bool,
    pub condition: Option<Expr>,
    /// The variables that the condition reads.
    pub reads: Vec<usize>,
    /// Nothing reads its rows once they are taken, so only their number is kept.
    pub is_only_counted: bool,
}

#[derive(Debug)]
pub(crate) struct RowState {
    pub variable: usize,
    pub next: Vec<usize>,
    pub accepts: bool,
    /// Of two matches, 1 prefers the one with more rows here, and -1 the one with fewer.
    pub greed: i32,
}
