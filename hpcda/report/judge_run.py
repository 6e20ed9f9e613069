"""Findings from a run's scores over time."""

import math
import re
from collections.abc import Iterator

import numpy as np

from hpcda.arrays import Floats
from hpcda.report.content import Finding, Grade, show
from hpcda.report.folder import Folder, History, block_means, mean, rms
from hpcda.report.judge_fit import BIASED, FAR_BIASED, FAR_OFF, RUN_MARGIN

#: Spread over error: the range that passes, and the ratio under which nothing can be trusted.
NARROW, WIDE, COLLAPSED = 0.75, 1.35, 1 / 3
#: Forecast spread after inflation, over forecast error, past which the inflation is too large.
OVERINFLATED = 1.7
_FEW_CYCLES = 10
_OBSERVED = r"observations\.\d+\.variable"


def judge_run(folder: Folder, history: History, by_type: bool) -> Iterator[Finding]:
    """Judge a run's scores. With ``by_type``, observations.nc judges the innovations instead."""
    scored = {
        name: values[history.scored]
        for name, values in history.items()
        if history.dimensions[name] == ("cycle",)
    }
    if not history["observations_used"].any():
        yield Finding(Grade.BAD, "No observation was used, so this is a free run of the model.")
        return
    if not history.scored.any():
        yield Finding(Grade.NOTE, "Every cycle was discarded, so none is scored.")
        return
    if lost := _divergence(history, scored):
        yield lost
        return
    if history.known("variable_rmse_analysis") and len(history.names["variable"]) > 1:
        for number, name in enumerate(history.names["variable"]):
            own = {
                key.removeprefix("variable_"): values[number, history.scored]
                for key, values in history.items()
                if key.startswith("variable_")
            }
            for found in _against_truth(folder, history, scored | own):
                yield Finding(found.grade, f"{name}: {found.text}")
    elif history.known("rmse_analysis"):
        yield from _against_truth(folder, history, scored)
    elif folder.inflation > OVERINFLATED and mean(scored["chi_square"]) < 1:
        yield Finding(
            Grade.CAUTION,
            "The forecast's spread covers the innovations before it is inflated by "
            f"{show(folder.inflation)}, so lower the inflation.",
        )
    if not by_type:
        yield from _innovations(history, scored, folder.has("fluxes.nc"))
        observed = {v for k, v in folder.settings.items() if re.fullmatch(_OBSERVED, k)}
        if mixed := len(observed) > 1 or folder.mixes_observations:
            yield Finding(
                Grade.NOTE,
                "The innovations of different variables are pooled, so the largest decides. Set "
                "cycling.keep_observations to have each type judged.",
            )
        if (withheld := folder.summary.get("rmse_withheld")) is not None and not mixed:
            missed = f"The forecast misses the withheld observations by {show(withheld)} RMS."
            yield Finding(Grade.NOTE, missed)
    if "effective_sample_size" in history:
        least, members = np.nanmin(history["effective_sample_size"]), folder.summary["members"]
        chosen = "mean_gamma" in history  # which does well with a quarter of the members
        if least < members / (8 if chosen else 4):
            knob = "" if chosen else "analysis.weight_blend or "
            yield Finding(
                Grade.CAUTION,
                f"In the worst subdomain the weights leave {show(least)} effective members of "
                f"{members}. Lower {knob}subdomains.size.",
            )
    if (count := len(scored["step"])) < _FEW_CYCLES:
        yield Finding(Grade.NOTE, f"So few scored cycles ({count}) leave these figures uncertain.")


def judge_spread(what: str, spread: float, error: float, more: str, less: str) -> Finding:
    """Compare a spread with the true error. ``more`` and ``less`` are the advice for each case."""
    ratio = spread / error if error else math.inf if spread else 1.0
    figures = f"({show(spread)} against {show(error)})"
    if NARROW <= ratio <= WIDE:
        return Finding(Grade.GOOD, f"The {what} spread matches the error {figures}.")
    return Finding(
        Grade.BAD if ratio < COLLAPSED else Grade.CAUTION,
        f"The {what} spread is {show(ratio)} times the error {figures}, so "
        f"{more if ratio < 1 else less}.",
    )


def standard_error(values: Floats) -> float:
    """The standard error of an autocorrelated series' mean, from the means of ten stretches."""
    means = block_means(values[np.isfinite(values)], 10)
    return float(means.std(ddof=1) / math.sqrt(len(means))) if len(means) > 1 else math.inf


def _divergence(history: History, scored: dict[str, Floats]) -> Finding | None:
    """A finding if the run ends with errors far larger than its spread predicts."""
    late = {name: values[-max(1, len(values) // 4) :] for name, values in scored.items()}
    size = np.sqrt(history["chi_square"])
    far = rms(np.sqrt(late["chi_square"])) > FAR_OFF and late["observations_used"].sum() >= 20
    remedy = "Raise the inflation, add members or localize more tightly."
    if not history.has_spread:
        remedy = "Give the observations more weight, or assimilate them more often."
    if history.known("rmse_analysis"):
        error, spread = mean(late["rmse_analysis"]), mean(late["spread_analysis"])
        best = np.nanmin(block_means(history["rmse_analysis"], 20))
        if history.has_spread:
            lost = spread < COLLAPSED * error and (far or error > 3 * best)
        else:
            lost = far and error > 3 * best
        if not lost:
            return None
        beside = f"and the spread {show(spread)}" if history.has_spread else f"up from {show(best)}"
        return Finding(
            Grade.BAD,
            f"The run diverged: in its last quarter the error is {show(error)}, {beside}. {remedy}",
        )
    now = float(rms(np.sqrt(late["chi_square"])))
    start = size[np.isfinite(size)][: max(1, min(len(size) // 10, 10))]
    if not far or now < 2 * rms(start) or len(scored["step"]) < _FEW_CYCLES:
        return None
    against = "their expected size" if history.has_spread else "the observation error"
    return Finding(
        Grade.BAD,
        f"The run diverged: the innovations grew from {show(rms(start))} to {show(now)} times "
        f"{against}. {remedy} A drifting model or instrument has the same effect.",
    )


def _against_truth(
    folder: Folder, history: History, scored: dict[str, Floats]
) -> Iterator[Finding]:
    error, forecast = mean(scored["rmse_analysis"]), mean(scored["rmse_forecast"])
    change = f"the error from {show(forecast)} in the forecast to {show(error)}"
    if error > 1.02 * forecast:
        yield Finding(
            Grade.BAD if error > 1.2 * forecast else Grade.CAUTION,
            f"The analysis raises {change}. It trusts the observations, or distant "
            "covariances, too much.",
        )
    elif error < forecast:
        yield Finding(Grade.GOOD, f"The analysis lowers {change}.")
    else:
        yield Finding(Grade.NOTE, f"The analysis leaves the error at {show(error)}.")
    if not history.has_spread and history.known("analysis_deviation"):
        more, less = (f"{way} the assumed model error" for way in ("raise", "lower"))
        yield judge_spread("covariance's", mean(scored["analysis_deviation"]), error, more, less)
        return
    if not history.has_spread:
        yield Finding(Grade.NOTE, "The method keeps no ensemble, so there is no spread to check.")
        return
    fixed = not folder.settings.get("inflation.adaptive")
    more = "raise the inflation" if fixed else "add members or additive inflation"
    less = "lower the inflation" if folder.inflation > 1 else "the ensemble overstates its error"
    found = judge_spread("analysis", mean(scored["spread_analysis"]), error, more, less)
    inflated = folder.inflation * mean(scored["spread_forecast"])
    if found.grade == Grade.GOOD and inflated > OVERINFLATED * forecast:
        found = judge_spread("inflated forecast", inflated, forecast, more, less)
    yield found
    errors, spreads = (block_means(scored[f"{n}_analysis"], 20) for n in ("rmse", "spread"))
    spells = (spreads < COLLAPSED * errors) & (errors > 3 * np.median(errors))
    if len(scored["step"]) >= 100 and spells.any():
        yield Finding(
            Grade.CAUTION,
            f"The filter lost the truth for about {spells.mean():.0%} of the run, with errors up "
            f"to {show(errors.max())}, and found it again. To be safe, {more}.",
        )


def _innovations(history: History, scored: dict[str, Floats], inversion: bool) -> Iterator[Finding]:
    used = np.nansum(scored["observations_used"])
    if used < 20:
        return
    # Each cycle counts in its own expected size, or a wide first ensemble would outweigh the rest.
    sizes, means = (
        scored[f"innovation_{n}"] / scored["innovation_expected"] for n in ("rms", "mean")
    )
    ratio, bias = rms(sizes), mean(means)
    scale = 1.0 if history.has_spread else ratio
    biased = abs(bias) > max(BIASED * scale, 3 * standard_error(means))
    if biased and inversion and abs(bias) < FAR_BIASED * scale:
        yield Finding(
            Grade.NOTE, "The innovations lean one way, as they do while the fluxes change."
        )
    elif biased:
        cause = "either they or the model are biased, or their units differ"
        if history.known("rmse_analysis"):
            cause = "the forecast is biased"
        yield Finding(
            Grade.BAD if abs(bias) > FAR_BIASED * scale else Grade.CAUTION,
            f"The observations lie {show(abs(mean(scored['innovation_mean'])))} "
            f"{'above' if bias > 0 else 'below'} the forecast on average: {cause}.",
        )
    if not history.has_spread:
        if ratio > 1.5 * FAR_OFF and not inversion:  # there the innovations are the signal
            yield Finding(
                Grade.CAUTION,
                f"The forecast misses the observations by {show(ratio)} times their error, so the "
                "method follows them only loosely.",
            )
        elif not biased and ratio <= 1.5 * FAR_OFF:
            close = (
                f"The forecast stays within {show(ratio)} observation errors of the observations"
            )
            yield Finding(Grade.GOOD, f"{close}, with no clear bias.")
        return
    text = f"The innovations are {ratio:.2f} times their expected size"
    chance = 3 * max(math.sqrt(0.5 / used), standard_error(sizes))
    if 1 / RUN_MARGIN <= ratio <= RUN_MARGIN:
        yield Finding(Grade.GOOD, f"{text}{'' if biased else ', with no clear bias'}.")
    elif biased or history.known("rmse_analysis") or abs(ratio - 1) < chance:
        yield Finding(Grade.NOTE, f"{text}.")  # the bias or the truth has told more
    else:
        way = "raise" if ratio > 1 else "lower"
        grade = Grade.BAD if ratio > FAR_OFF else Grade.CAUTION
        yield Finding(grade, f"{text}, so {way} the inflation or the observation errors.")
