"""Where to search for a leak: its junctions and pipes, and the open leaks as GeoJSON (RFC 7946)."""

from collections.abc import Iterable, Iterator

from streamd.core.plain import Plain
from streamd.engine.core import Engine
from streamd.engine.messages import Body
from streamd.site import Site
from streamd.web.relations import LEAK

_AS_THEY_ARE = ("kind", "subject", "model", "state", "severity", "proven", "message")
_IF_KNOWN = ("began", "since", "location", "pipe", "user", "note")


def junctions_of(body: Body) -> list[str]:
    """Return the junctions that an alarm suspects of a leak, the likeliest first."""
    return [name.removeprefix(LEAK) for name in body.get("suspects", ()) if name.startswith(LEAK)]


def candidate_pipes(body: Body, layout: Plain) -> list[Plain]:
    """Return the layout's pipes that lie between suspected junctions, or that meet the first.

    The alarm's own `pipe` comes first, and the others follow the order of their junctions.
    """
    junctions = junctions_of(body)
    ranks = {junction: rank for rank, junction in enumerate(junctions)}
    pipes = [link for link in layout["links"] if link["kind"] == "pipe"] if junctions else []
    inside = [pipe for pipe in pipes if pipe["from"] in ranks and pipe["to"] in ranks]
    covered = {pipe[end] for pipe in inside for end in ("from", "to")}
    # A junction with no suspected neighbour may leak on any of its pipes.
    alone = {junctions[0], *(ranks.keys() - covered)} if junctions else set()
    chosen = {p["id"]: p for p in (*inside, *(p for p in pipes if {p["from"], p["to"]} & alone))}

    def order(pipe: Plain) -> tuple[bool, int]:
        ends = (ranks.get(pipe[end], len(ranks)) for end in ("from", "to"))
        return pipe["id"] != body.get("pipe"), sum(ends)

    return sorted(chosen.values(), key=order)


def open_leaks(site: Site, engine: Engine) -> Plain:
    """Return a FeatureCollection. A proven leak is left out if a likely one stands for it."""
    alarms = engine.board.alarms.values()
    bodies = [a.body() for a in alarms if a.active and a.kind in ("leak", "likely_leak")]
    likely = {f"likely_leak/{body['subject']}" for body in bodies if body["kind"] == "likely_leak"}
    bodies = [b for b in bodies if b["kind"] != "leak" or likely.isdisjoint(b.get("related", ()))]
    return {"type": "FeatureCollection", "features": list(_features(site, bodies))}


def _features(site: Site, bodies: Iterable[Body]) -> Iterator[Plain]:
    for body in bodies:
        if (model := site.models.get(body.get("model", ""))) is None:
            continue
        layout, positions, junctions = model.layout(), model.positions(), junctions_of(body)
        pipes = candidate_pipes(body, layout) if layout else []
        size, lost = body.get("size", {}), body.get("lost", {})
        properties = {key: body.get(key) for key in (*_AS_THEY_ARE, *_IF_KNOWN)} | {
            "size": size.get("value"),
            **{f"size_{key}": size.get(key) for key in ("sigma", "lower", "upper", "unit")},
            "lost": lost.get("value"),
            "lost_unit": lost.get("unit"),
            "junctions": junctions,
            "pipes": [pipe["id"] for pipe in pipes],
            "in_degrees": getattr(site.config.models[body["model"]], "crs", None) is not None,
        }
        ends = ([positions.get(pipe["from"]), positions.get(pipe["to"])] for pipe in pipes)
        point = positions.get(body.get("location") or next(iter(junctions), ""))
        shapes = {
            "point": ("Point", point),
            "region": ("MultiLineString", [line for line in ends if None not in line]),
        }
        for part, (shape, coordinates) in shapes.items():
            yield {
                "type": "Feature",
                "id": f"{body['kind']}/{body['subject']}/{part}",
                "geometry": {"type": shape, "coordinates": coordinates} if coordinates else None,
                "properties": {"part": part} | properties,
            }
