"""The sections on a run's last analysis: its state, and the method's diagnostic fields."""

from collections.abc import Iterator

import numpy as np

from hpcda.io.attributes import text
from hpcda.report.content import Block, Heading, Plot
from hpcda.report.fields import Slices
from hpcda.report.folder import Folder
from hpcda.report.maps import Canvas, Panel


def last_state(folder: Folder) -> Iterator[Block]:
    with folder.open("final.nc") as dataset:
        if "state" not in dataset.variables:
            return
        slices = Slices(dataset, dataset["state"], {})
        if np.prod(slices.shape) < 4:
            return
        units, members = (
            text(dataset["state"], "units") or folder.state_units,
            dataset["state"].shape[0],
        )
        first = slices.read("state")
        total, squares = np.zeros_like(first), np.zeros_like(first)
        for member in range(1, members):
            apart = slices.read("state", {"member": member}) - first
            total, squares = total + apart, squares + apart**2
        centre = first + total / members
        shown = [Panel("Analysis mean", centre, "value", units, "State")]
        if "truth" in dataset.variables:
            truth = slices.read("truth")
            shown.append(Panel("Truth", truth, "value", units, "State"))
            shown.append(Panel("Analysis minus truth", centre - truth, "signed", units))
        if np.nan_to_num(squares).any():
            variance = np.maximum(squares - total**2 / members, 0) / (members - 1)
            shown.append(Panel("Analysis spread", np.sqrt(variance), "size", units))
        figure, notes = Canvas(slices).draw(shown)
    rows = f", in the first of {slices.others['row']} rows" if "row" in slices.others else ""
    yield Heading("The last analysis")
    yield Plot("last analysis", figure, f"The state at the end of the run{rows}.{notes}")


def diagnostics(folder: Folder) -> Iterator[Block]:
    """The fields that the method gave with its last analysis, such as a sensitivity."""
    with folder.open("diagnostics.nc") as dataset:
        stored = dataset.variables
        every = [n for n in stored if text(stored[n], "long_name") == n.replace("_", " ")]
        names = sorted(every, key=lambda name: (name.count("_"), name))[:6]  # wholes before parts
        if not names or np.prod((slices := Slices(dataset, stored[names[0]], {})).shape) < 4:
            return
        fields = {name.replace("_", " ").capitalize(): slices.read(name) for name in names}
        figure, notes = Canvas(slices).draw(
            [Panel(n, f, "signed" if (f < 0).any() else "size") for n, f in fields.items()]
        )
    yield Heading("Diagnostics")
    caption = f"{len(names)} of the {len(every)} fields in diagnostics.nc, each in its first row."
    yield Plot("diagnostics", figure, caption + notes)
