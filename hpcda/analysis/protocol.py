"""What every analysis method offers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

from hpcda.analysis.parts import Parts
from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.grids.slab import Layout, Slab
from hpcda.models.protocol import Model
from hpcda.observations.block import Observed
from hpcda.observations.sets import ObservationSet
from hpcda.parallel.world import World

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class NoSettings:
    """For a method with no keys of its own under ``[analysis]``."""


class Configured:
    """Holds the parsed sections of a configuration, and finds each by its settings class."""

    sections: Mapping[str, object]

    def optional(self, kind: type[T]) -> T | None:
        """The section of this class, if the method reads one."""
        return next((each for each in self.sections.values() if isinstance(each, kind)), None)

    def settings(self, kind: type[T]) -> T:
        """The section of this class."""
        found = self.optional(kind)
        assert found is not None, f"the method does not read {kind.__name__}"
        return found


@dataclass(frozen=True)
class Setup(Configured):
    """What a method is built from."""

    seed: int
    members: int
    layouts: Sequence[Layout]  #: one for each slab that it will be given
    sections: Mapping[str, object]  #: those that the method's ``sections`` names
    model: Model | None = None  #: None in a single analysis

    @property
    def world(self) -> World:
        return self.layouts[0].decomposition.world


@dataclass
class Outcome:
    """What one analysis reports, on one rank."""

    #: Whole numbers that are summed over ranks and cycles. Every rank gives the same names.
    counts: dict[str, int] = field(default_factory=dict)
    #: Figures that are the same on every rank; a run keeps one for each cycle.
    figures: dict[str, float] = field(default_factory=dict)
    #: Figures for each of this rank's subdomains, ascending.
    by_subdomain: dict[str, Floats] = field(default_factory=dict)
    #: (p, members), in the values' units, if the method perturbs the observations.
    perturbations: Floats | None = None
    #: Diagnostic fields (ny, nx, rows) to be written out, by name and slab number.
    fields: dict[tuple[str, int], Floats] = field(default_factory=dict)
    #: A smoother's members of ``lag`` cycles ago, for each slab; NaN until there are any.
    smoothed: list[Floats] = field(default_factory=list)
    lag: int = 0
    #: From a method that ``refits``: what its analysis predicts (p, members) for the window.
    fitted: Floats | None = None
    #: From a filter: the observations as its update saw them, and its factor on their anomalies.
    seen: tuple[Observed, float] | None = None


class Method:
    """A way to turn a forecast into an analysis. It knows no particular model, file or command.

    A new method is a subclass. What can be added to several methods, such as a smoother, is a
    :class:`Wrapper`.
    """

    #: The tables of the configuration that the method reads, and their settings classes.
    sections: ClassVar[Mapping[str, type]] = {"analysis": NoSettings}
    #: The fewest members that it works with.
    fewest_members: ClassVar[int] = 2
    #: Whether its outcome holds observation perturbations.
    perturbs: ClassVar[bool] = False
    #: Whether it runs the model itself, which rules out a single analysis of files.
    needs_model: ClassVar[bool] = False
    #: Whether it calls the model's tangent or adjoint, where it has them.
    linearises: ClassVar[bool] = False
    #: Whether it estimates fluxes by itself, through the model's adjoint.
    fits_fluxes: ClassVar[bool] = False
    #: Whether it is an ensemble filter whose update can also be applied to other slabs, as
    #: smoothers and the estimation of parameters need.
    is_filter: ClassVar[bool] = False
    #: Whether it has :meth:`analyse_parts`.
    in_parts: ClassVar[bool] = False
    #: Whether it follows each observation's own radii, and what each may update.
    localizes_tables: ClassVar[bool] = False
    #: Whether it runs the model through the window again from its analysis, and reports the fit.
    refits = False

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        #: The model steps in one cycle; None for the interval between observations.
        self.window: int | None = None
        #: The most passes of an iterated update, if the settings name a number.
        self.passes: int | None = None
        #: All that one cycle leaves to the next, so that a checkpoint can hold it. ``fields``
        #: are (ny, nx, rows, width) on the box of ``setup.layouts[n]``, under the key (name, n).
        #: ``notes`` are small arrays that are the same on every rank. A resumed run replaces
        #: the entries of both: keep no other reference to them.
        self.fields: dict[tuple[str, int], Floats] = {}
        self.notes: dict[str, Floats] = {}

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        """Advance the slabs to the window's end; return their predictions (p, members). Collective.

        A method that needs the state at the window's start keeps it here.
        """
        assert self.setup.model is not None
        return propagate(self.setup.model, slabs, window)

    def rerun(self, slabs: Sequence[Slab], window: Window) -> Floats:
        """As :meth:`forecast`, for a window that has been run before, and keeping nothing."""
        assert self.setup.model is not None
        return propagate(self.setup.model, slabs, window)

    def assumed_spread(self, slabs: Sequence[Slab], observations: ObservationSet) -> Floats | None:
        """The prior's error (p,) at the observations, if the members do not show it. Collective."""
        return None

    def assimilate(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        """Analyse the forecast of a window. A method that reruns the model does so here."""
        with self.setup.world.meter.phase["analysis"]:
            return self.analyse(slabs, observed, window.cycle)

    def analyse(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Outcome:
        """Turn the forecast in ``slabs`` into the analysis, in place. Collective."""
        raise NotImplementedError

    def analyse_parts(self, parts: Parts, observed: Observed, cycle: int) -> Outcome:
        """Give the bits of :meth:`analyse`, for members that come a few columns at a time."""
        raise NotImplementedError


class Wrapper(Method):
    """A method that adds to another, and shares its memory, so that a checkpoint holds both."""

    def __init__(self, inner: Method) -> None:
        super().__init__(inner.setup)
        self.inner, self.window, self.passes = inner, inner.window, inner.passes
        self.fields, self.notes = inner.fields, inner.notes

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        return self.inner.forecast(slabs, window)
