"""Every operation, with each kind of answer. `Daemon.call` holds each to the OpenAPI."""

import oracle
import pytest
from harness import Callback, Daemon
from oracle import CAPIF, MONITORING, PARAMETERS, Json
from samples import (
    COLLECTIONS,
    GROUP,
    LOCATION,
    MEMBERS,
    REQUESTS,
    UE,
    VARIANTS,
    full,
    report,
)

MERGE_PATCH = "application/merge-patch+json"
PATCHES: dict[str, tuple[Json, str]] = {
    MONITORING: (
        [{"op": "add", "path": "/dnn", "value": "d"}],
        "application/json-patch+json",
    ),
    PARAMETERS: ({"maximumLatency": None, "groupReportGuardTime": 5}, MERGE_PATCH),
    CAPIF: ({"eventReq": {"maxReportNbr": 5}}, MERGE_PATCH),
}
GUARDED = """
auth.mode = "required"
auth.clients = [{ id = "af1", token = "the-token-of-the-first-client-0123456789" }]
internal.token = "the-token-of-the-operator-0123456789abcd"
"""

every_api = pytest.mark.parametrize("api", COLLECTIONS)


def test_the_oracle_sees_wrong_values_and_foreign_members() -> None:
    of = oracle.schema(MONITORING, "MonitoringEventReport")
    sound = report(UE)["report"]
    assert oracle.faults(sound, of) == []
    for wrong in (
        {"eventTime": "noon"},
        {"locationInfo": {"supi": "x"}},
        {"roamingStatus": None},
    ):
        assert len(oracle.faults(sound | wrong, of)) == 1, wrong


@every_api
def test_the_life_of_a_resource(daemon: Daemon, callback: Callback, api: str) -> None:
    daemon.provision(GROUP, MEMBERS)
    body = {**REQUESTS[api], "notificationDestination": callback.url}
    socket = {"websockNotifConfig": {"requestWebsocketUri": True}}
    created = daemon.call("POST", COLLECTIONS[api], 201, body | socket)
    link = created.headers["Location"]
    if api != CAPIF:
        assert daemon.call("GET", link, 200).json() == created.json()
        assert daemon.call("GET", COLLECTIONS[api], 200).json() == [created.json()]
        for target in (link, COLLECTIONS[api]):
            daemon.call("GET", target, 406, headers={"Accept": "text/html"})
    daemon.call("PUT", link, 200, created.json())
    daemon.call("PUT", link, 403, body | socket)
    daemon.call("PATCH", link, 204 if api == MONITORING else 200, *PATCHES[api])
    daemon.call("DELETE", link, 204)
    daemon.call("DELETE", link, 404)
    daemon.call("PUT", link, 404, body)
    daemon.call("PATCH", link, 404, *PATCHES[api])
    if api != CAPIF:
        daemon.call("GET", link, 404)
        assert daemon.call("GET", COLLECTIONS[api], 200).json() == []


@every_api
@pytest.mark.parametrize("daemon", ['limits.body_size = "4KiB"'], indirect=True)
def test_bad_bodies(daemon: Daemon, callback: Callback, api: str) -> None:
    daemon.provision(GROUP, MEMBERS)
    body = {**REQUESTS[api], "notificationDestination": callback.url}
    link = daemon.call("POST", COLLECTIONS[api], 201, body).headers["Location"]
    for method, target, media_type in [
        ("POST", COLLECTIONS[api], "application/json"),
        ("PUT", link, "application/json"),
        ("PATCH", link, PATCHES[api][1]),
    ]:
        assert daemon.call(method, target, 400, 7, media_type).json()["invalidParams"]
        daemon.call(method, target, 413, "x" * 5000, media_type)
        daemon.call(method, target, 415, body, "text/plain")


@every_api
@pytest.mark.parametrize("daemon", [GUARDED], indirect=True, ids=["guarded"])
def test_strangers(daemon: Daemon, api: str) -> None:
    daemon.call("POST", COLLECTIONS[api], 401, {})
    token = {"Authorization": "Bearer the-token-of-the-first-client-0123456789"}
    daemon.call("POST", COLLECTIONS[api].replace("af1", "af2"), 403, {}, headers=token)


@pytest.mark.parametrize("api", [MONITORING, PARAMETERS])
@pytest.mark.parametrize(
    "daemon", ["policy.maximum_latency = { max = 60 }"], indirect=True
)
def test_refusals_by_policy_and_network(
    daemon: Daemon, callback: Callback, api: str
) -> None:
    body = {"externalGroupId": GROUP, "notificationDestination": callback.url}
    if api == MONITORING:
        body |= {
            **LOCATION,
            "monitoringType": "UE_REACHABILITY",
            "reachabilityType": "DATA",
        }
    refusal = daemon.call(
        "POST", COLLECTIONS[api], 403, body | {"maximumLatency": 61}
    ).json()
    assert refusal["cause"] == "PARAMETER_OUT_OF_RANGE"
    refusal = daemon.call(
        "POST", COLLECTIONS[api], 500, body | {"maximumLatency": 60}
    ).json()
    assert GROUP in refusal["detail"]


@every_api
@pytest.mark.parametrize("daemon", ["limits.request_rate = 1"], indirect=True)
def test_too_many_requests(daemon: Daemon, api: str) -> None:
    url = f"http://{daemon.server}{COLLECTIONS[api]}"
    answers = (daemon.session.post(url, json={}) for _ in range(1000))
    oracle.check_response(next(one for one in answers if one.status_code == 429))


@every_api
@pytest.mark.parametrize("daemon", ["limits.store_size = 1"], indirect=True)
def test_a_full_store(daemon: Daemon, callback: Callback, api: str) -> None:
    body = {**REQUESTS[api], "notificationDestination": callback.url}
    if api == PARAMETERS:
        body = {"externalId": UE}
    assert "Retry-After" in daemon.call("POST", COLLECTIONS[api], 503, body).headers


def test_reports_in_a_response(daemon: Daemon, callback: Callback) -> None:
    roaming = {
        "monitoringType": "ROAMING_STATUS",
        "externalId": UE,
        "roamingStatus": True,
    }
    daemon.emit(report(UE))
    daemon.emit({"kind": "monitoring", "report": roaming})
    path = COLLECTIONS[MONITORING]
    body = {**REQUESTS[MONITORING], "notificationDestination": callback.url}
    once, more = {"maximumNumberOfReports": 1}, {"addnMonTypes": ["ROAMING_STATUS"]}
    assert "locationInfo" in daemon.call("POST", path, 200, body | once).json()
    latest = daemon.call("POST", path, 200, body | once | more).json()
    assert latest["monitoringType"] == "ROAMING_STATUS"
    created = daemon.call(
        "POST", path, 201, body | more | {"immediateRep": True}
    ).json()
    assert "locationInfo" in created["monitoringEventReport"]
    assert created["addnMonEventReports"] == [latest]


# These choose the target, the receiver or the answer, and have tests of their own.
STEERING = {
    *("self", "supportedFeatures", "notificationDestination", "revocationNotifUri"),
    *(
        "websockNotifConfig",
        "monitoringType",
        "addnMonTypes",
        "locationType",
        "locTimeWindow",
    ),
    *(
        "monitoringEventReport",
        "addnMonEventReports",
        "externalId",
        "msisdn",
        "externalGroupId",
    ),
    *("addExtGroupId", "addedExternalIds", "addedMsisdns", "excludedExternalIds"),
    *(
        "excludedMsisdns",
        "groupReportGuardTime",
        "ipv4Addr",
        "ipv6Addr",
        "ueIpAddr",
        "ueMacAddr",
    ),
}


@pytest.mark.parametrize(
    ("api", "name"),
    [
        (MONITORING, "MonitoringEventSubscription"),
        (PARAMETERS, "NpConfiguration"),
        (CAPIF, "EventSubscription"),
    ],
)
def test_every_member_is_echoed(
    daemon: Daemon, callback: Callback, api: str, name: str
) -> None:
    daemon.provision(GROUP, MEMBERS)
    for variant in VARIANTS:
        body = full(oracle.schema(api, name), variant)
        body = {name: value for name, value in body.items() if name not in STEERING}
        body |= {**REQUESTS[api], "notificationDestination": callback.url}
        if api == CAPIF:
            body["eventReq"]["notifMethod"] = "PERIODIC"
        oracle.check(body, oracle.schema(api, name))
        created = daemon.call("POST", COLLECTIONS[api], 201, body).json()
        assert {name: created.get(name) for name in body} == body
