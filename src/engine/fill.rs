//! Replaces all of a table's rows with those of a batch.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

use super::commons::Partition;
use super::store::Store;
use super::{Engine, Error};
use crate::expr::arrays::Columns;
use crate::expr::{Env, Look, Nowhere};
use crate::plan::catalog::Space;

impl Engine {
    /// The store of a table whose rows can all be given from outside.
    fn plain_table(&self, name: &str) -> Result<usize, Error> {
        let catalog = &self.commons.catalog;
        let Some(id) = catalog.find(Space::Table, name) else {
            let nearest = crate::epl::nearest(name, catalog.names(Space::Table));
            let hint = nearest.map(|nearest| format!("; did you mean `{nearest}`?")).unwrap_or_default();
            return Err(Error::Batch(format!("no table is named `{name}`{hint}")));
        };
        let declared = &catalog.stores[id];
        if declared.context.is_some() || declared.table().is_some_and(|table| !table.aggregates.is_empty()) {
            return Err(Error::Batch(format!("`{name}` is in a context or has aggregates, so it cannot be filled")));
        }
        Ok(id)
    }

    pub(crate) fn table_schema(&self, table: &str) -> Result<SchemaRef, Error> {
        self.plain_table(table).map(|id| self.commons.catalog.stores[id].ty.schema())
    }

    pub(crate) fn is_empty_table(&self, table: &str) -> bool {
        let store = |id: usize| self.commons.stores[id].get(Partition::default().slot);
        let has_no_keys = |id: usize| {
            let keys = store(id)?.look(&self.commons.catalog.stores[id], Look::Keys, &[], &Env::new(&Nowhere))?;
            keys.as_list().map(<[_]>::is_empty)
        };
        self.plain_table(table).ok().and_then(has_no_keys) == Some(true)
    }

    /// Returns the rows that were refused, since an earlier one has their key. An error changes nothing.
    pub(crate) fn fill_table(&mut self, table: &str, rows: &RecordBatch) -> Result<Vec<usize>, Error> {
        let id = self.plain_table(table)?;
        let (declared, owner) = (self.commons.catalog.stores[id].clone(), self.commons.store_owners[id]);
        let columns =
            Columns::new(&declared.ty, rows).map_err(|cause| Error::Batch(format!("in `{table}`, {cause}")))?;
        if let Some(reason) = &self.statements[owner].state.suspended {
            return Err(Error::Batch(format!("`{table}` is suspended: {reason}")));
        }
        self.begin_outside_step();
        let (statement, slot) = (&mut self.statements[owner], Partition::default().slot);
        let instance = statement.state.instances.get_mut(slot).expect("a table outside contexts has one instance");
        let refused = instance.with_state(&statement.plan, owner, &mut self.commons, |_, cx| {
            let empty = Store::new(&declared, &cx.env());
            cx.commons.stores[id].insert(slot, empty);
            cx.commons.outdate_models(id);
            (0..rows.num_rows()).filter(|row| cx.insert_in_table(id, &columns.row(*row)).is_none()).collect()
        });
        self.drain();
        Ok(refused)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, AsArray, Int64Array, StringArray};

    use super::*;

    fn keys(engine: &mut Engine) -> Vec<String> {
        let rows = engine.query("select k from T").unwrap();
        rows.column(0).as_string::<i32>().iter().flatten().map(str::to_owned).collect()
    }

    #[test]
    fn a_filling_replaces_all_rows_or_none() {
        let mut engine = Engine::new(0);
        engine.deploy("m", "create table T(k string primary key); create table Sums(n count(*))").unwrap();
        let batch = |column: ArrayRef| RecordBatch::try_from_iter([("k", column)]).unwrap();
        assert!(engine.is_empty_table("T"));
        assert_eq!(engine.fill_table("T", &batch(Arc::new(StringArray::from(vec!["a", "b"])))).unwrap(), [0; 0]);
        assert_eq!(engine.fill_table("T", &batch(Arc::new(StringArray::from(vec!["c", "b", "c"])))).unwrap(), [2]);
        assert!(engine.fill_table("T", &batch(Arc::new(Int64Array::from(vec![1])))).is_err());
        assert_eq!(keys(&mut Engine::restore(&engine.snapshot()).unwrap()), ["c", "b"]);
        assert!(!engine.is_empty_table("T"));
        assert!(engine.table_schema("Sums").is_err());
    }
}
