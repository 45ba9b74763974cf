# Fills in the file "template" and writes the file "header". The value of NAME
# is in text/NAME, and true/NAME exists if that value is true.
#
# usage: sh fill.sh MAGIC_STRING all|@only

set -euf
magic=$1 mode=$2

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
        [ ! -f "text/$name" ] || line=$line$(cat "text/$name")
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
  if [ -f "true/$1" ]; then truth=1; else truth=0; fi
  case $truth$after in
    ?01[[:blank:]]*) line="${before}define $1 $truth" ;;
    1[[:blank:]]*) line=${before}define$after ;;
    0[[:blank:]]*) line="/* #undef $1 */" ;;
  esac
}

while IFS= read -r line || [ -n "$line" ]; do
  case $line in *"$magic"*) decide ;; esac
  substitute @ @
  [ "$mode" = @only ] || substitute '${' '}'
  printf '%s\n' "$line"
done <template >header
