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

# Installs a daemon's package with its service masked, so that it never speaks on this machine's own interfaces.
# One that is there already is left as it is.
need_idle_daemon() {
    command -v "$1" >/dev/null && return
    local as_root=()
    ((EUID == 0)) || as_root=(sudo)
    if command -v apt-get >/dev/null; then
        echo "Masking $1.service. To run it, use: systemctl unmask $1" >&2
        "${as_root[@]}" mkdir -p /etc/systemd/system
        "${as_root[@]}" ln -sf /dev/null "/etc/systemd/system/$1.service"
    fi
    need_packages "$1"
}

# Under sudo it builds as the user, whose toolchain and files they are.
run_cargo() {
    local as_user=() home=${HOME:-/root}
    if ((EUID == 0)) && [[ ${SUDO_USER:-root} != root ]] && ! command -v cargo >/dev/null; then
        as_user=(runuser -u "$SUDO_USER" --)
        home=$(getent passwd "$SUDO_USER" | cut -d: -f6)
    fi
    local cargo
    if ! cargo=$(PATH=$PATH:$home/.cargo/bin command -v cargo); then
        # Debian 12's plain rustc is too old, and this one is kept current for its browsers.
        need_packages ca-certificates cargo-web rustc-web rustfmt-web rust-web-clippy
        cargo=$(command -v cargo) || die "there is no cargo; install Rust 1.89 or later with rustup"
    fi
    (cd "$PROJECT" && "${as_user[@]}" "$cargo" "$@")
}

need_build_packages() {
    need_packages build-essential clang llvm libelf-dev zlib1g-dev pkg-config m4 libpcap-dev
}

need_peers() {
    need_packages iproute2 iputils-ping ethtool tcpdump ffmpeg tshark gstreamer1.0-tools \
        gstreamer1.0-plugins-base gstreamer1.0-plugins-good gstreamer1.0-plugins-bad
}

# Runs apt-get on the machine's own Debian mirror, with sources and state in a folder of ours, so that the machine's
# are left alone. Usage: private_apt FOLDER 'deb|deb-src SUITE[,…]' ARGUMENTS…
private_apt() {
    local folder=$1 entries entry mirror
    IFS=, read -ra entries <<<"$2"
    shift 2
    # shellcheck disable=SC2016 # These are apt's own variables.
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' |
        awk '$2 ~ /^(bookworm|trixie|stable)$/ && !found++ { print $1 }')
    [[ -n $mirror ]] || die "apt has no Debian mirror, and one is needed to download from"
    mkdir -p "$folder"/{lists/partial,cache/archives/partial,empty}
    for entry in "${entries[@]}"; do
        echo "${entry% *} [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror ${entry#* } main"
    done >"$folder/sources.list"
    "${APT:-apt-get}" -qq -o Dir::Etc::SourceList="$folder/sources.list" -o Dir::Etc::SourceParts="$folder/empty" \
        -o Dir::State::Lists="$folder/lists" -o Dir::State::extended_states="$folder/states" \
        -o Dir::Cache="$folder/cache" -o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)" \
        -o Acquire::Languages=none -o Acquire::Retries=3 "$@"
}

export TARGET CACHE
