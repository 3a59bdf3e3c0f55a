"""An HSS and an MME on python-diameter, which supplies the codec, dictionary and peer."""

import threading
from collections.abc import Callable
from typing import Any

from diameter.message import Avp, Message, constants
from diameter.message.avp import AvpUnsigned32
from diameter.message.avp.avp import register
from diameter.message.commands import ReportingInformation
from diameter.node import Node
from diameter.node.application import Application

SCEF = "scef.exposure.test"
SCEF_REALM = "exposure.test"
CORE_REALM = "core.test"
RELAY = "relay.agents.test"
RELAY_REALM = "agents.test"
IMSI = "001010123456789"
GROUP = "fleet@example.com"
MEMBERS = ["a@example.com", "b@example.com", "roamer@example.com"]

SUCCESS = 2001
NON_EXISTENT = 5514
REFERENCE_UNKNOWN = 5515
NUMBER_OF_UES = 4209
register(NUMBER_OF_UES, "Number-of-UEs", AvpUnsigned32, constants.VENDOR_TGPP)


def base(name: str, value: Any) -> Avp:
    return Avp.new(getattr(constants, f"AVP_{name}"), value=value)


def tgpp(name: str, value: Any) -> Avp:
    code = getattr(constants, f"AVP_TGPP_{name}")
    return Avp.new(code, constants.VENDOR_TGPP, value=value)


def user(external_id: str) -> Avp:
    names = [tgpp("EXTERNAL_IDENTIFIER", external_id), base("USER_NAME", IMSI)]
    return tgpp("USER_IDENTIFIER", names)


def location(cell: int) -> Avp:
    identity = bytes([0x00, 0xF1, 0x10]) + cell.to_bytes(4, "big")
    node = [tgpp("E_UTRAN_CELL_GLOBAL_IDENTITY", identity)]
    return tgpp("EPS_LOCATION_INFORMATION", [tgpp("MME_LOCATION_INFORMATION", node)])


def report(reference: int, *avps: Avp) -> Avp:
    heading = [tgpp("SCEF_REFERENCE_ID", reference), tgpp("SCEF_ID", SCEF.encode())]
    return tgpp("MONITORING_EVENT_REPORT", [*heading, *avps])


def member_failure(reference: int, member: str, code: int) -> Avp:
    result = [
        base("VENDOR_ID", constants.VENDOR_TGPP),
        tgpp("SERVICE_RESULT_CODE", code),
    ]
    service = tgpp("SERVICE_REPORT", [tgpp("SERVICE_RESULT", result)])
    item = tgpp("GROUP_MONITORING_EVENT_REPORT_ITEM", [user(member), service])
    return tgpp(
        "GROUP_MONITORING_EVENT_REPORT", [tgpp("SCEF_REFERENCE_ID", reference), item]
    )


class CoreNode(Application):
    """One node with one application and one peer, which it connects to if given a port."""

    def __init__(
        self,
        host: str,
        application: int,
        peer: tuple[str, str],
        listen: int | None = None,
        connect: int | None = None,
    ) -> None:
        super().__init__(application, is_auth_application=True)
        node = Node(
            host, CORE_REALM, ["127.0.0.1"], listen, vendor_ids=[constants.VENDOR_TGPP]
        )
        node.wakeup_interval = 1
        node.cer_timeout = node.cea_timeout = node.dwa_timeout = 30
        uri = f"aaa://{peer[0]}:{connect or 0}"
        known = node.add_peer(uri, peer[1], ["127.0.0.1"], is_persistent=bool(connect))
        known.reconnect_wait = 1
        known.always_reconnect = True
        node.add_application(self, [known], [CORE_REALM, SCEF_REALM])
        node.start()

    def heading(self, session: str) -> list[Avp]:
        return [
            base("SESSION_ID", session),
            base("AUTH_SESSION_STATE", 1),
            base("ORIGIN_HOST", self.node.origin_host.encode()),
            base("ORIGIN_REALM", CORE_REALM.encode()),
        ]

    def answer(self, request: Any, code: int, *avps: Avp) -> None:
        vendor = base("VENDOR_ID", constants.VENDOR_TGPP)
        result = base(
            "EXPERIMENTAL_RESULT", [vendor, base("EXPERIMENTAL_RESULT_CODE", code)]
        )
        if code == SUCCESS:
            result = base("RESULT_CODE", code)
        answer = request.to_answer()
        for avp in [*self.heading(request.session_id), result, *avps]:
            answer.append_avp(avp)
        self.send_answer(answer)

    def reaches_daemon(self) -> bool:
        """Only the daemon itself says that it does not know a reference."""
        try:
            return self.send_report(report(0), timeout=3) == REFERENCE_UNKNOWN
        except TimeoutError:
            # freeDiameter drops answers to a peer whose connection it is still reopening.
            return False

    def send_report(self, *avps: Avp, timeout: int = 30) -> int:
        """Sends a Reporting-Information-Request, and gives its result code."""
        request = ReportingInformation()
        request.header.is_request = request.header.is_proxyable = True
        request.destination_realm = SCEF_REALM.encode()
        for avp in [
            *self.heading(self.node.session_generator.next_id()),
            base("DESTINATION_HOST", SCEF.encode()),
            base("DESTINATION_REALM", SCEF_REALM.encode()),
            *avps,
        ]:
            request.append_avp(avp)
        answer: Any = self.send_request(request, timeout)
        if hasattr(answer, "experimental_result"):
            return answer.experimental_result.experimental_result_code
        return answer.result_code


class Mme(CoreNode):
    def handle_request(self, message: Message) -> None:
        request: Any = message
        asked = request.monitoring_event_configuration
        count = tgpp(
            "NUMBER_OF_UE_PER_LOCATION_REPORT", [location(1), tgpp("UE_COUNT", 42)]
        )
        self.answer(request, SUCCESS, report(asked.scef_reference_id, count))


class Hss(CoreNode):
    def __init__(self, held: dict[int, Any], peer: tuple[str, str], port: int) -> None:
        # The request that made each configuration, by its reference.
        self.held = held
        self.next_error: int | None = None
        # Runs once, after a request has taken effect and before its answer.
        self.before_answer: Callable[[], object] | None = None
        self.answered = threading.Event()
        super().__init__(f"hss.{CORE_REALM}", constants.APP_3GPP_S6T, peer, listen=port)

    def handle_request(self, message: Message) -> None:
        request: Any = message
        code, self.next_error = self.next_error or self.apply(request), None
        avps = []
        if (
            code == SUCCESS
            and getattr(request.user_identifier, "external_identifier", "") == GROUP
        ):
            count = Avp.new(NUMBER_OF_UES, constants.VENDOR_TGPP, len(MEMBERS))
            avps = [count, tgpp("CIA_FLAGS", 1)]
        hook, self.before_answer = self.before_answer, None
        if hook:
            hook()
        self.answer(request, code, *avps)
        self.answered.set()

    def apply(self, request: Any) -> int:
        asked = getattr(request, "monitoring_event_configuration", None)
        asked = asked or request.suggested_network_configuration
        reference = getattr(asked, "scef_reference_id", None)
        deleted = getattr(asked, "scef_reference_id_for_deletion", None)
        if deleted is not None and self.held.pop(deleted, None) is None:
            return NON_EXISTENT
        if reference not in (None, deleted):
            self.held[reference] = request
        return SUCCESS
