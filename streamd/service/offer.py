"""What a broker offers of MQTT, and which of streamd's promises a smaller offer voids."""

from dataclasses import dataclass, replace
from typing import Any, Self

from streamd.config.service import MqttSettings
from streamd.core.timebase import describe_duration

LIMITS = ("retain", "qos", "will", "session_expiry", "subscriptions", "packet_size")
"""The names under which a broker's limits are logged and exported."""


@dataclass(frozen=True)
class Offer:
    version5: bool
    qos: int = 1
    """The QoS at which streamd publishes."""
    retain: bool = True
    will: bool = True
    granted_qos: int = 1
    """The lowest QoS that a subscription was granted."""
    wildcards: bool = True
    session_expiry: int | None = None
    """The session's lifetime in seconds, if the broker has set its own."""

    def within(self, connack: Any) -> Self:
        """Keep to the properties of a CONNACK (MQTT 5, section 3.2.2.3)."""
        return replace(
            self,
            qos=min(self.qos, getattr(connack, "MaximumQoS", 1)),
            retain=self.retain and bool(getattr(connack, "RetainAvailable", True)),
            wildcards=bool(getattr(connack, "WildcardSubscriptionAvailable", True)),
            session_expiry=getattr(connack, "SessionExpiryInterval", None),
        )

    def limits(self, settings: MqttSettings) -> dict[str, str]:
        """Say what the durable session loses by this offer."""
        found = {}
        if not self.retain:
            found["retain"] = (
                "nothing is retained, so a client that connects later sees no standing alarm, "
                "estimate or status until it next changes"
            )
        if not (self.qos and self.granted_qos):
            both = "samples and results travel" if not self.qos else "samples arrive"
            found["qos"] = (
                f"{both} at QoS 0, so what is sent during an outage or a crash is lost, and a "
                "held value may have changed unheard"
            )
        if not self.will:
            found["will"] = "it takes no will, so the status stays online after a crash"
        if self.session_expiry is not None and self.session_expiry < int(settings.session_expiry):
            found["session_expiry"] = (
                f"the session expires after {describe_duration(self.session_expiry)}, "
                "sooner than mqtt.session_expiry asks, so a longer outage loses its samples"
            )
        return found
