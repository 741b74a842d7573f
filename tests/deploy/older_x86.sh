#!/usr/bin/env bash
# Checks that an x86-64 processor without AVX gives the same packets as this one, from the same kernel cache.
. tests/deploy/common.sh
need_recordings
export RXD_CACHE_DIR=$WORK/cache
rm -rf "$RXD_CACHE_DIR"

# Westmere ends at SSE4.2, the least that NumPy runs on. Any newer instruction kills the emulated process.
emulated() { env -u OPENBLAS_CORETYPE qemu-x86_64-static -cpu Westmere "$PYTHON" "$@"; }
kernels() { find "$RXD_CACHE_DIR" -name '*.nbc' | wc -l; }

# The compiler is slow under emulation, so this processor compiles for the one that the emulator describes.
target=$(emulated -c 'from numba.core import codegen
print(codegen.ll.get_host_cpu_name(), codegen.get_host_cpu_features())')
NUMBA_CPU_NAME=${target% *} NUMBA_CPU_FEATURES=${target#* } "$PYTHON" -m tests.deploy.packets >/dev/null
"$PYTHON" -m tests.deploy.machine_code sse "$RXD_CACHE_DIR"
old_kernels=$(kernels)

# The emulated processor must then pick its own kernels from a cache that holds both kinds.
"$PYTHON" -m tests.deploy.packets >"$WORK/native.txt"
emulated -m tests.deploy.packets >"$WORK/westmere.txt"
same_packets "$WORK/native.txt" "$WORK/westmere.txt"

echo "the cache holds $old_kernels kernels for Westmere, and $(kernels) for both"
[ "$(kernels)" -eq $((2 * old_kernels)) ]
