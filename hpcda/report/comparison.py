"""Several results side by side."""

import json
from collections.abc import Iterator, Sequence

import numpy as np

from hpcda.report import drawing, unlike_units
from hpcda.report.content import Block, Finding, Grade, Heading, Plot, Table, Verdict, show
from hpcda.report.cycling import time_axis
from hpcda.report.drawing import ANALYSIS, COLOURS, GREY, label, panels, series
from hpcda.report.folder import Folder, distinct
from hpcda.report.judge_run import standard_error

#: What runs are ranked by: the first of these that all have.
_SCORES = {
    "rmse_flux": "flux error",
    "rmse_analysis": "analysis error",
    "rmse_withheld": "withheld misfit",
    "innovation_rms": "innovation RMS",
}
_COLUMNS = {
    "members": "members",
    **_SCORES,
    "spread_analysis": "analysis spread",
    "crps_forecast": "CRPS",
    "chi_square": "χ²",
    "fitness": "best score",
    "ranks": "ranks",
    "peak_memory_mb": "MB a rank",
}
#: Runs that differ in these settings face different problems.
_PROBLEM = ("model.", "twin.", "observations.")
_LINES = 16


def judge_comparison(folders: Sequence[Folder], verdicts: Sequence[Verdict]) -> Verdict:
    findings = [
        Finding(verdict.grade, f"{folder.label}: {verdict.findings[0].text}")
        for folder, verdict in zip(folders, verdicts, strict=True)
        if verdict.findings
    ]
    score = _score(folders)
    if score is None:
        return Verdict(findings, "These results share no score that would rank them.")
    if unlike_units.is_mixed(folders, score):
        headline = unlike_units.ranking(folders, score, _SCORES[score])
    else:
        headline = _ranking(folders, score)
    if unlike := [key for key in _differing(folders) if key.startswith(_PROBLEM)]:
        findings.append(
            Finding(
                Grade.CAUTION,
                f"The runs differ in {', '.join(unlike[:5])}, so they face different problems.",
            )
        )
    return Verdict(findings, headline)


def _ranking(folders: Sequence[Folder], score: str) -> str:
    best, second, *_ = sorted(folders, key=lambda folder: folder.summary[score])
    lowest, following = (f"{show(f.summary[score])}, in {f.label}" for f in (best, second))
    if best.summary[score] == second.summary[score]:
        return f"{best.label} and {second.label} share the lowest {_SCORES[score]}."
    chance = " Chance could explain the difference." * _within_noise(best, second, score)
    return f"The lowest {_SCORES[score]} is {lowest}. Next is {following}.{chance}"


def comparison(folders: Sequence[Folder], verdicts: Sequence[Verdict]) -> Iterator[Block]:
    yield Heading("Side by side")
    keys = [key for key in _COLUMNS if any(f.summary.get(key) is not None for f in folders)]
    keys = [key for key in keys if not unlike_units.is_mixed(folders, key)]
    yield Table(
        "Scores are means over each run's scored cycles; seconds are the slowest rank's.",
        ["results", "verdict", "method", *(_COLUMNS[key] for key in keys), "seconds"],
        [
            [
                *(f.label, verdict.grade.name.lower(), f.summary.get("method", f.command)),
                *(f.summary.get(key) for key in keys),
                f.summary.get("seconds", {}).get("total"),
            ]
            for f, verdict in zip(folders, verdicts, strict=True)
        ],
    )
    if (score := _score(folders)) and unlike_units.is_mixed(folders, score):
        yield from unlike_units.side_by_side(folders[:_LINES], score, _SCORES[score])
    elif score:
        yield _scores(folders[:_LINES], score)
    yield from _fits(folders)
    if differing := _differing(folders):
        yield Table(
            "The settings that differ.",
            ["setting", *(folder.label for folder in folders)],
            [[key, *(_setting(folder, key) for folder in folders)] for key in differing],
        )
    else:
        yield "The settings are the same."


def _score(folders: Sequence[Folder]) -> str | None:
    shared = (s for s in _SCORES if all(f.summary.get(s) is not None for f in folders))
    return next(shared, None)


def _setting(folder: Folder, key: str) -> str:
    value = folder.settings.get(key, "–")
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _differing(folders: Sequence[Folder]) -> list[str]:
    keys = dict.fromkeys(key for folder in folders for key in folder.settings)
    return [key for key in keys if len({_setting(folder, key) for folder in folders}) > 1]


def _within_noise(first: Folder, second: Folder, score: str) -> bool:
    """Whether the means differ by under two standard errors; cycle by cycle if they pair up."""
    if first.history is None or second.history is None:
        return False
    one, other = (h[score][h.scored] for h in (first.history, second.history))
    if len(one) == len(other):
        noise = standard_error(one - other)
    else:
        noise = float(np.hypot(standard_error(one), standard_error(other)))
    return second.summary[score] - first.summary[score] < 2 * noise


def _scores(folders: Sequence[Folder], score: str) -> Plot:
    figure, (top, bottom) = panels(2, 1, 3.1 + 0.08 * len(folders))
    units = folders[0].state_units if score == "rmse_analysis" else ""
    first = folders[0].history
    alike = first and all(f.history and f.history.clock == first.clock for f in folders)
    dated = first if first and first.clock and alike else None
    for number, folder in enumerate(folders):
        if (history := folder.history) is not None:
            look = {"color": COLOURS[number % 8], "linestyle": "-" if number < 8 else "--"}
            along = history["cycle" if dated else "step"]
            series(top, along, history[score], label(folder.label), **look)
    drawing.sizes(top, np.concatenate([[], *(line.get_ydata() for line in top.lines)]))
    top.set(xlabel="model step", ylabel=label(_SCORES[score], units))
    if dated:
        time_axis(top, max((f.history or dated for f in folders), key=lambda h: len(h["cycle"])))
    if top.lines:
        top.legend(loc="upper left", bbox_to_anchor=(1, 1))
    other = "innovation_expected" if score == "innovation_rms" else score.replace("rmse", "spread")
    names = (_SCORES[score], "expected" if score == "innovation_rms" else "spread")
    for shift, key, name, colour in zip(
        (-0.2, 0.2), (score, other), names, (ANALYSIS, GREY), strict=True
    ):
        values = [folder.summary.get(key) or 0.0 for folder in folders]
        if not any(values):
            continue
        bars = bottom.barh(np.arange(len(folders)) + shift, values, 0.38, color=colour, label=name)
        shown = [show(v) if v > 1e-9 * max(values) else "" for v in values]
        bottom.bar_label(bars, shown, padding=3, fontsize=8)
    bottom.set_yticks(range(len(folders)), [label(folder.label, length=24) for folder in folders])
    bottom.set_xlabel(label("time mean", units))
    bottom.invert_yaxis()
    bottom.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return Plot(
        "comparison",
        figure,
        f"The {_SCORES[score]} of {len(folders)} runs, over time and as a mean.",
    )


def _fits(folders: Sequence[Folder]) -> Iterator[Block]:
    rows = [
        [name + suffix, folder.label, fit["count"], fit["prior_rms"], fit["analysis_rms"]]
        for folder in folders
        for types in [folder.summary.get("types", ())]
        for name, kind in zip(distinct(each["type"] for each in types), types, strict=True)
        for key, suffix in (("fit", ""), ("withheld", ", withheld"))
        if (fit := kind.get(key))
    ]
    if rows:
        yield Table(
            "RMS of observed minus prior, and minus analysis. A closer fit to assimilated "
            "observations is not a better analysis: only withheld ones can show that.",
            ["type", "results", "count", "O−P RMS", "O−A RMS"],
            sorted(rows, key=lambda row: row[0]),
        )
