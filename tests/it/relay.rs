//! The relay: delivery on behalf of another network function.

use std::io::Write;
use std::time::{Duration, Instant};

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::support::*;

const CHANNELS: &str = "/relay/v1/channels";
const LINK: &str = "https://nef.example.com/3gpp-as-session-with-qos/v1/af1/subscriptions/7";
const MERGE_PATCH: &str = "application/merge-patch+json";
const QUICK_RETRIES: &str = "delivery.callback.retry_schedule = ['20ms']";

fn request(destination: &str, changes: Value) -> Value {
    let mut request = json!({"subscription": LINK, "notificationDestination": destination});
    json_patch::merge(&mut request, &changes);
    request
}

fn with_socket() -> Value {
    json!({"websockNotifConfig": {"requestWebsocketUri": true}})
}

struct Channel {
    client: Client,
    link: String,
    resource: Value,
}

impl Channel {
    async fn create(daemon: &Daemon, destination: &str, changes: Value) -> Self {
        let client = daemon.internal();
        let reply = client
            .post(CHANNELS)
            .json(&request(destination, changes))
            .await
            .expect(201);
        Self {
            client,
            link: reply.location(),
            resource: reply.json(),
        }
    }

    fn post(&self) -> Request {
        self.client.post(&format!("{}/notifications", self.link))
    }

    async fn send(&self, texts: &[&'static str]) {
        for text in texts {
            self.post().body("text/plain", *text).await.expect(202);
        }
    }

    fn patch(&self, patch: Value) -> Request {
        self.client
            .patch(&self.link)
            .body(MERGE_PATCH, patch.to_string())
    }
}

async fn expect_bodies(receiver: &Receiver, texts: &[&str]) {
    for text in texts {
        assert_eq!(receiver.next().await.body, text);
    }
}

#[tokio::test]
async fn a_gzip_body_passes_unchanged_to_a_callback_and_after_a_kill_to_a_socket() {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder
        .write_all(br#"{"eventReports": [{"event": "QOS_GUARANTEED"}]}"#)
        .unwrap();
    let compressed = encoder.finish().unwrap();
    let mut daemon = Daemon::start(QUICK_RETRIES).await;
    let receiver = Receiver::start().await;
    receiver.answer(503);
    let channel = Channel::create(&daemon, &receiver.url(), with_socket()).await;
    let post = channel.post().header("content-encoding", "gzip");
    post.body("application/json; charset=UTF-8", compressed.clone())
        .await
        .expect(202);

    let attempt = receiver.next().await;
    assert_eq!(attempt.body, compressed);
    assert_eq!(
        attempt.header("content-type"),
        Some("application/json; charset=UTF-8")
    );
    assert_eq!(attempt.header("content-encoding"), Some("gzip"));

    daemon.restart().await;
    let frame = Socket::open(&websocket_uri(&channel.resource))
        .await
        .take()
        .await;
    assert_eq!(frame.body, compressed);
    assert_eq!(
        frame.header("content-type"),
        Some("application/json; charset=UTF-8")
    );
    assert_eq!(frame.header("content-encoding"), Some("gzip"));
}

#[tokio::test]
async fn the_test_notification_names_the_callers_resource_and_an_unacked_frame_returns() {
    let daemon = Daemon::start(
        "delivery.websocket = { ack_timeout = '100ms', max_retransmissions = 10000 }",
    )
    .await;
    let dead = DeadCallback::hold();
    let mut changes = with_socket();
    changes["requestTestNotification"] = true.into();
    let channel = Channel::create(&daemon, &dead.url(), changes).await;
    let mut socket = Socket::open(&websocket_uri(&channel.resource)).await;
    let test = socket.take().await;
    assert_eq!(test.json(), json!({"subscription": LINK}));

    channel.post().await.expect(202);
    let mut frames = Vec::new();
    while frames.len() < 2 {
        frames.extend(Some(socket.next().await).filter(|frame| *frame != test));
    }
    assert_eq!(frames[0], frames[1]);
    assert_eq!(frames[0].body, "");
    assert_eq!(
        frames[0].header("content-type"),
        Some("application/octet-stream")
    );
}

#[tokio::test]
async fn a_channel_is_read_replaced_patched_and_deleted() {
    let daemon = Daemon::start("").await;
    let (first, second) = (Receiver::start().await, Receiver::start().await);
    let policy = json!({"latestOnly": false, "storagePriority": 3, "deliveryPriority": 2});
    let mut changes = with_socket();
    changes["policy"] = policy.clone();
    let channel = Channel::create(&daemon, &first.url(), changes).await;
    let (client, link) = (daemon.internal(), &channel.link);
    let uri = websocket_uri(&channel.resource);
    assert!(
        uri.starts_with(&format!("ws://{}/", daemon.server)),
        "{uri}"
    );
    assert_eq!(channel.resource["self"], *link);
    assert_eq!(channel.resource["policy"], policy);
    assert_eq!(client.get(link).await.expect(200).json(), channel.resource);

    client
        .put(link)
        .json(&request(&second.url(), with_socket()))
        .await
        .problem(403);
    let replaced = client
        .put(link)
        .json(&request(&second.url(), json!({})))
        .await
        .expect(200)
        .json();
    assert_eq!(
        (websocket_uri(&replaced), &replaced["policy"]),
        (uri.clone(), &Value::Null)
    );
    channel.send(&["to the second"]).await;
    expect_bodies(&second, &["to the second"]).await;

    channel
        .patch(json!({"owner": "af2"}))
        .await
        .invalid("/owner");
    let patched = channel
        .patch(json!({"notificationDestination": first.url()}))
        .await;
    assert_eq!(websocket_uri(&patched.expect(200).json()), uri);
    channel.send(&["to the first"]).await;
    expect_bodies(&first, &["to the first"]).await;

    let mut socket = Socket::open(&uri).await;
    client.delete(link).await.expect(204);
    socket.closed().await;
    client.get(link).await.problem(404);
    client.delete(link).await.problem(404);
    channel.post().await.problem(404);
}

#[tokio::test]
async fn a_bad_channel_names_its_fault() {
    let daemon = Daemon::start("").await;
    let dead = DeadCallback::hold();
    for (changes, member) in [
        (json!({"subscription": null}), "/subscription"),
        (json!({"owner": "a\0b"}), "/owner"),
        (json!({"subscription": "not a link"}), "/subscription"),
        (
            json!({"notificationDestination": "mailto:a@example.com"}),
            "/notificationDestination",
        ),
        (
            json!({"policy": {"deliveryPriority": 10}}),
            "/policy/deliveryPriority",
        ),
        (
            json!({"policy": {"rate": {"count": 1, "window": 0}}}),
            "/policy/rate/window",
        ),
        (
            json!({"policy": {"schedule": ["daily"]}}),
            "/policy/schedule",
        ),
    ] {
        daemon
            .internal()
            .post(CHANNELS)
            .json(&request(&dead.url(), changes))
            .await
            .invalid(member);
    }
    let misspelt = request(&dead.url(), json!({"policy": {"lastOnly": true}}));
    assert!(
        daemon
            .internal()
            .post(CHANNELS)
            .json(&misspelt)
            .await
            .problem(400)
            .contains("lastOnly")
    );
    daemon
        .public()
        .post(CHANNELS)
        .json(&request(&dead.url(), json!({})))
        .await
        .problem(404);
}

#[tokio::test]
async fn an_idempotency_key_holds_for_its_channel_across_a_restart() {
    let mut daemon = Daemon::start(QUICK_RETRIES).await;
    let (dead, elsewhere) = (DeadCallback::hold(), Receiver::start().await);
    let channel = Channel::create(&daemon, &dead.url(), json!({})).await;
    let other = Channel::create(&daemon, &elsewhere.url(), json!({})).await;
    let is_duplicate = async |channel: &Channel| {
        let post = channel
            .post()
            .header("idempotency-key", "key-1")
            .bytes("once");
        post.await.expect(202).json()["duplicate"]
            .as_bool()
            .unwrap()
    };
    assert!(!is_duplicate(&channel).await);
    assert!(is_duplicate(&channel).await);
    daemon.restart().await;
    assert!(is_duplicate(&channel).await);
    assert!(!is_duplicate(&other).await);
    channel.send(&["marker"]).await;
    expect_bodies(&dead.revive(), &["once", "marker"]).await;
}

#[tokio::test]
async fn a_draining_deletion_delivers_what_is_queued() {
    let daemon = Daemon::start(QUICK_RETRIES).await;
    let dead = DeadCallback::hold();
    let channel = Channel::create(&daemon, &dead.url(), json!({})).await;
    channel.send(&["session ended"]).await;
    let delete = |query: &str| {
        daemon
            .internal()
            .delete(&format!("{}?{query}", channel.link))
    };
    delete("drian=true").await.invalid("drain");
    delete("drain=true").await.expect(204);
    channel.post().await.problem(404);
    expect_bodies(&dead.revive(), &["session ended"]).await;
}

#[tokio::test]
async fn the_socket_opens_for_the_channels_owner_alone() {
    let daemon = Daemon::start(
        "auth = { mode = 'required', clients = [
            { id = 'af1', token = 'token-of-af1' }, { id = 'af2', token = 'token-of-af2' },
        ] }",
    )
    .await;
    let dead = DeadCallback::hold();
    for (named, owner, stranger) in [(None, "af1", "af2"), (Some("af2"), "af2", "af1")] {
        let mut changes = with_socket();
        changes["owner"] = named.into();
        let channel = Channel::create(&daemon, &dead.url(), changes).await;
        assert_eq!(channel.resource["owner"], owner);
        let uri = websocket_uri(&channel.resource);
        let open = async |id| {
            daemon
                .public()
                .bearer(&format!("token-of-{id}"))
                .socket(&uri)
                .await
        };
        assert_eq!(
            open(stranger).await.err().map(|refusal| refusal.status),
            Some(403)
        );
        assert!(open(owner).await.is_ok());
    }
}

#[tokio::test]
async fn a_batch_and_a_rate_hold_bodies_back_without_merging_them() {
    let daemon = Daemon::start("").await;
    let receiver = Receiver::start().await;
    for policy in [
        json!({"batch": {"count": 5, "time": "300ms"}}),
        json!({"rate": {"count": 1, "window": "300ms"}}),
    ] {
        let started = Instant::now();
        let channel = Channel::create(&daemon, &receiver.url(), json!({"policy": policy})).await;
        channel.send(&["1", "2", "3"]).await;
        expect_bodies(&receiver, &["1", "2", "3"]).await;
        assert!(started.elapsed() >= Duration::from_millis(300), "{policy}");
    }
}

#[tokio::test]
async fn a_schedule_holds_bodies_and_the_policy_says_which_are_kept() {
    let daemon = Daemon::start("").await;
    let receiver = Receiver::start().await;
    for (mut policy, kept) in [
        (json!({}), &["1", "2"][..]),
        (json!({"latestOnly": true}), &["2"]),
        (json!({"afterOutage": "latest"}), &["2"]),
        (json!({"afterOutage": "none"}), &[]),
    ] {
        policy["schedule"] = json!(["* * * * * * 1999"]);
        let channel = Channel::create(&daemon, &receiver.url(), json!({"policy": policy})).await;
        channel.send(&["1", "2"]).await;
        assert!(receiver.drain().is_empty());
        channel
            .patch(json!({"policy": {"schedule": null}}))
            .await
            .expect(200);
        expect_bodies(&receiver, kept).await;
        channel.send(&["marker"]).await;
        expect_bodies(&receiver, &["marker"]).await;
    }
}

#[tokio::test]
async fn a_high_priority_overrides_the_schedule_and_the_counter_ends_the_channel() {
    let daemon = Daemon::start("").await;
    let receiver = Receiver::start().await;
    let policy =
        json!({"schedule": ["* * * * * * 1999"], "deliveryPriority": 9, "expirationCounter": 2});
    let channel = Channel::create(&daemon, &receiver.url(), json!({"policy": policy})).await;
    channel.send(&["1", "2"]).await;
    channel.post().bytes("3").await.problem(404);
    expect_bodies(&receiver, &["1", "2"]).await;
}

#[tokio::test]
async fn the_lower_storage_priority_gives_way_under_the_owners_quota() {
    let daemon = Daemon::start("limits.queued_bytes_per_client = '25KiB'").await;
    let dead = DeadCallback::hold();
    let create = async |priority: u32| {
        Channel::create(
            &daemon,
            &dead.url(),
            json!({"policy": {"storagePriority": priority}}),
        )
        .await
    };
    let (high, low) = (create(5).await, create(1).await);
    for channel in [&high, &low, &high] {
        channel.post().bytes(vec![b'x'; 10_000]).await.expect(202);
    }
    let buried = eventually("a dead letter", async || {
        let letters = daemon
            .internal()
            .get("/admin/v1/dead-letters")
            .await
            .expect(200)
            .text();
        let holds = |channel: &Channel| letters.contains(channel.link.rsplit_once('/').unwrap().1);
        Some((holds(&high), holds(&low))).filter(|buried| *buried != (false, false))
    });
    assert_eq!(buried.await, (false, true));
}

#[tokio::test]
async fn a_misspelt_member_is_refused() {
    let (daemon, dead) = (Daemon::start("").await, DeadCallback::hold());
    let asked = request(&dead.url(), json!({"polcy": {"latestOnly": true}}));
    let reply = daemon.internal().post(CHANNELS).json(&asked).await;
    assert!(reply.problem(400).contains("polcy"));
}

#[tokio::test]
async fn concurrent_patches_all_apply() {
    let (daemon, dead) = (Daemon::start("").await, DeadCallback::hold());
    let channel = Channel::create(&daemon, &dead.url(), json!({})).await;
    let policy = json!({"latestOnly": true, "afterOutage": "latest", "storagePriority": 3, "deliveryPriority": 4});
    let members = policy.as_object().unwrap().iter();
    let patches = members.map(|(name, value)| {
        channel
            .patch(json!({"policy": {name: value}}))
            .into_future()
    });
    for reply in futures_util::future::join_all(patches).await {
        reply.expect(200);
    }
    assert_eq!(
        channel.client.get(&channel.link).await.json()["policy"],
        policy
    );
}
