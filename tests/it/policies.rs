//! Policies from the relay's `policy` member and from a client's settings, across restarts.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::delivery::*;
use crate::support::*;

const NEVER: &str = "* * * * * * 1999";
const ALWAYS: &str = "* * * * * * *";
const TOKEN: &str = "token-of-af1-0123456789";

async fn governed(daemon: &Daemon, destination: &str, policy: Value) -> Channel {
    Channel::create(daemon, destination, json!({"policy": policy})).await
}

async fn expect_discarded(daemon: &Daemon, cause: &str, count: u32) {
    let name = format!("discarded_total{{cause=\"{cause}\"}}");
    expect_metric(daemon, &name, count).await;
}

/// A daemon in which `af1` has this policy, and a T8 subscription of that client.
async fn subscribed(policy: &str, settings: &str, destination: &str) -> Daemon {
    let client = format!("{{ id = 'af1', token = '{TOKEN}', policy = {policy} }}");
    let auth = format!("auth = {{ mode = 'required', clients = [{client}] }}");
    let daemon = start(&format!("{auth}\n{settings}")).await;
    let body = location_subscription(json!({"notificationDestination": destination}));
    let request = daemon.public().bearer(TOKEN).post(&monitoring_path("af1"));
    request.json(&body).await.expect(201);
    daemon
}

async fn emit(daemon: &Daemon, cells: &[&str]) {
    let events = cells.iter().map(|cell| location_event(UE, cell));
    daemon.emit(&events.collect()).await;
}

#[tokio::test]
async fn an_open_batch_survives_a_kill_and_fills_one_body() {
    let receiver = Receiver::start().await;
    let policy = "{ batch = { count = 3, time = '1h' } }";
    let mut daemon = subscribed(policy, "", &receiver.url()).await;
    emit(&daemon, &["1", "2"]).await;
    daemon.restart().await;
    emit(&daemon, &["3", "4"]).await;
    assert_eq!(cells(&receiver.next().await.json()), ["1", "2", "3"]);
    expect_metric(&daemon, "backlog", 1).await;
}

#[tokio::test]
async fn a_batch_falls_due_and_is_split_at_the_largest_size() {
    let receiver = Receiver::start().await;
    let (policy, size) = (
        "{ batch.time = '500ms' }",
        "delivery.max_batch_size = '5KiB'",
    );
    let daemon = subscribed(policy, size, &receiver.url()).await;
    let [a, b, c] = ["a", "b", "c"].map(|letter| letter.repeat(2000));
    let sent_at = Instant::now();
    emit(&daemon, &[&a, &b, &c]).await;
    let first = receiver.next().await;
    assert!(first.at - sent_at >= Duration::from_millis(500));
    assert_eq!(cells(&first.json()), [a, b]);
    assert_eq!(cells(&receiver.next().await.json()), [c]);
}

#[tokio::test]
async fn twenty_events_at_five_a_window_take_four_windows_in_order() {
    let receiver = Receiver::start().await;
    let policy = "{ rate = { count = 5, window = '1s' } }";
    let daemon = subscribed(policy, "", &receiver.url()).await;
    let sent_at = Instant::now();
    let events = (0..20).map(|cell| location_event(UE, &cell.to_string()));
    daemon.emit(&events.collect()).await;
    for cell in 0..20 {
        let call = receiver.next().await;
        assert_eq!(cells(&call.json()), [cell.to_string()]);
        assert!(call.at - sent_at >= Duration::from_secs(cell / 5));
    }
}

#[tokio::test]
async fn a_started_batch_finishes_and_the_used_up_window_survives_a_restart() {
    let (mut daemon, receiver) = (start("").await, Receiver::start().await);
    let policy = json!({"batch": {"count": 3, "time": "1h"}, "rate": {"count": 2, "window": "1h"}});
    let channel = governed(&daemon, &receiver.url(), policy).await;
    channel.send(&["1", "2", "3", "4", "5", "6"]).await;
    expect_calls(&receiver, &["1", "2", "3"]).await;
    let limited = json!({"backlog": 3, "waitingFor": "its rate limit"});
    channel.reaches(limited.clone()).await;
    restart_cleanly(&mut daemon).await;
    channel.reaches(limited).await;
    channel.change(json!({"policy": {"rate": null}})).await;
    expect_calls(&receiver, &["4", "5", "6"]).await;
}

#[tokio::test]
async fn the_latest_of_a_batch_still_waits_for_the_rate() {
    let (mut daemon, receiver) = (start("").await, Receiver::start().await);
    let policy = json!({
        "batch": {"count": 2, "time": "1h"},
        "rate": {"count": 1, "window": "1h"},
        "latestOnly": true,
    });
    let channel = governed(&daemon, &receiver.url(), policy).await;
    channel.send(&["1", "2"]).await;
    expect_calls(&receiver, &["2"]).await;
    channel.send(&["3", "4"]).await;
    let limited = json!({"backlog": 1, "waitingFor": "its rate limit"});
    channel.reaches(limited.clone()).await;
    restart_cleanly(&mut daemon).await;
    channel.reaches(limited).await;
    assert!(receiver.drain().is_empty());
}

#[tokio::test]
async fn latest_only_replaces_what_waits_behind_a_slow_receiver() {
    let (daemon, receiver) = (start("").await, Receiver::start().await);
    receiver.answer_once(Answer::status(204).stalled());
    let channel = governed(&daemon, &receiver.url(), json!({"latestOnly": true})).await;
    channel.send(&["1"]).await;
    expect_calls(&receiver, &["1"]).await;
    channel.send(&["2", "3", "4"]).await;
    expect_discarded(&daemon, "superseded", 2).await;
    receiver.release();
    expect_calls(&receiver, &["4"]).await;
}

#[tokio::test]
async fn a_receiver_that_was_down_for_a_hundred_updates_and_a_kill_gets_the_newest() {
    let dead = DeadCallback::hold();
    let mut daemon = subscribed("{ latest_only = true }", "", &dead.url()).await;
    let events = (1..=100).map(|cell| location_event(UE, &cell.to_string()));
    daemon.emit(&events.collect()).await;
    daemon.kill();
    let receiver = dead.revive();
    daemon.restart().await;
    assert_eq!(cells(&receiver.next().await.json()), ["100"]);
    expect_metric(&daemon, "backlog", 0).await;
    assert!(receiver.drain().is_empty());
}

#[tokio::test]
async fn none_the_latest_or_all_are_sent_after_an_outage() {
    for (keep, kept, cause) in [
        ("none", &[][..], "unreachable"),
        ("latest", &["3"], "superseded"),
        ("all", &["1", "2", "3"], "superseded"),
    ] {
        let (mut daemon, dead) = (start("").await, DeadCallback::hold());
        let channel = governed(&daemon, &dead.url(), json!({"afterOutage": keep})).await;
        channel.send(&["1", "2", "3"]).await;
        expect_discarded(&daemon, cause, 3 - kept.len() as u32).await;
        daemon.terminate().await.expect(0);
        let receiver = dead.revive();
        daemon.restart().await;
        channel.send(&["back"]).await;
        expect_calls(&receiver, kept).await;
        expect_calls(&receiver, &["back"]).await;
    }
}

#[tokio::test]
async fn none_the_latest_or_all_are_sent_after_a_gap_and_a_kill() {
    for (keep, kept, cause) in [
        ("none", &[][..], "schedule"),
        ("latest", &["3"], "superseded"),
        ("all", &["1", "2", "3"], "superseded"),
    ] {
        let (mut daemon, receiver) = (start("").await, Receiver::start().await);
        let policy = json!({"schedule": [NEVER], "afterOutage": keep});
        let channel = governed(&daemon, &receiver.url(), policy).await;
        channel.send(&["1", "2", "3"]).await;
        expect_discarded(&daemon, cause, 3 - kept.len() as u32).await;
        daemon.restart().await;
        channel
            .reaches(json!({"backlog": kept.len(), "inFlight": 0}))
            .await;
        assert!(receiver.drain().is_empty());
        channel
            .change(json!({"policy": {"schedule": [ALWAYS]}}))
            .await;
        channel.send(&["open"]).await;
        expect_calls(&receiver, kept).await;
        expect_calls(&receiver, &["open"]).await;
    }
}

#[tokio::test]
async fn a_schedule_opens_by_the_clock() {
    let (daemon, receiver) = (start("").await, Receiver::start().await);
    let second = jiff::Timestamp::now().as_second() + 3;
    let opening = jiff::Timestamp::from_second(second).unwrap();
    // From then on: the rest of that minute, and the next two.
    let minutes = [0, 1, 2].map(|later| (second / 60 + later) % 60);
    let schedule = [
        format!("{}-59 {} * * * * *", second % 60, minutes[0]),
        format!("* {},{} * * * * *", minutes[1], minutes[2]),
    ];
    let channel = governed(&daemon, &receiver.url(), json!({"schedule": schedule})).await;
    channel.send(&["1"]).await;
    expect_calls(&receiver, &["1"]).await;
    assert!(jiff::Timestamp::now() >= opening);
}

#[tokio::test]
async fn only_a_priority_above_the_threshold_overrides_the_schedule() {
    let daemon = start("delivery.priority_threshold = 2").await;
    let receiver = Receiver::start().await;
    let policy = |priority: u8| json!({"schedule": [NEVER], "deliveryPriority": priority});
    let held = governed(&daemon, &receiver.url(), policy(2)).await;
    held.send(&["held"]).await;
    held.reaches(json!({"waitingFor": "its schedule"})).await;
    let urgent = governed(&daemon, &receiver.url(), policy(3)).await;
    urgent.send(&["urgent"]).await;
    expect_calls(&receiver, &["urgent"]).await;
}

#[tokio::test]
async fn the_higher_priority_gets_the_connection_unless_the_lower_has_waited_long_enough() {
    for (ageing, order) in [("1h", ["high", "low"]), ("1ms", ["low", "high"])] {
        let limit = "delivery.callback.max_connections = 1";
        let daemon = start(&format!("{limit}\ndelivery.priority_ageing = '{ageing}'")).await;
        let receiver = Receiver::start().await;
        receiver.answer_once(Answer::status(204).stalled());
        let first = Channel::plain(&daemon, &receiver.url()).await;
        first.send(&["first"]).await;
        expect_calls(&receiver, &["first"]).await;
        for (text, priority) in [("low", 0), ("high", 1)] {
            let policy = json!({"deliveryPriority": priority});
            let channel = governed(&daemon, &receiver.url(), policy).await;
            channel.send(&[text]).await;
            channel
                .reaches(json!({"waitingFor": "a connection to the host"}))
                .await;
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        receiver.release();
        expect_calls(&receiver, &order).await;
    }
}

#[tokio::test]
async fn the_expiration_counter_and_the_storage_priority_survive_a_kill() {
    let mut daemon = start("limits.queued_bytes_per_client = '25KiB'").await;
    let (dead, body) = (DeadCallback::hold(), "x".repeat(10_000));
    let policy = json!({"storagePriority": 2, "expirationCounter": 2});
    let precious = governed(&daemon, &dead.url(), policy).await;
    let cheap = governed(&daemon, &dead.url(), json!({"storagePriority": 1})).await;
    precious.send(&[&body]).await;
    cheap.send(&[&body]).await;
    daemon.restart().await;
    precious.send(&[&body]).await;
    precious.post("one too many").await.expect(404);
    let letters = dead_letters(&daemon, 1).await;
    assert!(
        cheap
            .link
            .ends_with(letters[0]["subscription"].as_str().unwrap())
    );
    precious.reaches(json!({"backlog": 2})).await;
}
