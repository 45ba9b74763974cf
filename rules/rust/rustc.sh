# Completes the variables that Cargo would set for a hand-written target, and
# hands over to the script that follows the directives of build scripts.
#
# usage: sh rustc.sh ARGUMENT-OF-cargo.sh...

set -euf
CARGO_CRATE_NAME=$(printf %s "$CARGO_CRATE_NAME" | tr -c 'A-Za-z0-9_' _)
export CARGO_MANIFEST_DIR="$PWD" CARGO_MANIFEST_PATH="$PWD/Cargo.toml"

version=${CARGO_PKG_VERSION%%+*}
case $version in *-*) export CARGO_PKG_VERSION_PRE="${version#*-}" ;; esac
CARGO_PKG_VERSION_PATCH=${CARGO_PKG_VERSION_PATCH%%[-+]*}
for detail in AUTHORS DESCRIPTION HOMEPAGE LICENSE LICENSE_FILE README REPOSITORY RUST_VERSION VERSION_PRE; do
  eval "export CARGO_PKG_$detail=\"\${CARGO_PKG_$detail-}\""
done

[ "$1" != compile ] || set -- "$@" --crate-name "$CARGO_CRATE_NAME"
exec sh ./.cargo.sh "$@"
