//! A runtime as the front of a cluster's node. It knows the cluster's types and runs none of its statements: it
//! journals what the node receives, for sinks to forward, and it reads the tables.

use std::sync::atomic::Ordering;

use tokio::sync::watch;

use super::{Couriers, Refusal, Runtime, Shelf, Tables};
use crate::engine::{Keys, Share};
use crate::runtime::config::Config;
use crate::runtime::entry::Change;
use crate::runtime::store::Feed;

impl Runtime {
    pub(in crate::runtime) async fn assume(&self, modules: Vec<(String, String)>, keys: Keys) -> Result<(), Refusal> {
        let assumed = self.change_rules(move |core| {
            core.release_clock();
            if core.machine().engine().has_assumed(&modules, &keys) {
                return Ok(());
            }
            core.change(Change::Assume { modules, share: Share { keys, stage: None } }).map(drop)
        });
        Ok(assumed.await??)
    }

    /// Makes the sources and sinks those of `config`. The first call also resumes the listeners that the API added.
    /// The `paused` sinks stop, but keep their places.
    pub(in crate::runtime) async fn connect(&self, config: &Config, paused: &[&String]) -> Vec<String> {
        let mut errors = self.configure_sinks(config, paused).await;
        errors.extend(self.configure_sources(config).await);
        if !self.ready.swap(true, Ordering::Relaxed) {
            errors.extend(self.resume_sources().await.err().map(|refusal| refusal.to_string()));
        }
        errors
    }

    pub(in crate::runtime) fn tables(&self) -> watch::Receiver<Tables> {
        self.tables.clone()
    }

    /// For sinks of another log than its own. Their programs' replies come here.
    pub(in crate::runtime) fn couriers(&self, feed: Feed, shelf: Shelf) -> Couriers {
        Couriers::new(feed, shelf, self.caller.clone(), self.with_removes.subscribe(), &self.config)
    }
}
