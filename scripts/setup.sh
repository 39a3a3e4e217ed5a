#!/usr/bin/env bash
# Build .venv with the project, its solver stack and mpirun. Safe to repeat.
#   SPOD_EXTRAS  optional dependencies (default: dev; empty for none)
#   PYTHON       the interpreter to use, if the search below picks the wrong one
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "setup: $*" >&2
    exit 1
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel is for Linux on x86-64. Elsewhere, run: conda env create -f environment.yml"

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

missing=()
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
# uv is several times faster; pip serves where only pip is set up to reach a package index.
if ! { { [ -x .venv/bin/uv ] || .venv/bin/python -m pip install --quiet uv; } &&
    .venv/bin/uv pip install --quiet --compile-bytecode --python .venv/bin/python "${project[@]}"; }; then
    .venv/bin/python -m pip install --quiet "${project[@]}"
fi
# Where Python may not write bytecode (images, shared installs), every start would otherwise take seconds.
.venv/bin/python -m compileall -q spod_fenicsx
.venv/bin/python -c 'import spod_fenicsx.fem.model, gmsh' ||
    fail "the solver stack does not load. See docs/troubleshooting.md"
echo "setup: .venv/bin/spod and .venv/bin/mpirun are ready" >&2
