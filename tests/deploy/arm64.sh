#!/usr/bin/env bash
# Installs rxd in an arm64 Debian 12 root, and tests it there on an emulated Cortex-A72, the core of a
# Raspberry Pi 4. Run it as root. Arguments replace the list of tests, and leave out the comparison of packets.
. tests/deploy/common.sh
need_recordings
root=$WORK/root

# These test the kernels and the real recordings. Statistical tests of whole frames are too slow to emulate.
TESTS=(
    tests/dsp
    tests/receiver/{channel_filter,coarse_sync,detection,fine_sync}
    tests/receiver/cancellation/test_screening.py
    tests/receiver/decoding/{ldpc/test_kernels.py,lora/test_blocks.py}
    tests/receiver/test_recordings.py::test_every_real_frame_decodes_once
)

# Unless the host has registered the emulator, that is done in a namespace, which needs Linux 6.7.
# qemu-user shows the host's /proc/cpuinfo, so numba must be told the core too.
emulated() {
    unshare --map-root-user --mount bash -ec '
        if [ ! -e /proc/sys/fs/binfmt_misc/qemu-aarch64 ]; then
            mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
            cat /usr/lib/binfmt.d/qemu-aarch64.conf >/proc/sys/fs/binfmt_misc/register
        fi
        for folder in dev proc; do mount --rbind "/$folder" "$0/$folder"; done
        mount --bind -o ro "$RXD_RECORDINGS" "$0/recordings"
        exec chroot "$0" env -i -C /src "$@"' "$root" \
        PATH=/opt/rxd/bin:/usr/bin:/bin HOME=/root LANG=C.UTF-8 CI=true OPENBLAS_NUM_THREADS=1 \
        QEMU_CPU=cortex-a72 NUMBA_CPU_NAME=cortex-a72 NUMBA_CPU_FEATURES= \
        RXD_CACHE_DIR=/var/cache/rxd RXD_RECORDINGS=/recordings \
        PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels "$@"
}

# The packages are only unpacked: Python needs none of their scripts, which take minutes under emulation.
if [ ! -e "$root/finished" ]; then
    rm -rf "$root"
    mmdebstrap --variant=extract --arch=arm64 \
        --include=base-files,coreutils,dash,libstdc++6,python3-venv bookworm "$root"
    mkdir -p "$root"/{recordings,src}
    emulated python3 -m venv /opt/rxd
    touch "$root/finished"
fi

copy_sources "$root/src"
rm -rf "$root"/wheels/rxd-* "$root/var/cache/rxd"
"$PYTHON" -m pip wheel -q --no-deps -w "$root/wheels" "$root/src"
wheel=$(basename "$root"/wheels/rxd-*.whl)
# The tests must find the installed package, not its sources.
rm -r "$root/src/rxd"
download_wheels aarch64 "$root/wheels" "$root/wheels/$wheel[pluto,mqtt]" pytest hypothesis
emulated pip install -q --no-compile --no-deps --force-reinstall "/wheels/$wheel"
emulated pip install -q --no-compile "/wheels/$wheel[pluto,mqtt]" pytest hypothesis

if [ $# -gt 0 ]; then
    emulated pytest -q "$@"
else
    emulated python -m tests.deploy.packets >"$WORK/arm64.txt"
    RXD_CACHE_DIR=$WORK/native-cache "$PYTHON" -m tests.deploy.packets >"$WORK/native.txt"
    same_packets "$WORK/native.txt" "$WORK/arm64.txt"
    emulated pytest -v "${TESTS[@]}"
fi
"$PYTHON" -m tests.deploy.machine_code neon "$root/var/cache/rxd"
