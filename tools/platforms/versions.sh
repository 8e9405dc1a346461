#!/usr/bin/env bash
# Runs the tests on the oldest and the newest Python, and with the lowest dependencies allowed.
source "$(dirname "$0")/common.sh"
unset PYTHONPATH

need "cc:Debian's gcc, for packages that have no wheel"

# run NAME PYTHON RESOLUTION [PYTEST ARGUMENT...]
run() {
    local environment=$cache/tests-$1 interpreter=$cache/${2//[^a-z0-9.]/}
    conda_python "$interpreter" "$2"
    uv venv --clear --seed --python "$interpreter/bin/python" "$environment"
    local ignored=() install=(uv pip install --python "$environment/bin/python")
    # No test uses the linters, and one of them needs a newer rich than we do.
    printf "%s; python_version < '3'\n" import-linter mypy ruff >"$environment/left-out"
    for package in lakers-python rusty-bacnet; do # in Rust, and late for a new Python
        if ! "${install[@]}" --dry-run --no-deps --only-binary :all: $package 2>/dev/null; then
            echo "== $1: $package has no wheel, so the tests that need it are skipped"
            echo "$package; python_version < '3'" >>"$environment/left-out"
            # The example's tests are for users to copy, so they have no skips of their own.
            [ $package != lakers-python ] || ignored=(--deselect examples/)
        fi
    done
    install+=(--overrides "$environment/left-out" --editable)
    "${install[@]}" ".[bacnet,coap,metrics,router,testing]" --resolution "$3"
    # Our tools have no lower bounds, and must not lift what is there.
    "$environment/bin/python" -m pip freeze --exclude-editable >"$environment/tested"
    "${install[@]}" ".[dev]" --constraints "$environment/tested"
    echo "== $1: $("$environment/bin/python" --version), $3 dependencies:" \
        $(<"$environment/tested")
    local pytest=("$environment/bin/python" -m pytest -q "${ignored[@]}" "${@:4}")
    "${pytest[@]}" -n "${JOBS:-auto}" -m "not realtime" || failed+=" $1"
    "${pytest[@]}" -m realtime || [ $? = 5 ] || failed+=" $1" # 5: the arguments leave no such test
}

failed=
for name in ${ONLY:-oldest newest lowest}; do
    case $name in
    oldest) run oldest python=3.11 highest "$@" ;;
    newest) run newest python highest "$@" ;;
    lowest) run lowest python=3.11 lowest-direct "$@" ;;
    *) fail "ONLY is oldest, newest or lowest, not $name" ;;
    esac
done
[ -z "$failed" ] || fail "tests failed on:$failed"
