//! The 5G network, against a mock UDM.

use std::sync::atomic::{AtomicU32, Ordering};

use http::{Method, Version};
use serde_json::{Value, json};

use crate::support::*;

const SUPI: &str = "imsi-001010123456789";
const TIME: &str = "2030-01-01T00:00:00Z";
const COLLECTION: &str = "/nudm-ee/v1/extid-ue1@example.com/ee-subscriptions";
const CONFIGURATIONS: &str = "/3gpp-network-parameter-configuration/v1/af1/configurations";

/// A 201 whose `Location` is on a host that we must never call.
fn created(id: &str, mut body: Value) -> Answer {
    body["eeSubscription"] = json!({});
    let location = format!("http://udm.invalid{COLLECTION}/{id}");
    Answer::status(201)
        .header("location", &location)
        .body("application/json", body.to_string())
}

fn refusal(status: u16, cause: &str) -> Answer {
    let problem = json!({"status": status, "cause": cause, "detail": format!("not for {SUPI}")});
    Answer::status(status).body("application/problem+json", problem.to_string())
}

/// Says yes to everything, and numbers its subscriptions `ee1`, `ee2` and so on.
fn agree(udm: &Receiver) {
    let count = AtomicU32::new(1);
    udm.answer_with(move |request| match request.method {
        Method::POST => {
            let id = format!("ee{}", count.fetch_add(1, Ordering::Relaxed));
            created(&id, json!({"numberOfUes": 3}))
        }
        _ => 204.into(),
    });
}

fn settings(udm: &str) -> String {
    format!(
        "[network]
         kind = 'udm'
         cleanup = {{ retry = '20ms', max_retry = '100ms' }}
         udm = {{ api_root = '{udm}', timeout = '50s' }}"
    )
}

struct Core {
    daemon: Daemon,
    udm: Receiver,
    subscriber: Receiver,
}

/// A subscription, and what the UDM was asked for it.
struct Subscribed {
    link: String,
    request: Value,
}

impl Core {
    async fn start(more: &str) -> Self {
        Self::with(Daemon::setup(), Receiver::start().await, more).await
    }

    async fn with(setup: Setup, udm: Receiver, more: &str) -> Self {
        agree(&udm);
        let daemon = setup
            .settings(&settings(&udm.url_at("")))
            .settings(more)
            .start()
            .await;
        Self {
            daemon,
            udm,
            subscriber: Receiver::start().await,
        }
    }

    fn resource(&self, mut changes: Value) -> Value {
        changes["notificationDestination"] = self.subscriber.url().into();
        location_subscription(changes)
    }

    fn post(&self, changes: Value) -> Request {
        self.daemon
            .public()
            .post(&monitoring_path("af1"))
            .json(&self.resource(changes))
    }

    fn put(&self, subscribed: &Subscribed, changes: Value) -> Request {
        self.daemon
            .public()
            .put(&subscribed.link)
            .json(&self.resource(changes))
    }

    async fn subscribe(&self, changes: Value) -> Subscribed {
        let link = self.post(changes).await.expect(201).location();
        Subscribed {
            link,
            request: self.udm.next().await.json(),
        }
    }

    async fn expect(&self, method: &str, resource: &str) -> Received {
        let request = self.udm.next().await;
        assert_eq!(request.method, method, "{request:?}");
        assert!(request.path.ends_with(resource), "{request:?}");
        request
    }

    async fn notification(&self) -> Value {
        let notification = self.subscriber.next().await.json();
        assert!(
            !notification.to_string().contains(&SUPI[5..]),
            "{notification}"
        );
        notification
    }

    /// The state of the UDM, as the metrics have it.
    async fn peer_is(&self, up: u8) {
        let line = format!(
            "notifd_network_peer_up{{peer=\"{}\"}} {up}",
            self.udm.url_at("")
        );
        until(&line, async || {
            self.daemon
                .internal()
                .get("/metrics")
                .await
                .text()
                .contains(&line)
        })
        .await;
    }
}

impl Subscribed {
    /// The reference id and the configuration of its one event.
    fn event(&self) -> (u64, &Value) {
        let configurations = self.request["monitoringConfigurations"]
            .as_object()
            .unwrap();
        let (reference, configuration) = configurations.iter().next().unwrap();
        (reference.parse().unwrap(), configuration)
    }

    fn call(&self, member: &str, body: &Value) -> Request {
        Client::default()
            .http2()
            .post(self.request[member].as_str().unwrap())
            .json(body)
    }

    fn udm_report(&self, mut members: Value) -> Value {
        let (reference, configuration) = self.event();
        members["referenceId"] = reference.into();
        members["eventType"] = configuration["eventType"].clone();
        members["timeStamp"] = TIME.into();
        json!([members])
    }

    fn report(&self, members: Value) -> Request {
        self.call("callbackReference", &self.udm_report(members))
    }

    fn revoke(&self, mut members: Value) -> Request {
        let (reference, configuration) = self.event();
        members["revokedMonitoringEventList"] =
            json!({reference.to_string(): {"eventType": configuration["eventType"]}});
        self.call("secondCallbackRef", &members)
    }
}

fn of_type(monitoring_type: &str, mut members: Value) -> Value {
    members["monitoringType"] = monitoring_type.into();
    members["locationType"] = Value::Null;
    members
}

fn from_amf(kind: &str, mut members: Value) -> Value {
    let heading = json!({"type": kind, "state": {"active": true}, "timeStamp": TIME, "supi": SUPI});
    json_patch::merge(&mut members, &heading);
    json!({"reportList": [members]})
}

fn from_smf(kind: &str, mut members: Value) -> Value {
    json_patch::merge(
        &mut members,
        &json!({"event": kind, "timeStamp": TIME, "supi": SUPI}),
    );
    json!({"notifId": "1", "eventNotifs": [members]})
}

fn place() -> Value {
    let plmn = json!({"mcc": "001", "mnc": "01"});
    json!({"nrLocation": {
        "tai": {"plmnId": plmn, "tac": "00002A"},
        "ncgi": {"plmnId": plmn, "nrCellId": "0000000A1"},
        "globalGnbId": {"plmnId": plmn, "gNbId": {"bitLength": 24, "gNBValue": "00000B"}},
    }})
}

fn group() -> Value {
    json!({"externalId": null, "externalGroupId": "fleet@example.com", "maximumNumberOfReports": 1})
}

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
    core.udm.answer_once(refusal(500, "SYSTEM_FAILURE"));
    core.daemon
        .public()
        .delete(&subscribed.link)
        .await
        .problem(500);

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

#[tokio::test]
async fn tokens_are_kept_for_each_service_and_renewed_over_mutual_tls() {
    let authority = Authority::generate();
    let serve = || Receiver::start_tls(authority.server_config(Some(&authority)));
    let (udm, nrf) = (serve().await, serve().await);
    let grant = |token: &str, seconds: u32| {
        let grant = json!({"access_token": token, "token_type": "Bearer", "expires_in": seconds});
        nrf.answer_once(Answer::status(200).body("application/json", grant.to_string()));
    };
    let own = authority.issue("nef", &["nef.example.com"]);
    let setup = Daemon::setup()
        .file("ca.pem", authority.pem())
        .file("nef.pem", own.certificate)
        .file("nef.key", own.key);
    let more = format!(
        "[network.udm]
         callback_root = 'https://nef.example.com/'
         tls = {{ ca = 'ca.pem', cert = 'nef.pem', key = 'nef.key' }}
         oauth = {{ token_url = '{}', nf_instance_id = '3fa85f64-5717-4562-b3fc-2c963f66afa6', client_secret = 's3cret' }}",
        nrf.url_at("/oauth2/token")
    );
    let core = Core::with(setup, udm, &more).await;
    let token_used = async || {
        core.udm
            .next()
            .await
            .header("authorization")
            .unwrap()
            .to_owned()
    };

    nrf.answer_once(Answer::status(400).body("application/json", r#"{"error": "invalid_client"}"#));
    assert!(
        core.post(json!({}))
            .await
            .problem(500)
            .contains("access token")
    );
    core.daemon.logged("invalid_client").await;
    let asked = nrf.next().await;
    assert!(asked.header("authorization").unwrap().starts_with("Basic "));
    assert!(
        asked.body.starts_with(b"grant_type=client_credentials&")
            && asked.body.ends_with(b"&scope=nudm-ee")
    );

    grant("expired-at-once", 0);
    grant("lasting", 3600);
    for token in ["Bearer expired-at-once", "Bearer lasting", "Bearer lasting"] {
        core.post(json!({})).await.expect(201);
        assert_eq!(token_used().await, token);
    }
    grant("fresh", 3600);
    core.udm.answer_once(401);
    let repeated = core.subscribe(json!({})).await.request;
    assert_eq!(token_used().await, "Bearer fresh");
    assert!(
        repeated["callbackReference"]
            .as_str()
            .unwrap()
            .starts_with("https://nef.example.com/network/udm/")
    );

    grant("for-parameters", 3600);
    let parameters = json!({"externalId": UE, "maximumLatency": 60});
    core.daemon
        .public()
        .post(CONFIGURATIONS)
        .json(&parameters)
        .await
        .expect(201);
    assert_eq!(token_used().await, "Bearer for-parameters");
}

#[tokio::test]
async fn a_udm_with_an_untrusted_certificate_is_asked_nothing() {
    let udm = Receiver::start_tls(Authority::generate().server_config(None)).await;
    let setup = Daemon::setup().file("ca.pem", Authority::generate().pem());
    let core = Core::with(setup, udm, "network.udm.tls.ca = 'ca.pem'").await;
    assert!(
        core.post(json!({}))
            .await
            .problem(500)
            .contains("cannot be reached")
    );
    core.daemon.logged("UnknownIssuer").await;
    core.peer_is(0).await;
    assert!(core.udm.drain().is_empty());
}

#[tokio::test]
async fn the_peers_state_follows_the_udm_with_no_request_made() {
    let absent = DeadCallback::hold();
    let root = format!("http://{}", absent.address());
    let daemon = Daemon::start(&settings(&root)).await;
    daemon.logged("Connection refused").await;
    let core = Core {
        daemon,
        udm: absent.revive(),
        subscriber: Receiver::start().await,
    };
    core.peer_is(1).await;
}

#[tokio::test]
async fn a_silent_udm_is_found_out_by_a_ping() {
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let root = format!("http://{}", silent.local_addr().unwrap());
    let quick = "network.udm = { ping_interval = '50ms', timeout = '1s' }";
    let daemon = Daemon::setup()
        .settings(&settings(&root))
        .settings(quick)
        .start()
        .await;
    let started = std::time::Instant::now();
    daemon.logged("keep-alive timed out").await;
    assert!(
        started.elapsed().as_secs() < 30,
        "the default interval was used"
    );
}
