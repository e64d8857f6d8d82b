"""Whether the compiled kernels work on this machine."""

from collections.abc import Callable, Iterable

from streamd.estimators.bounds.curves import SignedPower
from streamd.estimators.bounds.problem import StageBuilder
from streamd.estimators.bounds.relax.solve import bound_stage


def kernel_failure(others: Iterable[Callable[[], bool]] = ()) -> str | None:
    """Compile the engine's kernels, and run the plants' own tests. Return what went wrong."""
    try:
        is_right = all(test() for test in (_gives_right_answer, *others))
    except Exception as error:  # Numba and LLVM raise many kinds.
        return f"{type(error).__name__}: {error}".splitlines()[0]
    return None if is_right else "they give a wrong answer"


def _gives_right_answer() -> bool:
    """Bound x in x + x^2 = 6."""
    builder = StageBuilder()
    x = builder.variable(0.0, 10.0)
    builder.row({x: 1.0, int(builder.curve(SignedPower(2.0), x)[0]): 1.0}, 5.99, 6.01)
    box = bound_stage(builder.build(wanted=[x]), "normal")
    return box is not None and bool(1.99 < box[0, x] < 2 < box[1, x] < 2.01)
