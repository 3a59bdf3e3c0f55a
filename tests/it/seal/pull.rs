//! The long poll of a PULL channel.

use tokio::io::AsyncWriteExt;

use super::*;

#[tokio::test]
async fn a_waiting_poll_is_woken_by_a_message_and_ended_by_a_newer_poll() {
    let daemon = Daemon::start(PATIENT).await;
    let channel = Channel::create(daemon.public(), json!({})).await;
    let older = channel.waiting_poll(&daemon).await;
    let newer = tokio::spawn(channel.pull("").into_future());
    assert!(pulled(older.await.unwrap()).is_empty());
    channel.send("wake up").await;
    assert_eq!(pulled(newer.await.unwrap()), ["wake up"]);
}

#[tokio::test]
async fn an_idle_poll_ends_with_an_empty_list() {
    let daemon = Daemon::start("seal.poll_timeout = '50ms'").await;
    let channel = Channel::create(daemon.public(), json!({})).await;
    let started = std::time::Instant::now();
    let reply = channel.pull("").await;
    assert!((50..25_000).contains(&started.elapsed().as_millis()));
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    assert_eq!(
        reply.json(),
        json!({"channelIdentifier": channel.id, "valNotificationMessageList": []})
    );
}

#[tokio::test]
async fn neither_an_abandoned_poll_nor_a_head_request_consumes_anything() {
    let daemon = Daemon::start(PATIENT).await;
    let channel = Channel::create(daemon.public(), json!({})).await;
    let path = &channel.notifications[daemon.public().url("").len()..];
    let target = format!(
        "{path}?requestorIdentity=ue1&channelIdentifier={}",
        channel.id
    );
    let mut connection = daemon.public().connect("/").await.unwrap();
    let request = format!("GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n");
    connection.write_all(request.as_bytes()).await.unwrap();
    polls_waiting(&daemon, 1).await;
    drop(connection);
    polls_waiting(&daemon, 0).await;

    channel.send("kept").await;
    daemon.public().request("HEAD", &target).await.expect(405);
    assert_eq!(pulled(channel.pull("").await), ["kept"]);
}

#[tokio::test]
async fn messages_survive_a_kill_and_repeat_until_the_cursor_passes_them() {
    let mut daemon = Daemon::start(PATIENT).await;
    let channel = Channel::create(daemon.public(), json!({})).await;
    channel.send("one").await;
    channel.send("two").await;
    daemon.restart().await;
    assert_eq!(pulled(channel.pull("&after=0").await), ["one", "two"]);
    daemon.restart().await;
    let again = channel.pull("&after=0").await;
    let cursor = again.header("notifd-cursor").unwrap().to_owned();
    assert_eq!(pulled(again), ["one", "two"]);

    channel.send("three").await;
    assert_eq!(
        pulled(channel.pull(&format!("&after={cursor}")).await),
        ["three"]
    );
    channel.pull("&after=next").await.invalid("after");
}

#[tokio::test]
async fn a_misspelt_or_misplaced_parameter_loses_nothing() {
    let daemon = Daemon::start(PATIENT).await;
    let other = Channel::create(daemon.public(), json!({})).await;
    other.send("elsewhere").await;
    let answer = other.pull("&after=0").await;
    let foreign = answer.header("notifd-cursor").unwrap();
    let channel = Channel::create(daemon.public(), json!({})).await;
    channel.send("one").await;
    channel.send("two").await;

    channel
        .pull(&format!("&after={foreign}"))
        .await
        .invalid("after");
    channel.pull("&after=1").await.invalid("after");
    channel.pull("&cursor=0").await.invalid("cursor");
    channel
        .post("valUserId=eve", "three")
        .await
        .invalid("valUserId");
    let removal = format!("{}?requestorIdentity=ue1&valServiceId=maps", channel.link);
    daemon
        .public()
        .delete(&removal)
        .await
        .invalid("valServiceId");
    let removal = channel
        .delete()
        .json(&json!({"valIdClusterList": [cluster("maps")]}));
    removal.await.invalid("/valIdClusterList");
    assert_eq!(
        pulled(channel.pull("").json(&json!({"after": 0})).await),
        ["one", "two"]
    );
    assert_eq!(pulled(channel.pull("&after=0&_=123").await), ["one", "two"]);
}

#[tokio::test]
async fn a_channel_can_keep_only_the_latest_message_of_each_cluster() {
    let daemon = Daemon::start(PATIENT).await;
    let changes = json!({"latestOnly": true, "valIdClusterList": two_clusters()});
    let channel = Channel::create(daemon.public(), changes).await;
    // A renewal leaves alone what it does not mention.
    channel.renew(json!({"expiryTime": 600})).await.expect(200);
    for text in ["chat 1", "maps 1", "chat 2", "chat 3"] {
        channel
            .post(&format!("valServiceId={}", &text[..4]), text)
            .await
            .expect(202);
    }
    assert_eq!(pulled(channel.pull("").await), ["maps 1", "chat 3"]);
}

#[tokio::test]
async fn a_pull_is_checked_in_the_specified_order() {
    let daemon = Daemon::start(TWO_CLIENTS).await;
    let (ue1, ue2) = (
        daemon.public().bearer("token-of-ue1"),
        daemon.public().bearer("token-of-ue2"),
    );
    let channel = Channel::create(ue1.clone(), json!({})).await;
    let other = Channel::create(ue1.clone(), json!({})).await;
    let (issued, id) = (&*channel.notifications, &*channel.id);
    let altered = &*format!("{issued}0");
    let from_callback = &*channel.callback.replace("/callbacks/", "/notifications/");
    let pull = |client: &Client, url: &str, requestor: &str, id: &str| {
        client
            .get(url)
            .json(&json!({"requestorIdentity": requestor, "channelIdentifier": id}))
    };
    for (client, url, requestor, id, status) in [
        (&daemon.public(), issued, "ue1", id, 401),
        (&ue2, altered, "ue1", "unknown", 403),
        (&ue2, issued, "ue2", id, 403),
        (&ue1, altered, "ue1", "unknown", 404),
        (&ue1, from_callback, "ue1", id, 404),
        (&ue1, "/seal-nm/v1/notifications/made-up", "ue1", id, 404),
        (&ue1, issued, "ue1", "unknown", 406),
        (&ue1, issued, "ue1", &other.id, 406),
    ] {
        pull(client, url, requestor, id).await.problem(status);
    }
    channel
        .pull("&requestorIdentity=ue2")
        .await
        .invalid("requestorIdentity");

    channel.delete().await.expect(200);
    pull(&ue2, issued, "ue1", id).await.problem(403);
    pull(&ue1, altered, "ue1", id).await.problem(404);
    pull(&ue1, issued, "ue1", id).await.problem(406);
}
