"""Carrying out a plan. What can be checked is checked before any fit."""

import os
from contextlib import nullcontext
from pathlib import Path

from cpgbayes.cli.inputs import read_setting
from cpgbayes.cli.plan import Plan
from cpgbayes.cli.several import arrange
from cpgbayes.cli.terminal import plain_warnings, say
from cpgbayes.reporting.drawing import second_process
from cpgbayes.threads import available_cores


def run(plan: Plan) -> int:
    """Run the analyses and return the exit status."""
    alone = plan.get("no_report") or 1 in (available_cores(), plan["fit"].get("cores"))
    with plain_warnings() as notes, nullcontext() if alone else second_process():
        work = arrange(read_setting(plan, notes))
        work.carry_out(Path(os.path.expanduser(plan["out"])), plan.get("title"))
    if plan.get("strict") and work.is_doubtful():
        say("Exit status 1, because --strict allows no failed fit and no finding.", stderr=True)
        return 1
    return 0
