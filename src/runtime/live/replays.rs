//! Requests that play the journal again, each on a thread of its own: backtests, and deployments that begin warm.

use std::time::{Duration, Instant};

use serde::Serialize;
use tokio::sync::watch;
use tracing::subscriber::{NoSubscriber, with_default};
use utoipa::ToSchema;

use super::core::Core;
use super::{Refusal, Runtime, queries};
use crate::engine::Deployment;
use crate::runtime::alert::Rfc3339;
use crate::runtime::backtest::{Backtest, Progress, Report, Request, events_in, refused, unreadable};
use crate::runtime::config::{Size, Span};
use crate::runtime::entry::{Change, Entry};
use crate::runtime::machine::{Candidate, Rehearsal};
use crate::runtime::store::History;

/// A replay that has caught up within this time leaves little for the engine's thread to finish.
const CLOSE_BEHIND: Duration = Duration::from_millis(50);
const MOST_ROUNDS: usize = 20;
/// The state is one entry of the journal.
const LARGEST_STATE: usize = 1 << 30;

/// How a module was warmed.
#[derive(Serialize, ToSchema)]
pub(crate) struct Warmth {
    /// The time from which its new statements have seen events.
    from: String,
    events: u64,
    warnings: Vec<String>,
}

struct Warming {
    history: History,
    rehearsal: Rehearsal,
    from: i64,
    events: u64,
    has_begun: bool,
    /// Whether events went by while the module did not compile.
    was_unfit: bool,
    warnings: Vec<String>,
}

/// Runs `work` where it holds up nothing. What it replays was logged when it happened, so it logs nothing.
async fn aside<T: Send + 'static>(work: impl FnOnce() -> Result<T, String> + Send + 'static) -> Result<T, Refusal> {
    let ended = crate::runtime::aside(|| with_default(NoSubscriber::new(), work)).await;
    let outcome = ended.map_err(|error| Refusal::Conflict(format!("cannot start a replay: {error}")))?;
    outcome.unwrap_or_else(|| Err("the replay failed".into())).map_err(Refusal::Conflict)
}

impl Runtime {
    pub async fn prepare_backtest(&self, request: Request) -> Result<Backtest, Refusal> {
        self.call(move |core| {
            request.name.iter().try_for_each(|name| queries::is_new(core, name).map(drop))?;
            // The candidate may have timers that are due, though the server had none.
            core.advance(true);
            Ok(Backtest::prepare(request, &mut core.store)?)
        })
        .await?
    }

    /// Deploys a module whose new statements have the state that the last `span` of the journal gives them. Returns
    /// also whether the module is new.
    pub async fn deploy_warm(
        &self,
        module: String,
        epl: String,
        span: Span,
    ) -> Result<(Deployment, bool, Warmth), Refusal> {
        let candidate = Candidate { module: module.clone(), epl: epl.clone() };
        self.deploy(module, epl, true).await?;
        let begin = move |core: &mut Core| {
            core.advance(true);
            (core.store.history(), core.machine().engine().now() - span.0)
        };
        let ((history, from), tried) = (self.call(begin).await?, candidate.clone());
        let mut warming = aside(move || Warming::new(history, tried, from)).await?;
        for round in 1.. {
            let started = Instant::now();
            warming = aside(move || warming.catch_up().map(|()| warming)).await?;
            if started.elapsed() < CLOSE_BEHIND {
                break;
            } else if round == MOST_ROUNDS {
                tracing::warn!("warming `{}` has not caught up, so intake pauses until it has", candidate.module);
                break;
            }
            let extend = |core: &mut Core| {
                core.store.extend(&mut warming.history);
                warming
            };
            warming = self.call(extend).await?;
        }
        // The replay comes back, so that the engine's thread need not free it.
        let finish = move |core: &mut Core| (warming.finish(core, candidate), warming);
        self.change_rules(finish).await?.0
    }
}

impl Backtest {
    /// `place` is held until the work has ended, which it does soon after `progress` loses its receivers.
    pub async fn finish(
        self,
        progress: watch::Sender<Progress>,
        place: impl Send + 'static,
    ) -> Result<Report, Refusal> {
        aside(move || (self.run(&progress), place).0).await
    }
}

impl Warming {
    fn new(mut history: History, candidate: Candidate, from: i64) -> Result<Warming, String> {
        let base = history.seek(Some(from)).map_err(unreadable)?;
        let earliest = Some(base.engine().now()).filter(|time| history.position() > 0 && *time > from);
        let warning = earliest.map(|time| format!("retention has removed the journal before {}", Rfc3339(time)));
        let rehearsal = Rehearsal::new(base, candidate, None, Some(from));
        Ok(Warming {
            history,
            rehearsal,
            from: earliest.unwrap_or(from),
            events: 0,
            has_begun: false,
            was_unfit: false,
            warnings: Vec::from_iter(warning),
        })
    }

    fn catch_up(&mut self) -> Result<(), String> {
        while let Some(entry) = self.history.read().map_err(unreadable)? {
            while let Some(step) = self.rehearsal.step_before(&entry) {
                self.play(step)?;
            }
            self.play(entry)?;
        }
        Ok(())
    }

    fn play(&mut self, entry: Entry) -> Result<(), String> {
        if self.rehearsal.begin(&mut |_| {}) {
            self.from = self.rehearsal.settled_time().map_or(self.from, |now| now.max(self.from));
            if std::mem::replace(&mut self.has_begun, true) {
                self.was_unfit |= std::mem::take(&mut self.events) > 0;
            }
        }
        self.events += events_in(&entry).iter().filter(|time| **time >= self.from).count() as u64;
        self.rehearsal.play(entry, &mut |_| {}, &mut |_| {}).map_err(refused)
    }

    /// On the engine's thread, nothing can come between the replay's last entry and the deployment.
    fn finish(&mut self, core: &mut Core, candidate: Candidate) -> Result<(Deployment, bool, Warmth), Refusal> {
        let Candidate { module, epl } = candidate;
        let new = queries::is_new(core, &module)?;
        core.advance(true);
        core.store.extend(&mut self.history);
        with_default(NoSubscriber::new(), || self.catch_up()).map_err(Refusal::Conflict)?;
        let change = match self.rehearsal.take_trial() {
            None => Change::Deploy { module, epl },
            Some(donor) => {
                // Their files fill them anew.
                let tables = core.attached.values().map(|source| &source.settings).filter(|it| it.is_table());
                let tables = tables.map(|settings| settings.stream().to_owned()).collect();
                let bequest = core.machine().engine().bequest(&module, &epl, donor, &tables)?;
                if bequest.snapshot.len() > LARGEST_STATE {
                    let most = Size(LARGEST_STATE as u64);
                    return Err(Refusal::Conflict(format!("the warm state is over {most}; choose a shorter `warm`")));
                }
                let cold =
                    |line| format!("the statement on line {line} cannot be warmed, and begins as it usually does");
                self.warnings.extend(bequest.refused.into_iter().map(cold));
                Change::Warm { module, epl, state: bequest.snapshot }
            }
        };
        let deployment = queries::deployed(core.store.apply(Entry::Change(change))?);
        core.refresh_decodings();
        core.refill_tables();
        let unfit = || format!("the module does not fit the rules as they were before {}", Rfc3339(self.from));
        self.warnings.extend(self.was_unfit.then(unfit));
        let warnings = self.warnings.drain(..).chain(std::mem::take(&mut self.rehearsal.notes)).collect();
        Ok((deployment, new, Warmth { from: Rfc3339(self.from).to_string(), events: self.events, warnings }))
    }
}
