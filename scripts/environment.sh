# shellcheck shell=bash
# Sourced by the scripts beside it. `use_environment [EXTRA]` sets $python to a Python that has
# DOLFINx 0.11, our dependencies and those of that extra, and puts its mpirun on the PATH.
#
#   - An importable DOLFINx 0.11 is used as it is. What else is missing goes in .venv-overlay.
#   - Otherwise .venv gets the binary wheel, at the versions in constraints.txt.
#
# Nothing is installed outside the checkout. STREAMHHJ_PYTHON names the one Python to consider.

root=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd -P)

say() { printf 'streamhhj: %s\n' "$*" >&2; }

die() {
    say "$@"
    exit 2
}

is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

has_module() {
    "$1" -P -c 'import importlib.util as u, sys; sys.exit(not u.find_spec(sys.argv[1]))' "$2" 2>/dev/null
}

prefix_of() { "$1" -c 'import os, sys; print(os.path.realpath(sys.prefix))'; }

packages_of() { "$1" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

# Prints the reason if that Python's DOLFINx cannot serve.
check_dolfinx() {
    STREAMHHJ_LONE_TASKS=1 PYTHONPATH="$root${PYTHONPATH:+:$PYTHONPATH}" "$1" -P -c '
import streamhhj.runtime
try:
    streamhhj.runtime.prepare()
except streamhhj.InputError as error:
    raise SystemExit(f"streamhhj: {error}")'
}

# Whether that Python has our dependencies and those of the extra $2, none below its lower bound.
has_dependencies() {
    "$1" -P - "$root/pyproject.toml" "$2" 2>/dev/null <<'PYTHON'
import importlib.metadata, pathlib, re, sys, tomllib

def numbers(version):
    return [int(part) for part in re.match(r"\d+(?:\.\d+)*", version)[0].split(".")]

project = tomllib.loads(pathlib.Path(sys.argv[1]).read_text())["project"]
extras = project["optional-dependencies"]
wanted = project["dependencies"] + extras.get(sys.argv[2], [])
for requirement in wanted:
    name, extra, bound = re.match(r"([\w.-]+)(?:\[(\w+)\])?(?:>=(.*))?", requirement).groups()
    if name == project["name"]:
        wanted += extras[extra]
    elif numbers(importlib.metadata.version(name)) < numbers(bound or "0"):
        sys.exit(1)
PYTHON
}

# Prints a Python 3.12 or later, which need not be the one called python3.
find_python() {
    local candidate candidates=(
        python3 python3.12 python3.13 python3.14 python
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python
        "${HOME:-}"/.local/share/uv/python/cpython-3.*/bin/python3
    )
    [[ -z ${STREAMHHJ_PYTHON:-} ]] || candidates=("$STREAMHHJ_PYTHON")
    for candidate in "${candidates[@]}"; do
        if is_recent "$candidate"; then
            printf '%s\n' "$candidate"
            return
        fi
    done
    die "Python 3.12 or later was not found. Install it, or set STREAMHHJ_PYTHON to its path."
}

require_compiler() {
    local compiler=${CC:-cc}
    command -v "${compiler%% *}" >/dev/null ||
        die "The C compiler '$compiler' was not found. Install one (Debian, Ubuntu: apt install gcc), or set CC."
}

require_headers() {
    "$1" -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
        die "Python.h is missing, and forms cannot be compiled without it. Debian, Ubuntu: apt install python3-dev."
}

# Makes the environment $1 from the Python $2, unless it exists. One set-up runs at a time.
make_venv() {
    mkdir -p "$1" || die "$1 cannot be made. Copy the checkout to a folder that you can write."
    exec 9>>"$1/set-up.lock"
    flock 9 2>/dev/null || true
    if ! has_module "$1/bin/python" pip; then
        require_headers "$2"
        "$2" -m venv "$1" >&2 ||
            die "$1 could not be made. Remove it and try again. Debian, Ubuntu: apt install python3-venv."
    fi
}

# Installs the checkout with the extras $2 in the environment $1; further arguments go to pip.
install_into() {
    say "installing packages in $1; later runs skip this"
    "$1/bin/python" -m pip install --quiet --disable-pip-version-check "${@:3}" \
        --editable "$root${2:+[$2]}" >&2 ||
        die "pip failed, for the reason above. docs/install.md has other ways to install."
}

# The overlay only holds packages. The user's Python runs them, since MPI is found from its prefix.
use_own_dolfinx() {
    python=$1
    has_dependencies "$python" "$2" && return
    local overlay packages
    overlay=$root/.venv-overlay/$(prefix_of "$python" | cksum | cut -d' ' -f1)
    make_venv "$overlay" "$python"
    packages=$(packages_of "$overlay/bin/python")
    export PYTHONPATH="$packages${PYTHONPATH:+:$PYTHONPATH}" PATH="$PATH:$overlay/bin"
    if ! has_dependencies "$python" "$2"; then
        # Show pip what is there. --system-site-packages would not see a virtual environment.
        "$python" -P -c '
import site
print(*site.getsitepackages(), *[site.getusersitepackages()] * bool(site.ENABLE_USER_SITE), sep="\n")' \
            >"$packages/base.pth"
        install_into "$overlay" "$2"
    fi
    exec 9>&-
}

use_wheel() {
    local venv=$root/.venv base wanted
    local stamp=$venv/installed-${1:-run}
    python=$venv/bin/python
    unset PYTHONPATH  # another DOLFINx on it would hide the wheel
    wanted=$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)
    [[ -x $python && -f $stamp && $(<"$stamp") == "$wanted" ]] && return

    if has_module "$python" dolfinx && ! has_module "$python" dolfinx_solver; then
        check_dolfinx "$python" || exit 2  # the user's own: the wheel must not go over it
        use_own_dolfinx "$python" "$1"
        return
    fi
    base=$(find_python) || exit 2
    [[ $(uname -sm) == "Linux x86_64" ]] ||
        die "DOLFINx 0.11 was not found, and its wheel needs Linux x86-64. Use conda or Docker: docs/install.md."
    make_venv "$venv" "$base"
    is_recent "$python" || die "$venv has a Python older than 3.12. Remove it and try again."
    if ! [[ -f $stamp && $(<"$stamp") == "$wanted" ]]; then
        install_into "$venv" "wheel${1:+,$1}" --constraint "$root/constraints.txt"
        printf '%s\n' "$wanted" >"$stamp"
    fi
    exec 9>&-
}

use_environment() {
    local candidate
    python=
    require_compiler
    for candidate in "${STREAMHHJ_PYTHON:-python3}" "${STREAMHHJ_PYTHON:-python}"; do
        if is_recent "$candidate" && has_module "$candidate" dolfinx; then
            [[ $(prefix_of "$candidate") != "$root/.venv" ]] || break
            if check_dolfinx "$candidate"; then
                use_own_dolfinx "$candidate" "${1:-}"
            else
                say "using the binary wheel in .venv instead"
            fi
            break
        fi
    done
    [[ -n $python ]] || use_wheel "${1:-}"
    PATH=$("$python" -c 'import os, sys; print(os.path.dirname(sys.executable))'):$PATH
    export PATH PYTHONPATH="$root${PYTHONPATH:+:$PYTHONPATH}"
}
