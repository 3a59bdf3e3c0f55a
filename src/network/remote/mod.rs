//! Keeps a remote core, an HSS or a UDM, in line with the store.
//!
//! The core and the store cannot commit together. So a change is first recorded as an intent, then
//! asked of the core, and then committed with the subscription. Whatever breaks that off leaves a
//! record in doubt, and the [`cleaner`] makes the core hold again just what the live subscriptions
//! account for.

mod change;
mod cleaner;
mod ledger;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use self::ledger::{Entry, Ledger, Record};
use super::interface::{Acceptance, Request, Resource};
use crate::config::SharedSettings;
use crate::model::{MonitoringEventReport, MonitoringEventSubscription, NpConfiguration};
use crate::subscription::{Census, Engine, Event, Refusal};
use crate::web::Problem;

/// What a core and we call one configuration. Every create and update draws a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Reference(pub u32);

impl fmt::Display for Reference {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// One version of a subscription, as the core holds it or is asked to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Configuration<Handle> {
    pub reference: Reference,
    pub subscription: String,
    pub owner: String,
    pub content: Content,
    pub handle: Handle,
}

/// An owned [`Resource`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Content {
    Monitoring(Box<MonitoringEventSubscription>),
    Parameters(Box<NpConfiguration>),
}

impl From<Resource<'_>> for Content {
    fn from(resource: Resource<'_>) -> Self {
        match resource {
            Resource::Monitoring(monitoring) => Self::Monitoring(Box::new(monitoring.clone())),
            Resource::Parameters(parameters) => Self::Parameters(Box::new(parameters.clone())),
        }
    }
}

impl<Handle> Configuration<Handle> {
    pub fn resource(&self) -> Resource<'_> {
        match &self.content {
            Content::Monitoring(monitoring) => Resource::Monitoring(monitoring),
            Content::Parameters(parameters) => Resource::Parameters(parameters),
        }
    }
}

/// The requests that one kind of core understands. Each must end within a time-out of its own.
/// No two run at once for one subscription.
#[async_trait]
pub trait Core: Send + Sync + 'static {
    /// What this core needs to remember of a configuration, such as its URI.
    type Handle: Clone + Serialize + DeserializeOwned + Send + Sync + 'static;

    /// Of the engine's records.
    const NAMESPACE: &'static str;

    /// Refuses what the core cannot be asked, before anything is recorded. `current` is what the
    /// subscription has now, if this is an update.
    fn prepare(
        &self,
        request: Request<'_>,
        current: Option<&Configuration<Self::Handle>>,
    ) -> Result<Self::Handle, Problem>;

    /// Whether one request can put either of two versions of a subscription in the other's place.
    /// It must be true whenever removing one would harm the other. If it is false, an update makes
    /// the new one, and the old one is removed after the commit.
    fn replaces(
        &self,
        one: &Configuration<Self::Handle>,
        other: &Configuration<Self::Handle>,
    ) -> bool;

    /// Makes the core hold `new`, and no longer `replaced`.
    async fn configure(
        &self,
        new: &Configuration<Self::Handle>,
        replaced: Option<&Configuration<Self::Handle>>,
    ) -> Result<Configured<Self::Handle>, Failure>;

    /// Makes the core hold `committed` and nothing of `attempted`, whichever of them it holds now.
    /// Without `attempted`, it is a removal that is undone.
    async fn restore(
        &self,
        committed: &Configuration<Self::Handle>,
        attempted: Option<&Configuration<Self::Handle>>,
    ) -> Result<Configured<Self::Handle>, Failure>;

    /// `Ok` also if the core does not hold it.
    async fn remove(&self, configuration: &Configuration<Self::Handle>) -> Result<(), Failure>;

    /// The key under which [`Remote::look_up_target`] finds a configuration, if it needs to.
    fn target(_handle: &Self::Handle) -> Option<String> {
        None
    }
}

/// A core's yes.
pub struct Configured<Handle> {
    /// Set if the answer changes it. It is then recorded at once, ahead of the commit.
    pub handle: Option<Handle>,
    pub census: Census,
    pub reports: Vec<MonitoringEventReport>,
    /// Whatever else the answer told, such as members that failed.
    pub events: Vec<Event>,
}

/// Why a request to the core did not succeed. The text reaches the client, so it holds nothing
/// that the core wrote, and no address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// The request was never sent, or the core said no. Nothing has changed there.
    #[error("{0}")]
    Refused(String),
    /// As `Refused`, because the core has no such device or group, and so holds nothing for it.
    #[error("{0}")]
    UnknownTarget(String),
    /// The core answered, and may have done a part.
    #[error("{0}")]
    Partial(String),
    /// No answer came. The core may have done it, or may yet.
    #[error("{0}")]
    Unanswered(String),
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, failure)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("the core's configurations cannot be read: {0}")]
    Store(#[from] Refusal),
    #[error("the stored record of the core's configuration {key} is damaged: {cause}")]
    Damaged {
        key: String,
        cause: serde_json::Error,
    },
}

/// The guard time for the core: half of the client's, so that the core's batch reaches us before
/// our own window closes (TS 23.682, 5.6.1.1). `None` if no shorter one exists.
pub fn guard_time(client_seconds: u64) -> Option<u64> {
    Some(client_seconds / 2).filter(|seconds| *seconds > 0)
}

/// A core, and the record of what it holds.
pub struct Remote<C: Core> {
    core: C,
    settings: SharedSettings,
    engine: Engine,
    ledger: Arc<Ledger>,
    stopping: CancellationToken,
}

impl<C: Core> Remote<C> {
    /// Reads the records, and starts to clean up whatever the last run left.
    pub async fn start(
        core: C,
        settings: SharedSettings,
        engine: Engine,
    ) -> Result<Arc<Self>, LoadError> {
        let notices = engine.notices();
        let ledger = Arc::new(Ledger::default());
        for (key, bytes) in engine.records(C::NAMESPACE).await? {
            let record: Record<C::Handle> = serde_json::from_slice(&bytes)
                .map_err(|cause| LoadError::Damaged { key, cause })?;
            ledger.put(record.entry::<C>());
        }
        let remote = Arc::new(Self {
            core,
            settings,
            engine,
            ledger,
            stopping: CancellationToken::new(),
        });
        tokio::spawn(cleaner::run(remote.clone(), notices));
        Ok(remote)
    }

    pub fn core(&self) -> &C {
        &self.core
    }

    pub fn stop(&self) {
        self.stopping.cancel();
    }

    /// Serves both a create and an update.
    pub async fn configure(self: &Arc<Self>, request: Request<'_>) -> Result<Acceptance, Problem> {
        change::configure(self, request).await
    }

    pub async fn delete(self: &Arc<Self>, request: Request<'_>) -> Result<Acceptance, Problem> {
        change::delete(self, request.id).await
    }

    /// The committed configuration that a report refers to. A report can overtake the commit, so
    /// this waits for the outcome of a change that is under way.
    pub async fn look_up(
        &self,
        reference: Reference,
    ) -> Result<Option<Configuration<C::Handle>>, Refusal> {
        let entry = self.ledger.committed(reference).await;
        Ok(entry.map(|entry| entry.record().configuration))
    }

    /// The committed configurations with this [`Core::target`].
    pub async fn look_up_target(
        &self,
        target: &str,
    ) -> Result<Vec<Configuration<C::Handle>>, Refusal> {
        let mut found = Vec::new();
        for reference in self.ledger.of_target(target) {
            found.extend(self.look_up(reference).await?);
        }
        Ok(found)
    }

    /// Whether no request of ours can have taken this configuration from the core. It waits for a
    /// change that is under way.
    pub async fn is_untouched(&self, configuration: &Configuration<C::Handle>) -> bool {
        let mut claim = self.ledger.claim(&configuration.subscription).await;
        claim.flags_doubts = false;
        let entries = claim.entries();
        let is_it = |entry: &Entry| entry.reference == configuration.reference;
        entries.iter().any(|entry| entry.committed && is_it(entry))
            && !entries.iter().any(|entry| entry.in_doubt)
    }

    fn recheck(&self) -> Duration {
        self.settings.load().network.cleanup.recheck.0
    }
}
