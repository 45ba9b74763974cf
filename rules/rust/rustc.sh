# Calls $RUSTC with what is known only when the action runs: its absolute path,
# and the directives of the crate's build script, in .script/directives.
#
# usage: sh rustc.sh RUSTC_ARGUMENT...

set -euf
CARGO_CRATE_NAME=$(printf %s "$CARGO_CRATE_NAME" | tr -c 'A-Za-z0-9_' _)
export CARGO_MANIFEST_DIR="$PWD"
for detail in AUTHORS DESCRIPTION HOMEPAGE LICENSE REPOSITORY VERSION_PRE; do
  eval "export CARGO_PKG_$detail=\"\${CARGO_PKG_$detail-}\""
done

if [ -f .script/directives ]; then
  export OUT_DIR="$PWD/.script/out"
  while IFS= read -r directive; do
    value=${directive#*=}
    case $value in
      *@ROOT@*) value=${value%%@ROOT@*}$PWD${value#*@ROOT@} ;;
    esac
    case ${directive%%=*} in
      rustc-cfg) set -- "$@" --cfg "$value" ;;
      rustc-env) export "$value" ;;
      rustc-flags) set -- "$@" $value ;;
      rustc-link-lib) set -- "$@" -l "$value" ;;
      rustc-link-search) set -- "$@" -L "$value" ;;
      rustc-link-arg) set -- "$@" "-Clink-arg=$value" ;;
    esac
    case "${directive%%=*} $* " in
      rustc-link-arg-bins*" --crate-type=bin "* | \
        rustc-link-arg-tests*" --test "* | \
        rustc-link-arg-cdylib*" --crate-type=cdylib "* | \
        rustc-cdylib-link-arg*" --crate-type=cdylib "*)
        set -- "$@" "-Clink-arg=$value"
        ;;
    esac
  done <.script/directives
fi

exec "$RUSTC" --crate-name "$CARGO_CRATE_NAME" --remap-path-prefix "$PWD=" "$@"
