//! What the HSS and the MME report, and what the subscriber gets of it.

use serde_json::{Value, json};

use super::mock::*;
use super::wire::*;
use crate::support::*;

/// 2030-01-01T00:00:00Z as Diameter counts.
const NEW_YEAR: u32 = 4_102_444_800;

fn item(reference: u32, member: Avp, avps: &[Avp]) -> Avp {
    let item = group(GROUP_ITEM, &[member, avps.concat()]);
    group(GROUP_REPORT, &[number(REFERENCE, reference), item])
}

async fn subscribe_group(scene: &mut Scene, mut changes: Value, members: u32) -> (String, Message) {
    json_patch::merge(&mut changes, &json!({"externalGroupId": GROUP}));
    changes["externalId"] = Value::Null;
    let in_progress = [number(NUMBER_OF_UES, members), number(3164, 1)];
    let (reply, asked) = scene.through(scene.post(changes), 2001, &in_progress).await;
    (reply.expect(201).location(), asked)
}

#[tokio::test]
async fn every_monitoring_type_becomes_its_report_without_the_imsi() {
    let mut scene = Scene::start("").await;
    let plmn = octets(1407, [0x13, 0x50, 0x14]);
    let edrx = group(1691, &[number(1032, 1005), octets(1692, [0x05])]);
    let idle = [
        number(4323, NEW_YEAR),
        number(ACTIVE_TIME, 8),
        number(PERIODIC_TIMER, 900),
        edrx,
        number(PACKET_COUNT, u32::MAX),
    ];
    let place = [
        octets(CELL, [0x00, 0xF1, 0x10, 0x01, 0x23, 0x45, 0x67]),
        octets(TRACKING_AREA, [0x00, 0xF1, 0x10, 0x00, 0xA1]),
        number(1611, 4),
    ];
    let connection = [
        octets(493, "iot"),
        number(3182, 0),
        number(1456, 0),
        octets(848, [0, 1, 192, 0, 2, 7]),
    ];
    let cases = [
        (
            json!({"monitoringType": "LOSS_OF_CONNECTIVITY", "maximumDetectionTime": 60}),
            vec![number(3162, 2), location(1)],
            json!({"lossOfConnectReason": 2}),
        ),
        (
            json!({"monitoringType": "UE_REACHABILITY", "reachabilityType": "DATA"}),
            vec![
                number(3140, 1),
                number(3329, NEW_YEAR + 60),
                group(4322, &idle),
            ],
            json!({"reachabilityType": "DATA", "maxUEAvailabilityTime": "2030-01-01T00:01:00Z",
                "idleStatusInfo": {"idleStatusTimestamp": "2030-01-01T00:00:00Z", "activeTime": 8,
                    "periodicAUTimer": 900, "edrxCycleLength": 81.92}}),
        ),
        (
            json!({"monitoringType": "LOCATION_REPORTING"}),
            vec![group(EPS_LOCATION, &[group(MME_LOCATION, &place)])],
            json!({"locationInfo": {"cellId": "001011234567", "trackingAreaId": "0010100a1",
                "plmnId": "00101", "ageOfLocationInfo": 4}}),
        ),
        (
            json!({"monitoringType": "CHANGE_OF_IMSI_IMEI_ASSOCIATION", "associationType": "IMEISV"}),
            vec![number(3141, 2)],
            json!({"imeiChange": "IMEISV"}),
        ),
        (
            json!({"monitoringType": "ROAMING_STATUS", "plmnIndication": true}),
            vec![number(3139, 0), plmn.clone()],
            json!({"roamingStatus": true, "plmnId": {"mcc": "310", "mnc": "415"}}),
        ),
        (
            json!({"monitoringType": "ROAMING_STATUS"}),
            vec![number(3139, 1), plmn],
            json!({"roamingStatus": false}),
        ),
        (
            json!({"monitoringType": "COMMUNICATION_FAILURE"}),
            vec![group(4300, &[number(4301, 2), number(4302, 21)])],
            json!({"failureCause": {"causeType": 2, "s1ApCause": 21}}),
        ),
        (
            json!({"monitoringType": "AVAILABILITY_AFTER_DDN_FAILURE"}),
            vec![],
            json!({}),
        ),
        (
            json!({"monitoringType": "PDN_CONNECTIVITY_STATUS"}),
            vec![group(3181, &connection)],
            json!({"pdnConnInfoList": [{"status": "CREATED", "apn": "iot", "pdnType": "IPV4",
                "ipv4Addr": "192.0.2.7"}]}),
        ),
    ];
    for (changes, avps, mut expected) in cases {
        expected["monitoringType"] = changes["monitoringType"].clone();
        expected["externalId"] = json!(UE);
        expected["eventTime"] = json!("2030-01-01T00:00:00Z");
        let (link, reference) = scene.subscribe(changes).await;
        let request = [
            group(
                USER,
                &[octets(USER_NAME, IMSI), octets(MSISDN, [0x21, 0x43])],
            ),
            report(reference, &[avps.concat(), number(3175, NEW_YEAR)]),
        ];
        assert_eq!(scene.hss.report(T6A, &request).await.result(), 2001);
        let expected = json!({"subscription": link, "monitoringEventReports": [expected]});
        assert_eq!(scene.notified().await, expected);
    }
}

#[tokio::test]
async fn a_report_that_was_answered_survives_a_crash_and_its_copy_is_not_delivered() {
    let mut scene = Scene::start("").await;
    let callback = DeadCallback::hold();
    let mut body = scene.body(json!({}));
    body["notificationDestination"] = json!(callback.url());
    let create = scene
        .daemon
        .public()
        .post(&monitoring_path("af1"))
        .json(&body);
    let reference = scene.through(create, 2001, &[]).await.1.reference();
    let mut request = scene
        .hss
        .report_request(T6A, &[report(reference, &[location(1)])]);
    scene.hss.send(&request).await;
    assert_eq!(scene.hss.next().await.result(), 2001);
    scene.daemon.kill();

    scene.receiver = callback.revive();
    scene.restart().await;
    assert_eq!(cells(&scene.notified().await), [cell(1)]);
    request.flags |= 0x10;
    request.ids[0] ^= 1;
    scene.hss.send(&request).await;
    assert_eq!(scene.hss.next().await.result(), 2001);
    scene.hss.locate(reference, 2).await;
    assert_eq!(cells(&scene.notified().await), [cell(2)]);
}

#[tokio::test]
async fn reports_that_overtake_the_commit_wait_in_order_and_hold_up_no_others() {
    let mut scene = Scene::start("").await;
    let (_, other) = scene.subscribe(json!({})).await;
    let reply = tokio::spawn(scene.post(json!({})).into_future());
    let asked = scene.hss.next().await;
    for number in 1..=40 {
        if number == 20 {
            assert_eq!(scene.hss.locate(other, 99).await, 2001);
            assert_eq!(cells(&scene.notified().await), [cell(99)]);
            scene.hss.answer(&asked, 2001, &[]).await;
        }
        let avps = [report(asked.reference(), &[location(number)])];
        scene.hss.send(&scene.hss.report_request(T6A, &avps)).await;
    }
    reply.await.unwrap().expect(201);
    for number in 1..=40 {
        assert_eq!(scene.hss.next().await.result(), 2001);
        assert_eq!(cells(&scene.notified().await), [cell(number)]);
    }
}

#[tokio::test]
async fn an_unknown_reference_or_a_malformed_report_gets_its_error_and_harms_no_other() {
    let mut scene = Scene::start("").await;
    let (_, reference) = scene.subscribe(json!({})).await;
    let of_another = report(
        reference,
        &[octets(SCEF_ID, "other.example.com"), location(1)],
    );
    let short_cell = group(EPS_LOCATION, &[group(MME_LOCATION, &[octets(CELL, [0])])]);
    for (avps, code, failed) in [
        (report(0, &[location(1)]), 5515, None),
        (of_another, 5515, None),
        (group(EVENT_REPORT, &[location(1)]), 5005, Some(REFERENCE)),
        (report(reference, &[short_cell]), 5014, Some(CELL)),
        (
            report(reference, &[octets(1407, [0xAA; 3])]),
            5004,
            Some(1407),
        ),
        (number(EVENT_REPORT, REFERENCE), 5014, Some(REFERENCE)),
    ] {
        let answer = scene.hss.report(S6T, &[avps]).await;
        assert_eq!(
            (answer.result(), answer.number(&[FAILED_AVP])),
            (code, failed)
        );
    }
    let mixed = [report(0, &[location(1)]), report(reference, &[location(2)])];
    let answer = scene.hss.report(T6A, &mixed).await;
    assert_eq!(answer.result(), 2001);
    let status =
        [REFERENCE, EXPERIMENTAL_RESULT_CODE].map(|code| answer.number(&[REPORT_STATUS, code]));
    assert_eq!(status, [Some(0), Some(5515)]);
    assert_eq!(cells(&scene.notified().await), [cell(2)]);
}

#[tokio::test]
async fn a_report_that_cannot_be_stored_is_not_confirmed() {
    let mut scene = Scene::start("limits.store_size = '1MiB'").await;
    scene.receiver.answer(Answer::status(204).stalled());
    let (link, reference) = scene
        .subscribe(json!({"monitoringType": "PDN_CONNECTIVITY_STATUS"}))
        .await;
    let large = group(3181, &[octets(493, "x".repeat(50_000)), number(3182, 0)]);
    let large = [report(reference, &[large])];
    let mut results = Vec::new();
    while results.len() < 200 && results.last().is_none_or(|result| *result == 2001) {
        results.push(scene.hss.report(T6A, &large).await.result());
    }
    assert_eq!(results.last(), Some(&4002));
    scene
        .through(scene.delete(&link), 2001, &[])
        .await
        .0
        .expect(204);
}

#[tokio::test]
async fn a_group_ends_when_each_of_the_counted_members_has_reported_or_failed() {
    let mut scene = Scene::start("").await;
    let changes = json!({"maximumNumberOfReports": 1, "groupReportGuardTime": 3600});
    let (link, asked) = subscribe_group(&mut scene, changes, 3).await;
    assert_eq!(asked.text(&[USER, EXTERNAL_ID]), Some(GROUP));
    assert_eq!(
        [asked.number(&[USER, 3168]), asked.number(&[GUARD_TIMER])],
        [Some(1), Some(1800)]
    );
    let reference = asked.reference();
    let by_imsi = group(USER, &[octets(USER_NAME, IMSI)]);
    for (application, avps) in [
        (S6T, item(reference, user("a@example.com"), &[])),
        (
            S6T,
            item(reference, user("b@example.com"), &[failure(5004)]),
        ),
        (
            T6A,
            [user("a@example.com"), report(reference, &[location(1)])].concat(),
        ),
        (
            T6A,
            [user("a@example.com"), report(reference, &[location(2)])].concat(),
        ),
    ] {
        assert_eq!(scene.hss.report(application, &[avps]).await.result(), 2001);
    }
    scene.restart().await;
    scene.get(&link).await.expect(200);
    let last = scene
        .hss
        .report_request(T6A, &[by_imsi, report(reference, &[location(3)])]);
    scene.hss.send(&last).await;

    let notification = scene.notified().await;
    assert_eq!(cells(&notification), [cell(1), cell(3)]);
    assert_eq!(
        notification["monitoringEventReports"][0]["externalId"],
        "a@example.com"
    );
    let failed = json!([{"externalIds": ["b@example.com"], "resultReason": "ROAMING_NOT_ALLOWED"}]);
    assert_eq!(notification["configResults"], failed);
    let changes = [
        scene.hss.next().await.change(),
        scene.hss.next().await.change(),
    ];
    assert!(changes.contains(&(None, Some(reference))));
    scene.get(&link).await.expect(404);
}

#[tokio::test]
async fn the_hss_cancels_a_member_or_the_whole_group() {
    let mut scene = Scene::start("").await;
    let changes = json!({"excludedMsisdns": ["1234"], "addedExternalIds": ["new@example.com"]});
    let (link, asked) = subscribe_group(&mut scene, changes, 9).await;
    assert_eq!(
        asked.find(&[EVENT_CONFIGURATION, 3188, MSISDN]).unwrap(),
        [0x21, 0x43]
    );
    assert_eq!(
        asked.text(&[EVENT_CONFIGURATION, 3189, EXTERNAL_ID]),
        Some("new@example.com")
    );
    let reference = asked.reference();

    let by_imsi = group(USER, &[octets(USER_NAME, IMSI)]);
    let by_number = group(USER, &[octets(MSISDN, [0x65, 0x87])]);
    let items = [
        item(
            reference,
            user(UE),
            &[number(MONITORING_TYPE, 2), number(EVENT_HANDLING, 0)],
        ),
        item(reference, by_imsi, &[number(EVENT_HANDLING, 2)]),
        item(reference, by_number, &[number(3154, 2)]),
    ];
    scene.hss.report(S6T, &items).await;
    let notification = scene.notified().await;
    assert_eq!(notification["cancelMsisdns"], json!(["5678"]));
    scene.get(&link).await.expect(200);

    let whole = [user(GROUP), report(reference, &[number(EVENT_HANDLING, 2)])];
    scene.hss.send(&scene.hss.report_request(S6T, &whole)).await;
    assert_eq!(
        scene.notified().await,
        json!({"subscription": link, "cancelInd": true})
    );
    scene.get(&link).await.expect(404);
}

#[tokio::test]
async fn the_hss_cancels_by_a_deleted_reference_or_by_a_flag() {
    let mut scene = Scene::start("").await;
    let (overwritten, old) = scene.subscribe(json!({})).await;
    let (flagged, new) = scene.subscribe(json!({})).await;
    let (spared, _) = scene
        .subscribe(json!({"externalId": "other@example.com"}))
        .await;
    for (avps, link) in [
        (report(new, &[number(DELETION, old)]), overwritten),
        (number(RIR_FLAGS, 1 << 1), flagged),
    ] {
        scene
            .hss
            .send(&scene.hss.report_request(S6T, &[user(UE), avps]))
            .await;
        assert_eq!(
            scene.notified().await,
            json!({"subscription": link, "cancelInd": true})
        );
    }
    scene.get(&spared).await.expect(200);
}
