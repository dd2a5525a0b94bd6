//! Everything between a connector and the engine.
//!
//! A [`machine::Machine`] is the engine with a reorder buffer before it, and is as deterministic as the engine.
//! [`replay`] drives one from files. [`live`] drives one from sources and the wall clock, and journals what it did.
//! [`cluster`] drives several from the partitions of Kafka topics.

pub(crate) mod alert;
pub(crate) mod backtest;
pub(crate) mod cluster;
pub(crate) mod config;
mod entry;
pub(crate) mod live;
mod machine;
mod order;
pub(crate) mod replay;
pub(crate) mod rules;
pub(crate) mod service;
mod store;

/// For any thread that runs an engine, whose compiler and evaluator are recursive.
pub(crate) const ENGINE_STACK: usize = 64 << 20;
/// A long advance of the clock is cut into commits of about this size.
const COMMIT_BYTES: usize = 8 << 20;

/// Runs what blocks, or plans EPL, on a thread that is fit for both. Gives none if the job panics.
async fn aside<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> std::io::Result<Option<T>> {
    let (reply, answer) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().name("aside".into()).stack_size(ENGINE_STACK).spawn(|| drop(reply.send(job())))?;
    Ok(answer.await.ok())
}
