"""Whether the kernels for looped networks work on this machine."""

import numpy as np
from scipy import sparse

from streamd.estimators.bounds.curves import SignedPower
from streamd.estimators.bounds.problem import Depth
from streamd.models.network.bounds.leak_screen import LeakScreen
from streamd.models.network.bounds.pipes import PipeNetwork, Pipes
from streamd.models.network.bounds.sweep import NetworkSweep


@np.errstate(all="ignore")
def gives_right_answers() -> bool:
    """Compile them on two pipes side by side, each with loss = flow^2, from a head of 10.

    The far end draws 2 and has a gauge. With a head of 9 each flow is 1, and with 6 it leaks 2.
    """
    flows, heads, leak, ones = np.arange(2), np.arange(2, 4), np.array([4]), np.ones(2)
    ends, exact = (0 * flows, 0 * flows + 1), np.ones((2, 2))
    pipes = Pipes(
        *ends, flows, flows + 6, 0 * flows - 1, SignedPower(2.0), exact, 0 * exact, 1e-4 * ones
    )
    terms = sparse.csr_array(np.array([[0.0, 0, 0, 0, 0], [1, 1, 0, 0, -1]]))
    network = PipeNetwork(heads, terms, np.array([[-np.inf, 2], [np.inf, 2]]), pipes, leak, 5)
    sweep = NetworkSweep(network, flows == 1, flows < 0, is_wide=True)
    box = np.array([[0, 0, 10, 8, 0, 0, 0, 0], [3, 3, 10, 10, 0, 0, 9, 9.0]])
    sweep.narrow(curved := box.copy(), sweep.columns, Depth.CURVED)
    is_narrowed = 8.5 < curved[0, 3] < 9 and 1 < curved[1, 0] < 1.5
    for depth in (Depth.ROUGH, Depth.FINE, Depth.FINE, Depth.WEIGHED):
        sweep.narrow(box, flows, depth)
    leaking = np.array([[0, 0, 10, 5.99, 0, 0, 0, 0], [9, 9, 10, 6.01, 9, 9, 9, 9]])
    least, most = LeakScreen(sweep).sizes(leaking, flows[:1], np.inf)[0][:, 0]
    is_narrowed &= 0.9 < box[0, 0] < 1 < box[1, 0] < 1.1
    return bool(is_narrowed and 1.5 < least < 2 < most < 2.5)
