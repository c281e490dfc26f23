"""The user's function is its own twin: compiled rates equal NumPy's, and slopes its differences."""

import dataclasses
import functools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from numpy import array, zeros
from scipy import sparse, special
from twins import model as twin

import metaweb_utils as mw
from metaweb_utils.kernels.tracing.arrays import _UFUNCS, FUNCTIONS

MATRIX = np.array([[0, 1.5, 0], [-0.5, 0, 1], [2, 0, 0.25]])
SPARSE = sparse.csr_array(MATRIX)
# Each turns two vectors of three into one, is finite, and keeps clear of ties.
OPERATIONS = """
a + b; a - b; a * b; a / (1 + b * b); -a; +a; abs(a); a**2; a**3; (1 + a * a) ** -2; 2**a
abs(a) ** 0.5; abs(a) ** 1.3; abs(a) ** p.q; a**p.whole; (1 + abs(a)) ** np.tanh(b); a % 0.7071
a // 0.3183; a % (1 + abs(b)); divmod(a, 0.377)[1]; np.fmod(a, 0.577); np.float_power(abs(a), 1.5)
np.exp(-a * a); np.expm1(np.tanh(a)); np.exp2(np.sin(a)); np.log(1 + a * a); np.log1p(abs(a))
np.log2(2 + np.sin(a)); np.log10(2 + np.cos(a)); np.sqrt(1 + a * a); np.cbrt(a); np.square(a)
np.reciprocal(2 + np.sin(a)); np.tan(np.tanh(a)); np.sinh(np.sin(a)); np.cosh(np.cos(a))
np.arcsin(0.9 * np.sin(a)); np.arccos(0.9 * np.cos(a)); np.arctan(a); np.arcsinh(a); np.fabs(a)
np.hypot(a, b); np.logaddexp(a, b); special.expit(a); np.deg2rad(a) + np.radians(b)
np.floor(a + 0.123); np.ceil(a + 0.123); np.trunc(a + 0.123); np.rint(3.1 * a); np.round(a, 1)
np.sign(a - 0.123); np.heaviside(a - 0.123, 0.5); np.nan_to_num(np.log(a - 0.123), nan=1)
np.minimum(a, b + 0.123); np.maximum(a, 0.321); np.fmin(a, b + 0.123); np.fmax(a, np.nan)
np.clip(a, -0.321, 0.654); a.clip(min=0.123); np.where(a > 0.123, np.sqrt(a - 0.123), b)
np.select([a < 0.123, a < 0.654], [a, b], 2); np.interp(a, [-1.1, 0.123, 2.1], [1, -1, 3])
(a <= 0.321) * b; (a >= 0.321) + (b < 0.654); ((a > 0.123) & ~(b > 0.654)) * a; (a == b + 0.1) * 1
((a > 0.123) | (b > 0.654)) * a; ((a > 0.123) ^ (b > 0.654)) * a; (a != b + 0.1) * a
np.logical_and(a > 0.123, b + 9) * 1; np.logical_or(a > 0.123, b < 0.321).astype(float)
np.logical_xor(a > 0.123, np.logical_not(b > 0.321)) * b; np.isnan(np.log(a - 0.123)) * b
np.isfinite(a) * b + np.isinf(a); np.divide(a, b, out=np.zeros_like(a), where=b > 0.321)
MATRIX @ a; a @ MATRIX; p.matrix @ a; a * (a @ b); np.dot(MATRIX, a); a.dot(p.matrix); p.vector * a
(MATRIX @ np.outer(a, b)).sum(0); (a[:, None] * MATRIX * b).sum(axis=1); a * np.inner(a, b)
np.einsum("ij,j,i->i", MATRIX, a, b); np.tensordot(MATRIX, a, 1); np.kron(a, b)[::4]
np.convolve(a, b)[1:4]; np.polyval([1, -2, 0.5], a); a * np.vdot(a, b); a + np.trace(np.outer(a, b))
a * b.sum(); a * np.prod(b); a - b.mean(); a * np.max(b); a * b.min(); a + np.amax(b) - np.amin(b)
np.outer(a, b).mean(axis=0); np.add.outer(a, b).max(axis=-1); np.multiply.outer(a, b).prod(0)
np.subtract.outer(a, b).min(1, keepdims=True)[:, 0]; a * np.add.reduce(b); np.cumsum(a); b.cumprod()
np.diff(a, prepend=b[0]); a + np.var(b) + np.std(b + [0, 9, 0], ddof=1); a / np.linalg.norm(b + 9)
a * np.average(b, weights=[1, 2, 3]); a * np.sum(b, where=b > 0.123); a * sum(b)
a * np.any(b > 0.654) + np.all(b > 0.123); a * np.count_nonzero(b > 0.321); a + (b > 0.321).sum()
a[::-1]; a[[2, 0, 0]]; np.roll(a, 1); np.flip(a); np.take(a, [1, 1, 0]); np.tile(a, 2)[2:5]
np.repeat(a, 2)[1:4]; np.concatenate([a[:1], b[1:]]); np.concat([a[:2], [1.0]]); np.r_[a[0], b[:2]]
np.append(a[1:], b[0]); np.insert(a[1:], 1, b[0]); np.delete(np.hstack([a, b[0]]), 1)
np.stack([a, b], 1) @ [1, -2]; np.vstack([a, b]).T[:, 1]; np.column_stack([a, b]).ravel()[:3]
np.diag(a) @ b; np.diagonal(np.outer(a, b)); np.triu(np.outer(a, b)).sum(1); np.tril(MATRIX * a)[2]
np.split(np.hstack([a, b]), 2)[1]; np.array_split(np.hstack([a, b, a[:2]]), 3)[0]; np.copy(a)
np.reshape(a, (3, 1)).squeeze(); np.expand_dims(a, 0).flatten(); np.broadcast_to(a[1], 3)
np.atleast_2d(a)[0] + np.atleast_1d(b[0]); np.transpose(np.outer(a, b))[0]; np.fliplr(MATRIX * a)[0]
np.flipud(MATRIX * a)[0]; np.moveaxis(np.swapaxes(MATRIX * a, 0, 1), 0, 1)[1]; np.full(3, a[0]) * b
np.ones_like(a) + np.full_like(a, b[1]); np.bincount([0, 2, 2], a, 3); a * np.size(b) * np.ndim(b)
np.maximum(np.array([a[0], b[1], 0.5]), 0.123); np.exp(np.array([np.sin(a[0]), 1.0, 0.0]))
np.asarray([a, b]).sum(0) / np.shape(a)[0]; np.asanyarray(a) + np.ascontiguousarray(b); a * p.t
"""
OPERATIONS = [text.strip() for line in OPERATIONS.strip().splitlines() for text in line.split(";")]
PARAMETERS = {"q": 1.2, "whole": 3, "vector": [0.5, 0, -1], "matrix": MATRIX.T}


def typed(lines):
    scope = {"np": np, "special": special, "MATRIX": MATRIX}
    exec("def equations(x, p):\n    a, b = x[:3], x[3:]\n    " + "\n    ".join(lines), scope)
    return scope["equations"]


def assert_twins(model, state):
    with np.errstate(all="ignore"):
        rates, slopes = twin.rates(model, state), twin.jacobian(model, state)
    np.testing.assert_allclose(model.rates(state), rates, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(model.jacobian(state), slopes, rtol=1e-5, atol=1e-6)


def test_the_list_has_every_operation():
    written = " ".join(OPERATIONS)
    by_symbol = """absolute add subtract multiply divide floor_divide remainder power negative
        positive less less_equal greater greater_equal equal not_equal invert matmul bitwise_and
        bitwise_or bitwise_xor empty_like fill_diagonal"""
    assert {name for name in {*_UFUNCS, *FUNCTIONS} if name not in written} <= {*by_symbol.split()}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("first", range(0, len(OPERATIONS), 12))
def test_random_expressions(first, seed):
    """Each operation is the outermost once, on operands that others have made."""
    rng, lines = np.random.default_rng([seed, first]), []
    for outer in OPERATIONS[first : first + 12]:
        lines.append("a, b = x[:3], x[3:]")
        for inner in rng.choice(OPERATIONS, seed):
            lines.append(f"a, b = b, 2 * np.sin(0.5 * a + 1.0 * ({inner}))")
        lines.append(f"total = total + {rng.uniform(0.5, 1.5)} * ({outer})")
    equations = typed(["total = 0", *lines, "return np.concatenate([total, total * x[0]])"])
    landscape = mw.Landscape.chain([1, 2, 5][seed])
    model = mw.Model(equations, 3, PARAMETERS, traits=["u", "v", "w"], landscape=landscape)
    lowest = np.array([0.05, -1.5]).repeat(3)[:, None]
    assert_twins(model, rng.uniform(lowest, 1.5, (6, landscape.n_patches)))


def test_a_long_record_is_compiled_in_pieces():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 40))
    model = mw.Model(lambda x, p: x * np.exp(-x) * (matrix @ (x * (matrix.T @ x))), 40)
    assert len(model._system.equations) > 4000
    assert_twins(model, rng.random((40, 1)))


def filled(x, p):
    rates = np.zeros(3)
    rates[0] = x[1]
    rates[1:] += x[:2] * 2
    rates *= 0.5
    rates[rates < 0.2] = 0
    return rates


def helper(a, b):
    out = zeros(2)
    out[0], out[1] = np.maximum(array([a, b]), 0.4)
    return out


def importing(x, p):
    import numpy

    rates = numpy.empty_like(x)
    for i in range(len(x)):
        rates[i] = sum(MATRIX[i, j] * x[j] for j in range(3) if MATRIX[i, j])
    return rates


def scattered(x, p):
    rates, square = -np.ones(3) * math.sqrt(2), np.eye(3)
    np.add.at(rates, [0, 0, 2], x)
    np.fill_diagonal(square, x)
    alias = first = x[0]
    first += 1
    return square @ rates * alias + np.linalg.inv(np.eye(3) + MATRIX) @ x


def in_place(x, p):
    rates = MATRIX[0].copy()
    rates -= x
    x = x.copy()
    x[0] = 2 * x[1]
    return rates * x


@dataclasses.dataclass(frozen=True)
class Response:
    half: float

    def __call__(self, x, p):
        return self.saturate(x)

    def saturate(self, x):
        return np.array([a / (self.half + a) for a in x])


RULES = {"one": helper}


@pytest.mark.parametrize(
    "equations",
    [
        filled,
        importing,
        scattered,
        in_place,
        Response(0.3),
        Response(0.6).__call__,
        functools.partial(lambda rule, x, p: (*rule(x[0], x[1]), 1), helper),
        lambda x, p, rule=helper: (rule(x[0], x[1]), x[2]),
        lambda x, p: [*RULES["one"](x[0], x[2]), getattr(p, "absent", 2)],
        lambda x, p: MATRIX.dot(x) + (2 * MATRIX).T.dot(x) / MATRIX.sum(),
        lambda x, p: np.array([[1, 0, 2], [0, 3, 0], [1, 1, 1]]).dot(x) + MATRIX[0].dot(x),
        lambda x, p: sparse.csr_array(MATRIX) @ x,
        lambda x, p: SPARSE.T.dot(x) - x @ SPARSE + SPARSE.toarray()[0],
    ],
)
def test_the_ways_that_people_write(equations):
    assert_twins(mw.Model(equations, 3), np.array([[0.7], [0.3], [0.9]]))


def test_absent_links_cost_nothing():
    web = mw.FoodWeb.niche(60, 0.05, seed=1)
    model = mw.Model(lambda x, p: (x[:, None] * p.web.eats * x).sum(0), web)
    assert len(model._system.equations) <= 2 * web.n_links + web.n_species + 1


def test_a_zero_parameter_may_become_non_zero_without_a_compilation():
    model = mw.Model(lambda x, p: p.matrix @ x, 3, {"matrix": MATRIX})
    other = model.replace(parameters={"matrix": MATRIX + 1})
    assert other._system.form() == model._system.form()
    np.testing.assert_allclose(other.rates([1, 2, 3])[:, 0], (MATRIX + 1) @ [1, 2, 3])


def test_a_changed_global_is_seen_by_the_next_model_only():
    settings = SimpleNamespace(rate=np.array([1.0]))
    model = mw.Model(lambda x, p: settings.rate * x, 1)
    settings.rate[0] = 5
    assert (model.rates(1).item(), model.replace().rates(1).item()) == (1, 5)


@pytest.mark.parametrize(
    ("equations", "slopes"),
    [
        (lambda x, p: (x[0] ** p.q, x[1] ** (p.q - 0.5)), [[0, 0], [0, 1]]),
        (lambda x, p: (x[1] * np.sqrt(x[0]), x[0] ** (p.q - 1.5)), [[0, 0], [0, 0]]),
        (lambda x, p: np.where(x > 0, x * np.log(x), 2 * x), [[2, 0], [0, 2]]),
        (lambda x, p: (np.maximum(x[0], 0), abs(x[1])), [[1, 0], [0, 1]]),
        (lambda x, p: x * (1 - x / np.array([np.inf, 1])), [[1, 0], [0, 1]]),
    ],
)
def test_slopes_where_species_are_absent(equations, slopes):
    np.testing.assert_array_equal(mw.Model(equations, 2, {"q": 1.5}).jacobian(0), slopes)


def test_remainders_at_awkward_numbers():
    x = np.array([1.0, 0.3, 0.7, 49.0, 2.5])
    model = mw.Model(lambda x, p: (x % 0.1) + (x / p.k >= 1) + np.rint(x), 5, {"k": 49})
    np.testing.assert_allclose(model.rates(x)[:, 0], x % 0.1 + (x >= 49) + np.rint(x), atol=1e-13)


def test_a_negated_zero_leaves_other_zeros_positive():
    def equations(x, p):
        loss = np.array([0.0, 2.0])
        return -loss * x + np.exp(-1 / loss)

    np.testing.assert_allclose(mw.Model(equations, 2).rates(1)[:, 0], [0, np.exp(-0.5) - 2])
