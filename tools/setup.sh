# shellcheck shell=bash
# What the scripts beside this one share: installing Debian's packages, and building.

PROJECT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TARGET=${CARGO_TARGET_DIR:-$PROJECT/target}
CACHE=${GRAINLINE_CACHE:-${XDG_CACHE_HOME:-${HOME:-/var/tmp}/.cache}/grainline}
PATH=$PATH:/usr/sbin:/sbin

die() {
    echo "error: $*" >&2
    exit 1
}

# Installs those of the packages that are missing.
need_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian. Make sure that the equivalents of these are installed: $*" >&2
        return
    fi
    local package missing=() as_root=()
    for package; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *'ok installed'* ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID)); then
        command -v sudo >/dev/null || die "packages are missing; as root, run: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    echo "Installing ${missing[*]}" >&2
    "${as_root[@]}" apt-get -qq update >&2 || echo "Going on with the package lists that there are." >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends "${missing[@]}" >/dev/null
}

# Under sudo it builds as the user, whose toolchain and files they are.
run_cargo() {
    local as_user=() home=${HOME:-/root}
    if ((EUID == 0)) && [[ ${SUDO_USER:-root} != root ]] && ! command -v cargo >/dev/null; then
        as_user=(runuser -u "$SUDO_USER" --)
        home=$(getent passwd "$SUDO_USER" | cut -d: -f6)
    fi
    local cargo
    cargo=$(PATH=$PATH:$home/.cargo/bin command -v cargo) ||
        die "there is no cargo; Grainline needs Rust 1.89 or later, which rustup installs"
    (cd "$PROJECT" && "${as_user[@]}" "$cargo" "$@")
}

need_build_packages() {
    need_packages build-essential clang llvm libelf-dev zlib1g-dev pkg-config m4 libpcap-dev "$@"
}

need_peers() {
    need_build_packages iproute2 iputils-ping ffmpeg tshark gstreamer1.0-tools \
        gstreamer1.0-plugins-base gstreamer1.0-plugins-good gstreamer1.0-plugins-bad "$@"
}

export TARGET CACHE
