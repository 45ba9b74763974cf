# Finds the first of candidates/*/source that compiles, and copies the "line"
# beside it. If none does, the file "otherwise" is the line, if there is one.
#
# usage: sh probe.sh MACRO COMPILER FLAG...

set -eu
macro=$1
shift

# A broken compiler must not pass for a missing feature.
echo 'int probe;' >trivial
"$@" -c trivial -o probe.o

: >log
for candidate in candidates/*; do
  if "$@" -c "$candidate/source" -o probe.o >>log 2>&1; then
    exec cat "$candidate/line" >line
  fi
done
[ ! -f otherwise ] || exec cat otherwise >line

cat log >&2
echo "None of the values listed for $macro is right." >&2
exit 1
