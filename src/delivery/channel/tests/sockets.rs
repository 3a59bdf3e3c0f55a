//! The ack tracker, and numbers that wrap.

use super::*;
use SequenceForm::{Binary, Decimal, FourDigit};

#[test]
fn acks_open_the_window_in_any_order_and_count_once() {
    let mut bench = Bench::with_socket(Decimal);
    assert_eq!(bench.arrive(&[1, 2, 3, 4, 5, 6]).len(), 4);
    assert_eq!(bench.ack(3, 200), ["done 3", "5 as 5"]);
    assert_eq!(bench.ack(3, 200), ["stray"]);
    assert_eq!(bench.ack(6, 200), ["stray"]);
    assert_eq!(bench.connect(), ["1 as 1", "2 as 2", "4 as 4", "5 as 5"]);
}

#[test]
fn silence_brings_retransmissions_and_then_the_close() {
    let mut bench = Bench::with_socket(Decimal);
    bench.arrive(&[1]);
    assert_eq!(bench.wait(99), ["5s 1 as 1", "10s 1 as 1", "15s close"]);
    assert_eq!(bench.connect(), ["1 as 1"]);
}

#[test]
fn a_slow_receiver_is_not_sent_anything_twice() {
    let mut bench = Bench::with_socket(Decimal);
    bench.arrive(&[1, 2, 3, 4]);
    for number in 1..=4 {
        assert_eq!(bench.wait(4), NOTHING);
        assert_eq!(bench.ack(number, 204), [format!("done {number}")]);
    }
}

#[test]
fn a_frame_that_is_passed_over_returns_while_the_socket_stays_open() {
    let mut bench = Bench::with_socket(Decimal);
    bench.arrive(&[1]);
    for number in 2..9 {
        bench.arrive(&[number]);
        bench.ack(number as u32, 204);
        assert_eq!(bench.wait(5), ["5s 1 as 1"]);
    }
}

#[test]
fn a_failing_ack_waits_for_its_new_number_and_its_back_off() {
    let mut bench = Bench::with_socket(Decimal);
    bench.arrive(&[1, 2]);
    assert_eq!(bench.ack(2, 415), ["refused [2]"]);
    assert_eq!(bench.ack(1, 503), ["renumber 1"]);
    assert_eq!(bench.ack(1, 503), ["stray"]);
    assert_eq!(bench.wait(9), NOTHING);
    assert_eq!(bench.act(|it, _| it.handle_renumbered(1, 3)), ["1 as 3"]);
    bench.ack(3, 503);
    assert_eq!(bench.act(|it, _| it.handle_renumbered(1, 4)), NOTHING);
    assert_eq!(bench.wait(6), ["5s 1 as 4"]);
}

#[test]
fn a_number_from_another_form_is_replaced_if_it_cannot_be_written() {
    let mut bench = Bench::with_socket(Binary);
    assert_eq!(bench.arrive(&[0x0D0A]), ["renumber 3338"]);
}

#[test]
fn a_wrapped_number_waits_from_the_ack_of_its_last_use() {
    for (form, lap) in [(FourDigit, 9999), (Decimal, u64::from(u32::MAX))] {
        let mut bench = Bench::with_socket(form);
        assert_eq!(bench.arrive(&[1, lap + 1]), ["1 as 1"]);
        bench.wait(4);
        bench.ack(1, 204);
        bench.set_clock_back(1000);
        assert_eq!(bench.wait(1), NOTHING);
        assert_eq!(bench.wait(60), [format!("59s {} as 1", lap + 1)]);
    }
    let mut bench = Bench::with_socket(FourDigit);
    bench.arrive(&[1, 10_000]);
    bench.wait(4);
    bench.ack(1, 204);
    assert_eq!(bench.wait(61), ["60s 10000 as 1"]);
}

#[test]
fn a_retry_whose_new_number_is_in_use_lets_the_frame_that_has_it_go() {
    let mut bench = Bench::with_socket(FourDigit);
    bench.arrive(&[1, 2]);
    bench.ack(1, 503);
    bench.act(|it, _| it.handle_renumbered(1, 10_001));
    bench.disconnect();
    bench.wait(99);
    assert_eq!(bench.connect(), ["2 as 2"]);
    bench.ack(2, 204);
    assert_eq!(bench.wait(61), ["60s 1 as 2"]);
}

#[test]
fn a_number_that_may_have_gone_out_before_a_crash_is_not_free() {
    let mut bench = Bench::with_socket(FourDigit);
    bench.policy.after_fault = Keep::Latest;
    let queue = [1, 10_000].map(|number| entry(number, START));
    assert_eq!(bench.restart(&queue), ["superseded [1]"]);
    assert_eq!(bench.connect(), NOTHING);
    assert_eq!(bench.wait(61), ["60s 10000 as 1"]);
}

#[test]
fn the_test_frame_comes_first_takes_no_room_and_returns_until_it_is_acknowledged() {
    let mut bench = Bench::with_socket(Decimal);
    bench.rules.window = 1;
    bench.test = Some(PendingTest {
        number: 1,
        by_callback: false,
        by_socket: true,
    });
    assert_eq!(bench.arrive(&[2]), ["test as 1", "2 as 2"]);
    assert_eq!(bench.connect(), ["test as 1", "2 as 2"]);
    bench.ack(2, 204);
    assert_eq!(bench.wait(5), ["5s test as 1"]);
    bench.ack(1, 204);
    assert_eq!(bench.connect(), NOTHING);
}
