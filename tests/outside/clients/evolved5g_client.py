"""Drives notifd with the evolved5g package's generated client: evolved5g_client.py BINARY."""

import sys
from collections.abc import Callable
from typing import Any

from evolved5g import swagger_client
from evolved5g.swagger_client.rest import ApiException
from harness import PREFIX, Daemon, Receiver, daemon, expect

OWNER = "app1"
DEVICE = "ue1@example.com"


class Client:
    """The generated methods under short names. The SDK's wrapper around them is left out, since
    it finds its endpoints and its token through a CAPIF core function."""

    def __init__(self, notifd: Daemon) -> None:
        collection = PREFIX + "/3gpp-monitoring-event/v1/{scsAsId}/subscriptions"
        configuration = swagger_client.Configuration()
        configuration.host = f"http://{notifd.server}"
        configuration.available_endpoints = {
            "MONITORING_SUBSCRIPTIONS": collection,
            "MONITORING_SUBSCRIPTION_SINGLE": collection + "/{subscriptionId}",
        }
        self.session = swagger_client.ApiClient(configuration)
        api = swagger_client.MonitoringEventAPIApi(self.session)

        def method(verb: str, ending: str) -> Callable[..., Any]:
            middle = "api_v13gpp_monitoring_event_v1_scs_as_id_subscriptions"
            return getattr(api, f"{verb}_{middle}_{ending}")

        self.create = method("create_subscription", "post")
        self.read_all = method("read_active_subscriptions", "get")
        self.read = method("read_subscription", "subscription_id_get")
        self.update = method("update_subscription", "subscription_id_put")
        self.delete = method("delete_subscription", "subscription_id_delete")


def location_request(destination: str | None, reports: int) -> Any:
    return swagger_client.MonitoringEventSubscriptionCreate(
        DEVICE, destination, "LOCATION_REPORTING", reports, "2099-03-04T05:06:07.1234Z"
    )


def status_of(call: Callable[[], object]) -> int | None:
    try:
        call()
    except ApiException as refusal:
        return refusal.status
    return None


def main(binary: str) -> None:
    receiver = Receiver()
    destination = f"http://{receiver.address}/t8"
    with daemon(binary, "evolved5g = true") as notifd:
        client = Client(notifd)
        created = client.create(location_request(destination, 50), OWNER)
        identifier = created.link.split("/")[-1]
        expect("the subscription as read", client.read(OWNER, identifier), created)
        expect("the list", client.read_all(OWNER, skip=0, limit=100), [created])
        updated = client.update(location_request(destination, 75), OWNER, identifier)
        expect("the new limit", updated.maximum_number_of_reports, 75)

        notifd.report(
            monitoringType="LOCATION_REPORTING",
            externalId=DEVICE,
            locationInfo={"cellId": "0010100000a1"},
        )
        expect(
            "the notification", receiver.next_at("/t8")["subscription"], created.link
        )
        answer = client.create(location_request(None, 1), OWNER)
        expect("the one-time query", answer.location_info.cell_id, "0010100000a1")

        expect("what DELETE gives", client.delete(OWNER, identifier), updated)
        expect(
            "a read after it", status_of(lambda: client.read(OWNER, identifier)), 404
        )
    print("clients: evolved5g created, read, listed, replaced, queried and deleted")


if __name__ == "__main__":
    main(*sys.argv[1:])
