//! What the core sends to the callbacks.

use http::Method;
use serde_json::{Value, json};

use super::mock::*;
use crate::support::*;

#[tokio::test]
async fn every_kind_of_report_becomes_its_t8_report() {
    let core = Core::start("").await;
    let idle = json!({"timeStamp": TIME, "activeTime": 4, "subsRegTimer": 60});
    let session = json!({"dnn": "internet", "ipv4Addr": "10.0.0.7", "pduSessType": "IPV4"});
    let roaming =
        json!({"report": {"roaming": true, "newServingPlmn": {"mcc": "262", "mnc": "01"}}});
    // What is asked for, what the core sends (with no list, a report of the UDM), what T8 adds.
    let cases = [
        (
            of_type("LOSS_OF_CONNECTIVITY", json!({"maximumDetectionTime": 30})),
            from_amf(
                "LOSS_OF_CONNECTIVITY",
                json!({"lossOfConnectReason": "MAX_DETECTION_TIME_EXPIRED"}),
            ),
            json!({"lossOfConnectReason": 7}),
        ),
        (
            of_type(
                "UE_REACHABILITY",
                json!({"reachabilityType": "SMS", "maximumNumberOfReports": 1}),
            ),
            json!({"reachabilityForSmsReport": {"smsfAccessType": "3GPP_ACCESS", "maxAvailabilityTime": TIME}}),
            json!({"reachabilityType": "SMS", "maxUEAvailabilityTime": TIME}),
        ),
        (
            of_type(
                "UE_REACHABILITY",
                json!({"reachabilityType": "DATA", "idleStatusIndication": true}),
            ),
            from_amf(
                "REACHABILITY_REPORT",
                json!({"reachability": "REACHABLE", "idleStatusIndication": idle}),
            ),
            json!({"reachabilityType": "DATA", "idleStatusInfo": {"idleStatusTimestamp": TIME, "activeTime": 4, "periodicAUTimer": 60}}),
        ),
        (
            json!({"accuracy": "CGI_ECGI"}),
            from_amf(
                "LOCATION_REPORT",
                json!({"location": place(), "gpsi": "msisdn-4917000001"}),
            ),
            json!({"locationInfo": {
                "plmnId": "00101", "trackingAreaId": "0010100002a", "enodeBId": "0010100000b",
                "cellId": "001010000000a1", "userLocation": place(),
            }}),
        ),
        (
            json!({"accuracy": "TA_RA"}),
            json!({"report": {"location": place()}, "gpsi": SUPI}),
            json!({"locationInfo": {"plmnId": "00101", "trackingAreaId": "0010100002a"}}),
        ),
        (
            of_type(
                "CHANGE_OF_IMSI_IMEI_ASSOCIATION",
                json!({"associationType": "IMEISV"}),
            ),
            json!({"report": {"newPei": "imeisv-0123456789012345"}}),
            json!({"imeiChange": "IMEISV"}),
        ),
        (
            of_type("ROAMING_STATUS", json!({})),
            roaming.clone(),
            json!({"roamingStatus": true}),
        ),
        (
            of_type("ROAMING_STATUS", json!({"plmnIndication": true})),
            roaming,
            json!({"roamingStatus": true, "plmnId": {"mcc": "262", "mnc": "01"}}),
        ),
        (
            of_type("COMMUNICATION_FAILURE", json!({})),
            from_amf(
                "COMMUNICATION_FAILURE_REPORT",
                json!({"commFailure": {"ranReleaseCode": {"group": 0, "value": 21}}}),
            ),
            json!({"failureCause": {"ranNasCause": "NGAP-0-21"}}),
        ),
        (
            of_type(
                "AVAILABILITY_AFTER_DDN_FAILURE",
                json!({"maximumNumberOfReports": null, "monitorExpireTime": "2999-01-01T00:00:00Z"}),
            ),
            from_amf("AVAILABILITY_AFTER_DDN_FAILURE", json!({})),
            json!({}),
        ),
        (
            of_type("PDN_CONNECTIVITY_STATUS", json!({})),
            from_smf("PDU_SES_EST", session),
            json!({"pdnConnInfoList": [{"status": "CREATED", "pdnType": "IPV4", "apn": "internet", "ipv4Addr": "10.0.0.7"}]}),
        ),
        (
            of_type("PDN_CONNECTIVITY_STATUS", json!({})),
            json!({"report": {"pdnConnStat": "RELEASED", "pduSessType": "UNSTRUCTURED"}}),
            json!({"pdnConnInfoList": [{"status": "RELEASED", "pdnType": "NON_IP"}]}),
        ),
        (
            of_type(
                "DOWNLINK_DATA_DELIVERY_STATUS",
                json!({"dddStati": ["BUFFERED"]}),
            ),
            from_smf(
                "DDDS",
                json!({"dddStatus": "BUFFERED", "maxWaitTime": TIME}),
            ),
            json!({"dddStatus": "BUFFERED", "maxWaitTime": TIME}),
        ),
    ];
    for (asked, mut sent, mut expected) in cases {
        let monitoring_type = core.resource(asked.clone())["monitoringType"].clone();
        let subscribed = core.subscribe(asked).await;
        if sent.get("reportList").or(sent.get("eventNotifs")).is_none() {
            sent = subscribed.udm_report(sent);
        }
        subscribed
            .call("callbackReference", &sent)
            .await
            .expect(204);
        json_patch::merge(
            &mut expected,
            &json!({"monitoringType": monitoring_type, "externalId": UE, "eventTime": TIME}),
        );
        assert_eq!(
            core.notification().await["monitoringEventReports"],
            json!([expected])
        );
        if expected["reachabilityType"] == "SMS" {
            // It has ended by its count.
            core.expect("DELETE", "/ee2").await;
        }
    }
}

#[tokio::test]
async fn a_callback_needs_its_secret_and_a_report_that_was_asked_for() {
    let core = Core::start("internal.token = 'the-operators-token'\nlog.level = 'trace'").await;
    let subscribed = core
        .subscribe(of_type(
            "UE_REACHABILITY",
            json!({"reachabilityType": "DATA"}),
        ))
        .await;
    let callback = subscribed.request["callbackReference"].as_str().unwrap();
    let secret = callback.rsplit('/').nth(1).unwrap();
    let report = subscribed.udm_report(json!({}));
    let guessed = callback.replace(secret, &"0".repeat(secret.len()));
    Client::default()
        .post(&guessed)
        .json(&report)
        .await
        .problem(404);

    let call = |body: Value| subscribed.call("callbackReference", &body);
    let mut foreign = report.clone();
    foreign[0]["referenceId"] = 1.into();
    for malformed in [json!([]), json!({}), json!(7), foreign] {
        call(malformed).await.problem(400);
    }
    call(json!([report[0], {"referenceId": 1, "eventType": "ROAMING_STATUS"}]))
        .await
        .invalid("/1/timeStamp");
    for silent in [
        from_amf(
            "REACHABILITY_REPORT",
            json!({"reachability": "UNREACHABLE"}),
        ),
        from_amf("LOCATION_REPORT", json!({"location": place()})),
        json!({"notifyCorrelationId": "1"}),
    ] {
        call(silent).await.expect(204);
    }

    subscribed
        .report(json!({"reachabilityReport": {"maxAvailabilityTime": TIME}}))
        .await
        .expect(204);
    assert_eq!(
        core.notification().await["monitoringEventReports"][0]["maxUEAvailabilityTime"],
        TIME
    );
    let log = core.daemon.log();
    assert!(!log.contains(secret) && !log.contains(SUPI));
}

#[tokio::test]
async fn a_group_ends_when_every_member_has_reported_or_was_revoked() {
    let core = Core::start("").await;
    let mut asked = group();
    asked["groupReportGuardTime"] = 3600.into();
    let subscribed = core.subscribe(asked).await;
    assert_eq!(subscribed.request["reportingOptions"]["guardTime"], 1800);

    // Neither names a member in a way that the subscriber may see.
    subscribed
        .call("callbackReference", &from_amf("LOCATION_REPORT", json!({})))
        .await
        .expect(204);
    subscribed
        .revoke(json!({"removedGpsi": SUPI}))
        .await
        .expect(204);
    subscribed
        .report(json!({"gpsi": "extid-a@example.com"}))
        .await
        .expect(204);
    subscribed
        .revoke(json!({"excludeGpsiList": ["extid-b@example.com"]}))
        .await
        .expect(204);
    subscribed
        .report(json!({"gpsi": "msisdn-4917000003"}))
        .await
        .expect(204);

    let notification = core.notification().await;
    let reports = notification["monitoringEventReports"].as_array().unwrap();
    assert_eq!(reports.len(), 2, "{notification}");
    assert_eq!(
        (&reports[0]["externalId"], &reports[1]["msisdn"]),
        (&json!("a@example.com"), &json!("4917000003"))
    );
    assert_eq!(notification["cancelExternalIds"], json!(["b@example.com"]));
    core.expect(
        "DELETE",
        "/extgroupid-fleet@example.com/ee-subscriptions/ee1",
    )
    .await;
}

#[tokio::test]
async fn a_revocation_cancels_the_subscription() {
    let core = Core::start("").await;
    let subscribed = core.subscribe(json!({})).await;
    let foreign = json!({"revokedMonitoringEventList": {"1": {"eventType": "LOCATION_REPORTING"}}});
    subscribed
        .call("secondCallbackRef", &foreign)
        .await
        .invalid("/revokedMonitoringEventList");
    subscribed.revoke(json!({})).await.expect(204);
    assert_eq!(core.notification().await["cancelInd"], true);
    core.daemon
        .public()
        .get(&subscribed.link)
        .await
        .problem(404);
    core.expect("DELETE", "/ee1").await;
}

#[tokio::test]
async fn an_immediate_report_answers_a_query_and_leaves_nothing_at_the_udm() {
    let core = Core::start("").await;
    core.udm.answer_with(|request| {
        if request.method != Method::POST {
            return 204.into();
        }
        let asked = Subscribed {
            link: String::new(),
            request: request.json(),
        };
        assert_eq!(asked.event().1["immediateFlag"], true);
        created(
            "once",
            json!({"eventReports": asked.udm_report(json!({"report": {"location": place()}}))}),
        )
    });
    let query = json!({"locationType": "LAST_KNOWN_LOCATION", "maximumNumberOfReports": 1});
    let report = core.post(query).await.expect(200).json();
    assert_eq!(report["locationInfo"]["cellId"], "001010000000a1");
    core.expect("POST", COLLECTION).await;
    core.expect("DELETE", "/once").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn any_node_takes_the_callbacks_of_a_subscription() {
    let first = Core::start("").await;
    let daemon = first.daemon.sibling().start().await;
    daemon.logged("took partitions over").await;
    let other = first.daemon;
    let owner = Core { daemon, ..first };
    let mut subscribed = owner.subscribe(json!({})).await;
    for member in ["callbackReference", "secondCallbackRef"] {
        let uri = subscribed.request[member].as_str().unwrap();
        let path = &uri[uri.find("/network/").unwrap()..];
        subscribed.request[member] = format!("http://{}{path}", other.internal).into();
    }
    let located = json!({"report": {"location": place()}});
    subscribed.report(located).await.expect(204);
    assert_eq!(cells(&owner.notification().await), ["001010000000a1"]);
    subscribed.revoke(json!({})).await.expect(204);
    assert_eq!(owner.notification().await["cancelInd"], true);
    owner.expect("DELETE", "/ee1").await;
    until("the record to go", async || {
        subscribed.report(json!({})).await.status == 404
    })
    .await;
}

#[tokio::test]
async fn a_repeated_report_is_delivered_and_counted_once() {
    let core = Core::start("").await;
    let subscribed = core.subscribe(json!({"maximumNumberOfReports": 2})).await;
    let later = "2031-01-01T00:00:00Z";
    for time in [TIME, TIME, later] {
        let mut report = subscribed.udm_report(json!({}));
        report[0]["timeStamp"] = time.into();
        subscribed
            .call("callbackReference", &report)
            .await
            .expect(204);
    }
    for time in [TIME, later] {
        assert_eq!(
            core.notification().await["monitoringEventReports"][0]["eventTime"],
            time
        );
    }
}
