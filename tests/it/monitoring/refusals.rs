//! Bad input, the operator's ranges, and feature masks.

use super::*;

#[tokio::test]
async fn a_bad_subscription_is_refused_by_member_and_changes_nothing() {
    let (daemon, dead) = (Daemon::start("").await, DeadCallback::hold());
    let asked = json!({"notificationDestination": dead.url()});
    let created = daemon.subscribe("af1", asked).await;
    let mut cases = vec![
        ("monitoringType", json!(null)),
        ("monitoringType", json!("LOCATION_REPORTNG")),
        ("externalId", json!(null)),
        ("externalId", json!("no-domain")),
        ("externalGroupId", json!("beside-a-device@example.com")),
        ("addedExternalIds", json!(["without-a-group@example.com"])),
        ("addExtGroupId", json!(["alone@example.com"])),
        ("maximumNumberOfReports", json!(null)),
        ("maximumNumberOfReports", json!(0)),
        ("maximumNumberOfReports", json!("10")),
        ("monitorExpireTime", json!("2001-02-03T04:05:06Z")),
        ("monitorExpireTime", json!("tomorrow")),
        ("maximumLatency", json!(-1)),
        ("supportedFeatures", json!("xyz")),
        ("requestTestNotification", json!("true")),
        ("websockNotifConfig", json!([])),
        ("notificationDestination", json!(null)),
    ];
    let destinations = ["", "/relative", "ftp://127.0.0.1/", "http://", "not a uri"];
    cases.extend(destinations.map(|uri| ("notificationDestination", json!(uri))));
    for (member, value) in cases {
        let body = merged(&created, json!({member: value}));
        let post = daemon.public().post(&monitoring_path("af1"));
        for request in [post, daemon.public().put(link(&created))] {
            request.json(&body).await.invalid(&format!("/{member}"));
        }
    }
    let further = json!({"addnMonTypes": ["ROAMING_STATUS", "NONSENSE"]});
    replace(&daemon, &created, further)
        .await
        .invalid("/addnMonTypes/1");
    assert_eq!(listed(&daemon, "").await, json!([created]));
}

#[tokio::test]
async fn faults_of_http_are_problem_details_too() {
    let daemon = Daemon::start("").await;
    let (client, path) = (daemon.public(), monitoring_path("af1"));
    for body in ["", "{", "[]", "null"] {
        client
            .post(&path)
            .body("application/json", body)
            .await
            .problem(400);
    }
    client
        .post(&path)
        .body("text/plain", "{}")
        .await
        .problem(415);
    client.post(&path).bytes("{}").await.problem(415);
    client.delete(&path).await.problem(405);
    client.get(&format!("{path}/no-such-id")).await.problem(404);
    client.get(&format!("{path}/%FF")).await.problem(404);
    client
        .get(&path)
        .header("accept", "text/xml")
        .await
        .problem(406);
    let browser = "text/html, */*;q=0.8";
    client
        .get(&path)
        .header("accept", browser)
        .await
        .expect(200);
}

#[tokio::test]
async fn each_range_of_the_policy_holds_on_post_put_and_patch() {
    let ranges = [
        ("maximum_number_of_reports", "maximumNumberOfReports"),
        (
            "suggested_number_of_dl_packets",
            "suggestedNumberOfDlPackets",
        ),
        ("maximum_latency", "maximumLatency"),
        ("maximum_response_time", "maximumResponseTime"),
        ("maximum_detection_time", "maximumDetectionTime"),
        ("minimum_report_interval", "minimumReportInterval"),
        ("rep_period", "repPeriod"),
        ("group_report_guard_time", "groupReportGuardTime"),
    ];
    // Each has bounds of its own, so that no setting can stand in for another.
    let bounds = |index: usize| (10 * index + 2, 10 * index + 5);
    let mut settings = "[policy]\nmonitor_expire_time = { min = '1h', max = '1d' }\n".to_owned();
    let dead = DeadCallback::hold();
    let mut asked = json!({"notificationDestination": dead.url()});
    for (index, (key, member)) in ranges.into_iter().enumerate() {
        let (min, max) = bounds(index);
        settings += &format!("{key} = {{ min = {min}, max = {max} }}\n");
        asked[member] = json!(if index % 2 == 0 { min } else { max });
    }
    let daemon = Daemon::start(&settings).await;
    asked["monitorExpireTime"] = json!(seconds_ahead(7200));
    let created = daemon.subscribe("af1", asked).await;

    let expiries = [600, 90_000].map(|ahead| ("monitorExpireTime", json!(seconds_ahead(ahead))));
    let numbers = ranges
        .into_iter()
        .enumerate()
        .flat_map(|(index, (_, member))| {
            let (min, max) = bounds(index);
            [(member, json!(min - 1)), (member, json!(max + 1))]
        });
    for (member, value) in numbers.chain(expiries) {
        let changes = json!({member: value});
        for reply in [
            create(&daemon, merged(&created, changes.clone())).await,
            replace(&daemon, &created, changes).await,
            set(&daemon, &created, member, value).await,
        ] {
            out_of_range(&reply, &[&format!("/{member}")]);
        }
    }
    let two = json!({"maximumLatency": 0, "repPeriod": 0});
    let reply = replace(&daemon, &created, two).await;
    out_of_range(&reply, &["/maximumLatency", "/repPeriod"]);
    assert!(
        reply
            .problem(403)
            .contains("at least 22 and at most 25 seconds")
    );
    assert_eq!(listed(&daemon, "").await, json!([created]));
}

#[tokio::test]
async fn a_mask_is_answered_with_the_common_features_and_binds_nothing() {
    let (daemon, dead) = (Daemon::start("").await, DeadCallback::hold());
    for (mask, common) in [("0", "0"), ("F0000304", "304")] {
        let asked = json!({
            "notificationDestination": dead.url(),
            "supportedFeatures": mask,
            "websockNotifConfig": {"requestWebsocketUri": true},
        });
        let created = daemon.subscribe("af1", asked).await;
        assert_eq!(created["supportedFeatures"], common);
        assert!(websocket_uri(&created).starts_with("ws://"));
        let reply = replace(&daemon, &created, json!({"supportedFeatures": "fff"})).await;
        assert_eq!(reply.expect(200).json(), created);
    }
}

#[tokio::test]
async fn in_strict_mode_the_mask_binds() {
    let daemon = Daemon::start("compat.strict = true").await;
    let dead = DeadCallback::hold();
    let asked = |mask: &str| {
        json!({
            "notificationDestination": dead.url(),
            "supportedFeatures": mask,
            "requestTestNotification": true,
            "websockNotifConfig": {"requestWebsocketUri": true},
        })
    };
    let mismatch = create(&daemon, asked("703")).await;
    mismatch.invalid("/monitoringType");
    assert_eq!(mismatch.json()["cause"], "EVENT_FEATURE_MISMATCH");

    let bare = daemon.subscribe("af1", asked("4")).await;
    assert_eq!(bare.get("requestTestNotification"), None);
    assert_eq!(bare.get("websockNotifConfig"), None);
    for refused in [
        replace(&daemon, &bare, json!({"supportedFeatures": "404"})).await,
        set(&daemon, &bare, "repPeriod", json!(1)).await,
    ] {
        assert_eq!(refused.expect(403).json()["cause"], "OPERATION_PROHIBITED");
    }

    let full = daemon.subscribe("af1", asked("704")).await;
    assert!(websocket_uri(&full).starts_with("ws://"));
    replace(&daemon, &full, json!({})).await.expect(200);
}
