"""The official OpenAPI files as a judge of bodies and responses."""

import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import jsonschema_rs
import requests
import yaml

Json = Any
Schema = dict[str, Any]

DIRECTORY = Path(os.environ["OPENAPI_DIRECTORY"]).resolve()
COMMON = "TS29122_CommonData.yaml"
MONITORING = "TS29122_MonitoringEvent.yaml"
PARAMETERS = "TS29122_NpConfiguration.yaml"
CAPIF = "TS29222_CAPIF_Events_API.yaml"
ROOTS = {
    MONITORING: "/3gpp-monitoring-event/v1",
    PARAMETERS: "/3gpp-network-parameter-configuration/v1",
    CAPIF: "/capif-events/v1",
}


@functools.cache
def document(file: str) -> Schema:
    return yaml.load((DIRECTORY / file).read_text(), Loader=yaml.CSafeLoader)


@functools.cache
def resolve(file: str, pointer: str) -> Json:
    """A part of a file with every reference filled in. A named schema has its name as title."""
    node = document(file)
    for key in pointer.split("/")[1:]:
        node = node[key]
    return {**expand(node, file), "title": pointer.rsplit("/", 1)[1]}


def expand(node: Json, file: str) -> Json:
    if isinstance(node, list):
        return [expand(item, file) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        other, pointer = node["$ref"].split("#")
        return resolve(other or file, pointer)
    expanded = {key: expand(value, file) for key, value in node.items()}
    if expanded.get("nullable") is True:
        expanded["type"] = [expanded["type"], "null"]
    return expanded


def schema(file: str, name: str) -> Schema:
    return resolve(file, f"/components/schemas/{name}")


def branches(of: Schema) -> Iterator[Schema]:
    yield of
    for keyword in ("allOf", "anyOf", "oneOf"):
        for branch in of.get(keyword, []):
            yield from branches(branch)


def strangers(value: Json, schemas: list[Schema], pointer: str = "") -> Iterator[str]:
    """The members that no schema names. The schemas allow them, but we must send none."""
    parts = [branch for one in schemas for branch in branches(one)]
    if isinstance(value, list):
        items = [part["items"] for part in parts if "items" in part]
        for index, item in enumerate(value):
            yield from strangers(item, items, f"{pointer}/{index}")
    elif isinstance(value, dict) and any("properties" in part for part in parts):
        for name, member in value.items():
            known = [
                part["properties"][name]
                for part in parts
                if name in part.get("properties", {})
            ]
            if not known:
                yield f"{pointer}/{name}"
            yield from strangers(member, known, f"{pointer}/{name}")


_validators: dict[int, tuple[Schema, jsonschema_rs.Draft4Validator]] = {}


def faults(value: Json, of: Schema) -> list[str]:
    if id(of) not in _validators:
        _validators[id(of)] = (
            of,
            jsonschema_rs.Draft4Validator(of, validate_formats=True),
        )
    errors = _validators[id(of)][1].iter_errors(value)
    invalid = [f"{error.instance_path}: {error.message[:300]}" for error in errors]
    return invalid + [
        f"{pointer} is outside the schema" for pointer in strangers(value, [of])
    ]


def check(value: Json, of: Schema) -> Json:
    assert faults(value, of) == [], value
    return value


@functools.cache
def responses(file: str, template: str, method: str) -> Schema:
    return expand(document(file)["paths"][template][method]["responses"], file)


def check_response(response: requests.Response) -> None:
    """Its status must be listed for its operation, with those headers and that body."""
    path, method = urlsplit(response.url).path, str(response.request.method).lower()
    (listed,) = [
        responses(file, template, method)
        for file, root in ROOTS.items()
        for template in document(file)["paths"]
        if re.fullmatch(root + re.sub(r"\{\w+\}", "[^/]+", template), path)
    ]
    assert str(response.status_code) in listed, response.text
    expected = listed[str(response.status_code)]
    for name, header in expected.get("headers", {}).items():
        assert name in response.headers or not header.get("required"), name
    if "content" not in expected:
        assert response.content == b""
        return
    media_type = response.headers["Content-Type"]
    assert media_type in expected["content"]
    body = check(response.json(), expected["content"][media_type]["schema"])
    if response.status_code >= 400:
        assert body["status"] == response.status_code
