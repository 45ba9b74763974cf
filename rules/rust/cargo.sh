# Runs a compiler, a test or a build script as Cargo would.
#
# usage: sh ./cargo.sh MODE FOLDER OWN OTHERS WANTED [NAME=VALUE]... -- COMMAND...
#
# MODE    "compile", "doctest", "test" or "script".
# FOLDER  Where COMMAND starts.
# OWN     The folder of the run of the package's build script, or "". It holds
#         "out" and "directives".
# OTHERS  The same folders of the dependencies, one on each line.
# WANTED  Which of the directives for some crates only apply, likewise. For a
#         script: "warning" to show its warnings, and "links=NAME".
#
# Paths start at the folder of this file. That can differ from one action to the
# next, so it is written @ROOT@, in the arguments and in "directives".

set -euf
mode=$1 folder=$2 own=$3 others=$4 wanted=" $5 "
shift 5
cd "${0%/*}"
root=$PWD
unset OLDPWD

# Sets $text to $1 with each $2 replaced by $3.
replace() {
  text='' rest=$1
  while :; do
    case $rest in
      *"$2"*) text=$text${rest%%"$2"*}$3 rest=${rest#*"$2"} ;;
      *) text=$text$rest && return ;;
    esac
  done
}

is_wanted() {
  case $wanted in
    *" $1 "*) ;;
    *) return 1 ;;
  esac
}

# The variables and flags that directives ask for, each on a line of its own.
newline='
'
variables='' flags='' libraries=''
variable() { variables=$variables$1$newline; }
flag() { flags=$flags$1$newline; }

follow_any() {
  case $mode:$key in
    script:metadata) variable "$value" ;;
    script:*) ;;
    *:link-search)
      flag "-L$value"
      case ${value#*=} in "$root"/target/*) libraries=$libraries${value#*=}: ;; esac
      ;;
    *:link-arg-cdylib) if is_wanted "$key"; then flag "-Clink-arg=$value"; fi ;;
  esac
}

follow_own() {
  case $key in
    cfg | check-cfg) flag "--$key=$value" ;;
    env) variable "$value" ;;
    flag) flag "$value" ;;
    link-lib) if is_wanted "$key"; then flag "-l$value"; fi ;;
    link-arg) flag "-Clink-arg=$value" ;;
    link-arg-bin) if is_wanted "$key=${value%%=*}"; then flag "-Clink-arg=${value#*=}"; fi ;;
    link-arg-*) if is_wanted "$key"; then flag "-Clink-arg=$value"; fi ;;
    *) follow_any ;;
  esac
}

# Calls the function $2 for each directive in the folder $1, with $key and $value set.
follow() {
  while IFS= read -r line; do
    replace "${line#*=}" @ROOT@ "$root"
    key=${line%%=*} value=$text
    key=${key#rustc-}
    "$2"
  done <"$1/directives"
}

[ -z "$own" ] || variable "OUT_DIR=$root/$own/out"
[ -z "$own" ] || [ "$mode" = script ] || follow "$own" follow_own
while IFS= read -r other; do
  [ -z "$other" ] || follow "$other" follow_any
done <<END
$others
END
[ "$mode" != test ] || flags=
[ "$mode" != script ] || variable "NUM_JOBS=$(nproc)"

# The shell would drop a variable with "-" in its name, so env sets them all.
IFS=$newline
for word; do
  shift
  replace "$word" @ROOT@ "$root"
  case $word in
    --) set -- "$@" $variables && variables=-- ;;
    LD_LIBRARY_PATH=*) set -- "$@" "LD_LIBRARY_PATH=$libraries${text#*=}" ;;
    @TEST_ARGUMENTS@) prefix=--test-args= ;;
    *) set -- "$@" "${prefix-}$text" ;;
  esac
done
set -- "$@" $flags
unset IFS

if [ "$mode" != script ]; then
  [ "$mode" = compile ] || mkdir -p target/tmp
  cd "$folder"
  exec env "$@"
fi

fail() {
  printf 'error: %s\n' "$1" >&2
  exit 1
}

mkdir -p "$own/out"
(cd "$folder" && exec env "$@") >"$own/stdout" 2>"$own/stderr" || {
  status=$?
  cat "$own/stdout" "$own/stderr" >&2
  [ "$folder" = . ] || cat >&2 <<'END'
note: a build script sees the files of its package, no variable of the caller, and no network.
      To grant more, name the package in tenon.json:
      "cargo": {"PACKAGE": {"files": ["PATH"], "env": ["NAME"], "network": true}}
END
  exit "$status"
}

# An output cannot hold a symlink that leads out of it, so it gets a copy.
find "$own/out" -type l \( -lname '/*' -o -lname '*..*' \) | while IFS= read -r link; do
  [ ! -e "$link" ] || cp -RL "$link" "$link.copy"
  rm "$link"
  [ ! -e "$link.copy" ] || mv "$link.copy" "$link"
done

metadata() {
  case $wanted in
    *" links="*)
      links=${wanted#*links=}
      name=$(printf %s "DEP_${links%% *}_${1%%=*}" | tr a-z- A-Z_)
      printf 'metadata=%s=%s\n' "$name" "${1#*=}"
      ;;
  esac
}

# Each of these flags has its value in the same word or in the next.
split_flags() {
  kind=
  for word in $1; do
    case $kind:$word in
      :-l*) kind=link-lib word=${word#-l} ;;
      :-L*) kind=link-search word=${word#-L} ;;
      :*) fail "only -l and -L are allowed in a build script's rustc-flags, not $word" ;;
    esac
    [ -z "$word" ] || { printf 'rustc-%s=%s\n' "$kind" "$word" && kind=; }
  done
}

return_character=$(printf '\r')
while read -r line || [ -n "$line" ]; do
  case $line in cargo:*) ;; *) continue ;; esac
  replace "${line%"$return_character"}" "$root/" @ROOT@/
  directive=${text#cargo:}
  directive=${directive#:}
  key=${directive%%=*} value=${directive#*=}
  [ "$key" != "$directive" ] || fail "a build script printed a directive without \"=\": $line"
  case $key:$line in
    rustc-cdylib-link-arg:*) printf 'rustc-link-arg-cdylib=%s\n' "$value" ;;
    rustc-cfg:* | rustc-check-cfg:* | rustc-env:* | rustc-link-lib:* | rustc-link-search:* | rustc-link-arg:* | \
      rustc-link-arg-bin:* | rustc-link-arg-bins:* | rustc-link-arg-tests:* | rustc-link-arg-benches:* | \
      rustc-link-arg-examples:* | rustc-link-arg-cdylib:*)
      printf '%s\n' "$directive"
      ;;
    rustc-flags:*) split_flags "$value" ;;
    rerun-if-changed:* | rerun-if-env-changed:*) ;;
    warning:*) if is_wanted warning; then printf 'warning: %s\n' "$value" >&2; fi ;;
    error:cargo::*) fail "$value" ;;
    metadata:cargo::*) metadata "$value" ;;
    *:cargo::*) fail "a build script printed a directive that Cargo does not know: $line" ;;
    *) metadata "$directive" ;;
  esac
done <"$own/stdout" >"$own/directives"
