"""From the user's two records to what a kernel needs at each site."""

import math
from collections.abc import Callable
from typing import Any

from metaweb_utils.kernels.tracing.derivative import bounds, differentiate
from metaweb_utils.kernels.tracing.graph import ONE, ZERO, Graph, Input, Record, Term
from metaweb_utils.model.kernel.slopes import WRONG_SURVIVAL
from metaweb_utils.model.safeguards import safeguarded
from metaweb_utils.model.system import Form

_OF_A_ROUTE = Input.THERE | Input.THERE_PARAMETER | Input.DISTANCE


class Site(Record):
    """The record of a block of patches, or of a bundle of routes.

    After its `values` come the lowest rate of movement per head, which must not be negative, and
    the time at which the equations next switch.
    """

    def __init__(
        self, graph: Graph, values: list[int], lowest: int = ZERO, switch: int | None = None
    ) -> None:
        switch = graph.constant(math.inf) if switch is None else switch
        record = graph.record([*values, lowest, switch])
        super().__init__(record.nodes, record.outputs)
        *values, self.lowest_movement, self.next_switch = self.outputs
        self.values = Record(self.nodes, values)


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
        weight = graph.input(Input.WEIGHT)
        flows, lost, lowest, flow_marks, flow_switch = _flows(graph, form, count)
        if form.tangent:
            rates, flows, lost = (
                _with_tangents(graph, graph.record(x), count) for x in (rates, flows, lost)
            )

        parts = [rates, variances, marks, flows, lost, flow_marks, [lowest]]
        timed = any(graph.reads[number] & Input.TIME for part in parts for number in part)
        self.clock = len(rates) if timed else -1
        if timed:
            clock: Any = {(Input.TIME, 0): (Input.STATE, self.clock)}
            rates, variances, marks, flows, lost, flow_marks, (lowest,) = (
                graph.load(graph.record(part), lambda *x: graph.input(*clock.get(x, x)))
                for part in parts
            )
        rates = [graph.apply("where", graph.input(Input.OPEN), rate, ZERO) for rate in rates]
        # An implicit step leaves out the lanes that hold no patch, so nothing may change there.
        rates += [graph.input(Input.OPEN)] * timed
        listed = [(i, flow, part is flows) for part in (flows, lost) for i, flow in enumerate(part)]
        movers, flows, arriving = ([x[k] for x in listed if x[1] != ZERO] for k in range(3))
        routed = not all(arriving) or any(graph.reads[flow] & _OF_A_ROUTE for flow in flows)
        self.arriving, self.routed = arriving, routed and not form.patches_per_block
        lowest = graph.apply("where", weight, lowest, ZERO)
        self.local = Site(graph, rates, switch=switch)
        flow = Site(graph, flows, lowest, flow_switch)

        if form.patches_per_block > 1:
            self.local = _side_by_side(self.local, flow, movers, arriving, form)
            variances += [ZERO] * (len(rates) - len(variances))
            marks, variances = (
                [n for u in (0, 1) for n in graph.load(record, _on(graph, u, len(rates), form))]
                for record in (graph.record(marks + flow_marks), graph.record(variances))
            )
        if form.patches_per_block or not movers:
            movers, flow_marks = [], []
        self.movers, self.jumpers = ([], movers) if form.jumping else (movers, [])
        self.flow, self.jumps = flow if self.movers else None, flow if self.jumpers else None
        self.hazard = len(rates) if self.jumps else -1
        total = graph.fold("add", flows if self.jumps else [], ZERO)
        if self.jumps and routed:
            self.local, self.movers = Site(graph, [*rates, ZERO], switch=switch), [self.hazard]
            self.flow = Site(graph, [graph.apply("neg", total)], lowest, flow_switch)
        elif self.jumps:
            switch = graph.apply("minimum", switch, flow_switch)
            self.local = Site(graph, [*rates, total], lowest, switch)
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
    values = [Term(graph, number) for number in graph.load(form.outputs)]
    finite = [x.apply("eq", x - x, 0) for x in values]
    rates = [x.apply("where", known, x, 0) for x, known in zip(values, finite, strict=True)]
    return graph.record(x.number for x in [*rates, *(1 - known for known in finite)])


def _flows(
    graph: Graph, form: Form, count: int
) -> tuple[list[int], list[int], int, list[int], int]:
    """What a route delivers of each variable and what it loses, the lowest rate of movement, the
    landmarks and the next switch."""
    flows, lost = [ZERO] * count, [ZERO] * count
    if form.movement is None:
        return flows, lost, ZERO, [], graph.constant(math.inf)
    both, marks, switch = safeguarded(graph, _joined(form.movement, form.survival), form)
    speeds, shares = both[: form.n_species], both[form.n_species :] or [ONE] * form.n_species
    weight, lowest = graph.input(Input.WEIGHT), graph.fold("minimum", dict.fromkeys(speeds), ZERO)
    for i, (speed, share) in enumerate(zip(speeds, shares, strict=False)):
        for part, kept in [(flows, share), (lost, graph.apply("sub", ONE, share))]:
            rate = graph.apply("mul", weight, graph.apply("mul", speed, kept))
            # The far end of a closed route may be empty, and the rule then NaN.
            part[i] = graph.apply(
                "mul", graph.apply("where", weight, rate, ZERO), graph.input(Input.STATE, i)
            )
    for share in dict.fromkeys(shares):
        wrong = graph.apply("lt", (Term(graph, share) * (1 - Term(graph, share))).number, ZERO)
        lowest = graph.apply("where", wrong, graph.constant(WRONG_SURVIVAL), lowest)
    return flows, lost, lowest, marks, switch


def _watch(marks: Record, width: int) -> Site | None:
    """Its value changes at each landmark. In place of a rate of movement, it gives a number that
    is above 0 if there may be one between the state's least values and its greatest."""
    if not marks.outputs:
        return None
    graph = Graph()

    def given(kind: int, index: int) -> tuple[int, int]:
        beyond = width if kind in (Input.STATE, Input.THERE) else 0
        return graph.input(kind, index), graph.input(kind, index + beyond)

    total = unsure = Term(graph, ZERO)
    for k, (least, most) in enumerate(bounds(graph, marks, given)):
        total += Term(graph, least) * math.log(2 + k)
        unsure += Term(graph, graph.apply("lt", least, most))
    return Site(graph, [total.number], unsure.number)


def tangent_of(site: Site, width: int) -> Site:
    """A site of twice the width, which also gives the Jacobian times its second half."""
    graph = Graph()
    return Site(graph, _with_tangents(graph, site.values, width))


def _with_tangents(graph: Graph, record: Record, width: int) -> list[int]:
    def change(kind: int, index: int) -> int:
        return graph.input(kind, width + index) if kind in (Input.STATE, Input.THERE) else ZERO

    values, changes = differentiate(graph, record, change)
    return values + changes


def _on(graph: Graph, patch: int, width: int, form: Form) -> Callable[[int, int], int]:
    """The inputs of one of two patches that lie side by side, or of the route out of it."""

    def given(kind: int, index: int) -> int:
        end = 1 - patch if kind in (Input.THERE, Input.THERE_PARAMETER) else patch
        if kind in (Input.STATE, Input.THERE):
            return graph.input(Input.STATE, end * width + index)
        if kind in (Input.PARAMETER, Input.THERE_PARAMETER):
            return graph.input(
                Input.PARAMETER, end * (form.n_parameters + 2 * len(form.ramps)) + index
            )
        return graph.input(kind, index if kind in (Input.LAST_SWITCH, Input.SOFTNESS) else patch)

    return given


def _side_by_side(
    local: Site, flow: Site, movers: list[int], arriving: list[Any], form: Form
) -> Site:
    """Two patches and the routes between them, as one site."""
    graph, width = Graph(), len(local.values.outputs)

    def both(site: Site) -> list[list[int]]:
        return [graph.load(site, _on(graph, patch, width, form)) for patch in (0, 1)]

    (*first, _, first_switch), (*second, _, second_switch) = both(local)
    (*out, lowest_out, switch_out), (*back, lowest_back, switch_back) = both(flow)
    for k, i in enumerate(movers):
        if arriving[k]:
            net = graph.apply("sub", back[k], out[k])
            first[i] = graph.apply("add", first[i], net)
            second[i] = graph.apply("sub", second[i], net)
        else:
            first[i] = graph.apply("sub", first[i], out[k])
            second[i] = graph.apply("sub", second[i], back[k])
    lowest = graph.apply("minimum", lowest_out, lowest_back)
    switches = [first_switch, second_switch, switch_out, switch_back]
    return Site(graph, first + second, lowest, graph.fold("minimum", switches, first_switch))
