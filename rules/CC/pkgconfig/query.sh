# Writes the answer of pkg-config to the file "flags", for use as @flags.
#
# usage: sh query.sh PKG_CONFIG_ARGUMENT...
#
# A folder given with -L is also searched at run time. A library that lies in
# the folder "lib" is dropped, as the build links that file itself.

set -eu
pkg-config "$@" >answer

# Spaces separate the flags, except after a backslash.
IFS= read -r rest <answer || :
flag=
: >flags
while [ -n "$rest" ]; do
  word=${rest%% *}
  rest=${rest#"$word"}
  rest=${rest# }
  flag=$flag$word
  case $flag in
    *\\) flag="$flag " && continue ;;
    -L/*) printf '%s\n' "$flag" "-Wl,-rpath,${flag#-L}" >>flags ;;
    -l*) ls "lib/lib${flag#-l}".* >/dev/null 2>&1 || printf '%s\n' "$flag" >>flags ;;
    ?*) printf '%s\n' "$flag" >>flags ;;
  esac
  flag=
done
