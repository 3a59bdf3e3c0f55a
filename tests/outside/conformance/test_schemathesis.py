"""Schemathesis on every operation, with valid and invalid requests, seeded and bounded."""

import functools
import json
import os
import re
from collections import Counter
from collections.abc import Iterator

import oracle
import pytest
import requests
import schemathesis
from harness import PATIENCE, Callback, Daemon
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from oracle import ROOTS, Json
from samples import COLLECTIONS, GROUP, MEMBERS, REQUESTS
from schemathesis import GenerationMode
from schemathesis.specs.openapi import checks

SEED = int(os.environ.get("CONFORMANCE_SEED", "1"))
EXAMPLES = int(os.environ.get("CONFORMANCE_EXAMPLES", "25"))
CHECKS = [
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]
OPERATIONS = [
    (api, method.upper(), template)
    for api in ROOTS
    for template, methods in oracle.document(api)["paths"].items()
    for method in methods
    if method != "parameters"
]


def confine(value: Json, url: str, name: str = "") -> Json:
    """Puts `url` for every callback, and for any other URI, which a patch could copy into one."""
    if isinstance(value, dict):
        return {key: confine(member, url, key) for key, member in value.items()}
    if isinstance(value, list):
        return [confine(item, url) for item in value]
    if isinstance(value, str) and (
        re.search(r"(?i)destination|notif_?uri", name)
        or re.search(r"(?i)://|http.?:", value)
    ):
        return url
    return value


class Confined(requests.Session):
    """The last step before the wire: it talks to the daemon alone, and names no other receiver."""

    def __init__(self, daemon: Daemon, callback: Callback) -> None:
        super().__init__()
        self.trust_env = False
        self.root, self.callback = f"http://{daemon.server}/", callback.url

    def send(
        self, request: requests.PreparedRequest, **options: Json
    ) -> requests.Response:
        assert str(request.url).startswith(self.root)
        if request.body:
            try:
                body = json.dumps(
                    confine(json.loads(request.body), self.callback)
                ).encode()
            except ValueError:
                body = b"{not JSON"
            request.prepare_body(body, None)
        self.last = super().send(request, **options | {"allow_redirects": False})
        return self.last


@pytest.fixture
def session(daemon: Daemon, callback: Callback) -> Iterator[Confined]:
    with Confined(daemon, callback) as confined:
        yield confined


def test_no_generated_uri_is_left_in_a_body() -> None:
    body = [
        {"notification_destination": "x", "value": ["HTTP://a.invalid"], "dnn": "d"}
    ]
    expected = [{"notification_destination": "ours", "value": ["ours"], "dnn": "d"}]
    assert confine(body, "ours") == expected


@functools.cache
def load(api: str) -> schemathesis.BaseSchema:
    return schemathesis.openapi.from_path(oracle.DIRECTORY / api)


def graft(case: schemathesis.Case, plain: Json, data: st.DataObject) -> Iterator[Json]:
    """Sound requests with one generated part each. A wholly generated one rarely gets far."""
    if isinstance(case.body, dict):
        base = {} if case.method == "PATCH" else plain
        yield base
        yield from (base | {name: value} for name, value in case.body.items())
    elif isinstance(case.body, list) and case.method == "PATCH":
        paths = st.sampled_from(
            ["", "/dnn", "/self", "/snssai", *(f"/{name}" for name in plain)]
        )
        verbs = st.sampled_from(["add", "replace", "remove", "copy", "move", "test"])
        yield [{"op": "add", "path": "/dnn", "value": "d"}]
        for item in filter(lambda item: isinstance(item, dict), case.body):
            aim = {
                "op": data.draw(verbs),
                "path": data.draw(paths),
                "from": data.draw(paths),
            }
            yield [item | aim]


@pytest.mark.parametrize(("api", "method", "template"), OPERATIONS)
def test_operation(
    daemon: Daemon, session: Confined, api: str, method: str, template: str
) -> None:
    daemon.provision(GROUP, MEMBERS)
    plain = {**REQUESTS[api], "notificationDestination": session.callback}
    operation = load(api)[template][method]
    statuses: Counter[int] = Counter()

    def send(case: schemathesis.Case) -> None:
        base_url = f"http://{daemon.server}{ROOTS[api]}"
        response = case.call(base_url=base_url, session=session, timeout=PATIENCE)
        statuses[response.status_code] += 1
        case.validate_response(response, checks=CHECKS)
        if response.status_code >= 500:
            assert "the network does not know the group" in response.text
        if response.status_code < 300:
            oracle.check_response(session.last)

    def create() -> dict[str, str]:
        link = daemon.call("POST", COLLECTIONS[api], 201, plain).headers["Location"]
        values = ["af1", link.split("/")[-1]]
        return dict(zip(re.findall(r"\{(\w+)\}", template), values, strict=False))

    def attempt(case: schemathesis.Case, data: st.DataObject) -> None:
        send(case)
        # Again, on a resource that exists.
        case.path_parameters = create()
        send(case)
        for body in list(graft(case, plain, data)):
            case.body = body
            send(case)

    # A path parameter is any string, so without a body or a query nothing can be invalid.
    can_be_invalid = bool(operation.body) or bool(operation.query)
    for mode in [GenerationMode.POSITIVE] + [GenerationMode.NEGATIVE] * can_be_invalid:
        bounded = settings(
            max_examples=EXAMPLES,
            database=None,
            deadline=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        cases = operation.as_strategy(generation_mode=mode)

        @seed(SEED)
        @bounded
        @given(case=cases, data=st.data())
        def run(case: schemathesis.Case, data: st.DataObject) -> None:
            attempt(case, data)

        run()
    print(f"{method} {ROOTS[api]}{template}: {dict(sorted(statuses.items()))}")
    assert any(status < 300 for status in statuses), statuses
