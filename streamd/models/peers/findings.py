"""The alarms of a group. A fault that both of its tests find is one alarm."""

from collections.abc import Mapping

from streamd.alarms.finding import Finding
from streamd.config.sensor import SensorSettings
from streamd.core.errors import some
from streamd.core.timebase import rfc3339
from streamd.models.peers.daily import Shift
from streamd.models.peers.group import Group
from streamd.models.peers.monitor import Incident


def findings_of(
    group: Group, model: str, sensors: Mapping[str, SensorSettings]
) -> tuple[Finding, ...]:
    daily = group.daily
    faults: list[tuple[list[str], Incident | Shift]] = [
        ([group.names[i] for i in each.suspects], each) for each in group.monitor.incidents
    ]
    doubts: list[list[str]] = []
    if daily is not None:
        faults += [([group.daily_names[i] for i in each.suspects], each) for each in daily.shifts]
        doubts.append([group.daily_names[i] for i in daily.unexplained])
    named: dict[str, Finding] = {}
    for (first, *others), fault in faults:
        if others:
            doubts.append([first, *others])
        elif first not in named or (isinstance(fault, Shift) and fault.is_flat):
            named[first] = _fault(first, sensors[first].unit, fault, has_peers=len(sensors) > 1)
    findings = list(named.values())
    if daily is not None:
        doubts = [each for each in doubts if named.keys().isdisjoint(each)]
    if suspects := tuple(dict.fromkeys(name for each in doubts for name in each)):
        subject = "no longer move together as they did"
        if len(suspects) == 1:
            subject = "and its peers no longer move together as they did"
        text = (
            f"{some(list(suspects), 10)} {subject}, and the data cannot tell which is off: a "
            "sensor is at fault, or the plant has changed"
        )
        findings.append(Finding("inconsistent", model, text, suspects, proven=False))
    return tuple(findings)


def _fault(name: str, unit: str | None, fault: Incident | Shift, *, has_peers: bool) -> Finding:
    size = f"{abs(fault.size):.3g} {unit or ''}".rstrip()
    side = "above" if fault.size > 0 else "below"
    basis = "its peers and its" if has_peers else "its"
    cause = "the sensor has drifted or stepped"
    bias = {"value": fault.size, "sigma": fault.sigma} | ({"unit": unit} if unit else {})
    details: dict[str, object] = {"bias": bias}
    if isinstance(fault, Shift):
        details["began"] = rfc3339(fault.began)
        cause = "the sensor is dead, as it does not move" if fault.is_flat else cause
    text = (
        f"{name} reads {size} {side} what is expected from {basis} own past: either {cause}, or "
        "its part of the plant has really changed"
    )
    return Finding("sensor_fault", name, text, (name,), details, proven=False)
