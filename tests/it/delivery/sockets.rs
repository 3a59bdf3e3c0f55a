//! Frames, acknowledgements, numbers and the life of a socket.

use std::time::{Duration, Instant};

use tokio_tungstenite::tungstenite::Message;

use super::*;

/// A channel whose notifications go by its socket.
struct Scene {
    daemon: Daemon,
    channel: Channel,
    socket: Socket,
    _callback: DeadCallback,
}

async fn scene(settings: &str) -> Scene {
    let (daemon, callback) = (start(settings).await, DeadCallback::hold());
    let channel = Channel::plain(&daemon, &callback.url()).await;
    Scene {
        socket: channel.connect().await,
        daemon,
        channel,
        _callback: callback,
    }
}

#[tokio::test]
async fn the_window_fills_and_acks_match_in_any_order() {
    let mut it = scene("delivery.websocket.window = 2").await;
    it.channel.send(&["1", "2", "3", "4"]).await;
    let first = expect_frame(&mut it.socket, 1, "1").await;
    let second = expect_frame(&mut it.socket, 2, "2").await;
    let full = json!({"backlog": 4, "inFlight": 2, "waitingFor": AWAITS_ANSWER});
    it.channel.reaches(full).await;
    it.socket.ack(&second).await;
    expect_frame(&mut it.socket, 3, "3").await;
    it.socket.ack(&second).await;
    it.socket
        .send("3GPP-WS-Notif-Seq: 0004\r\n204\r\n\r\n")
        .await;
    expect_metric(&it.daemon, "stray_acks_total", 2).await;
    it.socket.ack(&first).await;
    expect_frame(&mut it.socket, 4, "4").await;
    it.channel.reaches(json!({"backlog": 2})).await;
}

#[tokio::test]
async fn an_ack_is_read_kindly() {
    let mut it = scene("").await;
    for ack in [
        Message::text("3GPP-WS-Notif-Seq: 0001\r\n204 No Content\r\n\r\n"),
        Message::binary("3gpp-ws-notif-seq: 2\r\n200"),
        Message::binary("3GPP-WS-NOTIF-SEQ:0003\ncontent-length: 0\n202 Accepted\n\n"),
        Message::binary("HTTP/1.1 200 OK\r\n3GPP-WS-Notif-Seq: 0004\r\n\r\n{}"),
    ] {
        it.channel.send(&["x"]).await;
        it.socket.next().await;
        it.socket.send(ack).await;
        it.channel.drained().await;
    }
}

#[tokio::test]
async fn an_unreadable_ack_closes_the_socket_with_a_reason_and_loses_nothing() {
    let mut it = scene("").await;
    it.channel.send(&["1"]).await;
    for (ack, lack) in [
        (&b"thanks"[..], "no 3GPP-WS-Notif-Seq"),
        (b"", "no 3GPP-WS-Notif-Seq"),
        (b"3GPP-WS-Notif-Seq: \xFF\r\n204\r\n", "sequence number"),
        (b"3GPP-WS-Notif-Seq: 0001\r\n\r\n", "no status line"),
    ] {
        expect_frame(&mut it.socket, 1, "1").await;
        it.socket.send(ack.to_vec()).await;
        let (code, reason) = it.socket.closed().await;
        assert!(code == 1007 && reason.contains(lack), "{code} {reason}");
        it.socket = it.channel.connect().await;
    }
    expect_frame(&mut it.socket, 1, "1").await;
}

#[tokio::test]
async fn a_silent_socket_gets_its_retransmissions_and_is_closed_with_the_queue_kept() {
    let mut it =
        scene("delivery.websocket = { ack_timeout = '1s', max_retransmissions = 2 }").await;
    let sent_at = Instant::now();
    it.channel.send(&["1"]).await;
    let frame = expect_frame(&mut it.socket, 1, "1").await;
    assert_eq!(it.socket.next().await, frame);
    assert!(sent_at.elapsed() >= Duration::from_secs(1));
    let silent = (1008, "notifications were not acknowledged".to_owned());
    assert_eq!(it.socket.closed().await, silent);
    assert_eq!(metric(&it.daemon, "retransmitted_total").await, 2.0);
    assert_eq!(it.channel.connect().await.next().await, frame);
}

#[tokio::test]
async fn a_failing_ack_is_retried_under_a_new_number_and_a_refusing_one_buries() {
    let mut it = scene(QUICK_RETRIES).await;
    it.channel.send(&["1", "2"]).await;
    let first = expect_frame(&mut it.socket, 1, "1").await;
    let second = expect_frame(&mut it.socket, 2, "2").await;
    it.socket.answer(&second, "422 Unprocessable").await;
    it.socket.answer(&first, "503 Service Unavailable").await;
    expect_frame(&mut it.socket, 3, "1").await;
    assert_eq!(dead_letters(&it.daemon, 1).await[0]["cause"], "refused");
    it.daemon.restart().await;
    expect_frame(&mut it.channel.connect().await, 3, "1").await;
}

#[tokio::test]
async fn unacknowledged_frames_keep_their_numbers_and_go_at_once_on_each_new_socket() {
    let mut it = scene("").await;
    it.channel.send(&["1", "2", "3"]).await;
    it.socket.take().await;
    it.channel.reaches(json!({"backlog": 2})).await;
    let reconnect = async |channel: &Channel| {
        let mut socket = channel.connect().await;
        expect_frame(&mut socket, 2, "2").await;
        expect_frame(&mut socket, 3, "3").await;
        socket
    };
    it.socket.close().await;
    let mut left_open = reconnect(&it.channel).await;
    let _newer = reconnect(&it.channel).await;
    assert_eq!(left_open.closed().await.0, 4000);

    // Its commit carries the ack of the first.
    it.channel.send(&["4"]).await;
    it.daemon.restart().await;
    let mut socket = reconnect(&it.channel).await;
    it.channel.send(&["5"]).await;
    expect_frame(&mut socket, 4, "4").await;
    expect_frame(&mut socket, 5, "5").await;
    it.daemon
        .internal()
        .delete(&it.channel.link)
        .await
        .expect(204);
    let deleted = (1000, "the subscription was deleted".to_owned());
    assert_eq!(socket.closed().await, deleted);
}

/// Publishes `count` events, and gives the socket that they go to.
async fn stream(daemon: &Daemon, callback: &DeadCallback, count: usize) -> Socket {
    let changes = json!({
        "notificationDestination": callback.url(),
        "websockNotifConfig": {"requestWebsocketUri": true},
    });
    let created = daemon.subscribe("af1", changes).await;
    let events = (0..count).map(|_| location_event(UE, "cell"));
    daemon.emit(&events.collect()).await;
    Socket::open(&websocket_uri(&created)).await
}

#[tokio::test]
async fn decimal_numbers_grow_a_fifth_digit() {
    let (daemon, callback) = (start("").await, DeadCallback::hold());
    let mut socket = stream(&daemon, &callback, 10_001).await;
    for number in 1..=10_001 {
        let written = format!("{number:04}").into_bytes();
        assert_eq!(socket.take().await.sequence_bytes, written);
    }
}

#[tokio::test]
async fn four_digits_wrap_only_after_the_duplicate_interval_even_across_a_restart() {
    let settings = "delivery.websocket = { sequence = 'four-digit', duplicate_interval = '1h' }";
    let (mut daemon, callback) = (start(settings).await, DeadCallback::hold());
    let mut socket = stream(&daemon, &callback, 10_001).await;
    for number in 1..=9999 {
        assert_eq!(socket.take().await.sequence, number);
    }
    expect_metric(&daemon, "backlog", 2).await;
    drop(socket);
    restart_cleanly(&mut daemon).await;
    let listed = daemon.public().get(&monitoring_path("af1")).await.json();
    let mut socket = Socket::open(&websocket_uri(&listed[0])).await;
    until("the channel to wait for its number", async || {
        let page = daemon.internal().get("/admin/v1/subscriptions").await;
        page.text().contains("its sequence number to be free again")
    })
    .await;
    daemon.reconfigure("delivery.websocket.duplicate_interval = '1s'");
    daemon.program.signal("HUP");
    for written in [b"0001", b"0002"] {
        assert_eq!(socket.take().await.sequence_bytes, written);
    }
}

#[tokio::test]
async fn binary_numbers_skip_a_line_break() {
    let daemon = start("delivery.websocket.sequence = 'binary'").await;
    let callback = DeadCallback::hold();
    let mut socket = stream(&daemon, &callback, 0x0D0B).await;
    for number in (1..=0x0D0C_u32).filter(|number| *number != 0x0D0A) {
        assert_eq!(socket.take().await.sequence_bytes, number.to_be_bytes());
    }
    expect_metric(&daemon, "backlog", 0).await;
}

#[tokio::test]
async fn a_client_may_have_its_own_sequence_form() {
    let settings = "
        auth.mode = 'required'
        auth.clients = [{ id = 'af1', token = 'token-of-af1-0123456789', sequence = 'binary' }]
    ";
    let (daemon, callback) = (start(settings).await, DeadCallback::hold());
    let channel = Channel::plain(&daemon, &callback.url()).await;
    channel.send(&["1"]).await;
    let client = Client::default().bearer("token-of-af1-0123456789");
    let mut socket = client.socket(&channel.uri()).await.unwrap();
    assert_eq!(socket.take().await.sequence_bytes, [0, 0, 0, 1]);
    channel.drained().await;
}

#[tokio::test]
async fn pings_go_both_ways() {
    let mut it = scene("delivery.websocket.ping_interval = '50ms'").await;
    it.socket.send(Message::Ping("hello".into())).await;
    let (mut pings, mut answered) = (0, false);
    while pings < 3 || !answered {
        match it.socket.next_message().await.unwrap() {
            Message::Ping(_) => pings += 1,
            other => {
                assert_eq!(other, Message::Pong("hello".into()));
                answered = true;
            }
        }
    }
}

#[tokio::test]
async fn a_socket_that_is_not_heard_from_is_closed() {
    let before = Instant::now();
    let mut it =
        scene("delivery.websocket = { ping_interval = '900ms', idle_timeout = '1s' }").await;
    // The socket is not read before this, so no pong is sent.
    let line = it.daemon.logged("a WebSocket was closed").await;
    assert!(
        line.contains("code=1008") && line.contains("subscription="),
        "{line}"
    );
    let idle = (1008, "nothing was heard, not even a pong".to_owned());
    assert_eq!(it.socket.closed().await, idle);
    assert!(before.elapsed() >= Duration::from_secs(1));
    expect_metric(&it.daemon, "sockets", 0).await;
}
