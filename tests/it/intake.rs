//! The intake, the last known reports and the built-in network's groups.

use serde_json::{Value, json};

use crate::support::*;

const GROUP: &str = "/admin/v1/groups/fleet@example.com";

/// A daemon, a receiver, and a subscription with these changes that leads to the receiver.
async fn watching(settings: &str, changes: Value) -> (Daemon, Receiver, Value) {
    let (daemon, receiver) = (Daemon::start(settings).await, Receiver::start().await);
    let created = watch(&daemon, &receiver, changes).await;
    (daemon, receiver, created)
}

async fn watch(daemon: &Daemon, receiver: &Receiver, mut changes: Value) -> Value {
    changes["notificationDestination"] = json!(receiver.url());
    daemon.subscribe("af1", changes).await
}

async fn provision(daemon: &Daemon, external_ids: &[&str]) -> Reply {
    let members = json!({"externalIds": external_ids});
    daemon.internal().put(GROUP).json(&members).await
}

fn of_the_group() -> Value {
    json!({"externalId": null, "externalGroupId": "fleet@example.com"})
}

fn with_id(id: &str, cell: &str) -> Value {
    let mut event = location_event(UE, cell);
    event["id"] = json!(id);
    event
}

async fn assert_next_cells(receiver: &Receiver, expected: &[&str]) {
    for cell in expected {
        assert_eq!(cells(&receiver.next().await.json()), [*cell]);
    }
}

/// The cell that a one-time query is answered with; `None` if it becomes a subscription.
async fn last_known_cell(daemon: &Daemon, receiver: &Receiver, device: &str) -> Option<Value> {
    let query = location_subscription(json!({
        "externalId": device,
        "notificationDestination": receiver.url(),
        "locationType": "LAST_KNOWN_LOCATION",
        "maximumNumberOfReports": 1,
        "monitorExpireTime": null,
    }));
    let reply = daemon
        .public()
        .post(&monitoring_path("af1"))
        .json(&query)
        .await;
    (reply.status == 200).then(|| reply.json()["locationInfo"]["cellId"].clone())
}

#[tokio::test]
async fn an_event_an_array_and_json_lines_are_counted_and_delivered_in_order() {
    let (daemon, receiver, _) = watching("", json!({})).await;
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|cell| location_event(UE, cell));
    let other = location_event("ue2@example.com", "x");
    assert_eq!(daemon.emit(&a).await, json!({"accepted": 1, "matched": 1}));
    let receipt = daemon.emit(&json!([other, b])).await;
    assert_eq!(receipt, json!({"accepted": 2, "matched": 1}));
    let lines = format!("\u{FEFF}{c}\r\n\r\n{d}\r\n");
    let reply = daemon
        .internal()
        .post(INTAKE)
        .body("application/x-ndjson", lines);
    assert_eq!(reply.await.expect(202).json()["matched"], 2);
    assert_next_cells(&receiver, &["a", "b", "c", "d"]).await;
}

#[tokio::test]
async fn nothing_of_a_refused_batch_is_delivered_remembered_or_counted_as_seen() {
    let (daemon, receiver, _) = watching("limits.batch_size = 2", json!({})).await;
    let post = || daemon.internal().post(INTAKE);
    let (good, mut bad) = (with_id("e1", "refused"), location_event(UE, "bad"));
    bad["report"]["eventTime"] = json!("yesterday");
    let reply = post().json(&json!([good, bad])).await;
    reply.invalid("/1/report/eventTime");
    let reply = post().json(&json!([good, good, good])).await;
    assert!(reply.problem(413).contains("limits.batch_size"));
    post()
        .body("text/plain", good.to_string())
        .await
        .problem(415);

    let elsewhere = Receiver::start().await;
    assert_eq!(last_known_cell(&daemon, &elsewhere, UE).await, None);
    daemon.emit(&with_id("e1", "taken")).await;
    assert_next_cells(&receiver, &["taken"]).await;
}

#[tokio::test]
async fn an_event_that_lacks_what_its_kind_needs_is_refused_by_member() {
    let daemon = Daemon::start("limits.json_depth = 4").await;
    let link = "http://nef/3gpp-monitoring-event/v1/af1/subscriptions/gone";
    let capif = "http://nef/capif-events/v1/af1/subscriptions/gone";
    let nobody = json!({"monitoringType": "ROAMING_STATUS"});
    let no_members = json!({"resultReason": "OTHER_REASON"});
    for (event, member) in [
        (json!({}), "/kind"),
        (json!({"kind": "weather"}), "/kind"),
        (json!({"kind": "monitoring"}), "/report"),
        (
            json!({"kind": "monitoring", "report": {}}),
            "/report/monitoringType",
        ),
        (
            json!({"kind": "monitoring", "report": nobody}),
            "/report/externalId",
        ),
        (
            json!({"kind": "monitoring", "report": nobody, "subscription": capif}),
            "/subscription",
        ),
        (
            json!({"kind": "configResult", "subscription": link}),
            "/result",
        ),
        (
            json!({"kind": "configResult", "subscription": link, "result": no_members}),
            "/result",
        ),
        (
            json!({"kind": "appliedParam", "appliedParam": {}}),
            "/subscription",
        ),
        (
            json!({"kind": "addedMembers", "subscription": link}),
            "/addedExternalIds",
        ),
        (
            json!({"kind": "cancellation", "subscription": link, "msisdns": ["1"]}),
            "/cancelInd",
        ),
        (
            json!({"kind": "monitoring", "report": {"monitoringType": "roaming_status", "msisdn": "1"}}),
            "/report/monitoringType",
        ),
        (json!({"kind": "capif"}), "/event"),
        (
            json!({"kind": "capif", "event": "E", "unknown": [[[[]]]]}),
            "",
        ),
    ] {
        let reply = daemon.internal().post(INTAKE).json(&event).await;
        reply.invalid(member);
    }
    let for_nobody = json!({"kind": "cancellation", "subscription": link, "cancelInd": true});
    assert_eq!(daemon.emit(&for_nobody).await["matched"], 0);
}

#[tokio::test]
async fn a_repeated_id_is_accepted_and_not_delivered_again_also_after_a_crash() {
    let (mut daemon, receiver, _) = watching("", json!({})).await;
    let twice = json!([with_id("e1", "first"), with_id("e1", "again")]);
    assert_eq!(
        daemon.emit(&twice).await,
        json!({"accepted": 2, "matched": 1})
    );
    let known = last_known_cell(&daemon, &receiver, UE).await;
    assert_eq!(known, Some(json!("first")));
    daemon.restart().await;
    let receipt = daemon.emit(&with_id("e1", "again")).await;
    assert_eq!(receipt, json!({"accepted": 1, "matched": 0}));
    assert_eq!(daemon.emit(&with_id("e2", "other")).await["matched"], 1);
}

#[tokio::test]
async fn an_id_is_forgotten_after_its_window_or_when_too_many_have_followed() {
    for setup in [
        Daemon::setup().settings("intake.duplicate_window = '50ms'"),
        Daemon::setup()
            .embedded()
            .settings("intake.remembered_ids = 2"),
    ] {
        let (daemon, receiver) = (setup.start().await, Receiver::start().await);
        watch(&daemon, &receiver, json!({})).await;
        daemon.emit(&with_id("old", "a")).await;
        let mut count = 0;
        until("the id to be forgotten", async || {
            count += 1;
            daemon.emit(&with_id(&count.to_string(), "b")).await;
            daemon.emit(&with_id("old", "c")).await["matched"] == 1
        })
        .await;
    }
}

#[tokio::test]
async fn a_report_arrives_dated_and_without_members_outside_its_schema() {
    let (daemon, receiver, _) = watching("", json!({})).await;
    let mut event = location_event(UE, "a");
    let mut expected = event["report"].clone();
    event["supi"] = json!("imsi-001010000000001");
    event["report"]["supi"] = json!("imsi-001010000000001");
    event["report"]["locationInfo"]["imsi"] = json!("001010000000001");
    let before = jiff::Timestamp::now() - jiff::SignedDuration::from_millis(1);
    daemon.emit(&event).await;
    let report = receiver.next().await.json()["monitoringEventReports"][0].take();
    let dated: jiff::Timestamp = report["eventTime"].as_str().unwrap().parse().unwrap();
    assert!((before..=jiff::Timestamp::now()).contains(&dated));
    expected["eventTime"] = report["eventTime"].clone();
    assert_eq!(report, expected);
}

#[tokio::test]
async fn a_report_finds_a_device_by_its_address_and_a_subscription_by_its_link() {
    let by_address = json!({"externalId": null, "ipv4Addr": "192.0.2.44"});
    let (daemon, receiver, created) = watching("", by_address).await;
    let mut event = location_event("ue9@example.com", "a");
    event["ueIpAddr"] = json!({"ipv4Addr": "192.0.2.45"});
    assert_eq!(daemon.emit(&event).await["matched"], 0);
    event["ueIpAddr"] = json!({"ipv4Addr": "192.0.2.44"});
    assert_eq!(daemon.emit(&event).await["matched"], 1);

    watch(&daemon, &receiver, json!({})).await;
    let mut event = location_event(UE, "b");
    event["subscription"] = created["self"].clone();
    assert_eq!(daemon.emit(&event).await["matched"], 1);
    for _ in 0..2 {
        assert_eq!(
            receiver.next().await.json()["subscription"],
            created["self"]
        );
    }
}

#[tokio::test]
async fn the_last_known_reports_stay_within_their_size() {
    let daemon = Daemon::start("intake.last_known_size = '8KiB'").await;
    let receiver = Receiver::start().await;
    let events = (0..200).map(|n| location_event(&format!("ue{n}@example.com"), &n.to_string()));
    daemon.emit(&events.collect()).await;
    let newest = last_known_cell(&daemon, &receiver, "ue199@example.com").await;
    assert_eq!(newest, Some(json!("199")));
    assert_eq!(
        last_known_cell(&daemon, &receiver, "ue0@example.com").await,
        None
    );
}

#[tokio::test]
async fn a_batch_too_large_to_read_in_place_is_taken_whole() {
    let (daemon, receiver, _) = watching("", json!({})).await;
    let mut events = vec![location_event("ue2@example.com", &"x".repeat(1000)); 400];
    events.push(location_event(UE, "last"));
    let receipt = daemon.emit(&json!(events)).await;
    assert_eq!(receipt, json!({"accepted": 401, "matched": 1}));
    assert_next_cells(&receiver, &["last"]).await;
}

#[tokio::test]
async fn the_network_adds_and_cancels_members_and_then_the_subscription() {
    let (daemon, receiver) = (Daemon::start("").await, Receiver::start().await);
    provision(&daemon, &[UE, "ue2@example.com"])
        .await
        .expect(201);
    let link = watch(&daemon, &receiver, of_the_group()).await["self"].take();
    for (kind, member, value) in [
        ("addedMembers", "addedMsisdns", json!(["15555550100"])),
        ("appliedParam", "appliedParam", json!({"maximumLatency": 7})),
        (
            "cancellation",
            "cancelExternalIds",
            json!(["ue2@example.com"]),
        ),
    ] {
        let event = json!({"kind": kind, "subscription": link, member: value});
        assert_eq!(daemon.emit(&event).await["matched"], 1);
        assert_eq!(receiver.next().await.json()[member], value);
    }
    let cancelled = location_event("ue2@example.com", "a");
    assert_eq!(daemon.emit(&cancelled).await["matched"], 0);

    let whole = json!({"kind": "cancellation", "subscription": link, "cancelInd": true});
    daemon.emit(&whole).await;
    assert_eq!(receiver.next().await.json()["cancelInd"], true);
    daemon
        .public()
        .get(link.as_str().unwrap())
        .await
        .problem(404);
}

#[tokio::test]
async fn a_group_is_kept_across_a_crash_and_a_bad_one_changes_nothing() {
    let mut daemon = Daemon::start("").await;
    daemon.internal().get(GROUP).await.problem(404);
    let members = json!({"externalIds": ["b@x.y", "a@x.y", "b@x.y"], "msisdns": ["+15555550100"]});
    let reply = daemon.internal().put(GROUP).json(&members).await;
    assert_eq!(reply.expect(201).json(), json!({"members": 3}));
    for (target, body, member) in [
        (
            GROUP,
            json!({"externalIds": ["a@x.y", "b"]}),
            "/externalIds/1",
        ),
        (GROUP, json!({"externalIDs": ["a@x.y"]}), "/externalIDs"),
        ("/admin/v1/groups/fleet", json!({}), "externalGroupId"),
    ] {
        daemon
            .internal()
            .put(target)
            .json(&body)
            .await
            .invalid(member);
    }
    daemon.restart().await;
    let stored = json!({"externalIds": ["a@x.y", "b@x.y"], "msisdns": ["15555550100"]});
    assert_eq!(daemon.internal().get(GROUP).await.json(), stored);
    daemon.internal().delete(GROUP).await.expect(204);
    daemon.internal().delete(GROUP).await.problem(404);
}

#[tokio::test]
async fn a_change_of_members_reaches_live_subscriptions_and_a_withdrawal_cancels_them() {
    let daemon = Daemon::start("").await;
    let (reports, changes) = (Receiver::start().await, Receiver::start().await);
    provision(&daemon, &[UE]).await.expect(201);
    watch(&daemon, &reports, of_the_group()).await;
    let mut list_changes = of_the_group();
    list_changes["monitoringType"] = json!("GROUP_MEMBER_LIST_CHANGE");
    watch(&daemon, &changes, list_changes).await;

    provision(&daemon, &[UE]).await.expect(200);
    provision(&daemon, &["ue2@example.com"]).await.expect(200);
    assert_eq!(
        changes.next().await.json()["monitoringEventReports"][0]["groupMembListChanges"],
        json!({"addedUEs": ["extid-ue2@example.com"], "removedUEs": ["extid-ue1@example.com"]})
    );
    let events = json!([
        location_event(UE, "left"),
        location_event("ue2@example.com", "joined")
    ]);
    daemon.emit(&events).await;
    assert_next_cells(&reports, &["joined"]).await;

    daemon.internal().delete(GROUP).await.expect(204);
    for receiver in [&reports, &changes] {
        assert_eq!(receiver.next().await.json()["cancelInd"], true);
    }
    let mut request = location_subscription(of_the_group());
    request["notificationDestination"] = json!(reports.url());
    let path = monitoring_path("af1");
    let refusal = daemon.public().post(&path).json(&request).await;
    assert!(refusal.problem(500).contains("fleet@example.com"));
    assert_eq!(daemon.public().get(&path).await.json(), json!([]));
}
