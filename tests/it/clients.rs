//! The habits of real clients, and failures that users of similar servers have met.

use serde_json::{Value, json};

use crate::monitoring::{create, link, listed, merged, read, replace, report, seconds_ahead};
use crate::network_parameters::configurations_path;
use crate::support::*;

async fn tolerant_and_strict() -> (Daemon, Daemon) {
    tokio::join!(Daemon::start(""), Daemon::start("compat.strict = true"))
}

#[tokio::test]
async fn sloppy_members_are_understood_unless_strict() {
    let ((tolerant, strict), dead) = (tolerant_and_strict().await, DeadCallback::hold());
    let sound = location_subscription(json!({"notificationDestination": dead.url()}));
    let zoneless = "9999-12-31T23:59:59.999999";
    for (member, sent, shown) in [
        ("msisdn", Value::Null, Value::Null),
        ("monitorExpireTime", json!(""), Value::Null),
        (
            "monitorExpireTime",
            json!(zoneless),
            json!(format!("{zoneless}Z")),
        ),
        ("msisdn", json!("15555550100"), json!("15555550100")),
        ("groupReportGuardTime", json!(5), json!(5)),
    ] {
        let mut body = sound.clone();
        body[member] = sent;
        let post = |daemon: &Daemon| daemon.public().post(&monitoring_path("af1")).json(&body);
        assert_eq!(post(&tolerant).await.expect(201).json()[member], shown);
        post(&strict).await.invalid(&format!("/{member}"));
    }
}

#[tokio::test]
async fn snake_case_is_read_unless_strict_and_unknown_members_never_are() {
    let ((tolerant, strict), dead) = (tolerant_and_strict().await, DeadCallback::hold());
    let asked = json!({
        "notificationDestination": dead.url(),
        "monitoringType": "UE_REACHABILITY",
        "reachability_type": "DATA",
        "colour": "blue",
    });
    for (daemon, shown) in [(tolerant, json!("DATA")), (strict, Value::Null)] {
        let created = daemon.subscribe("af1", asked.clone()).await;
        assert_eq!(created["reachabilityType"], shown);
        assert_eq!(
            created.get("reachability_type").or(created.get("colour")),
            None
        );
    }
}

#[tokio::test]
async fn a_query_needs_no_callback_and_no_limit_unless_strict() {
    let ((tolerant, strict), dead) = (tolerant_and_strict().await, DeadCallback::hold());
    let without_callback =
        json!({"maximumNumberOfReports": 1, "monitorExpireTime": seconds_ahead(3600)});
    let refused = create(&tolerant, without_callback.clone()).await;
    refused.invalid("/notificationDestination");
    let without_limit = json!({
        "notificationDestination": dead.url(),
        "locationType": "LAST_KNOWN_LOCATION",
        "maximumNumberOfReports": null,
    });
    let waiting = tolerant.subscribe("af1", without_limit.clone()).await;
    assert_eq!(waiting["maximumNumberOfReports"], 1);

    tokio::join!(report(&tolerant, UE, "known"), report(&strict, UE, "known"));
    for (query, param) in [
        (without_callback, "/notificationDestination"),
        (without_limit, "/maximumNumberOfReports"),
    ] {
        let answer = create(&tolerant, query.clone()).await.expect(200).json();
        assert_eq!(answer["locationInfo"]["cellId"], "known");
        create(&strict, query).await.invalid(param);
    }
}

#[tokio::test]
async fn the_dummy_callback_of_a_query_is_not_checked() {
    let daemon = Daemon::start("delivery.callback.allow = []").await;
    report(&daemon, UE, "known").await;
    for dummy in [DeadCallback::hold().url(), "none".into()] {
        let query = json!({"notificationDestination": dummy, "maximumNumberOfReports": 1});
        create(&daemon, query).await.expect(200);
    }
}

#[tokio::test]
async fn what_is_reported_once_may_be_asked_for_more_often_unless_strict() {
    let ((tolerant, strict), dead) = (tolerant_and_strict().await, DeadCallback::hold());
    for once in [
        json!({"locationType": "LAST_KNOWN_LOCATION"}),
        json!({"monitoringType": "UE_REACHABILITY", "reachabilityType": "SMS"}),
    ] {
        let asked = merged(&once, json!({"notificationDestination": dead.url()}));
        create(&tolerant, asked.clone()).await.expect(201);
        create(&strict, asked)
            .await
            .invalid("/maximumNumberOfReports");
    }
}

#[tokio::test]
async fn a_device_with_two_names_is_reported_once_under_either() {
    let (daemon, receiver) = (Daemon::start("").await, Receiver::start().await);
    let number = "15555550100";
    let asked = json!({"notificationDestination": receiver.url(), "msisdn": number});
    daemon.subscribe("af1", asked).await;
    let event = |cell, names| merged(&location_event(UE, cell), json!({"report": names}));
    let both = event("both", json!({"msisdn": number}));
    let by_number = event("number", json!({"msisdn": number, "externalId": null}));
    daemon.emit(&json!([both, by_number])).await;
    assert_eq!(cells(&receiver.next().await.json()), ["both"]);
    assert_eq!(cells(&receiver.next().await.json()), ["number"]);
}

#[tokio::test]
async fn a_made_up_websocket_uri_is_replaced_and_may_be_repeated_unless_strict() {
    let ((tolerant, strict), receiver) = (tolerant_and_strict().await, Receiver::start().await);
    let asked = json!({
        "notificationDestination": receiver.url(),
        "supportedFeatures": "4",
        "websockNotifConfig": {"requestWebsocketUri": true, "websocketUri": "placeholder"},
    });
    let refused = create(&strict, asked.clone()).await;
    refused.invalid("/websockNotifConfig/websocketUri");
    let created = tolerant.subscribe("af1", asked.clone()).await;
    assert!(websocket_uri(&created).starts_with("ws://"));
    assert_eq!(
        replace(&tolerant, &created, asked).await.expect(200).json(),
        created
    );
    report(&tolerant, UE, "it never connects").await;
    assert_eq!(cells(&receiver.next().await.json()), ["it never connects"]);
}

#[tokio::test]
async fn a_configuration_may_carry_defaults_and_the_patchs_spelling_unless_strict() {
    let (tolerant, strict) = tolerant_and_strict().await;
    let body =
        json!({"externalId": UE, "requestTestNotification": false, "groupReportGuardTime": 5});
    let post = |daemon: &Daemon| {
        daemon
            .public()
            .post(&configurations_path("af1"))
            .json(&body)
    };
    assert_eq!(
        post(&tolerant).await.expect(201).json()["groupReportingGuardTime"],
        5
    );
    post(&strict).await.invalid("/requestTestNotification");
}

#[tokio::test]
async fn prefixes_always_lead_to_the_routes_and_slashes_and_paging_unless_strict() {
    let dead = DeadCallback::hold();
    for (strict, slash_status, listed_count) in [(false, 200, 1), (true, 404, 2)] {
        let settings = format!("compat = {{ strict = {strict}, path_prefixes = ['/nef/api/v1'] }}");
        let daemon = Daemon::start(&settings).await;
        let (client, path) = (
            daemon.public(),
            format!("/nef/api/v1{}", monitoring_path("af1")),
        );
        let body = location_subscription(json!({"notificationDestination": dead.url()}));
        client.post(&path).json(&body).await.expect(201);
        let created = client.post(&path).json(&body).await.expect(201).json();
        client.get(&format!("{path}/")).await.expect(slash_status);
        let page = listed(&daemon, "?skip=1&limit=100").await;
        assert_eq!(page.as_array().unwrap().len(), listed_count);
        assert_eq!(created.get("link"), None);
        client
            .delete(link(&created))
            .json(&json!({}))
            .await
            .expect(204);
    }
}

#[tokio::test]
async fn evolved5g_gets_its_link_and_a_body_from_delete() {
    let daemon = Daemon::start("compat.evolved5g = true").await;
    let dead = DeadCallback::hold();
    let asked = json!({"notificationDestination": dead.url()});
    let created = daemon.subscribe("af1", asked).await;
    assert_eq!(created["link"], created["self"]);
    assert_eq!(listed(&daemon, "").await, json!([created]));
    let deleted = daemon.public().delete(link(&created)).await;
    assert_eq!(deleted.expect(200).json(), created);
    read(&daemon, &created).await.problem(404);
}

#[tokio::test]
async fn an_error_from_a_create_means_that_nothing_was_created() {
    let mut daemon = Daemon::setup().embedded().start().await;
    let dead = DeadCallback::hold();
    let asked = json!({
        "notificationDestination": dead.url(),
        "maximumNumberOfReports": 2,
        "maximumDetectionTime": 7,
        "reachabilityType": "DATA",
    });
    let created = daemon.subscribe("af1", asked.clone()).await;
    daemon.kill();
    let store = rusqlite::Connection::open(daemon.path("data/notifd.db")).unwrap();
    let failing = "CREATE TRIGGER failing BEFORE INSERT ON subscriptions
                   BEGIN SELECT RAISE(ABORT, 'made to fail'); END";
    store.execute_batch(failing).unwrap();
    drop(store);
    daemon.restart().await;

    create(&daemon, asked).await.problem(503);
    assert_eq!(listed(&daemon, "").await, json!([created]));
    daemon.restart().await;
    assert_eq!(listed(&daemon, "").await, json!([created]));
}

#[tokio::test]
async fn one_device_is_never_widened_to_all_and_its_internal_identity_stays_inside() {
    let (daemon, receiver) = (Daemon::start("").await, Receiver::start().await);
    let asked = json!({"notificationDestination": receiver.url()});
    let created = daemon.subscribe("af1", asked).await;
    let mut own = location_event(UE, "own");
    own["report"]["supi"] = json!("imsi-001010000000001");
    daemon
        .emit(&json!([location_event("ue2@example.com", "other"), own]))
        .await;
    let notification = receiver.next().await.json();
    assert_eq!(cells(&notification), ["own"]);
    assert!(!notification.to_string().contains("001010000000001"));

    // Nor by way of a type that needs no device.
    let by_the_side =
        json!({"monitoringType": "NUM_OF_REGD_UES", "addnMonTypes": ["LOCATION_REPORTING"]});
    for mut untargeted in [json!({}), by_the_side] {
        untargeted["externalId"] = json!("");
        untargeted["notificationDestination"] = json!(receiver.url());
        create(&daemon, untargeted).await.invalid("/externalId");
    }
    let as_another = link(&created).replace("/af1/", "/af2/");
    daemon.public().delete(&as_another).await.problem(404);
    read(&daemon, &created).await.expect(200);
}

#[tokio::test]
async fn absent_members_are_refused_or_done_without() {
    let (daemon, dead) = (Daemon::start("").await, DeadCallback::hold());
    let capif = daemon
        .public()
        .post("/capif-events/v1/invoker1/subscriptions");
    let without_events = json!({"notificationDestination": dead.url()});
    capif.json(&without_events).await.invalid("/events");
    let without_a_count = json!({
        "notificationDestination": dead.url(),
        "immediateRep": true,
        "repPeriod": 10,
        "monitorExpireTime": seconds_ahead(3600),
        "maximumNumberOfReports": null,
    });
    create(&daemon, without_a_count.clone()).await.expect(201);
    report(&daemon, UE, "known").await;
    let created = daemon.subscribe("af1", without_a_count).await;
    assert_eq!(
        created["monitoringEventReport"]["locationInfo"]["cellId"],
        "known"
    );
}
