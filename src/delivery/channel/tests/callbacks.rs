//! Retries, the moves between routes, and what the policies drop.

use super::*;
use crate::delivery::Rate;

#[test]
fn retries_follow_the_schedule_and_a_success_starts_it_afresh() {
    let mut bench = Bench::with_callback();
    assert_eq!(bench.arrive(&[1, 2]), ["call 1"]);
    for wait in [1, 5, 30, 30] {
        assert_eq!(bench.answer(503), NOTHING);
        assert_eq!(bench.wait(99), [format!("{wait}s call 1")]);
    }
    assert_eq!(bench.answer(200), ["done 1", "call 2"]);
    bench.answer(404);
    assert_eq!(bench.wait(99), ["1s call 2"]);
    assert_eq!(bench.answer(204), ["done 2"]);
    assert!(bench.channel.is_dormant(bench.form));
}

#[test]
fn attempts_that_fail_together_are_one_step_and_one_probe() {
    let mut bench = Bench::with_callback();
    bench.rules.max_in_flight = 2;
    assert_eq!(bench.arrive(&[1, 2, 3]), ["call 1", "call 2"]);
    bench.answer(503);
    bench.answer(503);
    assert_eq!(bench.wait(99), ["1s call 1"]);
    assert_eq!(bench.answer(204), ["done 1", "call 2", "call 3"]);
}

#[test]
fn retention_waits_for_an_attempt_that_is_under_way() {
    let mut bench = Bench::with_callback();
    bench.arrive(&[1, 2]);
    assert_eq!(bench.wait(4000), ["3600s retention [2]"]);
    assert_eq!(bench.answer(503), ["retention [1]"]);
}

#[test]
fn the_socket_takes_over_in_order_and_within_its_window() {
    let mut bench = Bench::with_callback();
    (bench.rules.max_in_flight, bench.rules.window) = (3, 2);
    bench.connect();
    assert_eq!(bench.arrive(&[1, 2, 3]), ["call 1", "call 2", "call 3"]);
    assert_eq!(bench.answer(400), ["1 as 1", "2 as 2"]);
    assert_eq!(bench.answer(204), ["done 2", "3 as 3"]);
    assert_eq!(bench.arrive(&[4]), NOTHING);
}

#[test]
fn the_callback_returns_after_the_grace_however_the_clock_is_set() {
    let mut bench = Bench::with_callback();
    bench.rules.prefer = Preference::Websocket;
    bench.connect();
    assert_eq!(bench.arrive(&[1]), ["1 as 1"]);
    bench.disconnect();
    bench.arrive(&[2]);
    bench.set_clock_back(1000);
    assert_eq!(bench.wait(99), ["10s call 1 as 1"]);
    assert_eq!(bench.answer(204), ["done 1", "call 2"]);
}

#[test]
fn after_a_crash_a_callback_carries_its_number_unless_that_would_repeat_one() {
    let mut bench = Bench::with_callback();
    bench.form = SequenceForm::FourDigit;
    let queue = [1, 10_000].map(|number| entry(number, START));
    assert_eq!(bench.restart(&queue), ["call 1 as 1"]);
    assert_eq!(bench.answer(204), ["done 1", "call 10000"]);
}

#[test]
fn the_failure_of_an_earlier_destination_says_nothing_of_the_new_one() {
    let mut bench = Bench::with_callback();
    bench.connect();
    bench.arrive(&[1]);
    assert_eq!(bench.act(Channel::handle_new_destination), NOTHING);
    assert_eq!(bench.answer(400), ["call 1"]);
}

#[test]
fn a_test_that_fails_after_a_later_success_moves_nothing() {
    let mut bench = Bench::with_callback();
    bench.connect();
    bench.test = Some(PendingTest {
        number: 1,
        by_callback: true,
        by_socket: false,
    });
    assert_eq!(bench.arrive(&[2]), ["call test", "call 2"]);
    bench.attempts.rotate_left(1);
    assert_eq!(bench.answer(204), ["done 2"]);
    bench.answer(503);
    assert_eq!(bench.arrive(&[3]), ["call 3"]);
}

#[test]
fn an_outage_keeps_what_the_policy_says() {
    for (after_fault, dropped, retried) in [
        (Keep::All, &[][..], &["1s call 1"][..]),
        (
            Keep::Latest,
            &["superseded [2]", "superseded [1]"],
            &["1s call 3"],
        ),
        (Keep::None, &["unreachable [1]", "unreachable [2, 3]"], &[]),
    ] {
        let mut bench = Bench::with_callback();
        bench.policy.after_fault = after_fault;
        bench.arrive(&[1, 2, 3]);
        assert_eq!(bench.answer(503), dropped);
        assert_eq!(bench.wait(9), retried);
    }
}

#[test]
fn a_batch_that_is_let_go_during_an_outage_meets_the_policy_then() {
    let mut bench = Bench::with_socket(SequenceForm::Decimal);
    bench.policy.after_fault = Keep::None;
    bench.held = Some((1, Timestamp::NEVER));
    bench.arrive(&[1]);
    assert_eq!(bench.disconnect(), NOTHING);
    bench.held = None;
    assert_eq!(bench.act(|_, _| ()), ["unreachable [1]"]);
}

#[test]
fn rate_windows_follow_one_another_from_the_first_notification() {
    let mut bench = Bench::with_socket(SequenceForm::Decimal);
    bench.rules.ack_timeout = 1000 * SECOND;
    bench.policy.rate = Some(Rate {
        count: 1.try_into().unwrap(),
        window: 10 * SECOND,
    });
    assert_eq!(bench.arrive(&[1, 2]), ["1 as 1"]);
    assert_eq!(bench.wait(27), ["10s 2 as 2"]);
    assert_eq!(bench.arrive(&[3, 4]), ["3 as 3"]);
    assert_eq!(bench.wait(9), ["3s 4 as 4"]);
}

#[test]
fn a_full_cache_holds_little_of_a_backlog_and_the_rest_is_read() {
    for (cache_has_room, is_read) in [(true, false), (false, true)] {
        let mut bench = Bench::with_socket(SequenceForm::Decimal);
        bench.held = Some((1, Timestamp::NEVER));
        bench.act(|channel, context| {
            context.cache_has_room = cache_has_room;
            for number in 1..9999 {
                channel.handle_arrival(entry(number, START), 0, Some(item(number)), context);
            }
        });
        let load = bench.channel.load();
        assert_eq!(load.cached_bytes < load.bytes, is_read);
        bench.held = None;
        bench.act(|_, _| ());
        for number in 1..9995 {
            let next = format!("{0} as {0}", number + 4);
            assert_eq!(bench.ack(number, 204), [format!("done {number}"), next]);
        }
    }
}
