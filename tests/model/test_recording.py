"""The record is the function that the user wrote, or the user is told why it cannot be."""

import importlib
import math
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils.kernels.tracing.stand_in import is_users
from metaweb_utils.model import recording

pytestmark = pytest.mark.filterwarnings("error")
RATE, WORK, KEPT, CALLS = np.array([1.0]), np.zeros(1), {}, 0


class Shared:
    work = np.zeros(1)


def harvest(growth, p):
    growth -= 0.5 * ((p.t > 50) & (p.t < 50.001))


def changed_by_a_helper(x, p):
    growth = RATE.copy()
    harvest(growth, p)
    return x * (growth - x)


def changed_under_another_name(x, p):
    growth = alias = 2 * RATE
    alias *= x > 1e20
    return x * growth[0]


def into_a_buffer(x, p):
    np.multiply(x, x, out=WORK)
    return x - WORK


def into_a_buffer_of_a_class(x, p):
    np.multiply(x, x, out=Shared.work)
    return x - Shared.work


def into_a_parameter(x, p):
    np.fill_diagonal(p.A, 0)
    return p.A @ x


def into_a_row_of_a_parameter(x, p):
    row = p.A[0]
    row *= 2
    return row * x


def remembering(x, p):
    return x * KEPT.setdefault("first", x[0])


def counting(x, p):
    global CALLS
    CALLS += 1
    return x * (CALLS > 3)


def compounding(x, p):
    RATE[0] *= 0.9
    return RATE * x


def guarded(attempt):
    def equations(x, p):
        try:
            gain = attempt(x, p)
        except Exception:
            gain = 0
        return gain * x

    return equations


@pytest.mark.parametrize(
    ("equations", "cause"),
    [
        (changed_by_a_helper, "changed in place"),
        (changed_under_another_name, "changed in place"),
        (into_a_buffer, "changed in place"),
        (into_a_buffer_of_a_class, "changed in place"),
        (into_a_parameter, "cannot change a parameter"),
        (into_a_row_of_a_parameter, "cannot change a parameter"),
        (remembering, "arguments alone"),
        (counting, "any counter"),
        (compounding, "any change to an array"),
        (lambda x, p: x * (p.flag is True), "a value's type"),
        (guarded(lambda x, p: math.sqrt(x[0] - 1)), "np.sqrt.*`except` hid"),
        (guarded(lambda x, p: math.log(x[0] - 1e5)), "np.log.*`except` hid"),
        (guarded(lambda x, p: math.sqrt(p.t - 3000)), "`except` hid"),
        (guarded(lambda x, p: math.sin(p.zero)), "`except` hid"),
        (guarded(lambda x, p: 1 if 5 < x[0] < 5.001 else 0), "np.where.*`except` hid"),
    ],
)
def test_a_function_that_cannot_be_recorded_is_refused_every_time(equations, cause):
    for _ in range(3):
        with pytest.raises((ValueError, TypeError), match=cause):
            mw.Model(equations, 1, {"A": [[1]], "zero": 0, "flag": False})
    assert (RATE[0], WORK[0], Shared.work[0], KEPT, CALLS) == (1, 0, 0, {}, 0)


@pytest.mark.parametrize(
    ("equations", "rate"),
    [
        (lambda x, p: x * (p.grazed + p.burnt), 2),
        (lambda x, p: x * (p.grazed + True), 2),
        (lambda x, p: x * (p.grazed - p.burnt + 3), 3),
        (lambda x, p: x * ((p.t > 2) + (p.t > 4) + p.burnt), 3),
        (lambda x, p: x * ((x > 0.5) + (x > 0.7)), 1),  # NumPy's + of booleans is `or`
        (lambda x, p: x * ((x[0] > 0.5) + p.burnt), 1),
        (lambda x, p: x * (~(p.t > 9) & p.burnt), 1),
    ],
)
def test_booleans_add_as_they_do_on_numbers(equations, rate):
    model = mw.Model(equations, 1, {"grazed": True, "burnt": True})
    assert model.rates(1, time=5).item() == rate


@pytest.mark.parametrize(
    "equations",
    [
        lambda x, p: (1 - np.exp2(-x)) / x,
        lambda x, p: x * (1 - (np.ones(10) / 10).sum()),
        lambda x, p: (np.log10(1 + x) - np.log(1 + x) / np.log(10)) * 1e9,
        lambda x, p: np.sin(x**7) + np.cos(np.exp2(p.t % 60)),
        lambda x, p: np.where((x / x.sum()).sum() > 1, x, 0),
        lambda x, p: x * np.where(p.t > 5, (p.t - 5) ** 0.5, 0) + np.minimum(1 / p.zero, x),
        lambda x, p: 1 / np.hypot(np.exp(x), 1) + np.nan_to_num(0 * np.exp(x), nan=1),
        lambda x, p: x * (np.floor(p.t) % 7 == 0) * (np.round(p.t) != 3) * (p.zero == 0),
        lambda x, p: np.where(np.maximum(np.sin(p.t), 0) == 0, x, np.nan_to_num(p.t * x)),
        lambda x, p: np.where(x * np.cos(p.t) == 0, 0, x),
    ],
)
def test_rounding_overflow_and_whole_days_raise_no_alarm(equations):
    assert len(mw.Model(equations, 12, {"zero": 0})._system.equations.outputs) == 12


@pytest.mark.parametrize(
    "dose", [lambda p: p.t == p.day, lambda p: p.t % 365 == 0, lambda p: 1 - (p.t / 7 != p.day)]
)
def test_an_instant_points_to_events(dose):
    for _ in range(2):
        with pytest.warns(UserWarning, match="only for an instant.*mw.events") as caught:
            mw.Model(lambda x, p: 30 * dose(p) - x, 1, {"day": 4})
        assert caught[0].filename == __file__


def test_a_home_made_threshold_points_to_the_real_one():
    def equations(x, p):
        x[x < 1e-40] = 0
        return -x

    with pytest.warns(UserWarning, match="never the populations.*threshold"):
        mw.Model(equations, 1)


def test_the_largest_entry_may_have_been_meant_as_a_floor():
    with pytest.warns(UserWarning, match=r"np.maximum\(a, 0\)"):
        mw.Model(lambda x, p: -x * np.max(x - 1, 0), 2)


def test_an_except_whose_fallback_is_the_same_is_accepted():
    def equations(x, p):
        try:
            return math.exp(x[0])
        except TypeError:
            return np.exp(x[0])

    assert mw.Model(equations, 1).rates(1).item() == pytest.approx(math.e)


def test_dot_of_a_web():
    web = mw.FoodWeb.niche(6, 0.2, seed=1)
    model = mw.Model(lambda x, p: p.web.eats.dot(x) - web.eats.T.dot(x), web)
    x = np.arange(6.0)
    np.testing.assert_allclose(model.rates(x)[:, 0], web.eats @ x - x @ web.eats)


def test_only_a_new_record_is_compared(monkeypatch):
    calls, agree, settings = [], recording._agree, SimpleNamespace(k=1.2345)
    monkeypatch.setattr(recording, "_agree", lambda *a: calls.append(1) or agree(*a))
    model = mw.Model(lambda x, p: p.r * settings.k * x, 1, {"r": 1})
    model.replace(parameters={"r": 2})
    assert len(calls) == 1
    settings.k = 4
    assert model.replace(parameters={"r": 2}).rates(1).item() == 8 and len(calls) == 2


def test_models_made_on_threads_leave_warnings_switched_on():
    def make(k):
        time.sleep(0.05 * k)  # so that the comparisons would overlap, and end in this order
        mw.Model(lambda x, p: time.sleep(0.01) or k * x, 1)

    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(make, range(3)))
    assert warnings.filters == before


def test_a_helper_is_the_users_wherever_its_file_lies(tmp_path, monkeypatch):
    (folder := tmp_path / "my-packages").mkdir()
    text = "import numpy as np\ndef swap(x, p):\n    return np.array([x[1], x[0]])\n"
    (folder / "swapping.py").write_text(text)
    monkeypatch.syspath_prepend(folder)
    model = mw.Model(importlib.import_module("swapping").swap, 2)
    del sys.modules["swapping"]
    assert model.rates([1, 2]).values.ravel().tolist() == [2, 1]
    assert is_users("metaweb_utils.directed_dispersal.equations")
    assert not any(map(is_users, ["numpy.linalg", "functools", "metaweb_utils.model.model"]))
