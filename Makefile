# Every target first builds .venv, with the first Python 3.12 or newer that it finds.
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test quick lint wheels notebooks docs bench

demo: $(READY)
	$(BIN)/cpgbayes demo

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile -q

# About a minute, once the kernels are compiled.
quick: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile -q @tests/quick.txt

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Do the dependencies resolve from wheels on the other systems?
wheels: $(READY)
	$(BIN)/python .ci/check_wheels.py

# Those whose real data are absent are skipped. `make notebooks SAVE=1` keeps the new outputs.
notebooks: $(READY)
	$(BIN)/python -m notebooks.run $(if $(SAVE),--save)

# Writes the site to build/site. A warning, such as a broken link, fails it.
docs: $(READY)
	$(BIN)/sphinx-build --conf-dir docs --doctree-dir build/doctrees --fresh-env \
	  --fail-on-warning --quiet . build/site

# Needs R with glmmTMB, mgcv and jsonlite, and the real data; see docs/performance.md.
bench: $(READY)
	$(BIN)/python -m pip install --quiet --requirement benchmarks/requirements.txt
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.first_run

$(READY): pyproject.toml
	@test -x $(BIN)/python || { \
	  for python in $(PYTHON) python3.12 python3.13 python3 python "$$HOME"/.pyenv/versions/3.1[2-9]*/bin/python; do \
	    if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
	      echo "Building .venv with $$("$$python" --version)"; \
	      "$$python" -m venv .venv && exit 0; \
	      rm -rf .venv; \
	    fi; \
	  done; \
	  echo "cpgbayes needs Python 3.12 or newer, with its venv module, and none was found." >&2; \
	  echo "Install it from python.org, or with 'pyenv install 3.12' or 'apt install python3.12-venv'," >&2; \
	  echo "or name yours: make demo PYTHON=/path/to/python" >&2; \
	  exit 1; }
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@
