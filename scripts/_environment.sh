# Sourced by the other scripts: makes the virtual environment on first use.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${GIST_SELECT_VENV:-$root/.venv}

# ensure_environment EXTRA: installs the checkout with that extra, again only if pyproject.toml changed.
ensure_environment() {
    local stamp="$venv/.installed-$1"
    cmp -s "$root/pyproject.toml" "$stamp" && return
    echo "Installing into $venv (the first time takes a few minutes) ..." >&2
    [ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
    "$venv/bin/python" -m pip install --quiet --editable "$root[$1]" >&2
    cp "$root/pyproject.toml" "$stamp"
}
