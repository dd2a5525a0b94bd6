//! Tests of the language and the engine, through the embedding API and `espial test`.

mod conformance;
mod diagnostics;
mod docs;
mod embedding;
mod evaluators;
mod evidence;
mod mutations;
mod scenario_files;
mod support;
