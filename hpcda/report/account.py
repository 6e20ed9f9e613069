"""Choose what is said about one results folder, from the command and the files that it wrote."""

from collections.abc import Iterator

from hpcda.report import analysis, cycling, fluxes, machine, tuning
from hpcda.report.content import Block, Finding, Grade, Heading, Listing, Verdict, show
from hpcda.report.departures import Departures
from hpcda.report.fit_over_time import fit_over_time
from hpcda.report.folder import Folder
from hpcda.report.impact import impact
from hpcda.report.judge_fit import judge_losses, judge_observations
from hpcda.report.judge_run import judge_run
from hpcda.report.last_analysis import diagnostics, last_state
from hpcda.report.observations import observations
from hpcda.report.through_run import through_run

#: Commands whose results are not estimates, so that there is nothing to judge.
_UNJUDGED = {
    "bench": "These are timings of a machine, not an assimilation.",
    "perturb": "This is a first ensemble; nothing has been assimilated yet.",
}
_WARNINGS = 3


class Account:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        files = folder.each("observations.nc", "observations")
        self.departures = Departures(folder, files) if files else None
        self.verdict = Verdict(self._findings(), _UNJUDGED.get(folder.command))
        if self.verdict.grade == Grade.GOOD and folder.summary.get("warnings"):
            self.verdict.headline = "No check found a fault, but read the command's warnings."

    def about(self) -> str:
        """One line on what was run."""
        summary = self.folder.summary
        facts = [f"method {summary['method']}"] if "method" in summary else []
        for key in ("members", "cycles", "candidates", "subdomains", "ranks"):
            if isinstance(count := summary.get(key), int):
                facts.append(f"{count:,} {key[:-1] if count == 1 else key}")
        if "start" in summary and "end" in summary:
            span = (summary[key].replace("T", " ").removesuffix(":00") for key in ("start", "end"))
            facts.append("from {} to {}".format(*span))
        if counts := summary.get("observations"):
            facts.append(f"{counts['used']:,} of {counts['read']:,} observations used")
        return f"hpcda {self.folder.command}: {', '.join(facts)}."

    def blocks(self) -> Iterator[Block]:
        folder = self.folder
        if warnings := folder.summary.get("warnings"):
            yield Heading("Warnings")
            yield Listing("As the command gave them", "\n".join(warnings), len(warnings) > 5)
        if folder.command == "tune":
            yield from tuning.search(folder)
        if folder.has("fluxes.nc"):
            yield from fluxes.fluxes(folder)
        if folder.history is not None:
            yield from cycling.over_time(folder, folder.history)
            yield from fit_over_time(folder.history, self.departures)
            yield from impact(folder.history)
        if len(files := folder.each("analysis.nc", "fields")) > 1:
            yield from through_run(folder, files)
        if folder.fields:
            yield from analysis.fields(folder, folder.fields)
        elif folder.has("final.nc"):
            yield from last_state(folder)
        if folder.has("diagnostics.nc"):
            yield from diagnostics(folder)
        if self.departures:
            yield from observations(self.departures)
        if timings := folder.read("bench.md"):
            yield Heading("Timings")
            yield Listing("bench.md", timings, folded=False)
        yield from machine.costs(folder)
        yield from machine.settings(folder)

    def _findings(self) -> Iterator[Finding]:
        folder, summary = self.folder, self.folder.summary
        if folder.command == "tune":
            yield from tuning.judge_search(folder)
        if folder.history is not None:
            yield from judge_run(folder, folder.history, by_type=self.departures is not None)
        if folder.has("fluxes.nc"):
            yield from fluxes.judge_fluxes(folder)
        if self.departures:
            yield from judge_observations(folder, self.departures)
        elif counts := summary.get("observations"):
            # A twin gives no reasons: it rejects outliers, and sites that were not targeted.
            sites = folder.settings.get("targeting.sites")
            offered = sites * summary["cycles"] if sites else counts["read"]
            reasons = counts.get("status", {"outlier": offered - counts["used"]})
            statuses = {name.replace("_", " "): count for name, count in reasons.items()}
            yield from judge_losses("All types", {"used": counts["used"], **statuses})
        fallbacks, analyses = summary.get("pi_fallbacks", 0), summary.get("local_analyses", 0)
        if analyses and fallbacks > 0.1 * analyses:
            share = fallbacks / analyses
            yield Finding(
                Grade.NOTE, f"{share:.0%} of the local analyses fell back from pi to enkf."
            )
        if analyses == 0 and "local_analyses" in summary and summary["observations"]["used"]:
            yield Finding(
                Grade.BAD,
                "No observation reached any grid point, so the analysis is the prior. Widen the "
                "localization; on the sphere its distances are km.",
            )
        if failed := summary.get("not_converged"):
            count = int((folder.history["observations_used"] > 0).sum()) if folder.history else 1
            yield Finding(
                Grade.BAD if summary["gradient_reduction"] > 0.1 else Grade.CAUTION,
                f"The minimiser stopped short in {failed:,} of {count:,} analyses, leaving on "
                f"average {show(summary['gradient_reduction'])} of the first gradient. See the "
                "warning for the remedy.",
            )
        warnings = summary.get("warnings", ())
        for warning in warnings[:_WARNINGS]:
            yield Finding(Grade.NOTE, "The command warned: " + warning.partition("\n")[0])
        if len(warnings) > _WARNINGS:
            yield Finding(Grade.NOTE, f"The report lists all {len(warnings)} warnings.")
        if gone := [name for name in folder.missing() if name.endswith((".nc", ".csv", ".toml"))]:
            yield Finding(
                Grade.NOTE, f"No longer in the folder, and so not checked: {', '.join(gone)}."
            )
