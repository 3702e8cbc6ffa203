"""Lets ``python -m cpgbayes`` run the command."""

from cpgbayes.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
