# Runs the build script .script/program as Cargo would. Its files go to
# .script/out, and its directives, without "cargo:", to .script/directives.
#
# usage: sh run.sh FEATURE...

set -eu

variable_name() {
  printf %s "$1" | tr a-z A-Z | tr -c 'A-Z0-9_' _
}

export CARGO_MANIFEST_DIR="$PWD" OUT_DIR="$PWD/.script/out" NUM_JOBS=1
export CARGO_ENCODED_RUSTFLAGS="${CARGO_ENCODED_RUSTFLAGS-}"
mkdir -p "$OUT_DIR"

for feature; do
  export "CARGO_FEATURE_$(variable_name "$feature")=1"
done
CARGO_CFG_FEATURE=$(IFS=, && echo "$*")
export CARGO_CFG_FEATURE

"$RUSTC" -vV >.script/version
while read -r key value; do
  [ "$key" != host: ] || export HOST="${HOST:-$value}"
done <.script/version
export TARGET="${TARGET:-$HOST}"

# Each cfg of the target is a variable, unless that is set already. rustc
# prints a line for each value of a key; the variable lists them with commas.
"$RUSTC" --print cfg --target "$TARGET" "-Copt-level=$OPT_LEVEL" >.script/cfg
tr -d '"' <.script/cfg >.script/unquoted
for key in $(cut -d = -f 1 .script/cfg | sort -u); do
  name=CARGO_CFG_$(variable_name "$key")
  list=
  while IFS== read -r other value; do
    [ "$other" != "$key" ] || list=${list:+$list,}$value
  done <.script/unquoted
  printenv "$name" >/dev/null || export "$name=$list"
done

.script/program >.script/stdout || {
  status=$?
  cat .script/stdout >&2
  exit "$status"
}

# The crate is compiled in another action, perhaps at another path, so this
# action's path is replaced by @ROOT@.
while IFS= read -r line || [ -n "$line" ]; do
  case $line in
    *"$PWD"*) line=${line%%"$PWD"*}@ROOT@${line#*"$PWD"} ;;
  esac
  directive=${line#cargo:}
  directive=${directive#:}
  case $line in
    cargo::error=*) printf 'error: %s\n' "${line#*=}" >&2 && exit 1 ;;
    cargo:warning=* | cargo::warning=*) printf 'warning: %s\n' "${line#*=}" >&2 ;;
    cargo:rustc-* | cargo::rustc-*) printf '%s\n' "$directive" ;;
  esac
done <.script/stdout >.script/directives
