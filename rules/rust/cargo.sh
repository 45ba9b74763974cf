# Runs a compiler, a program or a build script as Cargo would.
#
# usage: sh ./cargo.sh MODE FOLDER OWN OTHERS WANTED [NAME=VALUE]... -- COMMAND...
#
# MODE    "compile", "doctest", "test" or "script". Any program counts as a test.
# FOLDER  Where COMMAND starts, or "" for the working folder.
# OWN     The folder of the run of the package's build script, or "". It holds
#         "out" and "directives".
# OTHERS  The same folders of the dependencies, one on each line. A "+" before
#         one marks it as that of a tool, of which only shared libraries count.
# WANTED  Words that say which of the directives for some crates only apply, and
#         "descriptor" for the variables of a staged compiler (see below). For a
#         script: "local" if it is named by a path, "bootstrap" if it may set
#         RUSTC_BOOTSTRAP, "old" if its package allows a Rust that has no "cargo::",
#         "targets" with the directives that have a target in its package, and
#         "links=NAME".
#
# Paths differ from one action to the next, so the arguments and "directives" have
# @HERE@ for the folder of this file, @ROOT@ for the one that holds "target" and
# "src", and @CHECKOUT@ for the top of the workspace. The words after @ARGUMENTS@
# stay as they are, and those after @TEST_ARGUMENTS@ go to rustdoc's tests.
#
# A crate may remember the path of its sources or of its OUT_DIR, and be used when
# its action's folder is long gone. So a staged compiler gets those paths through
# descriptor 9, which every command has open on its own @ROOT@. A compiler also has
# descriptor 8, on @HERE@.

set -euf
mode=$1 folder=${2:-$PWD} own=$3 others=$4 wanted=" $5 "
shift 5
cd "${0%/*}"
here=$PWD root=${TENON_BUILD_FOLDER:-$PWD}
checkout=${TENON_CHECKOUT:-$root/src/workspace} incremental=${TENON_INCREMENTAL-} unselected=${TENON_UNSELECTED-}
# With this variable, tenon starts a compile again whose code asks for an absolute path that the rules take out. The
# incremental compiler would start afresh each time if both shared a folder.
keeps_paths=${TENON_KEEPS_PATHS-}
incremental=${incremental:+$incremental${keeps_paths:+/with-paths}}
descriptor=/proc/self/fd/9
exec 9<"$root"
[ "$mode" != compile ] || exec 8<"$here"
cd "$root"
# A compiler cache would keep tenon from caching.
[ "$mode" = test ] || export CCACHE_DISABLE=1
unset OLDPWD TENON_BUILD_FOLDER TENON_CHECKOUT TENON_INCREMENTAL TENON_UNSELECTED TENON_HAS_STDIN
unset TENON_KEEPS_PATHS RUSTC_WRAPPER RUSTC_WORKSPACE_WRAPPER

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

# Sets $text to $1 with its real paths, where $2 stands for @ROOT@.
expand() {
  text=$1
  case $text in
    *@*) replace "$text" @HERE@ "$here" && replace "$text" @CHECKOUT@ "$checkout" && replace "$text" @ROOT@ "$2" ;;
  esac
}

root_of_variables=$root
if is_wanted descriptor; then root_of_variables=$descriptor; fi

# The variables and flags that directives ask for, each on a line of its own.
newline='
'
variables='' flags='' built_searches='' other_searches='' libraries='' tool_libraries=''
variable() { expand "$1" "$root_of_variables" && variables=$variables$text$newline; }
flag() { expand "$1" "$root" && flags=$flags$text$newline; }

follow_tool() {
  case $key:${value#*=} in
    link-search:@ROOT@/target/*) expand "${value#*=}" "$root" && tool_libraries=$tool_libraries$text: ;;
  esac
}

# What a script has built is searched before all else.
follow_any() {
  case $mode:$key:${value#*=} in
    script:metadata:*) variable "$value" ;;
    script:*) ;;
    *:link-search:@ROOT@/target/*)
      expand "$value" "$root"
      built_searches=$built_searches-L$text$newline libraries=$libraries${text#*=}:
      ;;
    *:link-search:*) expand "$value" "$root" && other_searches=$other_searches-L$text$newline ;;
    *:link-arg-cdylib:*) if is_wanted "$key"; then flag "-Clink-arg=$value"; fi ;;
  esac
}

follow_own() {
  case $key in
    cfg | check-cfg) flag "--$key=$value" ;;
    # When a program runs, Cargo's own variables win.
    env) case $mode:$value in test:CARGO_PKG_* | test:CARGO_MANIFEST_*) ;; *) variable "$value" ;; esac ;;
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
    key=${line%%=*} value=${line#*=}
    key=${key#rustc-}
    "$2"
  done <"$1/directives"
}

[ -z "$own" ] || variable "OUT_DIR=@ROOT@/$own/out"
[ -z "$own" ] || [ "$mode" = script ] || follow "$own" follow_own
while IFS= read -r other; do
  case $other in
    +*) follow "${other#+}" follow_tool ;;
    ?*) follow "$other" follow_any ;;
  esac
done <<END
$others
END
flags=$built_searches$other_searches$flags${incremental:+-Cincremental=$incremental}
case $mode in
  test) flags= ;;
  script) NUM_JOBS=$(nproc) && export NUM_JOBS && unset RUSTFLAGS ;;
  compile) [ -z "$tool_libraries" ] || variable "LD_LIBRARY_PATH=${tool_libraries%:}${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}" ;;
esac

IFS=$newline part=variables package=
for word; do
  shift
  case $part:$word in
    arguments:*) set -- "$@" "$prefix$word" ;;
    variables:--) set -- "$@" $variables && part=program ;;
    variables:LD_LIBRARY_PATH=*)
      expand "${word#*=}" "$root"
      set -- "$@" "LD_LIBRARY_PATH=$libraries$tool_libraries$text${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
      ;;
    variables:CARGO_PKG_NAME=*) package=${word#*=} && set -- "$@" "$word" ;;
    variables:CARGO_PKG_*) set -- "$@" "$word" ;;
    variables:CARGO_PRIMARY_PACKAGE=*) case $unselected in *":$package:"*) ;; *) set -- "$@" "$word" ;; esac ;;
    variables:*) expand "$word" "$root_of_variables" && set -- "$@" "$text" ;;
    *:--remap-path-prefix=@CHECKOUT@=. | *:--remap-path-prefix=@ROOT@/target=*)
      [ -n "$keeps_paths" ] || { expand "$word" "$root" && set -- "$@" "$text"; }
      ;;
    # Macros look through the compiler's arguments, in which Cargo gives these values a word of their own.
    *:--out-dir=* | *:--crate-name=* | *:--crate-type=* | *:--target=* | *:--cfg=* | *:--extern=*)
      expand "${word#*=}" "$root"
      if [ "$mode" = compile ]; then set -- "$@" "${word%%=*}" "$text"; else set -- "$@" "${word%%=*}=$text"; fi
      ;;
    *:@ARGUMENTS@) part=arguments prefix= ;;
    *:@TEST_ARGUMENTS@) part=arguments prefix=--test-args= ;;
    *) expand "$word" "$root" && set -- "$@" "$text" ;;
  esac
done
set -- "$@" $flags
unset IFS

expand "$folder" "$root"
start=$text

# Becomes the command in its arguments, after the variables that lead them. The shell would drop a variable with "-" in
# its name, so env sets all from the first unusual one on.
become() {
  while :; do
    case ${1%%=*} in
      "$1") exec "$@" ;;
      *[!A-Z0-9_]*) exec env "$@" ;;
      CARGO* | RUST* | OUT_DIR | LD_LIBRARY_PATH) export "${1?}" && shift ;;
      *) exec env "$@" ;;
    esac
  done
}

if [ "$mode" != script ]; then
  [ "$mode" = compile ] || [ -d target/tmp ] || mkdir -p target/tmp
  cd "$start"
  unset OLDPWD
  become "$@"
fi

fail() {
  printf 'error: %s\n' "$1" >&2
  exit 1
}

[ -d "$own/out" ] || mkdir -p "$own/out"
printed=$here/.script-stdout status=0
(cd "$start" && become "$@") >"$printed" 2>"$here/.script-stderr" || status=$?

# These variables count for the result: those that the script declares, and for a member all if it declares none. A script
# may have missed a program of the caller's: tenon sees which it has looked for, and one that fails may have looked otherwise.
{
  sed -n 's/^ *cargo::*rerun-if-env-changed=/# env-dep:/p' "$printed"
  grep -q '^ *cargo::*rerun-if-env-changed=' "$printed" || echo '# env-dep:*'
  if [ "$status" = 0 ]; then echo '# env-dep:?'; else echo '# env-dep:PATH'; fi
} >"$here/.variables"

if [ "$status" != 0 ]; then
  cat "$printed" "$here/.script-stderr" >&2
  [ "$folder" = . ] || [ "$here" != "$root" ] || cat >&2 <<'END'
note: this build script runs in a sandbox, with the files of its package, the variables that it declares, and no network.
      To grant more, name the package in tenon.json:
      "cargo": {"PACKAGE": {"files": ["PATH"], "env": ["NAME"], "network": true}}
END
  exit "$status"
fi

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
  [ -z "$kind" ] || fail "the last flag of a build script's rustc-flags has no value: $1"
}

return_character=$(printf '\r')
while read -r line || [ -n "$line" ]; do
  case $line in cargo:*) ;; *) continue ;; esac
  replace "${line%"$return_character"}" "$root/" @ROOT@/
  replace "$text" "$descriptor/" @ROOT@/
  replace "$text" "$checkout" @CHECKOUT@
  directive=${text#cargo:}
  directive=${directive#:}
  key=${directive%%=*} value=${directive#*=}
  [ "$key" != "$directive" ] || fail "a build script printed a directive without \"=\": $line"
  case $line in
    cargo::*) ! is_wanted old || fail "a build script printed \"cargo::\", which needs a rust-version of 1.77: $line" ;;
  esac
  case $key in
    rustc-link-arg-bin) needed=link-arg-bin=${value%%=*} ;;
    rustc-link-arg-bins | rustc-link-arg-tests | rustc-link-arg-benches | rustc-link-arg-examples) needed=${key#rustc-} ;;
    *) needed=targets ;;
  esac
  ! is_wanted targets || is_wanted "$needed" || fail "a build script printed a directive for a target that its package lacks: $line"
  case $key:$line in
    rustc-link-arg-bin:*=*=* | metadata:cargo::*=*=*) ;;
    rustc-link-arg-bin:* | metadata:cargo::*) fail "a build script printed a directive that needs NAME=VALUE: $line" ;;
  esac
  case $key:$line in
    rustc-cdylib-link-arg:*) printf 'rustc-link-arg-cdylib=%s\n' "$value" ;;
    rustc-env:*:rustc-env=RUSTC_BOOTSTRAP=*)
      is_wanted bootstrap || fail "a build script cannot set RUSTC_BOOTSTRAP; set that variable yourself if you are sure"
      ;;
    rustc-cfg:* | rustc-check-cfg:* | rustc-env:* | rustc-link-lib:* | rustc-link-search:* | rustc-link-arg:* | \
      rustc-link-arg-bin:* | rustc-link-arg-bins:* | rustc-link-arg-tests:* | rustc-link-arg-benches:* | \
      rustc-link-arg-examples:* | rustc-link-arg-cdylib:*)
      printf '%s\n' "$directive"
      ;;
    rustc-flags:*) split_flags "$value" ;;
    # A file counts once it is opened, whether or not the script has read it. Cargo runs a local script in every build
    # if one is missing.
    rerun-if-changed:*)
      expand "$value" "$root"
      case $text in /*) ;; *) text=$start/$text ;; esac
      if [ -f "$text" ] && [ -r "$text" ]; then : <"$text"; fi
      if [ -d "$text" ] && [ -n "$value" ] && is_wanted local; then
        find "$text/" -mindepth 1 -name target -prune -o -type f -exec head -qc0 {} + 2>/dev/null || :
      fi
      [ -e "$text" ] || [ -z "$value" ] || ! is_wanted local || echo '# env-dep:!' >>"$here/.variables"
      ;;
    rerun-if-env-changed:*) ;;
    warning:*) if is_wanted local; then printf 'warning: %s\n' "$value" >&2; fi ;;
    error:cargo::*) fail "$value" ;;
    metadata:cargo::*) metadata "$value" ;;
    *:cargo::*) fail "a build script printed a directive that Cargo does not know: $line" ;;
    *) metadata "$directive" ;;
  esac
done <"$printed" >"$own/directives"
