//! T8 NpConfiguration.

use serde_json::{Value, json};

use crate::groups::{A, B, GROUP, failure, provision};
use crate::monitoring::{link, merged, out_of_range, read, replace, seconds_ahead};
use crate::support::*;

pub fn configurations_path(owner: &str) -> String {
    format!("/3gpp-network-parameter-configuration/v1/{owner}/configurations")
}

async fn create(daemon: &Daemon, body: &Value) -> Reply {
    daemon
        .public()
        .post(&configurations_path("af1"))
        .json(body)
        .await
}

async fn patch(daemon: &Daemon, resource: &Value, changes: Value) -> Reply {
    let request = daemon.public().patch(link(resource));
    request
        .body("application/merge-patch+json", changes.to_string())
        .await
}

async fn listed(daemon: &Daemon) -> Value {
    daemon
        .public()
        .get(&configurations_path("af1"))
        .await
        .expect(200)
        .json()
}

async fn for_group(daemon: &Daemon, destination: &str, more: Value) -> Value {
    provision(daemon, &[A, B]).await;
    let body = json!({"externalGroupId": GROUP, "notificationDestination": destination});
    create(daemon, &merged(&body, more))
        .await
        .expect(201)
        .json()
}

#[tokio::test]
async fn a_configuration_is_created_read_changed_and_deleted() {
    let mut daemon = Daemon::start("").await;
    let body = json!({"externalId": UE, "maximumLatency": 60, "maximumResponseTime": 5});
    let reply = create(&daemon, &body).await.expect(201);
    let created = reply.json();
    let own = json!({"self": reply.location(), "supportedFeatures": "f"});
    assert_eq!(created, merged(&body, own));

    let changes = json!({"maximumResponseTime": null, "dnn": "internet"});
    let replaced = replace(&daemon, &created, changes.clone())
        .await
        .expect(200)
        .json();
    assert_eq!(replaced, merged(&created, changes));
    let changes = json!({"maximumLatency": null, "suggestedNumberOfDlPackets": 3});
    let expected = merged(&replaced, changes.clone());
    let with_identity = json!({"externalId": "other@example.com"});
    let unpatchable = patch(&daemon, &created, with_identity).await;
    assert_eq!(unpatchable.expect(200).json(), replaced);
    assert_eq!(
        patch(&daemon, &created, changes).await.expect(200).json(),
        expected
    );
    daemon
        .public()
        .patch(link(&created))
        .json(&json!({}))
        .await
        .problem(415);

    daemon.restart().await;
    assert_eq!(listed(&daemon).await, json!([expected]));
    daemon.public().delete(link(&created)).await.expect(204);
    read(&daemon, &created).await.problem(404);
}

#[tokio::test]
async fn a_bad_configuration_is_refused_by_member() {
    let (daemon, dead) = (Daemon::start("").await, DeadCallback::hold());
    let group = for_group(&daemon, &dead.url(), json!({})).await;
    let device = |more| merged(&json!({"externalId": UE}), more);
    for (body, param) in [
        (json!({"maximumLatency": 1}), "/externalId"),
        (device(json!({"msisdn": "15555550100"})), "/msisdn"),
        (
            device(json!({"externalGroupId": GROUP})),
            "/externalGroupId",
        ),
        (
            json!({"externalGroupId": GROUP}),
            "/notificationDestination",
        ),
        (
            device(json!({"notificationDestination": "nowhere"})),
            "/notificationDestination",
        ),
        (
            device(json!({"requestTestNotification": true})),
            "/requestTestNotification",
        ),
        (
            device(json!({"websockNotifConfig": {"requestWebsocketUri": true}})),
            "/websockNotifConfig",
        ),
        (
            device(json!({"validityTime": "2001-02-03T04:05:06Z"})),
            "/validityTime",
        ),
        (device(json!({"maximumLatency": "60"})), "/maximumLatency"),
    ] {
        create(&daemon, &body).await.invalid(param);
        daemon
            .public()
            .put(link(&group))
            .json(&body)
            .await
            .invalid(param);
    }
    for (changes, param) in [
        (
            json!({"notificationDestination": null}),
            "/notificationDestination",
        ),
        (json!({"groupReportGuardTime": -1}), "/groupReportGuardTime"),
        (json!([]), ""),
    ] {
        patch(&daemon, &group, changes).await.invalid(param);
    }
    let unknown = merged(&group, json!({"externalGroupId": "unknown@example.com"}));
    assert!(
        create(&daemon, &unknown)
            .await
            .problem(500)
            .contains("unknown@example.com")
    );
    assert_eq!(listed(&daemon).await, json!([group]));
}

#[tokio::test]
async fn a_patch_spells_the_guard_time_in_its_own_way() {
    for strict in [false, true] {
        let daemon = Daemon::start(&format!("compat.strict = {strict}")).await;
        let dead = DeadCallback::hold();
        let created = for_group(&daemon, &dead.url(), json!({"groupReportingGuardTime": 5})).await;
        for (member, value, expected) in [
            ("groupReportGuardTime", json!(7), json!(7)),
            (
                "groupReportingGuardTime",
                json!(9),
                json!(if strict { 7 } else { 9 }),
            ),
            ("groupReportGuardTime", Value::Null, Value::Null),
        ] {
            let reply = patch(&daemon, &created, json!({member: value})).await;
            let expected = merged(&created, json!({"groupReportingGuardTime": expected}));
            assert_eq!(reply.expect(200).json(), expected);
        }
    }
}

#[tokio::test]
async fn results_go_singly_until_a_guard_time_gathers_them() {
    let (daemon, receiver) = (Daemon::start("").await, Receiver::start().await);
    let created = for_group(
        &daemon,
        &receiver.url(),
        json!({"requestTestNotification": true}),
    )
    .await;
    assert_eq!(
        receiver.next().await.json(),
        json!({"subscription": link(&created)})
    );
    let failures = [A, B].map(|member| failure(&created, member));
    let results = failures.clone().map(|mut event| event["result"].take());
    let notification =
        |results: &[Value]| json!({"configuration": link(&created), "configResults": results});

    daemon.emit(&json!(failures)).await;
    assert_eq!(receiver.next().await.json(), notification(&results[..1]));
    assert_eq!(receiver.next().await.json(), notification(&results[1..]));
    patch(&daemon, &created, json!({"groupReportGuardTime": 1}))
        .await
        .expect(200);
    daemon.emit(&json!(failures)).await;
    assert_eq!(receiver.next().await.json(), notification(&results));
    read(&daemon, &created).await.expect(200);
}

#[tokio::test]
async fn results_reach_a_websocket_and_the_validity_time_closes_the_window() {
    let (mut daemon, dead) = (Daemon::start("").await, DeadCallback::hold());
    let more = json!({
        "groupReportingGuardTime": 3600,
        "websockNotifConfig": {"requestWebsocketUri": true},
    });
    let created = for_group(&daemon, &dead.url(), more).await;
    daemon.emit(&failure(&created, A)).await;
    daemon.restart().await;
    daemon.emit(&failure(&created, B)).await;
    let mut socket = Socket::open(&websocket_uri(&created)).await;
    until("a validity time to be taken", async || {
        let soon = json!({"validityTime": seconds_ahead(1)});
        patch(&daemon, &created, soon).await.status == 200
    })
    .await;
    let results = [A, B].map(|member| failure(&created, member)["result"].take());
    assert_eq!(socket.take().await.json()["configResults"], json!(results));
    read(&daemon, &created).await.problem(404);
}

#[tokio::test]
async fn one_device_with_a_destination_hears_what_was_applied() {
    let (daemon, receiver) = (Daemon::start("").await, Receiver::start().await);
    let created = create(&daemon, &json!({"msisdn": "15555550100"}))
        .await
        .expect(201)
        .json();
    let destination = json!({"notificationDestination": receiver.url()});
    patch(&daemon, &created, destination).await.expect(200);
    let applied = json!({"msisdns": ["15555550100"], "maximumLatency": 30});
    let event =
        json!({"kind": "appliedParam", "subscription": link(&created), "appliedParam": applied});
    daemon.emit(&event).await;
    let expected = json!({"configuration": link(&created), "appliedParam": applied});
    assert_eq!(receiver.next().await.json(), expected);
}

#[tokio::test]
async fn the_policy_holds_on_post_put_and_patch() {
    let policy = "[policy]
        maximum_latency = { max = 10 }
        maximum_response_time = { max = 20 }
        suggested_number_of_dl_packets = { max = 30 }
        group_report_guard_time = { max = 40 }
        validity_time = { max = '1h' }";
    let (daemon, dead) = (Daemon::start(policy).await, DeadCallback::hold());
    let at_the_bounds = json!({
        "maximumLatency": 10,
        "maximumResponseTime": 20,
        "suggestedNumberOfDlPackets": 30,
        "groupReportingGuardTime": 40,
        "validityTime": seconds_ahead(3500),
    });
    let created = for_group(&daemon, &dead.url(), at_the_bounds).await;
    for (member, value) in [
        ("maximumLatency", json!(11)),
        ("maximumResponseTime", json!(21)),
        ("suggestedNumberOfDlPackets", json!(31)),
        ("groupReportingGuardTime", json!(41)),
        ("validityTime", json!(seconds_ahead(7200))),
    ] {
        let (changes, param) = (json!({member: value}), format!("/{member}"));
        out_of_range(
            &create(&daemon, &merged(&created, changes.clone())).await,
            &[&param],
        );
        out_of_range(&replace(&daemon, &created, changes).await, &[&param]);
        let member = member.replace("Reporting", "Report");
        let reply = patch(&daemon, &created, json!({&member: value})).await;
        out_of_range(&reply, &[&format!("/{member}")]);
    }
    assert_eq!(listed(&daemon).await, json!([created]));
}

#[tokio::test]
async fn a_withdrawn_group_ends_its_configuration_and_every_member_is_reported_as_failed() {
    let (daemon, receiver) = (Daemon::start("").await, Receiver::start().await);
    let created = for_group(&daemon, &receiver.url(), json!({})).await;
    let members = Vec::from_iter((0..1001).map(|number| format!("ue{number:04}@example.com")));
    provision(&daemon, &Vec::from_iter(members.iter().map(String::as_str))).await;
    let group = format!("/admin/v1/groups/{GROUP}");
    daemon.internal().delete(&group).await.expect(204);
    for list in members.chunks(1000) {
        let failed = json!([{"resultReason": "OTHER_REASON", "externalIds": list}]);
        assert_eq!(receiver.next().await.json()["configResults"], failed);
    }
    read(&daemon, &created).await.problem(404);
}

#[tokio::test]
async fn the_network_cancels_a_member_and_then_the_configuration() {
    let (daemon, receiver) = (Daemon::start("").await, Receiver::start().await);
    let created = for_group(&daemon, &receiver.url(), json!({})).await;
    let cancellation = json!({"kind": "cancellation", "subscription": link(&created)});
    daemon
        .emit(&merged(&cancellation, json!({"cancelExternalIds": [A]})))
        .await;
    let failed = json!([{"externalIds": [A], "resultReason": "OTHER_REASON"}]);
    assert_eq!(receiver.next().await.json()["configResults"], failed);
    daemon
        .emit(&merged(&cancellation, json!({"cancelInd": true})))
        .await;
    assert_eq!(
        receiver.next().await.json(),
        json!({"configuration": link(&created)})
    );
    read(&daemon, &created).await.problem(404);
}
