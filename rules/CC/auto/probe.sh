# Finds the first of candidates/*/source that compiles, and copies the "line"
# beside it. With a file "link" of flags beside it, it has to link too, and also
# gets the flags in the file "ldflags". If none does, the file "otherwise" is
# the line, if there is one.
#
# usage: sh probe.sh MACRO COMPILER FLAG...

set -eu
macro=$1
shift

# A broken compiler must not pass for a missing feature.
echo 'int probe;' >trivial
"$@" -c trivial -o probe.o

: >log

# link SOURCE FLAG_FILES COMPILER FLAG...
link() {
  source=$1
  cat $2 >flags
  shift 2
  set -- "$@" "$source" -o probe -x none
  while IFS= read -r flag; do set -- "$@" "$flag"; done <flags
  "$@"
}

try() {
  if [ -f "$candidate/link" ]; then
    link "$candidate/source" "$candidate/link ldflags" "$@"
  else
    "$@" -c "$candidate/source" -o probe.o
  fi
}

for candidate in candidates/*; do
  if [ -f "$candidate/link" ]; then
    # Nor must a broken linker pass for a missing library.
    echo 'int main(void) { return 0; }' >trivial
    link trivial ldflags "$@"
  fi
  if try "$@" >>log 2>&1; then
    exec cat "$candidate/line" >line
  fi
done
[ ! -f otherwise ] || exec cat otherwise >line

cat log >&2
echo "None of the values listed for $macro is right." >&2
exit 1
