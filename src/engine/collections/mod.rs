//! The containers that operators keep their state in. All work in constant time, iterate in arrival order, and
//! save no hashes: an index is made again after a restore.

mod chains;
mod fifo;
mod keyed;
mod list;
pub(super) mod prefetch;
mod queue;
mod row_set;
mod sort_key;

pub(super) use chains::Chains;
pub(super) use fifo::Fifo;
pub(super) use keyed::Keyed;
pub(super) use list::{Id, Link, List, Ring, Slab};
pub(super) use queue::{Identity, Queue};
pub(super) use row_set::{RowSet, sortable};
pub(super) use sort_key::SortKey;
