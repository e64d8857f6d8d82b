import sys

from streamd.web.status.history import MOST_ROWS, RecentTraces
from testbed.engine import START
from testbed.messages import estimate

BUDGET = 4 * 10**6


def play(history, names, steps):
    for step in steps:
        history.observe([estimate(step, dict.fromkeys(names, {"value": float(step)}))])  # noqa: RUF024


def size(history):
    own = sum(sys.getsizeof(trace) + sys.getsizeof(trace.ring) for trace in history)
    return own + sum(map(sys.getsizeof, history.models.values()))


def test_the_oldest_rows_give_way():
    history = RecentTraces()
    play(history, ["a"], range(MOST_ROWS + 70))
    table = history.models["m"]["a"].table()
    assert table[:, 1].tolist() == list(range(70, MOST_ROWS + 70))
    assert (table[:, 0] == START + table[:, 1]).all()


def test_variables_that_have_fallen_silent_make_room_for_new_ones():
    history = RecentTraces(BUDGET)
    for count in (10, 100, 1000):
        play(history, [f"{count}/{n}" for n in range(count)], range(30_000 // count))
        for trace in list(history)[:50]:
            history.watch(trace)
        assert BUDGET / 8 < size(history) < BUDGET
    assert len(history.models["m"]["100/99"].table()) < 30


def test_a_variable_that_is_looked_at_keeps_a_long_history_among_many():
    history = RecentTraces(BUDGET)
    play(history, list(map(str, range(1000))), [0])
    traces = history.models["m"]
    history.watch(traces["7"])
    play(history, ["7", "8"], range(1, 500))
    assert len(traces["7"].table()) == 500
    assert len(traces["8"].table()) < 30
    for name in range(100, 200):
        history.watch(traces[str(name)])
    assert traces["7"].table()[:, 1].tolist() == traces["8"].table()[:, 1].tolist()
    assert traces["7"].table()[-1, 1] == 499


def test_messages_without_values_leave_no_trace():
    history = RecentTraces()
    history.observe([("gone", None), ("alarm", {"state": "normal"}), estimate(0, {})])
    assert not list(history)
