//! What the server really raised, read from the alert log in step with a replay of the journal. Where retention has
//! removed a part of the log, the replay's own alerts stand in: they are the same, with the same ids.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::comparison::Raised;
use crate::runtime::alert::{self, Alert};
use crate::runtime::store::{Feed, Selection, Stored, Subscription};

pub(super) struct Deployed {
    feed: Feed,
    log: Subscription,
    /// Read from the log, and not yet reached by the replay.
    ahead: VecDeque<Stored>,
    line_start: String,
    /// The replay's alerts since the last taking, by number.
    replayed: BTreeMap<u64, Raised>,
    /// The numbers of those that another module raised under the name of one of this module's statements.
    namesakes: BTreeSet<u64>,
}

impl Deployed {
    pub fn new(feed: &Feed) -> Deployed {
        let (ahead, replayed, namesakes) = Default::default();
        let (log, line_start) = (feed.subscribe(Selection::new(["*"]), 0), alert::line_start(feed.origin()));
        Deployed { feed: feed.clone(), log, ahead, line_start, replayed, namesakes }
    }

    pub fn start_after(&mut self, number: u64) {
        self.log = self.feed.subscribe(Selection::new(["*"]), number);
    }

    pub fn replayed(&mut self, alert: &Alert<'_>, may_be_wanted: bool) {
        if alert.statement.is_empty() {
            self.namesakes.insert(alert.number);
        } else if may_be_wanted {
            self.replayed.insert(alert.number, Raised::of(alert, &self.line_start));
        }
    }

    /// The alerts of the wanted statements, up to the number `last`.
    pub fn take(&mut self, last: u64, is_wanted: impl Fn(&str) -> bool) -> Result<Vec<Raised>, String> {
        let (mut raised, namesakes) = (std::mem::take(&mut self.replayed), std::mem::take(&mut self.namesakes));
        loop {
            while let Some(Stored { number, statement, json }) = self.ahead.pop_front_if(|it| it.number <= last) {
                raised.remove(&number);
                if is_wanted(&statement) && !namesakes.contains(&number) {
                    raised.extend(Raised::parse(json).map(|alert| (number, alert)));
                }
            }
            if self.log.last() >= last.min(self.feed.head()) {
                return Ok(raised.into_values().filter(|alert| is_wanted(alert.statement())).collect());
            }
            let page = self.log.read(usize::MAX).map_err(|error| format!("the alert log cannot be read: {error}"))?;
            self.ahead.extend(page.alerts);
        }
    }
}
