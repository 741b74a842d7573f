# Sourced by the checks in this folder that CI does not run. They start at the repository's root.
set -euo pipefail

PYTHON=${PYTHON:-$PWD/.venv/bin/python}
WORK=${WORK:-$PWD/build/$(basename "$0" .sh)}
export OPENBLAS_NUM_THREADS=1
mkdir -p "$WORK"

need_recordings() {
    [ -d "${RXD_RECORDINGS:-}" ] || { echo "set RXD_RECORDINGS to the folder of reference recordings" >&2; exit 2; }
}

# copy_sources FOLDER: the files that git knows or would add, as they are now.
copy_sources() {
    rm -rf "$1" && mkdir -p "$1"
    git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -x -C "$1"
}

# download_wheels MACHINE FOLDER REQUIREMENT...: what pip on Debian 12 would fetch, so that a root needs no network.
download_wheels() {
    local machine=$1 folder=$2 platforms=() glibc
    for glibc in 2014 _2_{17..36}; do platforms+=(--platform "manylinux${glibc}_$machine"); done
    "$PYTHON" -m pip download -q --only-binary :all: --python-version 3.11 "${platforms[@]}" -d "$folder" "${@:3}"
}

# same_packets FILE FILE: two outputs of `tests.deploy.packets`.
same_packets() {
    [ -s "$1" ] || { echo "no packets in $1" >&2; exit 1; }
    diff "$1" "$2"
    echo "$(wc -l <"$2") packets, the same in $(basename "$1") and $(basename "$2")"
}
