"""One linear reconciliation, for n variables and m rows, each an equation or a reading:

    J dz + r = L eps,   eps standard normal;   minimise |eps|^2

An exact equation has a zero row in L. With N spanning the left null space of J, the redundant part
N' r = N' L eps is free of the variables (Crowe's projection), and gives eps and every test.
"""

import numpy as np

from streamd.core.plain import Floats, Mask

_NEGLIGIBLE = 1e-8
"""A smaller singular value or coefficient is zero, once rows and columns are scaled to one."""
_FINEST = 1e-6
"""The scale of a variable that is known exactly, as a share of its size."""


class Projection:
    def __init__(self, J: Floats, L: Floats, sizes: Floats, scales: Floats | None = None) -> None:
        """`sizes` are rough magnitudes, above zero. `scales` may come from a nearby point."""
        sigmas = np.linalg.norm(L, axis=1)
        self.scales = _scales(np.abs(J), sigmas, sizes) if scales is None else scales
        """Roughly the uncertainty of each variable."""
        rows = np.maximum((np.abs(J) * self.scales).max(axis=1), sigmas)
        self.row_scales: Floats = np.where(rows > 0, rows, 1.0)
        U, s, Vt = np.linalg.svd(J * self.scales / self.row_scales[:, None])
        rank = np.count_nonzero(s > _NEGLIGIBLE)
        inverse = (self.scales[:, None] * Vt[:rank].T / s[:rank]) @ U[:, :rank].T / self.row_scales
        self.null: Floats = self.scales[:, None] * _cleaned(Vt[rank:].T)
        """Spans the changes of z that no row sees."""

        # N' L = u g v';  w = g^-1 u' N' r,  eps = v w.  An equation stated twice gives g = 0.
        Nt = _cleaned(U[:, rank:]).T / self.row_scales
        u, g, vt = np.linalg.svd(Nt @ L, full_matrices=False)
        kept = g > _NEGLIGIBLE
        self.whiten: Floats = (u[:, kept] / g[kept]).T @ Nt
        """Takes r to w, which is standard normal and has an entry for each redundancy."""
        self.gain: Floats = inverse @ (L @ vt[kept].T @ self.whiten) - inverse
        """dz = gain r."""
        self.root: Floats = self.gain @ L
        """root root' is the covariance of z."""

    @property
    def unobservable(self) -> Mask:
        return np.asarray(self.null.any(axis=1))


def least_distance(G: Floats, h: Floats) -> Floats | None:
    """Return the shortest x with G x >= h, if there is one (Lawson and Hanson's LDP)."""
    lengths = np.linalg.norm(G, axis=1)
    if (h[lengths == 0] > 0).any():
        return None
    G, h = G[lengths > 0] / lengths[lengths > 0, None], h[lengths > 0] / lengths[lengths > 0]
    if not (farthest := h.max(initial=0.0)):
        return np.zeros(G.shape[1])
    from scipy.optimize import nnls  # It takes half a second to import.

    near = h > -1e6 * farthest
    # With E = [G'; h'] and f = (0, .., 0, 1), minimise |E u - f| over u >= 0. The residual is
    # proportional to (x, -1), and vanishes if no x exists.
    E, f = np.vstack([G[near].T, h[near] / farthest]), np.eye(G.shape[1] + 1)[-1]
    try:
        residual = E @ nnls(E, f, maxiter=30 * E.shape[1])[0] - f
    except (RuntimeError, ValueError):
        return None
    return -farthest * residual[:-1] / residual[-1] if residual[-1] < -1e-10 else None


def _cleaned(basis: Floats) -> Floats:
    """Zero the rows of an orthonormal basis that hold nothing but rounding."""
    return np.where(np.linalg.norm(basis, axis=1, keepdims=True) > 1e-3 * _NEGLIGIBLE, basis, 0.0)


def _scales(J: Floats, sigmas: Floats, sizes: Floats) -> Floats:
    """Return a scale for each variable, so that ranks do not depend on the plant's units.

    Uncertainty is passed along the rows:  d_j = min over i of (sigma_i + sum of J_ik d_k) / J_ij,
    with k over the other variables of the row.
    """
    is_in = J > 0
    inverse = np.divide(1.0, J, out=np.zeros_like(J), where=is_in)
    d, known = np.zeros(len(sizes)), np.zeros(len(sizes), dtype=bool)
    for _ in range(3 * len(sizes)):
        terms = J * d
        others = np.maximum((sigmas + terms.sum(axis=1))[:, None] - terms, sigmas[:, None])
        is_open = is_in & ~known
        decides = is_in & (is_open.sum(axis=1)[:, None] == is_open)
        found = np.where(decides, others * inverse, np.inf).min(axis=0, initial=np.inf)
        found = np.maximum(found, _FINEST * sizes)
        if (better := found < np.where(known, d / 100, np.inf)).any():
            d, known = np.where(better, found, d), known | better
        elif known.all():
            break
        else:
            # What is left is unobservable, or takes several equations at once.
            hints = np.where(known, -1.0, (others * inverse).max(axis=0, initial=0.0) / sizes)
            j = int(hints.argmax())
            d[j], known[j] = sizes[j] * (max(hints[j], _FINEST) if hints[j] else 1.0), True
    return np.where(known, d, sizes)
