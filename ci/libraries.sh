#!/usr/bin/env bash
# Runs the tests of factorisations with all four libraries. scikit-sparse has two interfaces, and both are tested.
set -euo pipefail
command -v micromamba > /dev/null || { echo "This check needs micromamba: see docs/development.md."; exit 1; }
for versions in "python=3.11 python-mumps scikit-sparse=0.4" "python=3.12 scikit-sparse=0.5"; do
    prefix="$1/${versions##*=}"
    # shellcheck disable=SC2086
    micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge \
        $versions scipy pip
    mkdir "$prefix/project"
    cp -r pyproject.toml setup.py README.md LICENSE minares_gpu tests benchmarks "$prefix/project"
    (
        cd "$prefix/project"
        "$prefix/bin/python" -m pip install --no-compile -e . pytest hypothesis
        echo "With $versions"
        [[ $versions == *mumps* ]] && chosen="" || chosen="cholmod"
        MINARES_ALL_LIBRARIES=1 "$prefix/bin/python" -m pytest -q tests/factorisations -k "$chosen" | tail -n 40
    )
done
