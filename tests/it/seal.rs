//! SEAL notification channels.

mod pull;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use crate::support::*;

const CHANNELS: &str = "/seal-nm/v1/channels";
const CREATE: &str = "application/vnd.3gpp.seal-create-notification-channel-request";
const PULL: &str = "application/vnd.3gpp.seal-pull-notification-message-request";
const PAYLOAD: &str = "application/vnd.3gpp.seal-notification-payload/json";

/// Longer than any test waits, so that only a wake-up can end a poll.
const PATIENT: &str = "seal.poll_timeout = '1h'";

const TWO_CLIENTS: &str = "auth = { mode = 'required', clients = [
    { id = 'ue1', token = 'token-of-ue1' }, { id = 'ue2', token = 'token-of-ue2' },
] }";

fn cluster(service: &str) -> Value {
    json!({"valUserIdentity": "alice", "valServiceId": service, "valApplicationId": "app"})
}

/// A PULL channel of `ue1` for one cluster, with `changes` as a merge patch.
fn creation(changes: Value) -> Value {
    let mut creation = json!({
        "requestorIdentity": "ue1",
        "channelType": "PULL",
        "expiryTime": 3600,
        "valIdClusterList": [cluster("chat")],
    });
    json_patch::merge(&mut creation, &changes);
    creation
}

fn push_to(url: &str) -> Value {
    json!({"channelType": "PUSH", "pushChannelDetails": {"pushCallbackUrl": url}})
}

fn two_clusters() -> Value {
    json!([cluster("chat"), cluster("maps")])
}

struct Channel {
    client: Client,
    id: String,
    link: String,
    callback: String,
    notifications: String,
}

impl Channel {
    async fn create(client: Client, changes: Value) -> Self {
        let reply = client
            .post(CHANNELS)
            .json(&creation(changes))
            .await
            .expect(200);
        let grant = reply.json();
        let text = |name: &str| grant[name].as_str().unwrap_or_default().to_owned();
        Self {
            client,
            id: text("channelIdentifier"),
            link: reply.location(),
            callback: text("callbackUrl"),
            notifications: text("notificationUrl"),
        }
    }

    fn post(&self, query: &str, text: &str) -> Request {
        let request = self.client.post(&format!("{}?{query}", self.callback));
        request.body("text/plain", text.to_owned())
    }

    async fn send(&self, text: &str) {
        self.post("", text).await.expect(202);
    }

    fn pull(&self, more: &str) -> Request {
        let (url, id) = (&self.notifications, &self.id);
        self.client.get(&format!(
            "{url}?requestorIdentity=ue1&channelIdentifier={id}{more}"
        ))
    }

    async fn waiting_poll(&self, daemon: &Daemon) -> JoinHandle<Reply> {
        let poll = tokio::spawn(self.pull("").into_future());
        polls_waiting(daemon, 1).await;
        poll
    }

    fn renew(&self, mut members: Value) -> Request {
        members["requestorIdentity"] = "ue1".into();
        self.client.put(&self.link).json(&members)
    }

    fn delete(&self) -> Request {
        self.client
            .delete(&format!("{}?requestorIdentity=ue1", self.link))
    }

    /// The only way to see an expiry without queueing anything.
    async fn expired(&self) {
        let outsider = async || self.post("valServiceId=none", "").await.status == 404;
        until("the channel to expire", outsider).await;
    }
}

async fn polls_waiting(daemon: &Daemon, count: u32) {
    until(&format!("{count} waiting polls"), async || {
        let metrics = daemon.internal().get("/metrics").await.text();
        let mut lines = metrics.lines();
        let shown = lines.find_map(|line| line.strip_prefix("notifd_waiting_polls "));
        shown.unwrap().parse() == Ok(f64::from(count))
    })
    .await;
}

fn messages(payload: &Value) -> Vec<String> {
    let entries = payload["valNotificationMessageList"].as_array().unwrap();
    let text = |entry: &Value| entry["valNotificationMessage"].as_str().unwrap().to_owned();
    entries.iter().map(text).collect()
}

#[track_caller]
fn pulled(reply: Reply) -> Vec<String> {
    assert_eq!(
        reply.header("content-type"),
        Some(PAYLOAD),
        "{}",
        reply.text()
    );
    messages(&reply.expect(200).json())
}

#[tokio::test]
async fn creation_takes_every_media_type_and_grants_a_bounded_lifetime() {
    let daemon = Daemon::start("seal.max_lifetime = '10m'").await;
    let create = |media_type: &str, changes| {
        daemon
            .public()
            .post(CHANNELS)
            .body(media_type, creation(changes).to_string())
    };
    for media_type in [
        CREATE,
        &format!("{CREATE}/json"),
        &format!("{CREATE}+JSON; charset=utf-8"),
        "application/json",
    ] {
        let reply = create(media_type, json!({"channelType": 2}))
            .await
            .expect(200);
        let granted = "application/vnd.3gpp.seal-create-notification-channel-response";
        assert_eq!(reply.header("content-type"), Some(granted));
        assert_eq!(reply.json()["expiryTime"], 600);
        assert!(reply.json()["notificationUrl"].is_string());
    }
    assert_eq!(
        create(CREATE, json!({"expiryTime": 90})).await.json()["expiryTime"],
        90
    );
    for media_type in ["text/plain", PULL, &format!("{CREATE}s")] {
        create(media_type, json!({})).await.problem(415);
    }
}

#[tokio::test]
async fn a_bad_creation_names_its_fault() {
    let daemon = Daemon::start("seal.max_clusters = 1\ndelivery.callback.allow = []").await;
    let create = |changes| daemon.public().post(CHANNELS).json(&creation(changes));
    let refused = DeadCallback::hold();
    for (changes, member) in [
        (json!({"requestorIdentity": null}), "/requestorIdentity"),
        (json!({"requestorIdentity": "a\0b"}), "/requestorIdentity"),
        (json!({"channelType": 3}), "/channelType"),
        (json!({"expiryTime": 0}), "/expiryTime"),
        (json!({"expiryTime": "soon"}), "/expiryTime"),
        (json!({"valIdClusterList": []}), "/valIdClusterList"),
        (
            json!({"valIdClusterList": two_clusters()}),
            "/valIdClusterList",
        ),
        (
            json!({"valIdClusterList": [cluster("")]}),
            "/valIdClusterList/0/valServiceId",
        ),
        (
            json!({"pullNotificationMessageTrigger": "yes"}),
            "/pullNotificationMessageTrigger",
        ),
        (push_to("nowhere"), "/pushChannelDetails/pushCallbackUrl"),
        (
            push_to(&refused.url()),
            "/pushChannelDetails/pushCallbackUrl",
        ),
    ] {
        create(changes).await.invalid(member);
    }
    for details in [json!(null), json!({}), json!({"pushCallbackUrl": ""})] {
        let reply = create(json!({"channelType": 1, "pushChannelDetails": details})).await;
        assert!(reply.problem(406).contains("pushCallbackUrl"));
    }
}

#[tokio::test]
async fn any_content_arrives_unchanged_with_its_type_length_and_cluster() {
    let daemon = Daemon::start(PATIENT).await;
    let channel = Channel::create(daemon.public(), json!({})).await;
    let (text, binary) = (
        "{ \"b\": 1.50,\n \"a\": \"é\" }",
        &[0x1F, 0x8B, 0, 0xFF][..],
    );
    let post = || daemon.public().post(&channel.callback);
    post().body("application/json; v=2", text).await.expect(202);
    post()
        .header("content-encoding", "gzip")
        .bytes(binary)
        .await
        .expect(202);

    let request = json!({"requestorIdentity": "ue1", "channelIdentifier": channel.id});
    let pull = daemon.public().get(&channel.notifications);
    let reply = pull
        .body(&format!("{PULL}/json"), request.to_string())
        .await;
    let expected = json!({"channelIdentifier": channel.id, "valNotificationMessageList": [
        {
            "valIdClusterInfo": cluster("chat"),
            "valNotificationMessageType": "application/json; v=2",
            "valNotificationMessageLength": text.len(),
            "valNotificationMessage": text,
        },
        {
            "valIdClusterInfo": cluster("chat"),
            "valNotificationMessageType": "application/octet-stream",
            "valNotificationMessageLength": 4,
            "valNotificationMessageContentEncoding": "gzip",
            "valNotificationMessageEncoding": "base64",
            "valNotificationMessage": BASE64_STANDARD.encode(binary),
        },
    ]});
    assert_eq!(reply.expect(200).json(), expected);
}

#[tokio::test]
async fn a_val_server_needs_the_secret_and_one_listed_cluster() {
    let daemon = Daemon::start("log.level = 'trace'").await;
    let channel =
        Channel::create(daemon.public(), json!({"valIdClusterList": two_clusters()})).await;
    channel.post("", "which?").await.problem(400);
    channel
        .post("valUserIdentity=alice", "which?")
        .await
        .problem(400);
    channel
        .post("valServiceId=bank", "stranger")
        .await
        .problem(403);
    channel
        .post("valServiceId=maps&valUserIdentity=bob", "stranger")
        .await
        .problem(403);
    let guessed = format!("{}x?valServiceId=maps", channel.callback);
    daemon
        .public()
        .post(&guessed)
        .bytes("guess")
        .await
        .problem(404);
    for (service, text) in [
        ("maps", "once"),
        ("maps", "again"),
        ("chat", "another sender"),
    ] {
        let post = channel.post(&format!("valServiceId={service}"), text);
        post.header("idempotency-key", "1").await.expect(202);
    }

    let payload = channel.pull("").await.json();
    assert_eq!(messages(&payload), ["once", "another sender"]);
    assert_eq!(
        payload["valNotificationMessageList"][0]["valIdClusterInfo"],
        cluster("maps")
    );

    let shown = daemon
        .internal()
        .get(&format!("/admin/v1/subscriptions/{}", channel.id))
        .await;
    let seen = shown.expect(200).text() + &daemon.log();
    for url in [&channel.callback, &channel.notifications] {
        assert!(!seen.contains(&url.rsplit_once('/').unwrap().1[..32]));
    }
}

#[tokio::test]
async fn a_push_is_retried_and_follows_a_renewed_url() {
    let daemon = Daemon::start("delivery.callback.retry_schedule = ['20ms']").await;
    let (first, second) = (Receiver::start().await, Receiver::start().await);
    let channel = Channel::create(daemon.public(), push_to(&first.url())).await;
    assert_eq!(channel.notifications, "");
    first.answer(503);
    channel.send("hello").await;
    for attempt in [first.next().await, first.next().await] {
        assert_eq!(attempt.header("content-type"), Some(PAYLOAD));
        assert_eq!(attempt.json()["channelIdentifier"], channel.id);
    }

    let moved = json!({"expiryTime": 600, "pushChannelDetails": {"pushCallbackUrl": second.url()}});
    channel.renew(moved).await.expect(200);
    assert_eq!(messages(&second.next().await.json()), ["hello"]);
}

#[tokio::test]
async fn only_its_requestor_manages_a_channel_and_any_known_client_may_post() {
    let daemon = Daemon::start(TWO_CLIENTS).await;
    let ue2 = daemon.public().bearer("token-of-ue2");
    // Ahead of the 406 that the missing URL would bring.
    ue2.post(CHANNELS)
        .json(&creation(json!({"channelType": "PUSH"})))
        .await
        .problem(403);
    let channel = Channel::create(daemon.public().bearer("token-of-ue1"), json!({})).await;
    for requestor in ["ue1", "ue2"] {
        let body = json!({"requestorIdentity": requestor, "expiryTime": 1});
        ue2.put(&channel.link).json(&body).await.problem(403);
        ue2.delete(&channel.link).json(&body).await.problem(403);
    }
    daemon
        .public()
        .post(&channel.callback)
        .bytes("anonymous")
        .await
        .problem(401);
    ue2.post(&channel.callback)
        .bytes("from a VAL server")
        .await
        .expect(202);
    assert_eq!(pulled(channel.pull("").await), ["from a VAL server"]);
}

#[tokio::test]
async fn a_renewal_sets_the_lifetime_and_an_expired_channel_is_drained_and_then_unknown() {
    let mut daemon = Daemon::start(PATIENT).await;
    let channel = Channel::create(daemon.public(), json!({})).await;
    channel.send("accepted in time").await;
    channel
        .renew(json!({"expiryTime": 9, "channelType": "PUSH"}))
        .await
        .invalid("/channelType");
    let renewed = channel.renew(json!({"expiryTime": 1})).await;
    // On a slow machine the second may be over before the answer is written.
    if renewed.status != 406 {
        assert_eq!(renewed.expect(200).json()["callbackUrl"], channel.callback);
    }
    channel.expired().await;

    channel.renew(json!({"expiryTime": 600})).await.problem(406);
    assert_eq!(pulled(channel.pull("").await), ["accepted in time"]);
    until("the channel to go", async || {
        channel.pull("").await.status == 406
    })
    .await;
    daemon.terminate().await;
    daemon.restart().await;
    channel.pull("").await.problem(406);
}

#[tokio::test]
async fn deletion_takes_one_cluster_or_the_channel_and_ends_its_poll() {
    let daemon = Daemon::start(PATIENT).await;
    let channel =
        Channel::create(daemon.public(), json!({"valIdClusterList": two_clusters()})).await;
    let remove = |service| {
        daemon.public().delete(CHANNELS).json(&json!({
            "requestorIdentity": "ue1",
            "channelIdentifier": channel.id,
            "valIdClusterInfo": cluster(service),
        }))
    };
    let blank = json!({"requestorIdentity": "ue1", "channelIdentifier": channel.id, "valIdClusterInfo": ""});
    let refused = daemon.public().delete(CHANNELS).json(&blank).await;
    refused.invalid("/valIdClusterInfo");
    remove("maps").await.expect(200);
    remove("maps").await.problem(406);
    channel.post("valServiceId=maps", "gone").await.problem(403);
    channel.send("only chat is left").await;
    assert_eq!(pulled(channel.pull("").await), ["only chat is left"]);

    let poll = channel.waiting_poll(&daemon).await;
    remove("chat").await.expect(200);
    assert!(pulled(poll.await.unwrap()).is_empty());
    channel.post("", "late").await.problem(404);
    channel.delete().await.problem(406);
}

#[tokio::test]
async fn another_apis_subscription_is_no_channel() {
    let daemon = Daemon::start("").await;
    let receiver = Receiver::start().await;
    let subscription = daemon
        .subscribe("ue1", json!({"notificationDestination": receiver.url()}))
        .await;
    let link = subscription["self"].as_str().unwrap();
    let id = link.rsplit_once('/').unwrap().1;
    daemon
        .public()
        .delete(&format!("{CHANNELS}/{id}?requestorIdentity=ue1"))
        .await
        .problem(406);
    daemon
        .internal()
        .delete(&format!("/relay/v1/channels/{id}"))
        .await
        .problem(404);
    daemon.public().get(link).await.expect(200);
}
