{ "":
  { "type": ["@", "rules", "CC", "binary"]
  , "name": ["lua"]
  , "pure C": ["yes"]
  , "srcs": ["runner source"]
  , "private-deps": ["liblua"]
  }
, "liblua":
  { "type": ["@", "rules", "CC", "library"]
  , "name": ["lua"]
  , "pure C": ["yes"]
  , "hdrs": ["lauxlib.h", "lua.h", "luaconf.h", "lualib.h"]
  , "private-hdrs": [["GLOB", null, "*.h"]]
  , "srcs":
    [ "lapi.c"
    , "lauxlib.c"
    , "lbaselib.c"
    , "lcode.c"
    , "lcorolib.c"
    , "lctype.c"
    , "ldblib.c"
    , "ldebug.c"
    , "ldo.c"
    , "ldump.c"
    , "lfunc.c"
    , "lgc.c"
    , "linit.c"
    , "liolib.c"
    , "llex.c"
    , "lmathlib.c"
    , "lmem.c"
    , "loadlib.c"
    , "lobject.c"
    , "lopcodes.c"
    , "loslib.c"
    , "lparser.c"
    , "lstate.c"
    , "lstring.c"
    , "lstrlib.c"
    , "ltable.c"
    , "ltablib.c"
    , "ltm.c"
    , "lundump.c"
    , "lutf8lib.c"
    , "lvm.c"
    , "lzio.c"
    ]
  , "private-defines": ["LUA_USE_LINUX"]
  , "private-cflags": ["-O2"]
  , "private-ldflags": ["-lm", "-ldl"]
  }
, "runner source":
  { "type": "file_gen"
  , "name": "runner.c"
  , "data":
    { "type": "join"
    , "separator": "\n"
    , "$1":
      [ "/* Runs the Lua file in its argument, or else standard input. */"
      , "#include <stdio.h>"
      , "#include <lauxlib.h>"
      , "#include <lualib.h>"
      , "int main(int argc, char **argv) {"
      , "    lua_State *lua = luaL_newstate();"
      , "    luaL_openlibs(lua);"
      , "    int failed = luaL_dofile(lua, argc > 1 ? argv[1] : NULL);"
      , "    if (failed) fprintf(stderr, \"%s\\n\", lua_tostring(lua, -1));"
      , "    lua_close(lua);"
      , "    return failed;"
      , "}"
      , ""
      ]
    }
  }
, "test script":
  { "type": "file_gen"
  , "name": "test.sh"
  , "data":
    { "type": "join"
    , "separator": "\n"
    , "$1":
      [ "set -ex"
      , "test \"$(echo 'print(_VERSION, 7 // 2, math.sqrt(16))' | ./lua | tr '\\t' ,)\" = 'Lua 5.4,3,4.0'"
      , "! echo 'error(\"expected\")' | ./lua"
      , ""
      ]
    }
  }
, "test":
  { "type": ["@", "rules", "shell/test", "script"]
  , "name": ["lua"]
  , "test": ["test script"]
  , "deps": [""]
  }
}
