"""Carrying out a plan. What can be checked is checked before any fit."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path

from cpgbayes.cli.inputs import read_inputs
from cpgbayes.cli.planning import make_plan
from cpgbayes.cli.several import arrange
from cpgbayes.cli.terminal import printed_findings, say
from cpgbayes.reporting.drawing import second_process
from cpgbayes.threads import available_cores


def run(arguments: Mapping[str, object]) -> int:
    """Run the analyses that the command's arguments ask for, and return the exit status."""
    with printed_findings() as findings:
        plan = make_plan(arguments)
        has_spare_core = available_cores() > 1 and plan.fit.cores != 1
        with second_process() if plan.writes_report and has_spare_core else nullcontext():
            analyses = arrange(read_inputs(plan, findings))
            analyses.carry_out(Path(os.path.expanduser(plan.out)), plan.title)
    if plan.strict and analyses.is_doubtful():
        say("Exit status 1, because --strict allows no failed fit and no finding.", stderr=True)
        return 1
    return 0
