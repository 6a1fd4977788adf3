#!/bin/sh
# Install rsq and the real simulator into .venv. With the argument `dev`, also all that the tests and benchmarks need.
set -eu
cd "$(dirname "$0")"
extra=${1:-all}

[ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
install() { .venv/bin/pip install --quiet --disable-pip-version-check "$@"; }
echo "Installing into .venv" >&2
install torch==2.13.0
install --editable ".[$extra]"
install --no-deps safety-gymnasium==1.0.0 # its own pins exclude current Python

# The HTML report is tested in a real browser.
if [ "$extra" = dev ] && ! { command -v chromium || command -v chromium-browser; } >/dev/null; then
    if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq chromium >/dev/null
    else
        .venv/bin/playwright install chromium
    fi
fi
