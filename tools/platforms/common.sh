# What the scripts beside this one share. Each keeps its downloads in $cache, and passes its
# arguments on to pytest. docs/platforms.md says what they prove.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

cache=$(realpath -m "${PLATFORM_CACHE:-.platform_cache}")
python=${DEV_PYTHON:-$PWD/.venv/bin/python} # with the project and its dev extra
export UV_CACHE_DIR=$cache/uv-cache

fail() {
    echo "$(basename "$0" .sh): $*" >&2
    exit 1
}

# need PROGRAM:SOURCE...: names every program that is missing, and where it comes from.
need() {
    local missing=
    for each; do
        PATH=$PATH:/usr/sbin:/sbin command -v "${each%%:*}" >/dev/null ||
            missing+=$'\n'"  ${each%%:*}, from ${each#*:}"
    done
    [ -z "$missing" ] || fail "this needs$missing"
}

need_x86_64_linux() {
    [ "$(uname -sm)" = "Linux x86_64" ] || fail "this needs Linux on x86-64"
}

# uv installs for another system or Python than its own, and at the lowest versions.
uv() {
    if [ ! -x "$cache/uv/bin/uv" ]; then
        "$python" -m pip install --quiet --target "$cache/uv" uv
    fi
    "$cache/uv/bin/uv" --quiet "$@"
}

# Prints the path of a wheel of the work tree.
build_wheel() {
    rm -rf "$cache/wheel"
    uv build --python "$python" --wheel --out-dir "$cache/wheel" >&2
    echo "$cache"/wheel/*.whl
}

# conda_python FOLDER SPECIFICATION [OPTION...]
conda_python() {
    [ ! -e "$1/complete" ] || return 0
    need "micromamba:conda-forge"
    rm -rf "$1"
    micromamba create --quiet --yes --root-prefix "$cache/conda" --prefix "$1" \
        --override-channels --channel conda-forge "${@:2}"
    touch "$1/complete"
}
