"""A derivation: the steps that lead from a model's variables to one quantity."""

from collections.abc import Iterator
from dataclasses import dataclass

from hpcda.observations.quantities.rule import Rule


@dataclass(frozen=True)
class Read:
    """A stored variable, as ``scale × value + offset``."""

    name: str
    scale: float = 1.0
    offset: float = 0.0
    #: Whether its categories are added up.
    total: bool = False


@dataclass(frozen=True)
class Given:
    """One of ``rule.GIVEN``."""

    name: str


@dataclass(frozen=True)
class Apply:
    """A rule, applied to the results of other steps."""

    rule: Rule
    inputs: tuple["Step", ...]


@dataclass(frozen=True)
class Component:
    """The eastward or northward component of a vector. One of its ``parts`` may be unknown."""

    northward: bool
    #: The stored components: eastward and northward if ``geographic``, else along x and y.
    parts: tuple["Step | None", "Step | None"]
    geographic: bool
    #: The angle from east to x in radians, if the files give it.
    angle: "Step | None" = None


@dataclass(frozen=True)
class Nearest:
    """A quantity that has levels, at the level nearest the ground or the sea's surface."""

    step: "Step"


@dataclass(frozen=True)
class Below:
    """A quantity's integral over ln p, from the observation to the level nearest the ground."""

    step: "Step"


Step = Read | Given | Apply | Component | Nearest | Below


def walk(step: Step | None) -> Iterator[Step]:
    """A step and all that it rests on. What is being converted comes before what only helps."""
    if step is None:
        return
    yield step
    inputs: tuple[Step | None, ...] = ()
    if isinstance(step, Apply):
        inputs = step.inputs
    elif isinstance(step, Component):
        inputs = (*step.parts[:: -1 if step.northward else 1], step.angle)
    elif isinstance(step, Nearest | Below):
        inputs = (step.step,)
    for each in inputs:
        yield from walk(each)


def variables(step: Step) -> list[str]:
    """The variables that a step reads, the one that it converts first."""
    return list(dict.fromkeys(each.name for each in walk(step) if isinstance(each, Read)))


def assumptions(step: Step) -> list[str]:
    """What a step takes for granted."""
    rules = (each.rule for each in walk(step) if isinstance(each, Apply))
    return list(dict.fromkeys(rule.assumes for rule in rules if rule.assumes))
