//! An engine's share in a cluster: it plans every module, runs the statements of its stage, and hands over the
//! events that cross to a later one.

use std::collections::BTreeSet;

use arrow::array::RecordBatch;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::deploy::{Blueprint, Module};
use super::{Engine, Error};
use crate::epl::{Problem, Result};
use crate::expr::{Row, arrays};
use crate::plan::model::{Body, Plan};
use crate::plan::separation::{self, Crossing, Keys, Separation, Stage};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Share {
    pub keys: Keys,
    /// Without one, the engine runs no statement, and only knows the types.
    pub stage: Option<Stage>,
}

/// Events of one stream that are for a later stage.
pub(crate) struct Export {
    pub stream: String,
    pub crossing: Crossing,
    pub rows: RecordBatch,
    pub times: Vec<i64>,
    /// Orders the rows of the exports that were taken together.
    pub sequence: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Sharing {
    pub share: Option<Share>,
    pub separation: Separation,
    /// Each with its stream and time.
    leaving: Vec<(usize, i64, Row)>,
    packed: Vec<Export>,
    count: usize,
}

impl Sharing {
    pub fn is_elsewhere(&self, statement: usize) -> bool {
        let stage = self.separation.seats.get(statement).and_then(|seat| seat.stage);
        self.share.as_ref().is_some_and(|share| stage.is_some() && stage != share.stage)
    }

    /// Gives the row back if it is for this engine.
    #[inline]
    pub fn keep_or_export(&mut self, stream: usize, time: i64, row: Row) -> Option<Row> {
        let Some(share) = &self.share else { return Some(row) };
        if self.separation.crossings.get(&stream).is_none_or(|crossing| Some(crossing.stage) == share.stage) {
            return Some(row);
        }
        self.leaving.push((stream, time, row));
        None
    }
}

impl Blueprint {
    /// Seats the statements of a blueprint that has all the modules.
    pub(super) fn shared(mut self, share: Option<Share>) -> std::result::Result<Blueprint, Error> {
        let Some(Share { keys, .. }) = &share else { return Ok(self) };
        let (modules, plans): (Vec<&Module>, Vec<&Plan>) =
            self.modules.iter().flat_map(|(module, plans)| plans.iter().map(move |plan| (module, plan))).unzip();
        self.separation = separation::separate(&plans, &self.catalog, keys)
            .map_err(|(at, problem)| Error::Compile(problem.as_error(&modules[at].name, &modules[at].text)))?;
        self.share = share;
        Ok(self)
    }
}

impl Engine {
    /// Replaces all modules at once, given by name and text, and takes a share in running them. From then on a
    /// deployment is refused unless a cluster can run it.
    pub(crate) fn assume(&mut self, modules: &[(String, String)], share: Share) -> std::result::Result<(), Error> {
        let modules = modules.iter().map(|(name, text)| Module { name: name.clone(), text: text.as_str().into() });
        let mut blueprint = Blueprint::of(modules).map_err(|(_, error)| error)?.shared(Some(share))?;
        blueprint.heirs = self.heirs(&blueprint);
        self.install(blueprint, Vec::new());
        Ok(())
    }

    /// Each module's name and text, in the order of deployment.
    pub(crate) fn texts(&self) -> Vec<(String, String)> {
        self.modules.iter().map(|module| (module.name.clone(), module.text.to_string())).collect()
    }

    pub(crate) fn has_assumed(&self, modules: &[(String, String)], keys: &Keys) -> bool {
        let own = self.modules.iter().map(|module| (&*module.name, &*module.text));
        self.share().is_some_and(|share| share.keys == *keys)
            && own.eq(modules.iter().map(|(name, text)| (name.as_str(), text.as_str())))
    }

    pub(crate) fn share(&self) -> Option<&Share> {
        self.sharing.share.as_ref()
    }

    /// The stages that have statements.
    pub(crate) fn stages(&self) -> BTreeSet<Stage> {
        self.sharing.separation.seats.iter().filter_map(|seat| seat.stage).collect()
    }

    pub(crate) fn is_used(&self, table: &str) -> bool {
        self.statements.iter().flat_map(|statement| &statement.plan.uses).any(|(_, name)| name == table)
    }

    pub(crate) fn take_exports(&mut self) -> Vec<Export> {
        self.pack_exports();
        self.sharing.count = 0;
        std::mem::take(&mut self.sharing.packed)
    }

    /// Must come before streams are numbered anew.
    pub(super) fn pack_exports(&mut self) {
        let Sharing { separation, leaving, packed, count, .. } = &mut self.sharing;
        let mut by_stream = IndexMap::<usize, (Vec<Row>, Vec<i64>, Vec<usize>)>::new();
        for (stream, time, row) in leaving.drain(..) {
            by_stream.entry(stream).or_default().extend([(row, time, *count)]);
            *count += 1;
        }
        packed.extend(by_stream.into_iter().map(|(stream, (rows, times, sequence))| {
            let (ty, crossing) = (&self.commons.catalog.streams[stream].ty, separation.crossings[&stream]);
            let rows = arrays::batch(ty, &ty.schema(), rows.iter());
            Export { stream: ty.name().to_owned(), crossing, rows, times, sequence }
        }));
    }

    /// One engine of a cluster holds all of nothing but the tables that sources fill.
    pub(super) fn check_shared_query(&self, plan: &Plan) -> Result<()> {
        let Some(Share { keys, .. }) = self.share() else { return Ok(()) };
        let mut stores = plan.uses.iter().filter(|symbol| self.commons.catalog.store_of(symbol).is_some());
        let cause = match (&plan.body, stores.find(|(_, name)| !keys.tables.contains(name))) {
            (_, Some((_, name))) => format!("`{name}` is divided among the engines of the cluster"),
            (Body::Select(select), None) if select.insert.is_none() => return Ok(()),
            _ => "this would change only one engine of the cluster".to_owned(),
        };
        Err(Problem::new(plan.span, cause)
            .help("in a cluster, a query can only select from a table that a source fills"))
    }
}
