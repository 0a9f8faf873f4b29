#!/usr/bin/env bash
# Every check, on a copy of the checkout and in fresh virtual environments.
set -euo pipefail
work=$(mktemp -d)
trap 'jobs -p | xargs -r kill 2>/dev/null || true; rm -rf "$work"' EXIT
mkdir "$work/project"
git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -x -C "$work/project"
cd "$work/project"
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1
unset PYTHONDONTWRITEBYTECODE  # or each process that a test starts would compile SciPy and Numba anew

# Installing uses one core, so the checks of packaging and libraries take the other meanwhile.
bash ci/packaging.sh "$work/packaging" > "$work/packaging.log" 2>&1 &
packaging=$!
bash ci/libraries.sh "$work/libraries" > "$work/libraries.log" 2>&1 &
libraries=$!

python3 -m venv .venv
.venv/bin/pip install --no-compile -r ci/requirements.txt
echo "== Lint and types"
.venv/bin/ruff check .
.venv/bin/ruff format --check .
.venv/bin/mypy

echo "== Packaging, and the oldest dependencies"
wait "$packaging" || { cat "$work/packaging.log"; exit 1; }
tail -n 20 "$work/packaging.log"

echo "== CHOLMOD and MUMPS, from conda-forge"
wait "$libraries" || { cat "$work/libraries.log"; exit 1; }
tail -n 10 "$work/libraries.log"

echo "== The README's test command"
command=$(grep -m 1 '^python3 -m venv .*pytest' README.md)
echo "$command"
MINARES_REQUIRE_ALL=1 bash -c "$command"

echo "== CuPy 14.0, which Colab has, on the emulator"
.venv/bin/pip install --no-compile --no-deps --target "$work/cupy" cupy-cuda13x==14.0.1
PYTHONPATH="$work/cupy" MINARES_REQUIRE_ALL=1 .venv/bin/pytest -q -n 2 tests/engines/test_emulator.py \
    tests/engines/test_device_set_up.py -k "emulator or check_runs or no_vector"
