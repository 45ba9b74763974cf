#include <cstdio>

// Neither header is a source file: the build generates both.
#include "planet.hpp"
#include "version.hpp"

int main() {
    std::puts("planets " VERSION);
    const int last = static_cast<int>(Planet::Mars);
    for (int step = 0; step <= last; ++step) {
        const int index = REVERSED ? last - step : step;
#ifdef NUMBERED
        std::printf("%d ", index + 1);
#endif
        std::puts(PlanetNames[index]);
    }
}
