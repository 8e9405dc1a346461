#!/usr/bin/env bash
# Runs the product on Linux's own serial drivers, under systemd and udev, in QEMU.
source "$(dirname "$0")/common.sh"

suite=${SUITE:-testing} # Debian's newest kernel, glibc and systemd
guest=$cache/debian-$suite
root=$guest/root

need_x86_64_linux
need "qemu-system-x86_64:Debian's qemu-system-x86" "mmdebstrap:Debian's mmdebstrap" \
    "mke2fs:Debian's e2fsprogs"
[ "$(id -u)" = 0 ] || fail "this needs root, to build the guest's file system"

if [ ! -e "$guest/complete" ]; then
    rm -rf --one-file-system "$guest"
    mkdir -p "$guest"
    mmdebstrap --variant=apt \
        --aptopt="$(apt-config dump | grep -E '^Acquire::(https?::Proxy|Check-)' || echo '#')" \
        --include=linux-image-amd64,tiny-initramfs,systemd-sysv,udev,dbus,kmod,mount \
        --include=iproute2,iputils-ping,python3,ser2net "$suite" "$root"
    # The usual initramfs takes minutes in an emulator.
    chroot "$root" mktirfs -m no -M no --include-modules=virtio_blk,ext4 -o /boot/guest.img \
        "$(ls "$root/lib/modules")"
    touch "$guest/complete"
fi
# Of the boot, leave what the unit and the rule need.
(cd "$root/usr/lib/systemd/system" && find sysinit.target.wants -type l \
    -not -regex '.*\(udevd\|tmpfiles\|journald\|kmod-static\).*' -delete)

version=$(chroot "$root" /usr/bin/python3 -c 'import sys; print("%d.%d" % sys.version_info[:2])')
packages=/opt/aiolobac/lib/python$version/site-packages
chroot "$root" /usr/bin/python3 -m venv --without-pip /opt/aiolobac
uv pip install --python "$python" --python-version "$version" --only-binary :all: --link-mode copy \
    --reinstall-package aiolobac --target "$root$packages" "$(build_wheel)[bacnet,router]"
sed '1c #!/opt/aiolobac/bin/python' "$root$packages/bin/aiolobac" |
    install /dev/stdin "$root/opt/aiolobac/bin/aiolobac"
chroot "$root" /usr/bin/python3 -m compileall -q "$packages" # which the emulator does slowly

install -m 644 deploy/*.service tests/platforms/guest.service "$root/etc/systemd/system/"
install -m 644 deploy/*.rules "$root/etc/udev/rules.d/"
install -m 644 tests/platforms/guest.py "$root/opt/"
rm -f "$guest/disk.img"
PATH=$PATH:/usr/sbin:/sbin mke2fs -q -t ext4 -d "$root" "$guest/disk.img" 2G >/dev/null

GUEST=$guest "$python" -m pytest -v tests/platforms/check_drivers.py "$@"
