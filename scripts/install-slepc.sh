#!/usr/bin/env bash
# Install PETSc, SLEPc and their Python bindings into a virtual environment.
# The first run compiles them, for 10 to 20 minutes; later runs take the wheels from pip's cache.
set -euo pipefail

if [ $# -ne 1 ] || [ ! -x "$1/bin/python" ]; then
    echo "usage: $0 VENV    (make one with: python3 -m venv VENV)" >&2
    exit 2
fi
python="$(cd "$1" && pwd)/bin/python"
series="3.26.*"
export PETSC_CONFIGURE_OPTIONS="${PETSC_CONFIGURE_OPTIONS:---with-fc=0 --with-debugging=0 --with-scalar-type=complex COPTFLAGS=-O2}"

works() {
    PETSC_OPTIONS="" "$python" -c 'from petsc4py import PETSc; from slepc4py import SLEPc; SLEPc.EPS().create().destroy()'
}

install_system_packages() {
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian: assuming that a C compiler, make, MPI, BLAS and LAPACK are installed." >&2
        return
    fi
    local wanted=(build-essential libopenblas-dev libopenmpi-dev openmpi-bin) missing=() as_root=() package
    "$python" -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
        wanted+=(python3-dev)
    for package in "${wanted[@]}"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if [ "$(id -u)" -ne 0 ]; then
        if ! sudo -n true 2>/dev/null; then
            echo "Carrying on without ${missing[*]}. If the build fails, run: sudo apt-get install ${missing[*]}" >&2
            return
        fi
        as_root=(sudo -n)
    fi
    echo "Installing ${missing[*]}"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"
}

# Arguments go to pip. The bindings are thin, and compile ten times as fast without optimisation.
install() {
    local package=$1
    shift
    echo "Installing $package"
    if [[ $package == *4py ]]; then
        CFLAGS="-O0 -g0" "$python" -m pip install -q "$@" "$package==$series"
    else
        "$python" -m pip install -q "$@" "$package==$series"
    fi
}

ready() {
    works 2>/dev/null || return 1
    echo "PETSc and SLEPc work in $1"
}

ready "$1" && exit
install_system_packages
unset PETSC_DIR PETSC_ARCH SLEPC_DIR # or the bindings would be built against some other installation
for package in petsc petsc4py slepc slepc4py; do install "$package"; done
ready "$1" && exit

# pip keys its cache on the source alone, so a cached wheel may have been linked to another PETSc or MPI.
for stale in "petsc4py slepc slepc4py" "petsc petsc4py slepc slepc4py"; do
    echo "The wheels do not import. Building again: $stale"
    for package in $stale; do "$python" -m pip cache remove -q "$package" || true; done
    for package in $stale; do install "$package" --force-reinstall --no-deps; done
    ready "$1" && exit
done
works || true
echo "PETSc and SLEPc were built, but do not start. The error is above." >&2
exit 1
