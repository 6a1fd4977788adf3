#!/bin/sh
# Install rsq and the real simulator into .venv. With the argument `dev`, also all that the tests and benchmarks need.
set -eu
cd "$(dirname "$0")"
extra=${1:-all}
python=${PYTHON:-python3}

fail() { echo "install.sh: $*" >&2; exit 2; }
command -v "$python" >/dev/null || fail "there is no $python. Install Python 3.11 to 3.14, or name it: PYTHON=python3.12 $0"
# PyTorch has wheels for these alone.
"$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15))' ||
    fail "rsq needs Python 3.11 to 3.14, and $python is $("$python" -V 2>&1). Name another: PYTHON=python3.12 $0"
platform=$("$python" -c 'import platform; print(platform.system(), platform.machine())')
case $platform in
    "Linux x86_64" | "Linux aarch64" | "Darwin arm64") ;;
    *) fail "this script needs Linux on x86-64 or ARM64, or a Mac with Apple silicon, and $python is for $platform." ;;
esac

# Its packages are built for the Python that made it, and its scripts name the folder that it was made in.
identity() { "$1" -c 'import os, sys; print(sys.version, os.path.realpath(sys.base_prefix))' 2>/dev/null; }
if [ "$(identity .venv/bin/python)" != "$(identity "$python")" ] ||
    ! .venv/bin/pip --version 2>/dev/null | grep -qF "$(pwd -P)/.venv"; then
    if [ -e .venv ]; then
        echo ".venv was made by another Python or in another folder. Moving it to .venv-old." >&2
        rm -rf .venv-old && mv .venv .venv-old
    fi
    "$python" -m venv .venv || fail "$python cannot make a virtual environment. On Debian, install python3-venv."
fi

install() { .venv/bin/pip install --disable-pip-version-check "$@" >&2; }
echo "Installing into .venv" >&2
# On Linux, PyPI's torch brings 3 GB of CUDA libraries, which only an NVIDIA GPU needs.
if [ "${platform% *}" = Linux ] && ! nvidia-smi >/dev/null 2>&1; then
    install --no-deps --retries 0 --timeout 15 --index-url https://download.pytorch.org/whl/cpu torch==2.13.0 ||
        echo "PyTorch's index of CPU builds did not answer. Taking torch from PyPI, with 3 GB of CUDA libraries." >&2
fi
install torch==2.13.0
install --editable ".[$extra]"
install --no-deps safety-gymnasium==1.0.0 # its own pins exclude current Python

[ "$extra" = dev ] || exit 0
can_apt() { [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; }
apt_install() { apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null; }

# The HTML report is tested in a real browser.
if ! { command -v chromium || command -v chromium-browser; } >/dev/null; then
    if can_apt; then apt_install chromium; else .venv/bin/playwright install chromium; fi
fi

# MuJoCo's pictures are tested with a real OpenGL.
if ! .venv/bin/python -c 'import sys; from rsq.envs import opengl; sys.exit(not opengl.choose())'; then
    if can_apt; then
        apt_install libegl1 libgl1 libgl1-mesa-dri libosmesa6
    else
        echo "install.sh: MuJoCo finds no OpenGL, so the tests that draw will fail. See docs/render.md." >&2
    fi
fi
