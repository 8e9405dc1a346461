#!/usr/bin/env bash
# Runs the product with Windows's Python, under Wine.
source "$(dirname "$0")/common.sh"

version=3.12 # later ones call functions that Wine 8 lacks
windows=$cache/windows-python
environment=$cache/windows-venv
export WINEPREFIX=$cache/wine WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml="
export WINEPATH="Z:$windows;Z:$windows/Library/bin" WINDOWS_PYTHON=$environment/Scripts/python.exe

need_x86_64_linux
need "wine:Debian's wine and wine64" "x86_64-w64-mingw32-ld:Debian's binutils-mingw-w64-x86-64"

conda_python "$windows" "python=$version" --platform win-64

# Wine 8 lacks this library, from which pydantic-core takes its random numbers.
printf 'LIBRARY bcryptprimitives\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n' \
    >"$cache/prng.def"
x86_64-w64-mingw32-ld --shared --entry 0 -o "$windows/bcryptprimitives.dll" "$cache/prng.def"
# And it aborts in this module's queries, without which `platform` asks in the older way.
rm -f "$windows/DLLs/_wmi.pyd"

trap 'wineserver --kill || true' EXIT # that of this WINEPREFIX alone
if [ ! -e "$WINEPREFIX/complete" ]; then
    wine winecfg -v win10
    wineserver --wait
    touch "$WINEPREFIX/complete"
fi
wineserver --persistent 2>/dev/null # it dumps all its objects whenever a pty hangs up
wine wineboot </dev/null &>/dev/null # its services would keep a pipe open

# Users install into a virtual environment, whose python.exe is only a launcher. Under Wine, Python
# starts only if its standard streams are pipes or a terminal.
: | wine "$windows/python.exe" -I -m venv --without-pip "Z:$environment" 2>&1 | cat
uv pip install --python "$python" --python-platform x86_64-pc-windows-msvc \
    --python-version "$version" --link-mode copy --reinstall-package aiolobac \
    --target "$environment/Lib/site-packages" "$(build_wheel)[bacnet,coap,metrics,testing]" \
    dnspython hypothesis pytest-rerunfailures pytest-timeout
# Wine 8 aborts in CopyFile2. Without it, `shutil` copies files by reading and writing.
echo 'import _winapi; vars(_winapi).pop("CopyFile2", None)' >"$environment/Lib/site-packages/wine.pth"

"$python" -m pytest -v tests/platforms/check_windows.py "$@"
