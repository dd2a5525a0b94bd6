//! On-demand queries: a statement that runs once over named windows and tables.

use arrow::array::RecordBatch;

use super::commons::Partition;
use super::delta::Events;
use super::instance::Instance;
use super::select::once;
use super::{Engine, Error, trigger};
use crate::epl::Problem;
use crate::expr::{EventType, Value, arrays};
use crate::plan::model::{Body, Origin, Plan, Trigger};

/// The number of a statement that is not deployed, and to which no one listens.
const ON_DEMAND: usize = usize::MAX;

impl Engine {
    /// Runs a `select`, `insert`, `update` or `delete` once. The last three give a batch with no columns.
    pub fn query(&mut self, epl: &str) -> Result<RecordBatch, Error> {
        let refused = |problem: Box<Problem>| Error::Compile(problem.as_error("query", epl));
        let plan = crate::plan::query(epl, &self.commons.catalog).map_err(refused)?;
        self.check_shared_query(&plan).map_err(refused)?;
        self.begin_outside_step();
        self.commons.refused_duplicate = false;
        let (mut events, mut rows) = (Events::new(), Events::new());
        let mut instances: Vec<_> = self
            .partitions_read(&plan)
            .into_iter()
            .map(|(partition, properties)| Instance::new(&plan, ON_DEMAND, partition, properties, &mut self.commons))
            .collect();
        for instance in &mut instances {
            instance.with_state(&plan, ON_DEMAND, &mut self.commons, |state, cx| match &plan.body {
                Body::Trigger(action) => trigger::fire(action, Value::Null, cx),
                // With a context of its own, its expressions may read each partition's properties.
                Body::Select(select) if plan.context.is_some() => {
                    rows.extend(once(
                        &select.results,
                        &state.contents(select, cx).unwrap_or_default(),
                        plan.feeds.len().max(1),
                        &cx.env(),
                    ));
                }
                Body::Select(select) => events.extend(state.contents(select, cx).unwrap_or_default()),
                _ => {}
            });
        }
        if let (Body::Select(select), true) = (&plan.body, plan.context.is_none()) {
            instances.pop().unwrap_or_default().with_state(&plan, ON_DEMAND, &mut self.commons, |_, cx| {
                rows = once(&select.results, &events, plan.feeds.len().max(1), &cx.env());
                select.insert.iter().for_each(|insert| rows.drain(..).for_each(|row| cx.insert(insert, &row)));
            });
        }
        let failure = self.commons.failure.take().map(|_| "the query needs more memory than a statement may have");
        let failure = failure.or(self
            .commons
            .refused_duplicate
            .then_some("a row was refused: its primary key or unique index is taken"));
        self.drain();
        if let Some(failure) = failure {
            return Err(refused(Problem::new(plan.span, failure)));
        }
        let nothing = EventType::new("", []);
        let ty = plan
            .output
            .as_deref()
            .filter(|_| matches!(&plan.body, Body::Select(select) if select.insert.is_none()))
            .unwrap_or(&nothing);
        Ok(arrays::batch(ty, &ty.schema(), rows.iter().filter_map(Value::as_row)))
    }

    /// A query of something in a context runs in each of its partitions.
    fn partitions_read(&self, plan: &Plan) -> Vec<(Partition, super::pattern::Tags)> {
        let changed = match &plan.body {
            Body::Trigger(action) if let Trigger::Merge { rows, .. } = &**action => Some(rows.store),
            _ => None,
        };
        let read = plan
            .feeds
            .iter()
            .filter_map(|feed| if let Origin::Store(store) = feed.origin { Some(store) } else { None });
        let context =
            plan.context.or_else(|| read.chain(changed).find_map(|store| self.commons.catalog.stores[store].context));
        context.map_or_else(|| vec![Default::default()], |context| self.partitions_of(context))
    }
}
