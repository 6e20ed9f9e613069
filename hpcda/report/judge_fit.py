"""Findings from the innovations d = observed − prior, which need no truth.

If the spread s and the error e are right, d has mean zero and variance (1 + 1/N) s² + e². A
fault is named only if it is both large and more than three standard errors from chance.
"""

import math
from collections.abc import Iterator
from typing import Any

from hpcda.report.content import Finding, Grade, show
from hpcda.report.departures import Departures, Fit, Kind
from hpcda.report.folder import Folder

#: The factor by which innovations may miss their expected size: in a run, and in one analysis,
#: which sees the errors of one day only. Past ``FAR_OFF`` the result is not to be trusted.
RUN_MARGIN, ANALYSIS_MARGIN, FAR_OFF = 1.1, 1.25, 2.0
#: Mean innovations, in their standard deviation, that call for care and that rule a result out.
BIASED, FAR_BIASED = 0.3, 2.0
_FEW = 10
_CHOSEN = ("thinned", "merged", "withheld", "duplicate", "unmapped type", "outside window")


def judge_observations(folder: Folder, departures: Departures) -> Iterator[Finding]:
    for kind in departures.kinds:
        yield from judge_losses(kind.name, kind.statuses)
        if kind.fit and folder.has("fluxes.nc") and (signal := _flux_signal(kind, kind.fit)):
            yield signal
        elif kind.fit:
            yield from _innovations(folder, kind, kind.fit)
        if kind.withheld:
            yield from _withheld(kind, kind.withheld)


def judge_losses(subject: str, statuses: dict[str, int]) -> Iterator[Finding]:
    """Judge the observations that were rejected, apart from those left out on purpose."""
    offered = {name: count for name, count in statuses.items() if name not in _CHOSEN}
    total = sum(offered.values()) + statuses.get("merged", 0)
    lost = {name: count for name, count in offered.items() if name != "used"}
    outliers = lost.get("outlier", 0)
    if outliers > max(2, 0.05 * (total - sum(lost.values()) + outliers)):
        yield Finding(
            Grade.CAUTION,
            f"{subject}: {outliers:,} of {total:,} observations were rejected as outliers, which "
            "makes the others look better than they are. Check their units and errors, and the "
            "prior's spread.",
        )
    elif sum(lost.values()) > total / 2:
        reason = max(lost, key=lambda name: lost[name])
        yield Finding(
            Grade.CAUTION,
            f"{subject}: {sum(lost.values()):,} of {total:,} observations could not be used "
            f"(commonest reason: {reason}). Make sure that this is intended.",
        )


def _flux_signal(kind: Kind, fit: Fit) -> Finding | None:
    """Judge the mean innovation. An inversion expects one, as long as its analysis removes it."""
    size = abs(fit.scaled_bias) / math.sqrt(1 + fit.scaled_spread)
    explained = abs(fit.analysis_bias) < 0.2 * abs(fit.prior_bias) and fit.scaled_residual < 2
    if size <= BIASED or not explained:
        return None
    text = (
        f"{kind.name}: the observations lie {_amount(abs(fit.prior_bias), kind)} "
        f"{'above' if fit.prior_bias > 0 else 'below'} the prior on average, and the inversion "
        f"leaves {_amount(abs(fit.analysis_bias), kind)} of that."
    )
    if size <= FAR_BIASED:
        return Finding(Grade.GOOD, text)
    return Finding(
        Grade.CAUTION,
        f"{text} The prior's errors do not allow for so large a change, so the posterior's are too "
        "small: raise the inventory's error or its correlation_length, and check the background.",
    )


def _innovations(folder: Folder, kind: Kind, fit: Fit) -> Iterator[Finding]:
    """Judge the size of the innovations, each divided by its error so that all count alike."""
    cycling = folder.command == "run"
    bias, variance = fit.scaled_bias, max(fit.scaled_square - fit.scaled_bias**2, 0.0)
    spread = _prior_variance(folder, fit, cycling)
    expected = 1 + (max(variance - 1, 0.0) if spread is None else spread)
    # Neighbours share the prior's error, of which there are about as many samples as signals.
    signals = max(fit.signal if fit.signal > 0 else fit.count / 4, 1.0)
    share = 1 - 1 / expected
    chance = math.sqrt((expected - 1) / signals + max(variance - expected + 1, 1) / fit.count)
    faults = []
    if abs(bias) > max(BIASED * math.sqrt(max(expected, variance)), 3 * chance):
        faults.append(_bias(kind, fit, abs(bias) / math.sqrt(expected)))
        square = variance
    else:
        square = fit.scaled_square
    ratio = math.sqrt(square / expected)
    if cycling and spread is not None:
        # The few wide errors of a run's first cycles can rule that ratio, but not χ².
        ratio = sorted([ratio, math.sqrt(fit.chi_square), 1.0])[1]
    if spread is not None and not (faults and (fit.count < _FEW or faults[0].grade == Grade.BAD)):
        noise = math.sqrt((share**2 / signals + (1 - share**2) / fit.count) / 2)
        margin = RUN_MARGIN if cycling else ANALYSIS_MARGIN
        if ratio > max(margin, 1 + 3 * noise) or ratio < min(1 / margin, math.exp(-4 * noise)):
            faults.append(_size(kind, ratio, square, spread, fit.is_ensemble))
    elif spread is None and fit.count >= _FEW and square < 0.8 - 3 * math.sqrt(2 / fit.count):
        faults.append(_size(kind, ratio, square, 0.0, False))
    before, after = (_amount(math.sqrt(v), kind) for v in (fit.prior_square, fit.analysis_square))
    if fit.count >= _FEW and fit.scaled_residual > 1.02 * fit.scaled_square:
        faults.append(
            Finding(
                Grade.BAD if fit.scaled_residual > 1.2 * fit.scaled_square else Grade.CAUTION,
                f"{kind.name}: the analysis is further from the observations ({after}) than the "
                f"prior was ({before}). Check their errors, and the localization.",
            )
        )
    if math.isclose(fit.scaled_residual, fit.scaled_square, rel_tol=1e-6) and fit.scaled_square:
        unmoved = "the analysis fits the observations no better than the prior did"
        advice = "Check the localization, and that the members differ."
        faults.append(Finding(Grade.CAUTION, f"{kind.name}: {unmoved}. {advice}"))
    yield from faults
    if faults:
        return
    moved = f"the RMS misfit went from {before} to {after}" if fit.analysis_square >= 0 else ""
    if fit.count < _FEW:
        yield Finding(Grade.NOTE, f"{kind.name}: too few observations ({fit.count}) to judge by.")
    elif spread is None:
        yield Finding(
            Grade.GOOD,
            f"{kind.name}: no clear bias{moved and ', and '}{moved}. The method has no spread to "
            "hold the innovations' size against.",
        )
    else:
        sure = "" if 1 / margin <= ratio <= margin else ", which chance can explain"
        yield Finding(
            Grade.GOOD,
            f"{kind.name}: the innovations are {ratio:.2f} times their expected size{sure}, with "
            f"no clear bias{moved and '; '}{moved}.",
        )


def _prior_variance(folder: Folder, fit: Fit, cycling: bool) -> float | None:
    """The variance of the prior's error that the method assumed, over e²; None if unknown."""
    if not fit.is_ensemble:
        static: Any = folder.settings.get("background.error")
        known = isinstance(static, float) and not cycling and fit.error > 0
        return static**2 / fit.error if known else None
    plain = fit.scaled_spread * (1 + 1 / folder.summary["members"])
    inflated = plain * folder.inflation**2
    if not cycling:
        return inflated
    # A run's inflation makes up for the forecast's faults, for the analysis's, or for both.
    return min(max(fit.scaled_square - 1, min(plain, inflated)), max(plain, inflated))


def _bias(kind: Kind, fit: Fit, size: float) -> Finding:
    side = "above" if fit.scaled_bias > 0 else "below"
    advice = "Either they or the model are biased, and the analysis assumes that neither is."
    if size > FAR_BIASED:
        advice = (
            f"Their mean is {show(fit.value)} and the prior's is {show(fit.value - fit.prior_bias)}"
            ": check the units, and look for undeclared fill values or a bias."
        )
    return Finding(
        Grade.BAD if size > FAR_BIASED else Grade.CAUTION,
        f"{kind.name}: the observations lie {_amount(abs(fit.prior_bias), kind)} {side} the prior "
        f"on average, {show(size)} times an innovation's expected size. {advice}",
    )


def _size(kind: Kind, ratio: float, square: float, spread: float, ensemble: bool) -> Finding:
    opening = f"{kind.name}: the innovations are {show(ratio)} times their expected size."
    knob = "the inflation" if ensemble else "background.error"
    if square <= 1:
        return Finding(
            Grade.CAUTION,
            f"{opening} They are smaller than the observation errors alone, so those are "
            "overstated: lower them, and check that they are standard deviations.",
        )
    implied = f"the spread is {show(math.sqrt(spread / (square - 1)))} times the prior's error"
    if ratio < 1:
        return Finding(
            Grade.CAUTION,
            f"{opening} If the observation errors are right, {implied}, so lower {knob}; "
            "otherwise lower the errors.",
        )
    units = " Check the units and look for undeclared fill values first." * (ratio > 5)
    return Finding(
        Grade.BAD if ratio > FAR_OFF else Grade.CAUTION,
        f"{opening}{units} If the observation errors are right, {implied}, so raise {knob}; "
        "otherwise raise the errors.",
    )


def _withheld(kind: Kind, fit: Fit) -> Iterator[Finding]:
    before, after = math.sqrt(fit.prior_square), math.sqrt(fit.analysis_square)
    if not after >= 0:  # a run keeps only the forecast of them
        missed = f"the forecast misses {fit.count:,} withheld observations"
        yield Finding(Grade.NOTE, f"{kind.name}: {missed} by {_amount(before, kind)} RMS.")
        return
    grade, advice = Grade.GOOD, ""
    if fit.count < _FEW or 0.99 * before <= after <= 1.02 * before:
        grade = Grade.NOTE
    elif after > before:
        grade = Grade.CAUTION
        advice = " The analysis did harm there: try a smaller radius, or larger observation errors."
    yield Finding(
        grade,
        f"{kind.name}: at {fit.count:,} withheld observations, the RMS misfit went from "
        f"{_amount(before, kind)} to {_amount(after, kind)}.{advice}",
    )


def _amount(value: float, kind: Kind) -> str:
    return f"{show(value)} {kind.units}".removesuffix(" 1").strip()
