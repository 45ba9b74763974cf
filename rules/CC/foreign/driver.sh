# Runs build.sh in a copy of the folder "project", and copies what it installed to "out".
# The build's output is shown only if it fails.
#
# usage: sh driver.sh INSTALLED_PATH...

set -eu
export ACTION_DIR="$PWD"
export DESTDIR="$PWD/install" LOCALBASE="$PWD/localbase" TMPDIR="$PWD/temporary"
export PKG_CONFIG_PATH="$LOCALBASE/lib/pkgconfig${PKG_CONFIG_PATH:+:$PKG_CONFIG_PATH}"
export LD_LIBRARY_PATH="$LOCALBASE/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
mkdir -p "$DESTDIR" "$TMPDIR" out

cp -R project source
chmod -R u+w source
# With equal times, make takes the generated files that a release ships for current.
find source -exec touch -h -t 200001010000 {} +

if ! (cd source && sh -e ../build.sh) >log 2>&1; then
  cat log >&2
  exit 1
fi

# A script that ended early has not said where it installed to.
installed=$DESTDIR
[ ! -f installed ] || installed=$(cat installed)
for path; do
  if [ ! -e "$installed/$path" ]; then
    echo "The build did not install $path. It installed:" >&2
    (cd "$installed" && find . ! -type d | sed 's/^\../  /' | sort) >&2
    exit 1
  fi
  mkdir -p "out/$(dirname -- "$path")"
  cp -RL "$installed/$path" "out/$path"
done
