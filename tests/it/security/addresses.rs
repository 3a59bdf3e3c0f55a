//! The callback address policy, with the tests' own receivers as the forbidden places.

use super::*;

const ALLOW: &str = "delivery.callback.allow";

fn to(destination: impl Into<Value>) -> Value {
    json!({"notificationDestination": destination.into()})
}

#[tokio::test]
async fn a_refused_literal_creates_nothing_unless_a_socket_is_asked_for() {
    let daemon = Daemon::start("delivery.callback.allow = []").await;
    let receiver = Receiver::start().await;
    let port = receiver.address.port();
    for host in ["127.0.0.1", "127.1", "2130706433", "[::ffff:127.0.0.1]"] {
        let reply = subscribe(
            &daemon.public(),
            "af1",
            to(format!("http://{host}:{port}/")),
        )
        .await;
        assert!(
            (400..500).contains(&reply.status),
            "{host}: {}",
            reply.status
        );
        assert!(
            reply.problem(reply.status).contains(ALLOW),
            "{}",
            reply.text()
        );
    }
    assert_eq!(
        daemon.public().get(&monitoring_path("af1")).await.json(),
        json!([])
    );

    let mut changes = to(receiver.url());
    changes["websockNotifConfig"] = json!({"requestWebsocketUri": true});
    let subscription = daemon.subscribe("af1", changes).await;
    daemon.emit(&location_event(UE, "1")).await;
    stuck_with(&daemon, &subscription, ALLOW).await;
    daemon.logged(ALLOW).await;
    let mut socket = Socket::open(&websocket_uri(&subscription)).await;
    assert_eq!(cells(&socket.take().await.json()), ["1"]);
    assert!(receiver.drain().is_empty());
}

#[tokio::test]
async fn a_name_is_judged_by_what_it_resolves_to_under_the_policy_of_the_moment() {
    let mut daemon =
        Daemon::start("delivery.callback = { allow = [], retry_schedule = ['100ms'] }").await;
    let receiver = Receiver::start().await;
    let destination = format!("http://localhost:{}/", receiver.address.port());
    let subscription = daemon.subscribe("af1", to(destination)).await;
    daemon.emit(&location_event(UE, "1")).await;
    stuck_with(&daemon, &subscription, ALLOW).await;
    assert!(receiver.drain().is_empty());

    daemon.reconfigure("delivery.callback.allow = ['127.0.0.1/32']");
    daemon.hang_up("settings reloaded").await;
    assert_eq!(cells(&receiver.next().await.json()), ["1"]);

    // The connection that is still open must not carry on under the old policy.
    daemon.reconfigure("delivery.callback.allow = []");
    daemon.hang_up("settings reloaded").await;
    let destination = format!("http://localhost:{}/later", receiver.address.port());
    let later = daemon.subscribe("af1", to(destination)).await;
    daemon.emit(&location_event(UE, "2")).await;
    stuck_with(&daemon, &later, ALLOW).await;
    assert!(receiver.drain().is_empty());
}

#[tokio::test]
async fn our_own_listeners_are_out_of_reach_even_by_a_redirect() {
    let daemon = Daemon::start("delivery.callback.allow = ['127.0.0.0/8']").await;
    let intake = daemon.internal().url(INTAKE);
    for own in [&intake, &daemon.public().url("/")] {
        let reply = subscribe(&daemon.public(), "af1", to(own.as_str())).await;
        assert!(
            (400..500).contains(&reply.status) && reply.text().contains("own"),
            "{}",
            reply.text()
        );
    }
    let receiver = Receiver::start().await;
    receiver.answer(Answer::status(307).header("location", &intake));
    let subscription = daemon.subscribe("af1", to(receiver.url())).await;
    daemon.emit(&location_event(UE, "1")).await;
    stuck_with(&daemon, &subscription, "own internal.listen").await;
}
