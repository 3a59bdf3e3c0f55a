//! Drops what the policy does not keep: all but the latest, or what met a gap or an outage.

use foldhash::HashSet;

use super::{Channel, Context, Effect, Flight};
use crate::delivery::{Discard, Keep, Transport};

impl Channel {
    pub fn prune(&mut self, context: &mut Context<'_>) {
        let held_from = context.held.map(|(first, _)| first);
        let released = std::mem::replace(&mut self.held_from, held_from) != held_from;
        if !std::mem::take(&mut self.needs_pruning) && !released {
            return;
        }
        let policy = context.policy;
        let away = self.is_away(context);
        if away && policy.after_fault == Keep::None && self.route(context) == Transport::Websocket {
            self.discard_unsent(context);
        }
        if policy.after_gap != Keep::All && !policy.schedules.is_empty() {
            self.prune_gap(context);
        }
        let outage = away && policy.after_fault == Keep::Latest;
        if policy.latest_only || outage {
            self.keep_latest(context);
        }
        if outage {
            self.survivor = self
                .queue
                .entries()
                .back()
                .map_or(self.survivor, |entry| entry.position);
            for flight in &mut self.flights {
                flight.payload.latest = true;
            }
        }
    }

    fn prune_gap(&mut self, context: &mut Context<'_>) {
        let keeps_latest = context.policy.after_gap == Keep::Latest;
        let mut topics: HashSet<u64> = HashSet::default();
        let in_gap = self
            .queue
            .entries()
            .iter()
            .rev()
            .filter(|entry| entry.in_gap);
        let doomed =
            in_gap.filter(|entry| !keeps_latest || !topics.insert(self.queue.topic(entry)));
        let positions: Vec<u64> = doomed.map(|entry| entry.position).collect();
        let cause = if keeps_latest {
            Discard::Superseded
        } else {
            Discard::Schedule
        };
        self.discard_queued(positions, cause, context);
    }

    /// Keeps the newest of each topic, and whatever is under way. An open batch replaces nothing
    /// outside it, or under a steady stream nothing would ever be sent.
    fn keep_latest(&mut self, context: &mut Context<'_>) {
        let mut topics: HashSet<(u64, bool)> = HashSet::default();
        let newest_first = self.queue.entries().iter().rev();
        let doomed = newest_first.filter(|entry| {
            !topics.insert((self.queue.topic(entry), context.holds(entry.position)))
        });
        let positions: Vec<u64> = doomed.map(|entry| entry.position).collect();
        self.discard_queued(positions, Discard::Superseded, context);
        let is_superseded = |flight: &Flight| {
            let items = flight.payload.items.iter();
            items
                .filter(|item| topics.insert((item.topic, false)))
                .count()
                == 0
        };
        self.discard_flights(is_superseded, Discard::Superseded, context);
    }

    /// Drops all that could have been sent by now, and was not.
    pub(super) fn discard_unsent(&mut self, context: &mut Context<'_>) {
        self.discard_flights(|_| true, Discard::Unreachable, context);
        let positions = self.queue.entries().iter().map(|entry| entry.position);
        let positions: Vec<u64> = positions
            .take_while(|position| !context.holds(*position))
            .collect();
        self.discard_queued(positions, Discard::Unreachable, context);
    }

    fn discard_queued(
        &mut self,
        mut positions: Vec<u64>,
        cause: Discard,
        context: &mut Context<'_>,
    ) {
        if !positions.is_empty() {
            positions.sort_unstable();
            let positions = self.remove_queued(&positions);
            context.effects.push(Effect::Discarded { positions, cause });
        }
    }

    /// Asks `doomed` of every flight, newest first, but spares those that are under way.
    fn discard_flights(
        &mut self,
        mut doomed: impl FnMut(&Flight) -> bool,
        cause: Discard,
        context: &mut Context<'_>,
    ) {
        for index in (0..self.flights.len()).rev() {
            let flight = &self.flights[index];
            if doomed(flight)
                && !flight.is_under_way()
                && let Some(Flight { positions, .. }) = self.land(index)
            {
                context.effects.push(Effect::Discarded { positions, cause });
            }
        }
    }
}
