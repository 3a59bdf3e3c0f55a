"""The daemon between a subscriber and the test UDM."""

import json
import unittest
from typing import Any

import oracle
from harness import Daemon, Subscriber, until
from udm import SUPI, TIME, Json, Udm, problem

SUBSCRIPTIONS = "/3gpp-monitoring-event/v1/af1/subscriptions"
CONFIGURATIONS = "/3gpp-network-parameter-configuration/v1/af1/configurations"
FUTURE = "2999-01-01T00:00:00Z"
PLMN = {"mcc": "001", "mnc": "01"}
PLACE = {
    "nrLocation": {
        "tai": {"plmnId": PLMN, "tac": "00002a"},
        "ncgi": {"plmnId": PLMN, "nrCellId": "0000000a1"},
    }
}
GROUP = {"externalId": None, "externalGroupId": "fleet@example.com"}
PARAMETERS = {"externalId": "ue1@example.com", "maximumLatency": 60}

EVERY_REQUEST: list[Json] = [
    {
        "accuracy": "ENODEB",
        "repPeriod": 60,
        "mtcProviderId": "provider",
        "immediateRep": True,
    },
    {"accuracy": "PLMN", "externalId": None, "msisdn": "+4917000001"},
    {"externalId": "a/b%c?d@example.com", "addnMonTypes": ["ROAMING_STATUS"]},
    {**GROUP, "groupReportGuardTime": 10, "addedMsisdns": ["4917000001"]},
    {**GROUP, "monitoringType": "GROUP_MEMBER_LIST_CHANGE"},
    {"monitoringType": "LOSS_OF_CONNECTIVITY", "maximumDetectionTime": 30},
    {
        "monitoringType": "UE_REACHABILITY",
        "reachabilityType": "SMS",
        "maximumNumberOfReports": 1,
    },
    {"monitoringType": "UE_REACHABILITY", "reachabilityType": "DATA"}
    | {"suggestedNumberOfDlPackets": 0},
    {
        "monitoringType": "UE_REACHABILITY",
        "reachabilityType": "DATA",
        "maximumLatency": 9,
    }
    | {
        "maximumResponseTime": 5,
        "suggestedNumberOfDlPackets": 2,
        "idleStatusIndication": True,
    },
    {"monitoringType": "CHANGE_OF_IMSI_IMEI_ASSOCIATION", "associationType": "IMEI"},
    {"monitoringType": "CHANGE_OF_IMSI_IMEI_ASSOCIATION", "associationType": "IMEISV"},
    {"monitoringType": "COMMUNICATION_FAILURE"},
    {"monitoringType": "AVAILABILITY_AFTER_DDN_FAILURE", "maximumNumberOfReports": None}
    | {"monitorExpireTime": FUTURE},
    {
        "monitoringType": "PDN_CONNECTIVITY_STATUS",
        "dnn": "internet",
        "snssai": {"sst": 1},
    },
    {"monitoringType": "DOWNLINK_DATA_DELIVERY_STATUS", "dddStati": ["BUFFERED"]}
    | {
        "dddTraDescriptors": [{"portNumber": 5683}],
        "dnn": "internet",
        "snssai": {"sst": 1},
    },
]


class Oracle(unittest.TestCase):
    def test_it_finds_each_kind_of_fault(self) -> None:
        def faults(
            configuration: Json, media_type: str = "application/json"
        ) -> list[str]:
            body = {
                "callbackReference": "x",
                "monitoringConfigurations": {"1": configuration},
            }
            path = "/nudm-ee/v1/msisdn-4917000001/ee-subscriptions"
            return oracle.request_faults(
                "POST", path, media_type, json.dumps(body).encode()
            )

        valid = {"eventType": "ROAMING_STATUS"}
        self.assertEqual(faults(valid), [])
        self.assertTrue(faults(valid, "text/plain"))
        self.assertTrue(faults({}))
        self.assertTrue(faults({"eventType": "UE_REACHABILITY"}))
        self.assertTrue(faults({**valid, "suggestedPacketNumDl": 0}))
        self.assertTrue(
            faults({**valid, "lossConnectivityCfg": {"maximumDetectionTime": 1}})
        )
        self.assertTrue(
            oracle.request_faults("PUT", "/nudm-ee/v1/x/ee-subscriptions", None, b"")
        )


class Scenarios(unittest.TestCase):
    def setUp(self) -> None:
        self.udm = Udm()
        self.addCleanup(self.udm.server.close)
        self.subscriber = Subscriber()
        self.addCleanup(self.subscriber.close)
        self.daemon = Daemon(self.udm.root)
        self.addCleanup(self.daemon.close)

    def tearDown(self) -> None:
        self.assertEqual(self.udm.faults, [])

    def resource(self, **changes: Any) -> Json:
        resource = {
            "externalId": "ue1@example.com",
            "monitoringType": "LOCATION_REPORTING",
            "maximumNumberOfReports": 5,
            "notificationDestination": self.subscriber.url,
        }
        if "monitoringType" not in changes:
            resource["locationType"] = "CURRENT_LOCATION"
        return {
            name: value
            for name, value in (resource | changes).items()
            if value is not None
        }

    def expect(self, status: int, method: str, target: str, body: Any = None) -> Any:
        found, answer = self.daemon.call(method, target, body)
        self.assertEqual(found, status, (answer, self.udm.faults))
        return answer

    def subscribe(self, **changes: Any) -> str:
        return self.expect(201, "POST", SUBSCRIPTIONS, self.resource(**changes))["self"]

    def notification(self) -> Json:
        notification = self.subscriber.next()
        faults = oracle.schema_faults(oracle.T8, "MonitoringNotification", notification)
        self.assertEqual(faults, [])
        self.assertNotIn(SUPI.removeprefix("imsi-"), json.dumps(notification))
        return notification

    def reports_still_arrive(self) -> None:
        self.assertEqual(
            self.udm.report_from_amf("LOCATION_REPORT", location=PLACE), 204
        )
        (report,) = self.notification()["monitoringEventReports"]
        self.assertEqual(report["locationInfo"]["cellId"], "001010000000a1")

    def udm_holds(self, resources: list[Json]) -> None:
        until(f"the UDM to hold {resources}", lambda: self.udm.held() == resources)

    def killed_during(self, method: str, target: str, body: Any = None) -> None:
        """The UDM makes the change, and the daemon dies before it can commit."""
        before = self.udm.held()
        self.udm.before_answer = self.daemon.kill
        with self.assertRaises(ConnectionError):
            self.daemon.call(method, target, body)
        self.assertNotEqual(self.udm.held(), before)
        self.daemon.start()

    def test_every_request_is_valid(self) -> None:
        for changes in EVERY_REQUEST:
            with self.subTest(changes):
                link = self.subscribe(**changes)
                self.assertEqual(len(self.udm.held()), 1)
                self.expect(204, "DELETE", link)
                self.assertEqual(self.udm.held(), [])

    def test_updates_leave_the_udm_with_what_a_creation_would_have(self) -> None:
        link = self.subscribe(**GROUP)
        for changes in [
            {"excludedExternalIds": ["a@example.com"], "monitorExpireTime": FUTURE},
            {
                "excludedExternalIds": ["a@example.com", "b@example.com"],
                "accuracy": "TA_RA",
            },
            {"addedExternalIds": ["c@example.com"]},
        ]:
            updated = self.expect(200, "PUT", link, self.resource(**GROUP, **changes))
            del updated["self"]
            twin = self.expect(201, "POST", SUBSCRIPTIONS, updated)["self"]
            patched, fresh = map(essence, self.udm.held())
            self.assertEqual(patched, fresh)
            self.expect(204, "DELETE", twin)

    def test_network_parameters(self) -> None:
        for target in [
            {"msisdn": "4917000001"},
            {"externalGroupId": "fleet@example.com"},
        ]:
            asked = {
                **target,
                "maximumLatency": 60,
                "notificationDestination": self.subscriber.url,
            }
            link = self.expect(201, "POST", CONFIGURATIONS, asked)["self"]
            asked |= {"maximumResponseTime": 8, "suggestedNumberOfDlPackets": 0}
            asked |= {"validityTime": FUTURE, "mtcProviderId": "provider"}
            self.expect(200, "PUT", link, asked)
            (entry,) = self.udm.held()
            self.assertEqual(
                entry["communicationCharacteristics"],
                {"maximumLatency": 60, "maximumResponseTime": 8, "ppDlPacketCount": 0},
            )
            self.expect(204, "DELETE", link)
            self.assertEqual(self.udm.held(), [])

    def test_a_group_with_a_failing_member_and_a_guard_time(self) -> None:
        link = self.subscribe(
            **GROUP, maximumNumberOfReports=1, groupReportGuardTime=3600
        )
        self.assertLess(self.udm.held()[0]["reportingOptions"]["guardTime"], 3600)
        statuses = [
            self.udm.report(gpsi="extid-a@example.com", report={"location": PLACE}),
            self.udm.revoke(
                "EXCLUDED_FROM_GROUP", excludeGpsiList=["extid-b@example.com"]
            ),
            self.udm.report_from_amf(
                "LOCATION_REPORT", gpsi="msisdn-4917000003", location=PLACE
            ),
        ]
        self.assertEqual(statuses, [204] * 3)

        notification = self.notification()
        first, second = notification["monitoringEventReports"]
        self.assertEqual(
            (first["externalId"], second["msisdn"]), ("a@example.com", "4917000003")
        )
        self.assertEqual((first["eventTime"], second["eventTime"]), (TIME, TIME))
        self.assertEqual(notification["cancelExternalIds"], ["b@example.com"])
        self.expect(404, "GET", link)
        self.udm_holds([])

    def test_a_revocation(self) -> None:
        self.subscribe()
        self.assertEqual(
            self.udm.revoke("GPSI_REMOVED", removedGpsi="extid-ue1@example.com"), 204
        )
        self.assertIs(self.notification()["cancelInd"], True)
        self.udm_holds([])

    def test_an_error_on_each_of_post_put_and_delete(self) -> None:
        link = self.subscribe()
        parameters = self.expect(201, "POST", CONFIGURATIONS, PARAMETERS)["self"]
        held = self.udm.held()
        ours = [
            self.expect(200, "GET", path) for path in (SUBSCRIPTIONS, CONFIGURATIONS)
        ]
        for method in ("POST", "PATCH", "PUT", "DELETE"):
            self.udm.errors[method] = problem(403, "MONITORING_NOT_ALLOWED")
        for collection, resource, body in [
            (SUBSCRIPTIONS, link, self.resource(maximumNumberOfReports=9)),
            (CONFIGURATIONS, parameters, {**PARAMETERS, "maximumLatency": 9}),
        ]:
            self.expect(500, "POST", collection, body)
            self.expect(500, "PUT", resource, body)
            self.expect(500, "DELETE", resource)
        self.assertEqual(self.udm.held(), held)
        self.assertEqual(
            [self.expect(200, "GET", path) for path in (SUBSCRIPTIONS, CONFIGURATIONS)],
            ours,
        )

    def test_the_udm_restarting(self) -> None:
        link = self.subscribe()
        state = f'notifd_network_peer_up{{peer="{self.udm.root}"}}'
        self.udm.server.stop()
        until("the UDM to show as down", lambda: f"{state} 0" in self.daemon.metrics())
        self.expect(500, "POST", SUBSCRIPTIONS, self.resource())

        self.udm.resources.clear()
        self.udm.tokens.clear()
        self.udm.server.start()
        until("the UDM to show as up", lambda: f"{state} 1" in self.daemon.metrics())
        self.expect(200, "PUT", link, self.resource())
        self.reports_still_arrive()
        self.expect(204, "DELETE", link)
        self.assertEqual(self.udm.held(), [])

    def test_killed_before_it_learns_the_name_of_a_new_subscription(self) -> None:
        self.killed_during("POST", SUBSCRIPTIONS, self.resource())
        self.assertEqual(self.expect(200, "GET", SUBSCRIPTIONS), [])
        self.assertEqual(self.udm.report(report={"location": PLACE}), 404)

    def test_killed_with_a_subscription_that_is_named_and_not_committed(self) -> None:
        # A query that is answered at once is never committed, and the UDM will not let go yet.
        self.udm.immediate_report = {"report": {"location": PLACE}}
        self.udm.errors["DELETE"] = problem(503, "NF_CONGESTION")
        query = self.resource(
            locationType="LAST_KNOWN_LOCATION", maximumNumberOfReports=1
        )
        self.expect(200, "POST", SUBSCRIPTIONS, query)
        self.daemon.kill()
        self.udm.errors.clear()
        self.assertEqual(len(self.udm.held()), 1)
        self.daemon.start()
        self.udm_holds([])

    def test_killed_during_an_update(self) -> None:
        link = self.subscribe()
        committed = self.udm.held()
        self.killed_during(
            "PUT", link, self.resource(accuracy="TA_RA", maximumNumberOfReports=9)
        )
        self.udm_holds(committed)
        self.reports_still_arrive()

    def test_killed_during_a_deletion(self) -> None:
        link = self.subscribe()
        committed = self.udm.held()
        self.killed_during("DELETE", link)
        self.udm_holds(committed)
        self.reports_still_arrive()

    def test_killed_during_the_creation_of_parameters(self) -> None:
        self.killed_during("POST", CONFIGURATIONS, PARAMETERS)
        self.udm_holds([])
        self.assertEqual(self.expect(200, "GET", CONFIGURATIONS), [])


def essence(subscription: Json) -> Json:
    """An `EeSubscription` without what is drawn afresh for each."""
    drawn = ("callbackReference", "secondCallbackRef", "notifyCorrelationId")
    events = list(subscription["monitoringConfigurations"].values())
    kept = {name: value for name, value in subscription.items() if name not in drawn}
    return kept | {"monitoringConfigurations": events}
