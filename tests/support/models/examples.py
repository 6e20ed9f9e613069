"""Run the configuration on a model's page of the manual, with changes."""

import importlib
import itertools
import re
import tomllib

import pandas as pd
import tomli_w
import xarray as xr

from tests.support.commands import ROOT
from tests.support.fields import Output, run


class Example:
    """The files of docs/models/NAME.md in a folder. ``change`` alters each member's dataset."""

    def __init__(self, world, folder, name, change=lambda dataset: dataset):
        self.world, self.folder, self._numbers = world, folder, itertools.count()
        self.model = importlib.import_module(f"tests.support.models.{name.replace('-', '_')}")
        self.model.write_example(folder, change)
        page = (ROOT / f"docs/models/{name}.md").read_text()
        self.settings = tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])

    def configure(self, rows=None, **ensemble):
        """``rows`` replace the reports, and the other arguments some keys of [ensemble]."""
        settings = {**self.settings, "ensemble": {**self.settings["ensemble"], **ensemble}}
        if "variables" in ensemble:
            settings["ensemble"].pop("bounds", None)
        if rows is not None:
            pd.DataFrame(rows).to_csv(self.folder / "rows.csv", index=False)
            settings["observations"] = [{"file": "rows.csv"}]
        (self.folder / "case.toml").write_text(tomli_w.dumps(settings))
        return self.folder / "case.toml"

    def __call__(self, rows=None, **ensemble):
        out = self.folder / f"out{next(self._numbers)}"
        return Output(out, run(self.world, self.configure(rows, **ensemble), out))

    def before_and_after(self, result, name):
        """One member's file, as it was and as it has been written."""
        folders = (self.folder, result.folder / "members")
        return [xr.load_dataset(folder / name, decode_times=False) for folder in folders]
