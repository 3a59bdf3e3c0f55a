"""Plain requests, and instances that have every member of a schema."""

import re

from oracle import CAPIF, MONITORING, PARAMETERS, ROOTS, Json, Schema

UE = "ue1@example.com"
GROUP = "fleet@example.com"
MEMBERS = [UE, "ue2@example.com", "ue3@example.com"]
FUTURE = "2099-01-02T03:04:05.678+01:00"

COLLECTIONS = {
    MONITORING: f"{ROOTS[MONITORING]}/af1/subscriptions",
    PARAMETERS: f"{ROOTS[PARAMETERS]}/af1/configurations",
    CAPIF: f"{ROOTS[CAPIF]}/af1/subscriptions",
}
LOCATION = {"monitoringType": "LOCATION_REPORTING", "maximumNumberOfReports": 1000}
# Each lacks only its notificationDestination.
REQUESTS = {
    MONITORING: {**LOCATION, "externalId": UE},
    PARAMETERS: {"externalGroupId": GROUP, "maximumLatency": 10},
    CAPIF: {"events": ["SERVICE_API_AVAILABLE"]},
}


def report(device: str) -> Json:
    content = {"monitoringType": "LOCATION_REPORTING", "locationInfo": {"cellId": "c1"}}
    return {"kind": "monitoring", "report": {**content, "externalId": device}}


def failure(link: str, device: str) -> Json:
    result = {"externalIds": [device], "resultReason": "ROAMING_NOT_ALLOWED"}
    return {"kind": "configResult", "subscription": link, "result": result}


# For types whose form is given in words alone.
BY_TITLE = {
    "ExternalId": UE,
    "ExternalGroupId": GROUP,
    "Msisdn": "15555550100",
    "Gpsi": "msisdn-15555550100",
    "Ipv4Addr": "192.0.2.1",
    "Ipv6Addr": "2001:db8::1",
    "Ipv6Prefix": "2001:db8::/64",
    "Mcc": "001",
    "Mnc": "01",
}
BY_FORMAT = {"date-time": FUTURE, "byte": "AAEC"}
# The first that fits a pattern is taken.
STRINGS = [
    "text",
    *("A" * length for length in range(1, 21)),
    *("00-00-5e-00-53-01", "af.example.com", "MacroNGeNB-34B89", "MacroeNB-34B89"),
    *("1.5 TFLOPS", "16 GB"),
]
SHAPES = {
    "Point": "POINT",
    "PointUncertaintyCircle": "POINT_UNCERTAINTY_CIRCLE",
    "PointUncertaintyEllipse": "POINT_UNCERTAINTY_ELLIPSE",
    "Polygon": "POLYGON",
    "PointAltitude": "POINT_ALTITUDE",
    "PointAltitudeUncertainty": "POINT_ALTITUDE_UNCERTAINTY",
    "EllipsoidArc": "ELLIPSOID_ARC",
}
# As many as the widest choice between shapes or members has.
VARIANTS = range(len(SHAPES))


def demanded(of: Schema) -> set[str]:
    return set(of.get("required", [])).union(*map(demanded, of.get("anyOf", [])))


def full(of: Schema, variant: int) -> Json:
    """Has every member that it can. The variant picks among choices, and the bound of numbers."""
    title, kind = of.get("title"), of.get("type")
    if title in BY_TITLE:
        return BY_TITLE[title]
    if title == "VelocityEstimate":
        # Its other three forms also fit the first, so its oneOf refuses them all.
        return full(of["oneOf"][0], variant)
    if "properties" in of:
        choices = [demanded(choice) for choice in of.get("oneOf", [])]
        rivals = (
            set().union(*choices) - choices[variant % len(choices)]
            if choices
            else set()
        )
        members = of["properties"].items()
        return {
            name: full(member, variant)
            for name, member in members
            if name not in rivals
        }
    if "allOf" in of:
        merged = {
            name: value
            for part in of["allOf"]
            for name, value in full(part, variant).items()
        }
        return merged | ({"shape": SHAPES[title]} if title in SHAPES else {})
    if "anyOf" in of:
        return full(of["anyOf"][variant % len(of["anyOf"])], variant)
    if "enum" in of:
        return of["enum"][variant % len(of["enum"])]
    if kind == "array":
        return [full(of["items"], variant)] * max(1, of.get("minItems", 0))
    if kind in ("integer", "number"):
        return of.get("maximum", 7) if variant % 2 else of.get("minimum", 7)
    if kind == "string":
        fitting = (text for text in STRINGS if re.search(of.get("pattern", ""), text))
        return BY_FORMAT.get(of.get("format")) or next(fitting)
    return True if kind == "boolean" else {"anything": [1.5, "goes"]}
