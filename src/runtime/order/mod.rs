//! Puts events in order of time: each lane decides when its events count as happening, and one buffer merges them.

mod buffer;
mod lane;

pub(super) use buffer::{BUFFER_LIMIT, Buffer, CROWDED, Chunk};
pub(crate) use lane::Tally;
pub(super) use lane::{Admission, LEAP, Lane};
