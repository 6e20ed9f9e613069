"""Write report.html, with a verdict and figures, for one results folder or to compare several."""

import argparse
from pathlib import Path

from hpcda.errors import InputError, lacks_plots


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="results folders")
    parser.add_argument("--output", type=Path, metavar="DIR", help="default: the first DIR")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def execute(arguments: argparse.Namespace) -> None:
    if problem := lacks_plots():
        raise InputError(f"a report {problem}")
    from hpcda.report.build import write_report

    path, verdict = write_report(arguments.folders, arguments.output)
    if not arguments.quiet:
        print(verdict.headline)
        for finding in verdict.findings:
            print(f"  {finding.grade.name.lower():8}{finding.text}")
        print(f"The report is {path}")
