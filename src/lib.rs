//! A continuous query engine: rules in Esper's EPL run incrementally over Arrow batches of events.
//!
//! An [`Engine`] has no thread, I/O or clock of its own. [Deploy](Engine::deploy) modules, [push](Engine::push) events
//! with their times, [advance](Engine::advance) the clock, and [take](Engine::take_results) the rows of the statements
//! that have a `@name`. A [snapshot](Engine::snapshot) holds all state, for [`Engine::restore`].
//!
//! ```
//! use std::sync::Arc;
//!
//! use espial::Engine;
//! use espial::arrow::array::{RecordBatch, StringArray};
//!
//! let mut engine = Engine::new(0);
//! engine.deploy(
//!     "links",
//!     "create schema Link(host string, state string);
//!      @name('down') select a.host as host from pattern [
//!        every a=Link(state = 'down') -> (timer:interval(15 sec) and not Link(host = a.host, state = 'up'))];",
//! )?;
//!
//! let (hosts, states) = (StringArray::from(vec!["r1", "r2", "r1"]), StringArray::from(vec!["down", "down", "up"]));
//! let batch = RecordBatch::try_new(engine.schema("Link")?, vec![Arc::new(hosts), Arc::new(states)])?;
//! engine.push("Link", &batch, &[1000, 2000, 3000])?;
//!
//! // The wait for r2 goes on in another process.
//! let mut engine = Engine::restore(&engine.snapshot())?;
//! engine.advance(60_000);
//!
//! let results = engine.take_results();
//! assert_eq!(results[0].times, [17_000]);
//! assert_eq!(results[0].rows["host"].as_ref(), &StringArray::from(vec!["r2"]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![warn(missing_docs)]

/// The program's entry point, which is no part of the library's API.
#[doc(hidden)]
pub mod cli;
mod engine;
mod epl;
mod expr;
mod plan;
mod runtime;
mod scenario;
mod server;

/// The release of Arrow whose batches the engine takes and gives.
pub use arrow;
pub use engine::{Deployment, Diagnostic, Engine, Error, Kind, Results};
