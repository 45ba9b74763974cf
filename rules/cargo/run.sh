# Starts the build script .script/program of a hand-written target, with the
# variables that describe its features and the platform.
#
# usage: sh run.sh FEATURE... -- RUSTC_FLAG...

set -eu

variable_name() {
  printf %s "$1" | tr a-z- A-Z_
}

# The shell cannot hold a name such as CARGO_FEATURE_C++, so env sets these.
features='' enabled=''
while [ "$1" != -- ]; do
  features=${features:+$features,}$1
  enabled="$enabled CARGO_FEATURE_$(variable_name "$1")=1"
  # Earlier releases put "_" for every sign, and scripts may count on that.
  export "CARGO_FEATURE_$(variable_name "$1" | tr -c 'A-Z0-9_' _)=1"
  shift
done
shift
export CARGO_CFG_FEATURE="$features" CARGO_ENCODED_RUSTFLAGS="${CARGO_ENCODED_RUSTFLAGS-}"

"$RUSTC" -vV >.script/version
while read -r key value; do
  [ "$key" != host: ] || export HOST="${HOST:-$value}"
done <.script/version
export TARGET="${TARGET:-$HOST}"

# Each cfg of the target is a variable, unless that is set already. rustc
# prints a line for each value of a key; the variable lists them with commas.
"$RUSTC" --print cfg --target "$TARGET" "$@" >.script/cfg
tr -d '"' <.script/cfg >.script/unquoted
for key in $(cut -d = -f 1 .script/cfg | sort -u); do
  name=CARGO_CFG_$(variable_name "$key")
  list=
  while IFS== read -r other value; do
    [ "$other" != "$key" ] || list=${list:+$list,}$value
  done <.script/unquoted
  printenv "$name" >/dev/null || export "$name=$list"
done

set -f
exec env $enabled .script/program
