//! Health, metrics, the admin API and its description.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::*;

const SUBSCRIPTIONS: &str = "/admin/v1/subscriptions";
const DEAD_LETTERS: &str = "/admin/v1/dead-letters";
/// With this, only an operator brings about a second attempt.
const NO_RETRY: &str = "delivery.callback = { retry_schedule = ['1h'], timeout = '60s' }";

fn id(subscription: &Value) -> &str {
    let link = subscription["self"].as_str().unwrap();
    link.rsplit('/').next().unwrap()
}

async fn read(daemon: &Daemon, path: &str) -> Value {
    daemon.internal().get(path).await.expect(200).json()
}

/// One member of each item on a page.
fn column(page: &Value, member: &str) -> Vec<Value> {
    let items = page["items"].as_array().unwrap();
    items.iter().map(|item| item[member].clone()).collect()
}

async fn channel_in_state(daemon: &Daemon, subscription: &Value, state: &str) -> Value {
    let path = format!("{SUBSCRIPTIONS}/{}", id(subscription));
    eventually(&format!("the channel to be {state}"), async || {
        let channel = read(daemon, &path).await["channels"][0].take();
        (channel["state"] == state).then_some(channel)
    })
    .await
}

async fn dead_letters(daemon: &Daemon, count: usize) -> Value {
    eventually(&format!("{count} dead letters"), async || {
        let page = read(daemon, DEAD_LETTERS).await;
        (column(&page, "id").len() == count).then_some(page)
    })
    .await
}

/// Subscribes `owner` to the device `{owner}@example.com`.
async fn subscribe(daemon: &Daemon, owner: &str, destination: &str) -> Value {
    let device = format!("{owner}@example.com");
    let changes = json!({"externalId": device, "notificationDestination": destination});
    daemon.subscribe(owner, changes).await
}

async fn report(daemon: &Daemon, owner: &str, cell: &str) {
    let event = location_event(&format!("{owner}@example.com"), cell);
    assert_eq!(daemon.emit(&event).await["matched"], 1);
}

/// Each sample by its name and labels, without the prefix.
struct Metrics(BTreeMap<String, f64>);

impl Metrics {
    /// Also checks that the outcomes add up, as they must in every scrape.
    async fn scrape(daemon: &Daemon) -> Self {
        let text = daemon.internal().get("/metrics").await.expect(200).text();
        let samples = text.lines().filter(|line| !line.starts_with('#'));
        let samples = samples.map(|line| {
            let (name, value) = line
                .strip_prefix("notifd_")
                .unwrap()
                .split_once(' ')
                .unwrap();
            (name.to_owned(), value.parse().unwrap())
        });
        let metrics = Self(samples.collect());
        let terms = [
            "delivered_total",
            "discarded_total",
            "dead_lettered_total",
            "handed_over_total",
            "backlog",
        ];
        let outcomes: f64 = terms.iter().map(|name| metrics.sum(name)).sum();
        assert_eq!(metrics.sum("accepted_total"), outcomes, "{text}");
        metrics
    }

    fn sum(&self, name: &str) -> f64 {
        let named = |key: &str| key == name || key.split('{').next() == Some(name);
        let values = self.0.iter().filter(|(key, _)| named(key));
        let sum = values.map(|(_, value)| *value).reduce(|a, b| a + b);
        sum.unwrap_or_else(|| panic!("no {name} in {:#?}", self.0))
    }
}

#[tokio::test]
async fn operators_routes_are_on_the_internal_listener_only() {
    let daemon = Daemon::start("").await;
    for path in [
        "/healthz",
        "/readyz",
        "/metrics",
        "/openapi.json",
        "/",
        SUBSCRIPTIONS,
    ] {
        daemon.internal().get(path).await.expect(200);
        daemon.public().get(path).await.expect(404);
    }
}

#[tokio::test]
async fn metrics_add_up_over_every_outcome_and_a_restart() {
    let mut daemon = Daemon::start(NO_RETRY).await;
    let series: Vec<String> = Metrics::scrape(&daemon).await.0.into_keys().collect();
    let (taking, refusing) = (Receiver::start().await, Receiver::start().await);
    refusing.answer(400);
    let dead = DeadCallback::hold();
    subscribe(&daemon, "taking", &taking.url()).await;
    subscribe(&daemon, "refusing", &refusing.url()).await;
    subscribe(&daemon, "stuck", &dead.url()).await;
    let deleted = subscribe(&daemon, "deleted", &dead.url()).await;
    let changes = json!({
        "externalId": "socket@example.com",
        "notificationDestination": dead.url(),
        "websockNotifConfig": {"requestWebsocketUri": true},
    });
    let mut socket = Socket::open(&websocket_uri(&daemon.subscribe("socket", changes).await)).await;
    for (owner, count) in [
        ("taking", 5),
        ("refusing", 4),
        ("stuck", 3),
        ("deleted", 2),
        ("socket", 1),
    ] {
        for _ in 0..count {
            report(&daemon, owner, "cell").await;
            Metrics::scrape(&daemon).await;
        }
    }
    socket.take().await;
    let link = deleted["self"].as_str().unwrap();
    assert!(daemon.public().delete(link).await.status < 300);

    let metrics = eventually("the outcomes", async || {
        let metrics = Metrics::scrape(&daemon).await;
        (metrics.sum("backlog") == 3.0 && metrics.sum("dead_letters") == 4.0).then_some(metrics)
    })
    .await;
    for (name, value) in [
        ("accepted_total", 15),
        ("events_total", 15),
        (r#"delivered_total{transport="callback"}"#, 5),
        (r#"delivered_total{transport="websocket"}"#, 1),
        (r#"dead_lettered_total{cause="refused"}"#, 4),
        (r#"discarded_total{cause="deleted"}"#, 2),
        (r#"subscriptions{api="3gpp-monitoring-event"}"#, 4),
        (r#"delivery_latency_seconds_count{transport="callback"}"#, 5),
        ("fallen_back_total", 1),
        ("sockets", 1),
        ("ready", 1),
    ] {
        assert_eq!(metrics.sum(name), f64::from(value), "{name}");
    }
    assert!(metrics.sum("backlog_age_seconds") > 0.0);
    let now: Vec<String> = metrics.0.into_keys().collect();
    assert_eq!(now, series, "clients and traffic add no series");
    let status = read(&daemon, "/admin/v1/status").await;
    let terms = [
        "accepted",
        "delivered",
        "deadLettered",
        "discarded",
        "backlog",
    ];
    assert_eq!(
        terms.map(|term| &status[term]),
        [15, 6, 4, 2, 3].map(Value::from).each_ref()
    );

    daemon.terminate().await.expect(0);
    daemon.restart().await;
    let metrics = Metrics::scrape(&daemon).await;
    let kept = ["accepted_total", "backlog", "dead_letters"].map(|name| metrics.sum(name));
    assert_eq!(kept, [3.0, 3.0, 4.0]);
}

#[tokio::test]
async fn a_stuck_subscription_is_found_explained_and_retried() {
    let daemon = Daemon::start(NO_RETRY).await;
    let (healthy, receiver) = (Receiver::start().await, Receiver::start().await);
    receiver.answer_once(503);
    subscribe(&daemon, "fine", &healthy.url()).await;
    let stuck = subscribe(&daemon, "stuck", &receiver.url()).await;
    report(&daemon, "stuck", "first").await;
    report(&daemon, "stuck", "second").await;
    receiver.next().await;

    let channel = channel_in_state(&daemon, &stuck, "failing").await;
    assert_eq!(channel["route"], "callback");
    assert_eq!(channel["destination"], receiver.url());
    assert_eq!(channel["backlog"], 2);
    assert_eq!(channel["failures"], 1);
    let error = &channel["lastError"];
    assert!(
        error["message"].as_str().unwrap().contains("503"),
        "{error}"
    );
    let instant = |value: &Value| value.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    let pause = instant(&channel["nextAttempt"]).duration_since(instant(&error["at"]));
    assert!((20..=120).contains(&pause.as_mins()), "{pause:?}");
    for filter in [
        "failing=true",
        "backlog=true",
        "owner=stuck",
        "text=stuck%40example",
    ] {
        let page = read(&daemon, &format!("{SUBSCRIPTIONS}?{filter}")).await;
        assert_eq!(column(&page, "id"), [id(&stuck)], "{filter}");
    }

    let retry = format!("{SUBSCRIPTIONS}/{}/retry", id(&stuck));
    daemon.internal().post(&retry).await.expect(204);
    for cell in ["first", "second"] {
        assert_eq!(cells(&receiver.next().await.json()), [cell]);
    }
    channel_in_state(&daemon, &stuck, "idle").await;
}

#[tokio::test]
async fn subscriptions_come_in_pages() {
    let daemon = Daemon::start("").await;
    let dead = DeadCallback::hold();
    for owner in ["a", "b", "c", "d"] {
        subscribe(&daemon, owner, &dead.url()).await;
    }
    let first = read(&daemon, &format!("{SUBSCRIPTIONS}?limit=2")).await;
    assert_eq!(column(&first, "owner"), ["a", "b"]);
    let path = format!("{SUBSCRIPTIONS}?limit=2&after={}", first["next"]);
    let second = read(&daemon, &path).await;
    assert_eq!(column(&second, "owner"), ["c", "d"]);
    assert_eq!(second.get("next"), None);
    let other_api = read(&daemon, &format!("{SUBSCRIPTIONS}?api=relay")).await;
    assert_eq!(other_api, json!({"items": []}));
}

#[tokio::test]
async fn bad_requests_name_their_fault() {
    let daemon = Daemon::start("").await;
    let client = daemon.internal();
    client
        .get(&format!("{SUBSCRIPTIONS}?api=monitoring"))
        .await
        .invalid("api");
    for (query, param) in [
        ("limit=0", "limit"),
        ("limit=501", "limit"),
        ("after=x", "after"),
        ("onwer=a", "onwer"),
    ] {
        for list in [SUBSCRIPTIONS, DEAD_LETTERS] {
            client.get(&format!("{list}?{query}")).await.invalid(param);
        }
    }
    for (method, path) in [
        ("GET", "subscriptions/none"),
        ("POST", "subscriptions/none/retry"),
        ("GET", "dead-letters/1"),
        ("GET", "dead-letters/x"),
        ("GET", "dead-letters/18446744073709551615"),
        ("DELETE", "dead-letters/1"),
        ("POST", "dead-letters/1/replay"),
    ] {
        let request = client.request(method, &format!("/admin/v1/{path}"));
        request.await.problem(404);
    }
}

#[tokio::test]
async fn dead_letters_are_read_replayed_and_purged() {
    let daemon = Daemon::start(NO_RETRY).await;
    let (client, receiver) = (daemon.internal(), Receiver::start().await);
    receiver.answer(422);
    let subscription = subscribe(&daemon, "a", &receiver.url()).await;
    subscribe(&daemon, "b", &receiver.url()).await;
    let mut refused = Vec::new();
    for (owner, cell) in [
        ("a", "a1"),
        ("a", "a2"),
        ("a", "a3"),
        ("b", "b1"),
        ("b", "b2"),
    ] {
        report(&daemon, owner, cell).await;
        refused.push(receiver.next().await.body);
        dead_letters(&daemon, refused.len()).await;
    }
    let ids = column(&dead_letters(&daemon, 5).await, "id");
    let path = |index: usize| format!("{DEAD_LETTERS}/{}", ids[index]);
    let letter = read(&daemon, &path(0)).await;
    assert_eq!(letter["subscription"], id(&subscription));
    assert_eq!(letter["cause"], "refused");
    assert!(letter["detail"].as_str().unwrap().contains("422"));
    assert_eq!(letter["body"]["text"], str::from_utf8(&refused[0]).unwrap());
    let query = format!("{DEAD_LETTERS}?owner=a&limit=1&after={}", ids[0]);
    let page = read(&daemon, &query).await;
    assert_eq!(column(&page, "id"), ids[1..2]);
    assert_eq!(page["next"], ids[1]);

    receiver.answer(204);
    client
        .post(&format!("{}/replay", path(0)))
        .await
        .expect(200);
    assert_eq!(receiver.next().await.body, refused[0]);
    client.delete(&path(1)).await.expect(204);
    let replayed = client.post(&format!("{DEAD_LETTERS}/replay?owner=b")).await;
    assert_eq!(replayed.expect(200).json(), json!({"replayed": 2}));
    assert_eq!(receiver.next().await.body, refused[3]);
    assert_eq!(receiver.next().await.body, refused[4]);

    client.delete(DEAD_LETTERS).await.invalid("all");
    let misspelt = format!("{DEAD_LETTERS}?all=true&onwer=b");
    client.delete(&misspelt).await.invalid("onwer");
    assert_eq!(column(&read(&daemon, DEAD_LETTERS).await, "id"), ids[2..3]);
    let purged = client.delete(&format!("{DEAD_LETTERS}?all=true")).await;
    assert_eq!(purged.expect(200).json(), json!({"purged": 1}));
    dead_letters(&daemon, 0).await;
    Metrics::scrape(&daemon).await;
}

#[tokio::test]
async fn no_secret_is_shown_or_can_be_searched_for() {
    let daemon = Daemon::start(NO_RETRY).await;
    let receiver = Receiver::start().await;
    receiver.answer(400);
    let changes = json!({
        "notificationDestination": receiver.url_at("/callback?key=querysecret"),
        "websockNotifConfig": {"requestWebsocketUri": true},
    });
    let socket_uri = websocket_uri(&daemon.subscribe("af1", changes).await);
    let seal = daemon.pull_channel().await;
    daemon.emit(&location_event(UE, "cell")).await;
    let letter = column(&dead_letters(&daemon, 1).await, "id").remove(0);

    let mut shown = String::new();
    for path in [
        SUBSCRIPTIONS,
        DEAD_LETTERS,
        &format!("{DEAD_LETTERS}/{letter}"),
        "/metrics",
    ] {
        shown += &daemon.internal().get(path).await.expect(200).text();
    }
    assert!(shown.contains(&receiver.url()) && shown.contains("seal-nm"));
    let seal_urls = ["callbackUrl", "notificationUrl"].map(|url| seal[url].as_str().unwrap());
    for uri in [&socket_uri, seal_urls[0], seal_urls[1], "querysecret"] {
        let secret = uri.rsplit('/').next().unwrap();
        assert!(!shown.contains(secret), "{uri} is in {shown}");
        let found = read(&daemon, &format!("{SUBSCRIPTIONS}?text={secret}")).await;
        assert_eq!(found, json!({"items": []}), "{uri}");
    }
}

#[tokio::test]
async fn every_described_operation_is_served_and_no_other_method() {
    let daemon = Daemon::start("").await;
    let document = read(&daemon, "/openapi.json").await;
    let paths = document["paths"].as_object().unwrap();
    for root in ["/intake/", "/relay/", "/admin/v1/groups/", DEAD_LETTERS] {
        assert!(paths.keys().any(|path| path.starts_with(root)), "{root}");
    }
    for (path, operations) in paths {
        let target = path.replace(['{', '}'], "");
        let refusal = daemon
            .internal()
            .request("TRACE", &target)
            .await
            .expect(405);
        let allowed = refusal.header("allow").unwrap().to_lowercase();
        let allowed = allowed.split(',').map(str::trim);
        let mut served: Vec<&str> = allowed.filter(|method| *method != "head").collect();
        served.sort_unstable();
        let described: Vec<&String> = operations.as_object().unwrap().keys().collect();
        assert_eq!(served, described, "{path}");
    }
}

#[tokio::test]
async fn the_console_allows_only_its_own_files() {
    let daemon = Daemon::start("").await;
    let page = daemon.internal().get("/").await.expect(200);
    let policy = page.header("content-security-policy").unwrap();
    for directive in [
        "default-src 'none'",
        "script-src 'self';",
        "frame-ancestors 'none'",
    ] {
        assert!(policy.contains(directive), "{policy}");
    }
    assert!(!policy.contains("unsafe"), "{policy}");
    let script = daemon.internal().get("/console/main.js").await.expect(200);
    assert_eq!(script.header("x-content-type-options"), Some("nosniff"));
}
