//! What the UDM is asked, and what its answers lead to.

use http::Version;
use serde_json::json;

use super::mock::*;
use crate::support::*;

#[tokio::test]
async fn a_subscription_is_made_modified_and_deleted_at_the_udm_across_a_restart() {
    let mut core = Core::start("").await;
    let link = core
        .post(json!({"maximumNumberOfReports": 5, "repPeriod": 60}))
        .await
        .expect(201)
        .location();
    let request = core.expect("POST", COLLECTION).await;
    assert_eq!(request.version, Version::HTTP_2);
    let subscribed = Subscribed {
        link,
        request: request.json(),
    };
    let options = json!({"reportMode": "PERIODIC", "reportPeriod": 60, "maxNumOfReports": 5});
    assert_eq!(subscribed.request["reportingOptions"], options);
    let location = json!({"currentLocation": true, "oneTime": false, "accuracy": "CELL_LEVEL"});
    let configuration = json!({"eventType": "LOCATION_REPORTING", "afId": "af1", "locationReportingConfiguration": location});
    assert_eq!(*subscribed.event().1, configuration);

    core.daemon.restart().await;
    core.put(&subscribed, json!({"maximumNumberOfReports": 9}))
        .await
        .expect(200);
    let patch = core.expect("PATCH", "/ee1").await;
    assert_eq!(
        patch.header("content-type"),
        Some("application/json-patch+json")
    );
    let options = json!({"reportMode": "ON_EVENT_DETECTION", "maxNumOfReports": 9});
    assert_eq!(
        patch.json(),
        json!([{"op": "replace", "path": "/reportingOptions", "value": options}])
    );
    subscribed
        .report(json!({"report": {"location": place()}}))
        .await
        .expect(204);
    assert_eq!(cells(&core.notification().await), ["001010000000a1"]);

    core.daemon
        .public()
        .delete(&subscribed.link)
        .await
        .expect(204);
    core.expect("DELETE", &format!("{COLLECTION}/ee1")).await;
    subscribed.report(json!({})).await.problem(404);
}

#[tokio::test]
async fn an_error_of_the_udm_gives_500_and_changes_nothing() {
    let core = Core::start("").await;
    core.udm.answer_once(refusal(404, "USER_NOT_FOUND"));
    let detail = core.post(json!({})).await.problem(500);
    assert!(
        detail.contains("USER_NOT_FOUND") && !detail.contains("imsi"),
        "{detail}"
    );
    core.expect("POST", COLLECTION).await;

    let subscribed = core.subscribe(json!({"maximumNumberOfReports": 5})).await;
    core.udm.answer_once(refusal(403, SUPI));
    assert!(
        !core
            .put(&subscribed, json!({}))
            .await
            .problem(500)
            .contains("imsi")
    );
    for (status, cause) in [
        (500, "SYSTEM_FAILURE"),
        (404, "RESOURCE_URI_STRUCTURE_NOT_FOUND"),
    ] {
        core.udm.answer_once(refusal(status, cause));
        core.daemon
            .public()
            .delete(&subscribed.link)
            .await
            .problem(500);
    }

    let list = core
        .daemon
        .public()
        .get(&monitoring_path("af1"))
        .await
        .json();
    assert_eq!(list.as_array().unwrap().len(), 1);
    assert_eq!(list[0]["maximumNumberOfReports"], 5);
}

#[tokio::test]
async fn what_the_udm_did_in_part_is_undone() {
    let core = Core::start("").await;
    let failed = json!({"1": {"eventType": "ROAMING_STATUS", "failedCause": "UNSPECIFIED"}});
    for unusable in [
        json!({"failedMonitoringConfigs": failed}),
        json!({"numberOfUes": "many"}),
    ] {
        core.udm.answer_once(created("partial", unusable));
        core.post(json!({"addnMonTypes": ["ROAMING_STATUS"]}))
            .await
            .problem(500);
        let request = core.expect("POST", COLLECTION).await.json();
        assert_eq!(
            request["monitoringConfigurations"]
                .as_object()
                .unwrap()
                .len(),
            2
        );
        core.expect("DELETE", "/partial").await;
    }

    let subscribed = core.subscribe(json!({"maximumNumberOfReports": 5})).await;
    let result = json!({"report": [{"path": "/monitoringConfigurations"}]});
    core.udm
        .answer_once(Answer::status(200).body("application/json", result.to_string()));
    // The patch that would undo it is refused, so the subscription is made afresh.
    core.udm.answer_once(refusal(400, "MANDATORY_IE_INCORRECT"));
    core.put(&subscribed, json!({"accuracy": "TA_RA"}))
        .await
        .problem(500);
    core.expect("PATCH", "/ee1").await;
    let undoing = core.expect("PATCH", "/ee1").await.json();
    assert_eq!(undoing[0]["value"], subscribed.request["reportingOptions"]);
    assert_eq!(
        undoing[1]["value"],
        subscribed.request["monitoringConfigurations"]
    );
    core.expect("DELETE", "/ee1").await;
    assert_eq!(
        core.expect("POST", COLLECTION).await.json(),
        subscribed.request
    );
    core.daemon
        .public()
        .delete(&subscribed.link)
        .await
        .expect(204);
    core.expect("DELETE", "/ee2").await;
}

#[tokio::test]
async fn an_update_makes_anew_what_the_udm_has_lost() {
    let core = Core::start("").await;
    let subscribed = core.subscribe(json!({})).await;
    core.udm.answer_once(refusal(404, "SUBSCRIPTION_NOT_FOUND"));
    core.put(&subscribed, json!({"maximumNumberOfReports": 5}))
        .await
        .expect(200);
    core.expect("PATCH", "/ee1").await;
    core.expect("POST", COLLECTION).await;
    core.udm.answer_once(refusal(404, "SUBSCRIPTION_NOT_FOUND"));
    core.daemon
        .public()
        .delete(&subscribed.link)
        .await
        .expect(204);
    core.expect("DELETE", "/ee2").await;
}

#[tokio::test]
async fn a_subscription_that_the_udm_made_too_late_is_deleted() {
    let core = Core::start("network.udm.timeout = '2s'\nnetwork.cleanup.recheck = '1h'").await;
    core.peer_is(1).await;
    core.udm.answer_once(created("late", json!({})).stalled());
    core.post(json!({})).await.problem(500);
    let request = core.expect("POST", COLLECTION).await.json();
    core.peer_is(0).await;
    core.udm.answer_once(503);
    core.udm.release();
    core.expect("DELETE", "/late").await;
    core.expect("DELETE", "/late").await;
    core.peer_is(1).await;
    Subscribed {
        link: String::new(),
        request,
    }
    .report(json!({}))
    .await
    .problem(404);
}

#[tokio::test]
async fn what_a_udm_cannot_do_is_refused_without_asking_it() {
    let core = Core::start("").await;
    core.post(json!({"externalId": null, "ipv4Addr": "10.0.0.7"}))
        .await
        .invalid("/externalId");
    let groups = json!({"externalId": null, "addExtGroupId": ["a@example.com", "b@example.com"]});
    core.post(groups).await.invalid("/addExtGroupId");
    let reply = core
        .post(of_type("API_SUPPORT_CAPABILITY", json!({})))
        .await;
    assert_eq!(reply.expect(500).json()["cause"], "EVENT_UNSUPPORTED");
    assert!(core.udm.drain().is_empty());
}

#[tokio::test]
async fn each_parameter_configuration_is_an_entry_of_its_own() {
    let core = Core::start("").await;
    let client = core.daemon.public();
    let mut asked =
        json!({"msisdn": "4917000001", "maximumLatency": 60, "suggestedNumberOfDlPackets": 3});
    let link = client
        .post(CONFIGURATIONS)
        .json(&asked)
        .await
        .expect(201)
        .location();
    let first = core.udm.next().await;
    assert!(
        first
            .path
            .starts_with("/nudm-pp/v1/msisdn-4917000001/pp-data-store/af1.")
    );
    assert_eq!(
        first.json()["communicationCharacteristics"],
        json!({"maximumLatency": 60, "ppDlPacketCount": 3})
    );
    client.post(CONFIGURATIONS).json(&asked).await.expect(201);
    assert_ne!(core.udm.next().await.path, first.path);

    asked["maximumResponseTime"] = 8.into();
    client.put(&link).json(&asked).await.expect(200);
    let replaced = core.expect("PUT", &first.path).await.json();
    assert_eq!(
        replaced["communicationCharacteristics"]["maximumResponseTime"],
        8
    );
    client.delete(&link).await.expect(204);
    core.expect("DELETE", &first.path).await;
}
