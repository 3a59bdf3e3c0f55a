//! The task that owns the tree. It carries out requests one after another, commits those that
//! have gathered together, and deletes what has expired or been delivered to the end.
//!
//! Since no request's own task commits, a client that hangs up cannot part memory from disk.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::sync::{broadcast, mpsc, oneshot};

use super::dispatch::{Attempt, Outcome};
use super::record::Record;
use super::removal::Cause;
use super::transaction::Transaction;
use super::tree::Tree;
use crate::api::Services;
use crate::api::onem2m::API;
use crate::api::onem2m::resource::{Body, Id, Resource};
use crate::api::onem2m::syntax::{Names, Result, Time};
use crate::subscription::{Notice, Refusal, Selection};
use crate::time::Timestamp;
use crate::web::Problem;

/// The requests in one commit; as many again may wait, and the rest wait to join the queue.
pub const BATCH: usize = 128;
const EXPIRIES_PER_COMMIT: usize = 256;
/// Between two comparisons with the engine, and before tidying again after a refused commit.
const PAUSE: Duration = Duration::from_secs(1);
/// The wall clock may jump, and expiries go by it.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

pub struct Job {
    pub attempt: Attempt,
    pub answer: oneshot::Sender<Result<Outcome>>,
}

/// Why the resource tree could not be loaded.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot load the oneM2M resources: {0}")]
    Store(#[from] Refusal),
    #[error("cannot read the stored oneM2M record {0:?}: {1}")]
    Record(String, serde_json::Error),
    #[error(
        "onem2m.cse_id: the store holds the resources of {0:?}, whose ID is in their addresses"
    )]
    OtherCse(Id),
}

pub struct Keeper {
    tree: Tree,
    services: Arc<Services>,
    notices: broadcast::Receiver<Notice>,
    /// Our subscriptions that the engine no longer has.
    gone: HashSet<Id>,
    /// When to compare with the engine, because notices may have been missed.
    compare_at: Option<Timestamp>,
    /// Tidying was refused, and waits until then.
    paused_until: Timestamp,
}

impl Keeper {
    pub async fn load(
        services: Arc<Services>,
        names: Names,
    ) -> std::result::Result<Self, StartError> {
        let notices = services.engine.notices();
        let mut tree = Tree::new(names.clone());
        let mut created = Time(Timestamp::now());
        for (key, bytes) in services.engine.records(API).await? {
            match serde_json::from_slice(&bytes).map_err(|error| StartError::Record(key, error))? {
                Record::Resource(base) if base.parent.is_empty() => {
                    if *base.id != names.cse_id {
                        return Err(StartError::OtherCse(base.id.clone()));
                    }
                    created = base.created;
                }
                record => drop(tree.insert(record, bytes.len())),
            }
        }
        // The CSEBase follows the settings. It is written with its children, for the two facts
        // above, so that a server without oneM2M clients stores nothing.
        let base = Resource {
            id: names.cse_id.as_str().into(),
            parent: Id::default(),
            name: names.cse_name.clone(),
            sequence: 0,
            owner: names.origin(),
            creator: names.origin(),
            shows_creator: false,
            created,
            modified: created,
            expires: None,
            labels: None,
            policies: Vec::new(),
            body: Body::Base,
        };
        tree.insert(Record::Resource(base.into()), 0);
        Ok(Self {
            tree,
            services,
            notices,
            gone: HashSet::new(),
            compare_at: Some(Timestamp::default()),
            paused_until: Timestamp::default(),
        })
    }

    /// Runs until every sender of `jobs` is dropped.
    pub async fn run(mut self, mut jobs: mpsc::Receiver<Job>) {
        let mut batch = Vec::new();
        loop {
            let sleep = self.next_chore().since(Timestamp::now()).min(LONGEST_SLEEP);
            tokio::select! {
                count = jobs.recv_many(&mut batch, BATCH) => if count == 0 { return },
                notice = self.notices.recv() => match notice {
                    Ok(notice) => self.note(notice),
                    Err(RecvError::Lagged(_)) => self.note_lag(),
                    Err(RecvError::Closed) => return,
                },
                () = tokio::time::sleep(sleep) => {}
            }
            for _ in 0..self.notices.len() {
                match self.notices.try_recv() {
                    Ok(notice) => self.note(notice),
                    Err(TryRecvError::Lagged(_)) => self.note_lag(),
                    Err(_) => break,
                }
            }
            self.tidy().await;
            if !batch.is_empty() {
                self.serve(std::mem::take(&mut batch)).await;
            }
        }
    }

    fn note(&mut self, notice: Notice) {
        if let Notice::Removed(definition, _) = notice
            && definition.api == API
        {
            let id = Id::from(definition.id.as_str());
            if self.tree.relay(&id).is_some() || self.tree.referrers(&id).next().is_some() {
                self.gone.insert(id);
            }
        }
    }

    fn note_lag(&mut self) {
        self.compare_at.get_or_insert(Timestamp::now() + PAUSE);
    }

    fn next_chore(&self) -> Timestamp {
        let expiry = self.tree.next_expiry().map(|(time, _)| *time);
        let gone = (!self.gone.is_empty()).then(Timestamp::default);
        let due = [expiry, gone, self.compare_at].into_iter().flatten().min();
        due.unwrap_or(Timestamp::NEVER).max(self.paused_until)
    }

    /// Runs before requests are served, so that none sees a resource past its time.
    async fn tidy(&mut self) {
        let now = Timestamp::now();
        while self.next_chore() <= now {
            if let Err(refusal) = self.do_chores(now).await {
                if refusal == Refusal::NotFound {
                    self.note_lag();
                } else if refusal != Refusal::Stopping {
                    tracing::warn!(%refusal, "cannot delete finished oneM2M resources yet");
                }
                self.paused_until = Timestamp::now() + PAUSE;
            }
        }
    }

    async fn do_chores(&mut self, now: Timestamp) -> std::result::Result<(), Refusal> {
        if self.compare_at.is_some_and(|time| time <= now) {
            self.compare().await?;
        }
        let mut transaction = Transaction::begin(&mut self.tree, &self.services);
        for id in &self.gone {
            transaction.forget_engine_subscription(id);
        }
        for _ in 0..EXPIRIES_PER_COMMIT {
            match transaction.tree().next_expiry().cloned() {
                Some((time, id)) if time <= now => transaction.remove(&id, Cause::Ended),
                _ => break,
            }
        }
        transaction.remove_spent();
        transaction.commit().await?;
        self.gone.clear();
        Ok(())
    }

    /// Finds the subscriptions that the engine removed without our hearing of it.
    async fn compare(&mut self) -> std::result::Result<(), Refusal> {
        let mut missing: HashSet<Id> = self.tree.engine_ids().cloned().collect();
        let mut selection = Selection {
            api: Some(API.into()),
            include_ended: true,
            limit: Some(1000),
            ..Selection::default()
        };
        while !missing.is_empty() {
            let page = self.services.engine.list(selection.clone()).await?;
            let Some(last) = page.last() else { break };
            selection.after = Some(last.cursor);
            for snapshot in &page {
                missing.remove(snapshot.definition.id.as_str());
            }
        }
        self.gone.extend(missing);
        self.compare_at = None;
        Ok(())
    }

    async fn serve(&mut self, batch: Vec<Job>) {
        if batch.len() > 1
            && let Ok(outcomes) = self.commit(&batch).await
        {
            return batch.into_iter().zip(outcomes).for_each(answer);
        }
        // Each alone, so that a refusal falls only on the requests that earned it.
        for job in batch {
            let alone = std::slice::from_ref(&job);
            let mut result = self.commit(alone).await;
            if matches!(result, Err(Refusal::NotFound)) {
                // The engine removed a subscription a moment ago.
                (self.compare_at, self.paused_until) =
                    (Some(Timestamp::default()), Timestamp::default());
                self.tidy().await;
                result = self.commit(alone).await;
            }
            let outcome = match result {
                Ok(mut outcomes) => outcomes.remove(0),
                Err(refusal) => Err(Problem::from(refusal).into()),
            };
            answer((job, outcome));
        }
    }

    async fn commit(&mut self, jobs: &[Job]) -> std::result::Result<Vec<Result<Outcome>>, Refusal> {
        let mut transaction = Transaction::begin(&mut self.tree, &self.services);
        let outcomes = jobs
            .iter()
            .map(|job| transaction.attempt(&job.attempt))
            .collect();
        transaction.commit().await?;
        Ok(outcomes)
    }
}

fn answer((job, outcome): (Job, Result<Outcome>)) {
    // The client may have hung up; what it asked for is done all the same.
    let _ = job.answer.send(outcome);
}
