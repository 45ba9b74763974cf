# Fills in the file "template" and writes the file "header". The value of NAME
# is in values/NAME, if it has one, or else in a #define in checks/*.
#
# usage: sh fill.sh MAGIC_STRING all|@only

set -eu
magic=$1 mode=$2

mkdir checked
for header in checks/*; do
  [ -f "$header" ] || continue
  while read -r directive name value; do
    case $directive:$name in
      *:*[!A-Za-z0-9_]* | *:) ;;
      '#define':*) printf %s "$value" >"checked/$name" ;;
    esac
  done <"$header"
done
set -f

# value NAME: prints the value, and fails if there is none.
value() {
  if [ -f "values/$1" ]; then cat "values/$1"; else [ -f "checked/$1" ] && cat "checked/$1"; fi
}

holds() {
  text=$(value "$1") || return 1
  case $(printf %s "$text" | tr a-z A-Z) in
    '' | 0 | OFF | NO | FALSE | N | IGNORE | NOTFOUND | *-NOTFOUND) return 1 ;;
  esac
}

# substitute OPEN CLOSE: in $line, replaces each name between OPEN and CLOSE.
substitute() {
  rest=$line line=
  while case $rest in *"$1"*"$2"*) ;; *) false ;; esac do
    line=$line${rest%%"$1"*}
    rest=${rest#*"$1"}
    name=${rest%%"$2"*}
    case $name in
      '' | *[!A-Za-z0-9_]*) line=$line$1 ;;
      *)
        line=$line$(value "$name" || :)
        rest=${rest#*"$2"}
        ;;
    esac
  done
  line=$line$rest
}

# If $line is a conditional definition, replaces it by its outcome.
decide() {
  before=${line%%"$magic"*} after=${line#*"$magic"}
  [ "$(printf %s "$before" | tr -d ' \t')" = '#' ] || return 0
  set -- $(printf %s "${after#01}" | tr -c 'A-Za-z0-9_' ' ') ''
  if holds "$1"; then known=1; else known=0; fi
  case $known$after in
    ?01[[:blank:]]*) line="${before}define $1 $known" ;;
    1[[:blank:]]*) line=${before}define$after ;;
    0[[:blank:]]*) line="/* ${before}undef $1 */" ;;
  esac
}

while IFS= read -r line || [ -n "$line" ]; do
  case $line in *"$magic"*) decide ;; esac
  substitute @ @
  [ "$mode" = @only ] || substitute '${' '}'
  printf '%s\n' "$line"
done <template >header
