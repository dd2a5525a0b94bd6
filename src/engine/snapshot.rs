//! Saves and restores the whole engine. A snapshot holds the modules' text and each statement's state; plans,
//! indexes and alarms are made again from those.

use serde::{Deserialize, Serialize};

use super::commons::{Partitioned, Variable};
use super::deploy::{Blueprint, Module};
use super::share::Share;
use super::statement::StatementState;
use super::store::Store;
use super::{Engine, Error};
use crate::expr::with_sharing;
use crate::plan::model::Body;

/// A snapshot is this, the format as one byte, a CRC-32 of the rest, and then [`Image`] in postcard.
const MAGIC: &[u8] = b"espial-snapshot";
pub(crate) const FORMAT: u8 = 1;

#[derive(Serialize, Deserialize)]
struct Image<S> {
    now: i64,
    emitted: u64,
    witnessed: i64,
    state_cap: u64,
    modules: Vec<Module>,
    share: Option<Share>,
    statements: Vec<S>,
}

/// A statement's state, with that of the store or the variable that it declares.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Saved<S, R, V> {
    pub statement: S,
    pub rows_out: u64,
    pub stores: Option<R>,
    pub variables: Option<V>,
}

pub(super) type SavedState = Saved<StatementState, Partitioned<Store>, Partitioned<Variable>>;

impl Engine {
    pub(super) fn saved_state(
        &self,
        number: usize,
    ) -> Saved<&StatementState, &Partitioned<Store>, &Partitioned<Variable>> {
        let (statement, commons) = (&self.statements[number], &self.commons);
        Saved {
            statement: &statement.state,
            rows_out: commons.outbox.count(number),
            stores: if let Body::Store { id, .. } = statement.plan.body { Some(&commons.stores[id]) } else { None },
            variables: if let Body::Variable { id, .. } = statement.plan.body {
                Some(&commons.variables[id])
            } else {
                None
            },
        }
    }

    pub(super) fn take_state(&mut self, number: usize) -> SavedState {
        let (statement, commons) = (&mut self.statements[number], &mut self.commons);
        Saved {
            statement: std::mem::take(&mut statement.state),
            rows_out: commons.outbox.count(number),
            stores: if let Body::Store { id, .. } = statement.plan.body {
                Some(std::mem::take(&mut commons.stores[id]))
            } else {
                None
            },
            variables: if let Body::Variable { id, .. } = statement.plan.body {
                Some(std::mem::take(&mut commons.variables[id]))
            } else {
                None
            },
        }
    }

    /// Everything that later answers depend on. Results that have not been taken are not part of it.
    pub fn snapshot(&self) -> Vec<u8> {
        let image = Image {
            now: self.commons.now,
            emitted: self.commons.outbox.emitted,
            witnessed: self.commons.witnessed.count.get(),
            state_cap: self.commons.state_cap as u64,
            modules: self.modules.clone(),
            share: self.share().cloned(),
            statements: (0..self.statements.len()).map(|number| self.saved_state(number)).collect(),
        };
        let header = [MAGIC, &[FORMAT, 0, 0, 0, 0]].concat();
        let body = header.len();
        let mut bytes =
            with_sharing(|| postcard::to_extend(&image, header)).expect("state can always be written to memory");
        let checksum = crc32fast::hash(&bytes[body..]);
        bytes[body - 4..body].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// An engine that answers as the one that the snapshot was taken of would.
    pub fn restore(snapshot: &[u8]) -> Result<Engine, Error> {
        let refuse = |cause: String| Error::Snapshot(format!("the snapshot cannot be read: {cause}"));
        let Some((&[format, checksum @ ..], body)) =
            snapshot.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk::<5>)
        else {
            return Err(refuse("it is not a snapshot".into()));
        };
        if format != FORMAT {
            return Err(refuse(format!("it has format {format}, which a later release wrote")));
        }
        if checksum != crc32fast::hash(body).to_le_bytes() {
            return Err(refuse("its checksum is wrong".into()));
        }
        let image: Image<SavedState> =
            with_sharing(|| postcard::from_bytes(body)).map_err(|cause| refuse(cause.to_string()))?;
        let blueprint = Blueprint::of(image.modules).map_err(|(_, error)| error).and_then(|it| it.shared(image.share));
        let blueprint = blueprint.map_err(|error| refuse(error.to_string()))?;
        let mut engine = Engine::new(image.now);
        engine.commons.outbox.emitted = image.emitted;
        engine.commons.witnessed.count.set(image.witnessed);
        engine.commons.state_cap = usize::try_from(image.state_cap).unwrap_or(usize::MAX);
        engine.install(blueprint, image.statements);
        Ok(engine)
    }
}
