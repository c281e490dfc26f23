"""Compiles a site in two parts: what parameters decide is done once, the rest at every stage."""

import functools
import threading
from collections.abc import Callable

from metaweb_utils.kernels.tracing import fused_steps
from metaweb_utils.kernels.tracing.graph import ONE, STEPWISE, Graph, Input, Record, Term, is_input
from metaweb_utils.kernels.tracing.machine_code import Function
from metaweb_utils.model.dynamics import Dynamics, Site, tangent_of
from metaweb_utils.model.kernel import slopes
from metaweb_utils.model.kernel.slopes import FLOW, LOCAL
from metaweb_utils.model.system import Form
from metaweb_utils.sweep.measures import check_interrupt

_NOT_GIVEN = Input.STATES | Input.LAST_SWITCH | Input.SOFTNESS
_AT_EACH_STAGE = Input.STATE, Input.THERE, Input.CONSTANT
_WIDEST_FUSED = 12
_NO_SUMS = ("constant", "input", "mul", "truediv", "neg", "where", "minimum", "maximum")


class Program:
    """`prepare` takes the inputs that `given` lists as (kind, index), and feeds `main`."""

    def __init__(self, site: Site) -> None:
        fixed, varying = Graph(), Graph()
        constants: dict[int, int] = {}
        given: dict[tuple[int, int], int] = {}
        varies = site.downstream(lambda node: is_input(node, Input.STATES))
        # In what feeds a comparison, the last digit can matter.
        exact = site.upstream(n for node in site.nodes if node[0] in STEPWISE for n in node[1:])
        copies: list[int] = []  # each node's number in the graph that computes it

        def handed_over(copy: int) -> int:
            if copy in fixed.constants:
                return varying.constant(fixed.constants[copy])
            return varying.input(Input.CONSTANT, constants.setdefault(copy, len(constants))).number

        def at_each_stage(number: int) -> int:
            return copies[number] if number in varies else handed_over(copies[number])

        for number, node in enumerate(site.nodes):
            if node[0] == "input" and not is_input(node, _NOT_GIVEN):
                copy = fixed.input(Input.GIVEN, given.setdefault(node[1:], len(given))).number
            elif number not in varies or node[0] == "input":
                copy = (varying if number in varies else fixed).copy_node(node, copies)
            elif node[0] == "truediv" and node[2] not in varies and number not in exact:
                reciprocal = handed_over(fixed.apply("truediv", ONE, copies[node[2]]))
                copy = varying.apply("mul", copies[node[1]], reciprocal)
            else:
                copy = varying.apply(node[0], *map(at_each_stage, node[1:]))
            copies.append(copy)
        results = *site.values.outputs, site.lowest_movement
        self.record = varying.record(Term(varying, at_each_stage(number)) for number in results)
        setting_up = fixed.record(Term(fixed, n) for n in [*constants, copies[site.next_switch]])
        self.given, self.n_constants = list(given), len(constants)
        self.prepare = _function(setting_up, seldom=True)
        self.main = _function(self.record, seldom=False)


@functools.lru_cache(maxsize=32)
def _function(record: Record, *, seldom: bool) -> Function:
    """Models that differ only in their equations, such as random webs, share their movement."""
    if not seldom:
        return Function(record, _AT_EACH_STAGE, 1, check_interrupt)
    # Only optimised code fuses a product with a sum, so without sums the bits are the same.
    quick = all(node[0] in _NO_SUMS for node in record.nodes)
    kinds = Input.GIVEN, Input.LAST_SWITCH, Input.SOFTNESS
    return Function(record, kinds, 1, check_interrupt, optimised=not quick)


class Compiled:
    """The programs of one form. The tangent ones are compiled when they are first wanted."""

    def __init__(self, form: Form) -> None:
        self.form, self.dynamics = form, Dynamics(form)
        self.width = self.dynamics.n_variables * max(form.patches_per_block, 1)
        sites = {
            LOCAL: self.dynamics.local,
            FLOW: self.dynamics.flow,
            slopes.JUMPS: self.dynamics.jumps,
            slopes.WATCH_LOCAL: self.dynamics.watch_local,
            slopes.WATCH_FLOW: self.dynamics.watch_flow,
            slopes.VARIANCE: self.dynamics.variance,
        }
        self.sites = {which: site for which, site in sites.items() if site is not None}
        self.programs = {which: Program(site) for which, site in self.sites.items()}

    @functools.cached_property
    def fused_explicit(self) -> Function | None:
        """A whole step as one function, if the system is small enough to gain by it."""
        return self._fused(fused_steps.explicit, 120)

    @functools.cached_property
    def fused_implicit(self) -> Function | None:
        return self._fused(fused_steps.implicit, 300)

    def _fused(self, method: Callable[..., Record], longest: int) -> Function | None:
        rates = self.programs[LOCAL].record
        if not self.form.patches_per_block or len(rates) > longest or self.width > _WIDEST_FUSED:
            return None
        return Function(method(rates), _AT_EACH_STAGE, 1 + self.width)

    @functools.cached_property
    def with_tangents(self) -> dict[int, Program]:
        return self.programs | {
            which + slopes.TANGENT: Program(tangent_of(site, self.width))
            for which, site in self.sites.items()
            if which in (LOCAL, FLOW)
        }


_compiled = functools.lru_cache(maxsize=32)(Compiled)
_compiling = threading.Lock()


def compiled(form: Form) -> Compiled:
    """The last few forms are kept, so a new value or landscape needs no new compilation."""
    with _compiling:
        return _compiled(form)
