"""Which parts of a network hang together."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from streamd.estimators.bounds.problem import Indices, indices
from streamd.models.network.elements import Network


def graph(network: Network, joins: Callable[[int], bool] = lambda _: True) -> sparse.csr_array:
    links = [link for k, link in enumerate(network.links) if joins(k)]
    ends = indices([link.start for link in links]), indices([link.end for link in links])
    size = len(network.nodes)
    return sparse.csr_array((np.ones(len(links)), ends), shape=(size, size))


def components(network: Network, joins: Callable[[int], bool] = lambda _: True) -> Indices:
    """Label the nodes, alike where a path of the chosen links connects them."""
    return indices(csgraph.connected_components(graph(network, joins), directed=False)[1])


def walk(network: Network) -> list[int]:
    """Return the nodes in an order that keeps neighbours together."""
    joined = graph(network)
    _, firsts = np.unique(components(network), return_index=True)
    orders = (csgraph.depth_first_order(joined, int(first), directed=False)[0] for first in firsts)
    return [int(node) for order in orders for node in order]
