//! The windows that keep events in an order of their own: `sort`, `rank`, `time_order` and `timetolive`.

use std::collections::BTreeMap;
use std::slice::from_ref;

use serde::{Deserialize, Serialize};

use crate::engine::NEVER;
use crate::engine::collections::{Identity, Keyed, Queue, SortKey};
use crate::engine::delta::Delta;
use crate::expr::calendar::Period;
use crate::expr::{Env, Tuple, Value};
use crate::plan::model::Window;

/// The sort key or the time of leaving, and then a number that orders equal ones.
type Place = (SortKey, i64, i64);

#[derive(Default, Serialize, Deserialize)]
pub(in crate::engine) struct Sorted {
    order: BTreeMap<Place, Value>,
    places: Queue<(Place, Tuple)>,
    /// For `rank`, the event that has each unique key.
    unique: Keyed<Value>,
    size: usize,
    period: Period,
    arrivals: i64,
}

impl Sorted {
    pub fn new(plan: &Window, env: &Env<'_>) -> Sorted {
        match plan {
            Window::Sorted { size, .. } => Sorted { size: super::size_of(size, env), ..Sorted::default() },
            Window::Expiring { period, .. } => {
                Sorted { period: period.eval(env).unwrap_or_default(), ..Sorted::default() }
            }
            _ => Sorted::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn events(&self) -> impl DoubleEndedIterator<Item = &Value> {
        self.order.values()
    }

    pub fn deadline(&self) -> i64 {
        self.order.first_key_value().map_or(NEVER, |((_, due, _), _)| *due)
    }

    fn add(&mut self, event: &Value, place: Place, key: Tuple) {
        self.order.insert(place.clone(), event.clone());
        self.places.push(event.clone(), (place, key));
    }

    fn remove(&mut self, event: &Value) -> bool {
        let Some((place, key)) = self.places.remove(event) else { return false };
        if self.unique.get(&key).is_some_and(|holder| holder.is(event)) {
            self.unique.remove_key(&key);
        }
        self.order.remove(&place).is_some()
    }

    pub fn update(&mut self, plan: &Window, mut change: Delta, env: &Env<'_>) -> Delta {
        change.old.retain(|event| self.remove(event));
        for event in &change.new {
            let env = &env.on(from_ref(event));
            self.arrivals += 1;
            match plan {
                Window::Expiring { time, .. } => match time.eval(env).as_long().map(|time| self.period.after(time)) {
                    Some(due) if due > env.world.now() => {
                        self.add(event, (SortKey::default(), due, self.arrivals), Tuple::new())
                    }
                    _ => change.old.push(event.clone()),
                },
                // Of equal events `sort` puts the newest first.
                Window::Sorted { unique: None, order, .. } => {
                    self.add(event, (SortKey::of(order, env), 0, -self.arrivals), Tuple::new())
                }
                Window::Sorted { unique: Some(keys), order, .. } => {
                    let key = env.tuple(keys);
                    change.old.extend(
                        self.unique.insert(key.clone(), event.clone()).inspect(|replaced| _ = self.remove(replaced)),
                    );
                    self.add(event, (SortKey::of(order, env), 0, self.arrivals), key);
                }
                _ => {}
            }
        }
        while self.order.len() > self.size
            && let Window::Sorted { unique, .. } = plan
        {
            // Either way, the oldest of the worst goes.
            let worst = self.order.last_key_value().map(|((key, ..), _)| key.clone()).unwrap_or_default();
            let mut tied = self.order.range((worst, 0, i64::MIN)..).map(|(_, event)| event);
            let leaving = if unique.is_some() { tied.next() } else { tied.next_back() }.cloned();
            change.old.extend(leaving.inspect(|event| _ = self.remove(event)));
        }
        change
    }

    pub fn expire(&mut self, now: i64) -> Delta {
        let old =
            self.order.iter().take_while(|((_, due, _), _)| *due <= now).map(|(_, event)| event.clone()).collect();
        let change = Delta { old, ..Delta::default() };
        change.old.iter().for_each(|event| _ = self.remove(event));
        change
    }
}
