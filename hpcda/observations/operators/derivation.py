"""Carry out a derivation at the places of some observations, member by member."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.observations.operators import nodes, vectors
from hpcda.observations.operators.sampling import Sampling, Stencil
from hpcda.observations.quantities import rule
from hpcda.observations.quantities.air import bearing
from hpcda.observations.quantities.planner import Stored
from hpcda.observations.quantities.steps import (
    Apply,
    Below,
    Component,
    Given,
    Nearest,
    Read,
    Step,
    variables,
    walk,
)
from hpcda.observations.sampler import ObservationOperator
from hpcda.state.variables import is_direction

#: Computes (p, members), or (k, p, members) at k nodes, from the operator's inputs by their keys.
Term = Callable[[Mapping[str, Floats]], Floats]
#: Chooses a variable's points and weights for each observation.
Chooser = Callable[[str], Stencil]


class Derivation:
    """Turns steps into terms, and gathers the inputs that those need. All of it is collective.

    ``given`` holds a number (p,) for each observation under the names in ``rule.GIVEN``.
    ``anchor_of`` names the variable at whose points a step is computed.
    """

    def __init__(
        self,
        sampling: Sampling,
        stored: Mapping[str, Stored],
        given: Mapping[str, Floats],
        anchor_of: Callable[[Step], str],
    ) -> None:
        self.sampling, self._stored = sampling, stored
        self._given, self._anchor_of = given, anchor_of
        self._inputs: dict[str, Stencil | Array] = {}
        self._terms: dict[tuple[Step, Chooser], Term] = {}

    def operator(self, term: Term) -> ObservationOperator:
        """The operator that predicts a term."""

        def predict(**inputs: Floats) -> Floats:
            with np.errstate(all="ignore"):
                return term(inputs)

        return self.sampling.operator(predict, **self._inputs)

    def mean(self, step: Step) -> Floats:
        """The members' mean of a step, as they are now: (p,), with NaN for rejected rows."""
        sampling = self.sampling
        own = Derivation(sampling, self._stored, self._given, self._anchor_of)
        operator = own.operator(own.at_place(step))
        assert operator.transform is not None
        result = np.full(len(sampling.rows), np.nan)
        values = operator.transform(operator.sample(sampling.state.values))
        result[sampling.table.live(sampling.rows)] = values.mean(axis=1)
        return result

    def at_place(self, step: Step, choose: Chooser | None = None) -> Term:
        """A step at the observations themselves."""
        key = (step, choose or self.sampling.at_level)
        if key not in self._terms:
            self._terms[key] = self._at_place(*key)
        return self._terms[key]

    def constant(self, values: Array) -> Term:
        """An array (p, ...) that does not depend on the members."""
        return self._input(values)

    def _at_place(self, step: Step, choose: Chooser) -> Term:
        if isinstance(step, Nearest):
            return self.at_place(step.step, self._nearest)
        if isinstance(step, Below):
            return self.at_place(step.step, self._below)
        if isinstance(step, Given):
            if step.name in self._given:
                return self._input(self._given[step.name][:, None])
            anchor = self.sampling.anchor.name
            return self._interpolated(step, choose(anchor), choose)
        if isinstance(step, Component):
            return self._component(step, choose)
        if isinstance(step, Apply) and (step.rule.interpolates_first or _spans_levels(step)):
            return _applied(step, [self._helper(each, step, choose) for each in step.inputs])
        if isinstance(step, Read):
            return self._read(step, choose)
        if not variables(step):
            return _applied(step, [self.at_place(each, choose) for each in step.inputs])
        return self._interpolated(step, choose(self._anchor_of(step)), choose)

    def _helper(self, step: Step, parent: Step, choose: Chooser) -> Term:
        """An input of a rule. A vertical coordinate is that of the variable being converted."""
        if isinstance(step, Nearest) and isinstance(step.step, Given):
            return self._helper(step.step, parent, self._nearest)
        if isinstance(step, Given) and step.name not in self._given and variables(parent):
            return self._interpolated(step, choose(self._anchor_of(parent)), choose)
        return self.at_place(step, choose)

    def _read(self, step: Read, choose: Chooser) -> Term:
        stored, sampling = self._stored[step.name], self.sampling
        stencil = nodes.all_levels(sampling, step.name) if step.total else choose(step.name)
        if stored.weights and (step.total or not stored.categories):
            if not stored.categories:
                stencil = nodes.with_coincident(sampling, stencil)
            return self._weighted_mean(step, stored.weights, stencil, choose)
        if is_direction(stored.quantity):
            east, north = (
                self._sum(_mapped(turn, self._at_nodes(step, stencil, choose)), stencil.weights)
                for turn in (lambda a: np.sin(np.radians(a)), lambda a: np.cos(np.radians(a)))
            )
            return lambda inputs: bearing(east(inputs), north(inputs))
        return _scaled(step, self._input(stencil))

    def _weighted_mean(self, step: Read, by: str, stencil: Stencil, choose: Chooser) -> Term:
        """Σ w f x / Σ w f over the nodes that have a value, with weights w and fractions f."""
        values, shares = (self._at_nodes(each, stencil, choose) for each in (step, Read(by)))

        def known(inputs: Mapping[str, Floats], factor: Floats | float) -> Floats:
            share = shares(inputs)
            return np.where(np.isnan(values(inputs) + share), 0.0, share * factor)

        total = self._sum(lambda inputs: known(inputs, values(inputs)), stencil.weights)
        weight = self._sum(lambda inputs: known(inputs, 1.0), stencil.weights)
        return lambda inputs: total(inputs) / weight(inputs)

    def _component(self, step: Component, choose: Chooser) -> Term:
        stencils = [choose(self._anchor_of(part)) if part else None for part in step.parts]
        angle = None
        if step.angle is not None:
            cosine, sine = (
                self.mean(Apply(rule.Rule("", (), turn), (step.angle,)))
                for turn in (np.cos, np.sin)
            )
            angle = np.arctan2(sine, cosine)
        weights = vectors.weights(self.sampling, stencils, step.northward, step.geographic, angle)
        terms = [
            self._input(stencil._replace(weights=own * part.scale))
            if isinstance(part, Read)
            else self._sum(self._at_nodes(part, stencil, choose), own)
            for part, stencil, own in zip(step.parts, stencils, weights, strict=True)
            if part and stencil and own is not None
        ]
        return lambda inputs: sum((term(inputs) for term in terms[1:]), terms[0](inputs))

    def _interpolated(self, step: Step, stencil: Stencil, choose: Chooser) -> Term:
        return self._sum(self._at_nodes(step, stencil, choose), stencil.weights)

    def _at_nodes(self, step: Step, stencil: Stencil, choose: Chooser) -> Term:
        """A step at each of a stencil's points. What has no value there is interpolated instead."""
        if isinstance(step, Apply) and not (step.rule.interpolates_first or _spans_levels(step)):
            return _applied(step, [self._at_nodes(each, stencil, choose) for each in step.inputs])
        if isinstance(step, Read) and (not step.total or step.name == stencil.variable.name):
            own = nodes.of_variable(self.sampling, stencil, step.name)
            if own is not None:
                return _scaled(step, self._input(own))
        if isinstance(step, Given) and step.name not in self._given:
            levels = self._input(nodes.coordinate(self.sampling, stencil, step.name))
            return lambda inputs: levels(inputs).T[:, :, None]
        return _mapped(lambda values: values[None], self.at_place(step, choose))

    def _sum(self, term: Term, weights: Floats) -> Term:
        """The sum of a term over its nodes, with ``weights`` (p, k)."""
        given = self._input(weights)

        def total(inputs: Mapping[str, Floats]) -> Floats:
            shares = given(inputs).T[:, :, None]
            parts = np.where(shares == 0, 0.0, shares * term(inputs))
            return sum(parts[1:], parts[0])  # one order of additions, whatever the shape

        return total

    def _nearest(self, name: str) -> Stencil:
        return nodes.nearest_surface(self.sampling, name)

    def _below(self, name: str) -> Stencil:
        return nodes.integral_below(self.sampling, name)

    def _input(self, given: Stencil | Array) -> Term:
        key = f"input_{len(self._inputs)}"
        self._inputs[key] = given
        return lambda inputs: inputs[key]


def _spans_levels(step: Step) -> bool:
    """Whether what a step converts chooses its own levels, and so has no nodes of its own."""
    first = next((each for each in walk(step) if isinstance(each, Read | Below | Nearest)), None)
    return first.total if isinstance(first, Read) else first is not None


def _applied(step: Apply, terms: list[Term]) -> Term:
    return lambda inputs: step.rule.function(*(term(inputs) for term in terms))


def _mapped(function: Callable[[Floats], Floats], term: Term) -> Term:
    return lambda inputs: function(term(inputs))


def _scaled(step: Read, term: Term) -> Term:
    if (step.scale, step.offset) == (1, 0):
        return term
    return _mapped(partial(_linear, step.scale, step.offset), term)


def _linear(scale: float, offset: float, values: Floats) -> Floats:
    return scale * values + offset
