//! The Diameter peers: their connections, and which of them takes a request.

mod base;
mod connection;
mod exchange;
mod link;
mod sockets;
#[cfg(test)]
mod tests;
mod watchdog;
mod wire;

use std::fmt::Display;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::base::Local;
use self::connection::End;
use self::link::Link;
pub use self::sockets::{Sockets, StartError};
use super::codec::{Avps, Header, Message};
use super::outcome::{Outcome, Reply};
use crate::config::network::S6tSettings;
use crate::network::interface::{PeerState, PeerStatus};

/// Answers the peers' reports. Calls are first polled in the order in which they arrived.
#[async_trait]
pub trait Handler: Send + Sync {
    async fn handle(&self, request: &Message) -> Reply;
}

#[derive(Debug, PartialEq, Eq)]
pub struct Answered {
    pub answer: Message,
    /// An earlier copy went to a peer that never told what became of it.
    pub after_loss: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum NoAnswer {
    /// The request never left.
    Unsent,
    /// The time ran out, or the connection was lost.
    Lost,
}

pub struct Peers {
    pub settings: S6tSettings,
    local: Local,
    /// In the order of the settings.
    slots: watch::Sender<Vec<Slot>>,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

struct Slot {
    status: PeerStatus,
    link: Option<Arc<Link>>,
    /// Our capabilities request awaits its answer.
    exchanging: bool,
}

impl Slot {
    fn holds(&self, link: &Arc<Link>) -> bool {
        self.link
            .as_ref()
            .is_some_and(|held| Arc::ptr_eq(held, link))
    }
}

impl Peers {
    pub fn new(settings: S6tSettings) -> Arc<Self> {
        let slots = settings.peers.iter().map(|peer| Slot {
            status: PeerStatus {
                name: peer.name().to_owned(),
                identity: None,
                state: match peer.address {
                    Some(_) => PeerState::Connecting,
                    None => PeerState::Down,
                },
                last_error: None,
            },
            link: None,
            exchanging: false,
        });
        Arc::new(Self {
            slots: watch::Sender::new(slots.collect()),
            local: Local::new(&settings),
            settings,
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        })
    }

    pub fn status(&self) -> Vec<PeerStatus> {
        let slots = self.slots.borrow();
        slots.iter().map(|slot| slot.status.clone()).collect()
    }

    pub async fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Sends a request to the first peer that can take it. If that one is lost, or cannot deliver
    /// it, the next gets it (RFC 6733, 5.5.4), all within one time-out.
    pub async fn request(
        &self,
        application: u32,
        command: u32,
        host: Option<&str>,
        avps: &Avps,
    ) -> Result<Answered, NoAnswer> {
        let mut request = self.local.request(application, command, avps);
        let route = Route { application, host };
        let deadline = Instant::now() + self.settings.request_timeout.0;
        let mut slots = self.slots.subscribe();
        let mut tried = Vec::new();
        let mut lost = false;
        let mut declined = None;
        loop {
            let settled = slots.wait_for(|slots| {
                let connecting = |slot: &Slot| slot.status.state == PeerState::Connecting;
                route.choose(slots, &tried).is_some() || !slots.iter().any(connecting)
            });
            let chosen = tokio::select! {
                biased;
                () = sleep_until(deadline) => None,
                slots = settled => slots.ok().and_then(|slots| route.choose(&slots, &tried)),
            };
            let Some((link, _)) = chosen else { break };
            tried.push(link.clone());

            let outdone = slots.wait_for(|slots| {
                let suspect = |slot: &Slot| slot.status.state == PeerState::Suspect;
                slots.iter().any(|slot| slot.holds(&link) && suspect(slot))
                    && matches!(route.choose(slots, &tried), Some((_, PeerState::Open)))
            });
            let (heard, mut sent) = (link.heard(), false);
            let answer = tokio::select! {
                biased;
                answer = link.exchange(&request, &mut sent) => answer,
                _ = outdone => None,
                () = sleep_until(deadline) => {
                    // The next request need not wait for the watchdog to learn this.
                    if link.heard() == heard {
                        self.mark(&link, PeerState::Suspect);
                        link.doubted.notify_one();
                    }
                    None
                }
            };
            let Some(answer) = answer else {
                if sent {
                    lost = true;
                    request.header.flags |= Header::RETRANSMITTED;
                }
                continue;
            };
            match answer.avps().and_then(Outcome::of_answer) {
                // An agent also says this when it lost its next hop after passing the request on.
                Ok(Outcome::UNABLE_TO_DELIVER) => lost = true,
                Ok(Outcome::TOO_BUSY) => {}
                _ => {
                    declined = Some(answer);
                    break;
                }
            }
            declined = Some(answer);
        }
        match (declined, lost) {
            (Some(answer), after_loss) => Ok(Answered { answer, after_loss }),
            (None, true) => Err(NoAnswer::Lost),
            (None, false) => Err(NoAnswer::Unsent),
        }
    }

    /// Makes `link` the peer's connection, unless another has the better right.
    fn attach(&self, peer: usize, link: &Arc<Link>) -> Result<(), Outcome> {
        let mut verdict = Ok(());
        self.slots.send_modify(|slots| {
            let slot = &mut slots[peer];
            let theirs = link.capabilities.host.to_ascii_lowercase();
            // RFC 6733, 5.6.4: of two that connect at once, the greater keeps the other's.
            let wins = self.local.host.to_ascii_lowercase() > theirs;
            verdict = match &slot.link {
                None if link.inbound && slot.exchanging && !wins => Err(Outcome::ELECTION_LOST),
                None => Ok(()),
                // A peer that restarted need not wait until the watchdog finds its old one dead.
                Some(old) if old.inbound && link.inbound => {
                    old.closed.cancel();
                    Ok(())
                }
                Some(old) => {
                    old.doubted.notify_one();
                    Err(Outcome::UNABLE_TO_COMPLY)
                }
            };
            if verdict.is_ok() {
                slot.link = Some(link.clone());
                slot.status.identity = Some(link.capabilities.host.clone());
                slot.status.state = PeerState::Open;
                tracing::info!(peer = slot.status.name, "a Diameter peer is open");
            }
        });
        verdict
    }

    fn detach(&self, peer: usize, link: &Arc<Link>, end: &End) {
        self.slots.send_modify(|slots| {
            let slot = &mut slots[peer];
            if slot.holds(link) {
                slot.link = None;
                slot.status.state = PeerState::Down;
                slot.status.last_error = Some(end.to_string());
                if !matches!(end, End::Stopping) {
                    tracing::warn!(peer = slot.status.name, cause = %end, "a Diameter peer is down");
                }
            }
        });
    }

    /// Sets the state of the peer that has this connection.
    fn mark(&self, link: &Arc<Link>, state: PeerState) {
        self.slots.send_if_modified(|slots| {
            let slot = slots.iter_mut().find(|slot| slot.holds(link));
            slot.is_some_and(|slot| std::mem::replace(&mut slot.status.state, state) != state)
        });
    }

    /// Notes that a connection could not be opened.
    fn fail(&self, peer: usize, cause: impl Display) {
        let cause = cause.to_string();
        self.slots.send_modify(|slots| {
            let Slot { status, link, .. } = &mut slots[peer];
            if link.is_some() {
                return;
            }
            if status.last_error.as_ref() != Some(&cause) {
                tracing::warn!(
                    peer = status.name,
                    cause,
                    "a Diameter peer cannot be reached"
                );
            }
            status.state = PeerState::Down;
            status.last_error = Some(cause);
        });
    }
}

/// Where a request must end up.
struct Route<'a> {
    application: u32,
    /// Its Destination-Host.
    host: Option<&'a str>,
}

impl Route<'_> {
    /// An open peer before a suspect one, the destination itself before any other, and otherwise
    /// the first in the settings.
    fn choose(&self, slots: &[Slot], tried: &[Arc<Link>]) -> Option<(Arc<Link>, PeerState)> {
        let usable = slots.iter().filter_map(|slot| {
            let link = slot.link.as_ref()?;
            let fits = link.capabilities.applications.contains(&self.application)
                && !tried.iter().any(|other| Arc::ptr_eq(other, link));
            fits.then_some((link, slot.status.state))
        });
        let best = usable.min_by_key(|(link, state)| {
            let is_host = |host: &str| host.eq_ignore_ascii_case(&link.capabilities.host);
            (*state != PeerState::Open, !self.host.is_some_and(is_host))
        });
        best.map(|(link, state)| (link.clone(), state))
    }
}
