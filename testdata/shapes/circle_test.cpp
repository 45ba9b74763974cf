// Checks circle_area against a file of radii and areas.

#include <cmath>
#include <fstream>
#include <iostream>

#include "config.hpp"
#include "shapes/circle.hpp"

#if !defined(HAVE_MATH_H) || defined(HAVE_NO_SUCH_H)
#error "config.hpp is wrong about headers"
#endif
static_assert(SIZEOF_DOUBLE == sizeof(double), "config.hpp is wrong about sizes");

int main(int, char** argv) {
    std::ifstream samples(argv[1]);
    int checked = 0;
    for (double radius, area; samples >> radius >> area; ++checked) {
        if (std::abs(shapes::circle_area(radius) - area) > 1e-3) {
            std::cerr << "wrong area for radius " << radius << '\n';
            return 1;
        }
    }
    std::cout << checked << " samples checked\n";
    return checked == 0;
}
