import json
import sqlite3
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from typing import Any

import pytest
from core import (
    GROUP,
    IMSI,
    MEMBERS,
    SUCCESS,
    Hss,
    location,
    member_failure,
    report,
    tgpp,
    user,
)
from lab import PATIENCE, Lab, until

SUBSCRIPTIONS = "/3gpp-monitoring-event/v1/af1/subscriptions"
CONFIGURATIONS = "/3gpp-network-parameter-configuration/v1/af1/configurations"
DEVICE = "ue1@example.com"


@pytest.fixture(autouse=True)
def leaves_nothing_at_the_hss(lab: Lab) -> Iterator[None]:
    yield
    for collection in (SUBSCRIPTIONS, CONFIGURATIONS):
        for resource in lab.call("GET", collection)[1]:
            assert lab.call("DELETE", resource["self"])[0] == 204
    until("an empty HSS", lambda: not lab.held)


def body(lab: Lab, **changes: object) -> dict[str, object]:
    subscription = {
        "externalId": DEVICE,
        "notificationDestination": lab.callback,
        "monitoringType": "LOCATION_REPORTING",
        "locationType": "CURRENT_LOCATION",
        "maximumNumberOfReports": 10,
    } | changes
    return {name: value for name, value in subscription.items() if value is not None}


def subscribe(lab: Lab, **changes: object) -> tuple[str, int]:
    before = set(lab.held)
    status, resource = lab.call("POST", SUBSCRIPTIONS, body(lab, **changes))
    assert status == 201, resource
    (reference,) = set(lab.held) - before
    return resource["self"], reference


def notified(lab: Lab) -> dict[str, Any]:
    notification = lab.notifications.get(timeout=PATIENCE)
    assert IMSI not in json.dumps(notification)
    return notification


def assert_reports_arrive(lab: Lab, link: str, reference: int) -> None:
    assert (
        lab.mme.send_report(user(DEVICE), report(reference, location(0xA1))) == SUCCESS
    )
    notification = notified(lab)
    assert notification["subscription"] == link
    assert (
        notification["monitoringEventReports"][0]["locationInfo"]["cellId"]
        == "0010100000a1"
    )


def test_a_subscription_that_reaches_its_count_leaves_the_hss(lab: Lab) -> None:
    link, reference = subscribe(lab, maximumNumberOfReports=2)
    for _ in range(2):
        assert_reports_arrive(lab, link, reference)
    until("the deletion", lambda: not lab.held)
    assert lab.call("GET", link)[0] == 404


def test_the_hss_reads_each_request_by_its_own_dictionary(lab: Lab) -> None:
    def asked(kind: str, **changes: object) -> Any:
        reference = subscribe(lab, monitoringType=kind, **changes)[1]
        return lab.held[reference].monitoring_event_configuration

    # Time wraps in 2036. The library is an hour out after that, so tshark reads this one.
    asked("LOSS_OF_CONNECTIVITY", monitorExpireTime="2040-01-01T00:00:00Z")
    expiry = "2035-01-01T00:00:00Z"
    loss = asked(
        "LOSS_OF_CONNECTIVITY", maximumDetectionTime=600, monitorExpireTime=expiry
    )
    assert (loss.monitoring_type, loss.maximum_detection_time) == (0, 600)
    assert loss.monitoring_duration.astimezone(UTC) == datetime.fromisoformat(expiry)
    data = asked(
        "UE_REACHABILITY",
        reachabilityType="DATA",
        maximumLatency=30,
        maximumResponseTime=40,
        suggestedNumberOfDlPackets=5,
    )
    assert vars(data.ue_reachability_configuration) == {
        "reachability_type": 2,
        "maximum_latency": 30,
        "maximum_response_time": 40,
        "dl_buffering_suggested_packet_count": 5,
    }
    area = asked("LOCATION_REPORTING", accuracy="TA_RA", minimumReportInterval=9)
    assert vars(area.location_information_configuration) == {
        "monte_location_type": 0,
        "accuracy": 2,
        "periodic_time": 9,
    }
    assert (
        asked(
            "CHANGE_OF_IMSI_IMEI_ASSOCIATION", associationType="IMEISV"
        ).association_type
        == 1
    )
    pdn = asked("PDN_CONNECTIVITY_STATUS", dnn="iot", mtcProviderId="acme")
    assert pdn.pdn_connectivity_status_configuration.service_selection == "iot"
    assert pdn.mtc_provider_info.mtc_provider_id == "acme"


def test_the_hss_reports_roaming_and_then_cancels(lab: Lab) -> None:
    link, reference = subscribe(
        lab,
        externalId=None,
        msisdn="15555550100",
        monitoringType="ROAMING_STATUS",
        plmnIndication=True,
    )
    roaming = [
        tgpp("ROAMING_INFORMATION", 0),
        tgpp("VISITED_PLMN_ID", bytes([0x00, 0xF1, 0x20])),
    ]
    assert lab.hss.send_report(user(DEVICE), report(reference, *roaming)) == SUCCESS
    (received,) = notified(lab)["monitoringEventReports"]
    assert (received["msisdn"], received["roamingStatus"]) == ("15555550100", True)
    assert received["plmnId"] == {"mcc": "001", "mnc": "02"}

    assert lab.hss.send_report(report(reference, tgpp("EVENT_HANDLING", 2))) == SUCCESS
    assert notified(lab) == {"subscription": link, "cancelInd": True}


def test_a_group_with_a_failing_member_and_a_guard_time(lab: Lab) -> None:
    group = {"externalId": None, "externalGroupId": GROUP, "groupReportGuardTime": 4}
    link, reference = subscribe(lab, **group, maximumNumberOfReports=1)
    assert lab.held[reference].group_reporting_guard_timer == 2
    first, last, failing = MEMBERS
    assert lab.hss.send_report(member_failure(reference, failing, 5004)) == SUCCESS
    assert lab.mme.send_report(user(first), report(reference, location(1))) == SUCCESS

    window = notified(lab)
    failure = {"externalIds": [failing], "resultReason": "ROAMING_NOT_ALLOWED"}
    assert window["configResults"] == [failure]
    assert [each["externalId"] for each in window["monitoringEventReports"]] == [first]
    assert lab.call("GET", link)[0] == 200

    assert lab.mme.send_report(user(last), report(reference, location(2))) == SUCCESS
    assert [each["externalId"] for each in notified(lab)["monitoringEventReports"]] == [
        last
    ]
    assert lab.call("GET", link)[0] == 404


def test_a_group_in_progress_is_created_updated_and_deleted(lab: Lab) -> None:
    group = {"externalId": None, "externalGroupId": GROUP}
    link, _ = subscribe(lab, **group)
    update = body(lab, **group, maximumNumberOfReports=7)
    assert lab.call("PUT", link, update)[0] == 200
    (request,) = lab.held.values()
    assert request.monitoring_event_configuration.maximum_number_of_reports == 7
    assert lab.call("DELETE", link)[0] == 204
    assert not lab.held


def test_the_console_is_told_of_each_peer(lab: Lab) -> None:
    peers = lab.call("GET", "/admin/v1/status", port=lab.internal)[1]["peers"]
    assert [peer["up"] for peer in peers] == [True] * (1 if lab.relayed else 2)


def test_network_parameters_are_created_replaced_and_deleted(lab: Lab) -> None:
    asked = {"externalId": DEVICE, "maximumLatency": 600, "maximumResponseTime": 20}
    status, resource = lab.call("POST", CONFIGURATIONS, asked)
    assert status == 201
    assert lab.call("PUT", resource["self"], asked | {"maximumLatency": 900})[0] == 200
    (request,) = lab.held.values()
    held = request.suggested_network_configuration
    assert (held.subscribed_periodic_rau_tau_timer, held.active_time) == (900, 20)


def test_the_mme_counts_the_devices_in_a_cell(lab: Lab) -> None:
    query = body(
        lab,
        externalId=None,
        monitoringType="NUMBER_OF_UES_IN_AN_AREA",
        maximumNumberOfReports=1,
        locationArea={"cellIds": ["001010000001"]},
    )
    status, counted = lab.call("POST", SUBSCRIPTIONS, query)
    assert (status, counted["uePerLocationReport"]) == (200, {"ueCount": 42})


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_an_error_of_the_hss_gives_500_and_changes_nothing(
    lab: Lab, method: str
) -> None:
    link, reference = subscribe(lab)
    before = lab.call("GET", SUBSCRIPTIONS)
    lab.hss.next_error = 5511
    changed = None if method == "DELETE" else body(lab, maximumNumberOfReports=7)
    status, problem = lab.call(
        method, SUBSCRIPTIONS if method == "POST" else link, changed
    )
    assert (status, "5511" in problem["detail"]) == (500, True)
    assert lab.call("GET", SUBSCRIPTIONS) == before
    assert list(lab.held) == [reference]
    assert_reports_arrive(lab, link, reference)


def test_the_hss_restarts(lab: Lab) -> None:
    link, reference = subscribe(lab)
    ending_link, ending = subscribe(lab, maximumNumberOfReports=1)
    lab.hss.node.stop(force=True)
    assert lab.call("POST", SUBSCRIPTIONS, body(lab))[0] == 500
    assert lab.call("DELETE", link)[0] == 500
    assert_reports_arrive(lab, ending_link, ending)

    lab.hss = Hss(lab.held, lab.neighbour, lab.hss_port)
    lab.wait_for_core()
    until("the deletion that was owed", lambda: list(lab.held) == [reference])
    assert_reports_arrive(lab, link, reference)
    subscribe(lab)


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_the_daemon_is_killed_between_the_answer_and_its_commit(
    lab: Lab, method: str
) -> None:
    link, reference = subscribe(lab)
    before = lab.call("GET", SUBSCRIPTIONS)
    changed = None if method == "DELETE" else body(lab, maximumNumberOfReports=7)
    store = sqlite3.connect(lab.directory / "data/notifd.db", check_same_thread=False)
    with closing(store), ThreadPoolExecutor() as pool:
        # Holding the store's write lock keeps the daemon from committing the answer.
        lab.hss.before_answer = lambda: store.execute("BEGIN IMMEDIATE")
        lab.hss.answered.clear()
        reply = pool.submit(
            lab.call, method, SUBSCRIPTIONS if method == "POST" else link, changed
        )
        assert lab.hss.answered.wait(PATIENCE)
        # This follows the answer down the same connections, so the daemon has read that too.
        assert lab.hss.send_report(report(0)) == 5515
        assert list(lab.held) != [reference]
        lab.daemon.kill()
        lab.daemon.wait()
        assert isinstance(reply.exception(), ConnectionError)

    lab.start_daemon()
    lab.wait_for_core()
    until("the clean-up", lambda: list(lab.held) == [reference])
    assert (
        lab.held[reference].monitoring_event_configuration.maximum_number_of_reports
        == 10
    )
    assert lab.call("GET", SUBSCRIPTIONS) == before
    assert_reports_arrive(lab, link, reference)
