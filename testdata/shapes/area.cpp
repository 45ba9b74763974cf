#include <cstdio>
#include <cstdlib>

#include "shapes/circle.hpp"
#include "shapes/square.hpp"

int main(int argc, char** argv) {
    const double size = argc > 1 ? std::atof(argv[1]) : 1;
    std::printf("circle %.2f, square %.2f\n", shapes::circle_area(size), shapes::square_area(size));
}
