"""Where a network is on the earth: its file's coordinates, and with `crs` those in degrees."""

import math
from collections.abc import Mapping
from dataclasses import replace

from streamd.alarms.finding import Finding
from streamd.core.errors import Problem, SettingsError, UserError, import_extra
from streamd.models.network.inp.elements import Network

Point = tuple[float, float]
_DECIMALS = 7
"""This many decimals of a degree are about a centimetre."""
_MARGIN = 3.0
"""A grid is often used some degrees beyond the area that it was made for."""


class Geography:
    def __init__(self, network: Network, crs: str | None) -> None:
        """Convert every node at once, so that no worker needs pyproj."""
        self.positions = {node.id: node.position for node in network.nodes if node.position}
        """These are longitude and latitude given a `crs`, and else the file's x and y."""
        self.warnings: list[Problem] = []
        self._has_degrees = crs is not None
        if crs is not None:
            try:
                self.positions = self._in_degrees(self.positions, crs)
            except UserError as error:
                raise SettingsError([Problem(("crs",), str(error))]) from None

    def _in_degrees(self, positions: Mapping[str, Point], name: str) -> dict[str, Point]:
        pyproj = import_extra("pyproj", "gis", "it")
        try:
            crs = pyproj.CRS.from_user_input(name)
            # An EPANET file has the easting first, whatever order the system's definition has.
            transformer = pyproj.Transformer.from_crs(crs, "OGC:CRS84", always_xy=True)
        except pyproj.exceptions.ProjError:
            crs = None
        if crs is None or not (crs.is_projected or crs.is_geographic):
            raise UserError(f"expected a coordinate system such as EPSG:27700, got {name!r}")
        if not positions:
            raise UserError("the network's file has no [COORDINATES]")
        found = dict(zip(positions, transformer.itransform(positions.values()), strict=True))
        for node, (lon, lat) in found.items():
            if not (abs(lon) <= 180 and abs(lat) <= 90):
                raise UserError(f"node {node} at {positions[node]} is no place in {crs.name}")
        node, (lon, lat) = next(iter(found.items()))
        if (area := crs.area_of_use) and not _is_near(lon, lat, area.bounds):
            place = f"it puts node {node} at latitude {lat:.2f}, longitude {lon:.2f}"
            self.warnings.append(Problem(("crs",), f"{place}, outside the area of {crs.name}"))
        return {node: (round(x, _DECIMALS), round(y, _DECIMALS)) for node, (x, y) in found.items()}

    def placed(self, finding: Finding) -> Finding:
        """Give a finding the `lonlat` of its `location`, if both are known."""
        position = self.positions.get(finding.details.get("location", ""))
        if position is None or not self._has_degrees:
            return finding
        return replace(finding, details={**finding.details, "lonlat": list(position)})


def _is_near(lon: float, lat: float, bounds: tuple[float, float, float, float]) -> bool:
    west, south, east, north = bounds
    width = east - west if east > west else east - west + 360
    is_within = math.fmod(lon - west + _MARGIN + 360, 360) <= width + 2 * _MARGIN
    return is_within and south - _MARGIN <= lat <= north + _MARGIN
