# The installed program finds its shared library, and the library is complete.
set -ex
test "$(bin/area 2)" = "circle 12.57, square 4.00"
test -f include/shapes/circle.hpp
test ! -e include/shapes/config.hpp
grep 'libshapes.so.1' lib/pkgconfig/shapes.pc
