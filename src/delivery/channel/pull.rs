//! Delivery as the answer to a long poll. A cursor is the number of the last notification in one.

use super::{Block, Channel, Context, Effect, Payload, Positions};
use crate::delivery::{Item, Transport};

impl Channel {
    /// A poll has begun to wait, or has ended with no answer.
    pub fn handle_poll(&mut self, waiting: bool) {
        self.poll_waiting = waiting;
    }

    /// The receiver has everything up to this cursor.
    pub fn handle_cursor(&mut self, cursor: u64, context: &mut Context<'_>) {
        while self
            .flights
            .front()
            .is_some_and(|flight| flight.number <= cursor)
        {
            self.deliver(0, Transport::LongPoll, context);
        }
        // After a restart, what was handed out before it is in the queue again.
        while self
            .queue
            .entries()
            .front()
            .is_some_and(|entry| entry.number <= cursor)
            && let Some((entry, _)) = self.queue.pop()
        {
            self.write_off(entry.position, entry.size.into());
            context.effects.push(Effect::Delivered {
                positions: Positions::from_buf([entry.position]),
                transport: Transport::LongPoll,
                accepted_at: entry.accepted_at,
            });
        }
    }

    /// Answers with what the cursor has not passed, and as much more as fits.
    pub(super) fn answer_poll(&mut self, context: &mut Context<'_>) -> Block {
        if !self.poll_waiting {
            return Block::on("a poll");
        }
        if let Err(block) = self.check_schedule(context) {
            return block;
        }
        let block = loop {
            if self.bytes_in_flight() >= context.rules.max_batch_bytes {
                break Block::on("a poll");
            }
            match self
                .check_room(context.rules.window, context)
                .and_then(|()| self.check_next(context))
            {
                Ok(_) => self.start_next(context),
                Err(block) => break block,
            };
        };
        // A finished message is a whole body, so it cannot share an answer.
        let is_finished = |payload: &Payload| payload.items[0].kind == Item::FINISHED;
        let mergeable = self
            .flights
            .iter()
            .take_while(|flight| !is_finished(&flight.payload))
            .count();
        let (mut cursor, mut payload) = (0, Payload::default());
        for flight in self.flights.iter().take(mergeable.max(1)) {
            cursor = flight.number;
            payload.items.extend(flight.payload.items.iter().cloned());
            payload.latest |= flight.payload.latest;
        }
        if payload.items.is_empty() {
            return block;
        }
        self.poll_waiting = false;
        context.effects.push(Effect::Answer { cursor, payload });
        Block::on("a poll")
    }
}
