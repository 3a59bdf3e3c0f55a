//! Takes the next notification from the queue, once the batch, the schedule and the rate allow it.

use std::time::Duration;

use super::{Block, Channel, Context, Effect, Flight, Payload, Positions, Stage};
use crate::delivery::policy::window_start;
use crate::delivery::{Item, Keep};
use crate::time::Timestamp;

/// The next page is asked for while this many bodies are left, so that sending does not stall.
const READ_AHEAD_AT: usize = 128;

const READ_RETRY: Duration = Duration::from_secs(1);

/// No more notifications start while this much is in flight, however wide the window.
const BYTES_IN_FLIGHT: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Reading {
    #[default]
    No,
    UnderWay,
    /// The store failed; it is asked again at this time.
    Paused(Timestamp),
}

impl Channel {
    /// Takes in the bodies that [`Effect::Read`] asked for; `None` if the store failed.
    pub fn handle_page(
        &mut self,
        page: Option<Vec<(u64, Option<Item>)>>,
        context: &mut Context<'_>,
    ) {
        let Some(page) = page else {
            self.reading = Reading::Paused(context.now + READ_RETRY);
            return;
        };
        self.reading = Reading::No;
        let absent = self.queue.fill(page);
        if !absent.is_empty() {
            let lost = self.remove_queued(&absent);
            context
                .effects
                .extend((!lost.is_empty()).then(|| Effect::Lost(lost.into_vec())));
        }
    }

    /// Takes the queued entries at these sorted positions off the books.
    pub(super) fn remove_queued(&mut self, positions: &[u64]) -> Positions {
        let removed = self.queue.remove(positions);
        for entry in &removed {
            self.write_off(entry.position, entry.size.into());
        }
        removed.iter().map(|entry| entry.position).collect()
    }

    pub(super) fn check_schedule(&self, context: &Context<'_>) -> Result<(), Block> {
        match context.policy.gap_until(context.rules, context.now) {
            Some(until) if self.events > 0 => Err(Block {
                reason: "its schedule",
                until,
            }),
            _ => Ok(()),
        }
    }

    /// The number of the first queued notification, if it may start now and its bodies are at hand.
    pub(super) fn check_next(&mut self, context: &mut Context<'_>) -> Result<u64, Block> {
        let entries = self.queue.entries();
        let entry = *entries.front().ok_or(Block::on("the receiver's answer"))?;
        if context.holds(entry.position) {
            return Err(Block::on("its batch to fill or fall due"));
        }
        if let Some(rate) = context.policy.rate
            && let Some((start, sent)) = self.memory.rate_window
            && (start..start + rate.window).contains(&context.now)
            && sent >= rate.count.get()
            && !entry.continues
        {
            return Err(Block {
                reason: "its rate limit",
                until: start + rate.window,
            });
        }
        self.require_bodies(self.queue.first_run(), !self.is_away(context), context)?;
        Ok(entry.number)
    }

    /// Holds back the next notification while the flights are already `limit` or very large.
    pub(super) fn check_room(&self, limit: usize, context: &Context<'_>) -> Result<(), Block> {
        // Only what waits can be replaced, so a latest-only channel sends one at a time.
        let limit = if context.policy.latest_only && !context.pulled {
            1
        } else {
            limit
        };
        let large = self.bytes > BYTES_IN_FLIGHT && self.bytes_in_flight() >= BYTES_IN_FLIGHT;
        if self.flights.len() >= limit || large {
            return Err(Block::on("the receiver's answer"));
        }
        Ok(())
    }

    pub(super) fn bytes_in_flight(&self) -> u64 {
        self.bytes - self.queue.bytes()
    }

    /// Asks for what the first `needed` entries lack, and for a page more if `ahead`.
    pub(super) fn require_bodies(
        &mut self,
        needed: usize,
        ahead: bool,
        context: &mut Context<'_>,
    ) -> Result<(), Block> {
        let cached = self.queue.cached_bodies().len();
        let running_low =
            ahead && cached < READ_AHEAD_AT && self.queue.may_cache(context.cache_has_room);
        let until = match self.reading {
            Reading::UnderWay => Timestamp::NEVER,
            Reading::Paused(until) if context.now < until => until,
            _ if cached < self.queue.entries().len() && (cached < needed || running_low) => {
                let positions = self.queue.to_read(needed, ahead, context.cache_has_room);
                if !positions.is_empty() {
                    self.reading = Reading::UnderWay;
                    context.effects.push(Effect::Read(positions));
                }
                Timestamp::NEVER
            }
            _ => {
                self.reading = Reading::No;
                Timestamp::NEVER
            }
        };
        if cached < needed {
            return Err(Block {
                reason: "the store",
                until,
            });
        }
        Ok(())
    }

    /// Makes a flight of the notification that [`Self::check_next`] allowed, and gives its index.
    pub(super) fn start_next(&mut self, context: &mut Context<'_>) -> usize {
        let events = self.queue.first_run();
        if let Some(rate) = context.policy.rate {
            let (origin, sent) = self.memory.rate_window.unwrap_or((context.now, 0));
            let start = window_start(origin, rate.window, context.now);
            let sent = if start == origin { sent } else { 0 };
            self.memory.rate_window = Some((start, sent.saturating_add(events as u32)));
            context.effects.push(Effect::MemoryChanged);
        }
        self.take_off(events, context)
    }

    /// Makes one flight of the first `events` entries, whose bodies are at hand.
    pub(super) fn take_off(&mut self, events: usize, context: &Context<'_>) -> usize {
        let policy = context.policy;
        let mut flight = Flight {
            number: 0,
            positions: Positions::with_capacity(events),
            payload: Payload {
                latest: policy.latest_only,
                ..Payload::default()
            },
            accepted_at: Timestamp::NEVER,
            stage: Stage::Idle,
            framed: false,
            rejections: 0,
        };
        for (entry, item) in std::iter::from_fn(|| self.queue.pop()).take(events) {
            flight.number = entry.number;
            flight.accepted_at = flight.accepted_at.min(entry.accepted_at);
            flight.positions.push(entry.position);
            flight.payload.items.extend(item);
            flight.payload.latest |= entry.position <= self.survivor
                || (entry.in_gap && policy.after_gap == Keep::Latest);
        }
        self.flights.push_back(flight);
        self.flights.len() - 1
    }
}
