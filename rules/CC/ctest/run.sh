# Runs a command as CTest would, starting in the folder "work".
#
# usage: sh ../run.sh FOLDER WILL_FAIL SKIP_CODE COMMAND...
#
# The files "../pass" and "../fail" hold regular expressions, one on each line.

folder=$1 will_fail=$2 skip_code=$3
shift 3
top=$PWD
export PATH="$top/../programs:$PATH"
mkdir -p "$folder" && cd "$folder" || exit

# CMake knows the sources by an absolute path, and `tenon import cmake` writes this name for it.
[ -e source-root ] || ln -s "$top" source-root
for program in "$top"/../programs/*; do
  [ ! -e "$program" ] || [ -e "${program##*/}" ] || ln -s "$program" .
done

if [ -z "$will_fail$skip_code" ] && [ ! -s "$top/../pass" ] && [ ! -s "$top/../fail" ]; then
  exec "$@"
fi

log=$top/../log
{ "$@" 2>&1; echo $? >"$log.status"; } | tee "$log"
read -r status <"$log.status"

# The whole output counts as one line.
matches() {
  grep -Eqz -f "$top/../$1" "$log"
}

[ "$status" != "$skip_code" ] || exit 0
# A crash is a failure whatever was expected. These are the codes of SIGILL to SIGTERM.
[ "$status" -lt 132 ] || [ "$status" -gt 143 ] || exit "$status"
if [ -s "$top/../pass" ]; then
  status=0
  matches pass || { status=1; echo "The output matches nothing in \"pass\"." >&2; }
fi
if [ -s "$top/../fail" ] && matches fail; then
  status=1
  echo "The output matches an expression in \"fail\"." >&2
fi
[ -n "$will_fail" ] || exit "$status"
[ "$status" -ne 0 ]
