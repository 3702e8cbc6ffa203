"""Carrying out a plan. What can be checked is checked before any fit."""

import os
from pathlib import Path

from cpgbayes.cli.inputs import read_setting
from cpgbayes.cli.plan import Plan
from cpgbayes.cli.several import arrange
from cpgbayes.cli.terminal import plain_warnings, say


def run(plan: Plan) -> int:
    """Run the analyses and return the exit status."""
    with plain_warnings() as notes:
        work = arrange(read_setting(plan, notes))
        work.carry_out(Path(os.path.expanduser(plan["out"])), plan.get("title"))
    if plan.get("strict") and work.is_doubtful():
        say("Exit status 1, because --strict allows no failed fit and no finding.", stderr=True)
        return 1
    return 0
