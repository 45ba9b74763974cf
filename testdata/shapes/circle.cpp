#include "shapes/circle.hpp"

#include <cmath>

#include "shapes/config.hpp"

#ifdef HAVE_M_PI
constexpr double pi = M_PI;
#else
constexpr double pi = FALLBACK_PI;
#endif

double shapes::circle_area(double radius) { return pi * radius * radius; }
