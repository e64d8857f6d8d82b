"""Why a broker has refused or ended a connection, in its own words where it gives any."""

import re
from typing import Any

from paho.mqtt.reasoncodes import ReasonCode

from streamd.config.service import MqttSettings

_BAD_LOGIN = (0x86, 0x87, 0x8C)
_NOT_AUTHORIZED = 0x87
_LONGEST_REASON = 500
_ALERT = re.compile(r"(?:sslv3|ssl/tls|tlsv1\d?) (?:alert )?([a-z ]*[a-z])")
# These are the alerts of RFC 8446, section 6.2, as OpenSSL words them.
_ALERT_CAUSES = {
    "certificate expired": "mqtt.tls.cert has expired, or the broker's clock is wrong",
    "certificate revoked": "mqtt.tls.cert has been revoked",
    "unknown ca": "it does not trust the authority that signed mqtt.tls.cert",
    "protocol version": "it offers neither TLS 1.2 nor 1.3",
    "no application protocol": "see mqtt.tls.alpn",
}
_OF_CERTIFICATES = ("certificate", "handshake failure", "access denied", "decrypt error")


def broker_reason(code: ReasonCode, properties: Any) -> str:
    """Return a reason code's name, with the Reason String and Server Reference of MQTT 5."""
    text = str(code)
    for key, lead in (("ReasonString", "it says"), ("ServerReference", "it refers to")):
        if words := getattr(properties, key, None):
            text += f"; {lead} {words[:_LONGEST_REASON]!r}"
    return text


def refused_login(code: ReasonCode, properties: Any, *, retained_will: bool) -> str:
    refused = "the login" if code.value in _BAD_LOGIN else "the connection"
    cause = f"the broker refused {refused}: {broker_reason(code, properties)}"
    if code.value == _NOT_AUTHORIZED and retained_will:
        cause += "; if the login is right, allow its retained will, or set mqtt.retain to false"
    return cause


def tls_alert(error: str, settings: MqttSettings) -> str | None:
    """Explain the alert that the text of an error reports, if it reports one."""
    if (match := _ALERT.search(error)) is None:
        return None
    cause = _ALERT_CAUSES.get(alert := match[1])
    if cause is None and any(word in alert for word in _OF_CERTIFICATES):
        cause = certificate_advice(settings)
    return f"the broker sent the TLS alert {alert!r}" + (f"; {cause}" if cause else "")


def certificate_advice(settings: MqttSettings) -> str:
    if settings.tls and settings.tls.cert:
        return "it may not accept mqtt.tls.cert"
    return "it may want a client certificate, in mqtt.tls.cert"
