"""From the user's records to the machine code that a kernel needs at each site."""

import threading
from functools import cached_property, lru_cache, partial, reduce
from math import inf, log
from typing import Any

from metaweb_utils.kernels.tracing import fused_steps
from metaweb_utils.kernels.tracing.derivative import Bounds, bounds, differentiate
from metaweb_utils.kernels.tracing.graph import ONE, STEPWISE, Graph, Input, Record, Term, is_input
from metaweb_utils.kernels.tracing.machine_code import Function
from metaweb_utils.model.kernel import slopes
from metaweb_utils.model.kernel.slopes import FLOW, LOCAL
from metaweb_utils.model.safeguards import safeguarded
from metaweb_utils.model.system import Form
from metaweb_utils.sweep.measures import check_interrupt

Terms = list[Term]
_FAR_END = Input.THERE | Input.THERE_PARAMETER
_NOT_GIVEN = Input.STATES | Input.LAST_SWITCH | Input.SOFTNESS
_AT_EACH_SWITCH = Input.GIVEN, Input.LAST_SWITCH, Input.SOFTNESS
_AT_EACH_STAGE = Input.STATE, Input.THERE, Input.CONSTANT
_WIDEST = 12  # variables in a fused step
_NO_SUMS = ("constant", "input", "mul", "truediv", "neg", "where", "minimum", "maximum")


class Site(Record):
    """The record of a block of patches, or of a bundle of routes.

    After its `values` come the lowest rate of movement per head, which must not be negative, and
    the time at which the equations next switch.
    """

    def __init__(self, graph: Graph, values: Terms, lowest: Any = 0, switch: Any = inf) -> None:
        record = graph.record([*values, lowest, switch])
        super().__init__(record.nodes, record.outputs)
        *outputs, self.lowest_movement, self.next_switch = self.outputs
        self.values = Record(self.nodes, outputs)


class Program:
    """A site in two parts: what parameters decide is done once, and the rest at every stage.

    `prepare` takes the inputs that `given` lists as (kind, index), and feeds `main`.
    """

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
        # Only optimised code fuses a product with a sum, so without sums the bits are the same.
        sums = any(node[0] not in _NO_SUMS for node in setting_up.nodes)
        self.prepare = _function(setting_up, _AT_EACH_SWITCH, 1, check_interrupt, optimised=sums)
        self.main = _function(self.record, _AT_EACH_STAGE, 1, check_interrupt)


class Dynamics:
    """The `sites` that one form needs, and their `programs`, by the names in `kernel.slopes`.

    A patch's variables are the user's, their tangents or the integrals of the outputs, and then the
    `clock` and the `hazard` of a jump, whose positions are -1 if there are none. FLOW gives what
    leaves along a site's routes, of each of the `movers`, and JUMPS the rate of jumps of each of
    the `jumpers`. Either is `routed` if it looks at the far end of a route. `arriving` is False for
    the part of a species that is lost on the way.
    """

    def __init__(self, form: Form) -> None:
        self.form, graph, count = form, Graph(), len(form.equations.outputs)
        equations = _joined(form.equations, form.outputs and _integrated(form.outputs))
        rates, marks, switch = safeguarded(graph, equations, form)
        variances = safeguarded(graph, form.variance, form)[0] if form.variance else []
        zero, weight = graph.term(0), graph.input(Input.WEIGHT)
        flows, lost, lowest, flow_marks, flow_switch = _flows(graph, form, count)
        if form.tangent:
            rates, flows, lost = (
                _with_tangents(graph, graph.record(x), count) for x in (rates, flows, lost)
            )

        parts = [rates, variances, marks, flows, lost, flow_marks, [lowest]]
        timed = any(term.reads & Input.TIME for part in parts for term in part)
        self.clock = len(rates) if timed else -1
        if timed:
            clock: Any = {(Input.TIME, 0): (Input.STATE, self.clock)}
            rates, variances, marks, flows, lost, flow_marks, (lowest,) = (
                graph.load(graph.record(part), lambda *x: graph.input(*clock.get(x, x)))
                for part in parts
            )
        is_open = graph.input(Input.OPEN)
        # An implicit step leaves out the lanes that hold no patch, so nothing may change there.
        rates = [is_open.select(rate, 0) for rate in rates] + [is_open] * timed
        listed = [(i, x) for part in (flows, lost) for i, x in enumerate(part) if x != zero]
        arriving = [part is flows for part in (flows, lost) for x in part if x != zero]
        movers, flows = [i for i, _ in listed], [x for _, x in listed]
        routed = not all(arriving) or any(x.reads & (_FAR_END | Input.DISTANCE) for x in flows)
        self.arriving, self.routed = arriving, routed and not form.patches_per_block
        lowest = weight.select(lowest, 0)
        self.sites = sites = {LOCAL: Site(graph, rates, switch=switch)}
        flow = Site(graph, flows, lowest, flow_switch)

        if form.patches_per_block > 1:
            sites[LOCAL] = _side_by_side(sites[LOCAL], flow, movers, arriving, form)
            variances += [zero] * (len(rates) - len(variances))
            marks, variances = (
                sum(_on_both(graph, record, len(rates), form), [])
                for record in (graph.record(marks + flow_marks), graph.record(variances))
            )
        if form.patches_per_block or not movers:
            movers, flow_marks = [], []
        else:
            sites[slopes.JUMPS if form.jumping else FLOW] = flow
        self.movers, self.jumpers = ([], movers) if form.jumping else (movers, [])
        self.hazard = len(rates) if self.jumpers else -1
        if self.jumpers and routed:
            sites[LOCAL], self.movers = Site(graph, [*rates, zero], switch=switch), [self.hazard]
            sites[FLOW] = Site(graph, [-sum(flows, zero)], lowest, flow_switch)
        elif self.jumpers:
            switch = switch.minimum(flow_switch)
            sites[LOCAL] = Site(graph, [*rates, sum(flows, zero)], lowest, switch)
        self.n_variables = len(rates) + bool(self.jumpers)
        self.width = len(sites[LOCAL].values.outputs)
        if form.variance:
            sites[slopes.VARIANCE] = Site(graph, variances)
        for which, part in {slopes.WATCH_LOCAL: marks, slopes.WATCH_FLOW: flow_marks}.items():
            if part:
                sites[which] = _watch(graph.record(part), self.width)
        self.programs = {which: Program(site) for which, site in sites.items()}
        self._fused: dict[bool, Function] = {}

    def fused(self, implicit: bool) -> Function | None:
        """A whole step as one function, if the system is small enough to gain by it."""
        method, longest = (fused_steps.implicit, 300) if implicit else (fused_steps.explicit, 120)
        rates = self.programs[LOCAL].record
        small = self.form.patches_per_block and len(rates) <= longest and self.width <= _WIDEST
        if small and implicit not in self._fused:
            self._fused[implicit] = Function(method(rates), _AT_EACH_STAGE, 1 + self.width)
        return self._fused.get(implicit)

    @cached_property
    def with_tangents(self) -> dict[int, Program]:
        """The programs, and those for a Jacobian, which are compiled when they are first wanted."""
        programs = dict(self.programs)
        for which in sorted({LOCAL, FLOW} & self.sites.keys()):
            values = _with_tangents(graph := Graph(), self.sites[which].values, self.width)
            programs[which + slopes.TANGENT] = Program(Site(graph, values))
        return programs


# Models that differ only in their equations, such as random webs, share their movement's code.
_function = lru_cache(maxsize=32)(Function)
_compiled = lru_cache(maxsize=32)(Dynamics)
_compiling = threading.Lock()


def compiled(form: Form) -> Dynamics:
    """The last few forms are kept, so a new value or landscape needs no new compilation."""
    with _compiling:
        return _compiled(form)


def _joined(first: Record, second: Record | None) -> Record:
    graph = Graph()
    return graph.record(graph.load(first) + graph.load(second)) if second else first


def _integrated(outputs: Record) -> Record:
    """The rates of two more variables for each output: its value, and whether that is undefined."""
    graph = Graph()
    values = graph.load(outputs)
    finite = {x: (x - x).equals(0) for x in values}
    return graph.record([finite[x].select(x, 0) for x in values] + [1 - finite[x] for x in values])


def _flows(graph: Graph, form: Form, count: int) -> tuple[Terms, Terms, Term, Terms, Term]:
    """What a route delivers of each variable and what it loses, the lowest rate of movement, the
    landmarks and the next switch."""
    zero = graph.term(0)
    flows, lost = [zero] * count, [zero] * count
    if form.movement is None:
        return flows, lost, zero, [], graph.term(inf)
    both, marks, switch = safeguarded(graph, _joined(form.movement, form.survival), form)
    speeds = both[: form.n_species]
    shares = both[form.n_species :] or [graph.term(1)] * form.n_species
    weight, lowest = (
        graph.input(Input.WEIGHT),
        reduce(Term.minimum, dict.fromkeys(speeds), zero),
    )
    for i, (speed, share) in enumerate(zip(speeds, shares, strict=False)):
        for part, kept in [(flows, share), (lost, 1 - share)]:
            # The far end of a closed route may be empty, and the rule then NaN.
            part[i] = weight.select(weight * (speed * kept), 0) * graph.input(Input.STATE, i)
    for share in dict.fromkeys(shares):
        lowest = (share * (1 - share) < 0).select(slopes.WRONG_SURVIVAL, lowest)
    return flows, lost, lowest, marks, switch


def _watch(marks: Record, width: int) -> Site:
    """Its value changes at each landmark. In place of a rate of movement, it gives a number that
    is above 0 if there may be one between the state's least values and its greatest."""
    graph = Graph()

    def given(kind: int, i: int) -> Bounds:
        return graph.input(kind, i), graph.input(kind, i + width if kind & Input.STATES else i)

    total = unsure = graph.term(0)
    for k, (least, most) in enumerate(bounds(graph, marks, given)):
        total += least * log(2 + k)
        unsure += least < most
    return Site(graph, [total], unsure)


def _with_tangents(graph: Graph, record: Record, width: int) -> Terms:
    """Its results, and then its Jacobian times the second half of a state of twice the width."""

    def change(kind: int, index: int) -> Term | float:
        return graph.input(kind, width + index) if kind & Input.STATES else 0

    values, changes = differentiate(graph, record, change)
    return values + changes


def _on_both(graph: Graph, record: Record, width: int, form: Form) -> list[Terms]:
    """A record's results on each of two patches side by side, or on the route out of it."""

    def given(patch: int, kind: int, index: int) -> Term:
        end = 1 - patch if kind & _FAR_END else patch
        if kind & Input.STATES:
            return graph.input(Input.STATE, end * width + index)
        if kind & Input.PARAMETERS:
            first = end * (form.n_parameters + 2 * len(form.ramps))
            return graph.input(Input.PARAMETER, first + index)
        return graph.input(kind, index if kind in (Input.LAST_SWITCH, Input.SOFTNESS) else patch)

    return [graph.load(record, partial(given, patch)) for patch in (0, 1)]


def _side_by_side(local: Site, flow: Site, movers: list[int], arriving: Any, form: Form) -> Site:
    """Two patches and the routes between them, as one site."""
    graph, width = Graph(), len(local.values.outputs)
    (*first, _, switch), (*second, _, second_switch) = _on_both(graph, local, width, form)
    (*out, low_out, switch_out), (*back, low_back, switch_back) = _on_both(graph, flow, width, form)
    for i, leaves, returns, arrives in zip(movers, out, back, arriving, strict=True):
        if arrives:
            first[i], second[i] = first[i] + (returns - leaves), second[i] - (returns - leaves)
        else:
            first[i], second[i] = first[i] - leaves, second[i] - returns
    switch = reduce(Term.minimum, [switch, second_switch, switch_out, switch_back], switch)
    return Site(graph, first + second, low_out.minimum(low_back), switch)
