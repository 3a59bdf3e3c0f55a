//! What the HSS is asked, and what its answers mean to the client.

use serde_json::{Value, json};

use super::mock::*;
use super::wire::*;
use crate::support::*;

const PARAMETERS: &str = "/3gpp-network-parameter-configuration/v1/af1/configurations";

#[tokio::test]
async fn create_update_and_delete_each_reach_the_hss() {
    let mut scene = Scene::start("network.s6t.destination_host = 'hss.example.com'").await;
    let expiring = json!({"monitorExpireTime": "2100-01-01T00:00:00Z", "mtcProviderId": "acme"});
    let (reply, create) = scene.through(scene.post(expiring), 2001, &[]).await;
    let link = reply.expect(201).location();
    assert_eq!((create.flags, create.application), (0xC0, S6T));
    for (path, text) in [
        (&[ORIGIN_HOST][..], SCEF),
        (&[DESTINATION_HOST], "hss.example.com"),
        (&[DESTINATION_REALM], "core.example.com"),
        (&[USER, EXTERNAL_ID], UE),
        (&[EVENT_CONFIGURATION, SCEF_ID], SCEF),
        (&[EVENT_CONFIGURATION, 3178, 3179], "acme"),
    ] {
        assert_eq!(create.text(path), Some(text));
    }
    assert_eq!(
        create.number(&[EVENT_CONFIGURATION, 3130]),
        Some(2_016_466_304)
    );

    let put = scene.put(&link, json!({"maximumNumberOfReports": 7}));
    let (reply, update) = scene.through(put, 2001, &[]).await;
    reply.expect(200);
    assert_eq!(update.change().1, Some(create.reference()));
    assert_eq!(update.number(&[EVENT_CONFIGURATION, REPORT_COUNT]), Some(7));
    assert_eq!(scene.hss.locate(create.reference(), 1).await, 5515);

    scene.restart().await;
    let (reply, delete) = scene.through(scene.delete(&link), 2001, &[]).await;
    reply.expect(204);
    assert_eq!(delete.change(), (None, Some(update.reference())));
    assert_eq!(
        delete.number(&[EVENT_CONFIGURATION, MONITORING_TYPE]),
        Some(2)
    );
    assert_eq!(scene.hss.locate(update.reference(), 1).await, 5515);
    scene.nothing_is_owed().await;
}

#[tokio::test]
async fn each_monitoring_type_has_its_own_avps() {
    let mut scene = Scene::start("").await;
    let mut check =
        async |kind: &str, mut changes: Value, code, expected: &[(&[u32], Option<u32>)]| {
            changes["monitoringType"] = json!(kind);
            let (reply, asked) = scene.through(scene.post(changes), 2001, &[]).await;
            reply.expect(201);
            for (path, value) in [(&[MONITORING_TYPE][..], Some(code))]
                .iter()
                .chain(expected)
            {
                let found = asked.number(&[&[EVENT_CONFIGURATION], *path].concat());
                assert_eq!(found, *value, "{kind} {path:?}");
            }
            asked
        };
    check(
        "LOSS_OF_CONNECTIVITY",
        json!({"maximumDetectionTime": 600}),
        0,
        &[(&[3131], Some(600))],
    )
    .await;
    let data = json!({"reachabilityType": "DATA", "idleStatusIndication": true,
        "maximumLatency": 30, "maximumResponseTime": 40, "suggestedNumberOfDlPackets": 5});
    let expected: [(&[u32], _); 4] = [
        (&[3129, 3132], Some(2)),
        (&[3129, 3133], Some(30)),
        (&[3129, 3134], Some(40)),
        (&[3129, PACKET_COUNT], Some(5)),
    ];
    check("UE_REACHABILITY", data, 8, &expected).await;
    let sms = json!({"reachabilityType": "SMS", "maximumNumberOfReports": 1});
    check("UE_REACHABILITY", sms, 1, &[(&[3129, 3132], Some(1))]).await;
    let area = json!({"accuracy": "TA_RA", "minimumReportInterval": 9});
    let expected: [(&[u32], _); 3] = [
        (&[3135, 3136], Some(0)),
        (&[3135, 3137], Some(2)),
        (&[3135, 3117], Some(9)),
    ];
    check("LOCATION_REPORTING", area, 2, &expected).await;
    let known = json!({"locationType": "LAST_KNOWN_LOCATION", "maximumNumberOfReports": 1});
    check("LOCATION_REPORTING", known, 2, &[(&[3135, 3136], Some(1))]).await;
    let version = json!({"associationType": "IMEISV"});
    check(
        "CHANGE_OF_IMSI_IMEI_ASSOCIATION",
        version,
        3,
        &[(&[3138], Some(1))],
    )
    .await;
    check(
        "ROAMING_STATUS",
        json!({"plmnIndication": true}),
        4,
        &[(&[3172], Some(0))],
    )
    .await;
    check(
        "AVAILABILITY_AFTER_DDN_FAILURE",
        json!({}),
        6,
        &[(&[REPORT_COUNT], None)],
    )
    .await;
    let asked = check("PDN_CONNECTIVITY_STATUS", json!({"dnn": "iot"}), 10, &[]).await;
    assert_eq!(asked.text(&[EVENT_CONFIGURATION, 3180, 493]), Some("iot"));
    let by_number = json!({"externalId": null, "msisdn": "15555550100"});
    let asked = check("COMMUNICATION_FAILURE", by_number, 5, &[]).await;
    assert_eq!(
        asked.find(&[USER, MSISDN]).unwrap(),
        [0x51, 0x55, 0x55, 0x05, 0x01, 0xF0]
    );
}

#[tokio::test]
async fn what_an_hss_cannot_do_is_refused_without_asking_it() {
    let mut scene = Scene::start("").await;
    let by_address = json!({"externalId": null, "ipv4Addr": "192.0.2.1"});
    scene.post(by_address).await.invalid("/externalId");
    let several = json!({"addnMonTypes": ["ROAMING_STATUS"]});
    scene.post(several).await.invalid("/addnMonTypes");
    let too_long = json!({"minimumReportInterval": 1_u64 << 32});
    scene.post(too_long).await.invalid("/minimumReportInterval");
    for kind in ["DOWNLINK_DATA_DELIVERY_STATUS", "NUMBER_OF_UES_IN_AN_AREA"] {
        let request =
            scene.post(json!({"monitoringType": kind, "locationArea": {"cellIds": [cell(1)]}}));
        assert_eq!(
            request.await.expect(500).json()["cause"],
            "EVENT_UNSUPPORTED"
        );
    }
    scene.nothing_is_owed().await;
}

#[tokio::test]
async fn an_error_of_the_hss_gives_500_and_changes_nothing() {
    let mut scene = Scene::start("").await;
    let (reply, refused) = scene.through(scene.post(json!({})), 5001, &[]).await;
    assert!(reply.problem(500).contains("5001 (USER_UNKNOWN)"));
    assert_eq!(scene.get(&monitoring_path("af1")).await.json(), json!([]));
    assert_eq!(scene.hss.locate(refused.reference(), 1).await, 5515);

    let (link, reference) = scene.subscribe(json!({})).await;
    let before = scene.get(&link).await.json();
    let put = scene.put(&link, json!({"maximumNumberOfReports": 7}));
    scene.through(put, 5512, &[]).await.0.problem(500);
    scene
        .through(scene.delete(&link), 5012, &[])
        .await
        .0
        .problem(500);
    scene.restart().await;
    assert_eq!(scene.get(&link).await.json(), before);
    assert_eq!(scene.hss.locate(reference, 1).await, 2001);
    assert_eq!(cells(&scene.notified().await), [cell(1)]);
    scene.nothing_is_owed().await;
}

#[tokio::test]
async fn a_failure_inside_a_successful_answer_is_a_failure() {
    let mut scene = Scene::start("").await;
    let reply = tokio::spawn(scene.post(json!({})).into_future());
    let asked = scene.hss.next().await;
    let status = [number(REFERENCE, asked.reference()), failure(5511)];
    scene
        .hss
        .answer(&asked, 2001, &[group(CONFIGURATION_STATUS, &status)])
        .await;
    assert!(reply.await.unwrap().problem(500).contains("5511"));
    assert_eq!(
        scene.hss.serve(5514, &[]).await.change(),
        (None, Some(asked.reference()))
    );
    scene.nothing_is_owed().await;
}

#[tokio::test]
async fn a_subscription_that_the_hss_has_lost_can_still_be_changed_and_deleted() {
    let mut scene = Scene::start("").await;
    let (link, _) = scene.subscribe(json!({})).await;
    let reply = tokio::spawn(scene.put(&link, json!({})).into_future());
    let reference = scene.hss.serve(5514, &[]).await.reference();
    assert_eq!(
        scene.hss.serve(2001, &[]).await.change(),
        (Some(reference), None)
    );
    reply.await.unwrap().expect(200);
    scene
        .through(scene.delete(&link), 5514, &[])
        .await
        .0
        .expect(204);
    // So can one whose device it no longer knows.
    let (link, _) = scene.subscribe(json!({})).await;
    scene
        .through(scene.delete(&link), 5001, &[])
        .await
        .0
        .expect(204);
}

#[tokio::test]
async fn a_one_time_request_is_answered_with_the_report_in_the_answer() {
    let mut scene = Scene::start("").await;
    let once = scene.post(json!({"maximumNumberOfReports": 1}));
    let reply = tokio::spawn(once.into_future());
    let asked = scene.hss.next().await;
    let avps = [user(UE), report(asked.reference(), &[location(7)])];
    scene.hss.answer(&asked, 2001, &avps).await;
    let answered = reply.await.unwrap().expect(200).json();
    assert_eq!(answered["locationInfo"]["cellId"], cell(7));
    assert_eq!(scene.get(&monitoring_path("af1")).await.json(), json!([]));
}

#[tokio::test]
async fn devices_in_an_area_are_counted_over_all_the_mmes() {
    let mut scene = Scene::start("network.s6t.mmes = ['a.example.com', 'b.example.com']").await;
    let query = |area: &str| {
        scene.post(
            json!({"monitoringType": "NUMBER_OF_UES_IN_AN_AREA", "externalId": null,
            "maximumNumberOfReports": 1, "locationArea": {"trackingAreaIds": [area]}}),
        )
    };
    query("north")
        .await
        .invalid("/locationArea/trackingAreaIds/0");
    let reply = tokio::spawn(query("0010100a1").into_future());
    for (mme, count) in [("a.example.com", 30), ("b.example.com", 12)] {
        let counted = report(1, &[group(4307, &[number(4308, count)])]);
        let asked = scene.hss.serve(2001, &[counted]).await;
        assert_eq!(
            (asked.application, asked.text(&[DESTINATION_HOST])),
            (T6A, Some(mme))
        );
        let area = asked.find(&[
            EVENT_CONFIGURATION,
            4306,
            EPS_LOCATION,
            MME_LOCATION,
            TRACKING_AREA,
        ]);
        assert_eq!(area.unwrap(), [0x00, 0xF1, 0x10, 0x00, 0xA1]);
    }
    let counted = reply.await.unwrap().expect(200).json();
    assert_eq!(counted["uePerLocationReport"]["ueCount"], 42);
}

#[tokio::test]
async fn network_parameters_of_a_group_go_to_the_hss_and_its_results_come_back() {
    let mut scene = Scene::start("").await;
    let create = scene.daemon.public().post(PARAMETERS).json(&json!({
        "externalGroupId": GROUP, "notificationDestination": scene.receiver.url(),
        "maximumLatency": 600, "maximumResponseTime": 20, "suggestedNumberOfDlPackets": 3,
    }));
    let (reply, asked) = scene
        .through(create, 2001, &[number(NUMBER_OF_UES, 2)])
        .await;
    let (link, reference) = (reply.expect(201).location(), asked.reference());
    let values = [PERIODIC_TIMER, ACTIVE_TIME, PACKET_COUNT];
    let values = values.map(|code| asked.number(&[NETWORK_CONFIGURATION, code]).unwrap());
    assert_eq!(values, [600, 20, 3]);

    let applied = group(UPDATED_CONFIGURATION, &[number(PERIODIC_TIMER, 300)]);
    let failed = json!([{"externalIds": [UE], "resultReason": "OTHER_REASON"}]);
    for (item, member, expected) in [
        (failure(5513), "configResults", failed),
        (
            applied,
            "appliedParam",
            json!({"externalIds": [UE], "maximumLatency": 300}),
        ),
    ] {
        let results = [
            number(REFERENCE, reference),
            group(GROUP_ITEM, &[user(UE), item]),
        ];
        scene
            .hss
            .report(S6T, &[group(GROUP_REPORT, &results)])
            .await;
        assert_eq!(
            scene.notified().await,
            json!({"configuration": link, member: expected})
        );
    }

    let patch = scene.daemon.public().patch(&link);
    let patch = patch.body(
        "application/merge-patch+json",
        r#"{"groupReportGuardTime": 10}"#,
    );
    let (reply, update) = scene.through(patch, 2001, &[]).await;
    reply.expect(200);
    assert_eq!(
        (update.change().1, update.number(&[GUARD_TIMER])),
        (Some(reference), Some(5))
    );

    let (reply, delete) = scene.through(scene.delete(&link), 2001, &[]).await;
    reply.expect(204);
    assert_eq!(delete.change(), (update.change().0, update.change().0));
    assert_eq!(delete.find(&[NETWORK_CONFIGURATION, PERIODIC_TIMER]), None);
}
