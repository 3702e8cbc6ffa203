"""Check that pip can install cpgbayes from wheels alone, on each system and Python that we claim.

Nothing is installed or run. uv resolves the dependencies, because it evaluates their environment
markers for the target system; ``pip download --platform`` evaluates them for this one.
"""

import ast
import os
import re
import subprocess
import sys
import time
import tomllib
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
SYSTEMS = {
    "Windows, x86-64": "x86_64-pc-windows-msvc",
    "Linux, x86-64": "x86_64-manylinux_2_28",
    "Linux, ARM": "aarch64-manylinux_2_28",
    "macOS, ARM": "aarch64-apple-darwin",
}
OLDEST_MACOS = "14.0"
EXTRAS = ("bambi", "dask", "docs", "jax", "notebooks")
# The settings of pip that say where packages come from, and uv's variable for each.
PIP_SETTINGS = {"index-url": "UV_DEFAULT_INDEX", "cert": "SSL_CERT_FILE", "proxy": "HTTPS_PROXY"}
PAUSES_SECONDS = (2, 10)


def run(*arguments: str, environment: dict[str, str] | None = None) -> subprocess.CompletedProcess:
    """Run a module of this Python, and keep what it prints."""
    command = [sys.executable, "-m", *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", env=environment)


def claimed_pythons() -> list[str]:
    """Return the versions that the project's classifiers name."""
    classifiers = tomllib.loads(PROJECT.read_text("utf-8"))["project"]["classifiers"]
    return re.findall(r"Python :: (3\.\d+)", "\n".join(classifiers))


def environment_for_uv() -> dict[str, str]:
    """Return an environment in which uv asks the index that pip would."""
    lines = run("pip", "config", "list").stdout.splitlines()
    settings = dict(line.split("=", 1) for line in lines if "=" in line)
    environment = {**os.environ, "MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    for section in ("global", "install", ":env:"):  # each overrides those before it
        for name, variable in PIP_SETTINGS.items():
            if f"{section}.{name}" in settings:
                environment[variable] = ast.literal_eval(settings[f"{section}.{name}"])
    return environment


def obstacle(platform: str, python: str, environment: dict[str, str]) -> str | None:
    """Return why the dependencies do not resolve from wheels, or None if they do."""
    arguments = [
        *("uv", "pip", "compile", str(PROJECT), "--quiet", "--no-config", "--only-binary=:all:"),
        *("--python", sys.executable, "--python-version", python, "--python-platform", platform),
        *(f"--extra={extra}" for extra in EXTRAS),
    ]
    done = run(*arguments, environment=environment)
    # A busy index may fail a request, so only a failure that repeats counts.
    for pause in PAUSES_SECONDS:
        if done.returncode != 0:
            time.sleep(pause)
            done = run(*arguments, "--refresh", environment=environment)
    return done.stderr if done.returncode != 0 else None


def main() -> int:
    """Print a line for each system and Python; return 1 at the first that cannot install."""
    environment = environment_for_uv()
    for system, platform in SYSTEMS.items():
        for python in claimed_pythons():
            reason = obstacle(platform, python, environment)
            if reason is None:
                print(f"{system}, Python {python}: resolves from wheels")
            elif run("pip", "index", "versions", "--no-cache-dir", "numpy").returncode != 0:
                print("NOT CHECKED: pip cannot reach its package index either.")
                return 0
            else:
                print(f"{system}, Python {python}: FAILS\n{reason}")
                return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
