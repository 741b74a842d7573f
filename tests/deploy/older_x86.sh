#!/usr/bin/env bash
# Checks that an x86-64 processor without AVX gives the same packets as this one, from the same kernel cache.
. tests/deploy/common.sh
need_recordings
export RXD_CACHE_DIR=$WORK/x86-cache
rm -rf "$RXD_CACHE_DIR"

# Westmere ends at SSE4.2, the least that NumPy runs on. Any newer instruction kills the emulated process.
emulated() { env -u OPENBLAS_CORETYPE qemu-x86_64-static -cpu Westmere "$PYTHON" "$@"; }
kernels() { find "$RXD_CACHE_DIR" -name '*.nbc' | wc -l; }

"$PYTHON" -m tests.deploy.packets >"$WORK/native.txt"
native_kernels=$(kernels)
emulated -m tests.deploy.packets >"$WORK/westmere.txt"
same_packets "$WORK/native.txt" "$WORK/westmere.txt"

echo "the cache holds $native_kernels kernels for this processor, and $(kernels) for both"
[ "$(kernels)" -eq $((2 * native_kernels)) ]
