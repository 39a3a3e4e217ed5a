#!/usr/bin/env bash
# Build .venv with the project, its solver stack and mpirun. Safe to repeat.
#   SPOD_EXTRAS       optional dependencies (default: dev; empty for none)
#   SPOD_PACKAGES     further Debian packages to install
#   UV_TORCH_BACKEND  which torch to take (default: cpu where that can be reached)
#   PYTHON            the interpreter to use, if the search below picks the wrong one
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "setup: $*" >&2
    exit 1
}

conda="Use conda instead: conda env create -f environment.yml && conda activate spod && pip install --no-deps ."
[ "$(uname -sm)" = "Linux x86_64" ] || fail "the DOLFINx wheel is for Linux on x86-64. $conda"
libc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || libc="another C library"
[[ $libc =~ ^glibc\ ([0-9]+)\.([0-9]+) ]] && ((BASH_REMATCH[1] * 1000 + BASH_REMATCH[2] >= 2034)) ||
    fail "the DOLFINx wheel needs glibc 2.34 or newer, and this system has $libc. $conda"

# Install Debian packages if that needs no password; otherwise name the command.
install_system() {
    local run=()
    [ "$(id -u)" = 0 ] || run=(sudo -n)
    echo "setup: installing $*" >&2
    if command -v apt-get >/dev/null && "${run[@]}" true 2>/dev/null; then
        "${run[@]}" apt-get update -qq &&
            "${run[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" &&
            return
    fi
    fail "system packages are missing. On Debian or Ubuntu, run: sudo apt-get install $*"
}

find_python() {
    local candidate
    for candidate in "${PYTHON:-}" python3.12 python3.13 python3.14 python3 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            "$candidate" -c 'import sys; print(sys.executable)'
            return
        fi
    done
    return 1
}

python=$(find_python) ||
    fail "Python 3.12 or newer is needed. Install it (pyenv install 3.12), or set PYTHON=/path/to/python"

read -ra missing <<<"${SPOD_PACKAGES:-}"
# DOLFINx compiles each form, and gmsh loads these libraries even without a window.
echo '#include <math.h>' | gcc -E - >/dev/null 2>&1 || missing+=(gcc libc6-dev)
"$python" -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
"$python" -c 'import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null ||
    missing+=(python3-dev)
for pair in libGLU.so.1:libglu1-mesa libGL.so.1:libgl1 libXrender.so.1:libxrender1 libXcursor.so.1:libxcursor1 \
    libXft.so.2:libxft2 libXinerama.so.1:libxinerama1 libgomp.so.1:libgomp1; do
    "$python" -c "import ctypes; ctypes.CDLL('${pair%:*}')" 2>/dev/null || missing+=("${pair#*:}")
done
[ ${#missing[@]} = 0 ] || install_system "${missing[@]}"

[ -x .venv/bin/python ] || "$python" -m venv .venv
extras=${SPOD_EXTRAS-dev}
project=(--constraint constraints.txt --editable ".${extras:+[$extras]}")
uv_install=(.venv/bin/uv pip install --quiet --compile-bytecode --python .venv/bin/python)

# torch's default wheel brings 5 GB of GPU libraries that nothing here uses. Once torch is there, it stays.
install_cpu_torch() {
    local torch=(--constraint constraints.txt --torch-backend cpu torch)
    [ -z "${UV_TORCH_BACKEND:-}" ] || return 0
    .venv/bin/python -c 'import importlib.util, sys; sys.exit(bool(importlib.util.find_spec("torch")))' || return 0
    # The dry run only asks whether the wheel can be reached, so that a closed network costs seconds.
    UV_HTTP_RETRIES=0 timeout 15 "${uv_install[@]}" --dry-run --no-deps "${torch[@]}" 2>/dev/null &&
        "${uv_install[@]}" --no-deps "${torch[@]}" ||
        echo "setup: torch's CPU wheel is out of reach, so its default wheel is taken (5 GB more)" >&2
}

# uv is several times faster; pip serves where only pip is set up to reach a package index.
if ! { { [ -x .venv/bin/uv ] || .venv/bin/python -m pip install --quiet uv; } &&
    install_cpu_torch && "${uv_install[@]}" "${project[@]}"; }; then
    .venv/bin/python -m pip install --quiet "${project[@]}"
fi
# Where Python may not write bytecode (images, shared installs), every start would otherwise take seconds.
.venv/bin/python -m compileall -q spod_fenicsx
.venv/bin/python -c 'import spod_fenicsx.fem.model, gmsh' ||
    fail "the solver stack does not load. See docs/troubleshooting.md"
echo "setup: .venv/bin/spod and .venv/bin/mpirun are ready" >&2
