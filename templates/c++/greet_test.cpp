#include <iostream>

#include "greet.hpp"

int main() {
    const std::string expected = "Hello, Ada!";
    const std::string actual = greet("Ada");
    if (actual != expected) {
        std::cerr << "expected \"" << expected << "\", got \"" << actual << "\"\n";
        return 1;
    }
}
