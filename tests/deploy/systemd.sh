#!/usr/bin/env bash
# Makes a Debian 12 root with rxd's sources and its requirements, for under_systemd.py to boot. Run it as root.
# Arguments go to pytest.
. tests/deploy/common.sh
root=$WORK/root

if [ ! -e "$root/finished" ]; then
    rm -rf "$root"
    packages=$(sed -n 's/^apt install --no-install-recommends //p' docs/deploy.md)
    mmdebstrap --variant=apt --include="systemd-sysv dbus udev curl procps $packages" bookworm "$root"
    touch "$root/finished"
fi

copy_sources "$root/src"
download_wheels "$(uname -m)" "$root/wheels" "$root/src[pluto,mqtt]" setuptools wheel
RXD_SYSTEMD_ROOT=$root "$PYTHON" -m pytest -v tests/deploy/under_systemd.py "$@"
