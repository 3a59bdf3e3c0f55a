"""A test UDM, with the NRF's token endpoint and an AMF's notifications."""

import itertools
import json
import threading
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qsl, quote, unquote

import http2
import jsonpatch
import oracle
from http2 import Request, Response

SUPI = "imsi-001010123456789"
TIME = "2030-01-01T00:00:00Z"
GROUP_SIZE = 3

Json = dict[str, Any]


def problem(status: int, cause: str) -> Response:
    body = {"status": status, "cause": cause, "detail": f"concerning {SUPI}"}
    return Response(status, body, {"content-type": "application/problem+json"})


class Udm:
    def __init__(self) -> None:
        #: By path: each `EeSubscription` and `PpDataEntry` that it holds.
        self.resources: dict[str, Json] = {}
        #: What was wrong with the requests so far.
        self.faults: list[str] = []
        #: By method: the answer that takes the place of the work.
        self.errors: dict[str, Response] = {}
        #: Runs once, after the next change is made and before it is answered.
        self.before_answer: Callable[[], None] | None = None
        self.immediate_report: Json | None = None
        self.tokens: dict[str, str] = {}
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()
        self.server = http2.Server(self._handle)
        self.root = f"http://127.0.0.1:{self.server.port}"

    def _handle(self, request: Request) -> Response:
        method, path = request.headers[":method"], request.headers[":path"]
        media_type = request.headers.get("content-type")
        with self._lock:
            if faults := oracle.request_faults(method, path, media_type, request.body):
                self.faults += faults
                return problem(400, "INVALID_MSG_FORMAT")
            if path == "/oauth2/token":
                return self._grant(dict(parse_qsl(request.body.decode()))["scope"])
            token = request.headers.get("authorization", "").removeprefix("Bearer ")
            if self.tokens.get(token) != path.split("/")[1]:
                return problem(401, "CLAIM_MISSING")
            if method in self.errors:
                return self.errors[method]
            response = self._change(
                method, unquote(path), json.loads(request.body or "null")
            )
            hook, self.before_answer = self.before_answer, None
            if hook:
                hook()
            return response

    def _grant(self, scope: str) -> Response:
        token = f"token-{next(self._numbers)}"
        self.tokens[token] = scope
        return Response(
            200, {"access_token": token, "token_type": "Bearer", "expires_in": 3600}
        )

    def _change(self, method: str, path: str, body: Any) -> Response:
        if method == "POST":
            return self._subscribe(path, body)
        if method == "PUT":
            is_new = path not in self.resources
            self.resources[path] = body
            return Response(201, body) if is_new else Response(204)
        if path not in self.resources:
            return problem(404, "SUBSCRIPTION_NOT_FOUND")
        if method == "DELETE":
            del self.resources[path]
            return Response(204)
        try:
            patched = jsonpatch.apply_patch(self.resources[path], body)
        except jsonpatch.JsonPatchException:
            return problem(400, "MANDATORY_IE_INCORRECT")
        self.faults += oracle.schema_faults(oracle.EE, "EeSubscription", patched)
        self.resources[path] = patched
        return Response(204)

    def _subscribe(self, collection: str, subscription: Json) -> Response:
        path = f"{collection}/{next(self._numbers)}"
        self.resources[path] = subscription
        created: Json = {"eeSubscription": subscription}
        if "/extgroupid-" in path:
            created["numberOfUes"] = GROUP_SIZE
        if self.immediate_report:
            created["eventReports"] = [_report(subscription, self.immediate_report)]
        self.faults += oracle.schema_faults(oracle.EE, "CreatedEeSubscription", created)
        return Response(201, created, {"location": self.root + quote(path)})

    def held(self) -> list[Json]:
        with self._lock:
            return list(self.resources.values())

    def report(self, **members: Any) -> int:
        """Reports on its one subscription, and drops that if the NEF does not know it."""
        (subscription,) = self.held()
        report = _report(subscription, members)
        self.faults += oracle.schema_faults(oracle.EE, "MonitoringReport", report)
        status = http2.post(subscription["callbackReference"], [report])
        if status == 404:
            self.resources.clear()
        return status

    def report_from_amf(self, kind: str, **members: Any) -> int:
        (subscription,) = self.held()
        (reference,) = subscription["monitoringConfigurations"]
        report = {
            "type": kind,
            "state": {"active": True},
            "timeStamp": TIME,
            "supi": SUPI,
        }
        notification = {
            "notifyCorrelationId": subscription["notifyCorrelationId"],
            "reportList": [{**report, "refId": int(reference), **members}],
        }
        self.faults += oracle.schema_faults(
            oracle.AMF, "AmfEventNotification", notification
        )
        return http2.post(subscription["callbackReference"], notification)

    def revoke(self, cause: str, **members: Any) -> int:
        (subscription,) = self.held()
        events = {
            reference: {"eventType": configuration["eventType"], "revokedCause": cause}
            for reference, configuration in subscription[
                "monitoringConfigurations"
            ].items()
        }
        revocation = {"revokedMonitoringEventList": events, **members}
        self.faults += oracle.schema_faults(
            oracle.EE, "EeMonitoringRevoked", revocation
        )
        return http2.post(subscription["secondCallbackRef"], revocation)


def _report(subscription: Json, members: Json) -> Json:
    ((reference, configuration),) = subscription["monitoringConfigurations"].items()
    heading = {"referenceId": int(reference), "eventType": configuration["eventType"]}
    return {**heading, "timeStamp": TIME, **members}
