//! `having … for`: a group gives one row when its condition has held for a period, and takes it back when that ends.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::results::{Made, Moment, Output, process};
use crate::engine::NEVER;
use crate::engine::collections::{Id, Identity, Keyed};
use crate::engine::commons::Cx;
use crate::engine::delta::Delta;
use crate::engine::groups::Groups;
use crate::expr::calendar::Duration;
use crate::expr::{Env, Tuple};
use crate::plan::model::Select;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Lasting {
    /// The groups whose condition is true.
    spells: Keyed<Spell>,
    due: BTreeMap<(i64, u64), Id>,
    begun: u64,
}

#[derive(Serialize, Deserialize)]
struct Spell {
    /// Its latest row, or once it has fired the row that it gave.
    row: Made,
    /// Its place among those that are due, until it fires.
    due: Option<(i64, u64)>,
    /// The events that last made it true.
    events: Tuple,
}

impl Lasting {
    pub fn deadline(&self) -> i64 {
        self.due.first_key_value().map_or(NEVER, |(&(due, _), _)| due)
    }

    pub fn update(
        &mut self,
        select: &Select,
        period: &Duration,
        groups: &mut Groups,
        change: &Delta,
        cx: &mut Cx<'_>,
    ) -> Output {
        // With no aggregate, nothing else would show that a group's events have left.
        let per_event = select.results.kind.is_per_event() || select.results.aggregation.slots.is_empty();
        let mut output = Output::default();
        let due = period.eval(&cx.env()).map_or(NEVER, |period| period.after(cx.now()));
        process(select, groups, change, cx, |moment, maker, streams, group| {
            let key = || select.results.aggregation.key(0, &maker.env.on(streams));
            match (moment, per_event) {
                (Moment::Arrived, true) | (Moment::After, false) => match maker.row(streams, group, true) {
                    Some(row) => {
                        self.hold(key(), row, if per_event { streams.into() } else { Tuple::new() }, due, maker.env)
                    }
                    None => output.old.extend(self.spells.find(&key()).and_then(|id| self.end(id))),
                },
                (Moment::Left, true) => {
                    let spell = self.spells.find(&key()).filter(|&id| self.spells[id].events[..].is(streams));
                    output.old.extend(spell.and_then(|id| self.end(id)));
                }
                _ => {}
            }
        });
        output
    }

    fn hold(&mut self, key: Tuple, mut row: Made, events: Tuple, due: i64, env: &Env<'_>) {
        if let Some(id) = self.spells.find(&key) {
            let spell = &mut self.spells[id];
            spell.events = events;
            if spell.due.is_some() {
                row.row = env.world.traced(row.row, std::slice::from_ref(&spell.row.row));
                spell.row = row;
            }
            return;
        }
        self.begun += 1;
        let id = self.spells.push(key, Spell { row, due: Some((due, self.begun)), events });
        self.due.insert((due, self.begun), id);
    }

    /// Gives the row to take back, if it had fired.
    fn end(&mut self, id: Id) -> Option<Made> {
        let spell = self.spells.remove(id)?;
        spell.due.and_then(|place| self.due.remove(&place)).is_none().then_some(spell.row)
    }

    pub fn expire(&mut self, now: i64) -> Output {
        let mut output = Output::default();
        while let Some(entry) = self.due.first_entry().filter(|entry| entry.key().0 <= now) {
            let spell = &mut self.spells[entry.remove()];
            spell.due = None;
            output.new.push(spell.row.clone());
        }
        output
    }
}
