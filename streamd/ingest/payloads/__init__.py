"""One decoder for each payload format. Sparkplug, which keeps a session, stands apart."""

from collections.abc import Callable, Sequence

from streamd.ingest.payloads.generic import JsonDecoder
from streamd.ingest.payloads.influx import InfluxDecoder, TelegrafDecoder
from streamd.ingest.payloads.kepware import KepwareDecoder
from streamd.ingest.payloads.message import Decoder, Target
from streamd.ingest.payloads.opcua import OpcUaDecoder

DECODERS: dict[str, Callable[[Sequence[Target]], Decoder]] = {
    "auto": JsonDecoder,
    "json": JsonDecoder,
    "kepware": KepwareDecoder,
    "telegraf": TelegrafDecoder,
    "influx": InfluxDecoder,
    "opcua": OpcUaDecoder,
}
