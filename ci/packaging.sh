#!/usr/bin/env bash
# Installs the project as users do, outside the checkout, beside the oldest dependencies that it allows.
set -euo pipefail
project=$PWD
mkdir -p "$1/repository"
tar -c --exclude=.venv --exclude='.*_cache' . | tar -x -C "$1/repository"
cd "$1"
git -C repository init --quiet
git -C repository add --all
git -C repository -c user.name=CI -c user.email=ci@example.invalid commit --quiet --message "The project"

python3 -m venv venv
oldest=$(venv/bin/python -c "
import tomllib
with open('repository/pyproject.toml', 'rb') as file:
    needs = tomllib.load(file)['dependency-groups']['required']
print(*(need.split(';')[0].split(',')[0].replace('>=', '~=') + '.0' for need in needs))")
# shellcheck disable=SC2086
venv/bin/pip install --no-compile $oldest pytest hypothesis

check_installation() {
    venv/bin/minares demo --side 20 --time-limit 1 | grep 'minares .*LEAST_SQUARES'
    diff <(cd venv/lib/*/site-packages && ls minares_gpu/py.typed minares_gpu/{sparse,engines/cuda}/*.cu) \
         <(cd "$project" && ls minares_gpu/py.typed minares_gpu/{sparse,engines/cuda}/*.cu)
}

echo "From a git URL"
venv/bin/pip install --no-deps "git+file://$PWD/repository"
check_installation
venv/bin/pip uninstall --yes minares-gpu

echo "From a wheel"
venv/bin/pip wheel --no-deps --wheel-dir wheels ./repository
venv/bin/pip install --no-deps wheels/*.whl
check_installation

echo "The wheel, with $oldest"
venv/bin/pytest -q -k 'not cuda and not plot and not multigrid' \
    repository/tests/{methods/test_methods,driver/test_{cases,promises},nullspace/test_singular}.py \
    repository/tests/{cli/test_files,preconditioners/test_{direct,saddle},test_{interface,gallery}}.py

echo "The tests load without the optional packages"
(cd repository && ../venv/bin/pytest -q --collect-only tests | tail -n 5)
