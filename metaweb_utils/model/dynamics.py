"""From the user's two records to what a kernel needs at each site."""

from functools import partial, reduce
from math import inf, log
from typing import Any

from metaweb_utils.kernels.tracing.derivative import Bounds, bounds, differentiate
from metaweb_utils.kernels.tracing.graph import Graph, Input, Record, Term
from metaweb_utils.model.kernel.slopes import WRONG_SURVIVAL
from metaweb_utils.model.safeguards import safeguarded
from metaweb_utils.model.system import Form

Terms = list[Term]
_FAR_END = Input.THERE | Input.THERE_PARAMETER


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


class Dynamics:
    """The record of each kind of site, or None if a form has no use for it.

    A patch's variables are the user's, their tangents or the integrals of the outputs, and then the
    `clock` and the `hazard` of a jump, whose positions are -1 if there are none. `flow` gives what
    leaves along a site's routes, of each of the `movers`, and `jumps` the rate of jumps of each of
    the `jumpers`. Either is `routed` if it looks at the far end of a route. `arriving` is False for
    the part of a species that is lost on the way.
    """

    def __init__(self, form: Form) -> None:
        graph, count = Graph(), len(form.equations.outputs)
        rates, marks, switch = safeguarded(graph, _joined(form.equations, _integrated(form)), form)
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
        self.local = Site(graph, rates, switch=switch)
        flow = Site(graph, flows, lowest, flow_switch)

        if form.patches_per_block > 1:
            self.local = _side_by_side(self.local, flow, movers, arriving, form)
            variances += [zero] * (len(rates) - len(variances))
            marks, variances = (
                sum(_on_both(graph, record, len(rates), form), [])
                for record in (graph.record(marks + flow_marks), graph.record(variances))
            )
        if form.patches_per_block or not movers:
            movers, flow_marks = [], []
        self.movers, self.jumpers = ([], movers) if form.jumping else (movers, [])
        self.flow, self.jumps = flow if self.movers else None, flow if self.jumpers else None
        self.hazard = len(rates) if self.jumps else -1
        if self.jumps and routed:
            self.local, self.movers = Site(graph, [*rates, zero], switch=switch), [self.hazard]
            self.flow = Site(graph, [-sum(flows, zero)], lowest, flow_switch)
        elif self.jumps:
            switch = switch.minimum(flow_switch)
            self.local = Site(graph, [*rates, sum(flows, zero)], lowest, switch)
        self.n_variables, width = len(rates) + bool(self.jumps), len(self.local.values.outputs)
        self.variance = Site(graph, variances) if form.variance else None
        self.watch_local = _watch(graph.record(marks), width)
        self.watch_flow = _watch(graph.record(flow_marks), width)


def _joined(first: Record, second: Record | None) -> Record:
    graph = Graph()
    return graph.record(graph.load(first) + graph.load(second)) if second else first


def _integrated(form: Form) -> Record | None:
    """The rates of two more variables for each output: its value, and whether that is undefined."""
    if form.outputs is None:
        return None
    graph = Graph()
    values = graph.load(form.outputs)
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
    weight, lowest = graph.input(Input.WEIGHT), reduce(Term.minimum, dict.fromkeys(speeds), zero)
    for i, (speed, share) in enumerate(zip(speeds, shares, strict=False)):
        for part, kept in [(flows, share), (lost, 1 - share)]:
            # The far end of a closed route may be empty, and the rule then NaN.
            part[i] = weight.select(weight * (speed * kept), 0) * graph.input(Input.STATE, i)
    for share in dict.fromkeys(shares):
        lowest = (share * (1 - share) < 0).select(WRONG_SURVIVAL, lowest)
    return flows, lost, lowest, marks, switch


def _watch(marks: Record, width: int) -> Site | None:
    """Its value changes at each landmark. In place of a rate of movement, it gives a number that
    is above 0 if there may be one between the state's least values and its greatest."""
    if not marks.outputs:
        return None
    graph = Graph()

    def given(kind: int, i: int) -> Bounds:
        return graph.input(kind, i), graph.input(kind, i + width if kind & Input.STATES else i)

    total = unsure = graph.term(0)
    for k, (least, most) in enumerate(bounds(graph, marks, given)):
        total += least * log(2 + k)
        unsure += least < most
    return Site(graph, [total], unsure)


def tangent_of(site: Site, width: int) -> Site:
    """A site of twice the width, which also gives the Jacobian times its second half."""
    graph = Graph()
    return Site(graph, _with_tangents(graph, site.values, width))


def _with_tangents(graph: Graph, record: Record, width: int) -> Terms:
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
