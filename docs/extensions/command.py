"""The reference's page for the command, from its parser and the keys of a model file."""

import argparse
import re
from collections import defaultdict

from cpgbayes.cli.arguments import build_parsers
from cpgbayes.storage.model_file import KEYS

_INTRODUCTION = """\
:doc:`../command` shows how to use the command, and what it writes. A flag goes with every
subcommand unless it says otherwise, and overrides its key in a model file.

.. code-block:: sh

   cpgbayes fit DATA FORMULA [flags]
   cpgbayes run MODEL.toml [flags]
   cpgbayes demo [flags]

"""


def heading(title: str, underline: str) -> str:
    """Return a heading in reStructuredText."""
    return f"{title}\n{underline * len(title)}\n\n"


def command_page() -> str:
    """Return the flags, grouped as ``--help`` groups them, and then a model file's keys."""
    _, commands = build_parsers()
    groups: dict[str, dict[str, argparse.Action]] = defaultdict(dict)
    commands_by_flag = defaultdict(list)
    for name, parser in commands.items():
        # argparse has no public way to list a parser's arguments.
        for group in parser._action_groups:
            for action in group._group_actions:
                if action.option_strings and action.dest != "help":
                    flag = action.option_strings[-1]
                    groups[group.title][flag] = action
                    commands_by_flag[flag].append(name)

    page = heading("The command's flags", "=") + _INTRODUCTION
    for title, actions in groups.items():
        page += heading(_marked_up(title[0].upper() + title[1:]), "-")
        for flag, action in actions.items():
            is_shared = len(commands_by_flag[flag]) == len(commands)
            page += _described(flag, action, [] if is_shared else commands_by_flag[flag])
    return page + _model_file_keys()


def _described(flag: str, action: argparse.Action, only_for: list[str]) -> str:
    """Return a flag with its help, the subcommands that take it, and its key in a model file."""
    usage = f"{flag} {action.metavar}" if action.metavar else flag
    sentences = [_marked_up(action.help)]  # no capital, since it may start with a value to type
    if only_for:
        sentences.append("For " + " and ".join(f"``{name}``" for name in only_for))
    section, _, key = action.dest.partition(".")
    if key and key in KEYS[section]:
        sentences.append(f"In a model file, ``{key}`` under ``[{section}]``")
    return f"``{usage}``\n   {'. '.join(sentences)}.\n\n"


def _marked_up(text: str) -> str:
    """Return plain text as reStructuredText, with any flag in it set as code."""
    escaped = re.sub(r"([_*|`])", r"\\\1", text)
    return re.sub(r"--[a-z-]+", r"``\g<0>``", escaped)


def _model_file_keys() -> str:
    """Return the keys that each section of a model file may have."""
    sections = {f"``[{name}]``": keys for name, keys in KEYS.items() if isinstance(keys, dict)}
    top = [name for name, keys in KEYS.items() if not isinstance(keys, dict)]
    text = heading("The keys of a model file", "-")
    for name, keys in {"At the top": top, **sections}.items():
        text += f"{name}\n   " + ", ".join(f"``{key}``" for key in sorted(keys)) + "\n\n"
    return text
