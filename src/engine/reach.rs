//! Which keyed state a port's events will reach, as far as their own fields say. It serves only to fetch that early.

use super::Engine;
use super::collections::prefetch::Keys;
use super::statement::Statement;
use crate::expr::arrays::Columns;
use crate::expr::{Expr, Field};
use crate::plan::model::{Body, Origin, Owner, Plan, Port, Trigger, Window};

pub(super) struct Reach {
    pub port: u32,
    place: Place,
    key: Box<[Field]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    /// A feed's `#groupwin` or `#unique`.
    Window { feed: usize },
    /// A select's groups, or its partitions of rows.
    Select,
    /// The partial matches that wait at a filter.
    Pattern { feed: usize, filter: usize },
    /// A `unique` named window that a trigger searches.
    Store(usize),
}

/// None unless each part is a plain field of the event.
fn fields<'a>(key: impl Iterator<Item = Option<&'a Expr>>) -> Option<Box<[Field]>> {
    let field = |part: Option<&Expr>| match part {
        Some(Expr::Input(field)) if !field.is_dynamic() => Some(field.clone()),
        _ => None,
    };
    key.map(field).collect::<Option<Box<[Field]>>>().filter(|key| !key.is_empty())
}

fn places(plan: &Plan, port: &Port) -> Vec<(Place, Option<Box<[Field]>>)> {
    let Owner::Feed(feed) = port.owner else { return Vec::new() };
    let (Some(own), filter) = (plan.feeds.get(feed), port.filter) else { return Vec::new() };
    let slots = match &own.origin {
        Origin::Events if let Some(projection) = plan.projections.get(own.projection) => &projection.slots,
        Origin::Pattern(pattern) if let Some(wanted) = pattern.filters.get(filter) => {
            return vec![(Place::Pattern { feed, filter }, fields(wanted.key.iter().map(|[own, _]| Some(own))))];
        }
        _ => return Vec::new(),
    };
    let in_stream = |stream: usize, key: &[Expr]| {
        fields(key.iter().map(|part| match part {
            Expr::Slot(own, slot) if *own == stream => slots.get(*slot),
            _ => None,
        }))
    };
    let mut places = Vec::new();
    if let Some(Window::Grouped(key, _) | Window::Unique(key) | Window::FirstUnique(key)) = &own.window {
        places.push((Place::Window { feed }, in_stream(0, key)));
    }
    match &plan.body {
        Body::Select(select) if select.join.is_none() => {
            let group_by = select.results.aggregation.groupings.first().map(|first| &first.keys);
            let key = select.recognize.as_ref().map(|recognize| &recognize.partition_by).or(group_by);
            places.push((Place::Select, key.and_then(|key| in_stream(0, key))));
        }
        Body::Trigger(trigger) if let Trigger::Select { rows, .. } | Trigger::Merge { rows, .. } = &**trigger => {
            places.push((Place::Store(rows.store), rows.lookup.window_key.as_ref().and_then(|key| in_stream(1, key))));
        }
        _ => {}
    }
    places
}

impl Reach {
    /// For a statement that is in no context.
    pub fn all_of(plan: &Plan) -> Box<[Reach]> {
        let of_port = |(port, number)| {
            places(plan, port)
                .into_iter()
                .filter_map(move |(place, key)| Some(Reach { port: number, place, key: key? }))
        };
        plan.ports.iter().zip(0..).flat_map(of_port).collect()
    }

    /// Fetches what these rows of a batch will reach.
    #[inline]
    pub fn prefetch(&self, engine: &Engine, statement: &Statement, batch: &Columns, rows: &[usize]) {
        let Some(instance) = statement.state.instances.get(0) else { return };
        let keys = &Keys { batch, fields: &self.key, rows };
        match self.place {
            Place::Window { feed } if let Some(window) = instance.feeds.get(feed).and_then(|it| it.window.as_ref()) => {
                window.prefetch_keys(keys)
            }
            Place::Select if let Body::Select(plan) = &statement.plan.body => instance.select.prefetch_keys(plan, keys),
            Place::Pattern { feed, filter }
                if let Some(machine) = instance.feeds.get(feed).and_then(|it| it.machine()) =>
            {
                machine.prefetch_keys(filter, keys)
            }
            Place::Store(id) if let Some(store) = engine.commons.stores[id].get(0) => store.prefetch_keys(keys),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_keys_of_plain_fields_are_reached_for() {
        let (window, pattern) = (Place::Window { feed: 0 }, Place::Pattern { feed: 0, filter: 1 });
        for (statement, expected) in [
            ("select count(*) from E#time(1) group by b, a", vec![(Place::Select, "b a")]),
            ("select count(*) from E#time(1) group by a + 1", vec![]),
            ("select count(*) from E#unique(a) group by b", vec![(window, "a"), (Place::Select, "b")]),
            ("select * from E#keepall, E#unique(b)", vec![(Place::Window { feed: 1 }, "b")]),
            ("select * from pattern [every x=E -> E(b = x.a)]", vec![(pattern, "b")]),
            ("on E as e delete from W where W.a = e.b", vec![(Place::Store(0), "b")]),
        ] {
            let mut engine = Engine::new(0);
            let epl = format!("create schema E(a int, b int); create window W#unique(a) as E; @name('s') {statement};");
            engine.deploy("m", &epl).unwrap();
            let reaches = Reach::all_of(&engine.statements.last().unwrap().plan);
            let names = |reach: &Reach| Vec::from_iter(reach.key.iter().map(|field| &*field.name)).join(" ");
            let found = Vec::from_iter(reaches.iter().map(|reach| (reach.place, names(reach))));
            assert_eq!(
                found,
                Vec::from_iter(expected.iter().map(|&(place, key)| (place, key.to_owned()))),
                "{statement}"
            );
        }
    }
}
