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

# The project may hold what a build by hand has left. Its real times are not known here, so all files get one time,
# with which make takes the generated files of a release for current. Products are then removed or made older.

# Removes the state of CMake, Ninja and configure, and the files that this state lists as products.
remove_configured_builds() {
  find . -name CMakeCache.txt | while IFS= read -r cache; do
    find "${cache%/*}" -path '*/CMakeFiles/*' \( -name 'cmake_clean*.cmake' -o -name Makefile.cmake \) |
      while IFS= read -r list; do
        sed -nE '/REMOVE_RECURSE|CMAKE_MAKEFILE_(OUTPUTS|PRODUCTS)/,/^ *\)/s/^ *"(.*)"$/\1/p' "$list" |
          remove_below "${list%/CMakeFiles/*}"
      done
    [ ! -f "${cache%/*}/build.ninja" ] ||
      find "${cache%/*}" -type f \( -name '*.h.in' -o -name '*.h.cmake' -o -name '*.hpp.in' \) |
      sed 's/\.[a-z]*$//' | remove_below .
  done
  find . -name .ninja_log | while IFS= read -r log; do
    cut -s -f4 "$log" | sed '/^build\.ninja$/d' | remove_below "${log%/*}"
  done
  find . \( -name CMakeCache.txt -o -name CMakeFiles -o -name .ninja_log -o -name .ninja_deps \
    -o -name config.cache -o -name autom4te.cache \) -prune -exec rm -rf {} +
}

# Removes the files that stdin names, from the folder $1.
remove_below() {
  while IFS= read -r file; do
    case $file in /* | *../*) ;; *) [ ! -f "$1/$file" ] || rm -f "$1/$file" ;; esac
  done
}

# Removes the objects whose source is in the project, and the archives of such objects. Others are prebuilt, and stay.
remove_compiled_files() {
  find . -type f | sed -nE 's,.*/([^/]*)\.(c|cc|cpp|cxx|C|s|S|asm|f|f90|F90|y|l)$,\1,p' >"$TMPDIR/stems"
  find . -type f \( -name '*.o' -o -name '*.lo' -o -name '*.a' \) | while IFS= read -r file; do
    case $file in *.a) ar t "$file" 2>/dev/null ;; *) printf '%s\n' "${file##*/}" ;; esac |
      sed 's/\..*//' | grep -qFxf "$TMPDIR/stems" || continue
    rm -f "$file"
  done
}

# Prints the files for which the Makefile in the folder $1 has a recipe. A dry run can write, so it is made in a copy.
list_make_targets() {
  for goal in '' install; do
    (cd "$TMPDIR/probe/$1" && DESTDIR="$TMPDIR/probe" LC_ALL=C make -npk MAKE=: ${goal:+"$goal"}) </dev/null 2>/dev/null || :
  done | sed -nE '/^[^#[:space:]][^:=]*::?( |$)/{s/:.*//;h;}; /^#  (recipe|commands) to execute/{g;p;}' | sort -u
}

# Makes what a Makefile can make older than the sources, apart from the files that the autotools ship.
age_make_targets() {
  find . -type f \( -name Makefile -o -name makefile -o -name GNUmakefile \) >"$TMPDIR/makefiles"
  [ -s "$TMPDIR/makefiles" ] || return 0
  cp -Rp . "$TMPDIR/probe"
  while IFS= read -r makefile; do
    folder=${makefile%/*}
    list_make_targets "$folder" | while IFS= read -r target; do
      case /$target in
      //* | */configure | */config.status | */[Mm]akefile | */GNUmakefile | *.in | *.hin | *.m4 | */stamp-*) continue ;;
      *.info | *.texi | *.[1-9] | *.po | *.pot | *.gmo) [ ! -f "$makefile.in" ] || continue ;;
      esac
      [ ! -f "$folder/$target" ] || touch -h -t 199901010000 "$folder/$target"
    done
  done <"$TMPDIR/makefiles"
  rm -rf "$TMPDIR/probe"
}

cp -R project source
chmod -R u+w source
(
  cd source
  remove_configured_builds
  remove_compiled_files
  find . -exec touch -h -t 200001010000 {} +
  find . -type f \( -name '*.o' -o -name '*.so' -o -name '*.so.*' -o -name '*.la' -o -name '*.gch' \) \
    -exec touch -t 199901010000 {} +
  age_make_targets
  rm -f "$TMPDIR/stems" "$TMPDIR/makefiles"
)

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
