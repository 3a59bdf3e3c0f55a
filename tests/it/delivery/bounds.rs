//! Isolation, quotas, retention, and the bounds of dead letters.

use super::*;

#[tokio::test]
async fn a_stuck_receiver_slows_no_other() {
    let daemon = start("").await;
    let mut receivers = Vec::new();
    for _ in 0..3 {
        let receiver = Receiver::start().await;
        let changes = json!({"notificationDestination": receiver.url()});
        daemon.subscribe("af1", changes).await;
        receivers.push(receiver);
    }
    receivers[1].answer(Answer::status(204).stalled());
    let events = (0..100).map(|cell| location_event(UE, &cell.to_string()));
    daemon.emit(&events.collect()).await;
    for receiver in [&receivers[0], &receivers[2]] {
        for cell in 0..100 {
            assert_eq!(cells(&receiver.next().await.json()), [cell.to_string()]);
        }
    }
    receivers[1].next().await;
    assert!(receivers[1].drain().is_empty());
}

#[tokio::test]
async fn connections_are_bounded_for_each_host_and_in_all() {
    let settings = "delivery.callback = { max_connections_per_host = 2, max_connections = 3 }";
    let daemon = start(settings).await;
    let hosts = [Receiver::start().await, Receiver::start().await];
    for (host, gets_through) in [(0, true), (0, true), (0, false), (1, true), (1, false)] {
        hosts[host].answer(Answer::status(204).stalled());
        let channel = Channel::plain(&daemon, &hosts[host].url()).await;
        channel.send(&["x"]).await;
        if gets_through {
            hosts[host].next().await;
        } else {
            let waiting = json!({"waitingFor": "a connection to the host", "inFlight": 0});
            channel.reaches(waiting).await;
        }
    }
    for host in &hosts {
        host.answer(204);
        host.release();
    }
    expect_metric(&daemon, r#"delivered_total{transport="callback"}"#, 5).await;
}

#[tokio::test]
async fn what_outlives_the_retention_is_buried_and_replays_after_its_subscription_is_gone() {
    let mut daemon = start("").await;
    let dead = DeadCallback::hold();
    let called = Channel::plain(&daemon, &dead.url()).await;
    called.send(&["called"]).await;
    let framed = Channel::plain(&daemon, &dead.url()).await;
    framed.send(&["framed"]).await;
    let mut socket = framed.connect().await;
    socket.next().await;
    daemon.reconfigure("delivery.retention = '100ms'");
    daemon.program.signal("HUP");
    for letter in dead_letters(&daemon, 2).await {
        assert_eq!(letter["cause"], "retention");
    }
    for channel in [called, framed] {
        daemon.internal().delete(&channel.link).await.expect(204);
    }
    daemon.reconfigure("delivery.retention = '1h'");
    daemon.restart().await;
    let receiver = dead.revive();
    replay_all(&daemon).await;
    let mut bodies = [receiver.next().await.body, receiver.next().await.body];
    bodies.sort();
    assert_eq!(bodies, ["called", "framed"]);
}

#[tokio::test]
async fn a_client_over_its_quota_loses_its_oldest_and_no_other_client_does() {
    let daemon = start("limits.queued_bytes_per_client = '25KiB'").await;
    let dead = DeadCallback::hold();
    let modest = Channel::create(&daemon, &dead.url(), json!({"owner": "af2"})).await;
    let greedy = Channel::plain(&daemon, &dead.url()).await;
    let bodies = ["1", "2", "3", "4"].map(|digit| digit.repeat(10_000));
    modest.send(&[&bodies[0]]).await;
    for body in &bodies {
        greedy.send(&[body]).await;
    }
    for letter in dead_letters(&daemon, 2).await {
        assert!(letter["cause"] == "quota" && letter["owner"] == "af1");
    }
    expect_frame(&mut greedy.connect().await, 3, &bodies[2]).await;
    expect_frame(&mut modest.connect().await, 1, &bodies[0]).await;
}

#[tokio::test]
async fn dead_letters_are_bounded_by_size_for_each_client_and_by_age() {
    let mut daemon = start("delivery.dead_letters.max_size_per_client = '25KiB'").await;
    let receiver = Receiver::start().await;
    receiver.answer(400);
    let body = "x".repeat(10_000);
    for (owner, count) in [("af2", 1), ("af1", 4)] {
        let channel = Channel::create(&daemon, &receiver.url(), json!({"owner": owner})).await;
        channel.send(&vec![body.as_str(); count]).await;
        channel.drained().await;
    }
    expect_metric(&daemon, "dead_letters_expired_total", 2).await;
    let letters = dead_letters(&daemon, 3).await;
    let owners = Vec::from_iter(letters.iter().map(|letter| &letter["owner"]));
    assert_eq!(owners, ["af2", "af1", "af1"]);
    daemon.reconfigure("delivery.dead_letters.max_age = '100ms'");
    daemon.restart().await;
    dead_letters(&daemon, 0).await;
}

#[tokio::test]
async fn a_backlog_that_no_cache_holds_is_read_back_in_order() {
    let (daemon, dead) = (start("delivery.body_cache = 0").await, DeadCallback::hold());
    let channel = Channel::plain(&daemon, &dead.url()).await;
    let bodies = Vec::from_iter((1..=30).map(|number| format!("{number:9000}")));
    for body in &bodies {
        channel.send(&[body]).await;
    }
    let mut socket = channel.connect().await;
    for (number, body) in (1..).zip(&bodies) {
        expect_frame(&mut socket, number, body).await;
    }
}
