"""Saved state is plain data: what strict JSON holds, so no NaN, no infinity and only text keys."""

import base64
from typing import Any

import numpy as np
import orjson
from numpy.typing import ArrayLike, NDArray

Plain = Any
Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
JSON_OPTIONS = orjson.OPT_SERIALIZE_NUMPY
"""Every dump of state or messages needs these, as it may hold NumPy's numbers."""


def pack(values: ArrayLike) -> Plain:
    """Turn floats of any shape into plain data, bit for bit, NaN and infinity included."""
    array = np.asarray(values, dtype="<f8")
    return {"shape": list(array.shape), "f8": base64.b64encode(array.tobytes()).decode()}


def unpack(packed: Plain) -> Floats:
    array = np.frombuffer(base64.b64decode(packed["f8"]), dtype="<f8")
    return array.reshape(packed["shape"]).astype(np.float64)
