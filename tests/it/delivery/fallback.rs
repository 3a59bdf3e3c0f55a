//! The moves between callback and socket, and the test notification.

use super::*;

#[tokio::test]
async fn a_connected_socket_waits_until_the_callback_fails_and_then_keeps_the_channel() {
    // A refusal too: the socket gets the notification in place of the dead letters.
    for status in [503, 400] {
        let (daemon, receiver) = (start("").await, Receiver::start().await);
        let channel = Channel::plain(&daemon, &receiver.url()).await;
        let mut socket = channel.connect().await;
        receiver.answer_once(204);
        receiver.answer_once(status);
        channel.send(&["1", "2", "3"]).await;
        expect_calls(&receiver, &["1", "2"]).await;
        expect_frame(&mut socket, 2, "2").await;
        expect_frame(&mut socket, 3, "3").await;
        assert_eq!(metric(&daemon, "fallen_back_total").await, 1.0);
        assert!(receiver.drain().is_empty());
    }
}

#[tokio::test]
async fn a_socket_that_connects_ends_the_back_off_and_a_new_destination_ends_its_turn() {
    let (daemon, dead) = (start("").await, DeadCallback::hold());
    let channel = Channel::plain(&daemon, &dead.url()).await;
    channel.send(&["1"]).await;
    channel
        .reaches(json!({"waitingFor": "the next retry"}))
        .await;
    let mut socket = channel.connect().await;
    expect_frame(&mut socket, 1, "1").await;

    let receiver = Receiver::start().await;
    let destination = json!({"notificationDestination": receiver.url()});
    channel.change(destination).await;
    channel.send(&["2"]).await;
    for (text, sequence) in [("1", Some("0001")), ("2", None)] {
        let call = receiver.next().await;
        assert_eq!(call.body, text);
        assert_eq!(call.header("3gpp-ws-notif-seq"), sequence);
    }
}

#[tokio::test]
async fn the_callback_returns_only_after_the_grace_and_carries_the_frames_number() {
    let mut daemon = start("delivery.prefer = 'websocket'").await;
    let receiver = Receiver::start().await;
    let channel = Channel::plain(&daemon, &receiver.url()).await;
    let mut socket = channel.connect().await;
    channel.send(&["1"]).await;
    expect_frame(&mut socket, 1, "1").await;
    drop(socket);
    let waiting = json!({"waitingFor": "the socket to reconnect"});
    channel.reaches(waiting.clone()).await;
    restart_cleanly(&mut daemon).await;
    channel.reaches(waiting).await;
    assert!(receiver.drain().is_empty());

    daemon.reconfigure("delivery.websocket.reconnect_grace = '100ms'");
    daemon.restart().await;
    let call = receiver.next().await;
    assert_eq!(call.body, "1");
    assert_eq!(call.header("3gpp-ws-notif-seq"), Some("0001"));
}

#[tokio::test]
async fn what_was_acknowledged_on_the_socket_returns_by_neither_route_after_a_restart() {
    let (mut daemon, receiver) = (start("").await, Receiver::start().await);
    receiver.answer(503);
    let channel = Channel::plain(&daemon, &receiver.url()).await;
    channel.send(&["1"]).await;
    expect_calls(&receiver, &["1"]).await;
    let mut socket = channel.connect().await;
    assert_eq!(socket.take().await.body, "1");
    socket.close().await;
    restart_cleanly(&mut daemon).await;
    let mut socket = channel.connect().await;
    channel.send(&["2"]).await;
    expect_frame(&mut socket, 2, "2").await;
    assert!(receiver.drain().is_empty());
}

#[tokio::test]
async fn a_test_notification_that_hangs_holds_nothing_up_and_uses_no_report() {
    let (daemon, receiver) = (start("").await, Receiver::start().await);
    receiver.answer_once(Answer::status(204).stalled());
    let changes = json!({
        "notificationDestination": receiver.url(),
        "requestTestNotification": true,
        "maximumNumberOfReports": 2,
    });
    let created = daemon.subscribe("af1", changes).await;
    let test = receiver.next().await.json();
    assert_eq!(test, json!({"subscription": created["self"]}));
    for cell in ["1", "2"] {
        daemon.emit(&location_event(UE, cell)).await;
        assert_eq!(cells(&receiver.next().await.json()), [cell]);
    }
}

#[tokio::test]
async fn a_failed_test_is_not_retried_but_moves_the_channel_and_is_its_first_frame() {
    let (daemon, receiver) = (start(QUICK_RETRIES).await, Receiver::start().await);
    receiver.answer_once(503);
    let changes = json!({"requestTestNotification": true});
    let channel = Channel::create(&daemon, &receiver.url(), changes).await;
    channel.reaches(json!({"failures": 1})).await;
    let mut socket = channel.connect().await;
    channel.send(&["1"]).await;
    let test = socket.take().await;
    assert_eq!(
        (test.sequence, test.json()),
        (1, json!({"subscription": LINK}))
    );
    assert_eq!(socket.take().await.body, "1");
    channel.drained().await;

    let mut socket = channel.connect().await;
    channel.send(&["2"]).await;
    expect_frame(&mut socket, 3, "2").await;
    assert_eq!(receiver.drain().len(), 1);
}

#[tokio::test]
async fn an_ended_subscription_drains_over_its_socket_even_after_a_kill() {
    let (mut daemon, dead) = (start("").await, DeadCallback::hold());
    let changes = json!({
        "notificationDestination": dead.url(),
        "websockNotifConfig": {"requestWebsocketUri": true},
        "maximumNumberOfReports": 2,
    });
    let created = daemon.subscribe("af1", changes).await;
    let events = json!(["1", "2", "3"].map(|cell| location_event(UE, cell)));
    daemon.emit(&events).await;
    let link = created["self"].as_str().unwrap();
    until("the subscription to end", async || {
        daemon.public().get(link).await.status == 404
    })
    .await;
    daemon.restart().await;
    let mut socket = Socket::open(&websocket_uri(&created)).await;
    for cell in ["1", "2"] {
        assert_eq!(cells(&socket.take().await.json()), [cell]);
    }
    let ended = (1000, "the subscription has ended".to_owned());
    assert_eq!(socket.next_or_close().await, Err(ended));
    let again = Client::default().socket(&websocket_uri(&created)).await;
    assert_eq!(again.err().unwrap().status, 404);
}
