"""The configuration on each model's page of the manual runs as it is printed.

For docs/models/NAME.md, ``write_example(folder)`` in tests/support/models/NAME.py writes the files
that the page's first TOML block names. A hyphen in NAME becomes an underscore.
"""

import importlib
import re

import numpy as np
import pytest

from hpcda.observations.table import Status
from tests.support.commands import ROOT
from tests.support.fields import Output, run


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/models/*.md")), ids=lambda page: page.stem)
def test_the_configuration_draws_the_members_toward_the_reports(page, world, tmp_path, caplog):
    model = importlib.import_module(f"tests.support.models.{page.stem.replace('-', '_')}")
    model.write_example(tmp_path)
    block = re.search(r"^```toml[^\n]*\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)
    (tmp_path / "case.toml").write_text(block[1])
    result = Output(tmp_path / "out", run(world, tmp_path / "case.toml", tmp_path / "out"))
    assert not caplog.text
    assert set(result.status) == {Status.USED}
    rows = result.observations
    before, after = (
        np.square((rows.value - rows[name]) / rows.error).sum()
        for name in ("prior_mean", "analysis_mean")
    )
    assert after < 0.9 * before
